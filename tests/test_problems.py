"""Boundaries, materials, sources and kernels, each against an exact or independent answer."""

import math

import vide_fem as vf
from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import integrate

from distributed_order import DistributedOrderKernel
from helpers import (
    GAUSS,
    ROOT,
    Cosine,
    Space,
    assert_second_order,
    distance,
    gathered,
    orders,
    reference,
    trajectory,
)


def terms(shape):
    return [(0, 1.0, shape), (1.5, 1.0, shape)]


def test_dirichlet_flux_and_robin_together():
    """u = g(t) (1 + x^2), with its load written out by hand."""
    s = Space([4, 3], 2)
    x, t, v, ds = s.x, s.t, s.v, s.domain.ds
    g, rate = 1 + t**1.5, 1.5 * t**0.5
    total = g + t**0.5 / math.gamma(1.5) + math.gamma(2.5) / 2 * t**2  # g + beta * g
    exact = g * (1 + (1 + x[0]) ** 2)
    problem = s.problem(
        A=s.laplace + 3 * s.u * v * ds("right"),
        memory=[(vf.TemperedKernel(0.5), s.laplace)],
        f=(rate * exact / g - 2 * total) * v * ufl.dx
        + (4 * total + 3 * exact) * v * ds("right")
        - 2 * total * v * ds("left"),
        u0=exact,
        bcs=[vf.Dirichlet(exact, s.domain.facets("top"))],
    )
    assert_second_order(problem, exact, 5e-4)


@pytest.mark.ranks
def test_boundary_values_that_disagree_with_u0():
    s = Space([64], 3)
    problem = s.problem(memory=[], u0=0.0, bcs=[vf.Dirichlet(1.0)])
    modes = np.arange(1, 40, 2) * np.pi
    series = 1 - sum(4 / m * ufl.sin(m * s.x[0]) * np.exp(-0.1 * m * m) for m in modes[:5].tolist())
    errors = [vf.solve(problem, vf.Graded(0.1, N)).error(series) for N in (32, 64, 128)]
    assert orders(errors).min() > 1.9
    assert errors[-1] < 3e-5


@pytest.mark.filterwarnings("ignore:The initial value jumps")  # Only the error in time counts.
def test_rough_initial_data_converges_at_second_order():
    problem = Space([1000]).problem(u0=lambda x: 1.0 * (x[0] < 0.4))
    expected = gathered(vf.solve(problem, vf.Graded(0.5, 4096, 4.0), rtol=1e-10).u)
    found = [gathered(vf.solve(problem, vf.Graded(0.5, N)).u) for N in (16, 32, 64, 128)]
    errors = [np.sqrt(np.mean((x - expected) ** 2)) for x in found]
    assert orders(errors).min() > 1.8, errors
    assert errors[-1] < 1e-5


@pytest.mark.ranks
def test_heat_balance_with_no_dirichlet_condition():
    s = Space([], domain=vf.read_mesh(ROOT / "meshes/plate.msh"))
    f = 3 * s.t**2 * s.v * s.domain.ds("left") + s.v * ufl.dx
    for state in vf.steps(s.problem(f=f, u0=s.x[0], bcs=[]), vf.Graded(2.0, 40)):
        assert state.integral() == pytest.approx(0.5 + state.t + state.t**3, abs=1e-7)


def test_materials_by_region_with_memory_in_one():
    s = Space([], domain=vf.read_mesh(ROOT / "meshes/plate.msh"))
    dx, grad_u, grad_v = s.domain.dx, ufl.grad(s.u), ufl.grad(s.v)
    tensor = ufl.as_matrix([[2, 0.5], [0.5, 1]])
    problem = s.problem(
        mass=s.mass + 4 * s.u * s.v * dx("core"),
        A=ufl.dot(tensor * grad_u, grad_v) * dx("core")
        + 0.1 * ufl.dot(grad_u, grad_v) * dx("shell"),
        memory=[(vf.TemperedKernel(0.5, 2.0), ufl.dot(grad_u, grad_v) * dx("shell"))],
        bcs=[vf.Dirichlet(0.0, s.domain.facets(["left", "top"]))],
    )
    assert_second_order(*vf.manufacture(problem, terms(1 + s.x[0] - 2 * s.x[1])), 2e-4)


