"""Periodic sides and values at a point."""

import re
import tomllib

import vide_fem as vf
from mpi4py import MPI
from vide_fem._space.folding import Folding
from vide_fem._space.parallel import on_root
from vide_fem._space.problem.periodic import originals
from vide_fem._space.problem.spaces import components, owned, positions

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import linalg
from ufl import div, dx, grad, inner, pi, sin

from cases import cli, rows, save
from family import dense, vector
from helpers import Space
from models import Mixed
from test_checkpoints import interrupt

COMM = MPI.COMM_WORLD
TAYLOR_HOOD = ((2, (2,)), (1, ()))
GAMG = {"ksp_type": "gmres", "pc_type": "gamg"}
LU = {"pc_type": "lu"}
SIDES = [("left", "right"), ("top", "bottom"), ("back", "front")]


def pairs(s, axes):
    return [vf.Periodic(*map(s.domain.facets, SIDES[axis])) for axis in axes]


def from_all(values, comm=COMM):
    return np.concatenate(comm.allgather(values), axis=-1)


def dense_copies(V, periods):
    """P, from the positions of all dofs modulo the periods, which are given by axis."""
    x = np.repeat(positions(V), V.dofmap.index_map_bs, axis=0)[: owned(V)]
    x = from_all(x.T, V.mesh.comm).T
    kinds = from_all(components(V)[: owned(V)], V.mesh.comm)
    cell = np.round((x - x.min(axis=0)) / np.ptp(x, axis=0).clip(1e-300) * 720720).astype(int)
    wrapped = cell.copy()
    wrapped[:, periods] %= 720720
    kept = np.flatnonzero(np.all(cell == wrapped, axis=1))
    same = np.all(wrapped[:, None] == cell[kept], axis=2) & (kinds[:, None] == kinds[kept])
    return same.astype(float)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("build", "axes"),
    [
        (lambda: Space([1]), [0]),
        (lambda: Space([5], 3, size=[3e-9]), [0]),
        (lambda: Space([3, 1], 4, size=[2e6, 1e3]), [1]),
        (lambda: Space([3, 2], 3, shape=(2,)), [0, 1]),
        (lambda: Mixed([3, 2], *TAYLOR_HOOD), [1, 0]),
        (lambda: Space([2, 3, 2], 2), [0, 2]),
        (lambda: Space([2, 1, 2], 3), [2, 0, 1, 0]),
    ],
)
def test_folding_is_that_of_a_dense_matrix(build, axes):
    s = build()
    P = dense_copies(s.V, axes)
    folding = Folding(COMM, originals(s.V, pairs(s, axes)), s.V.dofmap.index_map_bs)
    first = s.V.dofmap.index_map.local_range[0] * s.V.dofmap.index_map_bs
    dofs = slice(first, first + owned(s.V))
    unknowns = slice(folding.first, folding.first + folding.size)
    random = np.random.default_rng(1)
    x = random.normal(size=(2, P.shape[1]))
    r = random.normal(size=(2, len(P)))
    assert folding.total == P.shape[1]
    assert np.array_equal(from_all(folding.expand(x[:, unknowns])), x @ P.T)
    assert np.array_equal(from_all(folding.select((P @ x[0])[dofs])), x[0])
    assert from_all(folding.restrict(r[:, dofs])) == pytest.approx(r @ P)
    assert from_all(folding.mean(r[0, dofs])) == pytest.approx(r[0] @ P / P.sum(axis=0))
    assert np.array_equal(from_all(folding.maximum(r[0, dofs] + 9)), (P.T * (r[0] + 9)).max(axis=1))

    K = random.normal(size=(len(P), len(P))) * (random.random((len(P), len(P))) < 0.3)
    keys = random.permutation(np.flatnonzero(K[dofs]))
    plan = folding.entries(keys)
    folded = np.zeros((folding.size, folding.total))
    folded.flat[plan.keys] = plan(K[dofs].flat[keys])
    np.testing.assert_allclose(from_all(folded.T).T, P.T @ K @ P, atol=1e-13)


