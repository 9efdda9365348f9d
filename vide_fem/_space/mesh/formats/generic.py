"""Legacy VTK and the other formats that meshio reads."""

import contextlib
import io
from pathlib import Path

import meshio
import numpy as np

from ..nodes import in_vtk_order
from ..raw import DIMENSIONS, Block, Group, RawMesh
from .tags import apply_tags

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}


def read_generic(path: Path, tags: str | None) -> RawMesh:
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            mesh = meshio.read(path)
    except SystemExit:  # meshio prints its complaint and exits.
        raise ValueError(" ".join(said.getvalue().split())) from None
    if "cannot handle" in said.getvalue():
        raise ValueError("it has cells of a kind that is not read. Use simplices or boxes")
    blocks = [Block(_shape(cells.type), np.asarray(cells.data)) for cells in mesh.cells]
    raw = RawMesh(np.asarray(mesh.points, dtype=float), blocks)
    if complaint := " ".join(said.getvalue().split()):
        raw.notes.append(f"meshio, which read it, says: {complaint.rstrip('.')}")
    apply_tags(raw, blocks, mesh.cell_data, tags)
    for name, members in mesh.cell_sets.items():
        for block, rows in zip(blocks, members, strict=False):
            if rows is not None and len(rows):
                block.groups[Group(name, None)] = np.asarray(rows, dtype=np.int64)
    raw.node_sets = {Group(name, None): nodes for name, nodes in mesh.point_sets.items()}
    return in_vtk_order(raw)


def _shape(name: str) -> str:
    stem = name.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    shape = _SHAPES.get(stem, stem)
    if shape not in DIMENSIONS:
        raise ValueError(f"it has {name} cells. Use triangles, quadrilaterals, tetrahedra or boxes")
    return shape
