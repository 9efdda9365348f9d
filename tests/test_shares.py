"""Meshes, fields, pictures and checkpoints, of which no rank holds the whole."""

import json
import zipfile

import vide_fem as vf
from mpi4py import MPI
from vide_fem._app.output import flat, vtu
from vide_fem._app.output.fields import read_field
from vide_fem._app.output.sampling import Sampler
from vide_fem._engines.checkpoints import zipped
from vide_fem._space.compat import corners_of, geometry_dofmap
from vide_fem._space.mesh import read
from vide_fem._space.parallel import on_root

import dolfinx
import meshio
import numpy as np
import pytest
from dolfinx import fem
from matplotlib import image

from cases import cli
from helpers import ROOT, Space

pytestmark = pytest.mark.ranks
COMM = MPI.COMM_WORLD


def cells_of(mesh):
    """The coordinates of the nodes of all cells, in their original order."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    own = mesh.topology.original_cell_index[:count], mesh.geometry.x[geometry_dofmap(mesh)[:count]]
    numbers, nodes = (np.concatenate(x) for x in zip(*mesh.comm.allgather(own), strict=True))
    assert sorted(numbers) == list(range(len(numbers)))
    return nodes[np.argsort(numbers)]


def parts_of(domain):
    """The middles of the members of each group. A rank must know its ghost cells' groups too."""
    mesh, found = domain.mesh, {}
    for kind, groups, members in [
        (0, domain.regions, domain.cells),
        (1, domain.boundaries, domain.facets),
    ]:
        dim = mesh.topology.dim - kind
        numbering = mesh.topology.index_map(dim)
        local = np.arange(numbering.size_local + numbering.num_ghosts, dtype=np.int32)
        x = np.sort(mesh.geometry.x[corners_of(mesh, dim, local)], axis=1).mean(axis=1).round(9)
        for group in groups:
            own = set(map(tuple, x[members(group)]))
            found[kind, group] = set().union(*mesh.comm.allgather(own))
            assert own >= found[kind, group] & set(
                map(tuple, x[: numbering.size_local if kind else None])
            )
    return found


def assert_same(domain, alone):
    np.testing.assert_array_equal(cells_of(domain.mesh), cells_of(alone.mesh))
    assert list(parts_of(domain).items()) == list(parts_of(alone).items())
    assert [x.partition(", ")[2] for x in domain.notes] == [
        x.partition(", ")[2] for x in alone.notes
    ]


def by_all_ranks(monkeypatch, path, **options):
    with monkeypatch.context() as patch:
        patch.setattr(read, "_on_first_rank", None)
        return vf.read_mesh(path, **options)


@pytest.mark.parametrize("cells", [[1], [7], [1, 1], [5, 3], [2, 7], [1, 1, 1], [3, 4, 2]], ids=str)
def test_a_box_has_the_cells_of_dolfinx_and_their_ghosts(cells):
    domain, dim = vf.box_domain(cells), len(cells)
    make = getattr(dolfinx.mesh, "create_unit_" + ["interval", "square", "cube"][dim - 1])
    np.testing.assert_allclose(cells_of(domain.mesh), cells_of(make(MPI.COMM_SELF, *cells)))
    assert_same(domain, vf.box_domain(cells, comm=MPI.COMM_SELF))
    topology = domain.mesh.topology
    owned = topology.index_map(dim - 1).size_local
    lonely = np.flatnonzero(np.diff(topology.connectivity(dim - 1, dim).offsets)[:owned] == 1)
    assert sorted(lonely) == sorted(domain.facets())


def test_a_box_is_shared_evenly():
    numbering = vf.box_domain([30, 20]).mesh.topology.index_map(2)
    assert numbering.size_local == pytest.approx(1200 / COMM.size, rel=0.1)
    assert numbering.num_ghosts <= 40


