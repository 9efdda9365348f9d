"""Whole commands on fine grids, and what changes with the number of ranks.

As a script it is `vide-fem`, and then prints the peak memory of each rank.
"""

import json
import os
import subprocess
import sys
import time

from timing import HERE, OUT, launcher, peak_bytes, report

GRIDS = {"CN, 64 steps": "time.steps=64", "Galerkin, 1e-4": "time.tolerance=1e-4"}


def command(cells, grid, ranks):
    """Its seconds, those in the solver, and the peak memory of each rank."""
    line = [sys.executable, __file__, "run", HERE / "command.toml", "--set", f"m={cells}"]
    line += ["--set", grid, "--out", OUT / "command", "--overwrite"]
    began = time.perf_counter()
    done = subprocess.run(launcher(ranks) + line, check=True, capture_output=True, text=True)
    seconds = time.perf_counter() - began
    stats = json.loads((OUT / "command/summary.json").read_text())["stats"]
    os.sync()
    return seconds, sum(stats["time"].values()), json.loads(done.stdout.splitlines()[-1])


def whole_command():
    for name, grid in GRIDS.items():
        command(16, grid, 1)  # Compiles the forms.
        (one, _, _), (two, solver, _) = (command(1024, grid, ranks) for ranks in (1, 2))
        report(f"command, 1024^2, {name}: 1 rank / 2", one / two, f"{one:.1f} s / {two:.1f} s")
        report("  share outside the solver on 2 ranks", 1 - solver / two, f"{two - solver:.1f} s")
    large, _, peaks = command(2048, grid, 2)
    report(f"command, {name}, 2 ranks: 2048^2 / 1024^2", large / two, f"{large:.0f} s")
    report("  peak memory of both ranks at 2048^2, in GB", sum(peaks) / 1e9)


def memory_of_rank_0():
    for name, grid in GRIDS.items():
        tiny, large = (command(cells, grid, 8)[2] for cells in (16, 1024))
        first, *others = (a - b for a, b in zip(large, tiny, strict=True))
        mean = sum(others) / len(others)
        sizes = f"{first / 1e6:.0f} MB / {mean / 1e6:.0f} MB"
        report(f"command, 1024^2, {name}: memory of rank 0 / the other 7", first / mean, sizes)


if __name__ == "__main__":
    from mpi4py import MPI
    from vide_fem._app.cli import main

    status = main(sys.argv[1:])
    if peaks := MPI.COMM_WORLD.gather(peak_bytes()):
        print(json.dumps(peaks))
    sys.exit(status)
