"""One Crank-Nicolson step: tried first, and committed only when it is accepted.

All that a step does to solutions, but for solving, is linear. So it works on their coordinates,
whatever those are: a subclass says what they mean, and solves.
"""

import abc
import math
from collections import deque
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from ..._errors import SolveError
from ..._solvers.linear import LinearSolver
from ..._time.crank_nicolson.history import History
from ..context import Context
from ..failures import in_step, why_not_finite
from ..scheme import Record
from .means import Means
from .tolerance import Tolerance


class Solution:
    """The one at the end of a step. Its values at the dofs are formed when they are asked for."""

    def __init__(self, coordinates: np.ndarray, expanded: Callable | None = None) -> None:
        self.coordinates, self._expanded = coordinates, expanded
        self._values = coordinates

    @property
    def values(self) -> np.ndarray:
        """At the owned dofs."""
        if self._expanded is not None:
            self._values, self._expanded = self._expanded(self.coordinates), None
        return self._values


class Step:
    """A step and the terms of its equation, ``sum_j K_j (X_j + c_j x) = F`` at the free dofs.

    Attributes:
        F, defect: At the dofs. The second is the step's length times the residual that it left.
    """

    def __init__(self, context: Context, width: int) -> None:
        terms = len(context.equation.pencil.matrices)
        self.X, self.c = np.zeros((terms, width)), np.ones(terms)
        self.x, self.W = np.zeros((2, width))
        self.F, self.defect = np.zeros((2, context.equation.layout.size))
        self.solution = Solution(context.equation.initial)
        self.start = self.end = 0.0
        self.euler, self.decay = True, 1.0

    @property
    def U(self) -> np.ndarray:
        """The solution at its end, at the dofs."""
        return self.solution.values

    def arguments(self) -> np.ndarray:
        """The means over the step of u', u and the convolutions."""
        return self.X + np.outer(self.c, self.x)


