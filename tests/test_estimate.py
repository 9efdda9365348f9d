"""The estimates of a step's errors, against functions whose errors are known. No mesh is made."""

import dataclasses
import math

from vide_fem._engines.galerkin.amplification import Amplification
from vide_fem._engines.galerkin.estimate import Criteria, Place, StepNorms, next_term
from vide_fem._engines.galerkin.flux_estimate import FluxTrack
from vide_fem._engines.galerkin.scales import Scales
from vide_fem._engines.growth import fastest_root
from vide_fem._solvers.inverse import drift

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import legendre

pytestmark = pytest.mark.serial
DIFFUSING = Place(number=10, length=0.1, end=1.0, damping=1.0)


def heights(function, start, end, degree):
    """The Legendre terms of a function on a step, each by its value at the end."""
    x, weights = legendre.leggauss(60)
    values = function(start + (end - start) * (x + 1) / 2)
    return (np.arange(degree + 1) + 0.5) * (legendre.legvander(x, degree).T @ (weights * values))


def polynomial(function, start, end, degree):
    """As the package holds the polynomial of a flux with one component."""
    return (heights(function, start, end, degree) / np.sqrt(2 * np.arange(degree + 1) + 1))[:, None]


def criteria(fields=1, tol=1e-6, degree=4, continuous=True, may_grow=False):
    return Criteria(tol, 1.0, degree, continuous, may_grow, np.zeros(fields, dtype=bool))


def norms(sizes, jumps, last=0.0, following=math.inf):
    sizes, jumps = np.atleast_1d(sizes, jumps)
    return StepNorms(
        np.array([sizes, sizes]), jumps, last + 0 * jumps, following + 0 * jumps, sizes
    )


def estimate(rules, measured, place=DIFFUSING, largest=None):
    size = measured.size if largest is None else np.full_like(measured.size, largest)
    return rules.estimate(
        place, dataclasses.replace(Scales.at_start(size), present=measured.size), measured
    )


@given(st.floats(-30, 30))
def test_a_field_is_held_to_its_own_size(decades):
    unit = 10**decades
    alone = estimate(criteria(), norms(1.0, 3e-5))
    beside = estimate(criteria(2), norms([1.0, unit], [1e-9, 3e-5 * unit]))
    assert beside.excesses == pytest.approx(alone.excesses)
    assert beside.excess > 1


def test_the_tightest_limit_is_named():
    wave = dataclasses.replace(DIFFUSING, number=1000, length=1e-3, damping=0.0)
    assert estimate(criteria(), norms(1.0, 1e-6)).limit == "local error"
    assert estimate(criteria(), norms(1.0, 1e-6), wave).limit == "energy lost from waves"
    dip = norms(1e-6, 1e-7)
    assert estimate(criteria(), dip, largest=1.0).excess < 1
    assert estimate(criteria(may_grow=True), dip, largest=1.0).excesses["accumulated error"] > 1


def test_what_is_not_finite_fails():
    for size, jump in ((1.0, math.nan), (math.inf, 0.0)):
        assert estimate(criteria(), norms(size, jump), largest=1.0).excess == math.inf


def test_an_offset_does_not_hide_a_change():
    scales = Scales.at_start(np.array([[300.0], [0.0]])).after_step(np.array([[301.0], [1.0]]), 1)
    assert scales.overall() == pytest.approx(1.0)


def test_rounding_is_not_held_against_a_step():
    measured = norms(1.0, 1e-4)
    noisy = dataclasses.replace(Scales.at_start(measured.size), noise=np.array([2e-4]))
    assert criteria().estimate(DIFFUSING, noisy, measured).excess < 0.05


@given(st.integers(1, 8), st.floats(0.2, 5))
def test_the_next_term_of_a_polynomial_is_exact(degree, ratio):
    def function(t):
        return (t - 0.3) ** (degree + 1)

    earlier, own = heights(function, 0, 1, degree), heights(function, 1, 1 + ratio, degree + 1)
    assert next_term(own[-2], ratio, earlier[-1], 1.0, degree) == pytest.approx(own[-1], rel=1e-4)


