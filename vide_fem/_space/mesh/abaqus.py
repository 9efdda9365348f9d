"""Abaqus input files, with their element sets, node sets and surfaces.

meshio knows neither the heat-transfer elements nor surfaces.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .raw import Block, Group, RawMesh, decoded, positions

_BY_NODES = {
    1: {2: "interval", 3: "interval"},
    2: {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"},
    3: {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
    | {6: "prism", 15: "prism", 5: "pyramid"},
}
# The corners of the faces S1, S2, ... and their shape.
_FACES = {
    "triangle": ("interval", ["01", "12", "20"]),
    "quadrilateral": ("interval", ["01", "12", "23", "30"]),
    "tetrahedron": ("triangle", ["012", "031", "132", "230"]),
    "hexahedron": ("quadrilateral", ["0123", "4765", "0451", "1562", "2673", "3740"]),
}


def read_abaqus(path: Path) -> RawMesh:
    points: dict[int, list[float]] = {}
    elements: dict[int, tuple[str, list[int]]] = {}
    sets: dict[str, dict[str, list[int]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
    spelling: dict[str, str] = {}
    surfaces, instances = [], 0

    def members(kind: str, entry: str) -> list[int]:
        entry = entry.upper()
        entry = entry if entry in sets[kind] else entry.split(".")[-1]
        if not entry.isdigit() and entry not in sets[kind]:
            raise ValueError(f"the set {entry} is used but not defined")
        return [int(entry)] if entry.isdigit() else list(sets[kind][entry])

    for keyword, options, rows in _cards(path):
        kind, new = "NSET" if keyword in ("NODE", "NSET") else "ELSET", []
        if keyword == "NODE":
            new = _add(points, {int(r[0]): [*map(float, r[1:4]), 0, 0][:3] for r in rows})
        elif keyword == "ELEMENT":
            new = _add(elements, _elements(options.get("TYPE", "").upper(), rows))
        elif keyword in sets and "GENERATE" in options:
            for first, last, *stride in ([int(x) for x in row] for row in rows):
                new += range(first, last + 1, *stride)
        elif keyword in sets:
            new = [n for row in rows for entry in row for n in members(kind, entry)]
        elif keyword == "SURFACE":
            surfaces.append((options, rows))
        elif keyword == "INSTANCE":
            instances += 1
            if instances > 1 or any(float(x) for row in rows for x in row):
                raise ValueError(_FLATTEN)
        if keyword in ("NODE", "ELEMENT", *sets) and (name := options.get(kind)):
            sets[kind][name.upper()] += new
            if "INTERNAL" not in options:
                spelling.setdefault(name.upper(), name)

    labels = np.array(list(points), dtype=np.int64)
    by_shape = defaultdict(list)
    for label, (shape, nodes) in elements.items():
        by_shape[shape, len(nodes)].append(label)
    blocks = []
    for (shape, _), own in by_shape.items():
        block = Block(shape, positions(labels, np.array([elements[e][1] for e in own])))
        for key, chosen in sets["ELSET"].items():
            if key in spelling and len(found := np.flatnonzero(np.isin(own, chosen))):
                block.groups[Group(spelling[key], None)] = found
        blocks.append(block)
    node_sets = {spelling[key]: nodes for key, nodes in sets["NSET"].items() if key in spelling}
    for options, rows in surfaces:
        if options.get("TYPE", "").upper() == "NODE":
            node_sets[options["NAME"]] = [n for row in rows for n in members("NSET", row[0])]
            continue
        faces = defaultdict(list)
        for entry, *side in rows:
            if side and re.fullmatch(r"[SE]\d", side[0].upper()):
                for shape, nodes in (elements[e] for e in members("ELSET", entry)):
                    face, corners = _FACES[shape]
                    faces[face].append([nodes[int(i)] for i in corners[int(side[0][1]) - 1]])
        for face, corner_rows in faces.items():
            groups = {Group(options["NAME"], None): np.arange(len(corner_rows))}
            blocks.append(Block(face, positions(labels, np.array(corner_rows)), groups))
    named = {Group(x, None): np.flatnonzero(np.isin(labels, n)) for x, n in node_sets.items()}
    return RawMesh(np.array(list(points.values())), blocks, node_sets=named)


_FLATTEN = (
    "it has several parts or a moved instance. Export it with "
    '"Do not use parts and assemblies in input files"'
)


def _add(known: dict, new: dict) -> list[int]:
    if known.keys() & new.keys():
        raise ValueError(_FLATTEN)
    known.update(new)
    return list(new)


def _elements(kind: str, rows: list[list[str]]) -> dict[int, tuple[str, list[int]]]:
    if solid := re.match(r"[A-Z]*C3D(\d+)", kind):  # These may run over several lines.
        dim, flat = 3, [entry for row in rows for entry in row]
        width = 1 + int(solid[1])
        rows = [flat[i : i + width] for i in range(0, len(flat), width)]
    else:
        dim = 1 if re.match(r"T[23]D|B[23]|DCC?1D|R2D|PIPE", kind) else 2
    result = {}
    for label, *nodes in ([int(x) for x in row] for row in rows):
        if len(nodes) not in _BY_NODES[dim]:
            raise ValueError(f"elements of type {kind} with {len(nodes)} nodes are not read")
        if dim == 1 and len(nodes) == 3:  # Abaqus puts the middle node second.
            nodes = [nodes[0], nodes[2], nodes[1]]
        result[label] = (_BY_NODES[dim][len(nodes)], nodes)
    return result


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    for line in map(str.strip, decoded(path.read_bytes()).splitlines()):
        if include := re.match(r"\*include\s*,\s*input\s*=\s*(.*)", line, re.I):
            if depth > 8:
                raise ValueError("its *INCLUDE lines go round in a circle")
            yield from _lines(path.parent / include[1].strip('"'), depth + 1)
        elif line and not line.startswith("**"):
            yield line


def _cards(path: Path) -> list[tuple[str, dict[str, str], list[list[str]]]]:
    """Each keyword with its options and its rows of data."""
    cards: list[tuple[str, dict[str, str], list[list[str]]]] = []
    for line in _lines(path):
        entries = [entry.strip() for entry in line.split(",") if entry.strip()]
        if line.startswith("*"):
            pairs = (entry.partition("=") for entry in entries[1:])
            options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
            cards.append((entries[0][1:].strip().upper(), options, []))
        elif cards and entries:
            cards[-1][2].append([entry.strip('"') for entry in entries])
    return cards
