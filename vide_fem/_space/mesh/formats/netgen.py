"""Netgen's .vol files, with the names of materials and boundaries."""

import re
from collections import defaultdict
from pathlib import Path

from ..nodes import in_vtk_order
from ..raw import PERIODIC, RawMesh, tagged
from .text import CUT_SHORT, Stream, lines_of

_FLAT = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral"}
_SOLID = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
_SOLID |= {5: "pyramid", 13: "pyramid", 6: "prism", 12: "prism", 15: "prism"}


def read_netgen(path: Path) -> RawMesh:
    sections, notes = _sections(lines_of(path))
    dim = sections.pop("dimension", Stream(["3"])).count()

    def rows(pattern: str) -> list[str]:
        streams = [x for name, x in sections.items() if re.fullmatch(pattern, name)]
        return [line for x in streams for line in x.take(x.count())]

    def listed(section: str) -> dict[int, str]:
        pairs = (line.split(None, 1) for line in rows(section))
        return {int(pair[0]): pair[1] for pair in pairs if len(pair) == 2}

    names, coordinates = {dim: listed("materials"), dim - 1: listed("bcnames")}, rows("points")
    width = min(len(coordinates[0].split()), 3) if coordinates else 3
    raw = RawMesh(Stream(coordinates).columns(len(coordinates), width), [], notes=notes)
    # The columns of an element's group, and of its number of nodes.
    for pattern, own, shapes, column, place in [
        ("volumeelements", 3, _SOLID, 0, 1),
        ("surfaceelements(gi|uv)?", 2, _FLAT, 1, 4),
    ]:
        by_width = defaultdict(list)
        for line in rows(pattern):
            by_width[int(line.split()[place])].append(line)
        for count, lines in by_width.items():
            if count not in shapes:
                raise ValueError(f"its elements with {count} nodes are not read")
            table = Stream(lines).columns(len(lines), place + 1 + count, int)
            nodes = table[:, place + 1 :] - 1
            raw.blocks.append(tagged(shapes[count], nodes, table[:, column], names.get(own)))
    if dim < 3:
        table = Stream(lines := rows("edgesegments(gi2?)?")).columns(len(lines), 4, int)
        raw.blocks.append(tagged("interval", table[:, 2:] - 1, table[:, 0], names.get(1)))
        for name in sections:
            if re.fullmatch("edgesegments(?!(gi2?)?$).*", name):
                notes.append(f"its section {name} is not read, so its boundaries have no names")
    if dim == 1:
        table = Stream(lines := rows("pointelements")).columns(len(lines), 2, int)
        raw.blocks.append(tagged("point", table[:, :1] - 1, table[:, 1], names[0]))
    if rows("identifications"):
        notes.append(PERIODIC)
    return in_vtk_order(raw)


def _sections(lines: list[str]) -> tuple[dict[str, Stream], list[str]]:
    """The lines of numbers under each keyword, and notes."""
    sections: dict[str, list[str]] = {}
    for line in filter(None, map(str.strip, lines)):
        if line == "endmesh":
            break
        if line[0].isalpha():
            own = sections.setdefault(line, [])
        elif line[0] != "#" and sections:
            own.append(line)
    if "mesh3d" not in sections:
        raise ValueError("it does not start with mesh3d, as Netgen's files do")
    if "points" not in sections:
        raise ValueError(CUT_SHORT)
    curved = "its curved elements are read with straight sides. Save it with second-order nodes"
    return {x: Stream(own) for x, own in sections.items()}, [curved] * (
        "curvedelements" in sections
    )
