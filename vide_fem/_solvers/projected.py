"""Stage equations on a large mesh, solved in a small real basis that serves step after step.

The projected equations are solved densely. While their solution is not good enough, one
combination of the stages' residuals goes through the preconditioner of a single real matrix, and
the result joins the basis. Its norm estimates the error. Sketches of the products with the basis
tell which combination to take, so that the other residuals are never formed.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._equation.operators import Operators
from .._errors import SolveError
from .basis import GalerkinBasis
from .combination import Combination
from .preconditioner import Preconditioner

_KEPT = 2  # Vectors for each stage that survive when the basis is full,
_ROOM = 12  # and the room for new ones beside them.
_REMEMBERED = 3  # Solutions that decide which survive.
_AGEING = 0.1  # The weight of each of those, against the one after it.
_BINS = 512  # Of the sketches: enough to keep a full basis well conditioned.
_PATIENCE = 40  # New vectors after which the error must have halved.
_NEW = 1e-8  # Of a vector, the least part outside the basis that is not rounding.
_ROUNDING = 1e-10  # An error that stays below this part of the solution is put down to rounding,
_ILL_CONDITIONED = 1e-5  # and below this if a new factorisation does no better, as in a thin beam.


class Projected:
    """A `StageSolver` that needs no more than a rough solver for one real matrix."""

    iterative = True
    weights: np.ndarray

    def __init__(
        self,
        operators: Operators,
        matrix: Combination,
        dofs: np.ndarray,
        stages: int,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        self._comm, self._dofs = operators.comm, dofs
        self._combination = matrix
        self._preconditioner = Preconditioner(operators, matrix, petsc_options)
        self._kept = _KEPT * max(stages, 4)
        self._basis = GalerkinBasis(operators, dofs, self._kept + _ROOM, _BINS)
        self._solutions: list[np.ndarray] = []

    @property
    def counts(self) -> tuple[int, int, str]:
        inner = self._preconditioner
        return inner.factorisations, inner.iterations, f"projection + {inner.method}"

    def set_jacobians(self, rows: list[np.ndarray]) -> None:
        self._basis.set_further([self._combination.matrix(row) for row in rows])
        self._preconditioner.outdate()

    def solve(self, C: np.ndarray, c: np.ndarray, R: np.ndarray, allowed: Callable) -> np.ndarray:
        basis = self._basis
        merge, terms = basis.merge, basis.merge.shape[1]
        C = np.concatenate([np.tensordot(merge, C[:terms], 1), C[terms:]])
        self._preconditioner.prepare(c)
        target = basis.of_residual(R)
        size = float(np.abs(target).max())  # Products of tiny values would lose their digits.
        if size < 1e-250:
            return np.zeros_like(R)
        R, target = R / size, target / size
        basis.project(R)
        self._solutions = [*self._solutions[1 - _REMEMBERED :], np.zeros_like(basis.projected)]
        best, waited, done = math.inf, 0, False
        while True:
            Y = self._coordinates(C, basis.projected)
            if done:
                basis.project(R[:0].copy())
                return basis.expanded(size * Y)
            if basis.count == len(basis.Z):
                self._compress()
                continue
            z = self._preconditioner(self._leading_residual(C, Y, R, target))
            z[self._dofs] = 0  # Coarse levels with rigid motions reach the held dofs too.
            z = basis.add(z, _NEW)
            error, new = np.linalg.norm(z), len(z) > len(Y.T)
            energies = basis.reduced[:, : len(z), : len(z)] @ z @ z
            energies = np.abs(c[:terms] * (energies[: len(merge)] @ merge))
            done = size * error <= allowed(size * Y, energies / (energies.sum() or 1.0))
            best, waited = (error, 0) if error < best / 2 else (best, waited + 1)
            if not done and (waited == _PATIENCE or not new):
                done = error <= _ROUNDING * np.linalg.norm(Y)
                stuck = not done and not self._preconditioner.give_up()
                if stuck and self._preconditioner.is_exact:
                    done = error <= _ILL_CONDITIONED * np.linalg.norm(Y)
                if stuck and not done:
                    raise SolveError(
                        "The linear solve did not converge. Check the signs of the forms, or take "
                        "shorter steps"
                    )
                best, waited = math.inf, 0

    def respond(self, c: np.ndarray, b: np.ndarray) -> np.ndarray:
        self._preconditioner.prepare(c)
        return self._preconditioner(b).copy()

    def destroy(self) -> None:
        self._basis.set_further([])
        self._preconditioner.destroy()

    def _coordinates(self, C: np.ndarray, projected: np.ndarray) -> np.ndarray:
        """The Galerkin solution in the basis."""
        m, stages = self._basis.count, len(projected)
        S = np.tensordot(C, self._basis.reduced[: len(C), :m, :m], (0, 0)).transpose(0, 2, 1, 3)
        S, right = S.reshape(stages * m, stages * m), projected[:, :m].ravel()
        try:
            Y = np.linalg.solve(S, right).reshape(stages, m)
        except np.linalg.LinAlgError:
            Y = np.linalg.lstsq(S, right)[0].reshape(stages, m)
        self._solutions[-1][:, :m] = Y / (np.linalg.norm(Y) or 1.0)
        return Y

    def _leading_residual(
        self, C: np.ndarray, Y: np.ndarray, R: np.ndarray, target: np.ndarray
    ) -> np.ndarray:
        """The combination of the stages' residuals that is largest."""
        basis, arguments = self._basis, C @ Y
        rest = target - np.sum(arguments @ basis.images[: len(C), : basis.count], axis=0)
        mix = np.linalg.eigh(rest @ rest.T)[1][:, -1].copy()
        if self._comm.size > 1:  # Rounding must not make the ranks differ.
            self._comm.Bcast(mix, root=0)
        residual = mix @ R
        basis.subtract_products(basis.expanded(mix @ arguments), residual)
        residual[self._dofs] = 0
        return residual

    def _compress(self) -> None:
        """Keep the directions that carry most of the latest solutions, the present one wholly."""
        ages = _AGEING ** np.arange(len(self._solutions))[::-1]
        used = np.vstack([age * Y for age, Y in zip(ages, self._solutions, strict=True)])
        change = self._comm.bcast(np.linalg.svd(used)[2][: self._kept], root=0)
        self._basis.change(change)
        m = len(change)
        for rows in self._solutions:
            rows[:, :m], rows[:, m:] = rows @ change.T, 0.0
