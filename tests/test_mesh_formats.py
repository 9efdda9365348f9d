"""Other programs' meshes: read with their names, or refused or warned about by name."""

import gzip
import itertools
import re

import vide_fem as vf
from mpi4py import MPI
from vide_fem._space.parallel import on_root

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import cli
from helpers import ROOT, Space, python
from mesh_samples import (
    ASSEMBLY,
    DOLFIN,
    NASTRAN,
    NETGEN,
    QUADS,
    SAMPLES,
    TYPED,
    exodus,
    table,
    xdmf,
)
from test_meshes import meshed, pair, size

COMM = MPI.COMM_WORLD


def read(folder, name, content, **options):
    data = content if isinstance(content, bytes) else content.encode()
    on_root(COMM, lambda: (folder / name).write_bytes(data))
    return vf.read_mesh(folder / name, **options)


def moment(measure):
    """The integral of x + 10 y, which tells where a part lies."""
    x = ufl.SpatialCoordinate(measure.ufl_domain())
    return COMM.allreduce(fem.assemble_scalar(fem.form((x[0] + 10 * x[1]) * measure(degree=4))))


def inp(points, cells, kind="CPS3"):
    return f"*Node\n{table(points, ',', 1)}*Element, type={kind}\n{table(cells, ',', 1)}"


@pytest.mark.ranks
@pytest.mark.parametrize("name", SAMPLES)
def test_samples(folder, name):
    content, (far, roof) = SAMPLES[name]
    domain = read(folder, name, content)
    assert domain.notes == ()
    assert [moment(domain.dx()), moment(domain.ds(roof))] == pytest.approx([125, 112.5])
    assert far is None or moment(domain.dx(far)) == pytest.approx(81)
    assert size(domain.ds()) == pytest.approx(14)


def test_sets_that_share_a_name_stay_apart(folder):
    domain = read(folder, "a.inp", ASSEMBLY)
    measures = [
        domain.ds("roof (nodes)"),
        domain.dx("T.Set-1"),
        domain.dx("L.Set-1"),
        domain.dx("L"),
    ]
    assert list(map(size, measures)) == pytest.approx([2, 4, 6, 6])
    with pytest.raises(vf.InputError, match="no region 'Set-1'"):
        domain.dx("Set-1")
    domain = read(folder, "a.e", exodus())
    assert [size(domain.ds(1)), size(domain.ds("1 (nodes)"))] == pytest.approx([5, 2])
    assert size(read(folder, "a.mphtxt", SAMPLES["a.mphtxt"][0]).ds(6)) == pytest.approx(3)


def test_included_and_packed_files(folder):
    head, _, rest = TYPED.partition("*NFILL")
    on_root(COMM, lambda: (folder / "nodes.txt").write_text(head.partition("\n")[2]))
    domain = read(folder, "a.inp", f"*NODE, NSET=low, INPUT=nodes.txt\n*NFILL{rest}")
    assert moment(domain.dx()) == pytest.approx(125)
    on_root(COMM, lambda: (folder / "bulk.bdf").write_text(NASTRAN))
    assert moment(read(folder, "a.bdf", "INCLUDE 'bulk\n.bdf'").dx()) == pytest.approx(125)
    assert size(read(folder, "a.xml.gz", gzip.compress(DOLFIN.encode())).ds(8)) == pytest.approx(5)


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".unv", ".bdf", ".med", ".mesh", ".su2", ".vtk"])
@pytest.mark.parametrize(("dim", "boxes"), [*itertools.product((2, 3), (False, True))])
@pytest.mark.parametrize("order", [1, 2])
def test_exports_of_gmsh(folder, suffix, dim, boxes, order):
    if order == 2 and (suffix == ".su2" or (suffix == ".mesh" and boxes)):
        pytest.skip("Gmsh does not write these.")
    script = pair(dim, boxes, ElementOrder=order, SecondOrderIncomplete=1, SaveElementTagType=2)
    domain = vf.read_mesh(
        meshed(folder, re.sub(r"Physical \w+\((2|5|6)\) = \{[^}]*\}", _alone, script), suffix)
    )
    named = suffix in (".unv", ".med")
    assert size(domain.ds("end" if named or suffix == ".su2" else 1)) == pytest.approx(1)
    assert suffix == ".su2" or size(domain.dx("first" if named else 1)) == pytest.approx(1)
    assert [size(domain.dx()), moment(domain.dx())] == pytest.approx([2, 12])


