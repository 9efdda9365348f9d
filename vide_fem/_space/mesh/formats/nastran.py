"""Nastran bulk data, in small, large or free fields. Property numbers are the groups."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..nodes import in_vtk_order
from ..raw import AXISYMMETRIC, CORNERS, Block, RawMesh, relabel, tagged
from .frames import Frame, axes_from, cylindrical, spherical
from .text import with_includes

# The shape of each element card, and its most nodes.
_ELEMENTS = {
    **dict.fromkeys(["CROD", "CBAR", "CBEAM", "CTUBE"], ("interval", 2)),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3", "CTRAX3"], ("triangle", 3)),
    **dict.fromkeys(["CTRIA6", "CPLSTN6", "CPLSTS6", "CTRAX6", "CTRIAX"], ("triangle", 6)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"], ("quadrilateral", 4)),
    **dict.fromkeys(["CQUAD8", "CPLSTN8", "CPLSTS8", "CQUADX8"], ("quadrilateral", 8)),
    **dict.fromkeys(["CQUAD", "CQUAD9", "CQUADX"], ("quadrilateral", 9)),
    **dict.fromkeys(["CPYRA", "CPYRAM"], ("pyramid", 13)),
    "CQUADX4": ("quadrilateral", 4),
    "CTETRA": ("tetrahedron", 10),
    "CHEXA": ("hexahedron", 20),
    "CPENTA": ("prism", 15),
}
_OTHER_ELEMENTS = (
    r"C(?!ORD|ONM|MASS|ONV|HBDY|END|AERO|LOAD|SSCHD|SET)\w+|R(BE|BAR|ROD|SPLINE)\w*|MPC"
)
_GENERATORS = r"EGRID|GRIDG|GRIDU|CGEN|SELOC|SEMPLN|SEBULK|GRIDMOD|CORD3\w|CORD4\w"
_NAMES = [r'\$HMNAME PROP\w*\s+(\d+)\s*"([^"]*)"', r"\$ANSA_NAME_COMMENT;(\d+);P\w+;([^;]*)"]
Cards = defaultdict[str, list[list[str]]]


def read_nastran(path: Path) -> RawMesh:
    lines = list(with_includes(path, _with_files))
    comments = "\n".join(line for line in lines if line.startswith("$"))
    names = {int(n): name for x in _NAMES for n, name in re.findall(x, comments) if name}
    cards, notes = _cards(lines)
    for name in cards:
        if re.fullmatch(_GENERATORS, name):
            raise ValueError(
                f"its {name} cards place or make nodes, and are not read. Export it flat"
            )
        if name not in _ELEMENTS and re.fullmatch(_OTHER_ELEMENTS, name):
            notes.append(f"its {name} cards are not cells, and are left out: they connect nothing")
    labels, points = _points(cards)
    raw = RawMesh(points, [], notes=notes)
    for name in [x for x in cards if x in _ELEMENTS]:
        raw.blocks.append(_block(name, cards[name], names, notes))
    relabel(raw.blocks, labels, points)
    return in_vtk_order(raw)


def _with_files(lines: list[str]) -> Iterator[str | Path]:
    rest = iter(lines)
    for line in rest:
        if line.lstrip()[:7].upper() != "INCLUDE":
            yield line
            continue
        name = line.lstrip()[7:].partition("$")[0].strip()
        while name.count("'") == 1:
            name += next(rest, "'").strip()
        yield Path(name.strip("'\""))


def _cards(lines: list[str]) -> tuple[Cards, list[str]]:
    """The fields of each card, by its name, and notes."""
    begins = [i for i, x in enumerate(lines) if x.lstrip()[:5].upper() == "BEGIN"]
    if len(begins) > 1 or any(re.search("SUPER|MODULE", lines[i], re.I) for i in begins):
        raise ValueError("it has superelements or several BEGIN sections. Export one flat model")
    cards: Cards = defaultdict(list)
    fields: list[str] = []
    for line in lines[begins[0] + 1 if begins else 0 :]:
        if not (line := line.partition("$")[0].rstrip().upper()):
            continue
        if line.lstrip().startswith("ENDDATA"):
            return cards, []
        if "," in line:
            head, *given = (x.strip() for x in line.split(","))
            count = 4 if "*" in head else 8
            tenth = len(given) == count + 1 and not re.match(r"[-+]?[\d.]", given[-1])
            if tenth or re.fullmatch(r"[+*][^.]*", given[-1]):
                given.pop()  # The mark of a continuation.
            given += [""] * (count - len(given))
        else:
            line = line.expandtabs(8)
            head, width = line[:8].strip(), 16 if "*" in line[:8] else 8
            given = [line[i : i + width].strip() for i in range(8, 72, width)]
        if head.startswith("=") or ("=" in line and head in ("GRID", *_ELEMENTS)):
            raise ValueError("it repeats cards with =. Export it with every card written out")
        if head[:1].isalpha():
            if " " in head and head.split()[0] in ("GRID", *_ELEMENTS):
                raise ValueError(
                    f"the card {line[:30]!r} is not in fields of 8. Separate them by commas"
                )
            cards[head.rstrip("* ")].append(fields := [])
        fields += given
    return cards, ["it has no ENDDATA, so it may be cut short"] * bool(begins)


def _real(field: str) -> float:
    """Nastran may leave out the E of an exponent."""
    try:
        return float(field or 0)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?=[-+])", "E", field.replace("D", "E")))


def _points(cards: Cards) -> tuple[np.ndarray, np.ndarray]:
    grids, default = cards["GRID"], cards["GRDSET"][0][1] if cards["GRDSET"] else ""
    labels = np.array([int(x[0]) for x in grids], dtype=np.int64)
    systems = np.array([int(x[1] or default or 0) for x in grids], dtype=np.int64)
    given = np.array([[_real(y) for y in [*x[2:5], ""][:3]] for x in grids]).reshape(-1, 3)
    definitions: dict[int, tuple[str, int, list[str]]] = {}
    for kind in "RCS":
        definitions |= {int(x[0]): (kind, 2, x[1:11]) for x in cards[f"CORD2{kind}"]}
        for x in cards[f"CORD1{kind}"]:
            definitions |= {int(x[i]): (kind, 1, x[i + 1 : i + 4]) for i in (0, 4) if x[i]}
    frames: dict[int, Frame | None] = {}

    def placed(system: int, points: np.ndarray) -> np.ndarray:
        if not system:
            return points
        if system not in definitions or frames.get(system, True) is None:
            raise ValueError(f"the coordinate system {system} is not defined, or only by itself")
        kind, way, fields = definitions[system]
        if system not in frames:
            frames[system] = None
            if way == 2:
                corners = np.array([_real(x) for x in [*fields[1:], "", "", ""][:9]]).reshape(3, 3)
                a, b, c = placed(int(fields[0] or 0), corners)
            else:
                rows = [np.flatnonzero(labels == int(x))[0] for x in fields]
                a, b, c = (placed(systems[i], given[i]) for i in rows)
            frames[system] = Frame(a, np.roll(axes_from(b - a, c - a), -1, axis=0))
        if kind == "S":
            points = spherical(points[..., 0], points[..., 2], 90 - points[..., 1])
        frame = frames[system]
        assert frame is not None
        return frame.place(cylindrical(points) if kind == "C" else points)

    points = given.copy()
    for system in np.unique(systems).tolist():
        points[systems == system] = placed(system, given[systems == system])
    return labels, points


def _block(name: str, cards: list[list[str]], names: dict[int, str], notes: list[str]) -> Block:
    shape, most = _ELEMENTS[name]
    table = np.zeros((len(cards), 2 + most), dtype=np.int64)
    for row, fields in zip(table, cards, strict=True):
        row[: len(fields)] = [int(x or 0) for x in fields[: 2 + most]]
    nodes, corners = table[:, 2:], CORNERS[shape]
    if not nodes[:, :corners].all():
        raise ValueError(f"a {name} card lacks a corner. The file may be cut short")
    widths = (corners, 8, 9) if most == 9 else (corners, most)
    width = max(n for n in widths if nodes[:, :n].all())
    if nodes[:, width:].any():
        notes.append(f"only some {name} edges have a middle node, so all are read as straight")
    if "AX" in name or "DX" in name:
        notes.append(AXISYMMETRIC.format(name))
    return tagged(shape, nodes[:, :width], np.where(table[:, 1], table[:, 1], table[:, 0]), names)
