"""Intervals, rectangles and boxes with named sides."""

import itertools
import numbers
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np

from ..._errors import InputError, positive
from ..compat import corners_of, create_mesh, geometry_dofmap
from ..problem.boundary import facets_of
from ..routing import share
from .domain import Domain
from .raw import Group

_SIDES = ("left", "right", "bottom", "top", "back", "front")
# The corners of the simplices in a brick, with a bit for each axis. They are those of DOLFINx's own
# boxes, in their order, on which stored checkpoints rely.
_SIMPLICES = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 3], [0, 2, 3]],
    "tetrahedron": [
        [0, 1, 3, 7],
        [0, 1, 7, 5],
        [0, 5, 7, 4],
        [0, 3, 2, 7],
        [0, 6, 4, 7],
        [0, 2, 6, 7],
    ],
}


def box_domain(
    cells: Sequence[int], size: Sequence[float] | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """A box of simplices from the origin to ``size`` (default 1), in 1 to 3 dimensions. Collective.

    Its boundaries, numbered from 1, are left and right in x, bottom and top in y, and back and
    front in z.

    Args:
        cells: The number of divisions along each axis, such as ``[64, 32]``.
        size: The length along each axis.
        comm: The ranks that share the mesh.
    """
    counts = list(np.ravel(np.array(cells, dtype=object)))
    whole = all(isinstance(n, numbers.Integral) and not isinstance(n, bool) for n in counts)
    if not (1 <= len(counts) <= 3 and whole and min(counts) >= 1):
        raise InputError(f"cells must be 1 to 3 whole numbers above 0, not {cells!r}.")
    dim = len(counts)
    given = np.ravel(np.array([1.0] * dim if size is None else size, dtype=object))
    lengths = np.array([positive("Each entry of size", x) for x in given])
    if len(lengths) != dim:
        raise InputError(f"size must have {dim} entries, like cells, not {len(lengths)}.")
    return box_through(
        [np.arange(n + 1) / n * x for n, x in zip(counts, lengths, strict=True)], comm
    )


def box_through(
    lines: Sequence[np.ndarray], comm: MPI.Comm, slabs: Mapping[Group, np.ndarray] | None = None
) -> Domain:
    """A box with nodes at these coordinates. ``slabs`` number the cells of regions along x."""
    dim, counts = len(lines), np.array([len(x) - 1 for x in lines])
    shape, pattern = list(_SIMPLICES.items())[dim - 1]
    offsets = np.array(pattern)[..., None] >> np.arange(dim) & 1
    strides, bricks = np.cumprod([1, *counts[:-1] + 1]), _places(counts, comm)
    cells = np.add.outer(strides @ bricks, offsets @ strides).reshape(-1, dim + 1)
    points = np.column_stack([x[i] for x, i in zip(lines, _places(counts + 1, comm), strict=True)])
    ranks = _destinations(bricks, offsets, counts, comm.size) if comm.size > 1 else None
    domain = create_mesh(comm, shape, 1, cells, points, ranks)

    nodes = np.asarray(domain.geometry.input_global_indices)
    places, outer = np.unravel_index(nodes, counts + 1, order="F"), facets_of(domain, None)
    corners = corners_of(domain, dim - 1, outer)
    sides = {
        Group(name, i + 1): outer[np.all(places[i // 2][corners] == i % 2 * counts[i // 2], axis=1)]
        for i, name in enumerate(_SIDES[: 2 * dim])
    }
    slab = places[0][geometry_dofmap(domain)].min(axis=1) if slabs else np.zeros(0)
    regions = {x: np.flatnonzero(np.isin(slab, rows)) for x, rows in (slabs or {}).items()}
    return Domain(domain, regions, sides)


def _places(counts: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """This rank's share of a grid, with x running fastest: a row of indices for each axis."""
    own = share(int(np.prod(counts)), comm)
    return np.array(np.unravel_index(np.arange(own.start, own.stop), counts, order="F"))


def _destinations(
    bricks: np.ndarray, offsets: np.ndarray, counts: np.ndarray, ranks: int
) -> np.ndarray:
    """The owner of each simplex, and those of its neighbours if they are others."""
    dim, owners = len(counts), _owners(bricks, counts, ranks)
    result = np.full((len(owners), len(offsets), 3), -1, dtype=np.int32)
    result[..., 0] = owners[:, None]
    for axis, side in itertools.product(range(dim), (0, 1)):
        beside = bricks.copy()
        beside[axis] = (bricks[axis] + 2 * side - 1).clip(0, counts[axis] - 1)
        others = _owners(beside, counts, ranks)
        # A simplex has one facet on a lower side of its brick, and one on an upper side.
        facing = np.sum(offsets[..., axis] == side, axis=1) == dim
        result[:, facing, 1 + side] = np.where(others == owners, -1, others)[:, None]
    result[result[..., 1] == result[..., 2], 2] = -1
    return result.reshape(-1, 3)


def _owners(bricks: np.ndarray, counts: np.ndarray, ranks: int) -> np.ndarray:
    """The box is cut across its longest side, for two halves of the ranks, and so on."""
    result = np.zeros(bricks.shape[1], dtype=np.int32)
    if ranks > 1 and len(result):
        axis, first = len(counts) - 1 - np.argmax(counts[::-1]), ranks // 2
        cut = np.where(
            np.arange(len(counts)) == axis, (counts[axis] * first + ranks // 2) // ranks, 0
        )
        low = bricks[axis] < cut[axis]
        result[low] = _owners(bricks[:, low], np.where(cut, cut, counts), first)
        result[~low] = first + _owners(bricks[:, ~low] - cut[:, None], counts - cut, ranks - first)
    return result
