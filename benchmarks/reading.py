"""How the time to read meshes and series, and to write fields, grows with their size."""

import datetime
import functools
import shutil
import timeit

import vide_fem as vf
from vide_fem._app.tables.measured import Source, read_series

import gmsh
import meshio

from problems import Benchmark

SUFFIXES = ("msh", "inp", "bdf", "unv", "med", "mesh", "su2", "vtu")


def main(report, out):
    def growth(what, small, large):
        few, many = (min(timeit.repeat(work, number=1, repeat=3)) for work in (small, large))
        report(f"ten times the {what}: time", many / few, f"{many:.2f} s / {few:.2f} s")

    out.mkdir(exist_ok=True)
    for layers in (10, 100):
        _write_meshes(out / f"box{layers}", layers)
    for suffix in SUFFIXES:
        files = (out / f"box{layers}.{suffix}" for layers in (10, 100))
        growth(f"cells, .{suffix}", *(functools.partial(vf.read_mesh, x) for x in files))
    logs = (Source(_write_log(out / f"log{n}.csv", n), column="a") for n in (20_000, 200_000))
    growth("rows of a log", *(functools.partial(read_series, x) for x in logs))
    growth("output times", *(functools.partial(_write_fields, out, n) for n in (100, 1000)))


def _write_meshes(stem, layers):
    """2,400 tetrahedra in each layer."""
    stem.with_suffix(".geo").write_text(f"""Point(1) = {{0, 0, 0}};
        a[] = Extrude {{1, 0, 0}} {{Point{{1}}; Layers{{20}};}};
        b[] = Extrude {{0, 1, 0}} {{Curve{{a[1]}}; Layers{{20}};}};
        c[] = Extrude {{0, 0, 1}} {{Surface{{b[1]}}; Layers{{{layers}}};}};
        Physical Volume("body") = {{c[1]}}; Physical Surface("side") = {{c[2]}};
    """)
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(f"{stem}.geo")
    gmsh.model.mesh.generate(3)
    for suffix in SUFFIXES[:-1]:
        gmsh.write(f"{stem}.{suffix}")
    gmsh.finalize()
    mesh = meshio.gmsh.read(f"{stem}.msh")
    meshio.vtu.write(f"{stem}.vtu", meshio.Mesh(mesh.points, mesh.cells))


def _write_log(path, count):
    start, minute = datetime.datetime(2020, 1, 1), datetime.timedelta(minutes=1)
    path.write_text(
        "t,a,b\n" + "".join(f"{start + i * minute},{i % 17}.5,3\n" for i in range(count))
    )
    return path


def _write_fields(out, count):
    shutil.rmtree(out / "run", ignore_errors=True)
    writer = vf.FieldWriter(out / "run/fields.pvd", [(i + 1) / count for i in range(count)])
    for state in vf.steps(Benchmark(100, dim=1).problem(), vf.Graded(1.0, 8)):
        writer.write(state)
