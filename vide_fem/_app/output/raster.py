"""A grid of pixels, each of which shows the nearest of the triangles of all ranks."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..._space.parallel import largest, summed

_BATCH = 200_000  # Pixels that are tested at a time.
_TRIANGLES = 50_000  # And triangles.
_ASKEW = 0.50037  # Where in its width a pixel is sampled: not on the diagonals of a regular mesh.


class Raster:
    """All methods are collective, and give the whole picture on every rank.

    Args:
        corners: As in `Surface`.
        places: Of the corners of each triangle, in pixels: right, up and towards the viewer.
        removed: At the same corners. A triangle is left out where this is positive.

    Attributes:
        depth: Of what each pixel shows, and -inf if it is not ``filled``.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        corners: sparse.csr_array,
        places: np.ndarray,
        shape: tuple[int, ...],
        removed: np.ndarray | None = None,
    ) -> None:
        self._comm, self._shape = comm, shape
        owner, depth = np.full(shape, -1).ravel(), np.full(shape, -np.inf).ravel()
        shares = np.zeros((len(owner), 3))
        for first in range(0, len(places), _TRIANGLES):
            some = slice(first, first + _TRIANGLES)
            for pixels, own, weights in _covered(places[some], shape):
                own = own + first
                z = np.einsum("ij,ij->i", weights, places[own, :, 2])
                if removed is not None:
                    z[np.einsum("ij,ij->i", weights, removed[own]) > 0] = -np.inf
                np.maximum.at(depth, pixels, z)
                front = (z == depth[pixels]) & (z > -np.inf)
                owner[pixels[front]], shares[pixels[front]] = own[front], weights[front]
        self.depth = largest(comm, depth.copy()).reshape(shape)
        self.filled = self.depth > -np.inf
        bids = np.where((owner >= 0) & (depth == self.depth.ravel()), comm.rank, -1).astype(
            np.int32
        )
        self._own = np.flatnonzero(largest(comm, bids) == comm.rank)
        self._triangles = owner[self._own]
        columns = np.add.outer(3 * self._triangles, range(3)).ravel()
        rows = (shares[self._own].ravel(), columns, 3 * np.arange(len(self._own) + 1))
        self._from_points = sparse.csr_array(rows, (len(self._own), 3 * len(places))) @ corners

    def of_points(self, values: np.ndarray) -> np.ndarray:
        """Interpolated from the values at this rank's points."""
        return self._picture(self._from_points @ values)

    def of_triangles(self, rows: np.ndarray) -> np.ndarray:
        """From a value or a row for each of this rank's triangles."""
        return self._picture(rows[self._triangles])

    def _picture(self, own: np.ndarray) -> np.ndarray:
        whole = np.zeros((self.filled.size, *own.shape[1:]), dtype=own.dtype)
        whole[self._own] = own
        return summed(self._comm, whole).reshape(*self._shape, *own.shape[1:])


def ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each whole number in any of the ranges, its range and itself."""
    counts = np.maximum(stops - starts, 0)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (starts - np.cumsum(counts) + counts)[which]


def _covered(places: np.ndarray, shape: tuple[int, ...]) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of the pixels in some triangles, each with its triangle and the corners' shares."""
    x, y = places[..., 0].T - _ASKEW, places[..., 1].T - 0.5
    bottom, top = (np.ceil(f(y, axis=0)).astype(int).clip(0, shape[0]) for f in (np.min, np.max))
    triangles, rows = ranges(bottom, top)
    x, y = x[:, triangles], y[:, triangles] - rows
    # Along a row of pixels, the share of each corner is slope * column + level.
    (x1, x2), (y1, y2) = ((z[[1, 2, 0]], z[[2, 0, 1]]) for z in (x, y))
    slope, level = y1 - y2, x1 * y2 - x2 * y1
    area = level.sum(axis=0)
    with np.errstate(all="ignore"):
        slope, level = slope / area, level / area
        zeros = -level / slope
    left, right = np.where(slope > 0, zeros, 0).max(0), np.where(slope < 0, zeros, shape[1]).min(0)
    seen = np.abs(area) > 1e-9
    left, right = (
        np.ceil(np.where(seen, z, 0).clip(0, shape[1])).astype(int) for z in (left, right)
    )
    batches = 1 + np.maximum(right - left, 0).sum() // _BATCH
    for spans in np.array_split(np.arange(len(rows)), batches):
        span, columns = ranges(left[spans], right[spans])
        span = spans[span]
        weights = slope[:, span] * columns + level[:, span]
        yield rows[span] * shape[1] + columns, triangles[span], weights.T
