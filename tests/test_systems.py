"""Solids, fluids and mixed spaces on any number of ranks: values, files, restarts, bad input."""

import vide_fem as vf
from mpi4py import MPI
from vide_fem._space.parallel import on_root

import meshio
import numpy as np
import pytest
import ufl
from ufl import div, dx, grad, inner, sym

from helpers import Space
from models import C, D, Mixed
from test_checkpoints import interrupt

COMM, TAYLOR_HOOD = MPI.COMM_WORLD, ((2, (2,)), (1, ()))
LARGE = {"pc_type": "lu"}


def flow(s, viscosity=1.0, density=1.0, **changes):
    (u, p), (v, q) = s.u, s.v
    shear = s.number(viscosity) * inner(grad(u), grad(v)) * dx
    usual = {
        "mass": s.number(density) * inner(u, v) * dx,
        "A": shear - (p * div(v) + q * div(u)) * dx,
        "memory": [(vf.TemperedKernel(0.5, 1.0), shear)],
        "t": s.t,
        "bcs": [vf.Dirichlet((0.0, 0.0), component=0)],
    }
    return vf.Problem(s.V, **(usual | changes))


@pytest.mark.parametrize("options", [None, LARGE])
@pytest.mark.parametrize(
    ("speed", "stress"), [(1.0, 1.0), pytest.param(1e-5, 1e6, marks=pytest.mark.ranks)]
)
def test_a_closed_flow_in_any_units_with_a_pressure_of_mean_0(options, speed, stress):
    s = Mixed([3, 2], *TAYLOR_HOOD)
    (x, y), n = s.x, s.number
    moving = n(speed) * ufl.as_vector([x * x, -2 * x * y, 0])
    pressing = n(stress) * ufl.as_vector([0, 0, x - y])
    problem = flow(s, stress / speed, stress / speed)
    problem, exact = vf.manufacture(problem, [(1.5, 2.0, moving), (0, 9.0, pressing)])
    worst = np.zeros(2)
    for state in vf.steps(problem, vf.Adaptive(1.0, 1e-7), petsc_options=options):
        worst = np.maximum(worst, [state.error(exact, field=i) for i in (0, 1)])
    assert np.all(worst < 3e-7 * np.array([0.12 * speed, 0.41 * stress]))
    assert state.norm(field=1) == pytest.approx(stress * np.exp(-9) / 6**0.5, abs=1e-7 * stress)
    assert state.n < 70


@pytest.mark.parametrize("options", [None, LARGE])
@pytest.mark.parametrize("grid", [vf.Adaptive(1.0, 1e-9), vf.Graded(1.0, 60)])
def test_a_field_that_stays_at_rest_costs_no_steps(grid, options):
    """Gravity moves no fluid, and plane shear has no pressure."""
    s = Mixed([3, 2], *TAYLOR_HOOD)
    result = vf.solve(flow(s, f=-ufl.cos(s.t) * s.v[0][1] * dx), grid, petsc_options=options)
    assert result.probe([0.3, 0.1]) == pytest.approx([0, 0, 0.4 * np.cos(1)], abs=1e-5)
    assert result.n <= 60
    problem, exact = vf.manufacture(flow(s), [(2, 1.0, ufl.as_vector([s.x[1] ** 2, 0, 0]))])
    result = vf.solve(problem, grid, petsc_options=options)
    assert result.error(exact) < 1e-5
    assert result.n <= 60