def _alone(group):
    """Most formats have one number for each element."""
    return (
        re.sub(r"\{[^,]*, ", "{", group[0])
        .replace("(6)", "(5)")
        .replace("=", "+=" if "(6)" in group[0] else "=")
    )


@pytest.mark.serial
@pytest.mark.parametrize(
    ("mode", "compressor", "encoded"),
    [
        ("Ascii", "None", 1),
        ("Binary", "None", 1),
        ("Binary", "ZLib", 1),
        ("Appended", "None", 0),
        ("Appended", "LZMA", 1),
        ("Appended", "ZLib", 0),
    ],
)
@pytest.mark.parametrize("suffix", [".vtu", ".pvtu"])
def test_pieces_that_vtk_writes(folder, suffix, mode, compressor, encoded):
    vtk = pytest.importorskip("vtk")
    source = vtk.vtkCellTypeSource(cell_type=vtk.VTK_QUADRATIC_HEXAHEDRON)
    source.SetBlocksDimensions(4, 1, 2)
    writer = (
        vtk.vtkXMLUnstructuredGridWriter if suffix == ".vtu" else vtk.vtkXMLPUnstructuredGridWriter
    )()
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName(str(folder / f"a{suffix}"))
    writer.SetNumberOfPieces(2)
    writer.SetEncodeAppendedData(encoded)
    getattr(writer, f"SetDataModeTo{mode}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    if suffix == ".pvtu":
        writer.SetEndPiece(1)
    writer.Write()
    domain = vf.read_mesh(folder / f"a{suffix}")
    assert [moment(domain.dx()), size(domain.ds())] == pytest.approx([56, 28])
    if suffix == ".pvtu":
        with pytest.warns(UserWarning, match=r"one partition.*a\.pvtu"):
            vf.read_mesh(folder / "a_1.vtu")


@pytest.mark.parametrize("seed", range(3))
def test_middle_nodes_in_any_order(folder, seed):
    corners = [
        (0, 0, 0),
        (1, 0, 0),
        (1, 1, 0),
        (0, 1, 0),
        (0, 0, 1),
        (1, 0, 1),
        (1, 1, 1),
        (0, 1, 1),
    ]
    others = [x for x in itertools.product((0, 0.5, 1), repeat=3) if 0.5 in x]
    cube = np.vstack([corners, np.random.default_rng(seed).permutation(others)])
    points, cells = np.unique(np.vstack([cube, cube + np.eye(3)[0]]), axis=0, return_inverse=True)
    points[:, 2] *= 1 + 0.3 * points[:, 0] * (2 - points[:, 0])
    domain = read(folder, "a.g", exodus(points, "HEX27", 1 + cells.reshape(2, 27), side=5))
    assert [size(domain.dx()), size(domain.ds("roof"))] == pytest.approx([2.4, 2])


@pytest.mark.filterwarnings("ignore:.*Choose with tags")
def test_several_arrays_of_tags(folder):
    text = xdmf(("material", *QUADS, [1, 2]), ("zone", *QUADS, [2, 1]))
    assert size(read(folder, "a.xdmf", text, tags="zone").dx(1)) == pytest.approx(6)
    domain = read(folder, "a.xdmf", text)
    assert size(domain.dx(1)) == pytest.approx(4)
    assert "'material', and not of 'zone'" in domain.notes[0]


SQUARE, FAN = [(0, 0), (1, 0), (1, 1), (0, 1)], [(1, 2, 5), (2, 3, 5), (3, 4, 5), (4, 1, 5)]
TETRAHEDRA = (
    [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0.2, 0.2, 0.5)],
    [(1, 2, 3, 4), (1, 3, 2, 5)],
)
DOUBTFUL = {
    "folded": ("a.inp", inp([*SQUARE, (0.5, -0.2)], FAN)),
    "folded, or": ("a.inp", inp(*TETRAHEDRA, "C3D4")),
    "overlap": ("a.inp", inp([(0, 0), (2, 0), (0.5, 0.5), (0, 2)], [(1, 2, 3, 4)], "CPS4")),
    "2 separate parts": ("a.inp", inp([*SQUARE, (0.5, 0.5)], FAN[::2])),
    "2 node.* same place": ("a.inp", ASSEMBLY.replace("*Tie,", "*Amplitude,")),
    "hanging": ("a.inp", inp([*SQUARE, (0.5, 0.5)], [(1, 2, 3), (1, 5, 4), (5, 3, 4)])),
    "CAX4.*axisymmetric": ("a.inp", TYPED.replace("CPS4", "CAX4")),
    "SPRINGA": ("a.inp", TYPED + "*Element, type=SPRINGA\n50, 1, 23"),
    "EQUATION": ("a.inp", TYPED + "*Equation\n2\n1, 11, 1, 3, 11, -1"),
    "stick out": ("a.inp", TYPED + "*Node\n70, 9, 9\n*Element, type=B21\n50, 23, 70"),
    "TIE.*do not match": ("a.inp", ASSEMBLY.replace("2, 2, 0\n3, 2, 3", "2, 1.9, 0\n3, 2, 3")),
    "RBE2": ("a.bdf", NASTRAN.replace("ENDDATA", "RBE2,9,1,123,6\nENDDATA")),
    "cut short": ("a.bdf", NASTRAN.partition("CROD")[0]),
    "periodic": ("a.vol", NETGEN.replace("endmesh", "identifications\n1\n1 3 1\nendmesh")),
    "partition": ("a.e.4.0", exodus()),
}


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:In .*")
@pytest.mark.parametrize("cause", DOUBTFUL)
def test_what_is_doubtful_is_named(folder, cause):
    assert re.search(cause, " ".join(read(folder, *DOUBTFUL[cause]).notes))


