"""A mesh file's content in one shape, whatever its format."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
CORNERS = dict(zip(DIMENSIONS, (1, 2, 3, 4, 4, 8, 6, 5), strict=True))


@dataclass(frozen=True)
class Group:
    """A region or a boundary. It has a name, a number or both."""

    name: str | None
    number: int | None

    def __str__(self) -> str:
        if self.name is None:
            return str(self.number)
        return repr(self.name) + ("" if self.number is None else f" ({self.number})")


@dataclass
class Block:
    """Elements of one shape: their rows of point indices, and the rows that each group has."""

    shape: str
    nodes: np.ndarray
    groups: dict[Group, np.ndarray] = field(default_factory=dict)

    def tag(self, values: np.ndarray, names: dict[int, str], ungrouped: int | None) -> None:
        """Make a group of the elements that share a value."""
        for value in np.unique(values).tolist():
            if value != ungrouped:
                self.groups[Group(names.get(value), value)] = np.flatnonzero(values == value)


@dataclass
class RawMesh:
    """Points and elements, with the nodes of each in Gmsh's or in VTK's order."""

    points: np.ndarray
    blocks: list[Block]
    gmsh_order: bool = False
    node_sets: dict[Group, np.ndarray] = field(default_factory=dict)


def joined(blocks: list[Block]) -> tuple[np.ndarray, dict[Group, np.ndarray]]:
    """The rows of blocks of one width, and each group's rows among them."""
    parts, offset = defaultdict(list), 0
    for block in blocks:
        for group, rows in block.groups.items():
            parts[group].append(offset + rows)
        offset += len(block.nodes)
    nodes = np.concatenate([block.nodes for block in blocks]).astype(np.int64)
    return nodes, {group: np.concatenate(rows) for group, rows in parts.items()}


def positions(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the ``wanted`` node labels stands in ``labels``."""
    order = np.argsort(labels, kind="stable")
    found = order[np.searchsorted(labels[order], wanted).clip(max=len(labels) - 1)]
    if np.any(labels[found] != wanted):
        raise ValueError(f"node {wanted[labels[found] != wanted].flat[0]} is used but not defined")
    return found


def decoded(data: bytes) -> str:
    """Text in UTF-8, in UTF-16 or in the Windows code page."""
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