@pytest.mark.serial
@pytest.mark.parametrize("order", [1, 0.6, 2, 1.5])
def test_an_impulsive_lid_and_a_start_that_is_not_free_of_divergence(order):
    s = Mixed([3, 3], *TAYLOR_HOOD)
    lid = vf.Dirichlet(ufl.conditional(s.t < 0.5, 1.0, 0.0), s.domain.facets("top"), 0)
    problem = flow(
        s,
        mass=None,
        terms=[(D(order), inner(s.u[0], s.v[0]) * dx)],
        u0=lambda x: np.array([np.sin(3 * x[0]), x[0] * x[1], 0 * x[0]]),
        bcs=[
            lid,
            vf.Dirichlet(0.0, component=1),
            vf.Dirichlet(0.0, s.domain.facets(["left", "right", "bottom"]), 0),
        ],
    )
    rough, fine = (
        vf.solve(problem, vf.Adaptive(1.0, tol), save_at=[0.3, 0.6]) for tol in (1e-4, 1e-8)
    )
    graded = vf.solve(
        problem, vf.Graded(1.0, 120), scheme=vf.DiscontinuousGalerkin(4), save_at=[0.3, 0.6]
    )
    for t in (0.3, 0.6, 1.0):
        values = [x.at(t).probe([0.3, 0.6]) for x in (rough, fine, graded)]
        assert values[0] == pytest.approx(values[1], abs=3e-4, rel=3e-4)
        assert values[2] == pytest.approx(values[1], abs=1e-4, rel=1e-4)
    assert fine.n < 300


