"""Sweeps on one and two ranks against separate runs, timed as whole commands."""

import itertools
import json
import subprocess
import sys
import time
from pathlib import Path

CASE = Path(__file__).with_name("sweep.toml")
ORDERS = [f"0.{i}" for i in range(1, 9)]


def main(report, out):
    def timed(command, *arguments, ranks=1):
        line = [sys.executable, "-m", "vide_fem", command, CASE, *arguments]
        line += ["--out", out / command, "--overwrite"]
        began = time.perf_counter()
        subprocess.run(["mpirun", "-n", str(ranks), *line], check=True, capture_output=True)
        return time.perf_counter() - began

    timed("run", "--set", "n=4")  # Compiles the forms.
    grid = ["--vary", f"a1={','.join(ORDERS)}", "--vary", f"a2={','.join(ORDERS)}"]
    one, two = (timed("sweep", *grid, ranks=ranks) for ranks in (1, 2))
    report("sweep of 64 points: 1 rank / 2 ranks", one / two, f"{one:.1f} s / {two:.1f} s")
    pairs = itertools.product(ORDERS, ORDERS)
    apart = sum(timed("run", "--set", f"a1={a}", "--set", f"a2={b}") for a, b in pairs)
    report("64 separate runs / the sweep on 1 rank", apart / one, f"{apart:.1f} s")
    wall = timed("sweep", "--vary", "a1=0.1:0.9:7", "--vary", "n=32,256,2048", ranks=2)
    busy = [json.loads(x.read_text())["seconds"] for x in out.glob("sweep/points/*/result.json")]
    spread = f"points take {min(busy):.1f} to {max(busy):.1f} s"
    report("uneven points: share of time that 2 ranks are busy", sum(busy) / 2 / wall, spread)
