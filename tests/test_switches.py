"""Sources with a switch or a narrow band in the solution."""

import math
import warnings

import vide_fem as vf
from vide_fem._equation.switches import SWITCHES
from vide_fem._space.problem.watched import WatchedIntegral
from vide_fem._time.legendre import basis, gauss
from vide_fem._time.signals.features import Range, Ranges, features_of
from vide_fem._time.signals.formula import Formula, applied, evaluate, number
from vide_fem._time.signals.paths import Integrand, Rule

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import integrate

from helpers import Space, gathered

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CN = vf.CrankNicolson()
U, V = (Formula(bounds=(np.zeros(1), np.zeros(1))) for _ in range(2))


def around(centre, width):
    return applied("divide", applied("add", U, number(-centre)), number(width))


def squared(x):
    return applied("power", x, number(2))


def bell(z):
    return applied("exp", applied("multiply", number(-1), squared(z)))


Z = around(0.4, 1e-5)
# Each with its integral over u from 0 to 1, of which four Gauss points see next to nothing.
HIDDEN = {
    "bell": (bell(Z), 1e-5 * math.sqrt(math.pi)),
    "box": (applied("less", applied("abs", Z), number(1)), 2e-5),
    "hat": (
        applied(
            "max",
            number(0),
            applied("add", number(1), applied("multiply", number(-1), applied("abs", Z))),
        ),
        1e-5,
    ),
    "pole": (applied("divide", number(1), applied("add", number(1), squared(Z))), 1e-5 * math.pi),
    "sech": (applied("power", applied("cosh", Z), number(-2)), 2e-5),
    "late switch": (applied("less", number(0.999), U), 1e-3),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.parametrize("points", [1, 450])
def test_what_a_rule_misses(name, points):
    formula, expected = HIDDEN[name]
    positions, weights = gauss(4)
    rule = Rule(np.array([0.0, 1.0]), positions, positions, weights)
    rising = np.tile([0.5, 1 / math.sqrt(12)], (points, 1))
    missed = Integrand(applied("multiply", formula, V), [V], [U]).missed({U: rising}, rule, 1e-9)
    assert missed == pytest.approx(np.full((1, points), expected), rel=0.2)


@pytest.mark.serial
@pytest.mark.parametrize(
    "name",
    ["exp", "sqrt", "ln", "tanh", "erf", "cosh", "abs", "divide", "power", "multiply", "max"],
)
def test_the_bound_on_a_change_holds(name):
    inner = applied("add", squared(U), number(0.1))
    binary = {
        "divide": (U, inner),
        "power": (inner, number(-1.5)),
        "multiply": (U, inner),
        "max": (U, inner),
    }
    formula = applied(name, *binary.get(name, [U if name == "erf" else inner]))
    chance = np.random.default_rng(0)
    low, change = chance.uniform(-2, 2, 500), 10 ** chance.uniform(-3, 0, 500)
    first = low + chance.uniform(size=500)
    values = evaluate(formula.nodes, np.zeros(()), {U: np.array([first, first + change])})[formula]
    bound = Ranges([formula])({U: Range(low, low + 1 + change, change)})[formula].change
    assert np.all(np.ptp(values, axis=0) <= bound * (1 + 1e-12))


@pytest.mark.serial
def test_a_polynomial_has_no_features():
    cubic = applied("divide", applied("power", around(1, 2), number(3)), applied("exp", V))
    assert features_of(cubic, [U]) == []


def lump(s, rate, **changes):
    """A uniform body with u' = rate(u)."""
    usual = {"A": None, "memory": [], "bcs": [], "u0": 0.0}
    return s.problem(f=lambda u: rate(u) * s.v * ufl.dx, **(usual | changes))


def ramp_with_band(s, height, width):
    """u' = 1 + a bell at u = 5, and the value at t = 10."""
    problem = lump(s, lambda u: 1 + s.number(height) * ufl.exp(-(((u - 5) / s.number(width)) ** 2)))
    gained = integrate.quad(lambda z: 1 - 1 / (1 + height * math.exp(-z * z)), -9, 9, points=[0])[0]
    return problem, 10 + width * gained


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("height", "width", "tol", "scheme"),
    [
        (50, 0.05, 1e-6, None),
        (50, 1e-4, 1e-3, None),
        (-0.9, 1e-3, 1e-8, None),
        (50, 0.01, 1e-4, CN),
    ],
)
def test_a_narrow_band_meets_the_tolerance(height, width, tol, scheme):
    problem, expected = ramp_with_band(Space([3]), height, width)
    result = vf.solve(problem, vf.Adaptive(10.0, tol), scheme=scheme)
    assert result.mean() == pytest.approx(expected, rel=tol)
    assert result.stats.limits[SWITCHES] > 0


