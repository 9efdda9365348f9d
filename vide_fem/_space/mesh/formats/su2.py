"""SU2's native format, with the names of its markers."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from ..raw import CORNERS, PERIODIC, Block, Group, RawMesh
from .text import CUT_SHORT, Stream, lines_of
from .vtu import SHAPES


def read_su2(path: Path) -> RawMesh:
    """Markers are also numbered, in their order. The cells are region 0."""
    lines = Stream([x for line in lines_of(path) if (x := line.partition("%")[0].strip())])
    raw, dim, number, markers = RawMesh(np.empty((0, 3)), []), 0, 0, 0
    group = Group(None, 0)
    while lines:
        key, _, value = (x.strip() for x in lines.next().partition("="))
        if key == "NDIME" and dim:
            raise ValueError("it has several zones. Save the one you want by itself")
        if key == "NDIME":
            dim = int(value)
        elif key == "NPOIN":
            raw.points = lines.columns(int(value.split()[0]), dim)
        elif key == "NELEM":
            raw.blocks += _blocks(lines.take(int(value)), Group(None, 0))
        elif key == "NMARK":
            markers = int(value)
        elif key == "MARKER_TAG":
            number = int(value) if value.isdecimal() else number + 1
            group = Group(None if value.isdecimal() else value, number)
            if value == "SEND_RECEIVE":
                raise ValueError(
                    "it is one partition, or has periodic halo cells. Give the original"
                )
        elif key == "MARKER_ELEMS":
            raw.blocks += _blocks(lines.take(int(value)), group)
            markers -= 1
        elif key == "NPERIODIC" and int(value) > 1:
            raw.notes.append(PERIODIC)
    if markers > 0:
        raise ValueError(CUT_SHORT)
    return raw


def _blocks(lines: list[str], group: Group) -> list[Block]:
    by_type = defaultdict(list)
    for line in lines:
        by_type[int(line.split(None, 1)[0])].append(line)
    blocks = []
    for code, own in by_type.items():
        if code not in (3, 5, 9, 10, 12, 13, 14):
            raise ValueError(f"elements of type {code} are not read")
        nodes = Stream(own).columns(len(own), 1 + CORNERS[SHAPES[code]], int)[:, 1:]
        blocks.append(Block(SHAPES[code], nodes, {group: np.arange(len(own))}))
    return blocks