def drifting(s, axes=(0, 1), held=(), **changes):
    """Advection and diffusion with memory, under a load that is not periodic itself."""
    usual = {
        "A": s.number(0.05) * s.laplace + s.u.dx(0) * s.v * dx,
        "memory": [(vf.PronyKernel([0.2], [3.0]), s.laplace)],
        "f": s.x[0] ** 2 * s.v * dx,
        "u0": lambda x: np.cos(2 * np.pi * x[0]) * (2 + np.sin(2 * np.pi * x[1])),
        "bcs": [*pairs(s, axes), *held],
    }
    return s.problem(**(usual | changes))


def drifted(cells, axes, point=None):
    """`drifting` at t = 1 as a Function on one rank, by the exponential of a dense matrix.

    At a ``point`` the value is 0.
    """
    s = Space(cells, 2, comm=MPI.COMM_SELF)
    problem = drifting(s, axes)
    x = s.V.tabulate_dof_coordinates()
    P = dense_copies(s.V, list(axes))
    start = problem.u0(x.T) @ P / P.sum(axis=0)
    M = dense(s.mass)
    if point is not None:
        P = P[:, P[np.argmin(np.linalg.norm(x[:, :2] - point, axis=1))] == 0]
        start = np.linalg.solve(P.T @ M @ P, P.T @ M @ problem.u0(x.T))
    M, A, B = (P.T @ K @ P for K in (M, dense(problem.A), dense(s.laplace)))
    n = len(M)
    rates = np.zeros((2 * n + 1, 2 * n + 1))  # Of u, of its convolution, and of 1.
    rates[:n] = np.linalg.solve(M, np.column_stack([-A, -0.2 * B, vector(problem.f) @ P]))
    rates[n:-1, :-1] = np.hstack([np.eye(n), -3 * np.eye(n)])
    u = fem.Function(s.V)
    u.x.array[:] = P @ (linalg.expm(rates) @ np.concatenate([start, 0 * start, [1]]))[:n]
    return u


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("grid", "settings", "error"),
    [
        (vf.Adaptive(1.0, 1e-8), {}, 1e-7),
        (vf.Adaptive(1.0, 1e-8), {"petsc_options": GAMG}, 1e-7),
        (vf.Graded(1.0, 400), {}, 1e-4),
        (vf.Adaptive(1.0, 1e-4), {"scheme": vf.CrankNicolson()}, 5e-4),
    ],
)
@pytest.mark.parametrize(("axes", "point"), [((0, 1), None), ((0,), None), ((1, 0), [1, 1])])
def test_against_a_dense_exponential(axes, point, grid, settings, error):
    held = [] if point is None else [vf.Dirichlet(0.0, point=point)]
    result = vf.solve(drifting(Space([4, 3], 2), axes, held), grid, **settings)
    expected = drifted([4, 3], axes, point)
    nodes = expected.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(result.probe(nodes), expected.x.array, rtol=0, atol=error)