@pytest.mark.serial
@pytest.mark.parametrize("scheme", [CN, vf.DiscontinuousGalerkin(2)])
def test_fixed_steps_warn_of_a_leap_and_of_nothing_else(scheme):
    s = Space([3])
    with pytest.warns(UserWarning, match="narrow band.*more steps"):
        vf.solve(ramp_with_band(s, 50, 0.003)[0], np.linspace(0, 10, 19) * 1.02, scheme=scheme)
    problem, expected = ramp_with_band(s, 1, 0.2)
    found = vf.solve(problem, np.linspace(0, 10, 200), scheme=scheme).mean()
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("slow", "fast", "tol"), [(1, 3, 1e-6), (1, 50, 1e-9)])
def test_a_switch_that_is_crossed_many_times(slow, fast, tol):
    s = Space([3])
    rates = s.number(slow), s.number(fast)
    problem = lump(s, lambda u: ufl.conditional(ufl.sin(np.pi * u) > 0, *rates), u0=0.5)
    end = 3 * (1 / slow + 1 / fast)
    assert vf.solve(problem, vf.Adaptive(end, tol)).mean() == pytest.approx(6.5, rel=tol)


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
def test_a_band_that_kicks_a_moving_mass(tol):
    s = Space([3])
    inertia = [(vf.Derivative(2), s.mass)]
    problem = lump(
        s, lambda u: ufl.conditional(abs(u - 0.5) < 0.002, 20.0, 0.0), terms=inertia, v0=1.0
    )
    speed = math.sqrt(1 + 2 * 20 * 0.004)
    expected = 0.502 + speed * (3 - 0.498 - (speed - 1) / 20)
    assert vf.solve(problem, vf.Adaptive(3.0, tol)).mean() == pytest.approx(expected, rel=tol)


def test_a_source_that_is_the_derivative_of_an_energy():
    s = Space([3], shape=(2,))

    def source(u):
        w = ufl.variable(u)
        energy = 2 * w[0] + w[1] + 9 * ufl.min_value(ufl.max_value(w[1], 4.99), 5.01)
        return ufl.inner(ufl.diff(energy, w), s.v) * ufl.dx

    problem = s.problem(f=source, A=None, memory=[], bcs=[], u0=0.0)
    assert vf.solve(problem, vf.Adaptive(10.0, 1e-6)).mean() == pytest.approx(
        [20, 10.018], rel=1e-6
    )


def test_a_threshold_that_the_caller_changes():
    s = Space([3])
    level = fem.Function(s.V)
    level.x.array[:] = 100.0
    problem = lump(s, lambda u: 1 + ufl.conditional(abs(u - level) < 0.01, 9.0, 0.0))
    for state in vf.steps(problem, vf.Adaptive(10.0, 1e-6, breakpoints=[1.0])):
        if state.t == 1:
            level.x.array[:] = 5.0
    assert state.mean() == pytest.approx(10.018, rel=1e-6)


@pytest.mark.ranks
def test_a_threshold_in_time_and_space_on_one_field_of_two():
    s = Space([4])
    W = fem.functionspace(
        s.mesh, basix.ufl.mixed_element([basix.ufl.element("DG", "interval", 0)] * 2)
    )
    v = ufl.TestFunction(W)

    def source(u):
        band = abs(u[0] - 1 - s.x[0] - s.t / 2) < 1e-3
        return (v[0] + ufl.conditional(band, 1e-6, 0.0) * v[1]) * ufl.dx(degree=1)

    problem = vf.Problem(
        W,
        terms=[(vf.Derivative(1), ufl.inner(ufl.TrialFunction(W), v) * ufl.dx)],
        f=source,
        t=s.t,
        u0=[0.0, 1e-9],
    )
    # The band is at t = 2 + 2 x, and lasts 4e-3. The two cells on the left have passed it.
    found = vf.solve(problem, vf.Adaptive(3.0, 1e-5)).probe([[0.1], [0.4], [0.6]])[:, 1]
    assert found == pytest.approx([5e-9, 5e-9, 1e-9], rel=1e-4, abs=0)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["gradient", "boundary", "interface"])
