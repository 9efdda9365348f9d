"""The order of an element's nodes, and nodes that lie at one place."""

import basix
import numpy as np
from dolfinx import cpp, mesh

from .raw import CORNERS, Block, RawMesh

DEGREES = {
    "interval": {2: 1, 3: 2, 4: 3},
    "triangle": {3: 1, 6: 2, 10: 3},
    "quadrilateral": {4: 1, 9: 2, 16: 3},
    "tetrahedron": {4: 1, 10: 2, 20: 3},
    "hexahedron": {8: 1, 27: 2},
}
SERENDIPITY = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}
_WITH_CENTRES = {"triangle": {4: 3, 7: 6}, "tetrahedron": {5: 4, 11: 10, 14: 10, 15: 10}}
_SAMPLE = 200  # Elements that vote on the order of the nodes.
NEAR = 1e-5  # Of the shortest edge at a node: the distance within which another is its double.


def lagrange(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    """The element that maps cells of this shape and order."""
    cell, variant = getattr(basix.CellType, shape), basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


def in_vtk_order(raw: RawMesh) -> RawMesh:
    """Sort the nodes after each element's corners, which must come first and in VTK's order.

    Every format has its own order for them, and some have several. So each column of nodes is
    matched with the place in the straight-sided element that it lies nearest to.
    """
    from scipy.optimize import linear_sum_assignment

    for block in raw.blocks:
        shape, (count, given) = block.shape, block.nodes.shape
        width: int
        width, corners = _WITH_CENTRES.get(shape, {}).get(given) or given, CORNERS[shape]
        full = SERENDIPITY.get((shape, width), width)
        if given <= corners or not count or full not in DEGREES.get(shape, ()):
            continue
        kind, nodes = getattr(mesh.CellType, shape), block.nodes[:: 1 + count // _SAMPLE]
        if nodes.min() < 0 or nodes.max() >= len(raw.points):
            raise ValueError("an element uses a node that is not defined")
        order = np.argsort(cpp.io.perm_vtk(kind, full))
        places = lagrange(shape, DEGREES[shape][full]).points[order[corners:width]]
        weights = lagrange(shape, 1).tabulate(0, places)[0, :, :, 0][:, order[:corners]]
        x = raw.points[nodes]
        gaps = (weights @ x[:, :corners])[:, :, None] - x[:, None, corners:]
        size = np.sum(np.ptp(x, axis=1) ** 2, axis=1)[:, None, None] + 1e-300
        cost = np.nan_to_num(np.sum(gaps**2, axis=3) / size).sum(axis=0)
        block.nodes = block.nodes[:, [*range(corners), *corners + linear_sum_assignment(cost)[1]]]
    return raw


def spacing(points: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """For each point, about the shortest edge at it; infinite if there is none."""
    shortest = np.full(len(points), np.inf)
    for block in blocks:
        corners = block.nodes[:, : CORNERS[block.shape]]
        if corners.shape[1] > 1:
            x = points[corners]
            lengths = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2).min(axis=1)
            np.minimum.at(shortest, block.nodes, lengths[:, None])
    return shortest


def twins(points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """For each point, the first of those that lie within its ``reach`` of it."""
    from scipy.spatial import KDTree

    distinct, first, which = np.unique(points, axis=0, return_index=True, return_inverse=True)
    if len(distinct) < 2:
        return np.zeros(len(points), dtype=np.int64)
    distance, near = KDTree(distinct).query(distinct, k=min(8, len(distinct)))
    reach = np.nan_to_num(reach[first], posinf=0.0)[:, None]
    return np.where(distance <= reach, first[near], len(points)).min(axis=1)[which.ravel()]


def merge(raw: RawMesh, among: np.ndarray) -> np.ndarray:
    """Join those of some points that lie at one place. Returns the new index of every point."""
    index = np.arange(len(raw.points))
    index[among] = among[twins(raw.points[among], NEAR * spacing(raw.points, raw.blocks)[among])]
    for block in raw.blocks:
        block.nodes = index[block.nodes]
    raw.node_sets = {group: index[nodes] for group, nodes in raw.node_sets.items()}
    return index
