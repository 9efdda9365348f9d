"""What users of DOLFINx write gives the right number, or a message with the cause."""

import math

import vide_fem as vf
from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import Space

ROOT_ONLY = pytest.mark.serial  # Only the first rank warns.
GRIDS = pytest.mark.parametrize("grid", [vf.Graded(1.0, 200, 1.0), vf.Adaptive(1.0, 1e-6)])


def mixed(*shapes):
    """Degree 2 for the first part, and 1 for the others."""
    domain = vf.box_domain([3, 3])
    parts = [basix.ufl.element("P", "triangle", 1 + (not i), shape=x) for i, x in enumerate(shapes)]
    V = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    return domain, V, ufl.TrialFunction(V), ufl.TestFunction(V)


@GRIDS
@pytest.mark.filterwarnings("ignore:.*callable that reads the time")
def test_callables_that_read_the_time(grid):
    s = Space([4], 2)

    def exact(x):
        return x[0] ** 2 + 2 * s.t.value

    result = vf.solve(s.problem(memory=[], u0=exact, bcs=[vf.Dirichlet(exact)]), grid)
    assert result.probe([[0.0], [0.5]]) == pytest.approx([2, 2.25])
    assert result.at(1 - 1e-3).error(exact) < 1e-7


def test_a_callable_that_changes_between_steps():
    s, level = Space([4]), [0.0]
    problem = s.problem(memory=[], u0=0.0, bcs=[vf.Dirichlet(lambda x: level[0] + 0 * x[0])])
    for state in vf.steps(problem, vf.Adaptive(9.0, 1e-5, max_step=1.0)):
        level[0] = 3.0 * (state.t > 1)
    assert state.probe([0.5]) == pytest.approx(3, abs=1e-4)


@ROOT_ONLY
def test_a_source_that_takes_its_argument_for_the_time():
    s = Space([4])
    with pytest.warns(UserWarning, match=r"f\(u\) is given the solution"):
        s.problem(f=lambda t: ufl.cos(t) * s.v * ufl.dx)


@pytest.mark.ranks
def test_parts_of_the_solution_in_the_source():
    _, V, _, v = mixed((2,), ())

    def f(w):
        return (w.split()[1] * v[1] - w.sub(0).sub(1) * v[2] + w.sub(0)[0] * v[0]) * ufl.dx

    result = vf.solve(vf.Problem(V, f=f, u0=(2, 0, 1)), vf.Adaptive(1.0, 1e-7))
    assert result.integral() == pytest.approx([2 * math.e, math.sin(1), math.cos(1)], abs=1e-6)
    with pytest.raises(vf.InputError, match="called only once"):
        vf.Problem(V, f=lambda w: w.sub(1).collapse() * v[0] * ufl.dx)


@pytest.mark.ranks
@pytest.mark.parametrize("start", ["numbers", "callable", "expression"])
def test_a_mixed_space(folder, start):
    domain, V, u, v = mixed((2,), ())
    x = ufl.SpatialCoordinate(domain.mesh)
    u0 = {
        "numbers": (1, 2, 3),
        "callable": lambda x: np.outer([2, 4, 6], x[0]),
        "expression": ufl.as_vector([2 * x[1], 2, 3]),
    }[start]
    A, f = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, (v[1] + 2 * v[2]) * ufl.dx
    bcs = [vf.Dirichlet(5.0, domain.facets("left"), 1), vf.Dirichlet(0.0, component=2)]
    problem, checkpoints = (
        vf.Problem(V, A=A, f=f, u0=u0, bcs=bcs),
        vf.Checkpoints(folder / "c", resume=True),
    )
    assert next(vf.steps(problem, [0, 1])).integral() == pytest.approx([1, 2, 3])
    vf.solve(problem, vf.Adaptive(0.1, 1e-5), checkpoints=checkpoints)
    result = vf.solve(problem, vf.Adaptive(20.0, 1e-5), checkpoints=checkpoints)
    assert result.integral()[:2] == pytest.approx([1, 5 + 1 / 3], abs=1e-4)
    assert result.probe([1, 0.5]) == pytest.approx([1, 5.5, 0], abs=1e-4)
    assert result.flux() == pytest.approx([0, -1, -2], abs=1e-3)
    vf.FieldWriter(folder / "u.pvd").write(result)
    vf.plot_field(result.u, folder / "u.png")


