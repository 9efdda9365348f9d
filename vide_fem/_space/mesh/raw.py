"""A mesh file's content in one shape, whatever its format."""

from collections import defaultdict
from collections.abc import Sequence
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
AXISYMMETRIC = (
    "its {} elements are axisymmetric, and are read as flat ones. For a body of revolution, "
    'set symmetry = "axial" under [mesh], or in Python multiply each form by the radius'
)
PERIODIC = (
    "it declares periodic boundaries, which are insulated unless you tie them: in a case with "
    '[[boundary]] periodic = ["left", "right"], or in Python with Periodic(first, second)'
)
PARTITION = "it is one partition of a mesh in several files, so only that part is solved. {}"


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

    def add(self, group: Group, rows: np.ndarray) -> None:
        """Let a group have these rows too."""
        self.groups[group] = np.union1d(rows, self.groups.get(group, rows))

    def tag(self, values: np.ndarray, names: dict[int, str], ungrouped: int | None) -> None:
        """Make a group of the elements that share a value."""
        order = np.argsort(values, kind="stable")
        distinct, starts = np.unique(np.asarray(values)[order], return_index=True)
        for value, rows in zip(distinct.tolist(), np.split(order, starts[1:]), strict=False):
            if value != ungrouped:
                self.groups[Group(names.get(value), value)] = rows


@dataclass
class RawMesh:
    """Points and elements, with the nodes of each in Gmsh's or in VTK's order.

    Attributes:
        notes: What the file says that could change the answer, and is not acted on.
    """

    points: np.ndarray
    blocks: list[Block]
    gmsh_order: bool = False
    node_sets: dict[Group, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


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
    if not len(labels):
        raise ValueError("it has elements but no nodes")
    order = np.argsort(labels, kind="stable")
    found = order[np.searchsorted(labels[order], wanted).clip(max=len(labels) - 1)]
    if np.any(labels[found] != wanted):
        raise ValueError(f"node {wanted[labels[found] != wanted].flat[0]} is used but not defined")
    return found


def relabel(blocks: list[Block], labels: np.ndarray, points: np.ndarray) -> None:
    """Replace the node labels in the blocks by rows of ``points``."""
    order = np.argsort(labels, kind="stable")
    twice = np.flatnonzero(np.diff(labels[order]) == 0)
    for i in twice[np.any(points[order[twice]] != points[order[twice + 1]], axis=1)][:1]:
        raise ValueError(f"node {labels[order[i]]} is defined twice, at different places")
    if blocks:
        nodes = positions(labels, np.concatenate([block.nodes.ravel() for block in blocks]))
        ends = np.cumsum([block.nodes.size for block in blocks])
        for block, part in zip(blocks, np.split(nodes, ends[:-1]), strict=True):
            block.nodes = part.reshape(block.nodes.shape)


def tagged(
    shape: str, nodes: np.ndarray, values: np.ndarray, names: dict[int, str] | None = None
) -> Block:
    """A block in which the elements that share a value are a group."""
    block = Block(shape, nodes)
    block.tag(values, names or {}, ungrouped=None)
    return block


def sides(block: Block, rows: np.ndarray, corners: Sequence[int], group: Group) -> Block:
    """One side of some elements, given by the places of its corners, as members of a group."""
    shape = ("point", "interval", "triangle", "quadrilateral")[len(corners) - 1]
    return Block(shape, block.nodes[rows][:, corners], {group: np.arange(len(rows))})