@pytest.mark.parametrize(("name", "refine"), [("plate", 0), ("plate", 1), ("bracket", 0)])
def test_a_converted_mesh_is_the_same_mesh(folder, monkeypatch, name, refine):
    source, path = ROOT / f"meshes/{name}.msh", folder / "new/m.xdmf"
    monkeypatch.setattr("vide_fem._app.commands.mesh._list", lambda *_: None)
    cli("mesh", source, "--to", path)
    alone = vf.read_mesh(source, MPI.COMM_SELF, refine=refine, scale=2)
    assert_same(by_all_ranks(monkeypatch, path, refine=refine, scale=2), alone)
    with dolfinx.io.XDMFFile(COMM, path, "r") as file:
        assert len(cells_of(file.read_mesh())) << 2 * refine == len(cells_of(alone.mesh))


@pytest.mark.parametrize(
    ("kind", "points", "cells"),
    [
        ("line3", [[i, i * i, i % 3] for i in range(7)], [[0, 2, 1], [2, 4, 3], [4, 6, 5]]),
        ("line", [[0, 0, 0], [1, 0, 0], [2, 1, 0], [2, -1, 0]], [[0, 1], [1, 2], [1, 3]]),
        ("quad8", [[0, 0], [2, 0], [2, 2], [0, 2], [1, -0.2], [2, 1], [1, 2], [0, 1]], [range(8)]),
        ("hexahedron", [[i % 2, i // 2 % 2, i // 4] for i in range(8)], [[0, 1, 3, 2, 4, 5, 7, 6]]),
    ],
    ids=["curved", "branching", "serendipity", "brick"],
)
def test_other_cells_are_converted(folder, kind, points, cells):
    source = meshio.Mesh(np.array(points, dtype=float), [(kind, np.array(cells))])
    on_root(COMM, lambda: source.write(folder / "m.vtu"))
    cli("mesh", folder / "m.vtu", "--to", folder / "m.xdmf")
    assert_same(vf.read_mesh(folder / "m.xdmf"), vf.read_mesh(folder / "m.vtu", MPI.COMM_SELF))


def test_a_conversion_replaces_nothing_unasked(folder, capsys, monkeypatch):
    source, path = ROOT / "meshes/lshape.msh", folder / "m.xdmf"
    monkeypatch.setattr("vide_fem._app.commands.mesh._list", lambda *_: None)
    cli("mesh", source, "--to", path)
    for arguments, cause in [
        ((source, "--to", path), "Add --overwrite"),
        ((source, "--to", folder / "m.vtu"), "ends in .xdmf"),
        ((path, "--to", path, "--overwrite"), "the mesh that is read"),
    ]:
        cli("mesh", *arguments, status=2)
        assert cause in capsys.readouterr().err or COMM.rank
    cli("mesh", ROOT / "meshes/plate.msh", "--to", path, "--overwrite")
    assert "core" in [x.name for x in vf.read_mesh(path).regions]

    def damage():
        data = bytearray((folder / "m.h5").read_bytes())
        data[len(data) // 2] ^= 1
        (folder / "m.h5").write_bytes(data)

    on_root(COMM, damage)
    with pytest.raises(vf.InputError, match="damaged"):
        vf.read_mesh(path)


def test_the_stored_converted_mesh(monkeypatch):
    """Two squares side by side. The regions overlap, and a boundary had a stray line."""
    with pytest.warns(UserWarning, match="touches no cell") if COMM.rank == 0 else np.errstate():
        domain = by_all_ranks(monkeypatch, ROOT / "tests/stored/mesh1/pair.xdmf")
    sizes = {(x.name, x.number): len(members) for (_, x), members in parts_of(domain).items()}
    assert sizes == {("links ä", 1): 2, ("all", 2): 4, ("end", 1): 1, (None, 7): 2}


def strip(change=lambda points, cells: (points, cells)):
    """Eight triangles in a row, after a point that none uses."""
    points = np.array([[9.0, 9], *([x, y] for x in range(5) for y in range(2))])
    cells = np.array([[i + 1, i + 2, i + 3] for i in range(8)])
    return change(points, cells)


def saved(folder, points, cells):
    def write():
        marks = {"name_to_read": [np.arange(len(cells)) // 5]}
        meshio.write(folder / "m.xdmf", meshio.Mesh(points, [("triangle", cells)], cell_data=marks))
        sides = [("line", np.array([[1, 2], [3, 1]]))]
        meshio.write(folder / "f.xdmf", meshio.Mesh(points, sides, cell_data={"marks": [[3, 4]]}))

    on_root(COMM, write)
    return folder / "m.xdmf"


@pytest.mark.skipif(COMM.size == 1, reason="One rank reads it in the usual way.")
def test_sound_xdmf_files_of_others_are_read_by_all_ranks(folder, monkeypatch):
    path, second = saved(folder, *strip()), {"boundaries": folder / "f.xdmf", "refine": 2}
    alone = vf.read_mesh(path, MPI.COMM_SELF, **second)
    assert_same(by_all_ranks(monkeypatch, path, **second), alone)
    box = vf.box_domain([3, 2, 2])
    some = dolfinx.mesh.locate_entities(box.mesh, 3, lambda x: x[0] < 0.4)
    with dolfinx.io.XDMFFile(COMM, path := folder / "d.xdmf", "w") as file:
        file.write_mesh(box.mesh)
        for name, tags in [
            ("a", box.facet_tags),
            ("b", dolfinx.mesh.meshtags(box.mesh, 3, some, 5)),
        ]:
            tags.name = name
            file.write_meshtags(tags, box.mesh.geometry)
    alone = vf.read_mesh(path, MPI.COMM_SELF, refine=2)
    assert (len(alone.regions), len(alone.boundaries)) == (1, 6)
    assert_same(by_all_ranks(monkeypatch, path, refine=2), alone)


def moved(points, cells):
    points[6] = [2.5, -1]
    return points, cells


def cracked(points, cells):
    cells[4:][cells[4:] == 6] = len(points)
    return np.vstack([points, points[6]]), cells


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("change", "finding"),
    [
        (moved, "folded"),
        (cracked, "same place"),
        (lambda x, cells: (x, np.delete(cells, [3, 4], axis=0)), "2 separate parts"),
        (lambda x, cells: (x, np.vstack([cells, cells[0, ::-1]])), None),
    ],
)
def test_faults_of_xdmf_files_are_found_on_any_ranks(folder, change, finding):
    domain = vf.read_mesh(path := saved(folder, *strip(change)))
    assert finding in " ".join(domain.notes) if finding else not domain.notes
    assert_same(domain, vf.read_mesh(path, MPI.COMM_SELF))


@pytest.mark.parametrize("last", [[8, 9, 9], [8, 9, 11], [7, 9, 5]])
def test_unusable_xdmf_files_are_refused_on_all_ranks(folder, last):
    points, cells = strip()
    cells[-1] = last
    with pytest.raises(vf.InputError, match=r"collapsed|not defined|flat"):
        vf.read_mesh(saved(folder, points, cells))


def test_a_field_is_one_file_whatever_its_name(folder, monkeypatch):
    monkeypatch.setattr(vtu, "_BLOCK", 96)
    space, folder = Space([5, 4], 2), folder / "12:30 é"
    problem = space.problem(u0=lambda x: x[0] + 3 * x[1] ** 2)
    vf.FieldWriter(folder / "f.pvd").write(next(vf.steps(problem, [0, 1])))
    whole, own = meshio.read(folder / "f/u_00000.vtu"), read_field(folder / "f/u_00000.vtu", COMM)
    assert (len(whole.points), len(whole.cells[0])) == (99, 40)
    assert COMM.allreduce(len(own.cells)) == 40 <= COMM.size * (len(own.cells) + 1)
    for (x, y, _), values in [(whole.points.T, whole.point_data["u"]), (own.points.T, own.values)]:
        assert values == pytest.approx(x + 3 * y**2)
    corners = whole.points[whole.cells[0].data[:, :3]]
    assert np.abs(np.linalg.det(corners[:, 1:, :2] - corners[:, :1, :2])) == pytest.approx(1 / 20)


def test_archives_are_plain_zip_files_with_true_checksums(folder):
    rows = np.arange(3.0 * COMM.rank * 50).reshape(-1, 3) + COMM.rank
    arrays = {"a.npy": rows, "b/0.npy": np.arange(COMM.rank + 2)}
    zipped.write_arrays(COMM, path := folder / "a.zip", arrays, {"state.json": "[1]"})
    with zipfile.ZipFile(path) as archive, np.load(path) as loaded:
        assert archive.testzip() is None
        assert json.loads(archive.read("state.json")) == [1]
        for name, own in arrays.items():
            whole = np.concatenate(COMM.allgather(own))
            np.testing.assert_array_equal(loaded[name], whole)
            shares = COMM.allgather(zipped.read_share(COMM, path, name))
            np.testing.assert_array_equal(np.concatenate(shares), whole)
        entry = archive.getinfo("b/0.npy")
    assert zipped.is_intact(COMM, path)

    def damage():
        data = bytearray(path.read_bytes())
        data[entry.header_offset + entry.file_size + 50] ^= 4
        path.write_bytes(data)

    on_root(COMM, damage)
    assert not zipped.is_intact(COMM, path)


def test_the_path_of_rank_0_counts(tmp_path):
    checkpoints = vf.Checkpoints(tmp_path / f"{COMM.rank}/run.zip", resume=True)
    problem = Space([8]).problem()
    first = vf.solve(problem, [0, 0.1, 0.2], checkpoints=checkpoints)
    again = next(vf.steps(problem, [0, 0.1, 0.2, 0.3], checkpoints=checkpoints))
    assert (again.n, again.norm()) == (2, pytest.approx(first.norm(), rel=1e-13))
    assert (tmp_path / f"{COMM.rank}").exists() == (COMM.rank == 0)


def function(cells, formula, comm=COMM):
    u = fem.Function(Space(cells, comm=comm).V)
    u.interpolate(formula)
    return u


def test_a_plan_has_the_values_at_its_pixels():
    u = function([40, 3], lambda x: x[0] + 2 * x[1])
    field = Sampler(u.function_space)(u)
    pixels = flat.Plan(COMM, field).sample(field.values)
    middles = (np.arange(720) + 0.5) / 720
    np.testing.assert_allclose(pixels, np.add.outer(2 * middles, middles), atol=1e-6)


def test_a_profile_keeps_a_peak_that_is_narrower_than_a_pixel():
    u = function([30_000], lambda x: x[0] - 5.0 * (np.abs(x[0] - 0.7001) < 1e-5))
    field = Sampler(u.function_space)(u)
    low, high = flat.Profile(COMM, field).sample(field.values)
    assert high == pytest.approx(np.linspace(0, 1, 2001), abs=3e-4)
    assert (low.argmin(), low.min()) == (1400, pytest.approx(-4.2999))


@pytest.mark.skipif(COMM.size == 1, reason="It compares with one rank.")
@pytest.mark.parametrize("cells", [[1, 1], [3, 4, 3]], ids=str)
def test_a_picture_does_not_show_the_ranks(folder, cells):
    def bump(x):
        return np.exp(-9 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2 + (x[2] - 0.6) ** 2))

    vf.plot_field(function(cells, bump), folder / "all.png")
    if COMM.rank == 0:
        vf.plot_field(function(cells, bump, MPI.COMM_SELF), folder / "one.png")
        one, other = (image.imread(folder / x) for x in ("all.png", "one.png"))
        assert np.mean(np.abs(one - other) > 0.1) < 1e-4
