"""Steps whose coordinates are the values at the dofs, for small or nonlinear problems."""

import math
from time import perf_counter

import numpy as np

from ..._errors import SolveError
from ..context import Context
from .means import Means
from .newton import Newton
from .stepper import Step, Stepper
from .tolerance import size_of


class FullStepper(Stepper):
    """Extrapolates the last three steps, and corrects that with the linear solver."""

    def __init__(self, context: Context, means: Means, rtol: float) -> None:
        super().__init__(
            context, means, rtol, context.equation.initial, context.equation.boundary.held
        )
        layout = context.equation.layout
        self._total = np.empty(layout.size)
        self._total_view = layout.vector(self._total)
        self._views = {x: [layout.vector(row) for row in x.X] for x in (self.last, self._spare)}
        self._means = np.zeros((3, layout.size))
        self._mean_times: list[float] = []
        self._newton = Newton(self._solver, rtol)

    def expanded(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates

    def accept(self) -> None:
        super().accept()
        step = self.last
        self._means[self.n % 3] = step.W
        earlier = [] if step.euler else self._mean_times[:2]
        self._mean_times = [step.end if step.euler else (step.start + step.end) / 2, *earlier]

    def release(self) -> None:
        super().release()
        for view in (self._total_view, *(x for views in self._views.values() for x in views)):
            view.destroy()
        del self._newton

    def _encoded(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return arrays

    def _predict(self, step: Step) -> None:
        if step.euler or len(self._mean_times) < 3:
            super()._predict(step)
            return
        t, (a, b, c) = (step.start + step.end) / 2, self._mean_times
        weights = [0.0, 0.0, 0.0]
        weights[self.n % 3] = p = (t - b) * (t - c) / ((a - b) * (a - c))
        weights[(self.n - 1) % 3] = q = (t - a) * (t - c) / ((b - a) * (b - c))
        weights[(self.n - 2) % 3] = 1 - p - q
        np.dot(weights, self._means, out=step.W)

    def _solve(self, step: Step, old: np.ndarray) -> None:
        if self.context.equation.source is None:
            step.x[:] = self._correction(step, old, self._residual(step, old))
            step.W += step.x
        else:
            self._solve_nonlinear(step, old)

    def _residual(self, step: Step, old: np.ndarray) -> float:
        """Fill the solver's right-hand side with the residual of ``step.W``; return its norm."""
        began, context, b, total = perf_counter(), self.context, self._solver.b, self._total_view
        self._take_terms(step, old)
        np.multiply(self.last.defect, -step.decay / (step.end - step.start), out=self._total)
        for K, view in zip(context.equation.pencil.matrices, self._views[step], strict=True):
            K.petsc.multAdd(view, total, total)
        np.subtract(step.F, self._total, out=b)
        b[self._held] *= 0.0  # A NaN among the boundary values stays, and is noticed.
        norm = context.equation.norms.residual(b)
        context.stats.time["products"] += perf_counter() - began
        return norm

    def _solve_nonlinear(self, step: Step, old: np.ndarray) -> None:
        context, solver, k = self.context, self._solver, step.end - step.start
        linear, start, stats = step.F.copy(), old.copy(), context.stats
        start[self._held] = step.W[self._held]
        source, rule = context.equation.source, self.means.nonlinear_rule(step.start, step.end)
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
            pairs = zip(context.equation.pencil.matrices, step.X, strict=True)
            terms = np.abs(step.F) + sum(np.abs(K.diagonal * X) for K, X in pairs)
            rounding = solver.rounding(step.W) + 2e-15 * context.equation.norms.residual(terms)
            # The tolerance knows only the earlier solutions, which may have been far smaller.
            size = size_of(context.equation, step.W).min()
            return max(rounding, self.rtol * size / k if size > 2 * self.scale else 0.0)

        norm, tolerance = residual(), self._tolerance(k)
        if not norm < math.inf:  # The prediction may have left the domain of the source.
            step.W[:] = start
            norm = residual()
        if not norm < math.inf:
            raise SolveError(self._why_not_finite(step))
        derivative = None if source.keys is None else jacobian
        norm = self._newton.solve(
            step.c, step.W, start, residual, norm, tolerance, floor, derivative
        )
        stats.newton_iterations += self._newton.iterations
        stats.time["solve"] += self._newton.seconds
        step.x.fill(0.0)
        np.multiply(solver.b, k if norm <= tolerance else 0.0, out=step.defect)
