"""Keeping BLAS to one thread, unless the user has set a count in the environment.

A step makes many small calls. Threads do not speed those up, and where jobs or ranks share the
cores their waiting for each other makes a run up to 40 times as slow.
"""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import threadpoolctl

_CHOSEN = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


@functools.cache
def _pools() -> list[Any]:
    if any(os.environ.get(name) for name in _CHOSEN):
        return []
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def limit_under_mpirun() -> None:
    """There the limit holds for good, since the other cores have ranks of their own."""
    if MPI.COMM_WORLD.size > 1:
        OneThread()


class OneThread:
    """The limit holds from when this is made until `close`."""

    def __init__(self) -> None:
        self._limit()

    def close(self) -> None:
        """Give BLAS the threads that it had."""
        for pool, count in self._before:
            pool.set_num_threads(count)

    @contextlib.contextmanager
    def lifted(self) -> Iterator[None]:
        """For the caller's own code, between steps."""
        self.close()
        try:
            yield
        finally:
            self._limit()

    def _limit(self) -> None:
        self._before = [(x, count) for x in _pools() if (count := x.get_num_threads() or 1) > 1]
        for pool, _ in self._before:
            pool.set_num_threads(1)
