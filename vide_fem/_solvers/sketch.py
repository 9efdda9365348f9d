"""Short stand-ins for long vectors, with nearly their norms and products."""

from mpi4py import MPI

import numpy as np

from .._space.parallel import summed


class Sketch:
    """Adds the entries of a vector, times their ``weights`` and random signs, into ``width`` bins.

    Norms are kept to about 1 / sqrt(2 width), and exactly for a vector no longer than that.
    """

    def __init__(self, comm: MPI.Comm, weights: np.ndarray, width: int) -> None:
        sizes = comm.allgather(len(weights))
        first, self._comm = sum(sizes[: comm.rank]), comm
        self.width = max(1, min(width, sum(sizes)))
        self._factors = weights * np.random.default_rng(first).choice([-1.0, 1.0], len(weights))
        self._shift = shift = first % self.width
        self._padded = np.zeros((-(-(shift + len(weights)) // self.width), self.width))
        self._window = self._padded.reshape(-1)[shift : shift + len(weights)]
        self._ones = np.ones(len(self._padded))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The sketch of each row. Collective."""
        return summed(self._comm, self.local(rows))

    def local(self, rows: np.ndarray) -> np.ndarray:
        """This rank's share of the sketches."""
        result = np.empty((len(rows), self.width))
        for row, bins in zip(rows, result, strict=True):
            np.multiply(row, self._factors, out=self._window)
            np.dot(self._ones, self._padded, out=bins)
        return result

    def local_at(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The same for one vector that is 0 but for these entries."""
        bins = (places + self._shift) % self.width
        return np.bincount(bins, values * self._factors[places], self.width).astype(
            float, copy=False
        )
