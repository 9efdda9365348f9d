"""Stage equations of several fields, such as a saddle point, by GMRES on all stages at once.

The preconditioner is the factorisation of one real matrix for every stage. Against it, a term of
the highest order has the eigenvalues of its matrix in time, and one with no derivative has 1. The
root of that matrix, divided out, puts both within half the angle.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from .._equation.operators import Operators
from .._errors import SolveError
from .._space.parallel import anywhere, summed
from .combination import Combination
from .methods import Krylov, pivoting_method

_DRIFT = 3.0  # Change in a coefficient that a factorisation survives.
_RESTART = 40  # Iterations in a cycle, each of which keeps a vector for each stage.
_DEEPEST = 1e-11  # The reduction that rounding lets one cycle reach.
_FINEST = 1e-14  # Of the solution: no smaller error is sought,
_ROUNDING = 1e-11  # and one that stays below this is put down to rounding.


class Coupled:
    """A `StageSolver` for any forms, which needs a direct solver for one real matrix."""

    iterative = True

    def __init__(
        self,
        operators: Operators,
        matrix: Combination,
        dofs: np.ndarray,
        stages: int,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        self._layout, self._comm, self._dofs = operators.layout, operators.comm, dofs
        self._combination, self._method = matrix, pivoting_method(operators, petsc_options)
        self._matrices: list[PETSc.Mat] = [K.petsc for K in operators.matrices]
        self._orders = [x.order for x in operators.in_time]
        self.weights = operators.volumes
        self._b, self._x = arrays = np.zeros((2, stages, self._layout.size))
        sizes = ((self._layout.size, self._layout.total), (PETSc.DECIDE, stages))
        self._views = [PETSc.Mat().createDense(sizes, array=x.T, comm=self._comm) for x in arrays]
        self._krylov: Krylov | None = None
        self._frozen: np.ndarray | None = None
        self._factorisations = self._solves = 0

    @property
    def counts(self) -> tuple[int, int, str]:
        return self._factorisations, self._solves, f"gmres on all stages + {self._method.name}"

    def set_jacobians(self, rows: list[np.ndarray]) -> None:
        self._destroy_jacobians()
        self._matrices += [self._combination.matrix(row) for row in rows]
        self._frozen = None

    def solve(self, C: np.ndarray, c: np.ndarray, R: np.ndarray, allowed: Callable) -> np.ndarray:
        frozen, before = self._prepare(c, _DRIFT), math.inf
        # This meets the constraints, and corrections keep them. A miss, however small, would hide
        # an error of the multipliers that is larger by a power of the step.
        X = self._inverse(R).copy()
        rest = R - self._times(C, X)
        while True:
            highest = max(np.flatnonzero(c[: len(self._orders)]), key=self._orders.__getitem__)
            mixing = np.linalg.inv(linalg.sqrtm(C[highest] / abs(frozen[highest])).real)
            plain = self._inverse(rest).copy()
            guess = mixing @ plain
            error = max(self._norm(plain), self._norm(guess))
            size = self._norm(X + guess)
            target = max(allowed(np.array([[size]]), np.zeros(0)), _FINEST * size)
            if error <= target:
                return X + plain
            if not error < before / 2:
                left, whole = summed(self._comm, np.array([np.sum(rest**2), np.sum(R**2)]))
                if left <= _ROUNDING**2 * whole or error <= _ROUNDING * size:
                    return X + plain
                if np.array_equal(frozen, c):
                    raise SolveError(
                        "The linear solve did not converge. Check the signs of the forms, or take "
                        "shorter steps"
                    )
                frozen, before = self._prepare(c, 1.0), math.inf
                continue
            X += self._cycle(C, mixing, guess, max(target / error / 3, _DEEPEST))
            rest, before = R - self._times(C, X), error

    def respond(self, c: np.ndarray, b: np.ndarray) -> np.ndarray:
        self._prepare(c, _DRIFT)
        return self._inverse(b)[0].copy()

    def destroy(self) -> None:
        self._destroy_jacobians()
        for item in (self._krylov, *self._views):
            if item is not None:
                item.destroy()

    def _destroy_jacobians(self) -> None:
        while len(self._matrices) > len(self._orders):
            self._matrices.pop().destroy()

    def _prepare(self, c: np.ndarray, drift: float) -> np.ndarray:
        """The coefficients of a factorisation that is near enough to these."""
        if self._frozen is not None:
            sizes = np.abs([c, self._frozen])
            if np.all(sizes.max(axis=0) <= drift * sizes.min(axis=0)):
                return self._frozen
        self._combination.set(c)
        if self._krylov is not None:  # The order of the pivots depends on the values.
            self._krylov.destroy()
        self._krylov, self._frozen = Krylov(self._method, self._combination.petsc), c.copy()
        self._factorisations += 1
        return self._frozen

    def _inverse(self, rows: np.ndarray) -> np.ndarray:
        """The solution for each row, valid until the next call."""
        assert self._krylov is not None and self._frozen is not None
        if self._method.kind != "direct":
            self._combination.set(self._frozen)
        self._b[:] = rows
        self._krylov.solve_many(*self._views)
        self._solves += len(self._b)
        failed = self._krylov.ksp.getConvergedReason() < 0
        if anywhere(self._comm, failed or not np.isfinite(self._x).all()):
            self._frozen = None
            raise SolveError(
                f"The step's matrix is singular, or {self._method.description} cannot solve with "
                "it. Check the forms and petsc_options"
            )
        return self._x

    def _times(self, C: np.ndarray, X: np.ndarray) -> np.ndarray:
        product = np.zeros_like(X)
        for K, small in zip(self._matrices, C, strict=False):
            self._layout.add_product(K, small @ X, product)
        product[:, self._dofs] = 0
        return product

    def _norm(self, rows: np.ndarray) -> float:
        return math.sqrt(summed(self._comm, np.array([np.sum(rows**2 @ self.weights)]))[0])

    def _cycle(
        self, C: np.ndarray, mixing: np.ndarray, first: np.ndarray, reduction: float
    ) -> np.ndarray:
        """The correction that minimises the preconditioned residual, which is ``first`` now."""
        Q, H = np.empty((_RESTART + 1, first.size)), np.zeros((_RESTART + 1, _RESTART))
        size = self._norm(first)
        Q[0] = first.ravel() / size
        for m in range(1, _RESTART + 1):
            w = mixing @ self._inverse(self._times(C, Q[m - 1].reshape(first.shape)))
            for _ in range(2):
                part = summed(self._comm, Q[:m] @ (w * self.weights).ravel())
                H[:m, m - 1] += part
                w -= (part @ Q[:m]).reshape(w.shape)
            H[m, m - 1] = self._norm(w)
            small, right = H[: m + 1, :m], np.eye(m + 1)[0]
            y = self._comm.bcast(np.linalg.lstsq(small, right)[0], root=0)
            if not H[m, m - 1] or not anywhere(
                self._comm, linalg.norm(small @ y - right) > reduction
            ):
                break
            Q[m] = w.ravel() / H[m, m - 1]
        return size * (y @ Q[: len(y)]).reshape(first.shape)
