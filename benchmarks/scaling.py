"""Whole commands on fine grids, and what changes with the number of ranks.

As a script it is `vide-fem`, and then prints each rank's peak memory and the collective calls in
the steps, for which the library of `collectives.c` must be preloaded.
"""

import ctypes
import functools
import json
import os
import subprocess
import sys
import time

from timing import HERE, OUT, compare, launcher, peak_bytes, report

GRIDS = {"CN, 64 steps": "time.steps=64", "Galerkin, 1e-4": "time.tolerance=1e-4"}


@functools.cache
def counter():
    library = (OUT / "collectives.so").absolute()
    subprocess.run(["mpicc", "-shared", "-fPIC", HERE / "collectives.c", "-o", library], check=True)
    return library


@functools.cache
def command(cells, grid, ranks):
    line = ["env", f"LD_PRELOAD={counter()}", sys.executable, __file__]
    line += ["run", HERE / "command.toml", "--set", f"m={cells}", "--set", grid]
    line += ["--out", OUT / "command", "--overwrite"]
    began = time.perf_counter()
    done = subprocess.run(launcher(ranks) + line, check=True, capture_output=True, text=True)
    figures = {"seconds": time.perf_counter() - began, **json.loads(done.stdout.splitlines()[-1])}
    return figures | json.loads((OUT / "command/summary.json").read_text())["stats"]


def whole_command():
    for name, grid in GRIDS.items():
        command(64, grid, 1)  # Compiles the forms.
        one, two = (command(1024, grid, ranks) for ranks in (1, 2))
        compare(f"command, 1024^2, {name}: 1 rank / 2", one, two)
        outside = two["seconds"] - sum(two["time"].values())
        report(
            "  share outside the solver on 2 ranks", outside / two["seconds"], f"{outside:.1f} s"
        )
    size = os.path.getsize(OUT / "command/checkpoint.zip")
    report("  checkpoint, in bytes a dof", size / 1025**2)
    large = command(2048, grid, 2)
    compare(f"command, {name}, 2 ranks: 2048^2 / 1024^2", large, two)
    report("  iterations at 2048^2 / 1024^2", large["iterations"] / two["iterations"])
    report("  peak memory of both ranks at 2048^2, in GB", sum(large["peaks"]) / 1e9)


def over_ranks():
    for name, grid in GRIDS.items():
        for ranks in (1, 2, 4, 8):
            run = command(1024, grid, ranks)
            what = f"command, 1024^2, {name}, {ranks} rank(s): iterations a step"
            calls = f"{run['collectives'] / run['steps']:.0f} collective calls"
            report(what, run["iterations"] / run["steps"], calls)
        tiny = command(16, grid, ranks)
        first, *others = (a - b for a, b in zip(run["peaks"], tiny["peaks"], strict=True))
        mean = sum(others) / len(others)
        sizes = f"{first / 1e6:.0f} MB / {mean / 1e6:.0f} MB"
        report("  peak memory above a tiny run: rank 0 / the others", first / mean, sizes)


def watched():
    from mpi4py import MPI
    from vide_fem._app.cli import main
    from vide_fem._engines.run import Run

    calls, advance, counts = ctypes.c_long.in_dll(ctypes.CDLL(None), "collectives"), Run.advance, []

    def counted(run):
        before = calls.value
        advance(run)
        counts.append(calls.value - before)

    Run.advance = counted
    status = main(sys.argv[1:])
    if peaks := MPI.COMM_WORLD.gather(peak_bytes()):
        print(json.dumps({"peaks": peaks, "collectives": sum(counts)}))
    return status


if __name__ == "__main__":
    sys.exit(watched())