@pytest.mark.ranks
def test_vector_space_with_a_condition_on_one_component():
    s = Space([4, 4], 2, shape=(2,))
    strain_u, strain_v = (ufl.sym(ufl.grad(w)) for w in (s.u, s.v))
    elastic = (ufl.inner(strain_u, strain_v) + ufl.div(s.u) * ufl.div(s.v)) * ufl.dx
    left, bottom = s.domain.facets("left"), s.domain.facets("bottom")
    bcs = [vf.Dirichlet(2.0, left, component=0), vf.Dirichlet(lambda x: x[0], bottom, component=1)]
    problem = s.problem(memory=[(vf.TemperedKernel(0.5), elastic)], u0=(0, 0), bcs=bcs)
    on_left, on_bottom = vf.solve(problem, vf.Graded(0.01, 4)).probe([[0, 0.75], [0.75, 0]])
    assert (on_left[0], on_bottom[1]) == pytest.approx((2, 0.75))
    assert max(abs(on_left[1]), abs(on_bottom[0])) < 0.2
    shape = ufl.as_vector([1 + s.x[0] * s.x[1], s.x[0] ** 2])
    assert_second_order(*vf.manufacture(problem, terms(shape)), 5e-4)


def test_vector_boundary_values_that_depend_on_time_alone():
    s = Space([4, 4], shape=(2,))
    value = 2 * ufl.as_vector([ufl.sin(s.t), 3]) + ufl.as_vector([0, s.t])
    problem = s.problem(u0=ufl.as_vector([0, 6]), bcs=[vf.Dirichlet(value)])
    assert vf.solve(problem, vf.Graded(1.0, 4)).probe([0, 0.5]) == pytest.approx([2 * np.sin(1), 7])


@pytest.mark.parametrize("N", [3, 5, 8, 13, 50, 200])
def test_a_step_never_lands_on_a_false_root_beyond_a_blow_up(N):
    s = Space([6])
    problem = s.problem(f=lambda u: u**3 * s.v * ufl.dx, u0=1.0, bcs=[])
    with pytest.raises(vf.SolveError, match="blow up") as caught:
        vf.solve(problem, vf.Graded(2.0, N, 1.0))
    assert caught.value.t < 0.5


def test_newton_reaches_the_tightest_rtol_on_a_stiff_wave():
    s = Space([400], 2)
    memory = [(vf.TemperedKernel(0.98), s.laplace)]
    problem = s.problem(A=None, memory=memory, f=lambda u: -(u**3) * s.v * ufl.dx)
    found, expected = (trajectory(problem, vf.Graded(3.0, 100), rtol=r) for r in (1e-8, 1e-12))
    assert distance(found, expected) < 1e-7


def test_a_that_contains_t_is_not_frozen():
    s = Space([16], 4)
    exact = ufl.exp(-(np.pi**2) * (s.t + s.t**2) / 10) * ufl.sin(np.pi * s.x[0])
    assert_second_order(
        s.problem(A=(0.1 + 0.2 * s.t) * s.laplace, memory=[]), exact, 1e-4, (32, 64)
    )


@pytest.mark.ranks
@pytest.mark.parametrize("tempering", ["direct", "transform"])
def test_semilinear_source(tempering):
    s = Space([4, 4], 2)
    problem = s.problem(f=lambda u: (ufl.sin(s.t * u) - 5 * u**3) * s.v * ufl.dx)
    problem, exact = vf.manufacture(problem, terms(1 + s.x[0] * s.x[1]))
    scheme = vf.CrankNicolson(tempering)
    assert_second_order(problem, exact, 5e-4, (32, 64), scheme=scheme)
    stats = vf.solve(problem, vf.Graded(1.0, 200), scheme=scheme).stats
    assert stats.newton_iterations < 450
    assert stats.factorisations < 20


