"""Noticing a run whose automatic steps will take hopelessly long. Floats in, floats out."""

import math
from collections import Counter
from typing import NamedTuple

WINDOW = 250  # Steps. Two windows show whether the steps are growing.


class Forecast(NamedTuple):
    """The steps still to come, and the limit that set most recent ones, with their mean length."""

    steps: float
    limit: str
    length: float


class Pace:
    """Follows the steps of a run that goes from time ``t`` to ``end``."""

    def __init__(self, t: float, end: float) -> None:
        self._end = end
        self._marks = [t]
        self._limits: Counter[str] = Counter()

    def after_step(self, t: float, limit: str) -> Forecast | None:
        """Take a step that ended at ``t``. Gives a forecast at the end of each later window."""
        self._limits[limit] += 1
        if self._limits.total() < WINDOW:
            return None
        usual = self._limits.most_common(1)[0][0]
        self._limits.clear()
        self._marks = [*self._marks[-2:], t]
        if len(self._marks) < 3:
            return None
        earlier = self._marks[1] - self._marks[0]
        recent = t - self._marks[1]
        windows = (self._end - t) / recent
        if (growth := recent / earlier) > 1.01:  # The sum of a geometric series.
            windows = math.log1p(windows * (growth - 1) / growth) / math.log(growth)
        return Forecast(WINDOW * windows, usual, recent / WINDOW)