@pytest.mark.parametrize("family", ["N1curl", "RT", "legendre"])
def test_dofs_that_are_not_values(folder, family):
    element = basix.ufl.element("DG", "triangle", 2, basix.LagrangeVariant.legendre)
    V = fem.functionspace(
        vf.box_domain([3, 3]).mesh, element if family == "legendre" else (family, 1)
    )
    value = 3.0 if family == "legendre" else (3.0, -1.0)
    result = vf.solve(vf.Problem(V, u0=value), [0, 1])
    assert result.integral() == pytest.approx(value)
    assert result.probe([0.3, 0.4]) == pytest.approx(value)
    with pytest.raises(vf.InputError, match="Lagrange"):
        result.flux()
    with pytest.raises(vf.InputError, match="Lagrange"):
        next(vf.steps(vf.Problem(V), [0, 1], checkpoints=vf.Checkpoints(folder / "c")))


@pytest.mark.ranks
def test_ghosts_that_were_not_updated():
    s = Space([6, 6])
    q, count = fem.Function(s.V), s.V.dofmap.index_map.size_local
    q.x.array[:count] = 1
    problem = vf.Problem(s.V, mass=q * s.u * s.v * ufl.dx, f=(g := q.copy()) * s.v * ufl.dx)
    for state in vf.steps(problem, [0, 1, 2]):
        g.x.array[:count] = 1 + 2 * state.n
    assert state.integral() == pytest.approx(4)


@GRIDS
def test_a_flux_is_that_of_the_data_it_was_solved_with(grid):
    s = Space([4])
    q, h = s.number(3), s.number(2)
    A = s.laplace + h * s.u * s.v * s.domain.ds("right")
    result = vf.solve(vf.Problem(s.V, A=A, f=q * s.v * s.domain.ds("left")), grid)
    q.value, h.value = 7.0, 0.0
    fluxes = [result.flux(s.domain.facets(side)) for side in ("left", "right")]
    assert fluxes == pytest.approx([3, -2 * result.probe([1])], abs=1e-4)
    assert (q.value, h.value) == (7, 0)


@pytest.mark.ranks
def test_measures_of_several_kinds_in_one_form():
    s = Space([4, 4])
    ds, mesh = s.domain.ds, s.mesh
    diagonal = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], x[1]))
    marked = np.union1d(diagonal, s.domain.facets("top")).astype(np.int32)
    own = ufl.Measure("ds", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, marked, 1))
    fine = {"quadrature_degree": 8}
    for f, heat in [
        (s.v * ufl.dx + 2 * s.v * s.domain.dx() + s.v * ufl.ds + s.v * ds("top"), 8),
        (s.v * ds(["left", "top", "right"]) + 21 * s.x[1] ** 6 * s.v * ds("left", fine), 6),
        (s.v * ds(["left", "top"]) + s.v * ds(["top", "right"], fine) + 2 * s.v * ds(), 12),
        (s.v * own(1), 1),
    ]:
        assert vf.solve(vf.Problem(s.V, f=f), [0, 1]).integral() == pytest.approx(heat)


