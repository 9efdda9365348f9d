"""VTU, MED and the other formats that meshio reads."""

import contextlib
import io
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from .raw import DIMENSIONS, Block, Group, RawMesh

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}
_LIKELY_TAGS = "physical|tag|mark|region|material|subdomain|name_to_read|entity|ref|group|boundar"
_NOT_TAGS = "geometrical|ghost|original|partition|rank|global|:num"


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
    if "cell_tags" in mesh.cell_data and hasattr(mesh, "cell_tags"):
        _med_families(mesh, raw)
        return raw
    if (choice := chosen_tags(mesh.cell_data, tags)) is not None:
        for block, values in zip(blocks, choice[0], strict=True):
            block.tag(values, choice[1], choice[2])
    for name, members in mesh.cell_sets.items():
        for block, rows in zip(blocks, members, strict=False):
            if rows is not None and len(rows):
                block.groups[Group(name, None)] = np.asarray(rows, dtype=np.int64)
    raw.node_sets = {Group(name, None): nodes for name, nodes in mesh.point_sets.items()}
    return raw


def chosen_tags(arrays: dict[str, list[Any]], tags: str | None) -> tuple | None:
    """The cell data that numbers the groups: values by block, names, and the value for none."""
    whole = {
        name: [np.ravel(part).astype(np.int64) for part in parts]
        for name, parts in arrays.items()
        if all(np.size(p) == len(p) and np.array_equal(p, np.round(p)) for p in parts)
    }
    if tags is None:
        usable = [name for name in whole if not re.search(_NOT_TAGS, name, re.I)]
        likely = [x for word in _LIKELY_TAGS.split("|") for x in usable if word in x.lower()]
        tags = next(iter(likely + usable), None)
        if tags is None:
            return None
    elif tags not in whole:
        raise ValueError(f"it has no whole-number cell data named {tags!r}, only {list(whole)}")
    # meshio stores sets as one array that is named after all of them, with -1 for no set.
    values, names = np.unique(np.concatenate(whole[tags])), tags.split("-")
    joins_sets = len(names) > 1 or (-1 in values and not re.search(_LIKELY_TAGS, tags, re.I))
    if joins_sets and set(values.tolist()) <= set(range(-1, len(names))):
        return whole[tags], dict(enumerate(names)), -1
    return whole[tags], {}, 0 if "physical" in tags else None


def _shape(name: str) -> str:
    stem = name.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    shape = _SHAPES.get(stem, stem)
    if shape not in DIMENSIONS:
        raise ValueError(f"it has {name} cells. Use triangles, quadrilaterals, tetrahedra or boxes")
    return shape


def _med_families(mesh: Any, raw: RawMesh) -> None:
    """A family is a number, and lists the names of the groups that it is part of."""
    families = defaultdict(list)
    for number, names in mesh.cell_tags.items():
        for name in names:
            families[name].append(int(number))
    alone = {numbers[0]: name for name, numbers in families.items() if len(numbers) == 1}
    for block, values in zip(raw.blocks, mesh.cell_data["cell_tags"], strict=True):
        block.tag(values, alone, ungrouped=None)
        for name, numbers in families.items():
            rows = np.flatnonzero(np.isin(values, numbers))
            if len(rows) and alone.get(numbers[0]) != name:
                block.groups[Group(name, None)] = rows
    nodes = defaultdict(list)
    for number, names in getattr(mesh, "point_tags", {}).items():
        for name in names:
            nodes[Group(name, None)].append(np.flatnonzero(mesh.point_data["point_tags"] == number))
    raw.node_sets = {group: np.concatenate(parts) for group, parts in nodes.items()}
