"""Which nodes of periodic sides are copies of which.

A node is a block of dofs: all components of a vector at a point, or one dof of a mixed space.
Ranks exchange only the nodes of the sides, each with those ranks that may have its partner.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

from ..._errors import InputError
from ..parallel import anywhere, extremes, summed, warn_once
from ..routing import Picking, Route, holders, starts_of
from .boundary import ROUNDING, coordinates, facets_of
from .conditions import Periodic
from .spaces import components, family, positions

_MATCH = 1e-3  # Of the least distance between nodes of a side: how far partners may be off.
# Of the nodes that are tied, the original is the lowest in this direction. That makes it the same
# on any number of ranks, and no lattice has two nodes at one height.
_UPWARDS = np.sqrt([1.0, 2.0, 3.0])
_MESH_ALIKE = (
    "Mesh the two sides alike: in Gmsh, with Periodic Curve or Periodic Surface, or as transfinite."
)


@dataclass(frozen=True)
class _Points:
    """Those nodes, or midpoints of facets, of one side that this rank owns.

    Attributes:
        x: Their positions, of shape (n, 3).
        kinds: Partners are of the same kind. In a mixed space that is the component.
        numbers: Their global indices.
    """

    x: np.ndarray
    kinds: np.ndarray
    numbers: np.ndarray


def originals(V: fem.FunctionSpace, periodic: Sequence[Periodic]) -> np.ndarray:
    """For each owned node, the global index of the node that it copies, or its own. Collective.

    Where several pairs of sides meet, all the nodes that they tie copy the same one.
    """
    comm = V.mesh.comm
    numbering = V.dofmap.index_map
    first, last = numbering.local_range
    ties = np.vstack([tied_nodes(V, pair) for pair in periodic])
    ties = np.vstack([ties, ties[:, ::-1]])
    ties = Route(comm, holders(starts_of(numbering.size_local, comm), ties[:, 0])).send(ties)
    nodes = ties[:, 0] - first
    from_partners = Picking(comm, numbering.size_local, ties[:, 1])
    original = np.arange(first, last, dtype=np.int64)
    height = positions(V)[: numbering.size_local] @ _UPWARDS
    while True:  # Each node takes over the lowest original that it or a partner knows of.
        takers = np.concatenate([nodes, nodes])
        offered = np.concatenate([original[nodes], from_partners(original)])
        heights = np.concatenate([height[nodes], from_partners(height)])
        order = np.lexsort((offered, heights, takers))
        best = order[np.diff(takers[order], prepend=-1) != 0]
        if not anywhere(comm, np.any(original[takers[best]] != offered[best])):
            return original
        original[takers[best]] = offered[best]
        height[takers[best]] = heights[best]


def tied_nodes(V: fem.FunctionSpace, pair: Periodic) -> np.ndarray:
    """Global indices of nodes on the second side and their partners on the first. Collective.

    The result has the shape (n, 2), and each tie is on one rank. Sides that do not match raise.
    """
    comm = V.mesh.comm
    sides = [facets_of(V.mesh, np.asarray(side)) for side in (pair.first, pair.second)]
    midpoints = _midpoints(V.mesh, sides)
    nodes, spacing = _nodes(V, sides)
    boxes = np.array([extremes(comm, side.x) for side in nodes])  # Side, low or high, axis.
    tolerance = max(_MATCH * spacing, ROUNDING * np.abs(boxes).max())
    shift = (boxes[1] - boxes[0]).mean(axis=0)
    if np.abs(boxes[1] - boxes[0] - shift).max() > tolerance:
        spans = [f"{coordinates(V, low)} to {coordinates(V, high)}" for low, high in boxes]
        raise InputError(
            f"Periodic sides must be translates of each other, but the first reaches from "
            f"{spans[0]} and the second from {spans[1]}. Pair opposite sides, with one condition "
            "for each pair."
        )
    ties = _matched(V, nodes, shift, tolerance, "node")
    # With the same nodes, the faces could still be cut along different diagonals.
    _matched(V, midpoints, shift, tolerance, "facet")
    return ties


def sides_by_direction(domain: mesh.Mesh, periodic: Sequence[Periodic]) -> list[np.ndarray]:
    """The local facets of the sides, joined where the translation is the same. Collective."""
    dim = domain.topology.dim - 1
    ways: list[np.ndarray] = []
    found: list[np.ndarray] = []
    for pair in periodic:
        sides = [facets_of(domain, np.asarray(side)) for side in (pair.first, pair.second)]
        midpoints = [mesh.compute_midpoints(domain, dim, side).reshape(-1, 3) for side in sides]
        first, second = (extremes(domain.comm, x)[0] for x in midpoints)
        for side, way in zip(sides, (second - first, first - second), strict=True):
            offsets = np.linalg.norm(np.reshape(ways, (-1, 3)) - way, axis=1)
            same = np.flatnonzero(offsets <= _MATCH * np.linalg.norm(way))
            if len(same):
                found[same[0]] = np.union1d(found[same[0]], side)
            else:
                ways.append(way)
                found.append(side)
    return found


def check_forms(V: fem.FunctionSpace, forms: Sequence[ufl.Form]) -> None:
    """Object to integrals over all facets, in which periodic sides count as a boundary."""
    everywhere = [i for form in forms for i in form.integrals() if i.subdomain_id() == "everywhere"]
    if any(integral.integral_type() == "interior_facet" for integral in everywhere):
        if _has_discontinuous_field(V):
            raise InputError(
                "Periodic sides tie nodes, and cannot couple discontinuous elements as dS does "
                "between cells. Use continuous Lagrange elements."
            )
        warn_once(
            V.mesh.comm,
            "A form has an integral over dS, which leaves out the periodic sides: nothing acts on "
            "a jump of the gradient across them. If the method relies on that, use a mixed form.",
        )
    for integral in everywhere:
        # With the normal, as in a stress applied all round, the two sides are meant to cancel.
        directed = ufl.algorithms.extract_type(integral.integrand(), ufl.FacetNormal)
        if integral.integral_type() == "exterior_facet" and not directed:
            warn_once(
                V.mesh.comm,
                "A form has an integral over all of ds, which acts on the periodic sides too. "
                "Name the other boundaries, as in domain.ds(['top', 'bottom']).",
            )
            return


def _has_discontinuous_field(V: fem.FunctionSpace) -> bool:
    if V.ufl_element().is_mixed:
        return any(_has_discontinuous_field(V.sub(i)) for i in range(V.num_sub_spaces))
    return bool(V.ufl_element().discontinuous)


def _midpoints(domain: mesh.Mesh, sides: list[np.ndarray]) -> list[_Points]:
    """Those of the owned facets of the two sides, which must be exterior and distinct."""
    comm = domain.comm
    dim = domain.topology.dim - 1
    numbering = domain.topology.index_map(dim)
    exterior = facets_of(domain, None)
    owned = [side[side < numbering.size_local] for side in sides]
    if not all(anywhere(comm, len(side)) for side in owned):
        raise InputError("A periodic side has no facets. Give domain.facets(name) for each side.")
    if anywhere(comm, len(np.setdiff1d(np.concatenate(owned), exterior))):
        raise InputError(
            "Periodic sides must be exterior facets, and some of these are inside the mesh. Pair "
            "two opposite parts of the boundary."
        )
    if anywhere(comm, len(np.intersect1d(*owned))):
        raise InputError(
            "The two periodic sides have facets in common. Pair opposite sides, such as left and "
            "right."
        )
    return [
        _Points(
            x=mesh.compute_midpoints(domain, dim, side).reshape(-1, 3),
            kinds=np.zeros(len(side), dtype=np.int64),
            numbers=side.astype(np.int64) + numbering.local_range[0],
        )
        for side in owned
    ]


def _nodes(V: fem.FunctionSpace, sides: list[np.ndarray]) -> tuple[list[_Points], float]:
    """The owned nodes of the two sides, and the least distance between two of one side and kind.

    That distance is 0 if no side has two, as in 1D.
    """
    comm = V.mesh.comm
    numbering = V.dofmap.index_map
    x = positions(V)
    kinds = components(V)[:: V.dofmap.index_map_bs]
    found = []
    spacing = np.inf
    for side in sides:
        nodes = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, side)
        if not anywhere(comm, len(nodes)):
            raise InputError(
                f"Periodic sides tie the nodes on them, and discontinuous {family(V)} elements "
                "have none there. Use continuous Lagrange elements."
            )
        for kind in np.unique(kinds[nodes]):  # With the ghosts, so that no neighbour is missed.
            alike = x[nodes[kinds[nodes] == kind]]
            spacing = min(spacing, KDTree(alike).query(alike, k=2)[0][:, 1].min())
        nodes = nodes[nodes < numbering.size_local]
        numbers = nodes.astype(np.int64) + numbering.local_range[0]
        found.append(_Points(x[nodes], kinds[nodes], numbers))
    spacing = comm.allreduce(float(spacing), MPI.MIN)
    return found, spacing if np.isfinite(spacing) else 0.0


def _matched(
    V: fem.FunctionSpace, sides: list[_Points], shift: np.ndarray, tolerance: float, what: str
) -> np.ndarray:
    """Rows with the number of each point of the second side, and of its partner on the first."""
    comm = V.mesh.comm
    first, second = sides
    counts = summed(comm, np.array([len(side.x) for side in sides], dtype=float))
    if counts[0] != counts[1]:
        raise InputError(
            f"The meshes of the periodic sides do not match: the first has {counts[0]:.0f} {what}s "
            f"and the second {counts[1]:.0f}. {_MESH_ALIKE}"
        )
    partners = _find(comm, first, second.x - shift, second.kinds, tolerance)
    lonely = [x for own in comm.allgather(second.x[partners < 0][:1]) for x in own]
    if lonely:
        raise InputError(
            f"The meshes of the periodic sides do not match: the second has a {what} at "
            f"{coordinates(V, lonely[0])}, and the first has none at "
            f"{coordinates(V, lonely[0] - shift)}. {_MESH_ALIKE}"
        )
    return np.column_stack([second.numbers, partners])


def _find(
    comm: MPI.Comm, among: _Points, x: np.ndarray, kinds: np.ndarray, tolerance: float
) -> np.ndarray:
    """For each row of ``x``, the number of the point of its kind there on any rank, or -1."""
    low = among.x.min(axis=0, initial=np.inf) - tolerance
    high = among.x.max(axis=0, initial=-np.inf) + tolerance
    boxes = comm.allgather((low, high))
    within = [np.flatnonzero(np.all((x >= a) & (x <= b), axis=1)) for a, b in boxes]
    rows = np.concatenate(within)
    route = Route(comm, np.repeat(np.arange(comm.size), [len(own) for own in within]))
    asked_x = route.send(x[rows])
    asked_kinds = route.send(kinds[rows])
    answers = np.full(len(asked_x), -1, dtype=np.int64)
    for kind in np.unique(among.kinds):
        candidates = np.flatnonzero(among.kinds == kind)
        questions = np.flatnonzero(asked_kinds == kind)
        distances, nearest = KDTree(among.x[candidates]).query(asked_x[questions])
        close = distances <= tolerance
        answers[questions[close]] = among.numbers[candidates[nearest[close]]]
    found = np.full(len(x), -1, dtype=np.int64)
    np.maximum.at(found, rows, route.answer(answers))
    return found
