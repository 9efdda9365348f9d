"""Discontinuous Galerkin steps on every kind of problem, grid and communicator."""

import itertools
import math

import vide_fem as vf
from mpi4py import MPI

import numpy as np
import pytest
import ufl

from distributed_order import DistributedOrderKernel
from helpers import Cosine, Space, distance, gathered, largest_error, orders

DG = vf.DiscontinuousGalerkin
SOLVERS = pytest.mark.parametrize("options", [None, {"pc_type": "lu"}], ids=["banded", "projected"])


def manufactured(problem, shape):
    return vf.manufacture(problem, [(0, 1.0, shape), (1.5, 3.0, shape)])


def values_at(times, problem, grid, **settings):
    saved = vf.solve(problem, grid, save_at=times, **settings).saved
    return np.array([gathered(state.u) for state in saved])


def error_within_steps(problem, exact, grid, **settings):
    """Relative to the largest norm."""
    error = size = 0.0
    for before, state in itertools.pairwise(vf.steps(problem, grid, **settings)):
        inner = state.at(0.7 * before.t + 0.3 * state.t)
        error, size = max(error, inner.error(exact), state.error(exact)), max(size, state.norm())
    return error / size


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 4, None])
def test_the_default_grading_gives_the_order_of_the_degree(degree):
    s = Space([4], 2)
    problem, exact = manufactured(s.problem(), 1 + s.x[0] ** 2)
    settings = {"scheme": DG(degree), "rtol": 1e-13}
    errors = [error_within_steps(problem, exact, vf.Graded(1.0, N), **settings) for N in (16, 32)]
    assert orders(errors)[0] > (degree or 2) + 0.8


@pytest.mark.serial
def test_a_polynomial_is_exact_on_any_steps():
    s = Space([4], 2)
    problem, exact = vf.manufacture(s.problem(memory=[]), [(0, 0, s.x[0]), (3, 0, s.x[0] ** 2)])
    assert largest_error(problem, exact, [0, 0.1, 0.11, 1, 3], scheme=DG(3), rtol=1e-13) < 1e-11


@pytest.mark.ranks
@SOLVERS
@pytest.mark.parametrize("kind", ["moving wall", "A with t", "semilinear", "advection", "vector"])
def test_manufactured_solutions(kind, options):
    s = Space([4, 4], 2, shape=(2,) if kind == "vector" else ())
    x, shape = s.x, 1 + s.x[0] * s.x[1]
    match kind:
        case "A with t":
            problem = s.problem(A=(1 + ufl.sin(9 * s.t * x[0]) ** 2) * ufl.inner(s.u, s.v) * ufl.dx)
        case "semilinear":
            problem = s.problem(f=lambda u: (ufl.sin(s.t * u) - 5 * u**3) * s.v * ufl.dx)
        case "advection":
            problem = s.problem(A=s.laplace + s.number(60) * s.u.dx(0) * s.v * ufl.dx)
        case "vector":
            problem, shape = s.problem(u0=(0, 0)), ufl.as_vector([shape, x[0] ** 2])
        case _:
            problem = s.problem()
    grid = vf.Adaptive(1.0, 1e-7)
    assert error_within_steps(*manufactured(problem, shape), grid, petsc_options=options) < 1e-7