@pytest.mark.ranks
@pytest.mark.parametrize("cells", [[1], [2], [7], [64, 60], [3, 3, 3]])
def test_a_mode_of_the_lattice_decays_at_its_own_rate(cells):
    """The largest takes Crank-Nicolson steps in a reduced basis, the least has one unknown."""
    s = Space(cells, size=[2e-3] * len(cells))
    angle = 2 * np.pi / cells[0]
    rate = 6e-8 * (cells[0] / 2e-3) ** 2 * (1 - np.cos(angle)) / (2 + np.cos(angle))
    problem = s.problem(
        A=s.number(1e-8) * s.laplace,
        memory=[],
        u0=lambda x: 300 + np.cos(np.pi * x[0] / 1e-3),
        bcs=pairs(s, range(len(cells))),
    )
    for grid in (vf.Adaptive(5.0, 1e-6), np.linspace(0, 1, 301) ** 2 * 5):
        result = vf.solve(problem, grid)
        assert result.probe([2e-3] * len(cells)) - 300 == pytest.approx(np.exp(-5 * rate), abs=5e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("grid", [vf.Adaptive(1.0, 1e-6), vf.Graded(1.0, 200)])
def test_a_moving_load_and_a_nonlinear_source(grid):
    """Burgers' equation, with the load for which a sine travels round the ring."""
    s = Space([8], 6)
    exact = sin(2 * pi * (s.x[0] - s.t))

    def steady(u):
        return (u * u.dx(0) * s.v + 0.1 * u.dx(0) * s.v.dx(0)) * dx(degree=20)

    def f(u):
        return steady(exact) - exact.dx(0) * s.v * dx(degree=20) - steady(u)

    result = vf.solve(vf.Problem(s.V, f=f, t=s.t, u0=exact, bcs=pairs(s, [0])), grid)
    assert result.error(exact) < (3e-6 if isinstance(grid, vf.Adaptive) else 5e-4)


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, LU])
def test_a_channel_whose_walls_are_the_rest_of_the_exterior(options):
    s = Mixed([3, 2], *TAYLOR_HOOD)
    (u, p), (v, q) = s.u, s.v
    problem = vf.Problem(
        s.V,
        mass=inner(u, v) * dx,
        A=(inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        f=(2 * v[0] - v[1]) * dx,
        bcs=[vf.Dirichlet((0, 0), component=0), *pairs(s, [0])],
    )
    result = vf.solve(problem, vf.Adaptive(5.0, 1e-8), petsc_options=options)
    assert result.probe([1, 0.25]) == pytest.approx([3 / 16, 0, 0.25], abs=1e-7)
    assert result.flux() == pytest.approx([-2, 1, 0], abs=1e-6)
    assert result.flux(s.domain.facets("top"))[0] == pytest.approx(-1, abs=1e-6)
    pinned = vf.Problem(
        s.V,
        mass=problem.mass,
        A=problem.A,
        f=problem.f,
        bcs=[*problem.bcs, vf.Dirichlet(7.0, point=[1, 1], component=2)],
    )
    result = vf.solve(pinned, vf.Adaptive(5.0, 1e-8), petsc_options=options)
    assert result.probe([0.4, 0.25]) == pytest.approx([3 / 16, 0, 7.75], abs=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("grid", [vf.Adaptive(1.0, 1e-6), vf.Graded(1.0, 8)])
def test_a_value_holds_all_copies_and_the_later_one_wins(grid):
    s = Space([4, 3], 2)
    held = [
        vf.Dirichlet(1.0, s.domain.facets("right")),
        vf.Dirichlet(2 + s.t * s.x[0], s.domain.facets("bottom")),
        vf.Dirichlet(sin(s.t + s.x[1]), point=[0, 1]),
    ]
    result = vf.solve(drifting(s, [0], held), grid)
    found = result.probe([[0, 0.5], [0.25, 0], [0, 0], [1, 0], [1, 1]])
    assert found == pytest.approx([1, 2.25, 2.5, 2.5, np.sin(2)])


@pytest.mark.ranks
@pytest.mark.parametrize("grid", [vf.Adaptive(9.0, 1e-8), vf.Graded(9.0, 300)])
def test_a_point_takes_the_heat_of_a_ring(grid):
    s = Space([4], 2)
    bcs = [*pairs(s, [0]), vf.Dirichlet(1.0, point=0.25)]
    result = vf.solve(s.problem(memory=[], f=s.number(2) * s.v * dx, u0=1.0, bcs=bcs), grid)
    assert result.probe([[0.75], [0], [1]]) == pytest.approx([1.25, 1.1875, 1.1875], abs=1e-6)
    assert result.flux() == pytest.approx(-2, abs=1e-5)
    assert result.flux(s.domain.facets("left")) == pytest.approx(0.5, abs=1e-5)
    assert result.flux(s.domain.facets("right")) == pytest.approx(-0.5, abs=1e-5)


@pytest.mark.ranks
@pytest.mark.parametrize("axes", [[0], [0, 1]])
def test_the_flux_through_a_periodic_side_with_memory(axes):
    """It is that of the exact gradient, also where the side meets a wall or another side."""
    s = Space([8, 2], 6)
    shape = sin(2 * pi * s.x[0]) + (s.x[1] ** 2 if len(axes) == 1 else 0)
    walls = [vf.Dirichlet(s.t * shape)] * (len(axes) == 1)
    operator = -div(grad(shape)) * s.v * dx(degree=14)
    problem = s.problem(
        memory=[(vf.PronyKernel([1], [0]), s.laplace)],
        f=shape * s.v * dx(degree=14) + (s.t + s.t**2 / 2) * operator,
        u0=0.0,
        bcs=pairs(s, axes) + walls,
    )
    result = vf.solve(problem, vf.Adaptive(1.0, 1e-8))
    fluxes = [result.flux(s.domain.facets(x)) for x in ("left", "right", "top", "bottom")]
    assert fluxes == pytest.approx([-3 * np.pi, 3 * np.pi, 3 * len(walls), 0], abs=1e-4)
    assert result.flux() == pytest.approx(3 * len(walls), abs=1e-4)


@pytest.mark.ranks
def test_a_manufactured_solution_keeps_its_sides_and_points():
    s = Space([4, 3], 2)
    problem = drifting(s, [0], [vf.Dirichlet(0.0, point=[0.5, 1])])
    problem, exact = vf.manufacture(problem, [(1.5, 1.0, 1 + s.x[1] ** 2)])
    assert [type(bc) for bc in problem.bcs] == [vf.Periodic, vf.Dirichlet]
    assert vf.solve(problem, vf.Adaptive(1.0, 1e-7)).error(exact) < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize("grid", [vf.Adaptive(1.0, 1e-7), vf.Graded(1.0, 30)])
def test_resuming_on_other_ranks_needs_the_same_constraints(folder, grid):
    def build(comm, axes=(0, 1), point=(0.5, 0.5)):
        return drifting(Space([4, 3], 2, comm=comm), axes, [vf.Dirichlet(0.0, point=point)])

    on_root(COMM, lambda: interrupt(build(MPI.COMM_SELF), grid, folder / "c", 5))
    checkpoints = vf.Checkpoints(folder / "c", resume=True)
    for axes in ([], [0]):
        with pytest.raises(vf.InputError, match="changed: the periodic sides"):
            vf.solve(build(COMM, axes), grid, checkpoints=checkpoints)
    with pytest.raises(vf.InputError, match="changed: the boundary values"):
        vf.solve(build(COMM, point=(0.25, 0.5)), grid, checkpoints=checkpoints)
    found = vf.solve(build(COMM, (1, 0)), grid, checkpoints=checkpoints)
    expected = vf.solve(build(COMM), grid)
    assert found.probe([[1, 1], [0.1, 0.7]]) == pytest.approx(
        expected.probe([[0, 0], [0.1, 0.7]]), abs=1e-7
    )
    assert found.flux() == pytest.approx(expected.flux(), abs=1e-6)


def bent(change, cells=(4, 3)):
    """A space on a box whose nodes ``change`` moves in place."""
    domain = vf.box_domain(cells)
    change(domain.mesh.geometry.x.T)
    return Space(None, 2, domain=domain)


@pytest.mark.ranks
def test_a_slanted_cell_far_from_the_origin():
    def slant(x):
        x[:2] = 4e6 + x[0] + 0.3 * x[1] ** 2, x[1] + 0.4 * x[0]

    s = bent(slant)
    result = vf.solve(drifting(s, [0], f=None), vf.Graded(0.1, 4))
    found = result.probe([[4e6 + 0.3 / 9, 1 / 3], [4e6 + 1 + 0.3 / 9, 1 / 3 + 0.4], [4e6, 0]])
    assert found[0] == pytest.approx(found[1], abs=1e-7)
    assert abs(found[0] - found[2]) > 0.01


def sides(s, first, second):
    return vf.Periodic(s.domain.facets(first), s.domain.facets(second))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (lambda s: sides(s, "left", "top"), r"translates.*\[0, 0\] to \[0, 1\]"),
        (lambda s: sides(s, "left", "left"), "in common"),
        (lambda s: sides(s, ["left", "top"], ["right", "bottom"]), "do not match.*Gmsh"),
        (lambda s: vf.Periodic("left", "right"), r"domain.facets\(name\)"),
        (lambda s: vf.Periodic([], s.domain.facets("left")), "no facets"),
        (lambda s: vf.Periodic([0], [10**6]), "not in the mesh"),
        (
            lambda s: vf.Periodic(
                s.domain.facets("left"), mesh.locate_entities(s.mesh, 1, lambda x: x[0] == 0.5)
            ),
            "inside the mesh",
        ),
        (lambda s: vf.Dirichlet(0.0, point=[0.26, 0.3]), r"nearest is at \[0.25, 0.33333333"),
        (lambda s: vf.Dirichlet(0.0, point=[9, 9]), r"nearest is at \[1, 1\]"),
        (lambda s: vf.Dirichlet(0.0, point=[0]), "2 finite coordinate"),
        (lambda s: vf.Dirichlet(0.0, point=[[0, 0], [1, 1]]), "one condition for each"),
        (lambda s: vf.Dirichlet(0.0, s.domain.facets(), point=[0, 0]), "both facets and a point"),
    ],
)
def test_bad_conditions_are_named(condition, message):
    s = Space([4, 3], 2)
    with pytest.raises(vf.InputError, match=message):
        vf.solve(drifting(s, [], [condition(s)]), vf.Graded(1.0, 2))


