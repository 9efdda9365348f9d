"""Points that lie on a curved rim or surface, and so just off the flat facets that stand for it."""

import math

import numpy as np
from dolfinx import geometry, mesh

from ..compat import corners_of
from ..problem.boundary import facets_of

_CORNER = math.radians(40)  # Facets that meet at a sharper angle are no parts of one curve.
_BULGE = 0.3  # Of a facet's length times the angle to its neighbours. An arc's height is 1/8.


def on_rim(domain: mesh.Mesh, point: np.ndarray) -> tuple[int, int, np.ndarray] | None:
    """The rank, the cell and the nearest point, if the curve may bulge as far. Collective."""
    topology, dim = domain.topology, domain.topology.dim
    if domain.basix_cell().name in ("prism", "pyramid"):  # Their facets are of two kinds.
        return None
    skins = [(dim - 1, facets_of(domain, None))] if dim > 1 else []
    if dim < domain.geometry.dim:
        skins.append((dim, np.arange(topology.index_map(dim).size_local, dtype=np.int32)))
    for own, entities in skins:
        x = domain.geometry.x[corners_of(domain, own, entities)]
        sizes = np.linalg.norm(np.ptp(x, axis=1), axis=1)
        near = np.flatnonzero(np.linalg.norm(x.mean(axis=1) - point, axis=1) < 3 * sizes)
        links = topology.connectivity(dim - 1, dim)
        cells = entities[near] if own == dim else links.array[links.offsets[entities[near]]]
        offers = domain.comm.allgather(list(zip(cells.tolist(), x[near], strict=True)))
        found = [(rank, cell, nodes) for rank, own_ in enumerate(offers) for cell, nodes in own_]
        if not found:
            continue
        ways = [geometry.compute_distance_gjk(nodes, point[None]) for *_, nodes in found]
        best = int(np.argmin(np.linalg.norm(ways, axis=1)))
        rank, cell, nodes = found[best]
        touching = [x for *_, x in found if np.any(np.all(x[:, None] == nodes, axis=2))]
        cosines = np.abs([_direction(x, own) @ _direction(nodes, own) for x in touching])
        angles = np.arccos(cosines.clip(max=1))
        height = _BULGE * np.linalg.norm(np.ptp(nodes, axis=0)) * angles[angles < _CORNER].max()
        if np.linalg.norm(ways[best]) <= height:
            return rank, cell, point + ways[best]
    return None


def _direction(nodes: np.ndarray, dim: int) -> np.ndarray:
    """The tangent of a line, or the normal of a surface."""
    along = nodes[1] - nodes[0] if dim == 1 else np.cross(nodes[1] - nodes[0], nodes[2] - nodes[0])
    return along / np.linalg.norm(along)
