"""Measurements against closed forms."""

import math

import vide_fem as vf

import numpy as np
import pytest
import ufl

from helpers import ROOT, Space, orders

pytestmark = pytest.mark.ranks


def test_values_integrals_and_norms():
    s = Space([4, 4], 2)
    state = next(vf.steps(s.problem(u0=s.x[0] * s.x[1]), [0, 1]))
    assert state.probe([0.3, 0.7]) == pytest.approx(0.21)
    assert state.probe([[1, 1], [0.5, 0.5], [0, 0.2]]) == pytest.approx([1, 0.25, 0])
    assert state.integral() == pytest.approx(1 / 4)
    assert state.integral(s.domain.ds(["top", "left"])) == pytest.approx(1 / 2)
    assert state.norm() == pytest.approx(1 / 3)
    assert state.norm("H1") == pytest.approx(math.sqrt(1 / 9 + 2 / 3))
    assert state.error(s.x[0], "H1 semi") == pytest.approx(math.sqrt(2 / 3))
    assert state.error(lambda x: x[0] * x[1] + x[0] ** 3) == pytest.approx(7**-0.5)


@pytest.mark.parametrize("size", [1e-7, 1.0, 1e5])
def test_probes_at_any_scale(size):
    s = Space([5, 5], size=[size, size])
    state = next(vf.steps(s.problem(u0=lambda x: np.abs(x[0] / size - 0.4)), [0, 1]))
    assert state.probe(size * np.array([[0.37, 0.5], [1, 1]])) == pytest.approx([0.03, 0.6])
    with pytest.raises(vf.InputError, match="outside the mesh"):
        state.probe([1.001 * size, 0])


def test_a_probe_in_the_notch_is_outside():
    s = Space([], domain=vf.read_mesh(ROOT / "meshes/lshape.msh"))
    with pytest.raises(vf.InputError, match=r"\[0.001, -0.001\] lies outside"):
        next(vf.steps(s.problem(), [0, 1])).probe([0.001, -0.001])


def test_solution_at_requested_times():
    s = Space([6], 2)
    problem, exact = vf.manufacture(s.problem(), [(1.5, 1.0, s.x[0] * (1 - s.x[0]))])
    wanted = [*np.linspace(0.9, 0.1, 40), 0.0, 1.0]
    results = [vf.solve(problem, vf.Graded(1.0, N), save_at=wanted) for N in (20, 80)]
    assert [state.t for state in results[0].saved] == wanted
    errors = [max(result.at(t).error(exact) for t in wanted) for result in results]
    assert errors[0] / errors[1] > 4**1.85
    assert errors[1] < 1e-5


@pytest.mark.parametrize("tempering", ["direct", "transform"])
def test_flux_includes_the_memory(tempering):
    """u = t^1.5 exp(-t) (x + x^2) with Dirichlet values on the left and Robin on the right."""
    s = Space([4, 4], 2)
    left, right, top = (s.domain.facets(side) for side in ("left", "right", "top"))
    A = s.laplace + 3 * s.u * s.v * s.domain.ds("right")
    problem = s.problem(A=A, bcs=[vf.Dirichlet(0, left)])
    problem, _ = vf.manufacture(problem, [(1.5, 1.0, s.x[0] + s.x[0] ** 2)], strong=ufl.dx)
    total = (1 + math.gamma(2.5) / 2) / math.e
    errors = []
    for N in (64, 128):
        result = vf.solve(problem, vf.Graded(1.0, N), scheme=vf.CrankNicolson(tempering))
        errors.append([result.flux(left) + total, result.flux(right) - 3 * total])
        assert result.flux(top) == pytest.approx(0, abs=1e-12)
        assert result.flux() == pytest.approx(result.flux(left) + result.flux(right))
    assert orders(np.abs(errors)).min() > 1.85
    assert np.abs(errors[1]).max() < 5e-4


def test_an_old_state_has_no_flux():
    first, *_ = vf.steps(Space([6]).problem(), [0, 1, 2])
    with pytest.raises(vf.InputError, match="newest"):
        first.flux()
