"""Meshes in the formats that people bring, written here and measured after reading."""

import itertools

import vide_fem as vf
from mpi4py import MPI
from vide_fem._space.parallel import on_root

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import ROOT, Space

COMM = MPI.COMM_WORLD


def size(measure):
    return COMM.allreduce(fem.assemble_scalar(fem.form(1 * measure(degree=4))))


def written(folder, name, text):
    on_root(COMM, lambda: (folder / name).write_text(text))
    return folder / name


@pytest.mark.ranks
def test_our_meshes():
    plate = vf.read_mesh(ROOT / "meshes/plate.msh")
    assert size(plate.dx("core")) == pytest.approx(np.pi * 0.22**2, rel=2e-3)
    assert size(plate.dx([1, "shell"])) == pytest.approx(1)
    assert size(plate.ds(["rim", "left"])) == pytest.approx(4)
    assert size(plate.ds(7)) == pytest.approx(1)
    assert size(plate.dS("interface")) == pytest.approx(2 * np.pi * 0.22, rel=1e-3)
    with pytest.raises(vf.InputError, match="dS"):
        plate.ds("interface")
    with pytest.raises(vf.InputError, match=r"'core' \(1\), 'shell' \(2\).*mean 'core'"):
        plate.dx("cor")
    assert size(vf.read_mesh(ROOT / "meshes/lshape.msh").ds("notch")) == pytest.approx(2)
    assert size(vf.read_mesh(ROOT / "meshes/bracket.msh").dx("wall")) == pytest.approx(1.6e-5)


# Two unit squares or cubes side by side. Number 1 is used twice, and the unnamed groups overlap.
PAIR = """
Point(1) = {0, 0, 0, 0.6}; line[] = Extrude {0, 1, 0} {Point{1}; LAYERS};
a[] = Extrude {1, 0, 0} {Curve{line[1]}; LAYERS}; b[] = Extrude {1, 0, 0} {Curve{a[0]}; LAYERS};
If (DIM == 2)
  Physical Surface("first", 1) = {a[1]}; Physical Curve("end", 1) = {line[1]};
  Physical Curve(5) = {line[1], b[0]}; Physical Curve(6) = {b[0]};
  If (!Mesh.SaveAll) Physical Surface(2) = {a[1], b[1]}; EndIf
Else
  c[] = Extrude {0, 0, 1} {Surface{a[1], b[1]}; LAYERS};
  Physical Volume("first", 1) = {c[1]}; Physical Surface("end", 1) = {a[1]};
  Physical Surface(5) = {a[1], b[1]}; Physical Surface(6) = {b[1]};
  If (!Mesh.SaveAll) Physical Volume(2) = {c[1], c[7]}; EndIf
EndIf
"""


