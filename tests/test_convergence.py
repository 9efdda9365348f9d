"""Convergence studies and manufactured solutions."""

import vide_fem as vf

import numpy as np
import pytest
import ufl

from cases import EXACT, cli, rows, save
from helpers import Space, assert_second_order


@pytest.mark.serial
def test_steps_against_the_exact_solution(tmp_path, capsys):
    arguments = ["converge", save(tmp_path, EXACT), "--steps", "16,32,64", "--out", tmp_path / "c"]
    cli(*arguments)
    last = rows(tmp_path / "c/convergence.csv")[-1]
    assert float(last["order"]) == pytest.approx(2, abs=0.05)
    assert (last["expected_order"], last["note"]) == ("2.0", "")
    assert "expected" in capsys.readouterr().out
    assert (tmp_path / "c/convergence.tex").read_text().count(r"\\") == 4
    assert (tmp_path / "c/convergence.png").exists()
    cli(*arguments, status=2)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("levels", "settings", "note"),
    [
        (["--steps", "16,32,64"], ["mesh.degree=1"], "space error has taken over"),
        (["--cells", "64,128,256"], ["mesh.degree=1", "n=8"], "time error has taken over"),
    ],
)
def test_the_other_error_is_named(tmp_path, levels, settings, note):
    changes = [word for setting in settings for word in ("--set", setting)]
    cli("converge", save(tmp_path, EXACT), *levels, *changes, "--out", tmp_path / "c")
    assert note in rows(tmp_path / "c/convergence.csv")[-1]["note"]


@pytest.mark.parametrize(("refine", "levels"), [("steps", [40, 60, 120]), ("cells", [8, 16, 32])])
def test_richardson_estimate_without_an_exact_solution(refine, levels):
    def build(level, comm, known):
        s = Space([level] * 2, comm=comm) if refine == "cells" else Space([3, 3], 4, comm=comm)
        problem, exact = vf.manufacture(s.problem(), [(1.5, 1.0, s.x[0] ** 2 * s.x[1] ** 2)])
        grid = vf.Graded(1.0, level if refine == "steps" else 200)
        return vf.Simulation(problem, grid, exact=exact if known else None)

    blind, known = (
        vf.converge(lambda n, comm, k=k: build(n, comm, k), levels, refine=refine)[-1]
        for k in (0, 1)
    )
    assert blind["error"] is None
    assert blind["order"] == pytest.approx(2, abs=0.1)
    assert blind["error_estimate"] == pytest.approx(known["final_error"], rel=0.25)


@pytest.mark.parametrize("strong", [None, ufl.dx])
def test_manufactured_terms_with_other_rates_than_the_kernels(strong):
    s = Space([3, 3], 2)
    kernels = [vf.TemperedKernel(0.4, 3.0), vf.PronyKernel([1, 2], [0, 5])]
    problem = s.problem(
        memory=list(zip(kernels, [s.laplace, s.u.dx(0) * s.v * ufl.dx], strict=True)), bcs=[]
    )
    terms = [(0, 0.0, 1.0), (1.4, 1.0, s.x[0] * s.x[1]), (2, 6.0, np.pi * s.x[1] ** 2)]
    assert_second_order(*vf.manufacture(problem, terms, strong=strong), 2e-4, (32, 64))
