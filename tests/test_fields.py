"""Systems whose fields differ in size, in order, or in having a derivative at all."""

import math

import vide_fem as vf

import numpy as np
import pytest
import ufl
from scipy import special
from ufl import div, dx, grad, inner, sym

from helpers import Space
from models import C, D, Mixed

SOLVERS = pytest.mark.parametrize("options", [None, {"pc_type": "lu"}], ids=["banded", "large"])
LOWEST = 6 * 64 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))  # Of 8 linear elements.


def pair():
    """Two fields on a rod, and makers of their mass and stiffness forms."""
    s = Mixed([8], (1, ()), (1, ()))

    def mass(i, j, c=1.0):
        return s.number(c) * s.u[j] * s.v[i] * dx

    def stiffness(i, c=1.0):
        return s.number(c) * s.u[i].dx(0) * s.v[i].dx(0) * dx

    return s, mass, stiffness


def sines(*heights):
    return lambda x: np.outer(heights, np.sin(np.pi * x[0]))


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}, {"pc_type": "gamg"}])
@pytest.mark.parametrize("size", [1e-8, 1e15])
def test_a_field_of_any_size_meets_the_tolerance(size, options):
    """The second is fed by the first, and decays fast."""
    s, mass, stiffness = pair()
    A = stiffness(0, 0.01) + stiffness(1) + mass(1, 1, 30) - mass(1, 0, size)
    problem = vf.Problem(s.V, A=A, u0=sines(1, size), bcs=[vf.Dirichlet((0.0, 0.0))])
    times, slow, fast = np.linspace(0.01, 1, 30), 0.01 * LOWEST, LOWEST + 30
    result = vf.solve(problem, vf.Adaptive(1.0, 1e-6), save_at=times, petsc_options=options)
    expected = np.exp(-fast * times) + (np.exp(-slow * times) - np.exp(-fast * times)) / (
        fast - slow
    )
    assert [x.probe([0.5])[1] / size for x in result.saved] == pytest.approx(expected, abs=1e-6)


@pytest.mark.serial
def test_crank_nicolson_says_that_it_leaves_a_small_field_out():
    s, _, stiffness = pair()
    problem = vf.Problem(s.V, A=stiffness(0) + stiffness(1), u0=sines(1, 1e-8))
    with pytest.warns(UserWarning, match="Field 1 is only 1e-08 of the largest"):
        vf.solve(problem, vf.Graded(1.0, 8))


@SOLVERS
@pytest.mark.parametrize("size", [1.0, 1e8])
def test_a_wave_beside_a_field_that_jumps(size, options):
    s, mass, stiffness = pair()
    A = stiffness(0) + stiffness(1) - mass(1, 0, size)
    bcs = [vf.Dirichlet((0.0, 0.0))]
    problem = vf.Problem(s.V, terms=[(D(2), mass(0, 0))], A=A, u0=sines(1, size), bcs=bcs)
    found = vf.solve(problem, vf.Adaptive(1.0, 1e-8), petsc_options=options).probe([0.5])
    height = math.cos(LOWEST**0.5)
    assert found * [1, LOWEST / size] == pytest.approx([height, height], abs=3e-8)


@pytest.mark.ranks
@SOLVERS
@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_a_mass_at_the_end_of_a_rod_that_has_none(order, options):
    """The rod straightens at once, and then acts as a spring of stiffness 1."""
    s = Space([8])
    problem = vf.Problem(
        s.V,
        terms=[(D(order), s.u * s.v * s.domain.ds("right"))],
        A=s.laplace,
        u0=s.x[0] ** 3,
        bcs=[vf.Dirichlet(0.0, s.domain.facets("left"))],
    )
    expected = {0.5: special.erfcx(1), 1: math.exp(-1), 2: math.cos(1)}[order]
    result = vf.solve(problem, vf.Adaptive(1.0, 1e-8), petsc_options=options)
    assert result.probe([[1], [0.5]]) == pytest.approx([expected, expected / 2], abs=3e-8)