def test_semilinear_source_keeps_the_rtol_promise():
    s = Space([60, 60])
    problem = s.problem(f=lambda u: 60 * u * (1 - u * u) * s.v * ufl.dx)
    expected = trajectory(problem, vf.Graded(1.0, 100, 2.0), rtol=1e-12, history="full")
    assert distance(trajectory(problem, vf.Graded(1.0, 100, 2.0)), expected) < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize("grid", [vf.Graded(2.0, 200, 1.0), vf.Adaptive(2.0, 1e-3)])
def test_blow_up_raises_with_the_time_reached(grid):
    s = Space([6])
    with pytest.raises(vf.SolveError, match="blow") as caught:
        vf.solve(s.problem(f=lambda u: u * u * s.v * ufl.dx, u0=1.0, bcs=[]), grid)
    assert caught.value.t == pytest.approx(1.0, abs=0.025)


@pytest.mark.parametrize(
    "kernel", [vf.PronyKernel([2, 30, 1], [0.5, 40, 0]), vf.TemperedKernel(1, 3)]
)
def test_exponential_kernels_against_an_ode_solver(kernel):
    weights, rates = getattr(kernel, "weights", [1]), np.array(getattr(kernel, "rates", [3]))
    ode = integrate.solve_ivp(
        lambda t, y: [-4 * np.dot(weights, y[1:]), *(y[0] - rates * y[1:])],
        (0, 1),
        [1, *0 * rates],
        "DOP853",
        rtol=1e-12,
        atol=1e-14,
    )
    s = Space([6])
    problem = vf.Problem(s.V, memory=[(kernel, 4 * s.mass)], u0=1.0)
    results = [vf.solve(problem, vf.Graded(1.0, N)) for N in (200, 400)]
    errors = [abs(result.integral() - ode.y[0, -1]) for result in results]
    assert orders(errors)[0] > 1.9
    assert errors[1] < 1e-4


def test_a_users_distributed_order_kernel():
    s = Space([6])
    kernel = DistributedOrderKernel(0.2, 0.8)
    problem = vf.Problem(s.V, memory=[(kernel, 4 * s.mass)], u0=1.0)
    errors = [
        abs(vf.solve(problem, vf.Graded(1.0, N)).integral() - kernel.relaxation(4, 1))
        for N in (64, 128)
    ]
    assert orders(errors)[0] > 1.9
    assert errors[1] < 1e-4
    full = trajectory(problem, vf.Graded(1.0, 64), history="full")
    assert distance(trajectory(problem, vf.Graded(1.0, 64)), full) < 1e-7


def test_a_kernel_without_a_density_needs_the_full_history():
    s = Space([6])
    problem = vf.Problem(s.V, memory=[(Cosine(), 16 * s.mass)], u0=1.0)
    with pytest.raises(vf.InputError, match='history="full"'):
        vf.solve(problem, vf.Graded(1.0, 8))
    result = vf.solve(problem, vf.Graded(1.0, 400), history="full")
    assert result.integral() == pytest.approx((9 + 16 * np.cos(5)) / 25, abs=1e-4)


@pytest.mark.parametrize("source", ["gauss", "trapezoid"])
def test_switched_load_keeps_second_order(source):
    """The solution (t - 0.4)_+ x (1 - x) has a kink, so its load jumps."""
    s = Space([4], 2)
    shape, on = s.x[0] * (1 - s.x[0]), ufl.conditional(s.t >= 0.4, 1.0, 0.0)
    since = ufl.max_value(s.t - 0.4, 0)
    g = since + since**1.5
    total = g + since**1.5 / math.gamma(2.5) + math.gamma(2.5) / 2 * since**2
    f = (on * (1 + 1.5 * since**0.5) * shape + 2 * total) * s.v * ufl.dx
    problem = s.problem(memory=[(vf.TemperedKernel(0.5), s.laplace)], f=f, u0=0.0)
    scheme = vf.CrankNicolson(source=source)
    assert_second_order(problem, g * shape, 2e-5, (64, 128), [0.4], scheme=scheme)


