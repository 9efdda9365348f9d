"""Quasi-static bodies that nothing holds: they run if their loads balance."""

import warnings

import vide_fem as vf
from mpi4py import MPI
from vide_fem._space.compat import create_mesh
from vide_fem._space.parallel import on_root

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner, sym

from cases import cli, rows, save
from helpers import Space
from models import C, D, Mixed
from test_checkpoints import interrupt

COMM = MPI.COMM_WORLD
LU = {"pc_type": "lu"}
GAMG = {"ksp_type": "cg", "pc_type": "gamg"}
GRID = vf.Adaptive(1.0, 1e-7)
RELAXING = C(vf.PronyKernel([1.0], [1.0]), 1)
CREEP = 1 - 0.5 * np.exp(-0.5)  # Of a standard solid at t = 1, under the stress 1.


def stiffness(s, modulus=1.0):
    """With Poisson's ratio 0."""
    return s.number(modulus) * inner(sym(grad(s.u)), sym(grad(s.v))) * dx


def pulled(s, left=1.0, right=1.0, modulus=1.0, **changes):
    """A standard solid with these tensions at its ends."""
    tensions = [s.number(x) if np.isscalar(x) else x for x in (left, right)]
    usual = {
        "terms": [(RELAXING, stiffness(s, modulus))],
        "A": stiffness(s, modulus),
        "f": tensions[1] * s.v[0] * s.domain.ds(2) - tensions[0] * s.v[0] * s.domain.ds(1),
        "t": s.t,
    }
    return vf.Problem(s.V, **(usual | changes))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cells", "options", "solver"),
    [
        ([3], None, "banded"),
        ([3, 2], None, "banded"),
        ([3, 2], LU, "projection"),
        ([3, 2], GAMG, "gamg"),
        ([12, 8, 8], None, "gamg"),
    ],
)
def test_a_bar_pulled_at_both_ends(cells, options, solver):
    size = np.array([0.2, 0.05, 0.04])[: len(cells)]
    s = Space(cells, shape=(len(cells),), size=size)
    result = vf.solve(pulled(s, 3e6, 3e6, 3e9), GRID, petsc_options=options)
    expected = np.eye(len(cells))[0] * 1e-4 * CREEP
    assert result.probe(size) == pytest.approx(expected, abs=1e-10)
    assert result.probe(0 * size) == pytest.approx(-expected, abs=1e-10)
    assert solver in result.stats.solver
    assert result.n < 30


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, GAMG])
def test_shear_leaves_no_mean_rotation_far_from_the_origin(options):
    s = Space([3, 2], shape=(2,), size=[2, 1])
    s.mesh.geometry.x[:, :2] += [4e5, 5e6]
    traction = ufl.as_matrix([[0, 1], [1, 0]]) * ufl.FacetNormal(s.mesh)
    result = vf.solve(pulled(s, f=inner(traction, s.v) * ufl.ds), GRID, petsc_options=options)
    # The shear (y, x) has a mean rotation on a 2 by 1 plate: (4 - 1) / (4 + 1).
    expected = CREEP * np.array([0.5 * 1.6, 1 * 0.4])
    assert result.probe([4e5 + 2, 5e6 + 1]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("options", [None, GAMG])
@pytest.mark.parametrize("grid", [GRID, vf.Graded(1.0, 100)])
@pytest.mark.parametrize("written", ["terms", "mass"])
def test_kelvin_voigt(written, grid, options):
    s = Space([3, 2], shape=(2,))
    viscous = {"terms": [(D(1), stiffness(s, 2))], "mass": stiffness(s, 2)}[written]
    problem = pulled(s, **({"terms": None} | {written: viscous}))
    result = vf.solve(problem, grid, petsc_options=options)
    assert result.probe([1, 1]) == pytest.approx([0.5 - 0.5 * np.exp(-0.5), 0], abs=1e-7)


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, GAMG])
def test_rollers_and_hinges_leave_some_motions_free(options):
    s = Space([3, 2], shape=(2,))
    ends = [vf.Dirichlet(x, s.domain.facets(side), 0) for x, side in [(0, "left"), (0.1, "right")]]
    result = vf.solve(pulled(s, f=None, bcs=ends), GRID, petsc_options=options)
    assert result.probe([0.5, 0.9]) == pytest.approx([0.05, 0], abs=1e-8)
    stress = 0.1 * (1 + np.exp(-1))
    assert result.flux(s.domain.facets("right")) == pytest.approx([stress, 0], abs=1e-6)

    result = vf.solve(pulled(s, bcs=[vf.Dirichlet(0.0, point=[0, 0])]), GRID, petsc_options=options)
    angle = 3 / 8  # With it, the stretch (x, 0) is orthogonal to the rotation (-y, x).
    assert result.probe([1, 1]) == pytest.approx(CREEP * np.array([1 - angle, angle]), abs=1e-6)
    assert result.flux() == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, LU])
