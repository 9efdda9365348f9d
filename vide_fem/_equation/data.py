"""A vector that is known at all times: the load, or the boundary values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._solvers.pencil import WeightedNorm
from .._solvers.sketch import Sketch
from .._time.signals.curves import Curves
from .._time.signals.formula import Formula, curves_in, sample
from .._time.signals.panels import Panels
from .._time.signals.waveform import Weight

_BINS = 64  # Norms to a tenth are enough to choose panels by.


@dataclass(frozen=True)
class Resolution:
    """How far in time, and how well, data are resolved. `Panels` explains the last two."""

    end: float
    accuracy: float
    roughness: float

    def panels(
        self, evaluate: Callable[[float], np.ndarray], formulas: list[Formula], norm: WeightedNorm
    ) -> Panels:
        """Panels for a vector that ``formulas`` describe, in this norm."""
        guide = Curves(curves_in(formulas), self.end, formulas)
        sketch = Sketch(norm.comm, np.sqrt(norm.weights), _BINS)
        return Panels(evaluate, sketch, guide, self.accuracy, self.roughness)


class Data:
    """Functions of time times fixed vectors, plus a part that moves. All methods are collective.

    Attributes:
        factors, table: Those functions, and their vectors as rows.
        moving: The rest, if there is any.
    """

    factors: Curves
    table: np.ndarray
    moving: Panels | None = None

    def moving_at(self, t: float) -> np.ndarray:
        """The part that moves, valid until the next call."""
        raise NotImplementedError

    def refresh(self) -> None:
        """Compute `table` anew."""
        raise NotImplementedError

    def at(self, t: float) -> np.ndarray:
        """The values at one time."""
        values = sample(self.factors.formulas, np.array(t)) @ self.table
        return values if self.moving is None else values + self.moving_at(t)

    def mean(self, start: float, end: float, weight: Weight, degree: int) -> np.ndarray:
        """The exact means over a step, with a row for each weight. See `Curves.means`."""
        if not len(self.table) and self.moving is None:
            return np.zeros((weight(np.ones(1), np.ones(1)).shape[-1], self.table.shape[1]))
        with np.errstate(invalid="ignore"):
            total = self.factors.means(np.array([start, end]), weight, degree)[0] @ self.table
        return (
            total if self.moving is None else total + self.moving.mean(start, end, weight, degree)
        )