def test_errors_that_cancel_in_the_jump_are_seen():
    """The two steps err alike where they meet. At degree 1 the last term is the whole slope."""
    hidden = norms(1.0, 0.0, last=1e-2, following=1e-5)
    assert estimate(criteria(degree=1), hidden).excess == 0
    assert 10 < estimate(criteria(degree=1, continuous=False), hidden).excess < 100


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_jump_of_a_growing_disturbance(degree):
    """Against a Galerkin step for u' = z u, in powers of s."""
    z, power = 0.05, np.arange(degree + 1)
    test, trial = np.meshgrid(power, power, indexing="ij")
    matrix = trial / np.maximum(test + trial, 1) - z / (test + trial + 1) + (test + trial == 0)
    jump = abs(np.linalg.solve(matrix, 1.0 * (power == 0))[0] - 1)
    place, rules = dataclasses.replace(DIFFUSING, length=1.0), criteria(degree=degree)
    assert rules.growth_excess(place, z) * math.sqrt(rules.tol) == pytest.approx(jump, rel=0.05)


@pytest.mark.parametrize("degree", [1, 2, 3, 6])
@pytest.mark.parametrize("function", [np.exp, np.sin, np.sqrt, lambda t: 1 / t])
def test_the_error_of_a_smooth_flux(function, degree):
    track = FluxTrack.unknown(1).after_step(polynomial(function, 1, 1.2, degree), 1, 1.2, 2)
    found = track.error(polynomial(function, 1.2, 1.5, degree), 1.2, 1.5, 2)[0]
    x = np.linspace(-1, 1, 201)
    fitted = legendre.legval(x, heights(function, 1.2, 1.5, degree))
    true = np.abs(fitted - function(1.35 + 0.15 * x)).max()
    assert true < found < 5 * true


def test_a_layer_that_leaves_no_trace_in_the_polynomial_is_seen():
    track = FluxTrack.unknown(1).after_breakpoint(0.0, np.array([2.0]))
    found = track.error(polynomial(lambda t: 1 + np.exp(-1e12 * t), 0, 1, 4), 0, 1, 1)
    assert found == pytest.approx(1.0)


def test_an_unbounded_flux_is_held_from_shortly_after_its_jump():
    track = FluxTrack.unknown(1).after_breakpoint(0.0, None)
    for end, passes in ((1e-6, False), (1e-10, True)):
        own = polynomial(lambda t: t**-0.5, 0, end, 4)
        assert (track.error(own, 0, end, 1) < 1e-6 * track.scale(own)) == passes


def test_errors_are_suspected_only_once_they_can_have_grown():
    def after(steps, rate, rise):
        bound = Amplification()
        for _ in range(steps):
            bound = bound.after_step(1.0, rate, 1e-8, 0.0, rise)
        return bound

    assert after(12, 1.0, 1.0).grown == pytest.approx(1e-8 * math.expm1(12) / math.expm1(1))
    assert after(12, 1.0, 1.0).may_exceed(1e-6)
    assert not after(12, 1.0, math.e).may_exceed(1e-6)  # The solution grows as fast.
    assert not after(1000, 0.0, 1.0).may_exceed(1e-6)


def test_a_delay_while_slow_is_an_error_once_fast():
    slow = Amplification().after_step(100.0, 0.0, 1e-9, 1e-4, 1.0)
    assert not slow.may_exceed(1e-6)
    assert slow.after_step(1.0, 0.0, 0.0, 0.5, 1.0).may_exceed(1e-6)


@given(st.floats(-9, 9), st.floats(-9, 9))
def test_the_rate_of_growth_does_not_depend_on_units(rows, columns):
    left, right = np.diag([1, 10**rows]), np.diag([1, 10**columns])

    def rate(matrix):
        return fastest_root(lambda z: left @ (z * np.eye(2) - matrix) @ right, 1e-3, 1e9)

    assert rate(np.array([[-1, 4], [4, -1]])) == pytest.approx(3, rel=0.02)
    assert rate(np.array([[-1, 0.9], [0.9, -1]])) == 0


def test_the_drift_of_a_preconditioner():
    assert drift(np.array([2.0, 1, 0]), np.array([1.0, 3, 0])) == pytest.approx(6)
    assert drift(np.array([5.0]), np.array([1.0])) == 5  # It would misjudge an error by that.
    assert drift(np.array([1.0, 1]), np.array([1.0, 0])) == math.inf