def test_an_incompressible_bar(options):
    s = Mixed([3, 2], (2, (2,)), (1, ()))
    (u, p), (v, q) = s.u, s.v
    shear = inner(sym(grad(u)), sym(grad(v))) * dx
    problem = vf.Problem(
        s.V,
        terms=[(RELAXING, shear)],
        A=shear - (p * div(v) + q * div(u)) * dx,
        f=v[0] * s.domain.ds("right") - v[0] * s.domain.ds("left"),
    )
    result = vf.solve(problem, GRID, petsc_options=options)
    assert result.probe([1, 1]) == pytest.approx([CREEP / 4, -CREEP / 4, -0.5], abs=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, GAMG])
@pytest.mark.parametrize("contrast", [3.0, 1.0])
def test_a_periodic_laminate_under_a_mean_strain(contrast, options):
    """With no contrast, the load is what rounding leaves of tractions that cancel."""
    s = Space([6, 3], shape=(2,), size=[1, 0.7])
    modulus = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    modulus.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, contrast))
    sides = [("left", "right"), ("bottom", "top")]
    problem = vf.Problem(
        s.V,
        terms=[(D(1), modulus * inner(sym(grad(s.u)), sym(grad(s.v))) * dx)],
        f=-modulus * s.v[0].dx(0) * dx,
        bcs=[vf.Periodic(*map(s.domain.facets, pair)) for pair in sides],
    )
    result = vf.solve(problem, GRID, petsc_options=options)
    peak = (contrast - 1) / (contrast + 1) / 4
    found = result.probe([[0.5, 0.3], [1, 0.7]])
    np.testing.assert_allclose(found, [[peak, 0], [-peak, 0]], atol=1e-7)


def conducting(s, f, **changes):
    return vf.Problem(s.V, **({"terms": [(D(0.5), s.laplace)], "f": f, "t": s.t} | changes))


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, GAMG])
def test_a_scalar_whose_source_leaves_through_a_side(options):
    s = Space([3, 2], 2)
    f = s.number(2) * s.v * dx - s.number(2) * s.v * s.domain.ds("right")
    result = vf.solve(conducting(s, f), GRID, petsc_options=options)
    assert result.probe([1, 1]) == pytest.approx(-2 / 3 * 2 / np.sqrt(np.pi), abs=1e-6)
    assert result.mean() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("options", [None, LU])
def test_a_stiffness_that_depends_on_time_and_on_the_strain(options):
    s = Space([3, 2], shape=(2,))
    load = pulled(s, 1 + s.t + s.t**3, 1 + s.t + s.t**3).f  # For the strain t.

    def f(u):
        return load - u[0].dx(0) ** 3 * s.v[0].dx(0) * dx

    problem = pulled(s, terms=[(D(1), stiffness(s))], f=f)
    result = vf.solve(problem, GRID, petsc_options=options)
    assert result.probe([1, 1]) == pytest.approx([0.5, 0], abs=1e-6)
    ageing = (1 + s.t**2) * inner(sym(grad(s.u)), sym(grad(s.v))) * dx
    problem = pulled(s, terms=[(D(1), stiffness(s))], A=ageing, f=load)
    result = vf.solve(problem, GRID, petsc_options=options)
    assert result.probe([1, 1]) == pytest.approx([0.5, 0], abs=1e-6)


@pytest.mark.ranks
def test_separate_bodies_are_each_free():
    points = np.array([[0.0], [0.5], [1], [2], [3], [4]])[: 6 * (COMM.rank == 0)]
    cells = np.array([[0, 1], [1, 2], [3, 4], [4, 5]])[: 4 * (COMM.rank == 0)]
    mesh = create_mesh(COMM, "interval", 1, cells, points)
    s = Space(None, domain=vf.Domain(mesh, {}, {}))
    outward = ufl.FacetNormal(mesh)[0] * s.v * ufl.ds
    result = vf.solve(conducting(s, outward, terms=[], A=s.laplace), GRID)
    assert result.probe([0, 1, 2, 4]) == pytest.approx([-0.5, 0.5, -1, 1])
    across = ufl.conditional(s.x[0] < 1.5, 2.0, -1.0) * s.v * dx
    with pytest.raises(vf.InputError, match=r"level in the body around \[(0.5|3)\]"):
        vf.solve(conducting(s, across), GRID)


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, GAMG])
def test_loads_that_do_not_balance_are_refused(options):
    def refused(problem, message):
        reached = [0.0]
        with pytest.raises(vf.InputError, match=message):
            reached += (state.t for state in vf.steps(problem, GRID, petsc_options=options))
        return reached[-1]

    s = Space([3, 2], shape=(2,))
    refused(pulled(s, 1.0, 1.001), "translation along x.*Balance them.*point=")
    couple = s.v[1] * s.domain.ds("right") - s.v[1] * s.domain.ds("left")
    refused(pulled(s, f=couple), "rotation about z")
    rollers = [vf.Dirichlet(0.0, s.domain.facets("left"), 0)]
    refused(pulled(s, f=couple + s.v[1] * dx, bcs=rollers), "translation along y")
    pulse = ufl.conditional(abs(s.t - 0.7) < 1e-4, 1.1, 1.0)
    assert refused(pulled(s, 1.0, pulse), "translation along x") <= 0.7
    refused(pulled(s, f=None), "singular: a rigid motion")


