"""The fields of a mixed space have their own units, so each is held to its own size."""

from typing import Any

import numpy as np

from ..._time.legendre import at_end
from ..system import scale_of
from .step import Step
from .stepper import Stepper

_WIDEST = 1e12  # The ratio of sizes beyond which a field counts as at rest.
_NOISE = 200.0  # Times the rounding in a field's mean and a power of the stages: ignored.
_DRIFT = 10.0  # A step is solved again if the weights that it was solved with are this far off.
_BRIEF = 1e-4  # Of the span. A multiplier's peak on a shorter step is more like an impulse.
_BRIEFEST = 1e-8  # On a shorter one only its integral is held, for it may start from infinity.


class Fields:
    """Weighs each field by the size of the whole solution over its own. Collective.

    Attributes:
        factors: Those ratios.
    """

    def __init__(self, stepper: Stepper, rtol: float, end: float) -> None:
        self._stepper, self._rtol, self._end = stepper, rtol, end
        self._operators = operators = stepper.system.operators
        initial, volumes = stepper.system.initial, operators.volumes
        total, volume = operators.by_field(np.array([volumes * initial, volumes]))
        self._offsets = (total / volume)[operators.field]
        self._multiplier = operators.by_field(stepper.structure.multipliers) > 0
        self._largest = self._reached = self._sizes(initial[None])
        self._ahead: list[Any] = [0.0, np.zeros(operators.fields)]  # As in `Judge`.
        self.factors = np.ones(operators.fields)

    def weigh(self, step: Step, scale: float) -> bool:
        """Set the weights for a step that was tried. Returns whether they have changed much."""
        operators, stepper, stages = self._operators, self._stepper, len(step.X)
        reached = self._sizes(np.array([step.new, step.old + step.X[0]]))
        noise, top = self._norms(np.array([stepper.noise(step), step.X[-1]]))
        own = _scales(np.maximum(self._largest, reached))
        noise *= _NOISE * stages ** max(len(step.before) + 1, 2)
        if not np.isfinite([own, noise]).all():
            return False
        span = (step.end - step.start) / self._end
        self._reached = reached * np.where(self._multiplier, min(span / _BRIEF, 1.0), 1.0)
        until, ahead = self._ahead if step.start < self._ahead[0] else (0.0, 0 * own)
        sound = np.where(top * at_end(stages - 1)[-1] < own / 2, own, 0.0)
        self._ahead = [max(until, step.end), np.maximum(ahead, sound * ~self._multiplier)]
        least = np.maximum(noise / (10 * self._rtol), scale / _WIDEST)
        before, self.factors = self.factors, scale / np.maximum(np.maximum(own, ahead), least)
        self.factors[self._multiplier] *= min(span / _BRIEFEST, 1.0)
        stepper.weigh(operators.volumes * self.factors[operators.field] ** 2)
        return bool(np.max(np.abs(np.log(self.factors / before))) > np.log(_DRIFT))

    def take(self) -> None:
        """Count the step that was weighed last."""
        self._largest = np.maximum(self._largest, self._reached)

    def save(self) -> list[Any]:
        """Plain data from which to `restore`."""
        until, ahead = self._ahead
        return [self._largest.tolist(), self.factors.tolist(), until, ahead.tolist()]

    def restore(self, data: list[Any]) -> None:
        """Continue from what `save` gave."""
        self._largest, self.factors, ahead = (np.array(data[i]) for i in (0, 1, 3))
        self._ahead, operators = [data[2], ahead], self._operators
        self._stepper.weigh(operators.volumes * self.factors[operators.field] ** 2)

    def _sizes(self, rows: np.ndarray) -> np.ndarray:
        """As `System.size` gives them, with a column for each field: the largest over the rows."""
        norms = self._norms(np.vstack([rows, rows - self._offsets]))
        return norms.reshape(2, len(rows), -1).max(axis=1)

    def _norms(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.sqrt(self._operators.by_field(rows**2 * self._operators.volumes))


def _scales(sizes: np.ndarray) -> np.ndarray:
    return np.array([scale_of(column) for column in sizes.T])
