"""I-DEAS universal files, as Salome, NX and Gmsh write them."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..nodes import in_vtk_order
from ..raw import AXISYMMETRIC, Block, Group, RawMesh, relabel
from .text import CUT_SHORT, Stream, lines_of, numbers

# By an element's family and number of nodes: its shape, and its corners among its nodes.
_SHAPES: dict[int, dict[int, tuple[str, Sequence[int]]]] = {
    1: {2: ("interval", (0, 1)), 3: ("interval", (0, 2))},
    2: {
        3: ("triangle", range(3)),
        6: ("triangle", range(0, 6, 2)),
        7: ("triangle", range(0, 6, 2)),
        4: ("quadrilateral", range(4)),
        8: ("quadrilateral", range(0, 8, 2)),
        9: ("quadrilateral", range(0, 8, 2)),
    },
    3: {
        4: ("tetrahedron", range(4)),
        10: ("tetrahedron", (0, 2, 4, 9)),
        8: ("hexahedron", range(8)),
        20: ("hexahedron", (0, 2, 4, 6, 12, 14, 16, 18)),
        6: ("prism", range(6)),
        15: ("prism", range(6)),
        5: ("pyramid", range(5)),
    },
}
_GROUP_WIDTHS = {2417: 2, 2429: 2, 2430: 2, 2432: 2, 2435: 4, 2452: 4, 2467: 4, 2477: 4}
_OLDER = {15: "nodes", 71: "elements", 780: "elements", 752: "groups"}
_NODE, _ELEMENT = 7, 8  # The kinds of a group's members.


def read_unv(path: Path) -> RawMesh:
    sets, notes = _datasets(lines_of(path)), list[str]()
    for number in _OLDER.keys() & sets.keys():
        raise ValueError(f"its {_OLDER[number]} are in the old dataset {number}. Export it again")
    lines = sets[2411] + sets[781]
    if len(lines) % 2:
        raise ValueError(CUT_SHORT)
    heads = Stream(lines[::2]).columns(len(lines) // 2, 2, int)
    points = Stream(lines[1::2]).columns(len(heads), 3)
    _check_systems(sets[2420], set(heads[:, 1].tolist()))
    labelled = _elements(Stream(sets[2412]), notes)
    raw = RawMesh(points, [block for _, block in labelled], notes=notes)
    relabel(raw.blocks, heads[:, 0], points)
    for number, width in _GROUP_WIDTHS.items():
        stream = Stream(sets[number])
        while stream:
            count, name = int(stream.next().split()[-1]), stream.next().strip()
            words = " ".join(stream.take(-(-count * width // 8))).split()
            kinds, members = numbers(words, int).reshape(count, width).T[:2]
            group = Group(name, None)
            for labels, block in labelled:
                if len(rows := np.flatnonzero(np.isin(labels, members[kinds == _ELEMENT]))):
                    block.add(group, rows)
            if np.all(kinds == _NODE):
                raw.node_sets[group] = np.flatnonzero(np.isin(heads[:, 0], members))
    return in_vtk_order(raw)


def _datasets(lines: list[str]) -> defaultdict[int, list[str]]:
    marks = [
        i for i, line in enumerate(lines) if len(line) < 82 and line.rstrip() in ("    -1", "-1")
    ]
    if not marks:
        raise ValueError("it has no line with -1, as universal files do")
    if len(marks) % 2:
        raise ValueError(CUT_SHORT)
    sets = defaultdict[int, list[str]](list)
    for start, end in zip(marks[::2], marks[1::2], strict=True):
        sets[int(lines[start + 1].split()[0].rstrip("b"))] += lines[start + 2 : end]
    return sets


def _check_systems(lines: list[str], used: set[int]) -> None:
    """Programs disagree on whether nodes are given in the system that they name."""
    for first in range(2, len(lines) - 5, 6):
        label, kind = map(int, lines[first].split()[:2])
        matrix = Stream(lines[first + 2 : first + 6]).columns(4, 3)
        if label in used and (kind or not np.allclose(matrix, np.eye(4, 3), atol=1e-12)):
            raise ValueError(
                f"its nodes refer to the coordinate system {lines[first + 1].strip()!r}, which is "
                "not the global one. Export them in the global system"
            )


def _elements(stream: Stream, notes: list[str]) -> list[tuple[np.ndarray, Block]]:
    found = defaultdict(list)
    while stream:
        label, code, *_, count = map(int, stream.next().split()[:6])
        if code < 40:
            stream.next()  # A beam's orientation.
        nodes = stream.next().split()
        while len(nodes) < count:
            nodes += stream.next().split()
        found[code, count].append([label, *map(int, nodes)])
    blocks = []
    for (code, count), rows in found.items():
        family = 1 if code < 40 else 2 if code < 100 else 3 if code < 120 or code == 312 else 0
        if not family:
            notes.append(
                f"its {len(rows)} element(s) of type {code} are not cells, and are left out"
            )
            continue
        if count not in _SHAPES[family]:
            raise ValueError(f"elements of type {code} with {count} nodes are not read")
        if 80 < code < 90:
            notes.append(AXISYMMETRIC.format(f"type {code}"))
        (shape, corners), table = _SHAPES[family][count], np.array(rows, dtype=np.int64)
        order = [*corners, *(i for i in range(count) if i not in corners)]
        blocks.append((table[:, 0], Block(shape, table[:, 1:][:, order])))
    return blocks
