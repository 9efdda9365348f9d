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
from ..failures import in_step, why_not_finite
from ..system import System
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

    def __init__(self, system: System, width: int) -> None:
        terms = len(system.operators.matrices)
        self.X, self.c = np.zeros((terms, width)), np.ones(terms)
        self.x, self.W = np.zeros((2, width))
        self.F, self.defect = np.zeros((2, system.operators.layout.size))
        self.solution = Solution(system.initial)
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
    """Advances a `System`. All methods are collective.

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
        self, system: System, means: Means, rtol: float, initial: np.ndarray, held: np.ndarray
    ) -> None:
        self.system, self.means, self.rtol, self._held = system, means, rtol, held
        operators, nonlinear, width = system.operators, system.load.nonlinear, len(initial)
        jacobian = None if nonlinear is None else nonlinear.jacobian
        self._solver = LinearSolver(operators, system.boundary.dofs, jacobian, system.petsc_options)
        error = max(0.3 * rtol, 3e-14) if system.compressed else None
        self._history = History(means.kernels, width, error, means.kappa)
        self._sums = np.empty((len(system.kernels), width))
        self._first_memory = len(operators.matrices) - len(system.kernels)
        self.last, self._spare = Step(system, width), Step(system, width)
        self.last.W[:] = initial
        self.past = deque([Solution(initial, lambda _: system.initial)], maxlen=6)
        self.n, self.t, self.attempted = 0, 0.0, False
        self._allowed = Tolerance(system, means, rtol)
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
        system, step, spent = self.system, self._spare, self.system.stats.time
        kappa, old, held = self.means.kappa, self.past[-1].coordinates, self._held
        step.start, step.end, step.euler = self.t, float(upcoming[0]), euler
        self.attempted = True
        k, first = step.end - step.start, self._first_memory
        if kappa:
            self.means.check_step(k)
        step.decay = math.exp(-kappa * k)
        step.c[0] = (1 if euler else 2) / k - kappa

        began = perf_counter()
        if system.kernels:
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

    def accept(self) -> None:
        """Commit the step that was tried last."""
        step = self._spare
        self.last, self._spare = step, self.last
        self.n, self.t, self.attempted = self.n + 1, step.end, False
        self.past.append(step.solution)
        if self.system.kernels:
            began = perf_counter()
            self._history.commit(step.end, step.W)
            self.system.stats.time["history"] += perf_counter() - began
        interval = 1 if self.n < 16 else 8 if self.n < 256 else 32 if self.n < 4096 else 64
        if self.n % interval == 0 or step.euler or not self.scale:
            self.measure()

    def measure(self) -> None:
        """Let the newest solution count towards `scale`."""
        self._allowed.measure(self.n, self.t - self.last.start, self.U, self.past[-2].values)

    def report(self) -> None:
        """Bring the counts in the statistics up to date."""
        stats, solver = self.system.stats, self._solver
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

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and arrays with a column for each dof, from which to `restore`."""
        history, arrays = self._history.save()
        arrays = {name: self.expanded(rows) for name, rows in arrays.items()}
        data = {"n": self.n, "t": self.t, "tolerance": self._allowed.save(), "history": history}
        arrays["solutions"] = np.array([x.values for x in self.past])
        for name, step in (("last", self.last), ("previous", self._spare)):
            data[name] = [step.start, step.end, step.euler, step.decay]
            W, arguments = self.expanded(step.W), self.expanded(step.arguments())
            arrays[name] = np.vstack([step.F, W, step.defect, arguments])
        return data, arrays

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from what `save` gave."""
        steps = {"last": self.last, "previous": self._spare}
        rows = {name: arrays[name] for name in ("solutions", "recent", "modes")}
        for name, step in steps.items():
            step.start, step.end, step.euler, step.decay = data[name]
            step.F[:], step.defect[:] = arrays[name][[0, 2]]
            rows[name] = np.delete(arrays[name], [0, 2], axis=0)
        rows = self._encoded(rows)
        self._history.restore(data["history"], rows)
        self.n, self.t = data["n"], data["t"]
        self._allowed.restore(data["tolerance"])
        self.past.clear()
        self.past.extend(Solution(x, self.expanded) for x in rows["solutions"])
        for name, step in steps.items():
            step.W[:], step.X[:] = rows[name][0], rows[name][1:]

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
        if self.system.kernels:
            memory = np.multiply(step.c[first:, None], W, out=X[first:])
            memory += self._sums

    def _tolerance(self, k: float) -> float:
        """The residual that may be left in a step of length ``k``."""
        return max(self._allowed.change / k, self._solver.negligible)

    def _needs_balance(self, step: Step) -> bool:
        """Whether rounding could change the heat of an insulated body in this step."""
        conservation = self.system.conservation
        return bool(
            conservation and not self.means.kappa and conservation.matters(step.end - step.start)
        )

    def _correction(self, step: Step, old: np.ndarray, norm: float) -> np.ndarray:
        """Solve for the solver's right-hand side, which has this norm.

        Returns the correction to ``step.W`` at the dofs, and notes what it leaves as the defect.
        """
        solver, k, conservation = self._solver, step.end - step.start, self.system.conservation
        if not norm < math.inf:
            raise SolveError(self._why_not_finite(step))
        began, tolerance = perf_counter(), self._tolerance(k)
        norm = solver.solve(step.c, tolerance, self.rtol, norm)
        if conservation and self._needs_balance(step):
            change = self.expanded(step.W - old) + solver.x
            solver.x += conservation.correction(change[None], step.F[None] / step.c[0])[0]
        np.multiply(solver.r, k if norm <= tolerance else 0.0, out=step.defect)
        self.system.stats.time["solve"] += perf_counter() - began
        return solver.x

    def _why_not_finite(self, step: Step) -> str:
        return why_not_finite(self.system.comm, step.W[self._held], step.F, step.c)
