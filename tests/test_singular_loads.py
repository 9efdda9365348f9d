"""Loads that are infinite at an instant."""

import math

import vide_fem as vf
from vide_fem._time.signals.curves import Curves
from vide_fem._time.signals.formula import TIME, applied, number

import mpmath
import numpy as np
import pytest
import ufl

from helpers import Space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def power(base, exponent):
    return applied("power", base, number(exponent))


def since(instant, rate=1.0):
    return applied("add", applied("multiply", number(rate), TIME), number(-instant * rate))


def both_sides(instant, a):
    """The integral of |t - instant|^a from 0 to 1."""
    return (instant ** (1 + a) + (1 - instant) ** (1 + a)) / (1 + a)


DISTANCE = applied("abs", since(0.3))
CURVES = {
    "both sides": (power(DISTANCE, -0.8), both_sides(0.3, -0.8)),
    "hardly integrable": (power(DISTANCE, -0.99), both_sides(0.3, -0.99)),
    "at the start": (power(TIME, -0.99), 100.0),
    "at the end": (power(since(1.0, -1.0), -0.8), 5.0),
    "between two floats": (
        power(applied("abs", since(0.37, 3.1)), -0.8),
        3.1**-0.8 * both_sides(0.37, -0.8),
    ),
    "at no switch": (power(power(since(0.37), 2), -0.4), both_sides(0.37, -0.8)),
    "two powers": (
        applied("add", power(DISTANCE, -0.8), power(DISTANCE, -0.5)),
        both_sides(0.3, -0.8) + both_sides(0.3, -0.5),
    ),
    "with a logarithm": (
        applied("multiply", applied("ln", DISTANCE), power(DISTANCE, -0.8)),
        sum(x**0.2 * (5 * math.log(x) - 25) for x in (0.3, 0.7)),
    ),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", CURVES)
def test_the_integral_does_not_depend_on_the_steps(name):
    formula, expected = CURVES[name]
    near = 0.3 + np.outer([-1, 1], 0.3 ** np.arange(2, 28))
    for times in (np.array([0.0, 1.0]), np.union1d(np.linspace(0, 1, 8), near)):
        means = Curves([formula], 1.0).means(times, lambda s, _: np.ones((*s.shape, 1)), 0)
        assert means.ravel() @ np.diff(times) == pytest.approx(expected, rel=1e-9)


@pytest.mark.serial
def test_a_power_that_is_cut_off_is_not_extrapolated():
    curves = Curves([power(applied("add", DISTANCE, number(1e-12)), -0.8)], 1.0)
    assert curves.surveyed(1.0).singularities == ()


def insulated(s, f):
    return s.problem(f=f, memory=[], bcs=[], u0=0.0)


def spike(s, exponent):
    return abs(s.t - 0.3) ** s.number(exponent)


@pytest.mark.ranks
@pytest.mark.parametrize("is_flux", [False, True])
def test_the_heat_meets_the_tolerance_before_and_after(is_flux):
    s = Space([4])
    measure = s.domain.ds("left") if is_flux else ufl.dx
    times = [0.3 - 1e-9, 0.3, 0.3 + 1e-9, 1.0]
    problem = insulated(s, spike(s, -0.8) * s.v * measure)
    result = vf.solve(problem, vf.Adaptive(1.0, 1e-7), save_at=times)
    expected = [5 * (0.3**0.2 + math.copysign(abs(t - 0.3) ** 0.2, t - 0.3)) for t in times]
    assert [state.integral() for state in result.saved] == pytest.approx(expected, rel=2e-7)


@pytest.mark.parametrize(
    ("grid", "scheme"),
    [
        (vf.Graded(1.0, 20), vf.CrankNicolson()),
        (vf.Graded(1.0, 20), vf.DiscontinuousGalerkin(2)),
        (vf.Adaptive(1.0, 1e-2), vf.CrankNicolson()),
    ],
)
def test_other_steps_put_in_all_the_heat(grid, scheme):
    s = Space([4])
    result = vf.solve(insulated(s, spike(s, -0.8) * s.v * ufl.dx), grid, scheme=scheme)
    assert result.integral() == pytest.approx(both_sides(0.3, -0.8), rel=1e-6)


def test_a_load_that_is_the_derivative_of_a_jump():
    s, order, tol = Space([2]), 0.7, 1e-6
    load = s.t**-order / math.gamma(1 - order) * s.v * ufl.dx
    problem = vf.Problem(s.V, terms=[(vf.Derivative(order), s.mass)], A=s.mass, f=load, t=s.t)
    for state in vf.solve(problem, vf.Adaptive(1.0, tol), save_at=np.linspace(0.02, 0.3, 15)).saved:
        exact = mpmath.invertlaplace(lambda z: z ** (order - 1) / (z**order + 1), state.t)
        assert state.mean() == pytest.approx(float(exact), abs=2 * tol)


DOUBTFUL = {
    "no integral": lambda s: spike(s, -1.0) * s.v * ufl.dx,
    "too near that instant": lambda s: (abs(s.t - 0.3) * (1 + s.x[0])) ** -0.8 * s.v * ufl.dx,
    "coefficient is singular": lambda s: lambda u: spike(s, -0.8) * (1 - u) * s.v * ufl.dx,
}


@pytest.mark.serial
@pytest.mark.parametrize("words", DOUBTFUL)
def test_what_cannot_be_integrated_is_warned_about(words):
    s = Space([4])
    with pytest.raises(UserWarning, match=words) as warning:
        vf.solve(insulated(s, DOUBTFUL[words](s)), vf.Adaptive(1.0, 1e-5))
    assert "singular at t = 0.3" in str(warning.value)
