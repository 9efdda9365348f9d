"""Reproduce the 164 values in the seven tables of Qiu's paper, and print them side by side.

paper_tables.csv lists the values published in W. Qiu, "Optimal error estimate of accurate
second-order scheme for Volterra integrodifferential equations with tempered multi-term kernels".
"""

import csv
import functools
import sys
import warnings
from pathlib import Path

import vide_fem as vf
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from paper_examples import VERTEX_RULE, example

SCHEME = vf.CrankNicolson(tempering="transform", source="trapezoid")
SETTINGS = ("example", "alpha1", "alpha2", "kappa", "gamma", "M", "N_run")


@functools.cache
def setup(number, alphas, kappa, M):
    V = fem.functionspace(vf.box_domain([M] * number).mesh, ("Lagrange", 1))
    return example(number, V, alphas, kappa, differences=True)


@functools.cache
def quantities(number, alpha1, alpha2, kappa, gamma, M, N):
    problem, exact = setup(int(number), (alpha1, alpha2), kappa, int(M))
    dx = ufl.dx(metadata=VERTEX_RULE)
    states = vf.steps(problem, vf.Graded(1.0, int(N), gamma), scheme=SCHEME, rtol=1e-12)
    t, norms, errors = np.transpose(
        [(s.t, s.norm(measure=dx), s.error(exact, measure=dx)) for s in states]
    )
    return {
        "error": errors[1:].max(),
        "U_star": norms[1:].max() / np.sqrt(M),
        "U_star_star": np.diff(t) @ norms[1:] / np.sqrt(M),
    }


def like(printed, value):
    """``value`` with the digits that the paper prints."""
    mantissa, mark, _ = printed.partition("e")
    return f"{value:.{len(mantissa.partition('.')[2])}{mark or 'f'}}"


def main():
    warnings.filterwarnings("ignore", "With tempering")  # The paper does use long steps.
    say = print if MPI.COMM_WORLD.rank == 0 else lambda line: None
    with open(Path(__file__).with_suffix(".csv")) as file:
        rows = list(csv.DictReader(file))
    say("table alpha1 alpha2 kappa gamma     N  quantity           paper     vide_fem")
    equal = 0
    for row in rows:
        ours = like(row["value"], quantities(*(float(row[x]) for x in SETTINGS))[row["quantity"]])
        equal += (same := float(ours) == float(row["value"]))
        say(
            f"{row['table']:>5} {row['alpha1']:>6} {row['alpha2']:>6} {row['kappa']:>5} "
            f"{float(row['gamma']):5.3f} {row['N_printed']:>5}  {row['quantity']:<11} "
            f"{row['value']:>12} {ours:>12}{'' if same else '  differs'}"
        )
    say(f"{equal} of {len(rows)} values agree to every printed digit.")
    return equal != len(rows)


if __name__ == "__main__":
    sys.exit(main())
