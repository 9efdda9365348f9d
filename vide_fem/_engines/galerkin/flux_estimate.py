"""Whether a flux is accurate on a step, from its polynomial there. Small arrays in and out.

A flux needs its own estimate. A bar that is held at a strain does not move, while its stress
relaxes over many decades of time. Polynomials have the shape (degree + 1, components), and other
arrays an entry for each component.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._time.legendre import at_end, at_start
from .estimate import next_term

SHORTLY = 1e-8  # Of the span: the time after which a flux that was unbounded is held to tol.
SETTLED = 0.01  # Before this, it counts less towards its mean, for it need not be integrable.
DOUBTED_AFTER = 30  # Steps. Each doubt costs a rejected one if the error is real.


@dataclass(frozen=True, eq=False)
class FluxTrack:
    """What is known of one flux at the start of a step.

    Attributes:
        value: Its value there. NaN if that is unknown, or unbounded.
        last_term, length: Of the step before, if no breakpoint lies between. Else a length of 0.
        total, duration: The integral of its size so far, and the time that this covers.
        unbounded_at: The breakpoint at which it was found to be unbounded, or a negative time.
        noise: An error that shorter steps were found not to reduce.
        steady: For how many steps in a row its error has kept their length as it was.
    """

    value: np.ndarray
    last_term: np.ndarray
    length: float
    total: np.ndarray
    duration: float
    unbounded_at: float
    noise: np.ndarray
    steady: int = 0

    @classmethod
    def unknown(cls, components: int) -> "FluxTrack":
        """Of a flux that has not been followed yet."""
        zeros = np.zeros(components)
        return cls(zeros + np.nan, zeros, 0.0, zeros, 0.0, -1.0, zeros)

    def scale(self, polynomial: np.ndarray) -> np.ndarray:
        """The size on a step, or the mean size so far. The largest could be any number."""
        return np.maximum(size_of(polynomial), self.total / (self.duration or 1.0))

    def error(self, polynomial: np.ndarray, start: float, end: float, span: float) -> np.ndarray:
        """About the largest error on a step of a run that lasts for ``span``."""
        degree = len(polynomial) - 1
        jump = np.abs(at_start(degree) @ polynomial - self.value)
        last = last_term(polynomial)
        if self.length:
            following = next_term(last, end - start, self.last_term, self.length, degree)
            truncation = 2 * np.minimum(np.abs(following), np.abs(last))
        else:  # A value from just after a breakpoint is exact, so that the jump says it all.
            truncation = np.where(np.isnan(jump), 2 * np.abs(last), 0.0)
        if self.unbounded_at >= 0:
            ages = (np.array([start, end]) - self.unbounded_at) / (SHORTLY * span)
            at_its_start, at_its_end = np.minimum(ages, 1.0) ** (degree + 1)
            return np.fmax(at_its_start * jump, at_its_end * truncation)
        return np.fmax(jump, truncation)

    def after_step(
        self, polynomial: np.ndarray, start: float, end: float, span: float
    ) -> "FluxTrack":
        """With an accepted step of a run that lasts for ``span``."""
        length = end - start
        age = end - self.unbounded_at if self.unbounded_at >= 0 else span
        counted = length * min(age / (SETTLED * span), 1.0)
        return replace(
            self,
            value=at_end(len(polynomial) - 1) @ polynomial,
            last_term=last_term(polynomial),
            length=length,
            total=self.total + counted * np.linalg.norm(polynomial, axis=0),
            duration=self.duration + length,
            noise=0.9 * self.noise,
        )

    def after_shortening(
        self, length: float, earlier: np.ndarray, error: np.ndarray, allowed: np.ndarray
    ) -> "FluxTrack":
        """With the errors of a rejected trial, and of a shorter one that has this length.

        An error that persists may be a thin layer, but none is thinner than the last step, which
        was accurate. Below that length it is noise.
        """
        persists = (error > allowed) & (error > 0.8 * earlier) & (length <= self.length)
        is_real = error < earlier / 2
        return replace(self, noise=np.where(persists, 4 * error, self.noise * ~is_real))

    def after_accepting(self, length: float, error: np.ndarray, allowed: np.ndarray) -> "FluxTrack":
        """With the error of a step that is accepted, before `after_step`.

        Noise that is just allowed would hold the steps at one length for ever. So now and then the
        error is taken for noise, and a longer step shows whether it is.
        """
        is_steady = length < 1.5 * self.length and np.any(error > allowed / 10)
        if is_steady and self.steady == DOUBTED_AFTER:
            return replace(self, noise=np.maximum(self.noise, 2 * error), steady=0)
        return replace(self, steady=self.steady + 1 if is_steady else 0)

    def after_breakpoint(self, t: float, value: np.ndarray | None) -> "FluxTrack":
        """With its value just after a breakpoint, which is None if it is unbounded there."""
        if value is None:
            return replace(self, value=self.value + np.nan, length=0.0, unbounded_at=t)
        return replace(self, value=value, length=0.0)


def last_term(polynomial: np.ndarray) -> np.ndarray:
    """The value of the last Legendre term at the end of the step."""
    return at_end(len(polynomial) - 1)[-1] * polynomial[-1]


def size_of(polynomial: np.ndarray) -> np.ndarray:
    """The largest of its root mean square and its values at the ends."""
    degree = len(polynomial) - 1
    ends = np.abs(np.array([at_start(degree), at_end(degree)]) @ polynomial)
    return np.maximum(ends.max(axis=0), np.linalg.norm(polynomial, axis=0))


def error_by_itself(polynomial: np.ndarray) -> np.ndarray:
    """About the error of a smooth flux, from how the terms of its polynomial fall."""
    heights = np.abs(polynomial) * at_end(len(polynomial) - 1)[:, None]
    before = heights[-3:-1].max(axis=0)
    fall = np.divide(heights[-1], before, out=np.ones_like(before), where=before > heights[-1])
    return 2 * heights[-1] * np.sqrt(fall)
