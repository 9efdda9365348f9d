"""Newton's method for a step whose source depends on the solution."""

import math
from collections.abc import Callable
from time import perf_counter

import numpy as np

from ..._errors import SolveError
from ..._solvers.linear import LinearSolver
from ..failures import BLOW_UP

_ITERATIONS = 40


class Newton:
    """Keeps its Jacobian, across steps too, for as long as the residual falls quickly. Collective.

    Attributes:
        iterations, seconds: Linearised problems solved in the last call, and the time they took.
    """

    def __init__(self, solver: LinearSolver, rtol: float) -> None:
        self._solver, self._rtol = solver, rtol
        self._linearised = False
        self.iterations, self.seconds = 0, 0.0

    def solve(
        self,
        c: np.ndarray,
        W: np.ndarray,
        start: np.ndarray,
        residual: Callable[[], float],
        norm: float,
        tolerance: float,
        floor: Callable[[], float],
        jacobian: Callable[[], np.ndarray] | None,
    ) -> float:
        """Improve ``W`` in place, and return the norm of its residual.

        Args:
            c: The coefficients of the linear terms.
            start: The solution before the step, with the boundary values of ``W``.
            residual: Puts the residual of ``W`` into the solver, and returns its norm.
            norm: What that last returned.
            floor: A residual below which there is no need, or no way, to go at ``W``.
            jacobian: Gives the entries of the source's derivative at ``W``, unless that is zero.
        """
        solver, renewed = self._solver, False
        c = np.append(c, -1.0) if jacobian else c
        self.iterations, self.seconds = 0, 0.0
        while norm > tolerance:
            began, exact = perf_counter(), not self._linearised
            if exact and jacobian:
                solver.update_jacobian(jacobian())
                renewed = True
            solver.solve(c, max(tolerance / 2, 1e-5 * norm), self._rtol / 2, norm)
            self.iterations += 1
            self.seconds += perf_counter() - began
            before, origin = norm, W.copy()
            for damping in 0.5 ** np.arange(8) if exact else [1.0]:
                np.add(origin, damping * solver.x, out=W)
                if (norm := residual()) < before:
                    break
            stuck = not norm < before
            if stuck:
                W[:] = origin
                norm = residual()
            if norm <= tolerance or norm <= floor() < math.inf:
                self._linearised = True
                break
            self._linearised = norm < 0.02 * before
            if (stuck and exact) or self.iterations == _ITERATIONS:
                self._linearised = False
                raise SolveError(f"Newton's method did not converge. {BLOW_UP}")
        if renewed and jacobian:
            self._check_branch(c, W - start, jacobian)
        return norm

    def _check_branch(self, c: np.ndarray, change: np.ndarray, jacobian: Callable) -> None:
        """Past a blow-up a step can have a false solution, at which its matrix is indefinite."""
        if self._solver.energy(c, change) < 0:
            self._solver.update_jacobian(jacobian())
            if self._solver.energy(c, change) < 0:
                self._linearised = False
                raise SolveError(f"The source grows faster than the step can follow. {BLOW_UP}")
