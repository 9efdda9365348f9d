"""The scheme against exact solutions, its convergence theory and a dense second implementation."""

import vide_fem as vf
from mpi4py import MPI

import numpy as np
import pytest
import ufl

from helpers import GAUSS, MODES, Space, distance, largest_error, orders, reference, trajectory


def two_terms(s, alphas=(0.3, 0.6), kappas=(1.0, 1.0), **changes):
    x, t, v = s.x, s.t, s.v
    moving = ufl.exp(-((x[0] - t) ** 2) * 20)
    forms = [s.u.dx(i) * v.dx(i) * ufl.dx for i in (0, 1)]
    usual = {
        "memory": list(zip(map(vf.TemperedKernel, alphas, kappas), forms, strict=True)),
        "f": (ufl.cos(6 * t) * x[1] + t**0.3 * ufl.sin(x[0]) + moving) * v * ufl.dx,
        "u0": lambda x: 1 + x[0] * x[1],
        "bcs": [vf.Dirichlet(ufl.sin(3 * t + x[0]) + t * x[1])],
    }
    return s.problem(**(usual | changes))


@pytest.mark.ranks
@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("history", ["compressed", "full"])
def test_any_number_of_ranks_gives_the_exactly_solved_scheme(rtol, history):
    times = np.linspace(0, 1, 41) ** 2.5
    alone = two_terms(Space([7, 6], comm=MPI.COMM_SELF), kappas=(0.0, 3.0))
    expected = reference(alone, times, lambda x, t: np.sin(3 * t + x[0]) + t * x[1])
    shared = two_terms(Space([7, 6]), kappas=(0.0, 3.0))
    found = trajectory(shared, times, scheme=GAUSS, rtol=rtol, history=history)
    assert distance(found, expected) < 10 * rtol


@pytest.mark.ranks
def test_sub_communicators_solve_different_problems():
    colour = min(MPI.COMM_WORLD.rank, 1)
    part = MPI.COMM_WORLD.Split(colour)
    grid = vf.Graded(1.0, 20 + 7 * colour)
    found, expected = (
        trajectory(two_terms(Space([7, 6], comm=c)), grid) for c in (part, MPI.COMM_SELF)
    )
    assert distance(found, expected) < 1e-7


@pytest.mark.parametrize(
    ("cells", "steps", "T", "changes"),
    [
        ([64], 4000, 1.0, {}),
        ([64], 1500, 20.0, {"A": None, "memory": (0.97, 0.0)}),
        ([16], 8000, 200.0, {"A": None, "memory": (0.999, 0.0)}),
        ([64], 300, 1e5, {"memory": (0.05, 0.0)}),
        ([60, 60], 400, 1.0, {}),
        ([60, 60], 200, 3.0, {"A": None, "memory": (0.9, 0.1)}),
        ([18, 18, 18], 60, 1.0, {}),
    ],
)
def test_fast_path_keeps_the_rtol_promise(cells, steps, T, changes):
    s = Space(cells)
    if "memory" in changes:
        changes = changes | {"memory": [(vf.TemperedKernel(*changes["memory"]), s.laplace)]}
    problem = s.problem(
        f=ufl.cos(6 * s.t) * ufl.exp(-50 * (s.x[0] - 0.3) ** 2) * s.v * ufl.dx, **changes
    )
    grid = vf.Graded(T, steps, 2.0)
    direct = {"ksp_type": "preonly", "pc_type": "cholesky"} if len(cells) == 1 else None
    history = "full" if steps <= 1500 else "compressed"
    expected = trajectory(problem, grid, history=history, rtol=1e-13, petsc_options=direct)
    for rtol in (1e-5, 1e-8):
        assert distance(trajectory(problem, grid, rtol=rtol), expected) < 10 * rtol


@pytest.mark.parametrize(("diffusion", "kappa", "alphas", "values"), MODES)
def test_exact_solutions_from_a_70_digit_series(diffusion, kappa, alphas, values):
    s = Space([16], degree=4)
    memory = [(vf.TemperedKernel(alpha, kappa), s.laplace) for alpha in alphas]
    problem = s.problem(A=s.laplace if diffusion else None, memory=memory)
    for T, value in zip((0.5, 1.0), values, strict=True):
        errors = [abs(vf.solve(problem, vf.Graded(T, N)).probe([0.5]) - value) for N in (256, 512)]
        assert errors[1] < 2e-5
        assert orders(errors)[0] > 1.8


def singular(alpha, kappa=1.0):
    """A problem whose solution P2 represents exactly in space."""
    s = Space([4], degree=2)
    problem = s.problem(memory=[(vf.TemperedKernel(alpha, kappa), s.laplace)])
    return vf.manufacture(problem, [(1 + alpha, kappa, s.x[0] * (1 - s.x[0]))])


@pytest.mark.parametrize(
    ("gamma", "low", "high"), [(1.0, 1.2, 1.35), (2 / 1.3, 1.75, 2.05), (2.5, 1.97, 2.03)]
)
def test_three_regimes_of_the_grading(gamma, low, high):
    scheme = vf.CrankNicolson("transform", "trapezoid")
    grids = [vf.Graded(1.0, N, gamma) for N in (2048, 4096)]
    errors = [largest_error(*singular(0.3), grid, scheme=scheme, rtol=1e-13) for grid in grids]
    assert low < orders(errors)[0] < high


