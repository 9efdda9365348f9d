"""Medit's text format, as Mmg, BAMG, FreeFEM and Gmsh write it."""

import re
from pathlib import Path

import numpy as np

from ..nodes import in_vtk_order
from ..raw import PERIODIC, RawMesh, tagged
from .text import Stream, content, decoded

_ELEMENTS = {
    "edges": ("interval", 2),
    "edgesp2": ("interval", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrangles": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
    "prisms": ("prism", 6),
    "pentahedra": ("prism", 6),
    "pyramids": ("pyramid", 5),
}
_CELLS = (
    r"(edges|triangles|quadri\w+s|tetrahedra|hexahedra|prisms|pyramids)[pq]\d|poly\w+|include\w*"
)


def read_medit(path: Path) -> RawMesh:
    """The other sections describe the geometry, or what a mesher must keep."""
    text = re.sub(r'"[^"]*"|#.*', " ", decoded(content(path)))
    if text.lstrip().startswith("MFEM"):
        raise ValueError("it is in MFEM's format. Save it as VTK with MFEM's mesh-explorer")
    words, raw, dim = Stream(text.split()), RawMesh(np.empty((0, 3)), []), 3
    while words and (key := words.next().lower()) != "end":
        if key == "dimension":
            dim = words.count()
        elif key == "vertices":
            raw.points = words.table(words.count(), dim + 1)[:, :dim]
        elif key in _ELEMENTS:
            shape, width = _ELEMENTS[key]
            table = words.table(words.count(), width + 1, int)
            raw.blocks.append(tagged(shape, table[:, :-1] - 1, table[:, -1]))
        elif key[0].isalpha() and re.fullmatch(_CELLS, key):
            raise ValueError(
                f"its section {key} is not read. Save cells of order 1 or 2 in one file"
            )
        elif key.startswith(("periodic", "equivalenc")):
            raw.notes.append(PERIODIC)
    return in_vtk_order(raw)
