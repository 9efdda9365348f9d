"""Symmetry, layers, scale and refinement, and what is reported of them, against closed forms."""

import json

import vide_fem as vf
from mpi4py import MPI
from vide_fem._space.mesh import refine
from vide_fem._space.mesh.clean import clean
from vide_fem._space.mesh.nodes import lagrange
from vide_fem._space.mesh.raw import Block, Group, RawMesh
from vide_fem._space.parallel import on_root

import basix
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh
from scipy import special

from cases import cli, numbers, rows, save
from helpers import ROOT, Space

COMM = MPI.COMM_WORLD
PLATE = ROOT / "meshes/plate.msh"


def solved(folder, text, *more, command="run", status=0):
    """The columns of the series, on any number of ranks."""
    case = on_root(COMM, lambda: save(folder, text))
    cli(command, case, "--out", folder / "out", *more, status=status)
    table = rows(folder / "out/series.csv") if command == "run" and not status else [{}]
    return {name: np.array([float(row[name]) for row in table]) for name in table[0]}


def test_a_sphere_with_memory(folder):
    """sin(pi r) / (pi r) is a mode, and oscillates under the kernel 1."""
    series = solved(
        folder,
        """
        mesh = { cells = [8], degree = 5, symmetry = "spherical" }
        time = { end = 0.8, tolerance = 1e-8 }
        boundary = { value = 0 }
        memory = { alpha = 1, diffusion = 1 }
        [equation]
        initial = "if(x > 0, sin(pi*x) / (pi*x), 1)"
        exact = "sin(pi*x) / (pi*x) * cos(pi*t) + 1"
        [output]
        probes = { centre = [0] }
        fluxes = ["right"]
        means = ["all"]
        maxima = ["all"]
        minima = ["all", "left"]
        """,
    )
    t = series["t"]
    height = np.cos(np.pi * t)
    expected = {
        "centre": height,
        "min_left": height,
        "integral": 4 / np.pi * height,
        "l2_norm": (2 / np.pi) ** 0.5 * np.abs(height),
        "l2_error": (4 * np.pi / 3) ** 0.5 + 0 * t,
        "mean_all": 3 / np.pi**2 * height,
        "max_all": np.maximum(height, 0),
        "min_all": np.minimum(height, 0),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(series[name], values, atol=2e-6, err_msg=name)
    np.testing.assert_allclose(series["flux_right"][1:], -4 * np.sin(np.pi * t[1:]), atol=1e-5)


@pytest.mark.ranks
def test_a_solid_cylinder_in_two_dimensions(folder):
    """With no `on`, the value holds on the surface and not on the axis."""
    zero = special.jn_zeros(0, 1)[0]
    terms = [(-(zero**2) / 4) ** k / special.factorial(k) ** 2 for k in range(10)]
    bessel = " + ".join(f"{c} * x^{2 * k}" for k, c in enumerate(terms))
    series = solved(
        folder,
        f"""
        mesh = {{ cells = [5, 8], size = [1, 2], degree = 4, symmetry = "axial" }}
        time = {{ end = 0.1, tolerance = 1e-7 }}
        boundary = {{ value = 0 }}
        equation = {{ diffusion = 1, initial = "({bessel}) * sin(pi*y/2)" }}
        [output]
        probes = {{ axis = [0, 1] }}
        maxima = ["all"]
        times = [0.05]
        lines = {{ cut = {{ from = [0, 0], to = [0, 2], points = 5 }} }}
        """,
    )
    decay = np.exp(-(zero**2 + np.pi**2 / 4) * series["t"])
    for name, factor in [("axis", 1), ("max_all", 1), ("integral", 8 * special.j1(zero) / zero)]:
        np.testing.assert_allclose(series[name], factor * decay, atol=2e-5, err_msg=name)
    t, distance, x, y, u = numbers(folder / "out/lines/cut.csv").T
    assert (list(t), list(x)) == ([0.05] * 5 + [0.1] * 5, [0] * 10)
    assert list(distance) == list(y) == [0, 0.5, 1, 1.5, 2] * 2
    expected = np.exp(-(zero**2 + np.pi**2 / 4) * t) * np.sin(np.pi * y / 2)
    np.testing.assert_allclose(u, expected, atol=2e-5)
    assert (folder / "out/lines/cut.png").exists()


LAYERS = """
[mesh]
origin = 100
scale = 0.001
layers = [
    { name = "a", size = 200, cells = 4, ratio = 8 },
    { name = "b", size = 50, cells = 1 },
    { name = "a", size = 100, cells = 2 },
]
[equation]
diffusion = { a = 2, b = 0.1 }
[[boundary]]
on = "left"
value = 30
[[boundary]]
on = "right"
value = 4
[time]
end = 100
tolerance = 1e-8
[output]
fluxes = ["left"]
means = ["b", "right"]
maxima = ["b"]
minima = ["b", "region 1"]
"""


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("more", "area"), [((), 1), (("mesh.cells=[2]", "mesh.size=[3000]", "mesh.refine=1"), 3)]
)
def test_a_wall_of_layers(folder, more, area):
    series = solved(folder, LAYERS, *(x for setting in more for x in ("--set", setting)))
    flux = 26 / (0.3 / 2 + 0.05 / 0.1)
    last = [series[x][-1] for x in ("flux_left", "max_b", "mean_b", "min_b", "min_region 1")]
    assert last == pytest.approx(
        [area * flux, 30 - 0.1 * flux, 30 - 0.35 * flux, 30 - 0.6 * flux, 4]
    )
    assert series["mean_right"][-1] == pytest.approx(4)
    data = meshio.read(folder / "out/fields/u_00001.vtu")
    nodes = 0.1 + np.array([0, 0.2 / 15, 0.6 / 15, 1.4 / 15, 0.2, 0.25, 0.3, 0.35])
    nodes = np.union1d(nodes, (nodes[1:] + nodes[:-1]) / 2) if more else nodes
    assert np.unique(data.points[:, 0].round(13)) == pytest.approx(nodes)
    middles = data.points[data.cells[0].data, 0].mean(axis=1)
    assert list(data.cell_data["region"][0]) == list(1 + ((middles > 0.3) & (middles < 0.35)))


