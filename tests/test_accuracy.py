"""Adaptive's true error, at any time, against references that take no steps of ours."""

import vide_fem as vf

import numpy as np
import pytest

from family import KINDS, member, true_error
from helpers import MODES, Space

pytestmark = pytest.mark.serial
PROJECTED = {"petsc_options": {"pc_type": "lu"}}  # With any options, small meshes are not special.


@pytest.mark.parametrize("kind", KINDS)
def test_the_family_meets_its_tolerance(kind):
    tolerances = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
    shares = [true_error(member(kind, seed), tol)[0] / tol for seed, tol in enumerate(tolerances)]
    assert max(shares) < 3
    assert np.median(shares) < 1


@pytest.mark.parametrize("kind", KINDS)
def test_the_solver_of_large_meshes_meets_it_too(kind):
    for seed, tol in ((5, 1e-3), (6, 1e-7)):
        error, stats = true_error(member(kind, seed), tol, **PROJECTED)
        assert stats.solver.startswith("projection")
        assert stats.pilot_steps == 0
        assert error < 3 * tol


def test_a_front_that_amplifies_rounding_beyond_the_tolerance_is_reported():
    case = member("front", 0)
    with pytest.warns(UserWarning, match="Rounding errors may exceed the tolerance"):
        for state in vf.steps(case.problem, vf.Adaptive(case.T, 1e-10), **PROJECTED):
            assert np.abs(state.u.x.array - 0.5).max() < 0.51


@pytest.mark.parametrize(("diffusion", "kappa", "alphas", "values"), MODES)
def test_the_modes_to_1e_10_in_60_steps(diffusion, kappa, alphas, values):
    s = Space([2])
    mode = s.number(np.pi**2) * s.mass
    memory = [(vf.TemperedKernel(alpha, kappa), mode) for alpha in alphas]
    problem = vf.Problem(s.V, A=mode if diffusion else None, memory=memory, u0=1.0)
    result = vf.solve(problem, vf.Adaptive(1.0, 1e-10), save_at=[0.5, 1.0])
    assert [state.integral() for state in result.saved] == pytest.approx(values, abs=1e-10)
    assert result.stats.steps <= 60
