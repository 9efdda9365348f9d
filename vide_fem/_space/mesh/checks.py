"""What is wrong with a mesh, or may not be what its user thinks."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .clean import CleanMesh, unique_rows
from .nodes import NEAR, lagrange, twins
from .raw import DIMENSIONS

# The corners of each facet in DOLFINx's order, listed the same way round as seen from outside.
_FACETS = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 3], [3, 2], [2, 0]],
    "tetrahedron": [[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]],
    "hexahedron": [
        *([0, 2, 3, 1], [4, 5, 7, 6], [0, 1, 5, 4]),
        *([1, 3, 7, 5], [3, 2, 6, 7], [2, 0, 4, 6]),
    ],
}
_FLAT = 1e-12  # A cell's measure over the product of its edges' lengths. Less is rounding.
_INSIDE = 0.9  # Jacobians are tried this far from the centre to each node, as far as rules reach.
_CHUNK = 20_000


class Inspection:
    """Raises ValueError for a mesh on which nothing can be solved.

    Attributes:
        meeting: The most cells that meet at a facet.
        outer: The corners of the facets that have one cell.
    """

    def __init__(self, mesh: CleanMesh) -> None:
        self._mesh, self._dim = mesh, DIMENSIONS[mesh.shape]
        local = _FACETS[mesh.shape]
        self._facets = mesh.cells[:, local].reshape(-1, len(local[0]))
        self._cell = np.repeat(np.arange(len(mesh.cells)), len(local))
        self._which = unique_rows(np.sort(self._facets, axis=1))[1]
        self._uses = np.bincount(self._which)[self._which]
        self.meeting = int(self._uses.max())
        self.outer = self._facets[self._uses == 1]
        self._check_neighbours()
        self._signs, self._twisted = self._jacobians()

    def findings(self) -> list[str]:
        """Each is a sentence, and then its remedy."""
        return [*self.folds(), *self._gaps()]

    def _check_neighbours(self) -> None:
        """DOLFINx can crash on two cells that share two facets, which only boxes can."""
        if self._mesh.shape not in ("quadrilateral", "hexahedron"):
            return
        links = sparse.csr_array((np.ones(len(self._cell)), (self._cell, self._which)))
        shared = sparse.triu(links @ links.T, 1)
        for cell in shared.row[shared.data > 1][:1]:
            raise ValueError(
                f"two of its cells share more than one facet, at "
                f"{self._place(self._mesh.cells[cell])}, so one is folded. Mesh it again"
            )

    def _jacobians(self) -> tuple[np.ndarray, np.ndarray]:
        """The orientation of each cell, and whether that changes within it."""
        mesh, dim = self._mesh, self._dim
        element = lagrange(mesh.shape, mesh.degree)
        centre = element.points.mean(axis=0, keepdims=True)
        affine = len(element.points) == dim + 1
        places = np.vstack(
            [centre, *([] if affine else centre + _INSIDE * (element.points - centre))]
        )
        slopes = element.tabulate(1, places)[1:, :, :, 0].transpose(1, 0, 2)
        parts = []
        for first in range(0, len(mesh.cells), _CHUNK):
            x = mesh.points[mesh.cells[first : first + _CHUNK]]
            J = slopes @ (x - x[:, :1])[:, None]
            J /= np.linalg.norm(J, axis=3, keepdims=True) + 1e-300
            if J.shape[3] == dim:
                parts.append(np.linalg.det(J))
            else:  # Tangents or normals, against that at the centre.
                along = J[:, :, 0] if dim == 1 else np.cross(J[:, :, 0], J[:, :, 1])
                size = np.linalg.norm(along[:, :1], axis=2) + 1e-300
                parts.append(np.sum(along * along[:, :1], axis=2) / size)
        measures = np.concatenate(parts)
        if len(flat := np.flatnonzero(np.abs(measures).max(axis=1) <= _FLAT)):
            raise ValueError(
                f"{len(flat)} of its cells are flat, with no "
                f"{('length', 'area', 'volume')[dim - 1]}"
                f", the first at {self._place(mesh.cells[flat[0]])}. Remove them, or mesh again"
            )
        twisted = (measures.min(axis=1) < -1e-9) & (measures.max(axis=1) > 1e-9)
        return np.sign(measures[:, 0]), twisted

    def folds(self) -> Iterator[str]:
        """Those findings that any part of a mesh can show."""
        mesh, facets, bad = self._mesh, self._facets, self._twisted.copy()
        if mesh.points.shape[1] == self._dim:
            # Two cells on either side of a facet go round it in opposite ways.
            if self._dim == 1:
                turns = np.tile([False, True], len(mesh.cells))
            elif self._dim == 2:
                turns = facets[:, 0] < facets[:, 1]
            else:
                least, rows = facets.argmin(axis=1), np.arange(len(facets))
                turns = facets[rows, (least + 1) % facets.shape[1]] < facets[rows, least - 1]
            sides = np.bincount(self._which, np.where(turns, 1, -1) * self._signs[self._cell])
            bad[self._cell[(self._uses > 1) & (sides[self._which] != 0)]] = True
        if bad.any():
            yield (
                f"{bad.sum()} of its cells are folded, or overlap a neighbour, the first at "
                f"{self._place(mesh.cells[bad.argmax()])}. The results are wrong there. Mesh again"
            )

    def _gaps(self) -> Iterator[str]:
        """Where no heat crosses, although it may look as if it should."""
        points, count = self._mesh.points, len(self._mesh.cells)
        size = count + self._which.max() + 1
        links = sparse.coo_array(
            (np.ones(len(self._cell), dtype=bool), (self._cell, count + self._which)), (size, size)
        )
        parts, labels = connected_components(links, directed=False)
        if parts > 1:
            sizes = np.bincount(labels[:count])
            cell = self._mesh.cells[np.argmax(labels[:count] == sizes.argmin())]
            yield (
                f"it has {parts} separate parts, which are not connected through any facet; the "
                f"smallest has {sizes.min()} cell(s), at {self._place(cell)}. If they should "
                "touch, "
                "mesh them together"
            )
        mesh = self._mesh
        ends = mesh.cells[self._cell[self._uses == 1], :2] if self._dim == 1 else self.outer
        yield from rim_findings(points, self.outer, ends, self._dim > 1 and mesh.degree == 1)

    def _place(self, nodes: np.ndarray) -> str:
        return _place(self._mesh.points[nodes])


def rim_findings(
    points: np.ndarray, outer: np.ndarray, ends: np.ndarray, straight: bool
) -> Iterator[str]:
    """Doubled and hanging nodes on the ``outer`` facets. ``ends`` go round the edges at them."""
    if not len(outer):
        return
    edges = np.column_stack([ends.ravel(), np.roll(ends, 1, axis=1).ravel()])
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    rim, shortest = np.unique(outer), np.full(len(points), np.inf)
    np.minimum.at(shortest, edges, lengths[:, None])
    doubled = rim[twins(points[rim], NEAR * shortest[rim]) != np.arange(len(rim))]
    if len(doubled):
        yield (
            f"{len(doubled)} node(s) lie at the same place as another, the first at "
            f"{_place(points[doubled[:1]])}. Nothing crosses between them. Unless that is a crack, "
            "merge the duplicate nodes (in Gmsh: Coherence, or BooleanFragments)"
        )
    elif straight:
        hanging = KDTree(points[rim]).query(points[edges].mean(axis=1))[0] < NEAR * lengths
        if hanging.any():
            yield (
                f"it has hanging nodes, the first at {_place(points[edges[hanging.argmax()]])}. "
                "The cells beside them are not connected. Export a conforming mesh"
            )


def _place(points: np.ndarray) -> str:
    return f"({', '.join(f'{x:.6g}' for x in points.mean(axis=0))})"
