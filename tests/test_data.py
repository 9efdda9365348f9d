"""Data are integrated in time. An insulated body holds all the heat that was put in."""

import math

import vide_fem as vf

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import Space

CN, DG = vf.CrankNicolson(), vf.DiscontinuousGalerkin()
RUNS = [
    (vf.Graded(1.0, 7), CN),
    (np.linspace(0, 1, 5), CN),
    (vf.Graded(1.0, 7), DG),
    (vf.Adaptive(1.0, 1e-3), DG),
]
EVERY_RUN = pytest.mark.parametrize(("grid", "scheme"), [*RUNS, (vf.Adaptive(1.0, 1e-2), CN)])
# Functions of (t - centre) / width, and their integrals.
PULSES = {
    "box": (lambda z: ufl.conditional(abs(z) < 1, 1, 0), 2),
    "hat": (lambda z: ufl.max_value(1 - abs(z), 0), 1),
    "bell": (lambda z: ufl.exp(-z * z), math.sqrt(math.pi)),
    "two fronts": (lambda z: ufl.tanh(z + 1) - ufl.tanh(z - 1), 4),
}


def heat(s, f, grid, scheme, **changes):
    problem = s.problem(f=f, bcs=[], **({"u0": 0.0} | changes))
    return vf.solve(problem, grid, scheme=scheme).integral()


@pytest.mark.serial
@pytest.mark.parametrize("shape", PULSES)
@settings(max_examples=8)
@given(st.floats(0.2, 0.8), st.floats(-8, -2), st.sampled_from([0, 300]), st.sampled_from(RUNS))
def test_a_pulse_of_any_width_on_any_base(shape, centre, log_width, base, run):
    s, (pulse, area), width = Space([4]), PULSES[shape], 10**log_width
    q = s.number(base) + pulse((s.t - s.number(centre)) / s.number(width)) / s.number(width)
    assert heat(s, q * s.v * ufl.dx, *run) - base == pytest.approx(area, rel=1e-5)


@EVERY_RUN
def test_a_measured_flux_with_many_rows_in_a_step(grid, scheme):
    s, chance = Space([4]), np.random.default_rng(3)
    times, values = np.sort([0, 1, *chance.uniform(size=200)]), chance.uniform(size=202) ** 8
    f = vf.TimeSeries(s.mesh, times, values) * s.v * s.domain.ds("left")
    expected = np.diff(times) @ (values[1:] + values[:-1]) / 2
    assert heat(s, f, grid, scheme) == pytest.approx(expected, rel=1e-6)


@pytest.mark.ranks
@EVERY_RUN
def test_a_torch_that_crosses_within_a_step(grid, scheme):
    s = Space([40], 2)
    f = ufl.exp(-(((s.x[0] - 300 * (s.t - 0.62)) / 0.1) ** 2)) * s.v * ufl.dx
    assert heat(s, f, grid, scheme) == pytest.approx(0.1 * math.sqrt(math.pi) / 300, rel=1e-4)


@pytest.mark.serial
@pytest.mark.parametrize(("grid", "scheme"), RUNS)
def test_a_torch_with_a_sharp_edge(grid, scheme):
    s = Space([20])
    f = ufl.conditional(abs(s.x[0] - 50 * (s.t - 0.37)) < 0.1, 1, 0) * s.v * ufl.dx
    assert heat(s, f, grid, scheme) == pytest.approx(0.2 / 50, rel=2e-3)


@pytest.mark.serial
@pytest.mark.parametrize("scheme", [CN, DG])
@pytest.mark.parametrize("shape", ["box", "bell"])
def test_a_pulse_in_a_coefficient(shape, scheme):
    s, (pulse, area) = Space([4]), PULSES[shape]
    A = s.number(1e4) * pulse((s.t - s.number(0.57)) / s.number(1e-4)) * s.u * s.v * ufl.dx
    found = heat(s, None, vf.Adaptive(1.0, 1e-4), scheme, A=A, u0=1.0)
    assert found == pytest.approx(math.exp(-area), abs=3e-4)


@pytest.mark.parametrize("scheme", [CN, DG])
def test_a_wall_whose_period_divides_the_run(scheme):
    s, z = Space([20], 2), 2j * np.pi
    problem = s.problem(u0=20.0, bcs=[vf.Dirichlet(20 + 5 * ufl.sin(2 * np.pi * s.t))])
    m = np.sqrt(z / (1 + (z + 1) ** -0.5))
    found = vf.solve(problem, vf.Adaptive(8.0, 1e-2), scheme=scheme).probe([0.25])
    assert found - 20 == pytest.approx(5 * (np.cosh(m / 4) / np.cosh(m / 2)).imag, abs=0.05)


@pytest.mark.serial
@pytest.mark.parametrize("scheme", [CN, DG])
@pytest.mark.parametrize("what", ["boundary value", "coefficient"])
def test_fixed_steps_say_when_they_cannot_follow(what, scheme, recwarn):
    s = Space([8])
    wave = 2 + ufl.sin(16 * np.pi * s.t)
    changes = {"A": wave * s.u * s.v * ufl.dx, "bcs": [vf.Dirichlet(wave)]}
    del changes["bcs" if what == "coefficient" else "A"]
    vf.solve(s.problem(**changes), vf.Graded(1.0, 200, 1.0), scheme=scheme)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=f"too long to follow a {what}.*more steps"):
        vf.solve(s.problem(**changes), vf.Graded(1.0, 8, 1.0), scheme=scheme)


@pytest.mark.serial
@pytest.mark.parametrize("grid", [vf.Graded(1.0, 40), vf.Adaptive(1.0, 1e-3)])
def test_a_jump_is_found_and_ends_a_step(grid):
    s = Space([100], 2)
    problem = s.problem(u0=0.0, bcs=[vf.Dirichlet(ufl.conditional(s.t**2 > 0.2, 1.0, 0.0))])
    t, near = np.transpose([(x.t, x.probe([0.01])) for x in vf.steps(problem, grid)])
    assert np.abs(t - math.sqrt(0.2)).min() < 1e-15
    assert np.abs(near[t > 0.8] - 1).max() < 5e-3
