"""Long arrays of which each rank holds a run of rows, in the order of the ranks."""

from mpi4py import MPI

import numpy as np


def share(total: int, comm: MPI.Comm) -> slice:
    """This rank's rows, when they are spread evenly."""
    return slice(*even_starts(total, comm)[comm.rank : comm.rank + 2].tolist())


def even_starts(total: int, comm: MPI.Comm) -> np.ndarray:
    """The first row of each rank when they are spread evenly, and then the total."""
    return np.arange(comm.size + 1) * total // comm.size


def starts_of(count: int, comm: MPI.Comm) -> np.ndarray:
    """The same, if this rank has ``count`` rows. Collective."""
    return np.cumsum([0, *comm.allgather(count)])


def holders(starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rank that holds each of some rows."""
    return np.searchsorted(starts[1:-1], rows, side="right")


class Route:
    """Takes the rows of arrays to given ranks, and answers back. Collective."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that come to this rank, in the order of their senders."""
        return _exchange(self._comm, rows[self._order], self._sent, self._received)

    def answer(self, rows: np.ndarray) -> np.ndarray:
        """Given a row for each that came, the answer to each that was sent."""
        answers = _exchange(self._comm, rows, self._received, self._sent)
        result = np.empty_like(answers)
        result[self._order] = answers
        return result


class Picking:
    """Fetches some rows, wherever they are, of arrays of which this rank holds ``count``.

    Attributes:
        asked: Those of this rank's rows that any rank wants, once for each time.
    """

    def __init__(self, comm: MPI.Comm, count: int, wanted: np.ndarray) -> None:
        starts = starts_of(count, comm)
        self._route = Route(comm, holders(starts, wanted))
        self.asked = self._route.send(wanted) - starts[comm.rank]

    def __call__(self, own: np.ndarray) -> np.ndarray:
        """The wanted rows. Collective."""
        return self._route.answer(own[self.asked])


def aligned(comm: MPI.Comm, rows: np.ndarray, unit: int) -> np.ndarray:
    """The same array, with each rank's first row at a multiple of ``unit``. Collective."""
    old = starts_of(len(rows), comm)
    new = np.minimum(-(-old // unit) * unit, old[-1])
    sent, received = (
        np.diff(theirs.clip(*own[comm.rank : comm.rank + 2]))
        for theirs, own in [(new, old), (old, new)]
    )
    return _exchange(comm, rows, sent, received)


def _exchange(
    comm: MPI.Comm, rows: np.ndarray, sent: np.ndarray, received: np.ndarray
) -> np.ndarray:
    if comm.size == 1:
        return rows
    if rows.dtype.kind == "i":  # The width of indices can differ between ranks.
        rows = rows.astype(np.int64, copy=False)
    result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
    row = MPI.BYTE.Create_contiguous(rows.itemsize * int(np.prod(rows.shape[1:]))).Commit()
    comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [result, received, row])
    row.Free()
    return result
