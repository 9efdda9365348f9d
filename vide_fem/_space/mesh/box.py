"""Intervals, rectangles and boxes with named sides."""

import numbers
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from ..._errors import InputError, positive
from ..compat import geometry_dofmap
from .domain import Domain
from .raw import Group

_SIDES = ("left", "right", "bottom", "top", "back", "front")


def box_domain(
    cells: Sequence[int], size: Sequence[float] | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """A box of simplices from the origin to ``size`` (default 1), in 1 to 3 dimensions. Collective.

    Its boundaries, numbered from 1, are left and right in x, bottom and top in y, and back and
    front in z.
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
    dim, counts = len(lines), [len(x) - 1 for x in lines]
    if dim == 1:
        domain = mesh.create_unit_interval(comm, counts[0])
    else:
        domain = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(comm, *counts)

    def side(i: int) -> np.ndarray:
        axis, level = divmod(i, 2)
        return mesh.locate_entities_boundary(
            domain, dim - 1, lambda x: np.abs(x[axis] - level) < 0.1 / counts[axis]
        )

    domain.topology.create_connectivity(dim - 1, dim)
    sides = {Group(_SIDES[i], i + 1): side(i) for i in range(2 * dim)}
    places = np.rint(domain.geometry.x[:, :dim] * counts).astype(int).T
    domain.geometry.x[:, :dim] = np.transpose([x[i] for x, i in zip(lines, places, strict=True)])
    slab = places[0][geometry_dofmap(domain)].min(axis=1) if slabs else np.zeros(0)
    regions = {x: np.flatnonzero(np.isin(slab, rows)) for x, rows in (slabs or {}).items()}
    return Domain(domain, regions, sides)
