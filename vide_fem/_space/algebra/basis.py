"""A few long vectors, and all that is needed to solve equations in their span with short ones."""

import numpy as np
from petsc4py import PETSc

from ..parallel import summed, summed_together
from .operators import Operators
from .sketch import Sketch

_ROUNDING = 1e-15  # Of a vector: a smaller part outside the basis is noise.
_COLUMNS = 2048  # Entries of each vector that one pass keeps in cache.


class Basis:
    """Vectors that are 0 at the constrained ``dofs``. All methods are collective.

    Attributes:
        Z: Its first ``count`` rows are the vectors. Their sketches are orthonormal.
        matrices, merge: The different ones among the terms, and which terms have each.
        reduced: For each matrix K, ``Z K Z^T``.
        images: For each matrix, the sketches of its products with the vectors.
        of_residual: The sketch that gives `Operators.residual_norm`.
    """

    def __init__(self, operators: Operators, dofs: np.ndarray, capacity: int, bins: int) -> None:
        self._layout, self._comm, self._volumes = (
            operators.layout,
            operators.comm,
            operators.volumes,
        )
        unique = list(dict.fromkeys(operators.matrices))
        self.merge = np.array([[K is x for x in operators.matrices] for K in unique], dtype=float)
        self.matrices: list[PETSc.Mat] = [K.petsc for K in unique]
        self._symmetric = [K.symmetric for K in unique]
        self._of_solution = Sketch(self._comm, np.sqrt(operators.volumes), bins)
        weights = np.sqrt(operators.residual_weights)
        weights[dofs] = 0
        self.of_residual = Sketch(self._comm, weights, bins)
        self.count, width = 0, self._of_solution.width
        self.Z = np.empty((capacity, self._layout.size))
        self._sketches = np.zeros((capacity, width))
        self.reduced = np.zeros((len(unique), capacity, capacity))
        self.images = np.zeros((len(unique), capacity, width))

    def inner(self, rows: np.ndarray, first: int = 0) -> np.ndarray:
        """The products of some long rows with the vectors, from ``first`` on."""
        return summed(self._comm, inner(rows, self.Z[first : self.count]))

    def expanded(self, coordinates: np.ndarray) -> np.ndarray:
        """The long vector, or rows, with these coordinates. Not collective."""
        used = coordinates[..., : self.count]
        if used.ndim == 1:
            return used @ self.Z[: self.count]
        result = np.empty((len(used), self._layout.size))
        for first in range(0, self._layout.size, _COLUMNS):
            columns = slice(first, first + _COLUMNS)
            np.matmul(used, self.Z[: self.count, columns], out=result[:, columns])
        return result

    def add(
        self, z: np.ndarray, rows: np.ndarray, new: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Let ``z`` join, unless no more than the part ``new`` of it seems to lie outside.

        Returns its coordinates; and the products of ``rows`` with the new vector, as a column if
        there is one.
        """
        m, terms, sketch = self.count, len(self.matrices), self._of_solution(z[None])[0]
        norm, known = np.linalg.norm(sketch), np.zeros(m)
        for _ in range(2):
            part = self._sketches[:m] @ sketch
            known, sketch = known + part, sketch - part @ self._sketches[:m]
        if new and not np.linalg.norm(sketch) > new * norm:
            return known, np.zeros((len(rows), 0))
        z = np.subtract(z, known @ self.Z[:m], out=self.Z[m])
        unsymmetric = [j for j in range(terms) if not self._symmetric[j]]
        products = np.zeros((terms + len(unsymmetric), len(z)))
        for K, product in zip(self.matrices, products, strict=False):
            self._layout.add_product(K, z, product)
        for j, product in zip(unsymmetric, products[terms:], strict=True):
            self._layout.add_product(self.matrices[j], z, product, transposed=True)
        column, images, along, sketch, square = summed_together(
            self._comm,
            inner(products, self.Z[: m + 1]),
            self.of_residual.local(products[:terms]),
            rows @ z,
            self._of_solution.local(z[None])[0],
            np.zeros(1) if new else np.array([(z * self._volumes) @ z]),
        )
        # The true norm stands in for a sketch that has missed the vector.
        length = max(float(np.linalg.norm(sketch)), float(np.sqrt(square[0])) / 2)
        if not length > _ROUNDING * norm:
            return known, np.zeros((len(rows), 0))
        z /= length
        column /= length
        column[:, m] /= length
        self._sketches[m], self.images[:, m] = sketch / length, images / length
        self.reduced[:, m, : m + 1] = self.reduced[:, : m + 1, m] = column[:terms]
        self.reduced[unsymmetric, m, : m + 1] = column[terms:]
        self.count += 1
        return np.append(known, length), along[:, None] / length

    def change(self, rows: np.ndarray) -> None:
        """Keep these orthonormal combinations, which must be the same on all ranks."""
        m, kept = self.count, len(rows)
        for first in range(0, self._layout.size, _COLUMNS):
            block = self.Z[:, first : first + _COLUMNS]
            block[:kept] = rows @ block[:m]
        self._sketches[:kept] = rows @ self._sketches[:m]
        self.reduced[:, :kept, :kept] = rows @ self.reduced[:, :m, :m] @ rows.T
        self.images[:, :kept] = rows @ self.images[:, :m]
        self.count = kept

    def make_room(self, capacity: int) -> None:
        """For so many vectors, if there is less."""
        if (more := capacity - len(self.Z)) > 0:
            self.Z.resize((capacity, self._layout.size), refcheck=False)  # Without a second copy.
            self._sketches = np.pad(self._sketches, ((0, more), (0, 0)))
            self.reduced = np.pad(self.reduced, ((0, 0), (0, more), (0, more)))
            self.images = np.pad(self.images, ((0, 0), (0, more), (0, 0)))

    def set_further(self, matrices: list[PETSc.Mat]) -> None:
        """Let these follow the terms' matrices. Those that did so far are destroyed."""
        terms, m = len(self.merge), self.count
        for K in self.matrices[terms:]:
            K.destroy()
        self.matrices[terms:], self._symmetric[terms:] = matrices, [False] * len(matrices)
        self.reduced, self.images = (
            np.concatenate([x[:terms], np.zeros((len(matrices), *x.shape[1:]))])
            for x in (self.reduced, self.images)
        )
        for j, K in enumerate(matrices, terms):
            products = np.zeros((m, self._layout.size))
            self._layout.add_product(K, self.Z[:m], products)
            self.reduced[j, :m, :m] = self.inner(products).T
            self.images[j, :m] = self.of_residual(products)

    def subtract_products(self, arguments: np.ndarray, out: np.ndarray) -> None:
        """Take from ``out`` the product of each matrix with its long row of ``arguments``."""
        np.negative(out, out=out)
        for K, argument in zip(self.matrices, arguments, strict=False):
            self._layout.add_product(K, argument, out)
        np.negative(out, out=out)


def inner(few: np.ndarray, many: np.ndarray) -> np.ndarray:
    """``few @ many.T``, in blocks for which BLAS takes its kernel for small matrices."""
    total = np.zeros((len(few), len(many)))
    for first in range(0, few.shape[1], _COLUMNS):
        total += few[:, first : first + _COLUMNS] @ many[:, first : first + _COLUMNS].T
    return total
