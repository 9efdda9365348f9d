"""The XML meshes of legacy DOLFIN, with their markers and those that dolfin-convert puts beside."""

import glob
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..clean import unique_rows
from ..raw import CORNERS, DIMENSIONS, RawMesh, positions, tagged
from ..sources import used
from .text import content, numbers

_UNMARKED = 2**31 - 1  # And above: what DOLFIN fills a function of unsigned numbers with.


def read_dolfin(path: Path, boundaries: Path | None) -> RawMesh:
    root = ElementTree.fromstring(content(path))
    if (mesh := root.find("mesh")) is None:
        raise ValueError("it has no <mesh>, as legacy DOLFIN files do")
    shape = mesh.get("celltype")
    if shape not in ("interval", "triangle", "tetrahedron"):
        raise ValueError(f"legacy DOLFIN meshes of {shape} cells are not read. Save it as XDMF")
    vertices = _table(mesh.findall("vertices/vertex"), "index", *"xyz"[: int(mesh.get("dim", 3))])
    cells = _table(
        mesh.findall(f"cells/{shape}"), "index", *(f"v{i}" for i in range(CORNERS[shape]))
    )
    vertices, cells = (x[np.argsort(x[:, 0])] for x in (vertices, cells.astype(np.int64)))
    # Local numbers refer to sorted vertices.
    nodes = np.sort(positions(vertices[:, 0].astype(np.int64), cells[:, 1:]), axis=1)
    raw = RawMesh(vertices[:, 1:], [tagged(shape, nodes, np.empty(0))])
    stem = glob.escape(re.sub(r"\.xml(\.gz)?$", "", path.name, flags=re.I))
    beside = [x for x in sorted(path.parent.glob(f"{stem}_*.xml*")) if x != boundaries]
    done: dict[int, str] = {}
    for file in [*filter(None, [boundaries]), path, *beside]:
        try:
            tree = root if file == path else ElementTree.fromstring(content(used(file)))
        except ElementTree.ParseError as error:
            raise ValueError(f"the file {file.name} beside it is damaged: {error}") from None
        if file != path and tree.find("mesh") is not None:
            continue
        for markers in (*tree.iter("mesh_value_collection"), *tree.iter("mesh_function")):
            if not len(markers) or markers[0].tag not in ("value", "entity"):
                continue
            dim = int(markers.get("dim", -1))
            if markers.get("type") in ("double", "float") or dim < DIMENSIONS[shape] - 1:
                continue
            if dim in done:
                raw.notes.append(f"its markers come from {done[dim]}, and not from {file.name}")
            else:
                _mark(raw, markers, dim, file.name)
                done[dim] = file.name
    if mesh.find("data/data_entry") is not None:
        raw.notes.append("the markers in its <data> section are not read. Save it as XDMF")
    return raw


def _table(entries: list[ElementTree.Element], *keys: str) -> np.ndarray:
    return numbers(x.get(key, "0") for x in entries for key in keys).reshape(-1, len(keys))


def _mark(raw: RawMesh, markers: ElementTree.Element, dim: int, name: str) -> None:
    cells = raw.blocks[0]
    top, entities = DIMENSIONS[cells.shape], cells.nodes[:, None]
    if dim < top:  # Facet i lies opposite vertex i, except on a line.
        local = [[j for j in range(top + 1) if j != i] for i in range(top + 1)]
        entities = cells.nodes[:, local[::-1] if top == 1 else local]
    if markers[0].tag == "value":
        table = _table(list(markers), "cell_index", "local_entity", "value")
        nodes = entities[tuple(table[:, :2].astype(np.int64).T)]
    else:
        table = _table(list(markers), "index", "value")
        index, flat = table[:, 0].astype(np.int64), entities.reshape(-1, dim + 1)
        found = flat[index] if dim == top else _by_number(flat, index, table[:, 1])
        if found is None:
            raw.notes.append(
                f"the markers of {name} are left out: DOLFIN's versions number facets in different "
                "ways. Save them as a MeshValueCollection, or as XDMF"
            )
            return
        nodes = found
    marked, shape = table[:, -1] < _UNMARKED, list(DIMENSIONS)[dim] if dim < top else cells.shape
    raw.blocks.append(tagged(shape, nodes[marked], table[marked, -1].astype(np.int64)))


def _by_number(facets: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The numbered facets, in that order of DOLFIN's in which the interior is marked alike."""
    first, which = unique_rows(facets)
    facets, inner = facets[first], np.bincount(which) > 1
    if len(index) != len(facets):
        return None
    orders = [np.arange(len(facets))[index], np.lexsort(facets.T[::-1])[index]]
    usual = [np.unique(values[inner[x]], return_counts=True)[1].max(initial=0) for x in orders]
    best = int(np.argmax(usual))
    same = np.array_equal(*(values[np.argsort(x)] for x in orders))
    # Interfaces are few. Under the wrong order, most outer markers land inside.
    odd = inner.sum() - np.array(usual)
    return facets[orders[best]] if same or odd[best] < odd[1 - best] * 0.75 else None
