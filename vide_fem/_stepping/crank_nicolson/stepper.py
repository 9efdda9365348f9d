"""One Crank-Nicolson step: tried first, and committed only when it is accepted."""

import math
from collections import deque
from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from ..._errors import SolveError
from ..._space.algebra.linear import LinearSolver
from ..._time.crank_nicolson.history import History
from ..failures import in_step, why_not_finite
from ..system import System
from .means import Means
from .newton import Newton
from .tolerance import Tolerance


class Step:
    """A step and the terms of its equation, ``sum_j K_j (X_j + c_j x) = F`` at the free dofs."""

    def __init__(self, system: System) -> None:
        layout, terms = system.operators.layout, len(system.operators.matrices)
        self.X, self.c = np.zeros((terms, layout.size)), np.ones(terms)
        self.F, self.x, self.W, self.defect = np.zeros((4, layout.size))
        self.U = system.initial
        self.start = self.end = 0.0
        self.euler, self.decay = True, 1.0
        self.views = [layout.vector(row) for row in self.X]

    def arguments(self) -> np.ndarray:
        """The means over the step of u', u and the convolutions."""
        return self.X + np.outer(self.c, self.x)


class Stepper:
    """Advances a `System`. All methods are collective.

    The unknown is W, the mean of the old and the new solution, or the new one in an Euler step.
    With the transform, all quantities of a step are divided by exp(kappa t) at its end.

    Attributes:
        past: The last few solutions, the newest last.
        last: The last accepted step.
        attempted: Whether a step was tried since then.
    """

    def __init__(self, system: System, means: Means, rtol: float) -> None:
        self.system, self.means, self.rtol = system, means, rtol
        operators, size = system.operators, system.operators.layout.size
        nonlinear = system.load.nonlinear
        jacobian = None if nonlinear is None else nonlinear.jacobian
        self._solver = LinearSolver(operators, system.boundary.dofs, jacobian, system.petsc_options)
        error = max(0.3 * rtol, 3e-14) if system.compressed else None
        self._history = History(means.kernels, size, error, means.kappa)
        self._sums = np.empty((len(system.kernels), size))
        self._first_memory = len(operators.matrices) - len(system.kernels)
        self._total = np.empty(size)
        self._total_view = operators.layout.vector(self._total)
        self.last, self._spare = Step(system), Step(system)
        self.last.W[:] = system.initial
        self.past = deque([system.initial], maxlen=6)
        self.n, self.t, self.attempted = 0, 0.0, False
        self._allowed = Tolerance(system, means, rtol)
        # Extrapolation amplifies the noise that a recycled basis cannot represent.
        self._extrapolates = nonlinear is not None or not self._solver.recycles
        self._means = np.zeros((3 if self._extrapolates else 0, size))
        self._mean_times: list[float] = []
        self._newton = Newton(self._solver, rtol)
        self._counted = (0, 0)
        self._edge_rate: np.ndarray | None = None  # At the boundary, unless it follows from W.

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
        kappa = self.means.kappa
        step.start, step.end, step.euler = self.t, float(upcoming[0]), euler
        self.attempted = True
        k, first = step.end - step.start, self._first_memory
        if kappa:
            self.means.check_step(k)
        step.decay = math.exp(-kappa * k)
        old = self.past[-1] * step.decay if kappa else self.past[-1]
        step.c[0] = (1 if euler else 2) / k - kappa

        began = perf_counter()
        if system.kernels:
            step.c[first:] = self._history.read(upcoming, self._sums)
        read = perf_counter()
        self.means.load(step.start, upcoming, step.F)
        values = self.means.boundary(step.end)
        spent["history"] += read - began
        spent["load"] += perf_counter() - read

        dofs = system.boundary.dofs
        self._predict(step)
        step.W[dofs] = edge = values if euler else (values + old[dofs]) / 2
        self._edge_rate = None
        if averaged:
            step.W[dofs] = edge = self.means.boundary_mean(step.start, step.end)
            self._edge_rate = (values - old[dofs]) / k
        try:
            if system.load.nonlinear is not None:
                self._solve_nonlinear(step, old, edge)
            else:
                self._solve_linear(step, old)
        except SolveError as error:
            raise in_step(error, step.start, step.end) from None
        if euler:
            step.U = step.W.copy()
        else:
            step.U = step.W + step.W
            step.U -= old
        step.U[dofs] = values
        return step

    def accept(self) -> None:
        """Commit the step that was tried last."""
        step = self._spare
        self.last, self._spare = step, self.last
        self.n, self.t, self.attempted = self.n + 1, step.end, False
        self.past.append(step.U)
        if self.system.kernels:
            began = perf_counter()
            self._history.commit(step.end, step.W)
            self.system.stats.time["history"] += perf_counter() - began
        if self._extrapolates:
            self._means[self.n % 3] = step.W
            earlier = [] if step.euler else self._mean_times[:2]
            self._mean_times = [step.end if step.euler else (step.start + step.end) / 2, *earlier]
        interval = 1 if self.n < 16 else 8 if self.n < 4096 else 64
        if self.n % interval == 0 or step.euler or not self.scale:
            self.measure()

    def measure(self) -> None:
        """Let the newest solution count towards `scale`."""
        self._allowed.measure(self.n, self.t - self.last.start, self.past[-1], self.past[-2])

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
        for view in (self._total_view, *self.last.views, *self._spare.views):
            view.destroy()
        del self._solver, self._newton, self._history

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and arrays with a column for each dof, from which to `restore`."""
        history, arrays = self._history.save()
        data = {"n": self.n, "t": self.t, "tolerance": self._allowed.save(), "history": history}
        arrays["solutions"] = np.array(self.past)
        for name, step in (("last", self.last), ("previous", self._spare)):
            data[name] = [step.start, step.end, step.euler, step.decay]
            arrays[name] = np.vstack([step.F, step.W, step.defect, step.arguments()])
        return data, arrays

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from what `save` gave."""
        self._history.restore(data["history"], arrays)
        self.n, self.t = data["n"], data["t"]
        self._allowed.restore(data["tolerance"])
        self.past = deque(arrays["solutions"], maxlen=self.past.maxlen)
        for name, step in (("last", self.last), ("previous", self._spare)):
            step.start, step.end, step.euler, step.decay = data[name]
            step.F[:], step.W[:], step.defect[:] = arrays[name][:3]
            step.X[:] = arrays[name][3:]

    def _predict(self, step: Step) -> None:
        if step.euler:
            step.W[:] = self.past[-1]
        elif len(self._mean_times) < 3:
            step.W[:] = self.last.W
        else:
            t, (a, b, c) = (step.start + step.end) / 2, self._mean_times
            weights = [0.0, 0.0, 0.0]
            weights[self.n % 3] = p = (t - b) * (t - c) / ((a - b) * (a - c))
            weights[(self.n - 1) % 3] = q = (t - a) * (t - c) / ((b - a) * (b - c))
            weights[(self.n - 2) % 3] = 1 - p - q
            np.dot(weights, self._means, out=step.W)

    def _residual(self, step: Step, old: np.ndarray) -> float:
        """Fill the solver's right-hand side with the residual of ``step.W``; return its norm."""
        began, system, first = perf_counter(), self.system, self._first_memory
        X, W, b, k = step.X, step.W, self._solver.b, step.end - step.start
        rate = np.subtract(W, old, out=X[0])
        rate *= (1 if step.euler else 2) / k
        if self._edge_rate is not None:
            rate[system.boundary.dofs] = self._edge_rate
        if self.means.kappa:
            rate -= self.means.kappa * W
        if first == 2:
            X[1] = W
        if system.kernels:
            memory = np.multiply(step.c[first:, None], W, out=X[first:])
            memory += self._sums
        total, matrices = self._total_view, system.operators.matrices
        np.multiply(self.last.defect, -step.decay / k, out=self._total)
        for K, view in zip(matrices, step.views, strict=True):
            K.petsc.multAdd(view, total, total)
        np.subtract(step.F, self._total, out=b)
        b[system.boundary.dofs] *= 0.0  # A NaN among the boundary values stays, and is noticed.
        norm = system.operators.residual_norm(b)
        system.stats.time["products"] += perf_counter() - began
        return norm

    def _tolerance(self, k: float) -> float:
        """The residual that may be left in a step of length ``k``."""
        return max(self._allowed.change / k, self._solver.negligible)

    def _solve_linear(self, step: Step, old: np.ndarray) -> None:
        solver, k = self._solver, step.end - step.start
        norm, tolerance = self._residual(step, old), self._tolerance(k)
        if not norm < math.inf:
            raise SolveError(self._why_not_finite(step))
        began = perf_counter()
        norm = solver.solve(step.c, tolerance, self.rtol, norm)
        step.x[:] = solver.x
        step.W += solver.x
        conservation = self.system.conservation
        if conservation and not self.means.kappa and conservation.matters(k):
            shift = conservation.correction((step.W - old)[None], step.F[None] / step.c[0])[0]
            step.x += shift
            step.W += shift
        np.multiply(solver.r, k if norm <= tolerance else 0.0, out=step.defect)
        self.system.stats.time["solve"] += perf_counter() - began

    def _solve_nonlinear(self, step: Step, old: np.ndarray, edge: np.ndarray) -> None:
        system, solver, k = self.system, self._solver, step.end - step.start
        linear, start, stats = step.F.copy(), old.copy(), system.stats
        start[system.boundary.dofs] = edge
        source, rule = system.load.nonlinear, self.means.nonlinear_rule(step.start, step.end)
        assert source is not None

        def jacobian() -> np.ndarray:
            return np.asarray(sum(w * a * source.derivative(t, a * step.W) for t, w, a in rule))

        def residual() -> float:
            began = perf_counter()
            step.F[:] = linear
            with np.errstate(all="ignore"):
                for t, weight, scale in rule:
                    step.F += weight * source(t, scale * step.W)
            stats.time["load"] += perf_counter() - began
            with np.errstate(all="ignore"):
                return self._residual(step, old)

        def floor() -> float:
            pairs = zip(system.operators.matrices, step.X, strict=True)
            terms = np.abs(step.F) + sum(np.abs(K.diagonal * X) for K, X in pairs)
            rounding = solver.rounding(step.W) + 2e-15 * system.operators.residual_norm(terms)
            # The tolerance knows only the earlier solutions, which may have been far smaller.
            size = system.size(step.W).min()
            return max(rounding, self.rtol * size / k if size > 2 * self.scale else 0.0)

        norm, tolerance = residual(), self._tolerance(k)
        if not norm < math.inf:  # The prediction may have left the domain of the source.
            step.W[:] = start
            norm = residual()
        if not norm < math.inf:
            raise SolveError(self._why_not_finite(step))
        derivative = None if source.jacobian is None else jacobian
        norm = self._newton.solve(
            step.c, step.W, start, residual, norm, tolerance, floor, derivative
        )
        stats.newton_iterations += self._newton.iterations
        stats.time["solve"] += self._newton.seconds
        step.x.fill(0.0)
        np.multiply(solver.b, k if norm <= tolerance else 0.0, out=step.defect)

    def _why_not_finite(self, step: Step) -> str:
        return why_not_finite(self.system.comm, step.W[self.system.boundary.dofs], step.F, step.c)
