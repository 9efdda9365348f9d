"""Fields read back with VTK, and pictures."""

import vide_fem as vf
from mpi4py import MPI
from vide_fem._app.output.fields import listed

import dolfinx
import numpy as np
import pytest
from PIL import Image

from cases import EXACT, rows, run
from helpers import Space


def vtk_values(path, points):
    pytest.importorskip("vtkmodules")
    from vtkmodules import vtkCommonCore, vtkIOXML

    reader = vtkIOXML.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    for i in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(i)
        values = [
            grid.GetPointData().GetArray("u").GetValue(cell.GetPointId(j))
            for j in range(cell.GetNumberOfPoints())
        ]
        for reference in points:
            x, weights = [0.0] * 3, [0.0] * len(values)
            cell.EvaluateLocation(vtkCommonCore.reference(0), reference, x, weights)
            yield x, np.dot(weights, values)


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_vtk_reads_fields_at_the_elements_degree(folder, cell, degree):
    comm, kind = MPI.COMM_WORLD, getattr(dolfinx.mesh.CellType, cell)
    if cell == "interval":
        mesh = dolfinx.mesh.create_unit_interval(comm, 4)
    elif cell in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_unit_square(comm, 2, 2, kind)
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, 2, 2, 1, kind)

    def polynomial(x):
        return (0.3 + x[0] - 2 * x[1] + 0.7 * x[2]) ** degree

    V = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
    state = next(vf.steps(vf.Problem(V, u0=polynomial), [0, 1]))
    vf.FieldWriter(folder / "u.pvd").write(state)
    vf.plot_field(state.u, folder / "u.png")
    assert len(Image.open(folder / "u.png").getcolors(10**6)) > 100
    ((_, file),) = listed(folder / "u.pvd")
    found = list(vtk_values(file, [[0.13, 0.27, 0.41]]))
    assert len(found) == mesh.topology.index_map(mesh.topology.dim).size_global
    for x, value in found:
        assert value == pytest.approx(polynomial(x), abs=1e-11)
        assert 0.01 < x[0] < 0.99


def test_writers_from_python(folder):
    s = Space([4, 4], shape=(2,))
    problem = vf.Problem(s.V, f=s.v[1] * s.domain.dx(), u0=(3, 0))
    series = vf.SeriesWriter(folder / "s.csv", probes={"p": [0.3, 0.3]})
    fields = vf.FieldWriter(folder / "u.pvd", [0.3, 0.4, 1.0])
    for state in vf.steps(problem, [0, 0.5, 1]):
        series.write(state)
        fields.write(state)
    assert [t for t, _ in listed(folder / "u.pvd")] == [0.3, 0.4, 1.0]
    last = rows(folder / "s.csv")[-1]
    assert [float(last[x]) for x in ("p_0", "p_1")] == pytest.approx([3, 1])
    for writer in (vf.SeriesWriter(folder / "s.csv"), vf.FieldWriter(folder / "u.pvd")):
        with pytest.raises(vf.InputError, match="exists"):
            writer.write(state)


@pytest.mark.serial
def test_names_stay_text_and_the_animation_has_its_frames(tmp_path):
    names = ["=1+1", "a,b", r"$\frac{$", "../up", "_x"]
    probes = ", ".join(f"'{name}' = [0.5]" for name in names)
    text = EXACT[: EXACT.index("probes")] + f"animation = true\nprobes = {{ {probes} }}"
    assert list(run(tmp_path, text)[0])[4:] == ["'=1+1", *names[1:]]
    assert Image.open(tmp_path / "out/animation.gif").n_frames == 41
    assert {path.name for path in tmp_path.iterdir()} == {"case.toml", "out"}