@pytest.mark.ranks
@SOLVERS
def test_ranks_without_cells_and_sub_communicators(options):
    """Each group solves its own problem. One cell leaves the other ranks empty."""
    world = MPI.COMM_WORLD
    comm = world.Split(world.rank // 2)
    s, rate = Space([1], 4, comm=comm), 1.0 + world.rank // 2
    problem = vf.Problem(s.V, memory=[(vf.TemperedKernel(1.0), s.number(rate**2) * s.mass)], u0=1.0)
    result = vf.solve(problem, vf.Adaptive(5.0, 1e-8), petsc_options=options)
    assert result.integral() == pytest.approx(math.cos(5 * rate), abs=3e-8)


@pytest.mark.parametrize(("drift", "reaction"), [(0, 0), (300, 0), (0, -30)])
def test_large_problems_match_a_tighter_run_with_a_factorisation(drift, reaction):
    s, times = Space([130, 130]), [1e-4, 0.01, 0.3]
    A = s.laplace + (s.number(drift) * s.u.dx(0) + s.number(reaction) * s.u) * s.v * ufl.dx
    problem, direct = s.problem(A=A), {"pc_type": "lu"}
    expected = values_at(times, problem, vf.Adaptive(0.3, 1e-5), petsc_options=direct)
    result = vf.solve(problem, vf.Adaptive(0.3, 1e-3), save_at=times)
    assert distance(np.array([gathered(x.u) for x in result.saved]), expected) < 1e-3
    assert drift or reaction or result.stats.solver.endswith("gamg")
    assert result.stats.factorisations < 15


@pytest.mark.serial
def test_users_kernels():
    s, kernel, grid = Space([6]), DistributedOrderKernel(0.2, 0.8), vf.Adaptive(1.0, 1e-8)
    problem = vf.Problem(s.V, memory=[(kernel, 4 * s.mass)], u0=1.0)
    assert vf.solve(problem, grid).integral() == pytest.approx(kernel.relaxation(4, 1), abs=1e-8)
    problem = vf.Problem(s.V, memory=[(Cosine(), 16 * s.mass)], u0=1.0)
    with pytest.raises(vf.InputError, match='history="full"'):
        vf.solve(problem, grid)
    found = vf.solve(problem, grid, history="full").integral()
    assert found == pytest.approx((9 + 16 * np.cos(5)) / 25, abs=1e-8)


@pytest.mark.serial
def test_the_history_does_not_grow_with_the_steps():
    problem = Space([8]).problem()
    few, many = (vf.solve(problem, vf.Graded(1.0, N), scheme=DG()).stats for N in (100, 2000))
    assert many.history_size <= few.history_size + 10 < 70


@pytest.mark.ranks
@SOLVERS
def test_fluxes_within_steps(options):
    """u = g(t) x, with g = 1 + t^1.5, has the flux g + beta * g through the right end."""
    s = Space([4], 2)
    problem = s.problem(memory=[(vf.TemperedKernel(0.5), s.laplace)])
    problem, _ = vf.manufacture(problem, [(0, 0, s.x[0]), (1.5, 0, s.x[0])], strong=ufl.dx)
    states = vf.steps(problem, vf.Adaptive(1.0, 1e-8), petsc_options=options)
    for before, state in itertools.pairwise(states):
        t = 0.6 * before.t + 0.4 * state.t
        total = 1 + t**1.5 + t**0.5 / math.gamma(1.5) + math.gamma(2.5) / 2 * t**2
        flux = state.at(t).flux(s.domain.facets("right"))
        assert t < 0.01 or flux == pytest.approx(total, abs=1e-6)
    assert state.n < 60


@pytest.mark.parametrize("scheme", [DG(), vf.CrankNicolson()])
def test_max_step(scheme):
    grid = vf.Adaptive(1.0, 1e-2, [0.33], max_step=0.03)
    times = [state.t for state in vf.steps(Space([8]).problem(), grid, scheme=scheme)]
    assert 0.33 in times
    assert 0.02 < np.diff(times).max() <= 0.03 * (1 + 1e-9)


def test_a_control_loop_on_automatic_steps():
    s, heat = Space([6]), 0.0
    power = s.number(1)
    problem = vf.Problem(s.V, f=power * (1 + ufl.cos(s.t)) * s.v * ufl.dx, t=s.t)
    for a, b in itertools.pairwise(vf.steps(problem, vf.Adaptive(3.0, 1e-8, max_step=0.1))):
        heat += float(power.value) * (b.t + math.sin(b.t) - a.t - math.sin(a.t))
        power.value = -1.0 if b.integral() > 1 else 2.0
    assert b.integral() == pytest.approx(heat, abs=1e-9)
    assert 0.5 < heat < 1.5


@pytest.mark.ranks
def test_a_tolerance_that_cannot_be_met_gives_the_time_reached():
    s, reached = Space([6]), []
    problem = s.problem(f=s.v / (0.4 - s.t) ** 2 * ufl.dx)
    with pytest.raises(vf.SolveError, match=r"cannot be met after t = 0\.[34]") as caught:
        for state in vf.steps(problem, vf.Adaptive(1.0, 1e-4)):
            reached.append(state.t)
    assert caught.value.t == reached[-1] == pytest.approx(0.4, abs=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [0, 13, 2.5, True, "2"])
def test_bad_degrees(degree):
    with pytest.raises(vf.InputError, match="whole number from 1 to 12"):
        DG(degree)
