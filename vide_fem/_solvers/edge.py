"""What values at the constrained dofs do to the equations of the free dofs beside them."""

import numpy as np
from petsc4py import PETSc

from .._space.matrices import Layout, Matrix


class Edge:
    """The columns of some matrices at the ``held`` dofs, which are short to multiply. Collective.

    Attributes:
        near: The free dofs that have entries in them.
    """

    def __init__(self, layout: Layout, matrices: list[Matrix], held: np.ndarray) -> None:
        probe, felt = np.zeros((2, layout.size))
        for i, K in enumerate(matrices):
            probe[held] = np.random.default_rng([layout.first, i]).uniform(1, 2, len(held))
            felt += np.abs(K.times(probe))
        felt[held] = 0
        self.near = np.flatnonzero(felt)
        sets = [
            PETSc.IS().createGeneral((x + layout.first).astype(PETSc.IntType), layout.comm)
            for x in (self.near, held)
        ]
        self._columns = [K.petsc.createSubMatrix(*sets) for K in matrices]
        for indices in sets:
            indices.destroy()
        self._values, self._sum = np.zeros(len(held)), np.zeros(len(self.near))
        self._views = [
            PETSc.Vec().createWithArray(x, (len(x), PETSc.DETERMINE), 1, layout.comm)
            for x in (self._values, self._sum)
        ]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The sum of the products with a row for each matrix, valid until the next call."""
        self._sum.fill(0.0)
        for K, row in zip(self._columns, rows, strict=True):
            self._values[:] = row
            K.multAdd(self._views[0], self._views[1], self._views[1])
        return self._sum

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (*self._columns, *self._views):
            item.destroy()