REFUSED = {
    "flat, with no area": ("a.inp", inp([*SQUARE, (0.5, 0)], FAN)),
    "disagree about the nodes": (
        "a.inp",
        inp(
            [*SQUARE, (0.5, 0), (1, 0.5), (0.5, 0.5), (0.5, 1)],
            [(1, 2, 3, 5, 6, 7), (1, 3, 4, 7, 8, 2)],
            "CPS6",
        ),
    ),
    "share more than one facet": (
        "a.inp",
        inp([*SQUARE, (0.2, 0.8)], [(1, 2, 3, 5), (1, 5, 3, 4)], "CPS4"),
    ),
    "NCOPY": ("a.inp", TYPED + "*NCOPY, OLD SET=low, CHANGE NUMBER=100, SHIFT\n1, 0"),
    "generates too much": ("a.inp", TYPED.replace("1, 2, 1, 1, 2,", "1, 99999, 1, 1, 99999,")),
    "no .End Instance": ("a.inp", ASSEMBLY.partition("*End Instance")[0]),
    "node 1 is defined twice": ("a.inp", TYPED + "*NODE\n1, 4, 4"),
    "again and again": ("a.inp", "*Include, input=a.inp"),
    "gone.txt.*missing": ("a.inp", "*Node, input=gone.txt"),
    "system 2 is not defined": ("a.bdf", NASTRAN.replace("CORD2C  2", "CORD2C  4")),
    "repeats cards": ("a.bdf", NASTRAN.replace("GRID,6,,5.,2.", "=,*1,=,*3.,=")),
    "cut short": ("a.su2", SAMPLES["a.su2"][0].replace("NELEM= 2", "NELEM= 2000000000")),
    "far more entries": (
        "a.vtk",
        "# vtk DataFile Version 2.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 999999999 double",
    ),
    "unpacks": ("a.vol.gz", gzip.compress(bytes(50_000_000))),
}


