"""Integrals of a function of time up to an instant at which it is infinite.

Panels cannot shrink below the spacing of floating-point numbers, and for ``(t - 1/2)^-0.8`` a
thousandth of the integral lies nearer than that. But the integrals over shells, each half as far
from the instant as the one before, are sums of geometric sequences for any sum of powers. So the
rest of their series can be extrapolated, as in QUADPACK.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..legendre import gauss
from .formula import Formula, sample

# Widths of the zone, in shortest panels. Beyond the first, times are rounded by under 1e-9 of
# their distance. The others serve where the curve has a short time scale of its own.
_ZONES = (2**20, 2**15, 2**10)
_SHELLS = 14  # Outside the zone, to extrapolate from.
_LEAST_SHELLS = 8
_POWERS = 4  # The most geometric sequences that are told apart.


@dataclass(frozen=True)
class Singularity:
    """One side of an instant at which a curve is infinite, and the zone of time beside it.

    Attributes:
        curve: The index of the curve.
        time, edge: The instant, and the other end of the zone. Both are edges of panels.
        integral: That of the curve over the zone.
        power: The integral from the instant grows as this power of the distance.
        error: An estimate for ``integral``. It is infinite if there seems to be no integral.
        unseen: The part of ``integral`` that is too near the instant for any rule to see.
    """

    curve: int
    time: float
    edge: float
    integral: float
    power: float
    error: float
    unseen: float

    def integrals(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the intervals between ``cuts`` that lie in the zone, and the curve's
        integrals over those."""
        low, high = sorted((self.time, self.edge))
        inside = np.flatnonzero((cuts[:-1] >= low) & (cuts[1:] <= high))
        ends = np.abs(cuts[[inside, inside + 1]] - self.time) / (high - low)
        return inside, self.integral * np.abs(np.diff(ends**self.power, axis=0)[0])


def pole(curve: Formula, left: float, right: float) -> list[float]:
    """The instant at which a curve is infinite, if a span of some thousand floats has one."""
    times = np.unique(np.linspace(left, right, 2**16))
    time = float(times[np.argmax(np.nan_to_num(np.abs(sample([curve], times)[:, 0])))])
    return [time] if _grows(curve, time, 1.0) or _grows(curve, time, -1.0) else []


def singularity(
    curves: list[Formula], index: int, time: float, edges: np.ndarray
) -> Singularity | None:
    """What a curve does on one side of an instant. None if it stays finite there.

    Args:
        edges: Those of the panels on that side up to the next knot, the nearest first.
    """
    distances = np.abs(edges - time)
    if not _grows(curves[index], time, edges[0] - time):
        return None
    choices = []
    for zone in _ZONES:
        wanted = min(zone * distances[0], distances[-1] / 2**_LEAST_SHELLS)
        last = max(int(distances.searchsorted(wanted, "right")) - 1, 0)
        width = float(distances[last])
        count = min(_SHELLS, max(int(math.log2(distances[-1] / width)), _LEAST_SHELLS))
        shells = _shell_integrals(curves[index], time, float(edges[last] - time), count)
        integral, error = _rest_of_series(shells)
        error += (
            abs(np.nan_to_num(shells[-1])) * np.spacing(time) / width
        )  # From the rounding of times.
        growth = shells[-1] / integral if integral else 0.0
        power = math.log2(1 + growth) if growth > 0 else 1.0
        unseen = abs(integral) * (distances[0] / width) ** power
        choices.append(Singularity(index, time, float(edges[last]), integral, power, error, unseen))
    return min(choices, key=lambda choice: choice.error)


def _grows(curve: Formula, time: float, offset: float) -> bool:
    """Whether a curve grows to the very instant, at least as a logarithm.

    The ``offset`` gives the side, and at time 0, where floats have no least spacing, the scale.
    """
    nearest = math.copysign(8 * np.spacing(time), offset) if time else offset / 64
    values = sample([curve], time + nearest * np.array([1, 8, 64]))[:, 0]
    with np.errstate(all="ignore"):
        nearer, farther = np.abs(np.diff(values))
    return bool(nearer > 0.9 * farther > 0)


def _shell_integrals(curve: Formula, time: float, offset: float, count: int) -> np.ndarray:
    """Over ``count`` shells that halve towards an instant. The last ends ``offset`` from it."""
    offsets = offset * 2.0 ** np.arange(count - 1, -1, -1)
    nodes, weights = gauss(16)
    values = sample([curve], time + offsets[:, None] * (1 + nodes))[..., 0]
    with np.errstate(all="ignore"):
        return values @ weights * np.abs(offsets)


def _rest_of_series(terms: np.ndarray) -> tuple[float, float]:
    """The sum of the terms that would follow, and its error, by Wynn's epsilon algorithm."""
    with np.errstate(all="ignore"):
        ratio = terms[-1] / terms[-2]
        if not abs(ratio) < 1 - 1e-4:
            return 0.0, math.inf
        geometric = float(terms[-1] * ratio / (1 - ratio))
        best = (abs(geometric), geometric)
        previous = np.zeros(len(terms) + 1)
        column = np.cumsum(terms) - terms.sum()
        for _ in range(_POWERS):
            for _ in range(2):  # Every other column of the table holds limits.
                previous, column = column, previous[1 : len(column)] + 1 / np.diff(column)
            if len(column) < 3:
                break
            changes = np.abs(np.diff(column))
            errors = changes[1:] + changes[:-1]
            # Far shells can agree on a limit because the singular part has died out there.
            limits = column[2:]
            sound = np.isfinite(errors) & (np.abs(limits - geometric) <= abs(geometric) / 2)
            best = min([best, *zip(errors[sound], limits[sound], strict=True)])
    return float(best[1]), float(best[0])