@pytest.mark.ranks
def test_meshes_and_elements_that_cannot_be_tied_are_named():
    def refused(s, bcs, message):
        with pytest.raises(vf.InputError, match=message):
            vf.solve(vf.Problem(s.V, bcs=bcs), vf.Graded(1.0, 2))

    def grade(x):
        x[1] += 0.01 * x[0] * x[1] * (1 - x[1])

    s = bent(grade)
    refused(s, pairs(s, [0]), r"do not match: the second has a node at \[1, ")
    s = Space([4, 3], 2)
    refused(s, [*pairs(s, [0, 1]), vf.Dirichlet(0.0)], "all of that is periodic")
    s.V = fem.functionspace(s.mesh, ("DG", 1))
    refused(s, pairs(s, [0]), "discontinuous.*continuous Lagrange")
    refused(s, [vf.Dirichlet(0.0, point=[0.5, 0])], "several nodes")
    s.V = fem.functionspace(s.mesh, ("RT", 1))
    refused(s, pairs(s, [0]), "values at points.*Lagrange")
    refused(s, [vf.Dirichlet(0.0, point=[0, 0])], "values at points.*Lagrange")

    s = Mixed([3, 2], *TAYLOR_HOOD)
    refused(s, [vf.Dirichlet(0.0, point=[0.5, 0])], "no node of component 2")

    s = Space([2, 2, 2])  # The same nodes, but a twist turns the diagonals on one face.
    x = s.mesh.geometry.x
    x[:, 1] = np.where(x[:, 0] == 1, 1 - x[:, 1], x[:, 1])
    refused(s, pairs(s, [0]), "the second has a facet at")


