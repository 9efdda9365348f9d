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
from petsc4py import PETSc

from ..._errors import SolveError
from ..parallel import summed, summed_together
from .combination import Combination
from .operators import Operators
from .preconditioner import Preconditioner
from .sketch import Sketch

_KEPT = 2  # Vectors for each stage that survive when the basis is full,
_ROOM = 12  # and the room for new ones beside them.
_REMEMBERED = 3  # Solutions that decide which survive.
_AGEING = 0.1  # The weight of each of those, against the one after it.
_BINS = 512  # Of the sketches: enough to keep a full basis well conditioned.
_PATIENCE = 40  # New vectors after which the error must have halved.
_NEW = 1e-8  # Of a vector, the least part outside the basis that is not rounding.
_ROUNDING = 1e-10  # An error that stays below this part of the solution is put down to rounding,
_ILL_CONDITIONED = 1e-5  # and below this if a new factorisation does no better, as in a thin beam.
_COLUMNS = 2048  # Entries of each vector that one pass keeps in cache.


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
        self._preconditioner.outdate()
        self._reduced, self._images = (
            np.concatenate([x[:terms], np.empty((len(rows), *x.shape[1:]))])
            for x in (self._reduced, self._images)
        )
        for j, K in enumerate(self._matrices[terms:], terms):
            products = np.zeros((m, self._layout.size))
            self._layout.add_product(K, self._Z[:m], products)
            self._reduced[j, :m, :m] = summed(self._comm, _inner(self._Z[:m], products))
            self._images[j, :m] = self._of_residual(products)

    def solve(self, C: np.ndarray, c: np.ndarray, R: np.ndarray, allowed: Callable) -> np.ndarray:
        terms = self._merge.shape[1]
        C = np.concatenate([np.tensordot(self._merge, C[:terms], 1), C[terms:]])
        self._preconditioner.prepare(c)
        target = self._of_residual(R)
        size = float(np.abs(target).max())  # Products of tiny values would lose their digits.
        if size < 1e-250:
            return np.zeros_like(R)
        R, target = R / size, target / size
        projected = np.zeros((len(R), len(self._Z)))
        m = self._count
        projected[:, :m] = summed(self._comm, _inner(R, self._Z[:m]))
        self._solutions = [*self._solutions[1 - _REMEMBERED :], np.zeros_like(projected)]
        best, waited, done = math.inf, 0, False
        while True:
            Y = self._coordinates(C, projected)
            if done:
                return size * Y @ self._Z[: self._count]
            if self._count == len(self._Z):
                self._compress(projected)
                continue
            z = self._preconditioner(self._leading_residual(C, Y, R, target))
            z[self._dofs] = 0  # Coarse levels with rigid motions reach the held dofs too.
            z = self._add(z, R, projected)
            error, new = np.linalg.norm(z), len(z) > len(Y.T)
            energies = self._reduced[:, : len(z), : len(z)] @ z @ z
            energies = np.abs(c[:terms] * (energies[: len(self._merge)] @ self._merge))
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
        self._solutions[-1][:, :m] = Y / (np.linalg.norm(Y) or 1.0)
        return Y

    def _leading_residual(
        self, C: np.ndarray, Y: np.ndarray, R: np.ndarray, target: np.ndarray
    ) -> np.ndarray:
        """The combination of the stages' residuals that is largest."""
        m, arguments = self._count, C @ Y
        rest = target - np.sum(arguments @ self._images[: len(C), :m], axis=0)
        mix = np.linalg.eigh(rest @ rest.T)[1][:, -1].copy()
        if self._comm.size > 1:  # Rounding must not make the ranks differ.
            self._comm.Bcast(mix, root=0)
        residual = mix @ R
        vectors = -(mix @ arguments) @ self._Z[:m]
        for K, argument in zip(self._matrices, vectors, strict=False):
            self._layout.add_product(K, argument, residual)
        residual[self._dofs] = 0
        return residual

    def _add(self, z: np.ndarray, R: np.ndarray, projected: np.ndarray) -> np.ndarray:
        """Let ``z`` join the basis, if it is new. Returns its coordinates."""
        m, terms, sketch = self._count, len(self._matrices), self._of_solution(z[None])[0]
        norm, known = np.linalg.norm(sketch), np.zeros(m)
        for _ in range(2):
            part = self._sketches[:m] @ sketch
            known, sketch = known + part, sketch - part @ self._sketches[:m]
        length = np.linalg.norm(sketch)
        if not length > _NEW * norm:
            return known
        z = np.subtract(z, known @ self._Z[:m], out=self._Z[m])
        z /= length
        unsymmetric = [j for j in range(terms) if not self._symmetric[j]]
        products = np.zeros((terms + len(unsymmetric), len(z)))
        for K, product in zip(self._matrices, products, strict=False):
            self._layout.add_product(K, z, product)
        for j, product in zip(unsymmetric, products[terms:], strict=True):
            self._layout.add_product(self._matrices[j], z, product, transposed=True)
        inner, self._images[:, m], projected[:, m], self._sketches[m] = summed_together(
            self._comm,
            _inner(products, self._Z[: m + 1]),
            self._of_residual.local(products[:terms]),
            R @ z,
            self._of_solution.local(z[None])[0],
        )
        self._reduced[:, m, : m + 1] = self._reduced[:, : m + 1, m] = inner[:terms]
        self._reduced[unsymmetric, m, : m + 1] = inner[terms:]
        self._count += 1
        return np.append(known, length)

    def _compress(self, projected: np.ndarray) -> None:
        """Keep the directions that carry most of the latest solutions, the present one wholly."""
        ages = _AGEING ** np.arange(len(self._solutions))[::-1]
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


def _inner(few: np.ndarray, many: np.ndarray) -> np.ndarray:
    """``few @ many.T``, in blocks for which BLAS takes its kernel for small matrices."""
    total = np.zeros((len(few), len(many)))
    for first in range(0, few.shape[1], _COLUMNS):
        total += few[:, first : first + _COLUMNS] @ many[:, first : first + _COLUMNS].T
    return total
