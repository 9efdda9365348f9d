"""One suite for any number of ranks: `pytest`, or `mpirun -n 2 python -m pytest`."""

import os
import sys

from mpi4py import MPI

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("serial")])
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if MPI.COMM_WORLD.rank > 0:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_runtest_logreport(report):
    """End the job at a failure, since the other ranks may be waiting for this one."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}", file=sys.__stderr__)
        print(report.longreprtext, file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """An empty folder that all ranks share."""
    yield MPI.COMM_WORLD.bcast(tmp_path, root=0)
    MPI.COMM_WORLD.barrier()
