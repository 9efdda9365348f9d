"""Time one solver on one problem, and print the result as JSON. `run.py` calls this."""

import dataclasses
import json
import resource
import sys
import time

import vide_fem as vf
from mpi4py import MPI
from vide_fem._space.algebra import linear

import numpy as np

import baselines
from problems import Benchmark


def run(solver, benchmark):
    problem, comm, extra = benchmark.problem(), MPI.COMM_WORLD, {}
    comm.barrier()
    began = time.perf_counter()
    if solver in ("vide_fem", "unrecycled", "fischer", "pod"):
        options = {"ksp_guess_type": solver} if solver in ("fischer", "pod") else None
        if solver != "vide_fem":
            linear._RECYCLE_FROM = np.inf
        result = vf.solve(problem, vf.Graded(1.0, benchmark.steps), petsc_options=options)
        u, extra = result.u, dataclasses.asdict(result.stats)
    else:  # The default grading for the benchmark's kernels.
        u = getattr(baselines, solver)(
            problem, np.linspace(0, 1, benchmark.steps + 1) ** (2 / 1.3 + 0.5)
        )
    comm.barrier()
    seconds = time.perf_counter() - began + getattr(u, "seconds_left", 0.0)
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024
    return {"seconds": seconds, "bytes": peak, "norm": u.x.petsc_vec.norm(), **extra}


if __name__ == "__main__":
    solver, benchmark = sys.argv[1], Benchmark(**json.loads(sys.argv[2]))
    run(solver, dataclasses.replace(benchmark, cells=8, steps=4))  # Compiles the forms.
    figures = run(solver, benchmark)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