@pytest.mark.parametrize("alpha", [0.02, 0.3, 0.7, 0.98, 1.0])
def test_default_grading_gives_second_order(alpha):
    errors = [largest_error(*singular(alpha), vf.Graded(1.0, N)) for N in (32, 64, 128)]
    assert orders(errors).min() > 1.9
    assert errors[-1] < 1e-5


@pytest.mark.parametrize("tempering", ["direct", "transform"])
@pytest.mark.parametrize("source", ["gauss", "trapezoid", "midpoint"])
def test_every_scheme_has_second_order(tempering, source):
    scheme = vf.CrankNicolson(tempering, source)
    grids = [vf.Graded(1.0, N, 2.0) for N in (64, 128)]
    errors = [largest_error(*singular(0.6, 2.0), grid, scheme=scheme) for grid in grids]
    assert orders(errors)[0] > 1.9
    assert errors[1] < 3e-5


@pytest.mark.parametrize(("dim", "degree", "cells"), [(1, 1, 8), (1, 3, 4), (2, 2, 6), (3, 1, 6)])
def test_order_in_space(dim, degree, cells):
    errors = []
    for n in (cells, 2 * cells):
        s = Space([n] * dim, degree)
        shape = ufl.exp(sum(s.x[i] for i in range(dim)) / 2) * ufl.sin(2 * s.x[0])
        problem, exact = vf.manufacture(s.problem(), [(0, 0, shape), (1, 0, shape)])
        errors.append(vf.solve(problem, vf.Graded(0.02, 64)).error(exact))
    assert orders(errors)[0] == pytest.approx(degree + 1, abs=0.1)


@pytest.mark.parametrize("diffusion", [True, False])
def test_very_long_steps_are_stable(diffusion):
    s = Space([40])
    memory = [(vf.TemperedKernel(0.9), s.laplace), (vf.TemperedKernel(0.1, 2.0), s.laplace)]
    problem = s.problem(A=s.laplace if diffusion else None, memory=memory, u0=1.0)
    norms = [state.norm() for state in vf.steps(problem, vf.Graded(1e8, 30, 1.0))]
    assert max(norms[1:]) <= norms[0]


def relaxation(kappa):
    """y' + L y + L beta * y = 1 with L = pi^2."""
    s = Space([4])
    L = np.pi**2 * s.mass
    return vf.Problem(s.V, A=L, memory=[(vf.TemperedKernel(0.5, kappa), L)], f=s.v * ufl.dx)


def test_direct_tempering_keeps_the_steady_state():
    result = vf.solve(relaxation(5.0), vf.Graded(40.0, 64, 1.6), rtol=1e-13)
    assert result.probe([0.5]) == pytest.approx(0.0700112160066705, rel=1e-12)
    result = vf.solve(relaxation(75.0), vf.Graded(40.0, 256))
    assert result.probe([0.5]) == pytest.approx(1 / (np.pi**2 * (1 + 75**-0.5)), rel=1e-7)


def test_transform_is_finite_at_large_kappa_t_or_refuses():
    scheme = vf.CrankNicolson("transform")
    results = [
        vf.solve(relaxation(75.0), vf.Graded(40.0, N, 1), scheme=scheme) for N in (8000, 16000)
    ]
    errors = [abs(r.probe([0.5]) * np.pi**2 * (1 + 75**-0.5) - 1) for r in results]
    assert orders(errors)[0] > 1.9
    assert errors[1] < 0.02
    with pytest.raises(vf.InputError, match="direct"):
        vf.solve(relaxation(75.0), vf.Graded(40.0, 64), scheme=scheme)


def test_no_memory_is_the_heat_equation():
    result = vf.solve(Space([16], 4).problem(memory=[]), vf.Graded(0.2, 512))
    assert result.probe([0.5]) == pytest.approx(np.exp(-0.2 * np.pi**2), rel=1e-5)
    assert result.stats.history_size == 0


def test_work_and_storage_hardly_grow_with_the_steps():
    problem = two_terms(Space([64, 64]), f=None, bcs=[])
    few, many = (vf.solve(problem, vf.Graded(1.0, N)).stats for N in (200, 2000))
    assert (few.steps, many.steps) == (200, 2000)
    assert many.history_size <= few.history_size + 7 < 60
    assert few.factorisations < 20
    assert many.factorisations < 30
    assert many.iterations < 2000
    assert min(many.time.values()) > 0


def test_states_can_be_kept():
    problem = Space([8]).problem()
    expected = trajectory(problem, vf.Graded(1.0, 5))
    states = list(vf.steps(problem, vf.Graded(1.0, 5)))
    assert [state.n for state in states] == list(range(6))
    assert (states[0].t, states[-1].t, float(problem.t)) == (0, 1, 1)
    for state, values in zip(states, expected, strict=True):
        assert state.probe([0.5]) == pytest.approx(values[4], abs=1e-14)
        assert (
            state.u.function_space.mesh.comm.allreduce(abs(state.u.x.array).max(), MPI.MAX)
            == abs(values).max()
        )
