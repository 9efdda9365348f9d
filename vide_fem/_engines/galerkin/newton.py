"""Newton's method for a step whose source depends on the solution."""

import functools
import math
from collections.abc import Callable
from time import perf_counter

import numpy as np

from ..._equation.traits import Structure
from ..._errors import SolveError
from ..._solvers.combination import Combination
from ..._solvers.stages import StageSolver
from ..._space.parallel import summed
from ..._time.legendre import at_end, basis
from ..failures import BLOW_UP, why_not_finite
from ..system import System
from .step import Allowance, Step

_ITERATIONS = 30
_SLOW = 0.1  # An iteration that gains less than this calls for a new Jacobian.
_SUREST = 0.02  # The rate of convergence is not trusted to be better than this.
_DAMPINGS = 0.5 ** np.arange(6)


def _for_correction(least: float, most: float, Y: np.ndarray, _: np.ndarray) -> float:
    return min(max(least / 2, _SUREST / 4 * float(np.linalg.norm(Y))), most)


class Newton:
    """Keeps the mean of its Jacobian across steps, for as long as that converges quickly.

    Otherwise it takes the true Jacobian, which varies within the step, as a polynomial in time
    whose coefficients are matrices. Each is one more term for the solver. Collective.
    """

    def __init__(
        self,
        system: System,
        matrix: Combination,
        solver: StageSolver,
        degree: int,
        structure: Structure,
    ) -> None:
        assert system.load.nonlinear is not None
        self._system, self._source = system, system.load.nonlinear
        self._matrix, self._solver, self._degree = matrix, solver, degree
        # Multipliers follow from the other dofs, and their rounding grows as the step shrinks.
        self._inert, self._judged = structure.inert, ~structure.multipliers
        self._serves = False  # Whether the solver has a Jacobian that is worth a try.

    def solve(
        self,
        step: Step,
        R: np.ndarray,
        gains: np.ndarray,
        residual: Callable[[Step], np.ndarray],
        allowed: Allowance,
        caution: float,
    ) -> None:
        """Improve ``step.X``, whose residual without this source is ``R``, and complete F."""
        system, known, stats = self._system, step.F, self._system.stats
        times, s, weights = self._source.rule(step.start, step.end, 2 * self._degree)
        phi, linear = basis(s, self._degree), self._source.jacobian is None

        def evaluate() -> tuple[np.ndarray, float]:
            began, step.F = perf_counter(), known.copy()
            with np.errstate(all="ignore"):
                for t, weight, row in zip(times.tolist(), weights, phi, strict=True):
                    step.F += np.outer(weight * row, self._source(t, step.old + row @ step.X))
                stats.time["load"] += perf_counter() - began
                R = residual(step)
                return R, self._norm(R, system.operators.residual_weights)

        R, size = evaluate()
        if not size < math.inf:
            raise SolveError(why_not_finite(system.comm, np.zeros(0), step.F, step.C))
        C = step.C if linear else np.concatenate([step.C, -np.eye(self._degree + 1)[None]])
        before, renewed, damping = math.inf, False, 1.0
        for _ in range(_ITERATIONS):
            began, exact = perf_counter(), linear or not self._serves
            if exact and not linear:
                C, renewed = (
                    np.concatenate([step.C, -self._linearise(step, times, s, weights)]),
                    True,
                )
            least = allowed(step, np.array([[self._norm(step.X)]]), np.zeros(0))
            whole = self._norm(step.old[None] + step.X[:1])
            # Where the solution is faint, the square of one solve's error outlives the next.
            most = math.sqrt(caution * least * whole) if caution < 1 and whole else math.inf
            D = self._solver.solve(C, gains, R, functools.partial(_for_correction, least, most))
            stats.newton_iterations += 1
            stats.time["solve"] += perf_counter() - began
            change, origin = self._norm(D), step.X
            rate = change / before if before < math.inf and damping == 1 else 0.5
            step.X, self._serves = origin + D, True
            least = max(least, 1e-15 * whole)
            if change <= least or (rate < 0.5 and 2 * change * max(rate, _SUREST) <= least):
                if caution < 1:
                    finer = functools.partial(_for_correction, least, caution * least)
                    step.X = origin + self._solver.solve(C, gains, R, finer)
                break
            for damping in _DAMPINGS if exact else [1.0]:
                step.X = origin + damping * D
                found, smaller = evaluate()
                if smaller < size:
                    break
            if smaller < size:
                self._serves = damping == 1 and (rate < _SLOW or before == math.inf)
                R, size, before = found, smaller, change
            elif not exact:
                step.X, self._serves, before = origin, False, math.inf
                R, size = evaluate()
            elif change <= 1e-10 * whole:
                break  # Rounding allows no better.
            else:
                self._fail("Newton's method did not converge")
        else:
            self._fail("Newton's method did not converge")
        if renewed:
            self._check_branch(step, gains)

    def _linearise(
        self, step: Step, times: np.ndarray, s: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Give the solver the Legendre coefficients of the Jacobian; return their matrices C."""
        phi, psi = basis(s, self._degree), basis(s, min(len(s) - 1, 2 * self._degree))
        rows = np.zeros((psi.shape[1], self._matrix.table.shape[1]))
        for t, weight, row, factors in zip(times.tolist(), weights, phi, psi, strict=True):
            values = self._matrix.spread(self._source.derivative(t, step.old + row @ step.X))
            for total, factor in zip(rows, weight * factors, strict=True):
                total += factor * values
        self._matrix.table[-1] = rows[0]
        self._solver.set_jacobians(list(rows))
        return np.einsum("q,qj,qm,ql->jml", weights, psi, phi, phi)

    def _check_branch(self, step: Step, gains: np.ndarray) -> None:
        """Past a blow-up a step can have a false solution, at which its matrix is indefinite."""
        system, change = self._system, at_end(self._degree) @ step.X
        change[system.boundary.dofs] = change[~self._inert] = 0
        product = np.zeros_like(change)
        self._matrix.set(gains)
        system.operators.layout.add_product(self._matrix.petsc, change, product)
        if summed(system.comm, np.array([change @ product]))[0] < 0:
            self._fail("The source grows faster than the step can follow")

    def _fail(self, cause: str) -> None:
        self._serves = False
        raise SolveError(f"{cause}. {BLOW_UP}")

    def _norm(self, rows: np.ndarray, weights: np.ndarray | None = None) -> float:
        weights = self._solver.weights * self._judged if weights is None else weights
        return math.sqrt(summed(self._system.comm, np.array([np.sum(rows**2 @ weights)]))[0])