def test_a_hollow_sphere_in_layers(folder):
    more = ("--set", "mesh.symmetry=spherical", "--set", "mesh.degree=6")
    series = solved(folder, LAYERS, *more)
    resistance = (
        np.diff(-1 / np.array([0.1, 0.3, 0.35, 0.45])) @ [1 / 2, 1 / 0.1, 1 / 2] / (4 * np.pi)
    )
    assert series["flux_left"][-1] == pytest.approx(26 / resistance, rel=1e-6)


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ('mesh.symmetry="axial" mesh.origin=-1', "negative radius -0.001"),
        ('mesh.symmetry="axial" mesh.origin=0', "boundary.1.on: this is the axis"),
        ('mesh.symmetry="spherical" mesh.cells=[2]', "needs a 1D mesh"),
        ('mesh.symmetry="axial" mesh.cells=[2,2]', "needs a flat 1D or 2D mesh"),
        ('mesh.symmetry="round"', '"axial" or "spherical"'),
        ("mesh.layers=[{size=0}]", "mesh.layers.1.size: must be positive"),
        ("mesh.layers=[{size=1},{size=1e-14}]", "lost to rounding"),
        ("mesh.layers=[{size=1,ratio=-2}]", "mesh.layers.1.ratio: must be positive"),
        ("mesh.layers=[{width=1}]", "mesh.layers.1.width: unknown key"),
        ("mesh.layers=[]", "mesh.layers: must be a list"),
        ("mesh.cells=[1,1,1]", "Layers give x"),
        ("mesh.scale=0", "mesh.scale: must be positive"),
        ("mesh.refine=-1", "mesh.refine: must be a whole number from 0"),
        ("mesh.refine=24", "GB of memory"),
        ("mesh.origin=[1,2]", "mesh.origin: give its x"),
        ('output.means=["c"]', "no region or boundary 'c'"),
        ("output.maxima=[1]", '"region 1" or "boundary 1"'),
        ("output.lines={a={from=[5],to=[6]}}", "output.lines.a: the line lies outside"),
        ("output.lines={a={from=[0.2],to=[0.2]}}", "two different points"),
        ("output.lines={a={from=[0.2]}}", "output.lines.a.to: is missing"),
        ('output.lines={"../a"={from=[0.2],to=[0.3]}}', "the name is that of a file"),
        ("output.units={time=1}", "output.units.time: must be a label"),
        ('equation.source="floor(u)"', "cannot take u"),
    ],
)
@pytest.mark.serial
def test_bad_geometry_is_named(folder, capsys, setting, said):
    solved(folder, LAYERS, *(x for part in setting.split() for x in ("--set", part)), status=2)
    assert said in capsys.readouterr().err


