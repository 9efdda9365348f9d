"""Every family of models against Laplace inversion, closed forms and published values."""

import vide_fem as vf

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import special

from helpers import Space, orders
from models import SCALARS, SOLIDS, SYSTEMS, C, D, Mixed, model, true_error

LARGE = {"petsc_options": {"pc_type": "lu"}}  # With any options, small meshes are not special.
DG = vf.DiscontinuousGalerkin


@pytest.mark.serial
@pytest.mark.parametrize("kind", SCALARS + SOLIDS + SYSTEMS)
def test_each_field_meets_the_tolerance_at_any_time(kind):
    for seed, (tol, settings) in enumerate([(1e-4, {}), (1e-8, {}), (1e-6, LARGE)]):
        case = model(kind, seed)
        error, stats = true_error(case, vf.Adaptive(case.T, tol), **settings)
        assert error < 3 * tol
        assert stats.steps + stats.rejected_steps < 200  # No grinding at jumps.


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["order 0.01", "zener", "struck, two orders"])
def test_the_full_history_serves_steps_of_any_ratio(kind):
    assert true_error(model(kind, 3), vf.Adaptive(1.0, 1e-9), history="full")[0] < 3e-9


@pytest.mark.serial
def test_a_jump_under_a_lesser_second_derivative_leaves_no_trace_in_the_compressed_history():
    assert true_error(model("struck, two orders", 0), vf.Adaptive(1.0, 1e-10))[0] < 3e-10


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["caputo", "diffusion-wave", "cattaneo", "zener", "oldroyd, open"])
def test_fixed_grids_have_the_order_of_the_degree(kind):
    case = model(kind, 1)
    grids = [vf.Graded(1.0, N, breakpoints=case.switches) for N in (48, 96)]
    found = [true_error(case, grid, after=0.02, rtol=1e-11) for grid in grids]
    assert "Galerkin(degree=2)" in found[0][1].scheme
    assert orders([error for error, _ in found]) > 2.5


@pytest.mark.serial
@pytest.mark.parametrize(
    "kind", ["tempered", "rayleigh-stokes", "cattaneo", "bagley-torvik", "prony", "oldroyd, open"]
)
def test_fluxes_include_every_term(kind):
    case, found = model(kind, 2), {}
    for state in vf.steps(case.problem, vf.Adaptive(1.0, 1e-9)):
        for t in (0.05, 0.15, 0.65, 0.8, 1.0):
            if t <= state.t and t not in found:
                found[t] = np.sum(state.at(t).flux())
    expected = case.reference(np.array(list(found)), flux=True)[:, 0]
    np.testing.assert_allclose(list(found.values()), expected, atol=1e-6 * np.abs(expected).max())


def one_mode(s, terms, times, tol, A=1.0, f=None, **start):
    """An ordinary differential equation, as a constant on an insulated line."""
    problem = vf.Problem(
        s.V,
        terms=[(x, s.number(c) * s.mass) for x, c in terms],
        A=s.number(A) * s.mass,
        f=None if f is None else f * s.v * ufl.dx,
        t=s.t,
        **start,
    )
    result = vf.solve(problem, vf.Adaptive(max(times), tol), save_at=times)
    return np.array([state.integral() for state in result.saved]), result.stats


@pytest.mark.ranks
def test_caputo_on_one_mode_to_1e_10_in_100_steps():
    times = np.array([1e-18, 1e-9, 1e-3, 1.0])
    found, stats = one_mode(Space([3]), [(D(0.5), 1)], times, 1e-10, u0=1.0)
    assert found == pytest.approx(special.erfcx(np.sqrt(times)), abs=1e-10)
    assert found[-1] == pytest.approx(0.427583576155807, abs=1e-10)
    assert stats.steps <= 100


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_bagley_torvik_and_creep(tol):
    s = Space([3])
    pulse = ufl.conditional(s.t < 1, 8.0, 0.0)
    found, _ = one_mode(s, [(D(2), 1), (D(1.5), 1)], [1, 5, 10], tol, f=pulse)
    assert found == pytest.approx([2.315525822793, -0.4556413405384, 0.5316198658595], abs=3 * tol)
    times, modulus = np.array([1e-9, 1, 30]), vf.PronyKernel([1000, 9000], [0, 1])
    found, stats = one_mode(s, [(C(modulus, 1), 1)], times, tol, A=0.0, f=s.number(100))
    assert found == pytest.approx(0.1 - 0.09 * np.exp(-times / 10), abs=0.3 * tol)
    assert stats.steps + stats.rejected_steps < 20


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_mcleans_example(tol):
    s = Space([24], 6, size=[2.0])
    problem = s.problem(
        A=None,
        memory=[],
        terms=[(D(1), s.mass), (D(0.4, kind="riemann-liouville"), s.laplace)],
        f=2 * s.t * ufl.exp(-s.t) * s.v * ufl.dx,
        u0=s.x[0] * (2 - s.x[0]),
    )
    saved = vf.solve(problem, vf.Adaptive(2.0, tol), save_at=[0.1, 1, 2]).saved
    expected = [0.57330909804893, 0.44153116104478, 0.49771517252698]
    assert [state.probe([1.0]) for state in saved] == pytest.approx(expected, abs=3 * tol)


