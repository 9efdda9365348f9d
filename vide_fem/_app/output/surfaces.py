"""The triangles that show a field: its flat cells, the skin of a solid, or a cut through one."""

import functools
import itertools
from typing import NamedTuple

import basix
import numpy as np
from scipy import sparse

from ..._space.mesh.clean import unique_rows
from .sampling import Sampled, lattice


class Surface(NamedTuple):
    """Triangles with corners of their own.

    Attributes:
        corners: The matrix from values at the field's points to those at the corners, three a row.
        cells, faces: For each triangle its cell, and a number for the face of the cell.
    """

    corners: sparse.csr_array
    cells: np.ndarray
    faces: np.ndarray


def skin(field: Sampled) -> Surface:
    """Triangles through all nodes of flat cells, or of the outer faces of solid ones."""
    nodes, cells = lattice(field.shape, field.degree), field.cells
    pattern = _simplices(field.shape, field.degree)
    if nodes.shape[1] == 2:
        owners = np.repeat(np.arange(len(cells)), len(pattern))
        return Surface(_picking(cells[:, pattern].ravel(), len(field.points)), owners, owners)
    faces = basix.topology(getattr(basix.CellType, field.shape))[2]
    places = field.points - field.points.min(axis=0, initial=np.inf)
    places = np.rint(places / places.max(initial=1e-300) * 1e9)
    same = unique_rows(places.astype(np.int64))[1]  # A field that jumps has points twice.
    twin = unique_rows(np.sort(same[cells[:, faces]], axis=2).reshape(-1, len(faces[0])))[1]
    outer, parts = (np.bincount(twin)[twin] == 1).reshape(-1, len(faces)), []
    pieces = pattern[:, list(itertools.combinations(range(4), 3))].reshape(-1, 3)
    for i, (a, b, c, *_) in enumerate(faces):
        on_face = (nodes - nodes[a]) @ np.cross(*(nodes[[b, c]] - nodes[a])) == 0
        pattern = pieces[on_face[pieces].all(axis=1)]
        owners = np.repeat(np.flatnonzero(outer[:, i]), len(pattern))
        parts.append((cells[outer[:, i]][:, pattern].reshape(-1, 3), owners, 6 * owners + i))
    triangles, owners, numbers = map(np.concatenate, zip(*parts, strict=True))
    return Surface(_picking(triangles.ravel(), len(field.points)), owners, numbers)


def section(field: Sampled, axis: int, level: float) -> Surface:
    """Where a plane, which passes through no node, cuts a solid."""
    height, pattern = field.points[:, axis] - level, _simplices(field.shape, field.degree)
    crossed = np.flatnonzero(np.ptp(np.sign(height[field.cells]), axis=1))
    pieces = field.cells[crossed][:, pattern].reshape(-1, 4)
    pieces = np.take_along_axis(pieces, np.argsort(height[pieces], axis=1), axis=1)
    owners, below = np.repeat(crossed, len(pattern)), np.sum(height[pieces] < 0, axis=1)
    ends, cells = [], []
    for count in (1, 2, 3):  # The plane crosses three edges of a tetrahedron, or four.
        edges = list(itertools.product(range(count), range(count, 4)))
        for triangle in [edges[:3], edges[1:]][: len(edges) - 2]:
            ends.append(pieces[below == count][:, triangle].reshape(-1, 2))
            cells.append(owners[below == count])
    (low, high), size = np.concatenate(ends).T, len(height)
    share = (height[low] / (height[low] - height[high]))[:, None]
    corners = _picking(low, size) * (1 - share) + _picking(high, size) * share
    return Surface(sparse.csr_array(corners), np.concatenate(cells), -1 - np.concatenate(cells))


@functools.cache
def _simplices(shape: str, degree: int) -> np.ndarray:
    """Kuhn's triangles or tetrahedra through the nodes of a cell: each is a walk along the axes."""
    nodes = lattice(shape, degree)
    if shape in ("triangle", "tetrahedron"):  # Then all faces are cut alike, and neighbours match.
        nodes = nodes.cumsum(axis=1)
    index, axes = {tuple(node): i for i, node in enumerate(nodes)}, np.eye(len(nodes.T), dtype=int)
    walks = (np.cumsum([node, *x], axis=0) for node in nodes for x in itertools.permutations(axes))
    found = np.array([[index.get(tuple(node), -1) for node in walk] for walk in walks])
    return found[found.min(axis=1) >= 0]


def _picking(rows: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), size))
