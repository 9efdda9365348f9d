"""COMSOL's text format, .mphtxt, with its selections."""

import re
from pathlib import Path

import numpy as np

from ..nodes import in_vtk_order
from ..raw import DIMENSIONS, Group, RawMesh, tagged
from .text import Stream, lines_of

_SHAPES = {
    "vtx": "point",
    "edg": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "prism": "prism",
    "pyr": "pyramid",
}
_ROUND = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}  # From row by row.


def read_comsol(path: Path) -> RawMesh:
    """Boundaries get the numbers that COMSOL shows, which are 1 above those in the file."""
    objects: list[tuple[str, list[str]]] = []
    for line in lines_of(path):
        if start := re.fullmatch(r"\s*\d+ (\w+)\s*(# class.*)", line) or re.fullmatch(
            r"\s*(?:4 (?=Mesh)|9 (?=Selection))(Mesh|Selection)\s*(#.*)?", line
        ):
            objects.append((start[1], []))
        elif objects and line.strip() and not line.lstrip().startswith("#"):
            objects[-1][1].append(line)
    meshes = [lines for kind, lines in objects if kind == "Mesh"]
    if len(meshes) != 1:
        raise ValueError(f"it holds {len(meshes)} meshes. Export one mesh, and not a geometry")
    raw = _mesh(Stream(" ".join(line.partition("#")[0] for line in meshes[0]).split()))
    for stream in (Stream(lines) for kind, lines in objects if kind == "Selection"):
        stream.next()
        length, _, label = stream.next().lstrip().partition(" ")
        stream.next()
        name, dim = label[: int(length)].partition(" # ")[0].strip(), stream.count()
        entities = stream.columns(stream.count(), 1, int)[:, 0] + (dim < raw.points.shape[1])
        for block in (block for block in raw.blocks if DIMENSIONS[block.shape] == dim):
            members = [block.groups.get(Group(None, n)) for n in entities.tolist()]
            if rows := [x for x in members if x is not None]:
                block.groups[Group(name, None)] = np.concatenate(rows)
    return in_vtk_order(raw)


def _mesh(words: Stream) -> RawMesh:
    version = words.count()
    if version not in (1, 2, 4):
        raise ValueError(
            f"its mesh is of version {version}. Export it without the data for a geometry, or "
            "as Nastran"
        )
    dim, count, first = (words.count() for _ in range(3))
    raw = RawMesh(words.table(count, dim), [])
    for _ in range(words.count()):
        name = words.take(2)[1]
        if (shape := _SHAPES.get(name.rstrip("2"))) is None:
            raise ValueError(f"elements of type {name} are not read")
        width, count = words.count(), words.count()
        nodes = words.table(count, width, int) - first
        if corners := _ROUND.get(shape):
            nodes[:, : len(corners)] = nodes[:, corners]
        if version < 4:  # Parameters on the geometry, with a number of values that varies.
            _skip_parameters(words, count, dim, shape)
        entities = words.table(words.count(), 1, int)[:, 0] + (DIMENSIONS[shape] < dim)
        if version < 4:
            words.take(2 * words.count())
        if len(entities) not in (0, count):
            raise ValueError(f"its {name} elements and their entity numbers differ in count")
        raw.blocks.append(tagged(shape, nodes, entities))
    return raw


def _skip_parameters(words: Stream, elements: int, dim: int, shape: str) -> None:
    width, count = words.count(), words.count()
    words.take(width * count * (3 if dim == 3 and DIMENSIONS[shape] == 2 else 1))
    if words.peek() not in ("0", str(elements)):
        raise ValueError("its parameters are not understood. Export it from COMSOL 5 or later")