class Stepper(abc.ABC):
    """Advances a `Context`. All methods are collective.

    The unknown is W, the mean of the old and the new solution, or the new one in an Euler step.
    With the transform, all quantities of a step are divided by exp(kappa t) at its end.

    Args:
        held: Where among the coordinates the values at the constrained dofs stand.

    Attributes:
        past: The last few solutions, the newest last.
        last: The last accepted step.
        attempted: Whether a step was tried since then.
    """

    def __init__(
        self, context: Context, means: Means, rtol: float, initial: np.ndarray, held: np.ndarray
    ) -> None:
        self.context, self.means, self.rtol, self._held = context, means, rtol, held
        width = len(initial)
        self._solver = LinearSolver(context.equation.pencil, context.petsc_options)
        error = max(0.3 * rtol, 3e-14) if context.compressed else None
        self._history = History(means.kernels, width, error, means.kappa)
        self._sums = np.empty((len(context.equation.kernels), width))
        self._first_memory = len(context.equation.terms) - len(context.equation.kernels)
        self.last, self._spare = Step(context, width), Step(context, width)
        self.last.W[:] = initial
        self.past = deque([Solution(initial, lambda _: context.equation.initial)], maxlen=6)
        self.n, self.t, self.attempted = 0, 0.0, False
        self._allowed = Tolerance(context, means, rtol)
        self._counted = (0, 0)
        self._edge_rate: np.ndarray | None = None  # At the boundary, unless it follows from W.

    @abc.abstractmethod
    def expanded(self, coordinates: np.ndarray) -> np.ndarray:
        """The values at the dofs, for one row of coordinates or several. Not collective."""

    @abc.abstractmethod
    def _encoded(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The coordinates of rows of values, which take the place of all that it has."""

    @abc.abstractmethod
    def _solve(self, step: Step, old: np.ndarray) -> None:
        """Correct ``step.W``, which is that of the last step but for its held values."""

    @property
    def U(self) -> np.ndarray:
        """The newest solution, at the dofs."""
        return self.past[-1].values

    @property
    def scale(self) -> float:
        """The size of the solution so far, which tolerances are relative to."""
        return self._allowed.scale

    @property
    def previous(self) -> Step | None:
        """The step before the last, if no restart lies between. Valid until `attempt`."""
        return None if self.last.euler else self._spare

    def attempt(
        self, upcoming: Sequence[float] | np.ndarray, euler: bool, averaged: bool = False
    ) -> Step:
        """Try the step to ``upcoming[0]``. Later entries are a forecast of the steps after it.

        With ``averaged``, W has the true mean of the boundary values, not that of their ends.
        """
        context, step, spent = self.context, self._spare, self.context.stats.time
        kappa, old, held = self.means.kappa, self.past[-1].coordinates, self._held
        step.start, step.end, step.euler = self.t, float(upcoming[0]), euler
        self.attempted = True
        k, first = step.end - step.start, self._first_memory
        if kappa:
            self.means.check_step(k)
        step.decay = math.exp(-kappa * k)
        step.c[0] = (1 if euler else 2) / k - kappa

        began = perf_counter()
        if context.equation.kernels:
            step.c[first:] = self._history.read(upcoming, self._sums)
        read = perf_counter()
        self.means.load(step.start, upcoming, step.F)
        values = self.means.boundary(step.end)
        spent["history"] += read - began
        spent["load"] += perf_counter() - read

        self._predict(step)
        old = old * step.decay if kappa else old
        step.W[held] = values if euler else (values + old[held]) / 2
        self._edge_rate = None
        if averaged:
            step.W[held] = self.means.boundary_mean(step.start, step.end)
            self._edge_rate = (values - old[held]) / k
        try:
            self._solve(step, old)
        except SolveError as error:
            raise in_step(error, step.start, step.end) from None
        if euler:
            new = step.W.copy()
        else:
            new = step.W + step.W
            new -= old
        new[held] = values
        step.solution = Solution(new, self.expanded)
        return step

    def missed_change(self, step: Step, origin: np.ndarray) -> np.ndarray | None:
        """What the step that was tried last lacks, from the switches and bands of the source.

        None if nothing. The solution is taken to go in a straight line from ``origin``.
        """
        equation = self.context.equation
        if not (equation.switches and equation.source):
            return None
        line = np.array([(origin + step.U) / 2, (step.U - origin) / math.sqrt(12)])
        times, _, weights = equation.source.rule(step.start, step.end, 0)
        positions = np.full(len(times), 1.0 if step.euler else 0.5)
        missed = equation.switches.missed(step.start, step.end, line, (times, positions, weights))
        if missed is None:
            return None
        self._solver.b[:] = missed
        size = equation.norms.residual(missed)
        c = step.c if equation.source.keys is None else np.append(step.c, 0.0)
        self._solver.solve(c, 0.01 * size, 0.1, size)
        return self._solver.x * (1 if step.euler else 2)

    def accept(self) -> None:
        """Commit the step that was tried last."""
        step = self._spare
        self.last, self._spare = step, self.last
        self.n, self.t, self.attempted = self.n + 1, step.end, False
        self.past.append(step.solution)
        if self.context.equation.kernels:
            began = perf_counter()
            self._history.commit(step.end, step.W)
            self.context.stats.time["history"] += perf_counter() - began
        interval = 1 if self.n < 16 else 8 if self.n < 256 else 32 if self.n < 4096 else 64
        if self.n % interval == 0 or step.euler or not self.scale:
            self.measure()

    def measure(self) -> None:
        """Let the newest solution count towards `scale`."""
        self._allowed.measure(self.n, self.t - self.last.start, self.U, self.past[-2].values)

    def report(self) -> None:
        """Bring the counts in the statistics up to date."""
        stats, solver = self.context.stats, self._solver
        stats.factorisations += solver.factorisations - self._counted[0]
        stats.iterations += solver.iterations - self._counted[1]
        self._counted = (solver.factorisations, solver.iterations)
        stats.solver = solver.method
        stats.history_size = max(stats.history_size, self._history.peak_vectors)

    def release(self) -> None:
        """Free the solver and the history. The last two steps stay readable."""
        self.report()
        self._solver.destroy()
        self.past = deque(Solution(x.values) for x in list(self.past)[-2:])
        for step in (self.last, self._spare):
            step.solution = Solution(step.U)
        del self._solver, self._history

    def save(self) -> Record:
        """What `restore` needs."""
        history, arrays = self._history.save()
        arrays = {f"history/{name}": self.expanded(rows) for name, rows in arrays.items()}
        arrays["solutions"] = np.array([x.values for x in self.past])
        state: dict[str, Any] = {"steps": self.n, "history": history}
        for name, step in self._named_steps().items():
            state[name] = {
                "start": step.start,
                "end": step.end,
                "is backward Euler": step.euler,
                "decay": step.decay,
            }
            arrays[f"{name}/source"] = step.F[None]
            arrays[f"{name}/mean"] = self.expanded(step.W)[None]
            arrays[f"{name}/defect"] = step.defect[None]
            arrays[f"{name}/arguments"] = self.expanded(step.arguments())
        return Record(state, arrays, {"tolerance": self._allowed.save()})

    def restore(self, record: Record) -> None:
        """Continue from what `save` gave."""
        state = record.state
        solutions = dict(record.arrays)
        for name, step in self._named_steps().items():
            step.start = state[name]["start"]
            step.end = state[name]["end"]
            step.euler = state[name]["is backward Euler"]
            step.decay = state[name]["decay"]
            step.F[:] = solutions.pop(f"{name}/source")[0]
            step.defect[:] = solutions.pop(f"{name}/defect")[0]
        rows = self._encoded(solutions)
        self._history.restore(
            state["history"], {x: rows[f"history/{x}"] for x in ("recent", "modes")}
        )
        self.n = state["steps"]
        self.t = self.last.end
        self.past.clear()
        self.past.extend(Solution(x, self.expanded) for x in rows["solutions"])
        for name, step in self._named_steps().items():
            step.W[:] = rows[f"{name}/mean"][0]
            step.X[:] = rows[f"{name}/arguments"]
        if "tolerance" in record.hints:
            self._allowed.restore(record.hints["tolerance"])
        elif self.n:
            self.measure()

    def _named_steps(self) -> dict[str, Step]:
        return {"last step": self.last, "step before": self._spare}

    def _predict(self, step: Step) -> None:
        step.W[:] = self.past[-1].coordinates if step.euler else self.last.W

    def _take_terms(self, step: Step, old: np.ndarray) -> None:
        """Fill ``step.X`` for ``step.W``."""
        X, W, first, k = step.X, step.W, self._first_memory, step.end - step.start
        rate = np.subtract(W, old, out=X[0])
        rate *= (1 if step.euler else 2) / k
        if self._edge_rate is not None:
            rate[self._held] = self._edge_rate
        if self.means.kappa:
            rate -= self.means.kappa * W
        if first == 2:
            X[1] = W
        if self.context.equation.kernels:
            memory = np.multiply(step.c[first:, None], W, out=X[first:])
            memory += self._sums

    def _tolerance(self, k: float) -> float:
        """The residual that may be left in a step of length ``k``."""
        return max(self._allowed.change / k, self._solver.negligible)

    def _needs_balance(self, step: Step) -> bool:
        """Whether rounding could change the heat of an insulated body in this step."""
        conservation = self.context.equation.conservation
        return bool(
            conservation and not self.means.kappa and conservation.matters(step.end - step.start)
        )

    def _correction(self, step: Step, old: np.ndarray, norm: float) -> np.ndarray:
        """Solve for the solver's right-hand side, which has this norm.

        Returns the correction to ``step.W`` at the dofs, and notes what it leaves as the defect.
        """
        solver, k, conservation = (
            self._solver,
            step.end - step.start,
            self.context.equation.conservation,
        )
        if not norm < math.inf:
            raise SolveError(self._why_not_finite(step))
        began, tolerance = perf_counter(), self._tolerance(k)
        norm = solver.solve(step.c, tolerance, self.rtol, norm)
        if conservation and self._needs_balance(step):
            change = self.expanded(step.W - old) + solver.x
            solver.x += conservation.correction(change[None], step.F[None] / step.c[0])[0]
        np.multiply(solver.r, k if norm <= tolerance else 0.0, out=step.defect)
        self.context.stats.time["solve"] += perf_counter() - began
        return solver.x

    def _why_not_finite(self, step: Step) -> str:
        return why_not_finite(self.context.comm, step.W[self._held], step.F, step.c)
