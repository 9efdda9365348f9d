"""The parameters of a fit, and the variables in which it searches."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import InputError, real

_LINEAR = 0.02  # Of the start. Below, a variable is linear and may pass 0; above, logarithmic.
_INSIDE = 0.01  # In the variables: how far a start on a bound is moved in.
_TOUCHING = 2e-4  # And how near a bound counts as on it.


class Unknowns:
    """Each variable is 0 at the start, and grows by 1 when its parameter grows by the factor e.

    Attributes:
        limits: The lower and the upper bounds of the variables.
    """

    def __init__(self, start: Mapping[str, float], bounds: Mapping[str, Any] | None) -> None:
        if not isinstance(start, Mapping) or not start:
            raise InputError('start must give the parameters to fit, such as {"alpha": 0.5}.')
        self.names = list(start)
        for name in (name for name in bounds or {} if name not in start):
            raise InputError(f"There are bounds for {name!r}, which is not among {self.names}.")
        first = np.array([real(f"The start of {x}", value) for x, value in start.items()])
        self.bounds = np.array([_ends(x, (bounds or {}).get(x), start[x]) for x in start]).T
        reach = np.abs(np.where(np.isfinite(self.bounds), self.bounds, 0)).max(axis=0)
        self._unit = np.where(first, _LINEAR * np.abs(first), np.where(reach, _LINEAR * reach, 0.1))
        low, high = ends = np.arcsinh(self.bounds / self._unit)
        margin, own = np.minimum(_INSIDE, (high - low) / 4), np.arcsinh(first / self._unit)
        self._origin = own.clip(low + margin, high - margin)
        self._first = np.where(self._origin == own, first, self._unit * np.sinh(self._origin))
        self.limits = ends - self._origin
        self.start = self.values(0 * first)
        self._touching = _TOUCHING * np.minimum(high - low, 1)

    def values(self, z: np.ndarray) -> dict[str, float]:
        """The parameters."""
        with np.errstate(over="ignore"):
            found = np.where(z, self._unit * np.sinh(self._origin + z), self._first)
        return dict(zip(self.names, found.clip(*self.bounds).tolist(), strict=True))

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Their derivatives by the variables."""
        return self._unit * np.cosh(self._origin + z)

    def are_vague(self, z: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Marks those whose error exceeds their value, unless both are small beside their start.

        The errors are those of the variables.
        """
        return errors > np.maximum(1, np.abs(self._first) / 3 / self.slopes(z))

    def sides(self, z: np.ndarray) -> np.ndarray:
        """-1 for those on their lower bound, 1 on the upper, and else 0."""
        low, high = np.abs(self.limits - z) < self._touching
        return 1 * high - low


def _ends(name: str, given: Any, start: float) -> tuple[float, float]:
    try:
        low, high = (None, None) if given is None else given
        low, high = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name} must be (low, high), not {given!r}.") from None
    if not low < high:
        raise InputError(
            f"The bounds of {name}, {low:g} and {high:g}, must rise. Swap or mend them."
        )
    if not low <= start <= high:
        raise InputError(
            f"{name} starts at {start:g}, outside its bounds {low:g} to {high:g}. Widen them, or "
            "start within them."
        )
    return low, high