def meshed(folder, script, suffix=".msh"):
    gmsh = pytest.importorskip("gmsh")

    def work():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        (folder / "mesh.geo").write_text(script)
        gmsh.open(str(folder / "mesh.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(folder / f"mesh{suffix}"))
        gmsh.finalize()

    on_root(COMM, work)
    return folder / f"mesh{suffix}"


def pair(dim=2, boxes=False, **options):
    settings = "".join(f"Mesh.{key} = {value};\n" for key, value in options.items())
    layers = "Layers{2};" + " Recombine;" * boxes
    return settings + PAIR.replace("DIM", str(dim)).replace("LAYERS", layers)


def assert_is_pair(domain, numbers=True):
    assert [size(domain.dx()), size(domain.dx("first"))] == pytest.approx([2, 1])
    if numbers:
        assert [size(domain.ds(x)) for x in ("end", 1, 5, 6)] == pytest.approx([1, 1, 2, 1])
    # Node order: a quadratic is integrated exactly only if every cell is untwisted.
    x = ufl.SpatialCoordinate(domain.mesh)
    moment = fem.assemble_scalar(fem.form(x[0] ** 2 * x[1] * domain.dx()(degree=4)))
    assert COMM.allreduce(moment) == pytest.approx(4 / 3)


@pytest.mark.parametrize(
    ("version", "binary", "save_all"),
    [*itertools.product((2.2, 4.1), (0, 1), [0]), (4.1, 0, 1), (4.1, 1, 1)],
)
def test_gmsh_formats(folder, version, binary, save_all):
    script = pair(MshFileVersion=version, Binary=binary, SaveAll=save_all)
    domain = vf.read_mesh(meshed(folder, script))
    assert domain.mesh.geometry.dim == 2
    assert_is_pair(domain)


@pytest.mark.parametrize("suffix", [".msh", ".inp"])
@pytest.mark.parametrize(("dim", "boxes"), [*itertools.product((2, 3), (False, True))])
@pytest.mark.parametrize("order", ["first", "second", "serendipity"])
def test_cell_shapes_and_orders(folder, suffix, dim, boxes, order):
    incomplete = int(order == "serendipity" or suffix == ".inp")
    script = pair(dim, boxes, ElementOrder=1 + (order != "first"), SecondOrderIncomplete=incomplete)
    domain = vf.read_mesh(meshed(folder, script, suffix))
    assert_is_pair(domain, numbers=suffix == ".msh")
    assert size(domain.ds("end")) == pytest.approx(1)


def test_a_geo_script_of_a_curved_surface_in_3d(folder):
    pytest.importorskip("gmsh")
    script = """SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Delete {Volume{1};}
    Mesh.ElementOrder = 2; Mesh.MeshSizeMax = 0.3;"""
    s = Space([], 2, domain=vf.read_mesh(written(folder, "sphere.geo", script)))
    assert size(s.domain.dx()) == pytest.approx(4 * np.pi, rel=1e-3)
    result = vf.solve(s.problem(memory=[], bcs=[], u0=s.x[2]), vf.Graded(0.5, 64))
    assert result.probe([0, 0, 1]) == pytest.approx(np.exp(-1), rel=2e-3)


POINTS = np.array([[9, 9, 0], [0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [3, 0, 0], [3, 1, 0.0]])
TRIANGLES = np.array([[1, 2, 3], [1, 3, 4], [2, 5, 6], [2, 6, 3]])
LINES = np.array([[1, 4], [2, 5]])


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf", "a.med", "inline.xdmf", "two.xdmf"])
def test_files_from_meshio(folder, name):
    cells, tags = [("triangle", TRIANGLES), ("line", LINES)], [[7, 7, 8, 8], [1, 2]]
    extra = {"boundaries": folder / "lines.xdmf"} if name == "two.xdmf" else {}

    def work():
        count = 1 if extra else 2
        data = {"cell_tags" if name == "a.med" else "markers": list(map(np.array, tags[:count]))}
        mesh = meshio.Mesh(POINTS, cells[:count], cell_data=data)
        mesh.cell_tags = {7: ["near", "both"], 8: ["both"], 1: ["end"]}
        mesh.write(folder / name, **({"data_format": "XML"} if "inline" in name else {}))
        reversed_lines = [("line", len(POINTS) - 1 - LINES)]
        meshio.Mesh(POINTS[::-1], reversed_lines, cell_data={"f": [tags[1]]}).write(
            folder / "lines.xdmf"
        )

    on_root(COMM, work)
    domain = vf.read_mesh(folder / name, **extra)
    measures = [domain.dx(7), domain.dx(8), domain.ds(1), domain.ds(2)]
    assert list(map(size, measures)) == pytest.approx([1, 2, 1, 2])
    if name == "a.med":
        measures = [domain.dx("near"), domain.dx("both"), domain.ds("end")]
        assert list(map(size, measures)) == pytest.approx([1, 3, 1])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_xdmf_from_dolfinx(folder, cell):
    mesh = dolfinx.mesh.create_unit_square(COMM, 3, 3, getattr(dolfinx.mesh.CellType, cell))
    mesh.topology.create_connectivity(1, 2)
    with dolfinx.io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dim, name in ((2, "cells"), (1, "facets")):
            entities = dolfinx.mesh.locate_entities(
                mesh, dim, lambda x, d=dim: x[0] < 0.4 * (d - 1) + 0.01
            )
            tags = dolfinx.mesh.meshtags(mesh, dim, entities, 4)
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    domain = vf.read_mesh(folder / "a.xdmf")
    assert [size(domain.dx(4)), size(domain.ds(4))] == pytest.approx([1 / 3, 1], rel=1e-13)


ABAQUS = """*Heading
** A heat-transfer model with gaps in its numbering, a triangle and a quadrilateral.
*Part, name=P
*Node
10, 0., 0.
20, 1., 0.
30, 1., 1.
40, 0., 1.
55, 2., 0.
99, 7., 7.
*Element, type=DC2D4
5, 10, 20, 30, 40
*Element, type=DC2D3, elset=Tip
8, 20, 55, 30
*Elset, elset=All, generate
5, 8, 3
*End Part
*Instance, name=P-1, part=P
*End Instance
*Nset, nset=Floor, instance=P-1
10, 20, 55
*Elset, elset=_S, internal, instance=P-1
5,
*Surface, type=ELEMENT, name=Wall
_S, S4
"""


@pytest.mark.ranks
def test_abaqus_sets_and_mixed_cells(folder):
    domain = vf.read_mesh(written(folder, "a.inp", ABAQUS))
    measures = [domain.dx("Tip"), domain.dx("all"), domain.ds("Floor"), domain.ds("Wall")]
    assert list(map(size, measures)) == pytest.approx([0.5, 1.5, 2, 1])


@pytest.mark.ranks
def test_more_ranks_than_cells(folder):
    text = "*Node\n1,0,0\n2,1,0\n3,0,1\n*Element,type=CPS3\n1,1,2,3\n*Nset,nset=e\n1,2\n"
    s = Space([], 2, domain=vf.read_mesh(written(folder, "one.inp", text)))
    problem = s.problem(u0=0.0, bcs=[vf.Dirichlet(1.0, s.domain.facets("e"))])
    result = vf.solve(problem, vf.Graded(50.0, 200), checkpoints=vf.Checkpoints(folder / "c"))
    assert result.probe([0.2, 0.7]) == pytest.approx(1, abs=1e-4)
    assert result.flux() == pytest.approx(0, abs=1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.msh", "hello", "MeshFormat"),
        ("a.msh", (ROOT / "meshes/plate.msh").read_text()[:9000], "cut short"),
        ("a.vtu", "<", "Cannot read"),
        ("a.step", "", "Cannot read"),
        ("a.inp", "*Node\n1,0,0\n*Element,type=CPS3\n1,1,2,3", "not defined"),
        (
            "a.inp",
            "*Node\n"
            + "".join(f"{i},{i},0,0\n" for i in range(6))
            + "*Element,type=C3D6\n1,0,1,2,3,4,5",
            "one kind",
        ),
    ],
    ids=range(6),
)
def test_bad_files(folder, name, text, cause):
    with pytest.raises(vf.InputError, match=cause):
        vf.read_mesh(written(folder, name, text))
    with pytest.raises(vf.InputError, match="no mesh file"):
        vf.read_mesh(folder / "absent.msh")
