"""Crank-Nicolson in a basis keeps the promise of rtol. At 1e-13 it steps at the dofs instead."""

import vide_fem as vf
from mpi4py import MPI
from vide_fem._engines.crank_nicolson import reduced
from vide_fem._space.parallel import on_root

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import GAUSS, Space, distance, gathered, reference, trajectory
from test_checkpoints import interrupt

CELLS, GRID = [56, 56], vf.Graded(1.0, 160)


def build(kind, comm=MPI.COMM_WORLD, cells=CELLS):
    s = Space(cells, comm=comm)
    x, y = s.x
    turn = s.number(6 if kind == "moving load" else 0) * s.t
    centre = (0.5 + 0.3 * ufl.cos(turn), 0.5 + 0.3 * ufl.sin(turn)) if "moving" in kind else (0, 1)
    spot = 50 * ufl.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / 0.01) * ufl.cos(6 * s.t)
    along = [s.u.dx(i) * s.v.dx(i) * ufl.dx for i in (0, 1)]
    usual = {
        "A": s.number(0.1) * s.laplace,
        "memory": [(vf.TemperedKernel(a, 1.0), B) for a, B in zip((0.3, 0.6), along, strict=True)],
        "f": spot * s.v * ufl.dx,
    }
    changes = {
        "wall": lambda: {"bcs": [vf.Dirichlet(ufl.sin(9 * s.t * y), s.domain.facets("left"))]},
        "advection": lambda: {"A": s.laplace + s.number(60) * s.u.dx(0) * s.v * ufl.dx},
        "wave": lambda: {"A": None, "memory": [(vf.PronyKernel([30], [0]), s.laplace)]},
        "no memory": lambda: {"memory": []},
        "near 300": lambda: {"u0": 300.0, "bcs": [vf.Dirichlet(300.0)]},
        "from rest": lambda: {"u0": 0.0},
        "insulated": lambda: {"bcs": []},
    }
    return s.problem(**usual | changes.get(kind, dict)())


@pytest.mark.parametrize(
    ("kind", "rtol", "scheme"),
    [
        ("fixed load", 1e-8, None),
        ("fixed load", 1e-4, vf.CrankNicolson(tempering="transform")),
        pytest.param("moving load", 1e-6, None, marks=pytest.mark.ranks),
        ("wall", 1e-8, None),
        ("advection", 1e-10, None),
        ("wave", 1e-6, None),
        ("no memory", 1e-8, None),
        ("near 300", 1e-6, None),
        ("from rest", 1e-8, None),
    ],
)
def test_the_promise_of_rtol(kind, rtol, scheme):
    problem, level = build(kind), 300 * (kind == "near 300")
    found, expected = (trajectory(problem, GRID, scheme=scheme, rtol=x) for x in (rtol, 1e-13))
    assert distance(found - level, expected - level) < 10 * rtol


@pytest.mark.ranks
def test_it_matches_dense_solves_through_cuts_of_the_basis(monkeypatch):
    for name, value in {"_FROM": 0, "_FIRST": 6, "_ROOM": 3}.items():
        monkeypatch.setattr(reduced, name, value)
    times = np.linspace(0, 1, 25) ** 2
    expected = reference(build("fixed load", MPI.COMM_SELF, [8, 8]), times)
    found = trajectory(build("fixed load", cells=[8, 8]), times, scheme=GAUSS)
    assert distance(found, expected) < 1e-7


def test_most_steps_of_a_long_run_need_no_solve():
    stats = vf.solve(build("fixed load"), vf.Graded(1.0, 1500)).stats
    assert stats.iterations < 1500 / 2


def test_fluxes_and_inner_times_during_and_after_a_run():
    def measured(rtol):
        problem, rows = build("wall"), []
        for state in vf.steps(problem, GRID, rtol=rtol):
            if state.n % 50 == 7:
                rows.append([state.flux(), state.at(state.t - 1e-6).norm()])
        return [*rows, [state.flux(), state.at(0.999).norm()]]

    np.testing.assert_allclose(measured(1e-9), measured(1e-13), rtol=1e-5)


def test_an_insulated_body_keeps_its_heat_over_long_steps():
    s = Space(CELLS)
    problem = s.problem(u0=lambda x: 1 + x[0], bcs=[])
    assert vf.solve(problem, vf.Graded(1e9, 40)).integral() == pytest.approx(1.5, abs=1e-10)


def test_data_that_change_between_steps():
    def final(rtol):
        s = Space(CELLS)
        power, edge = fem.Function(s.V), s.number(0)
        problem = s.problem(f=power * s.v * ufl.dx, bcs=[vf.Dirichlet(edge)])
        for state in vf.steps(problem, vf.Graded(1.0, 60, 1.0), rtol=rtol):
            if state.n in (20, 40):
                power.interpolate(lambda x, n=state.n: n * np.sin(n * x[0]))
                edge.value = state.t
        return gathered(state.u)[None]

    assert distance(final(1e-8), final(1e-13)) < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize("part", ["source", "Dirichlet"])
def test_a_value_that_is_not_finite_is_named(part):
    s = Space(CELLS)
    power, edge = fem.Function(s.V), s.number(0)
    problem = s.problem(f=power * s.v * ufl.dx, bcs=[vf.Dirichlet(edge)])
    with pytest.raises(vf.SolveError, match=part):
        for state in vf.steps(problem, GRID):
            if state.n == 100 and part == "Dirichlet":
                edge.value = np.nan
            elif state.n == 100 and s.mesh.comm.rank == 0:
                power.x.array[:] = np.nan


def test_automatic_steps():
    problem, scheme = build("wall"), vf.CrankNicolson()
    found = vf.solve(problem, vf.Adaptive(1.0, 1e-3), scheme=scheme)
    expected = vf.solve(problem, vf.Adaptive(1.0, 1e-6))
    assert found.error(expected.u) < 1e-3 * expected.norm()


@pytest.mark.parametrize("saved_in_a_basis", [pytest.param(True, marks=pytest.mark.ranks), False])
def test_resuming_on_another_number_of_ranks(folder, monkeypatch, saved_in_a_basis):
    path = folder / "c"
    with monkeypatch.context() as patch:
        patch.setattr(reduced, "_FROM", 0 if saved_in_a_basis else np.inf)
        on_root(MPI.COMM_WORLD, lambda: interrupt(build("wall", MPI.COMM_SELF), GRID, path, 70))
    problem = build("wall")
    found = vf.solve(problem, GRID, checkpoints=vf.Checkpoints(path, resume=True))
    expected = vf.solve(problem, GRID, rtol=1e-13)
    assert found.error(expected.u) < 1e-7 * expected.norm()
    assert found.flux() == pytest.approx(expected.flux(), rel=1e-4)
