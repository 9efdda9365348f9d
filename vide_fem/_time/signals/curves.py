"""Functions of time alone."""

from collections.abc import Sequence

import numpy as np

from .formula import Formula, sample
from .knots import TWINS
from .survey import Survey, survey
from .waveform import Waveform, Weight


class Curves(Waveform):
    """Formulas in time, each a channel. They are surveyed up to ``end`` when first asked about.

    The panels also show what the ``moving`` formulas do, which depend on position too.
    """

    def __init__(
        self, formulas: Sequence[Formula], end: float, moving: Sequence[Formula] = ()
    ) -> None:
        self.formulas, self._moving, self.end = list(formulas), list(moving), end
        self.varies = any(formula.varies for formula in (*formulas, *moving))
        self.typical, self.range = np.zeros((2, len(self.formulas)))
        self._survey: Survey | None = None
        self._changed: float | None = None

    @property
    def guide(self) -> "Curves":  # type: ignore[override]
        return self

    def change(self, t: float) -> None:
        self._survey, self._changed = None, t

    def surveyed(self, until: float) -> Survey:
        """The survey, from the last change to ``until`` at least."""
        if self._survey is None or self._survey.edges[-1] < min(until, self.end):
            # What has changed once may change at every step, so the survey reaches ahead by turns.
            start, end = self._changed or 0.0, self.end
            if self._changed is not None:
                end = min(start + 2 * (until - start), end)
            self._survey = survey(self.formulas, self._moving, start, end)
            self.typical = np.maximum(self.typical, self._survey.typical)
            self.range = np.maximum(self.range, self._survey.range)
        return self._survey

    def panels(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        found = self.surveyed(end)
        last = min(max(int(found.edges.searchsorted(end)), 1), len(found.spectrum))
        first = min(max(int(found.edges.searchsorted(start, side="right")), 1), last) - 1
        return found.edges[first : last + 1], found.spectrum[first:last]

    def values(self, times: np.ndarray) -> np.ndarray:
        return sample(self.formulas, times)[..., None]

    def knots(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The knots after ``start`` and up to ``end``, and those of them that are jumps."""
        found, span = self.surveyed(end), [start * (1 + TWINS), end * (1 + TWINS)]
        knots, jumps = (
            x[slice(*x.searchsorted(span, "right"))] for x in (found.knots, found.jumps)
        )
        return knots, jumps

    def means(self, times: np.ndarray, weight: Weight, degree: int) -> np.ndarray:
        """The means of ``weight(s, k)`` times the formulas over the steps between ``times``.

        The weight is a function of the position in a step and its length, with a last axis of
        its own, and as smooth as a polynomial of ``degree``. Returns (step, weight, formula).
        """
        points, s, weights, first = self.quadrature(times, degree)
        lengths = (times[1:] - times[:-1])[:, None]
        if len(s) > len(lengths):
            lengths = np.repeat(lengths, np.diff(first, append=len(s)), axis=0)
        weighted = np.swapaxes(weight(s, lengths) * weights[..., None], 1, 2)
        values = sample(self.formulas, points)
        if self.surveyed(times[-1]).singularities:
            self._restore_singular_parts(times, weights, values)
        with np.errstate(invalid="ignore"):
            return np.add.reduceat(weighted @ values, first)

    def _restore_singular_parts(
        self, times: np.ndarray, weights: np.ndarray, values: np.ndarray
    ) -> None:
        """Shift the ``values`` (piece, point, formula) at the points of `quadrature`, so that the
        pieces of steps beside a singularity have their true integrals."""
        cuts = np.union1d(times, self.panels(times[0], times[-1])[0][1:-1])
        for singular in self.surveyed(times[-1]).singularities:
            if singular.error == np.inf:
                continue
            pieces, integrals = singular.integrals(cuts)
            own = np.nan_to_num(values[pieces, :, singular.curve], posinf=0, neginf=0)
            seen = np.average(own, axis=1, weights=weights[pieces]) if len(pieces) else 0.0
            lost = integrals / np.diff(cuts)[pieces] - seen
            values[pieces, :, singular.curve] = own + lost[:, None]

    def ramps(self, within: float) -> np.ndarray:
        """The times at which a formula begins to change much, and is done ``within`` that time."""
        edges = self.surveyed(self.end).edges[1:-1]
        before, start, end, after = sample(
            self.formulas, np.clip(edges + within * np.array([[-2], [0], [1], [3]]), 0, self.end)
        )
        with np.errstate(invalid="ignore"):
            change = np.abs(end - start)
            around = np.abs(start - before) + np.abs(after - end)
            found = edges[np.any((change > self.range / 10) & (around < change / 10), axis=1)]
        return found[np.diff(found, append=np.inf) > within]