@pytest.mark.serial
def test_integrals_over_all_facets_are_warned_of():
    s = Space([4, 3], 2)
    with pytest.warns(UserWarning, match="all of ds, which acts on the periodic sides too"):
        drifting(s, f=s.v * ufl.ds)
    with pytest.warns(UserWarning, match="dS, which leaves out the periodic sides"):
        drifting(s, A=inner(ufl.jump(grad(s.u)), ufl.jump(grad(s.v))) * ufl.dS)


CASE = """
[parameters]
k = 1.0
where = 0.5
[mesh]
cells = [4, 2]
degree = 2
[equation]
diffusion = "k"
source = 2
[[boundary]]
periodic = ["left", "right"]
[[boundary]]
SECOND
[time]
end = 30
tolerance = 1e-7
[output]
probes = { side = [1, 0.5], wall = [0.5, 0] }
fluxes = ["top", "left"]
"""


@pytest.mark.parametrize(
    ("section", "expected"),
    [
        ("value = 1", {"side": 1.25, "wall": 1, "flux_top": -1, "flux_left": 0}),
        ("transfer = 2\nambient = 0", {"side": 0.75, "wall": 0.5, "flux_top": -1, "flux_left": 0}),
        ('at = ["where", 0]\nvalue = "t"', {"wall": 30, "flux_top": 0}),
    ],
)
def test_a_case(folder, section, expected):
    on_root(COMM, lambda: save(folder, CASE.replace("SECOND", section)))
    cli("run", folder / "case.toml", "--out", folder / "out")
    last = rows(folder / "out/series.csv")[-1]
    assert {key: float(last[key]) for key in expected} == pytest.approx(expected, abs=1e-6)