def test_lines_pass_holes_and_resume(folder):
    line = "output.lines={cut={from=[0.05],to=[0.45],points=9}}"
    more = ["--set", line, "--set", "output.times=[0,50,150]"]
    solved(folder, LAYERS, *more)
    solved(folder, LAYERS, *more, "--resume", "--set", "time.end=200")
    t, _, x, u = numbers(folder / "out/lines/cut.csv").T
    assert list(t[::9]) == [0, 50, 100, 150, 200]
    assert list(np.isnan(u)) == list(x < 0.09)
    assert u[-9:][[1, -1]] == pytest.approx([30, 4])
    on_root(COMM, lambda: save(folder / "out/lines", "mine", "other.csv"))
    solved(folder, LAYERS, "--overwrite")
    assert [file.name for file in (folder / "out/lines").iterdir()] == ["other.csv"]


@pytest.mark.parametrize("time", ["tolerance = 1e-8", "steps = 7"])
def test_duty_cycles(folder, time):
    series = solved(
        folder,
        f"""
        mesh = {{ cells = [8] }}
        time = {{ end = 10.2, {time} }}
        [equation]
        source = '''(mod(t, 0.3) < 1e-4) * 1e4 + floor(t) + ceil(-t / 4) + t % 2
            + (mod(floor(8*x), 2) == 0)'''
        """,
    )
    assert series["integral"][-1] == pytest.approx(34 + 47 - 8.4 + 10.02 + 5.1, rel=1e-8)


def test_a_duty_cycle_that_travels(folder):
    text = """
        mesh = { cells = [40] }
        time = { end = 3, tolerance = 1e-4 }
        equation = { source = "sin(pi * mod(x - t, 1))^2 * ceil(x + 0.5)" }
    """
    assert solved(folder, text)["integral"][-1] == pytest.approx(2.25, rel=3e-4)


