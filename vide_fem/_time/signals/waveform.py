"""What is known of data that are resolved by polynomials on panels in time."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..legendre import basis, gauss
from .knots import TWINS

if TYPE_CHECKING:
    from .curves import Curves

NODES = 16  # Samples on a panel. With more, a panel grows little longer for what it costs.
Weight = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Waveform(abc.ABC):
    """Data in one or more channels. Each channel is a number, or a vector with a Euclidean norm.

    Attributes:
        varies: Whether they depend on time.
        typical: For each channel, the mean distance from its usual value. So 300 plus a pulse is
            judged as the pulse.
        range: For each channel, the distance between its extremes.
        guide: The survey of their formulas.
    """

    varies: bool
    typical: np.ndarray
    range: np.ndarray
    guide: "Curves"

    @abc.abstractmethod
    def change(self, t: float) -> None:
        """Take up new values of the numbers in the data, from time ``t`` on."""

    @abc.abstractmethod
    def panels(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the panels that cover a span, and their `spectrum`."""

    @abc.abstractmethod
    def values(self, times: np.ndarray) -> np.ndarray:
        """The channels at times that panels cover, as an array (time, channel, entry)."""

    def quadrature(self, times: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
        """Gauss rules for the data times a polynomial, on the steps between ``times``.

        Returns times, positions within the step and weights, each with a row for a piece of a
        step; and the first row of each step. The weights of a step add up to 1.
        """
        edges = self.panels(times[0], times[-1])[0][1:-1]
        return _rules(times, edges, (NODES + degree) // 2 + 1)

    def rule(self, start: float, end: float, degree: int, accuracy: float) -> tuple:
        """The fewest Gauss points that integrate the data times a polynomial over one step."""
        edges, spectrum = self.panels(start, end)
        shares = np.diff(np.clip(edges, start, end)) / np.diff(edges)
        felt = spectrum * shares[:, None] ** np.arange(NODES) > accuracy
        needed = np.max(np.nonzero(felt)[1], initial=0)
        if needed:  # Channels may be multiplied by each other.
            needed += min(len(self.typical) - 1, 2)
        rules = _rules(np.array([start, end]), edges[1:-1], (needed + degree) // 2 + 1)
        return tuple(x.ravel() for x in rules[:3])

    def misfit(self, times: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """How far the data are from a polynomial on each step between ``times``.

        Returns the largest distance, and the largest integral of the difference from the step's
        start, with a row for each step and a column for each channel.
        """
        points, s, weights, first = self.quadrature(times, degree)
        step = np.repeat(np.arange(len(first)), np.diff(first, append=len(s)))
        values = self.values(points.ravel())
        shape, phi = (*s.shape, *values.shape[1:]), basis(s, degree)
        # What is undefined is for the step to report.
        values = np.where(np.isfinite(values), values, 0.0).reshape(*s.shape, -1)
        fit = np.add.reduceat(np.swapaxes(phi * weights[..., None], 1, 2) @ values, first)
        rest = values - phi @ fit[step]
        rest[np.abs(rest) < 1e-14 * np.abs(values)] = 0.0
        # A jump that misses the end of a step by rounding is at that end.
        rest[points[:, -1] - points[:, 0] < TWINS * points[:, 0]] = 0.0
        integral = np.cumsum(rest * weights[..., None], axis=1)
        before = np.cumsum(integral[:, -1:], axis=0) - integral[:, -1:]
        integral += before - before[first[step]]
        distance, impulse = (
            np.maximum.reduceat(_norms(x.reshape(shape)).max(axis=1), first)
            for x in (rest, integral)
        )
        return distance, impulse * np.diff(times)[:, None]


def spectrum(sizes: np.ndarray, relative_to: np.ndarray) -> np.ndarray:
    """For each degree, along the last axis, the largest coefficient from that degree on."""
    falling = np.maximum.accumulate(np.nan_to_num(sizes)[..., ::-1], axis=-1)[..., ::-1]
    return np.minimum(falling / (relative_to[..., None] + 1e-300), 1.0).astype(np.float32)


def _norms(x: np.ndarray) -> np.ndarray:
    """Along the last axis. A number beside a singularity may be too large to be squared."""
    return np.abs(x[..., 0]) if x.shape[-1] == 1 else np.hypot.reduce(x, axis=-1)


def _rules(times: np.ndarray, edges: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    if len(times) == 2 and not len(edges):  # The usual case, in a tenth of the time.
        nodes, weights = gauss(count)
        points = times[0] + (times[1] - times[0]) * nodes
        return points[None], nodes[None], weights[None], np.zeros(1, dtype=int)
    cuts = np.union1d(times, edges) if len(edges) else times
    first, (nodes, weights) = np.searchsorted(cuts, times[:-1]), gauss(count)
    step = np.searchsorted(times, cuts[:-1], side="right") - 1
    left, width = cuts[:-1, None], np.diff(cuts)[:, None]
    start, length = times[step, None], np.diff(times)[step, None]
    s = (left - start + width * nodes) / length
    return left + width * nodes, s, width / length * weights, first
