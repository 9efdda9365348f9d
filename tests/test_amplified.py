"""Where errors grow, or steps get nowhere, a run meets its tolerance or says that it cannot."""

import contextlib
import warnings

import vide_fem as vf

import numpy as np
import pytest
import ufl
from ufl import dx

from helpers import Space
from models import D


@contextlib.contextmanager
def said(s):
    """The texts of the warnings in the block, on every rank."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield texts
        finally:
            texts += s.mesh.comm.bcast([str(x.message) for x in caught])


def squared(s):
    """u = 1 / (1 - t)."""
    return vf.Problem(s.V, f=lambda u: u * u * s.v * dx, u0=1.0)


def dipping(s, depth):
    """u = 1 + exp(-depth sin(pi t))."""
    rate = s.number(depth * np.pi) * ufl.cos(np.pi * s.t)
    return vf.Problem(s.V, A=rate * s.u * s.v * dx, f=rate * s.v * dx, t=s.t, u0=2.0)


@pytest.mark.parametrize(("tol", "height"), [(1e-3, 1e2), (1e-6, 1e4), (1e-9, 1e3)])
def test_the_tolerance_is_met_close_to_a_blow_up(tol, height):
    s = Space([3])
    with said(s) as texts:
        result = vf.solve(squared(s), vf.Adaptive(1 - 1 / height, tol))
    assert result.integral() == pytest.approx(height, rel=3 * tol)
    assert not texts


@pytest.mark.ranks
@pytest.mark.parametrize(("end", "tol"), [(1 + 1e-9, 0.03), (2.0, 1e-2), (1 + 1e-6, 1e-4)])
def test_no_state_lies_past_a_blow_up(end, tol):
    s, times = Space([3]), []
    with said(s), pytest.raises(vf.SolveError, match=r"blows? up") as caught:
        for state in vf.steps(squared(s), vf.Adaptive(end, tol)):
            times.append(state.t)
    assert 0.999 < caught.value.t == times[-1] < 1


@pytest.mark.ranks
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("depth", [3, 9, 14])
def test_a_deep_dip_is_followed_or_reported(depth, tol):
    s = Space([3])
    with said(s) as texts:
        error = abs(vf.solve(dipping(s, depth), vf.Adaptive(1.0, tol)).integral() - 2) / 2
    assert len(texts) == 1 if error > 5 * tol else error > tol or not texts
    assert all("amplifies the errors" in text for text in texts)


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_an_unstable_solution_under_a_load_is_followed_or_reported(tol):
    """u = sin t, from which errors grow like exp(5 t)."""
    s = Space([3])
    problem = vf.Problem(
        s.V, f=lambda u: (5 * (u - ufl.sin(s.t)) + ufl.cos(s.t)) * s.v * dx, t=s.t, u0=0.0
    )
    with said(s) as texts:
        error = abs(vf.solve(problem, vf.Adaptive(4.0, tol)).integral() - np.sin(4))
    assert error < 5 * tol or "amplifies the errors" in "".join(texts)


def test_a_linear_equation_is_never_said_to_blow_up():
    """u = exp(-80 (t - t^2 / 2)) dips to 4e-18, and comes back to 1."""
    s = Space([3])
    problem = vf.Problem(s.V, A=80 * (1 - s.t) * s.mass, t=s.t, u0=1.0)
    with said(s) as texts:
        error = abs(vf.solve(problem, vf.Adaptive(2.0, 1e-4)).integral() - 1)
    assert error < 5e-4 or "amplifies the errors" in "".join(texts)


@pytest.mark.parametrize("scheme", [vf.CrankNicolson(), vf.DiscontinuousGalerkin()])
def test_fixed_steps_that_are_too_long_for_a_growing_mode_say_so(scheme):
    s = Space([16])
    problem = s.problem(memory=[], A=s.laplace - 60 * s.mass)
    with said(s) as texts:
        vf.solve(problem, np.linspace(0, 1, 5), scheme=scheme)
    assert "too long to follow what grows" in "".join(texts)


def test_a_resumed_run_still_knows_of_its_dip(folder):
    s, checkpoints = Space([3]), vf.Checkpoints(folder / "c", resume=True)
    with said(s) as texts:
        vf.solve(dipping(s, 14), vf.Adaptive(0.5, 1e-3), checkpoints=checkpoints)
        result = vf.solve(dipping(s, 14), vf.Adaptive(1.0, 1e-3), checkpoints=checkpoints)
    assert abs(result.integral() - 2) < 1e-2 or "amplifies the errors" in "".join(texts)


def test_a_source_that_damps_needs_no_second_solution():
    s = Space([8])
    problem = s.problem(f=lambda u: (ufl.sin(9 * s.t) - u**3) * s.v * dx)
    assert vf.solve(problem, vf.Adaptive(20.0, 1e-6)).stats.checking_steps == 0


@pytest.mark.parametrize("order", [0.5, 0.9])
def test_fixed_steps_that_stay_on_an_unstable_state_say_so(order):
    s = Space([3])
    problem = vf.Problem(
        s.V, terms=[(D(order), s.mass)], f=lambda u: 1e4 * (u - u**3) * s.v * dx, u0=1e-3
    )
    with said(s) as texts, contextlib.suppress(vf.SolveError):
        assert vf.solve(problem, vf.Graded(1.0, 16, 1.0)).integral() < 0.5
        texts.append("It ran to the end.")
    assert len(texts) != 1
    assert all("too long to follow what grows" in text for text in texts[1:])


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("grid", "limit"),
    [(vf.Adaptive(1.0, 1e-3, max_step=1e-6), "max_step"), (vf.Adaptive(1e5, 1e-6), "energy lost")],
)
def test_a_run_that_crawls_names_its_limit_and_the_place(grid, limit):
    s = Space([4])
    problem = s.problem(memory=[], terms=[(D(2), s.mass)])
    with said(s) as texts:
        for state in vf.steps(problem, grid):
            if state.n == 501:
                break
    [text] = texts
    assert f'set by the limit "{limit}' in text
    assert "roughest" not in text if limit == "max_step" else "at (0.5)" in text


@pytest.mark.parametrize("scheme", [None, vf.CrankNicolson()])
@pytest.mark.parametrize("grid", [vf.Adaptive(1.0, 1e-3, [0.3]), vf.Graded(1.0, 9)])
def test_every_step_is_counted_under_one_limit(grid, scheme):
    stats = vf.solve(Space([4]).problem(), grid, scheme=scheme).stats
    assert sum(stats.limits.values()) == stats.steps


def test_steps_of_degree_one_have_second_order_under_a_fractional_derivative():
    s = Space([3])
    problem = vf.Problem(s.V, terms=[(D(0.5), s.mass)], A=s.mass, u0=1.0)
    result = vf.solve(problem, vf.Adaptive(1.0, 1e-4), scheme=vf.DiscontinuousGalerkin(1))
    assert result.integral() == pytest.approx(0.427583576155807, abs=1e-4)
    assert result.n < 1000  # At first order it would take 1e4.