@ROOT_ONLY
def test_petsc_options_in_the_environment(monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-log_view -pc_type jacobi")
    for grid in ([0, 1], vf.Adaptive(1.0, 1e-2)):
        with pytest.warns(UserWarning, match="PETSC_OPTIONS sets -pc_type,"):
            vf.solve(Space([4]).problem(), grid)


@pytest.mark.parametrize("cells", [(120, 8), (40, 4, 4)])
def test_multigrid_knows_the_rigid_motions(cells):
    s = Space(cells, shape=(len(cells),), size=[10, 1, 1][: len(cells)])
    strain = ufl.inner(ufl.sym(ufl.grad(s.u)), ufl.sym(ufl.grad(s.v)))
    A = s.number(1e5) * (strain + ufl.div(s.u) * ufl.div(s.v)) * ufl.dx
    problem = vf.Problem(
        s.V, A=A, f=s.v[1] * ufl.dx, bcs=[vf.Dirichlet(0.0, s.domain.facets("left"))]
    )
    direct, result = (
        vf.solve(problem, [0, 1], petsc_options={"pc_type": x}) for x in ("lu", "gamg")
    )
    assert result.integral() == pytest.approx(direct.integral(), abs=1e-7)
    assert result.stats.iterations < 100


@pytest.mark.ranks
@pytest.mark.parametrize("T", [1e5, 1e8])
@pytest.mark.parametrize("automatic", [False, True])
def test_an_insulated_body_keeps_its_heat(T, automatic):
    s = Space([12, 12])
    f, memory = s.number(1 / T) * s.v * ufl.dx, [(vf.TemperedKernel(0.7), s.laplace)]
    problem = s.problem(
        memory=memory, f=f, u0=s.x[0], bcs=[], mass=(1 + s.x[0]) * s.u * s.v * ufl.dx
    )
    result = vf.solve(problem, vf.Adaptive(T, 1e-5) if automatic else vf.Graded(T, 32))
    heat = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form((1 + s.x[0]) * result.u * ufl.dx)))
    assert heat == pytest.approx(5 / 6 + 1, abs=1e-7)
    assert result.probe([0.9, 0.1]) == pytest.approx(heat / 1.5, abs=1e-2)


def test_the_solver_of_large_meshes_takes_long_insulated_steps():
    s = Space([16, 16])
    problem = s.problem(memory=[(vf.TemperedKernel(0.9), s.laplace)], u0=s.x[0], bcs=[])
    result = vf.solve(problem, vf.Adaptive(1e8, 1e-6), petsc_options={"pc_type": "lu"})
    assert result.error(0.5) < 1e-6
    assert result.stats.steps < 50


@ROOT_ONLY
@pytest.mark.parametrize(("dim", "across"), [(1, 0), (2, 2), (3, 2), (3, 20)])
@pytest.mark.parametrize("kind", ["skin", "spot", "flux", "layer", "start", "on a base", "wall"])
def test_data_that_the_mesh_does_not_resolve(dim, kind, across, recwarn):
    if kind in ("flux", "wall") and dim == 1:
        pytest.skip("A point has no width.")
    s = Space([5, across, across][:dim])

    def problem(thin):
        x, width = s.x[0], s.number(1e-3 if thin else 0.7)
        spot = ufl.exp(-(((x - 0.37) / width) ** 2))
        away = (s.x - ufl.as_vector([0.37] * dim)) / width
        k = ufl.conditional(x < s.number(0.37 if thin else 0.4), 1, 10)
        changes = {
            "skin": {"f": ufl.exp(-x / width) * ufl.cos(s.t) * s.v * ufl.dx},
            "spot": {"f": ufl.exp(-ufl.dot(away, away)) * s.v * ufl.dx},
            "flux": {"f": spot * s.v * ufl.ds},
            "layer": {"A": k * ufl.inner(ufl.grad(s.u), ufl.grad(s.v)) * ufl.dx},
            "start": {"u0": spot},
            "on a base": {"f": (300 + spot) * s.v * ufl.dx},
            "wall": {"bcs": [vf.Dirichlet(spot)]},
        }
        return s.problem(**changes[kind])

    vf.solve(problem(False), [0, 1])
    assert not recwarn.list
    with pytest.warns(
        UserWarning, match="mesh does not resolve .* in (f|A|u0|a Dir.*):.*smaller cells"
    ):
        vf.solve(problem(True), [0, 1])