@pytest.mark.ranks
def test_a_mesh_file_keeps_its_names_when_scaled_and_refined():
    coarse, fine = vf.read_mesh(PLATE), vf.read_mesh(PLATE, scale=0.01, refine=2)

    def size(measure):
        return COMM.allreduce(fem.assemble_scalar(fem.form(1 * measure)))

    counts = [x.mesh.topology.index_map(2).size_global for x in (coarse, fine)]
    assert counts[1] == 16 * counts[0]
    assert (fine.regions, fine.boundaries) == (coarse.regions, coarse.boundaries)
    for part in ("core", "shell"):
        assert size(fine.dx(part)) == pytest.approx(1e-4 * size(coarse.dx(part)), rel=1e-12)
    for part in ("rim", "left", None):
        assert size(fine.ds(part)) == pytest.approx(1e-2 * size(coarse.ds(part)), rel=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_halving_any_cell_keeps_its_volume_its_skin_and_its_sets(shape, degree):
    kind, cell = getattr(mesh.CellType, shape), getattr(basix.CellType, shape)
    places, topology = lagrange(shape, degree).points, basix.topology(cell)
    dim, points = places.shape[1], places + np.random.default_rng(1).uniform(0, 0.06, places.shape)
    order = np.argsort(cpp.io.perm_vtk(kind, len(places)))
    side = ["point", "interval", "triangle", "quadrilateral"][len(topology[-2][0]) - 1]
    blocks = [
        Block(shape, order[None]),
        Block(side, np.array(topology[-2][:1]), {Group("a", 1): np.zeros(1, int)}),
    ]
    coarse = clean(RawMesh(points, blocks, node_sets={Group("b", 2): np.array(topology[-2][0])}))
    fine = refine.refined(MPI.COMM_SELF, coarse, 2)
    where, weights = basix.make_quadrature(cell, 8)
    slopes = lagrange(shape, degree).tabulate(1, where)[1:, :, :, 0].transpose(1, 0, 2)
    volumes = [
        np.abs(np.linalg.det(slopes @ x.points[x.cells][:, None])) @ weights for x in (coarse, fine)
    ]
    assert volumes[1].sum() == pytest.approx(volumes[0][0], rel=1e-12)
    assert len(fine.points) == len(lagrange(shape, 4 * degree).points)
    sides, counts = np.unique(
        np.sort(fine.cells[:, topology[-2]], axis=2).reshape(-1, len(topology[-2][0])),
        axis=0,
        return_counts=True,
    )
    assert np.sum(counts == 1) == len(topology[-2]) * 4 ** (dim - 1)
    in_set = np.isin(sides, fine.groups.node_sets[Group("b", 2)]).all(axis=1)
    listed = fine.groups.facets[fine.groups.boundaries[Group("a", 1)]]
    assert len(listed) == 4 ** (dim - 1)
    assert sorted(listed.tolist()) == sides[in_set].tolist()


@pytest.mark.parametrize(
    ("keys", "levels"),
    [
        (f'file = "{PLATE}"', ("--refine", "0,1")),
        (f'file = "{PLATE}"', ("--cells", "8,16")),
        (
            "layers = [{ size = 0.3, cells = 1 }, { size = 0.7, cells = 3, ratio = 2 }]",
            ("--cells", "32,64"),
        ),
    ],
)
def test_converge_refines_files_and_layers(folder, keys, levels):
    text = f"""
        mesh = {{ {keys} }}
        time = {{ end = 0.1, tolerance = 1e-7 }}
        boundary = {{ value = "exp(-t) * sin(x)" }}
        equation = {{ diffusion = 1, initial = "sin(x)", exact = "exp(-t) * sin(x)" }}
    """
    solved(folder, text, *levels, command="converge")
    assert float(rows(folder / "out/convergence.csv")[1]["order"]) == pytest.approx(2, abs=0.1)


@pytest.mark.ranks
@pytest.mark.parametrize("cells", [[3], [3, 2], [2, 2, 1]])
def test_extremes_between_the_nodes(cells):
    s = Space(cells, 2, shape=(2,))
    hill = 1 - sum((x - peak) ** 2 for x, peak in zip(s.x, (0.41, 0.37, 0.83), strict=False))
    problem = vf.Problem(s.V, u0=ufl.as_vector([hill, -s.x[0]]))
    state, right = next(vf.steps(problem, [0, 1])), s.domain.ds("right")
    assert state.maximum() == pytest.approx([1, 0], abs=1e-7)
    assert state.maximum(right) == pytest.approx([1 - 0.59**2, -1], abs=1e-7)
    lowest = 1 - sum(np.array([0.59, 0.63, 0.83][: len(cells)]) ** 2)
    assert state.minimum() == pytest.approx([lowest, -1])
    assert state.mean(right)[1] == pytest.approx(-1)


@pytest.mark.ranks
def test_sweeps_tabulate_at_common_times_and_draw_their_curves(folder):
    text = """
        parameters = { k = 1 }
        mesh = { cells = [2] }
        time = { end = 1, tolerance = 1e-8 }
        equation = { reaction = "k", initial = 1 }
        output = { means = ["all"], units = { time = "h" } }
    """
    solved(folder, text, "--vary", "k=1,3", "--at", "0.25:0.75:3", command="sweep")
    table = rows(folder / "out/results_at.csv")
    k, t, mean = (np.array([float(row[x]) for row in table]) for x in ("k", "t", "mean_all"))
    assert (list(k), list(t)) == ([1] * 3 + [3] * 3, [0.25, 0.5, 0.75] * 2)
    assert mean == pytest.approx(np.exp(-k * t), abs=3e-8)
    assert (folder / "out/sweep_series.png").exists()
    assert json.loads((folder / "out/study.json").read_bytes())["identity"]["output"]["times"]
