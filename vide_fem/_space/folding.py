"""Removing the dofs that are copies of others: ``u = P x``, with one 1 in each row of P.

The dofs that remain are the unknowns. They keep their ranks, their order and their blocks.
"""

from mpi4py import MPI

import numpy as np

from .routing import Picking, Route, holders, starts_of


class Folding:
    """P and its transpose, for arrays whose last axis runs over this rank's dofs or unknowns.

    All methods but `select` are collective.

    Args:
        originals: For each owned block of dofs, the global index of the block that it is a copy
            of, or its own. An original is no copy itself.
        block: The number of dofs in a block.

    Attributes:
        kept: The owned dofs that are unknowns, in their order.
        copies: The other owned dofs.
        size, first, total: The number of unknowns on this rank, on those before it, and on all.
    """

    def __init__(self, comm: MPI.Comm, originals: np.ndarray, block: int) -> None:
        self.comm = comm
        original_dofs = np.add.outer(originals * block, np.arange(block)).ravel()
        self._dof_starts = starts_of(len(original_dofs), comm)
        own_dofs = np.arange(*self._dof_starts[comm.rank : comm.rank + 2])
        self.kept = np.flatnonzero(original_dofs == own_dofs)
        self.copies = np.flatnonzero(original_dofs != own_dofs)
        self.size = len(self.kept)
        self._starts = starts_of(self.size, comm)
        self.first = int(self._starts[comm.rank])
        self.total = int(self._starts[-1])

        # The global index of the unknown that each owned dof stands for.
        self._unknowns = np.zeros(len(own_dofs), dtype=np.int64)
        self._unknowns[self.kept] = self.first + np.arange(self.size)
        from_originals = Picking(comm, len(own_dofs), original_dofs[self.copies])
        self._unknowns[self.copies] = from_originals(self._unknowns)

        self._to_originals = Route(comm, holders(self._starts, self._unknowns[self.copies]))
        # This rank's unknowns that have copies anywhere, once for each copy.
        self._copied = self._to_originals.send(self._unknowns[self.copies]) - self.first

    def expand(self, x: np.ndarray) -> np.ndarray:
        """``P x``: the value at each dof, from those of the unknowns."""
        values = np.empty((*x.shape[:-1], len(self._unknowns)), dtype=x.dtype)
        values[..., self.kept] = x
        values[..., self.copies] = self._to_originals.answer(x[..., self._copied].T).T
        return values

    def select(self, values: np.ndarray) -> np.ndarray:
        """The values of the unknowns, from those at the dofs. The copies' are ignored."""
        return values.take(self.kept, axis=-1)

    def restrict(self, r: np.ndarray) -> np.ndarray:
        """``P^T r``: for each unknown, the sum over its dofs. Loads and residuals fold so."""
        return self._combine(np.add, r)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """For each unknown, the mean over its dofs."""
        return self.restrict(values) / (1 + np.bincount(self._copied, minlength=self.size))

    def maximum(self, values: np.ndarray) -> np.ndarray:
        """For each unknown, the largest value at any of its dofs."""
        return self._combine(np.maximum, values)

    def entries(self, keys: np.ndarray) -> "EntryFolding":
        """The plan for matrices with these keys, ``local row * all dofs + global column``."""
        rows, columns = np.divmod(keys, self._dof_starts[-1])
        rows = self._unknowns[rows]
        columns = self._unknowns_of(columns)
        return EntryFolding(self.comm, self._starts, rows, columns)

    def _unknowns_of(self, dofs: np.ndarray) -> np.ndarray:
        """The global unknowns of some global dofs, of which most are this rank's."""
        local = dofs - self._dof_starts[self.comm.rank]
        foreign = (local < 0) | (local >= len(self._unknowns))
        wanted, places = np.unique(dofs[foreign], return_inverse=True)
        found = np.empty(len(dofs), dtype=np.int64)
        found[~foreign] = self._unknowns[local[~foreign]]
        found[foreign] = Picking(self.comm, len(self._unknowns), wanted)(self._unknowns)[places]
        return found

    def _combine(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        result = self.select(values)
        operation.at(result.T, self._copied, self._to_originals.send(values[..., self.copies].T))
        return result


class EntryFolding:
    """Gives the entries of ``P^T K P`` from those of any K with one pattern. Collective.

    Args:
        starts: The first unknown of each rank, and then their total.
        rows, columns: The global unknowns to which each of this rank's entries of K belongs.

    Attributes:
        keys: Of the folded entries, sorted: ``local row * all unknowns + global column``.
    """

    def __init__(
        self, comm: MPI.Comm, starts: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> None:
        first, last = starts[comm.rank : comm.rank + 2]
        total = starts[-1]
        self._leaving = np.flatnonzero((rows < first) | (rows >= last))
        self._staying = (rows >= first) & (rows < last)
        self._route = Route(comm, holders(starts, rows[self._leaving]))
        rows = self._gathered(rows)
        columns = self._gathered(columns)
        self.keys, self._places = np.unique((rows - first) * total + columns, return_inverse=True)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The value for each of `keys`, from one for each entry of K. Collective."""
        sums = np.bincount(self._places, self._gathered(values), len(self.keys))
        return sums.astype(float, copy=False)  # With no entries, NumPy gives integers.

    def _gathered(self, items: np.ndarray) -> np.ndarray:
        """From an item for each entry of K, those of all entries that end on this rank."""
        return np.concatenate([items[self._staying], self._route.send(items[self._leaving])])