@pytest.mark.parametrize("options", [None, LU])
def test_a_potential_whose_charges_must_balance(options):
    """A wave of charge decays by diffusion and by drift. Added charge is neutralised, up to 5%."""
    s = Mixed([8], (4, ()), (4, ()))
    (c, p), (w, q) = s.u, s.v

    def charged(rate):
        return vf.Problem(
            s.V,
            mass=c * w * dx,
            A=((0.01 * c + p).dx(0) * w.dx(0) + p.dx(0) * q.dx(0) - c * q) * dx,
            f=(s.number(rate) * w - q) * dx,
            u0=lambda x: np.array([1 + np.cos(2 * np.pi * x[0]), 0 * x[0]]),
            bcs=[vf.Periodic(s.domain.facets("left"), s.domain.facets("right"))],
        )

    wave = np.exp(-1 - 0.04 * np.pi**2)
    result = vf.solve(charged(0), GRID, petsc_options=options)
    assert result.probe([0]) == pytest.approx([1 + wave, wave / (2 * np.pi) ** 2], abs=1e-6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = vf.solve(charged(0.01), GRID, petsc_options=options)
    assert COMM.rank or "resists the level of field 1" in str(caught[0].message)
    assert result.probe([0]) == pytest.approx([1.01 + wave, wave / (2 * np.pi) ** 2], abs=1e-6)
    assert result.n < 20
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(vf.InputError, match="resists the level of field 1"),
    ):
        vf.solve(charged(1), GRID, petsc_options=options)


def test_a_rigid_motion_in_the_start_is_removed():
    s = Space([3, 2], shape=(2,))
    problem = pulled(
        s, terms=[(D(1), stiffness(s))], u0=lambda x: np.array([300 + 2 * x[0] - x[1], x[0]])
    )
    for state in vf.steps(problem, GRID):
        assert state.probe([1, 1]) == pytest.approx([0.5 + 0.5 * np.exp(-state.t), 0], abs=1e-7)


def test_a_level_that_matters_is_not_chosen():
    """With a flow, or a conductivity that depends on u, the mean 0 would be a guess."""
    s = Space([3, 2], 2)
    f = s.number(2) * s.v * dx - s.number(2) * s.v * s.domain.ds("right")
    for problem in (
        conducting(s, f, A=s.u.dx(0) * s.v * dx),
        conducting(s, lambda u: f - u**2 * inner(grad(u), grad(s.v)) * dx),
    ):
        with pytest.raises(vf.InputError, match=r"singular.*point="):
            vf.solve(problem, GRID, petsc_options=GAMG)


@pytest.mark.serial
def test_a_slight_imbalance_is_spread_with_a_warning():
    s = Space([3, 2], shape=(2,))
    with pytest.warns(UserWarning, match="translation along x.* by 5e-06"):
        result = vf.solve(pulled(s, 1.0, 1.00001), GRID)
    assert result.probe([1, 1]) == pytest.approx([CREEP / 2, 0], abs=1e-5)


def test_a_weak_spring_is_no_free_motion():
    s = Space([3, 2], shape=(2,))
    problem = pulled(s, 1.0, 1.001, A=stiffness(s) + s.number(1e-6) * s.mass)
    assert vf.solve(problem, GRID).mean() == pytest.approx([1000, 0], abs=1e-3)


@pytest.mark.ranks
def test_resuming_on_another_number_of_ranks(folder):
    def build(comm):
        return pulled(Space([3, 2], shape=(2,), comm=comm))

    on_root(COMM, lambda: interrupt(build(MPI.COMM_SELF), GRID, folder / "c", 1))
    result = vf.solve(build(COMM), GRID, checkpoints=vf.Checkpoints(folder / "c", resume=True))
    assert result.probe([1, 1]) == pytest.approx([CREEP / 2, 0], abs=1e-7)


@pytest.mark.serial
def test_a_case_of_a_sphere_with_no_capacity(tmp_path):
    case = """
        mesh = { cells = [4], degree = 2, symmetry = "spherical" }
        equation = { capacity = 0, diffusion = 1, source = 6 }
        boundary = [{ on = "right", flux = -2 }]
        time = { end = 1, tolerance = 1e-6 }
        output = { probes = { centre = [0] } }
    """
    cli("run", save(tmp_path, case), "--out", tmp_path / "out")
    assert float(rows(tmp_path / "out/series.csv")[-1]["centre"]) == pytest.approx(0.6)