def test_the_missed_vector_is_that_of_assembly_at_many_times(kind):
    s = Space([3, 2])
    W = fem.functionspace(s.mesh, ("DG" if kind == "interface" else "Lagrange", 1, (2,)))
    u, v, n = fem.Function(W), ufl.TestFunction(W), ufl.FacetNormal(s.mesh)

    def on(value):
        return ufl.conditional(value > 0.97, 1.0, 0.0)

    form = {
        "gradient": on(u[0].dx(0) - s.x[1] / 50)
        * ufl.inner(ufl.grad(u), ufl.grad(v))
        / (2 + u[1])
        * ufl.dx(degree=2),
        "boundary": on(ufl.dot(u, n)) * ufl.dot(v, u) * ufl.ds(degree=3),
        "interface": on(u[0]("+") + u[1]("-")) * ufl.dot(ufl.jump(v), n("-")) * ufl.dS(degree=3),
    }[kind]
    u.interpolate(lambda x: [x[0] + x[1] ** 2 / 9, 1 + x[0] / 7])
    last = u.x.array.copy()
    compiled = fem.form(form)

    def assembled(positions, weights):
        total = np.zeros_like(last)
        for position, weight in zip(positions, weights, strict=True):
            u.x.array[:] = position * last
            total += weight * fem.assemble_vector(compiled).array
        return total

    positions, weights = gauss(2)
    expected = assembled((np.arange(4000) + 0.5) / 4000, [1 / 4000] * 4000) - assembled(*gauss(2))
    integral = WatchedIntegral(ufl.algorithms.expand_derivatives(form).integrals()[0], u, s.t)
    integral.refresh()
    integral.prepare()
    rule = Rule(np.array([0.0, 1.0]), positions, positions, weights)
    entities = integral.suspects(
        Range(np.minimum(last, 0), np.maximum(last, 0), abs(last)), rule.edges
    )
    found = np.zeros_like(last)
    integral.add_missed(
        found, entities, np.outer(weights * positions @ basis(positions, 1), last), rule, 1e-9
    )
    error, size = s.mesh.comm.allreduce(np.sum([(found - expected) ** 2, expected**2], axis=1))
    assert error < 0.15**2 * size


def test_a_front_that_always_has_points_in_the_band_gets_on():
    cells, rate, width = 12, 40.0, 0.02
    s = Space([cells])
    ignition = lambda u, lib: rate * (1 - u) * (1 + lib.tanh((u - 0.3) / width)) / 2  # noqa: E731
    start = lambda x: np.exp(-9 * x[0] ** 2)  # noqa: E731
    problem = s.problem(
        A=0.2 * s.laplace,
        memory=[],
        bcs=[],
        u0=start,
        f=lambda u: ignition(u, ufl) * s.v * ufl.dx(degree=3),
    )
    result = vf.solve(problem, vf.Adaptive(0.15, 1e-6))
    nodes = np.eye(cells + 1)
    P = np.vstack([(1 - x) * nodes[:-1] + x * nodes[1:] for x in gauss(2)[0]])
    M, K = P.T @ P / (2 * cells), np.diff(nodes) @ np.diff(nodes).T * cells
    expected = integrate.solve_ivp(
        lambda _, u: np.linalg.solve(M, P.T @ ignition(P @ u, np) / (2 * cells) - 0.2 * K @ u),
        (0, 0.15),
        start(np.linspace(0, 1, cells + 1)[None]),
        "DOP853",
        rtol=1e-10,
        atol=1e-10,
    ).y[:, -1]
    assert gathered(result.u) == pytest.approx(expected, abs=3e-6)
    assert result.stats.steps < 100


def test_a_smooth_source_is_not_looked_at_point_by_point(monkeypatch):
    monkeypatch.setattr(WatchedIntegral, "prepare", lambda _: pytest.fail("It was."))
    s = Space([3])
    problem = lump(s, lambda u: ufl.exp(-u))
    assert vf.solve(problem, vf.Adaptive(5.0, 1e-8)).mean() == pytest.approx(math.log(6), rel=1e-8)


def heater(s, on):
    return lump(s, lambda u: 2 * on(u), A=s.mass)


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", [None, CN])
def test_a_switch_that_chatters_is_named(scheme):
    s = Space([3])
    problem = heater(s, lambda u: ufl.conditional(u < s.number(1), 1.0, 0.0))
    with pytest.raises(
        vf.SolveError, match=r"switch u < 1 .* chatters.*tanh.*such as 0\.01"
    ) as stop:
        vf.solve(problem, vf.Adaptive(3.0, 1e-4), scheme=scheme)
    assert stop.value.t == pytest.approx(math.log(2), rel=1e-3)


def test_fixed_steps_name_a_switch_at_which_they_fail():
    s = Space([3])
    problem = heater(s, lambda u: ufl.conditional(u < s.number(1), 1.0, 0.0))
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(vf.SolveError, match=r"switch u < 1.*tanh"),
    ):
        vf.solve(problem, [0.0, 0.35, 0.7, 1.0, 2.0])


def test_the_band_that_is_advised_holds_the_threshold():
    problem = heater(Space([3]), lambda u: 0.5 * (1 - ufl.tanh((u - 1) / 0.01)))
    result = vf.solve(problem, vf.Adaptive(3.0, 1e-6))
    assert result.mean() == pytest.approx(1.0, rel=1e-6)
    assert result.stats.steps < 40


@pytest.mark.serial
def test_what_cannot_be_examined_is_warned_about():
    s = Space([2, 2])
    size = ufl.FacetArea(s.mesh)
    problem = s.problem(f=lambda u: size * abs(u) * s.v * ufl.ds)
    with pytest.warns(UserWarning, match="cannot be examined.*max_step"):
        next(vf.steps(problem, vf.Adaptive(1.0, 1e-3)))
