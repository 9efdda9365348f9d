"""Intervals, rectangles and boxes with named sides."""

import numbers
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from ..._errors import InputError, positive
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
    if dim == 1:
        domain = mesh.create_unit_interval(comm, counts[0])
    else:
        domain = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(comm, *counts)
    domain.geometry.x[:, :dim] *= lengths

    def side(i: int) -> np.ndarray:
        axis, level = divmod(i, 2)
        return mesh.locate_entities_boundary(
            domain, dim - 1, lambda x: np.abs(x[axis] / lengths[axis] - level) < 0.1 / counts[axis]
        )

    domain.topology.create_connectivity(dim - 1, dim)
    return Domain(domain, {}, {Group(_SIDES[i], i + 1): side(i) for i in range(2 * dim)})
