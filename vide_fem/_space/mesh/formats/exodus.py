"""Exodus II files, with their blocks, side sets and node sets."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from ..nodes import in_vtk_order
from ..raw import CORNERS, PARTITION, Block, Group, RawMesh, sides
from .hdf import array, opened
from .text import CUT_SHORT, name_in

_SHAPES = {
    "TRI": "triangle",
    "QUAD|SHELL": "quadrilateral",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
    "WEDGE": "prism",
    "PYR": "pyramid",
    "BAR|BEAM|TRUSS|EDGE|LINE|ROD": "interval",
    "SPHERE|CIRCLE|NODE": "point",
}
_SIDES = {
    "interval": ["0", "1"],
    "triangle": ["01", "12", "20"],
    "quadrilateral": ["01", "12", "23", "30"],
    "tetrahedron": ["013", "123", "032", "021"],
    "hexahedron": ["0154", "1265", "2376", "0473", "0321", "4567"],
}


def read_exodus(path: Path) -> RawMesh:
    data, types, title = _variables(path)
    axes = [data[f"coord{x}"] for x in "xyz" if f"coord{x}" in data] or data.get("coord", [])
    if not len(axes):
        raise ValueError("it has no coordinates, as Exodus files do")
    raw, shells = RawMesh(np.array(axes, dtype=float).T, []), []
    for i, group in _groups(data, "eb", "connect"):
        kind, nodes = types[f"connect{i}"].upper(), data[f"connect{i}"].astype(np.int64) - 1
        shape = next((x for names, x in _SHAPES.items() if re.match(names, kind)), None)
        if shape is None or nodes.ndim != 2:
            raise ValueError(f"elements of type {kind} are not read")
        if shape == "quadrilateral" and nodes.shape[1] in (3, 6):
            shape = "triangle"
        raw.blocks.append(Block(shape, nodes, {group: np.arange(len(nodes))}))
        # Cubit takes every triangle in space for a shell, and other writers do not.
        shells.append(
            "SHELL" in kind or ((shape, len(axes)) == ("triangle", 3) and _of_shells(data, title))
        )
    cells, starts = list(raw.blocks), np.cumsum([0, *(len(x.nodes) for x in raw.blocks)])
    for i, group in _groups(data, "ss", "elem_ss"):
        elements, numbers = (data[f"{x}_ss{i}"].astype(np.int64) - 1 for x in ("elem", "side"))
        if np.any((elements < 0) | (elements >= starts[-1])):
            raise ValueError(f"the side set {group} uses an element that is not defined")
        for block, start, shell in zip(cells, starts, shells, strict=False):
            own = (elements >= start) & (elements < start + len(block.nodes))
            # A shell's first two sides are its faces.
            known = ["0123"[: CORNERS[block.shape]]] * 2 * shell + _SIDES.get(block.shape, [])
            for side in np.unique(numbers[own]) if block.shape in _SIDES else ():
                if not 0 <= side < len(known):
                    raise ValueError(f"the side set {group} has a side {side + 1}, which is none")
                rows = elements[own & (numbers == side)] - start
                if shell and side < 2:
                    block.add(Group(group.name or f"side set {group.number}", None), rows)
                else:
                    raw.blocks.append(sides(block, rows, list(map(int, known[side])), group))
    for i, group in _groups(data, "ns", "node_ns"):
        raw.node_sets[group] = data[f"node_ns{i}"].astype(np.int64) - 1
    if re.search(r"\.([2-9]|\d\d+)\.\d+$", path.name) or "el_blk_ids_global" in data:
        raw.notes.append(PARTITION.format("Join the files with epu"))
    return in_vtk_order(raw)


def _of_shells(data: dict[str, Any], title: str) -> bool:
    numbers = [x for name, x in data.items() if name.startswith("side_ss")]
    return "cubit" in title.lower() or any(x.max(initial=0) > 3 for x in numbers)


def _groups(data: dict[str, Any], prefix: str, members: str) -> list[tuple[int, Group]]:
    """The place of each block or set that is not empty, from 1, and its name and id."""
    names = [_text(row) for row in data.get(f"{prefix}_names", [])]
    return [
        (i + 1, Group(names[i] or None if i < len(names) else None, int(number)))
        for i, number in enumerate(data.get(f"{prefix}_prop1", []))
        if f"{members}{i + 1}" in data
    ]


def _text(value: Any) -> str:
    return value if isinstance(value, str) else name_in(np.asarray(value))


def _variables(path: Path) -> tuple[dict[str, Any], dict[str, str], str]:
    """The arrays that describe the mesh, the type of each block's elements, and the title."""
    wanted = re.compile(
        r"coord.?$|connect|(eb|ss|ns)_(prop1|names)|(elem|side)_ss|node_ns|el_blk_i"
    )
    with open(path, "rb") as start:
        magic = start.read(4)
    if magic == b"CDF\x05":
        raise ValueError("it is in NetCDF's CDF-5 format. Convert it: nccopy -k nc4 old.e new.e")
    if magic[:3] != b"CDF":
        with opened(path) as file:
            names = list(filter(wanted.match, file))
            types = {x: _text(file[x].attrs.get("elem_type", "")) for x in names}
            return {x: array(file[x]) for x in names}, types, _text(file.attrs.get("title", ""))
    try:
        classic = netcdf_file(io.BytesIO(path.read_bytes()))
    except (ValueError, IndexError, TypeError):
        raise ValueError(f"its NetCDF data are damaged, or {CUT_SHORT}") from None
    found = {name: x for name, x in classic.variables.items() if wanted.match(name)}
    types = {name: _text(getattr(x, "elem_type", "")) for name, x in found.items()}
    return {name: x.data for name, x in found.items()}, types, _text(getattr(classic, "title", ""))