@pytest.mark.serial
def test_a_case_is_swept_and_fitted(tmp_path):
    case = save(tmp_path, CASE.replace("SECOND", "value = 1"))
    cli("sweep", case, "--vary", "k=0.5,2", "--out", tmp_path / "sweep")
    found = [float(row["side"]) for row in rows(tmp_path / "sweep/results.csv")]
    assert found == pytest.approx([1.5, 1.125], abs=1e-6)
    data = save(tmp_path, "t,side\n20,1.1001\n25,1.0999\n28,1.1\n", "data.csv")
    cli("fit", case, "--data", data, "--vary", "k", "--out", tmp_path / "fit")
    fitted = tomllib.loads((tmp_path / "fit/fitted.toml").read_text())
    assert fitted["parameters"]["k"] == pytest.approx(2.5, rel=1e-4)
    assert fitted["boundary"][0] == {"periodic": ["left", "right"]}


@pytest.mark.serial
@pytest.mark.parametrize(
    ("section", "settings", "message"),
    [
        ('periodic = "top"', [], "boundary.2.periodic: must name two"),
        ('periodic = ["top", "botom"]', [], "boundary.2.periodic: .*Did you mean 'bottom'"),
        ('periodic = ["top", "left"]', [], "boundary.2.periodic: .*translates"),
        ('periodic = ["top", "bottom"]\nvalue = 0', [], "boundary.2.periodic: stands alone"),
        ('on = "left"\nflux = 1', [], "boundary.2.on: this is a periodic side"),
        ("at = [0.3, 0]\nvalue = 0", [], r"boundary.2.at: .*nearest is at \[0.25, 0\]"),
        ("at = [0, 0]\nflux = 1", [], "boundary.2.at: a point takes only a value"),
        ('at = [0, 0]\non = "top"\nvalue = 1', [], "boundary.2: at stands in place of on"),
        ("value = 0", ["--set", "mesh.symmetry=axial"], "boundary.1.periodic: x is the radius"),
        ("periodic = [3, 4]\n[[boundary]]\nflux = 1", [], "boundary.3.on: all of the boundary"),
    ],
)
def test_bad_sections_are_named(tmp_path, capsys, section, settings, message):
    case = save(tmp_path, CASE.replace("SECOND", section))
    cli("run", case, "--out", tmp_path / "out", *settings, status=2)
    assert re.search(message, capsys.readouterr().err)
