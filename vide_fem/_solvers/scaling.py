"""Units in which the fields of a mixed space have one size, and their equations one weight."""

import dataclasses

import numpy as np

from .._space.matrices import Matrix
from .._space.parallel import summed
from .pencil import Pencil, WeightedNorm


class _ScaledMatrix(Matrix):
    """``rows * K * columns`` for two diagonals, without a copy of K. It only multiplies."""

    def __init__(self, K: Matrix, rows: np.ndarray, columns: np.ndarray) -> None:
        super().__init__(K.layout, None)
        self._K = K
        self._sides = (rows, columns)

    def add_product(self, values: np.ndarray, out: np.ndarray, transposed: bool = False) -> None:
        left, right = self._sides[::-1] if transposed else self._sides
        out += left * self._K.times(right * values, transposed)


class Scaling:
    """Takes ``K x = r`` to ``(rows K columns) y = rows r``, with ``x = columns y``. Collective.

    Args:
        factors: For each unknown, the ratio of y to x.

    Attributes:
        pencil: That of the scaled equations.
        rows, columns: A factor for each unknown, or 1.0 if there is only one field.
    """

    rows: np.ndarray | float
    columns: np.ndarray | float

    def __init__(self, pencil: Pencil, factors: np.ndarray) -> None:
        self.factors = factors
        self.pencil = pencil
        self.rows = self.columns = 1.0
        if pencil.fields == 1:
            return
        volumes = pencil.norm.weights
        residual_weights = pencil.residual_norm.weights
        masses = np.sqrt(volumes / residual_weights)
        sums = [np.bincount(pencil.field, x, pencil.fields) for x in (masses, volumes)]
        mass, volume = summed(pencil.comm, np.array(sums, dtype=float))
        density = (mass / volume)[pencil.field]
        self.columns = 1 / factors
        self.rows = factors / density
        scaled = {K: self.matrix(K) for K in pencil.matrices}
        self.pencil = dataclasses.replace(
            pencil,
            matrices=[scaled[K] for K in pencil.matrices],
            residual_norm=WeightedNorm(pencil.comm, residual_weights * density**2),
        )

    def matrix(self, K: Matrix) -> Matrix:
        """A matrix of the given equations, scaled."""
        if isinstance(self.rows, float) or isinstance(self.columns, float):
            return K
        return _ScaledMatrix(K, self.rows, self.columns)