def test_navier_stokes_with_memory_and_a_viscosity_that_changes():
    s = Mixed([2, 3], *TAYLOR_HOOD)
    (u, p), (v, q), (x, y) = s.u, s.v, s.x

    def inertia(w):
        w = ufl.split(w)[0]
        return -inner(grad(w) * w, v) * dx

    A = ((0.1 + s.t) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    shape = ufl.as_vector([x * x, -2 * x * y, x - y])
    problem, exact = vf.manufacture(flow(s, A=A, f=inertia), [(0, 1.0, 3 * shape), (1.5, 0, shape)])
    for options in (None, LARGE):
        result = vf.solve(problem, vf.Adaptive(1.0, 1e-6), petsc_options=options)
        assert result.error(exact) < 3e-6
        assert result.n < 50


def test_fields_have_their_own_values_arrays_and_pictures(folder):
    s = Mixed([3, 2], *TAYLOR_HOOD)
    inflow = vf.Dirichlet(
        lambda x: np.array([x[1] * (1 - x[1]), 0 * x[0]]), s.domain.facets("left"), 0
    )
    walls = vf.Dirichlet(ufl.as_vector([0 * s.x[0], 0]), s.domain.facets(["top", "bottom"]), 0)
    result = vf.solve(flow(s, bcs=[inflow, walls]), vf.Adaptive(40.0, 1e-8))  # Poiseuille's flow.
    assert result.probe([0.25, 0.5]) == pytest.approx([0.25, 0, 3], abs=1e-6)
    assert result.error(4 * (1 - s.x[0]), field=1) < 1e-6
    assert result.error(lambda x: [x[1] * (1 - x[1]), 0 * x[0]], "H1", field=0) < 1e-6
    assert result.norm("H1 semi", field=1) == pytest.approx(4)
    assert result.flux()[0] == pytest.approx(0, abs=1e-6)
    with pytest.raises(vf.InputError, match="from 0 to 1"):
        result.norm(field=2)
    vf.FieldWriter(folder / "u.pvd").write(result)
    vf.plot_field(result.u, folder / "u.png")
    on_root(COMM, lambda: vf.animate(folder / "u.pvd", folder / "u.gif"))
    data = meshio.read(folder / "u/u_00000.vtu")
    x, y, _ = data.points.T
    np.testing.assert_allclose(data.point_data["u_0"].T, [y * (1 - y), 0 * x, 0 * x], atol=1e-6)
    np.testing.assert_allclose(data.point_data["u_1"], 4 * (1 - x), atol=1e-6)


def solid(s, kernel, **changes):
    """A bar under tension with Poisson's ratio 0, on rollers."""
    stiffness = s.number(2e9) * inner(sym(grad(s.u)), sym(grad(s.v))) * dx
    sides = ["left", "bottom", "back"][: len(s.x)]
    usual = {
        "terms": [(C(kernel, 1), stiffness)],
        "f": s.number(2e6) * ufl.conditional(s.t < 2, 1, 0) * s.v[0] * s.domain.ds("right"),
        "t": s.t,
        "bcs": [vf.Dirichlet(0.0, s.domain.facets(x), i) for i, x in enumerate(sides)],
    }
    return vf.Problem(s.V, **(usual | changes))


@pytest.mark.ranks
@pytest.mark.parametrize("cells", [[3, 2], [9, 9, 9]])
@pytest.mark.parametrize(
    "grid", [vf.Adaptive(4.0, 1e-6), vf.Graded(4.0, 40), np.linspace(0, 4, 41)]
)
def test_creep_and_recovery_of_a_bar(cells, grid):
    def strain(t):
        return 1e-3 * (1 - 0.9 * np.exp(-t / 10))

    s = Space(cells, shape=(len(cells),))
    times = [1e-3, 1.0, 2.0, 2.001, 4.0]
    result = vf.solve(solid(s, vf.PronyKernel([1, 9], [0, 1])), grid, save_at=times)
    found = [state.probe([1.0] * len(cells))[0] for state in result.saved]
    expected = [strain(t) - (t > 2) * strain(t - 2) for t in times]
    assert found == pytest.approx(expected, abs=1e-9)
    assert result.stats.iterations < 60 * result.n


def test_multigrid_leaves_a_clamped_face_where_it_is():
    s = Space([5, 5, 5], 2, shape=(3,))
    problem = solid(
        s,
        vf.PronyKernel([1, 9], [0, 1]),
        A=s.number(5e11) * div(s.u) * div(s.v) * dx,
        bcs=[vf.Dirichlet(0.0, s.domain.facets("left"))],
    )
    found, expected = (
        vf.solve(problem, vf.Adaptive(4.0, 1e-6), petsc_options=x, save_at=[1])
        for x in (None, LARGE)
    )
    assert "gamg" in found.stats.solver
    assert found.at(1).error(expected.at(1).u) < 3e-6 * expected.at(1).norm()
    assert found.at(1).probe([0, 0.3, 0.4]) == pytest.approx([0, 0, 0], abs=1e-18)


def dynamic(comm, v0=1.0, order=1.5):
    s = Mixed([3, 2], *TAYLOR_HOOD, comm=comm)
    (u, _), (v, _) = s.u, s.v
    terms = [
        (D(order), inner(u, v) * dx),
        (C(vf.MittagLefflerKernel(0.9, 0.3), 1), inner(grad(u), grad(v)) * dx),
        (D(0.3, kind="riemann-liouville"), inner(u, v) * dx),
    ]
    f = ufl.conditional(s.t > 0.3, s.x[1], 0) * v[0] * dx
    return flow(
        s, mass=None, terms=terms, f=f, v0=lambda x: v0 * np.array([x[1], 0 * x[0], 0 * x[0]])
    )


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("grid", "history", "n"),
    [
        (vf.Adaptive(1.0, 1e-6), "compressed", 0),
        (vf.Adaptive(1.0, 1e-6), "compressed", 9),
        (vf.Graded(1.0, 20), "full", 11),
    ],
)
def test_resuming_on_another_number_of_ranks(folder, grid, history, n):
    expected = vf.solve(dynamic(COMM), grid, history=history)
    on_root(COMM, lambda: interrupt(dynamic(MPI.COMM_SELF), grid, folder / "c", n, history=history))
    settings = {"history": history, "checkpoints": vf.Checkpoints(folder / "c", resume=True)}
    for change, named in [({"v0": 1.1}, "initial rate"), ({"order": 1.6}, "kernels")]:
        with pytest.raises(vf.InputError, match=named):
            vf.solve(dynamic(COMM, **change), grid, **settings)
    for _ in range(2):  # The second time the run is complete.
        found = vf.solve(dynamic(COMM), grid, **settings)
        assert found.probe([0.3, 0.4]) == pytest.approx(expected.probe([0.3, 0.4]), abs=1e-7)
        assert found.flux() == pytest.approx(expected.flux(), abs=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: D(0), "above 0 and at most 2"),
        (lambda s: D(2.5), "above 0 and at most 2"),
        (lambda s: D(np.nan), "finite"),
        (lambda s: D(0.5, -1), "kappa"),
        (lambda s: D(0.5, kind="grunwald"), "caputo"),
        (lambda s: D(1.5, kind="riemann-liouville"), "below 1"),
        (lambda s: C(vf.TemperedKernel(0.5), 3), "0, 1 or 2"),
        (lambda s: C(0.5), "not a kernel"),
        (lambda s: vf.MittagLefflerKernel(1.2, 1), "alpha"),
        (lambda s: vf.MittagLefflerKernel(0.5, 0), "tau"),
        (lambda s: s.problem(terms=(D(0.5), s.mass)), "list of pairs"),
        (lambda s: s.problem(terms=[(vf.TemperedKernel(0.5), s.mass)]), "Convolution"),
        (lambda s: s.problem(memory=[(D(0.5), s.mass)]), "Move it to terms"),
        (lambda s: s.problem(terms=[(D(0.5), s.t * s.mass)]), "term 1 contains the time"),
        (lambda s: s.problem(terms=[], A=None, memory=[]), "no term"),
        (lambda s: s.problem(v0=1.0), "v0 is given"),
        (lambda s: s.problem(terms=[(D(0.9), s.mass)], v0=s.x[0]), "v0 is given"),
        (lambda s: s.problem(terms=[(D(2), s.mass)], v0=(1, 2)), "v0 has shape"),
        (lambda s: s.problem(terms=[(D(2), s.mass)], v0=1 / (0 * s.t + s.t)), "v0 is NaN"),
        (lambda s: s.problem(terms=[(D(0.5), s.number(-1) * s.mass)]), "leading.*negative"),
        (lambda s: s.problem(terms=[(D(1), s.number(-1) * s.mass)]), "leading.*negative"),
        (
            lambda s: s.problem(
                terms=[
                    (D(2), (s.x[0] - 0.4) * s.mass.integrals()[0].integrand() * dx),
                    (D(1), s.mass),
                ]
            ),
            "leading",
        ),
        (lambda s: s.problem(terms=[], A=s.number(-1) * s.laplace), "leading.*negative"),
        (lambda s: s.problem(terms=[(D(0.5), s.laplace)], bcs=[]), "singular: a constant"),
        (lambda s: s.problem(terms=[], A=s.number(0) * s.mass, memory=[]), "singular.*no term"),
    ],
)
def test_bad_terms_are_named(build, message):
    with pytest.raises(vf.InputError, match=message):
        vf.solve(build(Space([3, 3])), vf.Adaptive(1.0, 1e-3))


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, LARGE])
def test_singular_systems_are_named(options):
    def refused(problem, message):
        with pytest.raises(vf.InputError, match=message):
            vf.solve(problem, vf.Adaptive(1.0, 1e-3), petsc_options=options)

    s, kernel = Space([3, 2], shape=(2,)), vf.PronyKernel([1], [1])
    refused(solid(s, kernel, bcs=[]), "singular: a rigid motion")
    hinge = [vf.Dirichlet(0.0, s.domain.facets(x), i) for i, x in enumerate(["bottom", "left"])]
    refused(solid(s, kernel, bcs=hinge), "singular: a rigid motion")
    refused(flow(Mixed([4, 4], (1, (2,)), (1, ()))), "singular.*Taylor-Hood")
    s = Mixed([3, 2], *TAYLOR_HOOD)
    refused(flow(s, A=None), "singular: 12 dofs of field 1 are in no term")
    inlet = vf.Dirichlet(1.0, s.domain.facets("left"), 0)
    refused(flow(s, bcs=[vf.Dirichlet((0, 0), component=0), inlet]), "net flow")


def test_crank_nicolson_says_what_it_cannot_solve():
    s = Space([3])
    for problem in (s.problem(terms=[(D(0.5), s.mass)]), flow(Mixed([3, 2], *TAYLOR_HOOD))):
        with pytest.raises(vf.InputError, match=r"Crank-Nicolson needs.*DiscontinuousGalerkin"):
            vf.solve(problem, vf.Graded(1.0, 4), scheme=vf.CrankNicolson())


@pytest.mark.serial
def test_a_rate_for_a_field_that_has_none_is_reported():
    s = Mixed([2], (1, ()), (1, ()))
    terms = [(D(order), u * v * dx) for order, u, v in zip((2, 1), s.u, s.v, strict=True)]
    with pytest.warns(UserWarning, match="v0 of field 1 has no effect"):
        result = vf.solve(vf.Problem(s.V, terms=terms, v0=3.0), vf.Adaptive(2.0, 1e-6))
    assert result.probe([0.5]) == pytest.approx([6, 0])