@pytest.mark.serial
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_the_brusselator_of_guglielmi_and_hairer(tol):
    s = Mixed([1], (1, ()), (1, ()))
    (x, y), (p, q), dx = s.u, s.v, ufl.dx

    def f(w):
        return ((1 - 4 * w[0] + w[0] ** 2 * w[1]) * p + (3 * w[0] - w[0] ** 2 * w[1]) * q) * dx

    terms = [(D(1.3), x * p * dx), (D(0.8), y * q * dx)]
    problem = vf.Problem(s.V, terms=terms, f=f, u0=(1.2, 2.8), v0=(1.0, 0.0))
    result = vf.solve(problem, vf.Adaptive(220.0, tol))
    assert result.probe([0.5]) == pytest.approx([1.0097684171, 2.1581264031], abs=3 * tol)


@pytest.mark.parametrize(
    ("alpha", "T"), [(0.05, 1e6), (0.6, 1e9), (0.9, 50), (1 - 1e-9, 50), (1, 9)]
)
def test_creep_of_a_fractional_zener_body(alpha, T):
    """Its compliance has the same function, with tau times (E_0 / E_inf)^(1 / alpha)."""
    s, times = Space([3]), T * np.array([1e-7, 1e-3, 0.1, 1.0])
    kernel = vf.MittagLefflerKernel(alpha, 0.7)
    found, stats = one_mode(s, [(C(kernel, 1), 3)], times, 1e-8, f=s.number(1))
    with mpmath.workdps(40):
        a = mpmath.mpf(alpha)
        slow = [
            mpmath.invertlaplace(lambda z: z ** (a - 1) / (z**a + 0.7**-a / 4), t) for t in times
        ]
    assert found == pytest.approx(1 - 0.75 * np.array(slow, dtype=float), abs=3e-8)
    assert stats.history_size < 150


@pytest.mark.parametrize("scheme", [vf.CrankNicolson(), DG(3)])
def test_the_shorthands_are_terms(scheme):
    s, kernel = Space([8]), vf.MittagLefflerKernel(0.8, 0.2)
    short = s.problem(memory=[(kernel, s.laplace)], mass=s.number(2) * s.mass)
    long = s.problem(memory=[], terms=[(C(kernel), s.laplace), (D(1), s.mass), (D(1), s.mass)])
    first, second = (vf.solve(x, vf.Graded(0.5, 200), scheme=scheme) for x in (short, long))
    assert first.norm() == pytest.approx(second.norm(), rel=1e-10)
    rate = 6 * 64 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))  # Of the discrete sine.
    height = mpmath.invertlaplace(
        lambda z: 2 / (2 * z + rate * (1 + z**-0.2 / (z**0.8 + 0.2**-0.8))), 0.5
    )
    assert first.probe([0.5]) == pytest.approx(float(height), abs=1e-5)
    assert "CrankNicolson" in vf.solve(long, vf.Graded(0.5, 4)).stats.scheme


@pytest.mark.ranks
@pytest.mark.parametrize(
    "operators",
    [
        [D(0.4, 2.0), D(0.7, kind="riemann-liouville")],
        [D(1.6), D(2), C(vf.PronyKernel([1], [3]), 2)],
        [C(vf.MittagLefflerKernel(0.7, 0.1), 1), C(vf.MittagLefflerKernel(0.95, 1.0))],
    ],
)
def test_manufactured_solutions_with_a_source_that_depends_on_them(operators):
    s = Space([4], 2)
    problem = s.problem(
        A=(1 + s.t) * s.laplace,
        memory=[],
        terms=[(x, s.mass) for x in operators],
        f=lambda u: -(u**3) * s.v * ufl.dx,
    )
    x = s.x[0]
    problem, exact = vf.manufacture(problem, [(0, 1.0, 1 + x), (1, 0.5, x * x), (1.7, 0, 1 - x)])
    errors = [state.error(exact) for state in vf.steps(problem, vf.Adaptive(1.0, 1e-7))]
    assert max(errors) < 3e-7
    assert len(errors) < 150


@pytest.mark.parametrize(("gamma", "order"), [(None, 3), (3, 1.5)])
def test_converge_expects_the_order_of_the_grading(gamma, order):
    s = Space([4], 2)
    problem = s.problem(memory=[], terms=[(D(0.5), s.mass)])
    problem, exact = vf.manufacture(problem, [(0.5, 0, s.x[0] * (1 - s.x[0]))])
    last = vf.converge(
        lambda N, _: vf.Simulation(problem, vf.Graded(1.0, N, gamma), exact=exact), [32, 64]
    )[-1]
    assert last["expected_order"] == order
    assert last["order"] > order - 0.25


def test_a_control_loop_may_switch_a_load_on_a_body_with_no_mass():
    s, modulus = Space([3]), vf.PronyKernel([1, 1], [0, 1])
    load, off = fem.Constant(s.mesh, 1.0), None
    problem = vf.Problem(s.V, terms=[(C(modulus, 1), s.mass)], f=load * s.v * ufl.dx)
    for state in vf.steps(problem, vf.Adaptive(2.0, 1e-8, max_step=0.25)):
        if state.t > 0.5 and off is None:
            load.value, off = 0.0, state.t
    assert state.integral() == pytest.approx((np.exp(off / 2) - 1) / np.e / 2, abs=1e-8)
    assert state.n < 20