def test_a_switched_boundary_value_does_not_ring():
    s = Space([400])
    problem = s.problem(u0=0.0, bcs=[vf.Dirichlet(ufl.conditional(s.t >= 0.3, 1.0, 0.0))])
    states = vf.steps(problem, vf.Graded(1.0, 128, breakpoints=[0.3]))
    t, near = np.transpose([(state.t, state.probe([1 / 400])) for state in states])
    assert 0.3 in t
    assert not near[t <= 0.3].any()
    assert near.max() < 1.01
    assert np.abs(np.diff(near[t > 0.35], 2)).max() < 1e-4


def test_time_series_drives_a_source():
    s = Space([6])
    series = vf.TimeSeries(s.mesh, [0, 1, 2], [0, 4, 2])
    problem = vf.Problem(s.V, f=series * s.v * ufl.dx)
    assert vf.solve(problem, np.linspace(0, 3, 7)).integral() == pytest.approx(2 + 3 + 2)


def test_data_changed_between_steps_is_used():
    s = Space([6])
    power, heater = s.number(0), fem.Function(s.V)
    for state in vf.steps(vf.Problem(s.V, f=(power + heater) * s.v * ufl.dx), [0, 1, 2, 3]):
        power.value, heater.x.array[:] = state.n, 10 * state.n
    assert state.integral() == pytest.approx(33)


LOADS = {
    "products": lambda s: (1 + s.t) * (s.x[0] + ufl.sin(s.t)) * ufl.exp(s.x[1]) / (2 + s.t) * s.v,
    "tensors": lambda s: ufl.dot(ufl.as_vector([s.t**1.3, s.x[0] * ufl.erf(s.t)]), ufl.grad(s.v)),
    "derivatives": lambda s: ufl.div(ufl.grad(ufl.cos(s.t) * ufl.sin(3 * s.x[0]))) * s.v,
    "switches": lambda s: (
        (
            ufl.conditional(s.t > 0.3, ufl.sqrt(s.t - 0.3) * s.x[0], 2)
            + ufl.conditional(s.x[0] < 0.4, s.t, 1)
        )
        * s.v
    ),
    "moving": lambda s: (ufl.conditional(s.x[0] < s.t, 1, 0) + s.t * s.x[1] ** 4) * s.v,
}


@pytest.mark.parametrize("kind", LOADS)
def test_separated_loads_equal_assembled_loads(kind):
    def build(s):
        return s.problem(f=LOADS[kind](s) * ufl.dx)

    times = np.linspace(0, 1, 25) ** 2
    expected = reference(build(Space([5, 5], comm=MPI.COMM_SELF)), times)
    problem = build(Space([5, 5]))
    assert distance(trajectory(problem, times, scheme=GAUSS, rtol=1e-12), expected) < 1e-11
    assert (vf.solve(problem, times).stats.load_assemblies < 10) == (kind != "moving")


@pytest.mark.parametrize("adaptive", [False, True])
def test_si_units_are_as_accurate_as_the_scaled_twin(adaptive):
    def run(length, capacity, conductivity, base, rtol):
        s = Space([60, 60], size=[length, length])
        T = capacity * length**2 / conductivity
        k = s.number(conductivity)
        problem = s.problem(
            mass=s.number(capacity) * s.mass,
            A=k * s.laplace,
            memory=[(vf.TemperedKernel(0.5, 1 / T), s.number(T**-0.5) * k * s.laplace)],
            u0=base,
            bcs=[vf.Dirichlet(base + ufl.sin(3 * s.t / T) ** 2, s.domain.facets("left"))],
        )
        grid = vf.Adaptive(T, 1e-3) if adaptive else vf.Graded(T, 60)
        return trajectory(problem, grid, scheme=vf.CrankNicolson(), rtol=rtol) - base

    assert distance(run(2e-3, 4e6, 0.6, 300.0, 1e-8), run(1.0, 1.0, 1.0, 0.0, 1e-12)) < 1e-7