@pytest.mark.parametrize("order", [1, 1.5, 2])
def test_a_region_with_no_capacity_gives_the_same_with_any_solver(order):
    s = Space([12, 12])
    problem = s.problem(
        memory=[],
        terms=[(D(order), ufl.conditional(s.x[1] < 0.5, 1, 0) * s.u * s.v * dx)],
        u0=ufl.sin(np.pi * s.x[0]),
        bcs=[vf.Dirichlet(0.0, s.domain.facets(["left", "right"]))],
    )
    rough, fine = (
        vf.solve(problem, vf.Adaptive(0.2, tol), petsc_options=options)
        for tol, options in ((1e-5, None), (1e-8, {"pc_type": "lu"}))
    )
    assert rough.error(fine.u) < 3e-5


@SOLVERS
@pytest.mark.parametrize("order", [0.5, 1])
def test_cahn_hilliard_starts_without_its_potential(order, options):
    """A small cosine grows at the rate of the linearised elements."""
    s, mass, _ = pair()
    problem = vf.Problem(
        s.V,
        terms=[(D(order), mass(0, 0))],
        A=0.1 * s.u[1].dx(0) * s.v[0].dx(0) * dx
        + mass(1, 1)
        - 0.01 * s.u[0].dx(0) * s.v[1].dx(0) * dx,
        f=lambda w: (w[0] ** 3 - w[0]) * s.v[1] * dx,
        u0=lambda x: np.outer([1e-5, 0], np.cos(np.pi * x[0])),
    )
    rate = 0.1 * LOWEST * (1 - 0.01 * LOWEST)
    expected = 1e-5 * (math.exp(rate) if order == 1 else special.erfcx(-rate))
    result = vf.solve(problem, vf.Adaptive(1.0, 1e-6), petsc_options=options)
    assert result.probe([0.0])[0] == pytest.approx(expected, rel=3e-6)


@SOLVERS
def test_a_nearly_incompressible_solid_in_symmetric_form(options):
    """A standard solid in plane strain creeps under a stress of 1 MPa."""
    s = Mixed([2, 2], (2, (2,)), (1, ()))
    (u, p), (v, q) = s.u, s.v
    shear = 2e6 * inner(sym(grad(u)), grad(v)) * dx
    problem = vf.Problem(
        s.V,
        terms=[(C(vf.PronyKernel([1.0], [1.0]), 1), shear)],
        A=shear - (p * div(v) + q * div(u) + p * q / 1e14) * dx,
        f=1e6 * v[0] * s.domain.ds("right"),
        bcs=[vf.Dirichlet(0.0, s.domain.facets(x), i) for i, x in enumerate(["left", "bottom"])],
    )
    strain = (1 - 0.5 * math.exp(-0.5)) / 4
    found = vf.solve(problem, vf.Adaptive(1.0, 1e-6), petsc_options=options).probe([1, 1])
    assert found == pytest.approx([strain, -strain, -5e5], rel=3e-6)


def test_units_do_not_make_an_exchange_look_unstable():
    def steps(row, unit):
        s, mass, stiffness = pair()
        A = stiffness(0) + mass(0, 0, 5) - mass(0, 1, 5 / unit)
        A += stiffness(1, row / unit) + mass(1, 1, 5 * row / unit) - mass(1, 0, 5 * row)
        terms = [(D(0.5), mass(0, 0)), (D(1), mass(1, 1, row / unit))]
        problem = vf.Problem(s.V, terms=terms, A=A, u0=sines(1, 0), bcs=[vf.Dirichlet((0.0, 0.0))])
        return vf.solve(problem, vf.Adaptive(1.0, 1e-6)).n

    assert max(steps(2e8, 0.01), steps(1e-7, 30)) < 1.3 * steps(1, 1)
