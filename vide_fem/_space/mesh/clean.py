"""From a file's elements to one array of cells in DOLFINx's node order, with their groups."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import cpp, mesh

from .nodes import DEGREES, SERENDIPITY, lagrange
from .raw import CORNERS, DIMENSIONS, Block, Group, RawMesh, joined

_SAME_MIDDLE = 1e-3  # Of an edge: how far apart two cells may put the node that they should share.


@dataclass
class Groups:
    """Rows of cells, rows of the corner array ``facets``, and points, for each group."""

    regions: dict[Group, np.ndarray]
    facets: np.ndarray
    boundaries: dict[Group, np.ndarray]
    node_sets: dict[Group, np.ndarray]


@dataclass
class CleanMesh:
    """A whole mesh, or a rank's share: a run of the points, and any of the cells and facets.

    Attributes:
        meeting: The most cells at a facet of the whole mesh, before any refinement.
    """

    shape: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    groups: Groups
    notes: list[str]
    meeting: int = 2

    @property
    def branches(self) -> bool:
        return self.meeting > 2


def clean(raw: RawMesh) -> CleanMesh:
    """Raises ValueError, with the remedy, for what DOLFINx cannot represent."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((DIMENSIONS[block.shape] for block in blocks), default=0)
    if dim == 0 or not len(raw.points):
        raise ValueError("it has no cells. Mesh the geometry before you save it")
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(raw.points) for b in blocks):
        raise ValueError("an element uses a node that is not defined")
    if any(len(x) and (x.min() < 0 or x.max() >= len(raw.points)) for x in raw.node_sets.values()):
        raise ValueError("a set has a node that is not defined")
    if raw.points.ndim != 2 or not 1 <= raw.points.shape[1] <= 3:
        raise ValueError("its nodes do not have 1 to 3 coordinates")
    points = np.pad(raw.points.astype(float), ((0, 0), (0, 3 - raw.points.shape[1])))
    top = [block for block in blocks if DIMENSIONS[block.shape] == dim]
    kinds = {(block.shape, block.nodes.shape[1]) for block in top}
    if kinds == {("triangle", 3), ("quadrilateral", 4)}:
        top, kinds = [_as_triangles(block, points) for block in top], {("triangle", 3)}
    shape, width = next(iter(kinds))
    if len(kinds) > 1 or SERENDIPITY.get((shape, width), width) not in DEGREES.get(shape, ()):
        listed = " and ".join(f"{count}-node {name} cells" for name, count in sorted(kinds))
        raise ValueError(
            f"it has {listed}. Mesh it with one kind: triangles, quadrilaterals, tetrahedra or "
            "hexahedra, of order 1 or 2 (in Gmsh, leave out Recombine)"
        )

    # A cell in two groups may be listed twice.
    cells, regions = joined(top)
    corners = np.sort(cells[:, : CORNERS[shape]], axis=1)
    if np.any(corners[:, 1:] == corners[:, :-1]):
        raise ValueError("a cell has the same node at two corners. Remove collapsed cells")
    first, twin = unique_rows(corners)
    cells = cells[first]
    regions = {group: np.unique(twin[rows]) for group, rows in regions.items()}
    cells, points = _in_dolfinx_order(shape, cells, points, raw.gmsh_order)
    _share_middle_nodes(shape, cells, points)

    used = np.unique(cells)
    renumbered = np.full(len(points), -1)
    renumbered[used] = np.arange(len(used))
    points = points[used]
    if not np.all(np.abs(points) < 1e100):
        raise ValueError("some coordinates are NaN or infinite")
    points = points[:, : spanned(points, dim)]

    facets, boundaries = facet_blocks(shape, blocks)
    node_sets = {group: renumbered[nodes] for group, nodes in raw.node_sets.items()}
    groups = Groups(regions, np.sort(renumbered[facets], axis=1), boundaries, node_sets)
    notes = list(dict.fromkeys(raw.notes))
    # Gmsh's spare lines are those of its geometry. Elsewhere they are rods or sheets of the body.
    for block in () if raw.gmsh_order else blocks:
        loose = np.sum(np.any(renumbered[block.nodes[:, : CORNERS[block.shape]]] < 0, axis=1))
        if loose and 0 < DIMENSIONS[block.shape] < dim:
            notes.append(
                f"{loose} {block.shape} element(s) that stick out of the cells are left out"
            )
    return CleanMesh(
        shape, DEGREES[shape][cells.shape[1]], points, renumbered[cells], groups, notes
    )


def spanned(points: np.ndarray, dim: int) -> int:
    """How many coordinates the points of a mesh need."""
    needed = np.abs(points).max(axis=0) > 1e-13 * np.ptp(points, axis=0).max()
    return max(dim, int(np.flatnonzero(needed).max(initial=0)) + 1)


