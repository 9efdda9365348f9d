"""Run the benchmarks, one at a time with one thread a rank, and print them beside their targets.

    python benchmarks/run.py [GROUP ...]

Keep the machine idle. Figures and plots go to out/bench.
"""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

HERE, OUT = Path(__file__).parent, Path("out/bench")
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")


@functools.cache
def measure(solver, cells, steps, ranks=1, **more):
    problem = {"cells": cells, "steps": steps, **more}
    command = [sys.executable, HERE / "measure.py", solver, json.dumps(problem)]
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    output = subprocess.run(
        launcher + command, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    figures = json.loads(output.splitlines()[-1])
    with open(OUT / "figures.jsonl", "a") as file:
        print(json.dumps({"run": solver, "ranks": ranks, **problem, **figures}), file=file)
    return figures


def report(what, value, target="", detail=""):
    print(f"{what:<56}{value:8.2f}  {target:<8} {detail}", flush=True)


def compare(what, target, a, b):
    report(
        what, a["seconds"] / b["seconds"], target, f"{a['seconds']:.1f} s / {b['seconds']:.1f} s"
    )


def against_heat(what, target, *size, **more):
    compare(
        f"{what}: time / heat", target, *(measure(x, *size, **more) for x in ("vide_fem", "heat"))
    )


def baselines():
    ours = measure("vide_fem", 256, 1024)
    for name, target in (("expert", "> 2.5"), ("textbook", "> 4")):
        theirs = measure(name, 256, 1024)
        assert abs(theirs["norm"] / ours["norm"] - 1) < 1e-3, f"{name} solves another problem"
        compare(f"256^2, N 1024: {name} / vide_fem", target, theirs, ours)


def steps():
    few, many = (measure("vide_fem", 256, N) for N in (1024, 10240))
    compare("ten times the steps: time", "< 12", many, few)
    report("ten times the steps: peak memory", many["bytes"] / few["bytes"], "< 1.3")


def heat():
    against_heat("fixed load, 512^2, N 1024", "< 1.25", 512, 1024)
    phases = measure("vide_fem", 512, 1024)["time"]
    split = ", ".join(f"{name} {x / sum(phases.values()):.0%}" for name, x in phases.items())
    report("history's share of that run", phases["history"] / sum(phases.values()), "< 0.15", split)
    against_heat("fixed load, 256^2, N 8192", "< 0.6", 256, 8192)
    against_heat("moving load, 512^2, N 1024", "< 2", 512, 1024, load="moving")
    against_heat("fixed load, 64^3, N 256", "< 1.5", 64, 256, dim=3)


def size():
    one, two = (measure("vide_fem", 1024, 512, ranks) for ranks in (1, 2))
    compare("1024^2, N 512: 1 rank / 2 ranks", "> 1.6", one, two)
    report("1024^2, N 512, 2 ranks: GB in all", two["bytes"] / 1e9, "< 3.5")
    report(
        "1024^2, N 256, 2 ranks: GB in all", measure("vide_fem", 1024, 256, 2)["bytes"] / 1e9, "< 6"
    )
    compare(
        "ten times the dofs, 324^2 to 1024^2, N 512: time",
        "< 14",
        one,
        measure("vide_fem", 324, 512),
    )


def line():
    runs = (measure(name, 256, 100_000, dim=1) for name in ("vide_fem", "bare"))
    compare("1D, 256 cells, N 100,000: time / bare loop", "< 10", *runs)


def variants():
    against_heat("P2, 128^2, N 256", "", 128, 256, variant="P2")
    for variant in ("unstructured", "five terms", "no A", "semilinear"):
        against_heat(f"{variant}, 256^2, N 256", "", 256, 256, variant=variant)
    against_heat("load with no structure, 256^2, N 256", "", 256, 256, load="rough")
    runs = (measure(name, 256, 256, load="rough") for name in ("vide_fem", "unrecycled"))
    compare("the same: time / time with no recycled basis", "", *runs)


def guesses():
    ours = measure("vide_fem", 256, 512)
    for name in ("unrecycled", "fischer", "pod"):
        compare(f"256^2, N 512: guess {name} / recycled basis", "", measure(name, 256, 512), ours)


def sweeps():
    import sweeps

    sweeps.main(report, OUT)


def rivals():
    subprocess.run([sys.executable, HERE / "rivals.py", OUT], check=True)


if __name__ == "__main__":
    groups = {
        f.__name__: f for f in (baselines, steps, heat, size, line, variants, guesses, sweeps)
    }
    chosen = sys.argv[1:] or list(groups)
    groups["rivals"] = rivals
    if unknown := set(chosen) - set(groups):
        sys.exit(f"There is no group {unknown.pop()}. The groups are: {', '.join(groups)}.")
    OUT.mkdir(parents=True, exist_ok=True)
    print(f"{'':<56}{'measured':>8}  target")
    for name in chosen:
        groups[name]()