@pytest.mark.ranks
@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_named(folder, cause):
    with pytest.raises(vf.InputError, match=cause):
        read(folder, *REFUSED[cause])


@pytest.mark.serial
def test_gmsh_declarations(folder, capsys):
    periodic = pair() + "Periodic Curve {b[0]} = {line[1]} Translate {2, 0, 0};"
    for binary, version in itertools.product((0, 1), (2.2, 4.1)):
        cli(
            "mesh",
            meshed(folder, f"Mesh.Binary = {binary}; Mesh.MshFileVersion = {version};{periodic}"),
        )
        assert re.search("Checks:.*periodic", capsys.readouterr().out, re.S)
    for split in (0, 1):
        saving = f'Mesh.PartitionSplitMeshFiles = {split}; Save "{folder}/part.msh";\n'
        meshed(folder, pair() + "Mesh 2; PartitionMesh 2; " + saving)
    assert vf.read_mesh(folder / "part.msh").notes == ()
    with pytest.warns(UserWarning, match="one partition"):
        vf.read_mesh(folder / "part_1.msh")


@pytest.mark.serial
def test_a_flux_on_a_group_that_is_partly_inside(folder):
    domain = read(folder, "a.inp", TYPED + "*Surface, name=ring\n1, S1\n1, S2")
    with pytest.warns(UserWarning, match="1 facet.*'ring' are interior"):
        s = Space([], domain=domain)
        assert vf.solve(
            vf.Problem(s.V, f=s.v * domain.ds("ring")), [0, 1]
        ).integral() == pytest.approx(2)


@pytest.mark.ranks
def test_probes_on_a_curved_rim_and_not_beyond(folder):
    angles = np.linspace(0, 2 * np.pi, 25)[:-1]
    rim = [*zip(np.cos(angles), np.sin(angles), strict=True), (0, 0)]
    s = Space(
        [], domain=read(folder, "a.inp", inp(rim, [(i, i % 24 + 1, 25) for i in range(1, 25)]))
    )
    state = next(vf.steps(s.problem(u0=s.x[0]), [0, 1]))
    between = np.array([(np.cos(a), np.sin(a)) for a in (0.13, 1.0, 2.5, 4.0)])
    assert state.probe(between) == pytest.approx(between[:, 0], abs=0.009)
    with pytest.raises(vf.InputError, match="outside"):
        state.probe(1.04 * between[0])
    with pytest.raises(vf.InputError, match="outside"):
        next(vf.steps(Space([4, 4]).problem(), [0, 1])).probe([1.001, 0.9])


@pytest.mark.ranks
def test_rods_that_branch(folder):
    """Rods of lengths 1, 2 and 4 meet. The joint's value is their ends' mean, by conductance."""
    ends = np.array([(1, 0), (0, 2), (-4, 0)])
    points = [(0, 0), *(end * i / 5 for end in ends for i in range(1, 6))]
    rods = [(1 if i % 5 == 2 else i - 1, i) for i in range(2, 17)]
    s = Space([], domain=read(folder, "a.inp", inp(points, rods, "DC1D2")))
    problem = s.problem(memory=[], u0=0.0, bcs=[vf.Dirichlet(s.x[0] + s.x[1])])
    assert vf.solve(problem, vf.Adaptive(200.0, 1e-6)).probe([0, 0]) == pytest.approx(1 / 1.75)


@pytest.mark.serial
def test_damaged_files_are_read_or_refused(folder):
    (folder / "plate.msh").write_bytes((ROOT / "meshes/lshape.msh").read_bytes())
    more = [folder / "plate.msh"]
    for suffix, binary in ((".unv", 0), (".msh", 1), (".med", 0)):
        script = pair(Binary=binary, ElementOrder=2 - binary)
        more.append(meshed(folder, script, suffix))
    counts = re.findall(
        r"\d+", python(ROOT / "tests/fuzz_meshes.py", 40, 1, *more).splitlines()[-1]
    )
    assert sum(map(int, counts)) == 40 * (len(SAMPLES) + 4)
    assert min(map(int, counts)) > 40
