"""A sum of the terms' matrices whose coefficients change from step to step."""

import functools

import numpy as np
from petsc4py import PETSc

from .._equation.operators import Operators
from .._space.parallel import anywhere


class Combination:
    """``sum_j c_j K_j`` with constrained dofs decoupled, as one matrix that changes in place.

    With the keys of a ``jacobian``, its latest values are one more term. Collective.

    Attributes:
        table: The entries of each term, in the order of `positions`.
    """

    def __init__(self, operators: Operators, dofs: np.ndarray, jacobian: np.ndarray | None) -> None:
        self._layout = layout = operators.layout
        terms = [K.entries() for K in operators.matrices]
        if jacobian is not None:
            terms.append((jacobian, np.zeros(len(jacobian))))
        pattern = functools.reduce(_union, [keys for keys, _ in terms], layout.diagonal)

        # PETSc keeps the columns of other ranks in a second block.
        columns = pattern % layout.total - layout.first
        near = (columns >= 0) & (columns < layout.size)
        count = int(near.sum())
        position = np.where(near, np.cumsum(near) - 1, count + np.cumsum(~near) - 1)
        self._near = layout.compressed_rows(pattern[near], layout.first)
        self._far = layout.compressed_rows(pattern[~near]) if layout.comm.size > 1 else ()
        self._values = np.ones(len(pattern))
        self.petsc = self.matrix(self._values)
        self.petsc.zeroRowsColumns((dofs + layout.first).astype(PETSc.IntType), 1.0)
        free = self._values != 0
        self._diagonal = position[np.searchsorted(pattern, layout.diagonal)]
        free[self._diagonal[dofs]] = False

        # Where the components are coupled, as in elasticity, multigrid needs the rotations too.
        coupled = layout.block > 1 and anywhere(
            layout.comm, np.any((pattern // layout.total - pattern % layout.total) % layout.block)
        )
        if coupled and (motions := layout.rigid_motions()) is not None:
            self.petsc.setNearNullSpace(motions)
            motions.destroy()

        self._springs = np.zeros(0, dtype=int)
        self.table = np.zeros((len(terms), len(pattern)))
        for row, (keys, values) in zip(self.table, terms, strict=True):
            places = position[np.searchsorted(pattern, keys)]
            row[places] = values * free[places]
        for row, K in zip(self.table, operators.matrices, strict=False):
            held = np.abs(K.diagonal[dofs])
            row[self._diagonal[dofs]] = held if held.all() else np.where(held, held, 1.0)
            if operators.classical:  # The mass alone is enough, since it is never left out.
                break
        if jacobian is not None:
            self._places, self._free = places, free[places]

    def set(self, coefficients: np.ndarray) -> None:
        """Take new coefficients."""
        np.dot(coefficients, self.table, out=self._values)

    def diagonal(self) -> np.ndarray:
        """The owned part of the present diagonal."""
        return self._values[self._diagonal]

    def diagonals(self) -> np.ndarray:
        """That of each term, as rows."""
        return self.table[:, self._diagonal]

    def add_to_diagonals(self, dofs: np.ndarray, values: np.ndarray) -> None:
        """Add springs that carry no force, each value to one of the first terms."""
        self.table[: len(values), self._diagonal[dofs]] += values[:, None]
        self._springs = np.append(self._springs, self._diagonal[dofs])

    def magnitudes(self, term: int, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The product of a term with ``values``, if nothing cancelled. `set` must follow."""
        np.abs(self.table[term], out=self._values)
        self._values[self._springs] = 0
        result = np.zeros(len(values))
        self._layout.add_product(self.petsc, np.abs(values), result, transposed)
        return result

    def spread(self, jacobian: np.ndarray) -> np.ndarray:
        """A Jacobian's values as a row of `table`. Those not finite, as of sqrt(0), become 0."""
        row = np.zeros(len(self._values))
        row[self._places] = np.where(self._free & np.isfinite(jacobian), jacobian, 0.0)
        return row

    def matrix(self, row: np.ndarray) -> PETSc.Mat:
        """A matrix whose entries are held in ``row``, which is laid out as in `table`."""
        layout, count = self._layout, len(self._near[1])
        csr: tuple = (*self._near, row[:count])
        if self._far:
            csr = (csr, (*(x.copy() for x in self._far), row[count:]))  # PETSc renumbers these.
        sizes = (layout.size, layout.total)
        return PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, layout.block, layout.comm)

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The global row and column of each entry."""
        first, blocks = self._layout.first, [self._near, *([self._far] if self._far else [])]
        rows = [np.repeat(np.arange(len(x) - 1), np.diff(x)) + first for x, _ in blocks]
        columns = [x + shift for (_, x), shift in zip(blocks, (first, 0), strict=False)]
        return np.concatenate(rows), np.concatenate(columns)


def _union(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    keys = np.concatenate([a, b])
    keys.sort(kind="stable")
    return keys[np.diff(keys, prepend=-1) != 0]
