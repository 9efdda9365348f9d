"""Bounds, knots and means of formulas in time."""

from vide_fem._errors import InputError
from vide_fem._time.signals import survey
from vide_fem._time.signals.curves import Curves
from vide_fem._time.signals.formula import TIME, applied, number
from vide_fem._time.signals.operations import OPERATIONS

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

pytestmark = pytest.mark.serial
BINARY = {"add", "multiply", "divide", "power", "atan2", "min", "max", "less", "at most", "equal"}
CONDITIONS = {"where": 3, "and": 2, "or": 2, "not": 1}


def wave(rate):
    return applied("sin", applied("multiply", number(rate), TIME))


def mean(formula, times):
    return Curves([formula], times[-1]).means(times, lambda s, _: np.ones((*s.shape, 1)), 0).ravel()


@pytest.mark.parametrize("name", OPERATIONS)
def test_bounds_hold_every_value(name):
    chance, (exactly, within) = np.random.default_rng(0), OPERATIONS[name]
    count = CONDITIONS.get(name, 2 if name in BINARY else 1)
    ends = chance.normal(size=(count, 2, 4000)) * 10 ** chance.uniform(-1, 1, 4000)
    ends[..., ::3] = ends[..., ::3].round()  # Zeros, and whole exponents.
    ends[-1, 1, ::6] = ends[-1, 0, ::6]
    ends, shares = np.sort(ends, axis=1) + 0.0, chance.uniform(size=(count, 50, 4000))
    if name in CONDITIONS:
        flags = slice(1 if name == "where" else count)
        ends[flags], shares[flags] = ends[flags] > 0, shares[flags].round()
    with np.errstate(all="ignore"):
        low, high = within(*map(tuple, ends))
        values = exactly(*(ends[:, :1] + shares * np.diff(ends, axis=1)))
        slack = 1e-12 * np.abs(values)
        assert not np.any(np.isfinite(values) & ((values < low - slack) | (values > high + slack)))
        assert np.isfinite(high - low).mean() > 0.1  # Only a quarter of the intervals are positive.


@given(st.floats(4, 300))
def test_every_jump_and_kink_is_found(rate):
    zeros = np.pi / rate * np.arange(1, rate / np.pi)
    knots, jumps = Curves([applied("abs", wave(rate))], 1.0).knots(1e-9, 1.0)
    np.testing.assert_allclose(knots, zeros, rtol=1e-14)
    assert len(jumps) == 0
    _, jumps = Curves([applied("less", wave(rate), number(0))], 1.0).knots(1e-9, 1.0)
    np.testing.assert_allclose(jumps, zeros, rtol=1e-14)


@given(st.floats(1, 1e4), st.integers(1, 9))
def test_means_of_an_oscillation(rate, steps):
    times = np.linspace(0, 1, steps + 1)
    expected = -np.diff(np.cos(rate * times)) / rate * steps
    np.testing.assert_allclose(mean(wave(rate), times), expected, atol=1e-12)


@given(st.floats(-0.9, 2))
def test_means_of_a_singular_power(power):
    found = mean(applied("power", TIME, number(power)), np.array([0.0, 1.0]))
    assert found == pytest.approx(1 / (1 + power), rel=1e-9)


@given(st.floats(0.1, 0.9), st.floats(-11, -2))
@example(0.5, -11.0)  # On the edge between two panels.
@example(0.25, -11.0)
def test_the_narrowest_pulse_that_the_docs_promise(centre, log_width):
    z = applied("divide", applied("add", TIME, number(-centre)), number(10**log_width))
    bell = applied("exp", applied("multiply", number(-1), applied("multiply", z, z)))
    found = mean(bell, np.array([0.0, 1.0]))
    assert found / 10**log_width == pytest.approx(np.sqrt(np.pi), rel=1e-4)


def test_an_impulse_at_the_start():
    decay = applied("exp", applied("multiply", number(-1e11), TIME))
    assert 1e11 * mean(decay, np.array([0.0, 1.0])) == pytest.approx(1, rel=1e-6)


def test_data_that_cannot_be_resolved_are_refused(monkeypatch):
    monkeypatch.setattr(survey, "_MOST_PANELS", 1000)
    with pytest.raises(InputError, match="vary too fast"):
        mean(wave(1e9), np.array([0.0, 1.0]))
