"""Stage equations on a large mesh, solved in a small real basis that serves step after step.

The projected equations are solved densely. While their solution is not good enough, one
combination of the stages' residuals goes through the preconditioner of a single real matrix, and
the result joins the basis. Its norm estimates the error. Sketches of the products with the basis
tell which combination to take, so that the other residuals are never formed.
"""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..._errors import SolveError
from ..parallel import summed
from .operators import Combination, Operators
from .preconditioner import Preconditioner
from .sketch import Sketch

_KEPT = int(
    os.environ.get("KEPT", 4)
)  # Vectors for each stage that survive when the basis is full,
_ROOM = int(os.environ.get("ROOM", 16))  # and the room for new ones beside them.
_REMEMBERED = int(os.environ.get("REM", 4))  # Solutions that decide which survive.
_BINS = 512  # Of the sketches: enough to keep a full basis well conditioned.
_PATIENCE = 40  # New vectors after which the error must have halved.
_ROUNDING = 1e-10  # An error that stays below this part of the solution is put down to rounding.
_COLUMNS = 2048  # Entries of each vector that one pass keeps in cache.


class Projected:
    """A `StageSolver` that needs no more than a rough solver for one real matrix."""

    def __init__(
        self,
        operators: Operators,
        matrix: Combination,
        dofs: np.ndarray,
        stages: int,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        self._layout, self._comm, self._dofs = operators.layout, operators.comm, dofs
        self._combination = matrix
        self._preconditioner = Preconditioner(operators, matrix, petsc_options)
        # Equal terms are one matrix.
        unique = list(dict.fromkeys(operators.matrices))
        self._merge = np.array([[K is x for x in operators.matrices] for K in unique], dtype=float)
        self._matrices: list[PETSc.Mat] = [K.petsc for K in unique]
        self._symmetric = [K.symmetric for K in unique]
        self._of_solution = Sketch(self._comm, np.sqrt(operators.volumes), _BINS)
        weights = np.sqrt(operators.residual_weights)
        weights[dofs] = 0
        self._of_residual = Sketch(self._comm, weights, _BINS)
        self._kept = _KEPT * max(stages, 4)
        capacity, width = self._kept + _ROOM, self._of_solution.width
        self._count = 0
        self._Z = np.empty((capacity, self._layout.size))
        self._sketches = np.empty((capacity, width))  # Of the basis, and orthonormal.
        self._reduced = np.empty((len(unique), capacity, capacity))
        self._images = np.empty((len(unique), capacity, width))  # Sketches of the products.
        self._solutions: list[np.ndarray] = []

    @property
    def counts(self) -> tuple[int, int, str]:
        inner = self._preconditioner
        return inner.factorisations, inner.iterations, f"projection + {inner.method}"

    def set_jacobians(self, rows: list[np.ndarray]) -> None:
        terms, m = len(self._merge), self._count
        self._destroy_jacobians()
        self._matrices += [self._combination.matrix(row) for row in rows]
        self._symmetric[terms:] = [False] * len(rows)
        self._combination.table[-1] = rows[0]
        self._preconditioner.outdate()
        self._reduced, self._images = (
            np.concatenate([x[:terms], np.empty((len(rows), *x.shape[1:]))])
            for x in (self._reduced, self._images)
        )
        for j, K in enumerate(self._matrices[terms:], terms):
            products = np.zeros((m, self._layout.size))
            self._layout.add_product(K, self._Z[:m], products)
            self._reduced[j, :m, :m] = summed(self._comm, self._Z[:m] @ products.T)
            self._images[j, :m] = self._of_residual(products)

    def solve(self, C: np.ndarray, c: np.ndarray, R: np.ndarray, allowed: Callable) -> np.ndarray:
        terms = self._merge.shape[1]
        C = np.concatenate([np.tensordot(self._merge, C[:terms], 1), C[terms:]])
        self._preconditioner.prepare(c)
        target = self._of_residual(R)
        projected = np.zeros((len(R), len(self._Z)))
        projected[:, : self._count] = summed(self._comm, R @ self._Z[: self._count].T)
        self._solutions = [*self._solutions[1 - _REMEMBERED :], np.zeros_like(projected)]
        best, waited, done = math.inf, 0, not target.any()
        while True:
            Y = self._coordinates(C, projected)
            if done:
                return Y @ self._Z[: self._count]
            if self._count == len(self._Z):
                self._compress(projected)
                continue
            z = self._preconditioner(self._leading_residual(C, Y, R, target))
            error, new = self._add(z, R, projected)
            done = error <= allowed(Y)
            best, waited = (error, 0) if error < best / 2 else (best, waited + 1)
            if not done and (waited == _PATIENCE or not new):
                done = error <= _ROUNDING * np.linalg.norm(Y)
                if not done and not self._preconditioner.give_up():
                    raise SolveError(
                        "The linear solve did not converge. Check the signs of the forms, or take "
                        "shorter steps"
                    )
                best, waited = math.inf, 0

    def destroy(self) -> None:
        self._destroy_jacobians()
        self._preconditioner.destroy()

    def _destroy_jacobians(self) -> None:
        while len(self._matrices) > len(self._merge):
            self._matrices.pop().destroy()

    def _coordinates(self, C: np.ndarray, projected: np.ndarray) -> np.ndarray:
        """The Galerkin solution in the basis."""
        m, stages = self._count, len(projected)
        S = np.tensordot(C, self._reduced[: len(C), :m, :m], (0, 0)).transpose(0, 2, 1, 3)
        S, right = S.reshape(stages * m, stages * m), projected[:, :m].ravel()
        try:
            Y = np.linalg.solve(S, right).reshape(stages, m)
        except np.linalg.LinAlgError:
            Y = np.linalg.lstsq(S, right)[0].reshape(stages, m)
        self._solutions[-1][:, :m] = Y
        return Y

    def _leading_residual(
        self, C: np.ndarray, Y: np.ndarray, R: np.ndarray, target: np.ndarray
    ) -> np.ndarray:
        """The sum of the residual's singular vectors, each with its singular value."""
        m, arguments = self._count, C @ Y
        rest = target - np.sum(arguments @ self._images[: len(C), :m], axis=0)
        axes = np.linalg.svd(rest, full_matrices=False)[0]
        if os.environ.get("LEAD"):
            axes = axes[:, :1]
        mix = axes @ np.copysign(1.0, np.arange(1, len(Y) + 1) ** 0.5 @ axes)
        if self._comm.size > 1:  # Rounding must not make the ranks differ.
            self._comm.Bcast(mix, root=0)
        residual = mix @ R
        for K, argument in zip(self._matrices, -(mix @ arguments) @ self._Z[:m], strict=False):
            self._layout.add_product(K, argument, residual)
        residual[self._dofs] = 0
        return residual

    def _add(self, z: np.ndarray, R: np.ndarray, projected: np.ndarray) -> tuple[float, bool]:
        """Let ``z`` join the basis. Returns its norm, and whether it was new."""
        m, sketch = self._count, self._of_solution(z[None])[0]
        norm, known = float(np.linalg.norm(sketch)), np.zeros(m)
        for _ in range(2):
            part = self._sketches[:m] @ sketch
            known, sketch = known + part, sketch - part @ self._sketches[:m]
        length = np.linalg.norm(sketch)
        if not length > 1e-8 * norm:
            return norm, False
        np.subtract(z, known @ self._Z[:m], out=self._Z[m])
        self._Z[m] /= length
        z, self._sketches[m], terms = self._Z[m], sketch / length, len(self._matrices)
        unsymmetric = [j for j in range(terms) if not self._symmetric[j]]
        products = np.zeros((terms + len(unsymmetric), len(z)))
        for K, product in zip(self._matrices, products, strict=False):
            self._layout.add_product(K, z, product)
        for j, product in zip(unsymmetric, products[terms:], strict=True):
            self._layout.add_product(self._matrices[j], z, product, transposed=True)
        parts = [self._Z[: m + 1] @ products.T, self._of_residual.local(products[:terms]), R @ z]
        totals = summed(self._comm, np.concatenate([part.ravel() for part in parts]))
        inner, images, projected[:, m] = np.split(totals, [parts[0].size, len(totals) - len(R)])
        inner = inner.reshape(m + 1, -1).T
        self._reduced[:, m, : m + 1] = self._reduced[:, : m + 1, m] = inner[:terms]
        self._reduced[unsymmetric, m, : m + 1] = inner[terms:]
        self._images[:, m] = images.reshape(terms, -1)
        self._count += 1
        return norm, True

    def _compress(self, projected: np.ndarray) -> None:
        """Keep the directions that carry most of the latest solutions, the present one wholly."""
        ages = float(os.environ.get("AGE", 0.1)) ** np.arange(len(self._solutions))[::-1]
        used = np.vstack([age * Y for age, Y in zip(ages, self._solutions, strict=True)])
        change = self._comm.bcast(np.linalg.svd(used)[2][: self._kept], root=0)
        self._count = m = len(change)
        for first in range(0, self._Z.shape[1], _COLUMNS):
            block = self._Z[:, first : first + _COLUMNS]
            block[:m] = change @ block
        self._sketches[:m] = change @ self._sketches
        self._reduced[:, :m, :m] = change @ self._reduced @ change.T
        self._images[:, :m] = change @ self._images
        for rows in (projected, *self._solutions):
            rows[:, :m], rows[:, m:] = rows @ change.T, 0.0