def facet_blocks(shape: str, blocks: list[Block]) -> tuple[np.ndarray, dict[Group, np.ndarray]]:
    """The corners of the grouped elements that can be facets of such cells, and their groups."""
    count = len(basix.topology(getattr(basix.CellType, shape))[-2][0])
    sides = [
        Block(b.shape, b.nodes[:, :count], b.groups)
        for b in blocks
        if DIMENSIONS[b.shape] == DIMENSIONS[shape] - 1 and CORNERS[b.shape] == count and b.groups
    ]
    return joined(sides) if sides else (np.empty((0, count), dtype=np.int64), {})


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, in order, and for each row its place among those."""
    # Sorting dominates the time to read a mesh, so the columns are packed into few keys.
    bits = (int(rows.max(initial=0)) + 1).bit_length()
    keys = []
    for first in range(0, rows.shape[1], 63 // bits):
        columns = rows[:, first : first + 63 // bits].astype(np.int64) + 1  # -1 is no node.
        keys.append(columns @ (1 << bits * np.arange(columns.shape[1]))[::-1])
    order = np.lexsort(keys[::-1])
    new = np.zeros(len(rows), dtype=bool)
    new[:1] = True
    for key in keys:
        new[1:] |= np.diff(key[order]) != 0
    is_first, original = np.zeros(len(rows), dtype=bool), np.empty(len(rows), dtype=np.int64)
    is_first[order[new]], original[order] = True, order[new][np.cumsum(new) - 1]
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[original]


def _as_triangles(block: Block, points: np.ndarray) -> Block:
    """Cut each quadrilateral along the diagonal that gives the better pair of triangles."""
    if block.shape == "triangle":
        return block

    def quality(nodes: np.ndarray) -> np.ndarray:
        a, b, c, d = points[nodes.T]
        return np.sum(np.cross(b - a, c - a) * np.cross(c - a, d - a), axis=1)

    turned = np.roll(block.nodes, 1, axis=1)
    nodes = np.where((quality(turned) > quality(block.nodes))[:, None], turned, block.nodes)
    groups = {group: np.append(rows, rows + len(nodes)) for group, rows in block.groups.items()}
    return Block("triangle", np.vstack([nodes[:, [0, 1, 2]], nodes[:, [0, 2, 3]]]), groups)


def _in_dolfinx_order(
    shape: str, cells: np.ndarray, points: np.ndarray, gmsh_order: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Permute the nodes, and give serendipity cells the face and centre nodes that they lack."""
    given: int = cells.shape[1]
    width = SERENDIPITY.get((shape, given), given)
    permutation = cpp.io.perm_gmsh if gmsh_order else cpp.io.perm_vtk
    order = permutation(getattr(mesh.CellType, shape), width)
    cells = np.pad(cells, ((0, 0), (0, width - given)))[:, order]
    topology = basix.topology(getattr(basix.CellType, shape))
    missing = [entity for entities in topology[2:] for entity in entities]
    for column, corners in zip(range(given, width), missing, strict=False):
        edges = [CORNERS[shape] + i for i, edge in enumerate(topology[1]) if {*edge} <= {*corners}]
        centres = points[cells[:, edges]].sum(axis=1) / (len(corners) / 2)
        centres -= points[cells[:, corners]].sum(axis=1) / 4
        cells[:, column] = len(points) + np.arange(len(cells))
        points = np.vstack([points, centres])
    return cells, points


def _share_middle_nodes(shape: str, cells: np.ndarray, points: np.ndarray) -> None:
    """Give neighbours the same nodes on an edge or a face. With others, DOLFINx would crash."""
    element, expected = lagrange(shape, DEGREES[shape][cells.shape[1]]), 0
    agree = True
    if element.degree == 1:
        return
    for entities, columns in zip(
        basix.topology(element.cell_type), element.entity_dofs, strict=True
    ):
        if not columns[0]:
            continue
        first, twin = unique_rows(np.sort(cells[:, entities], axis=2).reshape(-1, len(entities[0])))
        nodes = cells[:, columns].reshape(len(twin), -1)
        expected += len(first) * nodes.shape[1]
        if nodes.shape[1] == 1:
            gaps = np.linalg.norm(points[nodes[:, 0]] - points[nodes[first][twin, 0]], axis=1)
            sizes = np.linalg.norm(points[cells[:, 1]] - points[cells[:, 0]], axis=1)
            if np.all(gaps <= _SAME_MIDDLE * np.repeat(sizes, len(entities))):
                nodes = nodes[first][twin]
                cells[:, columns] = nodes.reshape(len(cells), -1, 1)
        if np.any(np.sort(nodes, axis=1) != np.sort(nodes[first], axis=1)[twin]):
            agree = False
    if not agree or len(np.unique(cells)) != expected:
        raise ValueError(
            "its cells disagree about the nodes on their edges or faces. Mesh it again"
        )
