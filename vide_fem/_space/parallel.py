"""Keeping ranks together when something fails on one of them."""

import contextlib
import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import TypeVar, cast

from mpi4py import MPI

import numpy as np

T = TypeVar("T")


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks if the block raises on any. Collective; the block must not be."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if anywhere(comm, failure is not None) and comm.size > 1:
        first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
        report = comm.bcast(None if failure is None else _portable(failure), root=first)
        failure = report if failure is None else failure
    if failure is not None:
        raise failure


def _portable(error: Exception) -> Exception:
    """The error itself if it survives the trip to another rank, else a stand-in."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run ``work`` on rank 0 and give its result, or its error, to all ranks. Collective."""
    result, failure = None, None
    try:
        if comm.rank == 0:
            result = work()
    except Exception as error:
        failure = error
    if comm.size > 1 and anywhere(comm, result is not None or failure is not None):
        result, report = comm.bcast((result, None if failure is None else _portable(failure)), 0)
        failure = report if failure is None else failure
    if failure is not None:
        raise failure
    return cast(T, result)


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    """Whether ``flag`` is true on some rank. Collective."""
    if comm.size == 1:
        return bool(flag)
    return bool(summed(comm, np.array([float(bool(flag))]))[0])


def warn_once(comm: MPI.Comm, message: str) -> None:
    """Warn from the first rank."""
    if comm.rank == 0:
        warnings.warn(message, stacklevel=3)


def summed(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Sum a contiguous array over the ranks, in place. Collective."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


def largest(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The same for the maximum. Collective."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
    return values


def extremes(comm: MPI.Comm, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest of each column, over the rows of all ranks. Collective."""
    low, high = largest(
        comm, np.array([-rows.min(axis=0, initial=np.inf), rows.max(axis=0, initial=-np.inf)])
    )
    return -low, high


def summed_together(comm: MPI.Comm, *arrays: np.ndarray) -> list[np.ndarray]:
    """Several arrays summed over the ranks, in one exchange. Collective."""
    if comm.size == 1:
        return list(arrays)
    totals = summed(comm, np.concatenate([array.ravel() for array in arrays]))
    parts = np.split(totals, np.cumsum([array.size for array in arrays])[:-1])
    return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


def job_memory(comm: MPI.Comm) -> int:
    """The bytes that the machines of these ranks, or their containers, have. Collective."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as file:
        total = min(total, int(file.read()))
    return sum(dict(comm.allgather((MPI.Get_processor_name(), total))).values())


def end_job_on_uncaught_error() -> None:
    """Under mpirun, make an uncaught exception end every rank.

    Otherwise the failed rank waits in MPI_Finalize and the others in their next collective
    call, until the allocation runs out.
    """
    if MPI.COMM_WORLD.size == 1:
        return
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        try:
            report(kind, error, trace)
            sys.stdout.flush()
            sys.stderr.flush()
            time.sleep(0.3)  # The launcher drops output that it has not forwarded yet.
        finally:
            MPI.COMM_WORLD.Abort(1)

    sys.excepthook = report_and_abort


_lasting: dict[tuple[int, ...], MPI.Comm] = {}


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator with the ranks of ``comm`` that outlives it, for PETSc objects. Collective.

    petsc4py frees a dropped parallel object only at a later cleanup on the same communicator.
    Every mesh has a new one, so objects on that would stay for ever, and the communicator too.
    """
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(MPI.Group.Translate_ranks(group, list(range(comm.size)), world))
    group.Free()
    world.Free()
    if ranks not in _lasting:
        _lasting[ranks] = comm.Dup()
    return _lasting[ranks]
