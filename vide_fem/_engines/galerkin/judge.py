"""Whether a step is accurate enough, from its own solution and with no pilot runs.

The jump at a step's start measures the error within the step, and is held near tol. What later
steps inherit is of the order of its square, and adds up where nothing damps it. So a step must also
keep to its share of the run, and be short enough for the data and for whatever may grow.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._time.grids import Adaptive
from ..failures import at_time
from ..system import scale_of
from .sizes import NEGLIGIBLE, Sizes
from .stability import EDGE, damping_ratio, growth_rate
from .step import Step, jump
from .stepper import Stepper

_JUMP = 4.0  # Times tol: the largest jump. The error within a smooth step is a small part of it.
_FIRST_JUMP = 2.5  # The same after a knot, where the step may miss a thin layer of that height.
_WAVE_LOSS = 2.0  # Times tol: the root of the sum of the squares of the jumps in a wave.
_LEAST_JUMP = 0.1  # Times tol: a relative jump whose square adds up to nothing in any run.
_AMPLIFIED = 0.2  # A step's share is this much less where the equation may amplify errors.
_DATA_SHARE = 0.25  # Of the allowed jump, by which the data may stray from a polynomial.
_HOPELESS = 4  # A step with this many times the allowed jump is only solved roughly.
_RESPONSE = (0.03, 1e-8)  # Of the data's estimated effect that counts, if sure and if doubtful.
_MOST_NOISE = 10  # Times tol and the solution's norm: the jump that rounding may cause.


class Verdict(NamedTuple):
    """``excess`` is the error over what is allowed, and ``error`` relative to the solution."""

    excess: float
    error: float
    reached: np.ndarray


class Judge:
    """Judges the steps of a `Stepper`. Collective.

    Attributes:
        after_knot: Whether the coming step starts where the data are not smooth.
        forced: Whether it may be kept whatever its error.
    """

    def __init__(self, stepper: Stepper, sizes: Sizes, grid: Adaptive) -> None:
        self._stepper, self._sizes, self._tol, self._T = stepper, sizes, grid.tol, grid.T
        self._timeline, self.after_knot, self.forced = stepper.system.timeline, True, False
        operators = stepper.system.operators
        doubtful = sizes.may_grow or (operators.fields > 1 and not operators.classical)
        self._floor = self._timeline.least_response() * _RESPONSE[doubtful]
        self._ahead = [0.0, 0.0]  # A time, and the size that a rejected step found for it.
        self._noise, self._damping = 0.0, 1.0

    def begin(self) -> bool:
        """Get ready for a step. Returns whether the solution is still at rest."""
        until, size = self._ahead
        self._sizes.floor = max(self._floor, size if self._stepper.t < until else 0.0)
        return self._sizes.scale() <= max(self._floor, NEGLIGIBLE)

    def __call__(self, step: Step, reached: np.ndarray, error: float, with_data: bool) -> Verdict:
        sizes, k = self._sizes, step.end - step.start
        if not math.isfinite(error + reached[0]):
            return Verdict(math.inf, math.inf, reached)
        self._damping = damping_ratio(self._stepper, step)
        if error > self._allowed(k, reached):
            self._allow_for_rounding(step, error, reached)
        excess = error / self._allowed(k, reached)
        if excess <= 1 and sizes.may_grow and reached[0] > 0:
            excess = max(excess, self._growth_excess(step))
        if with_data:
            excess = max(excess, self.data_excess(step.end, reached))
        # A solution that grows as a power of time has the same relative error on any first step.
        size = scale_of(reached)
        if (
            excess > 1
            and size > 10 * sizes.scale()
            and error < size / (10 if sizes.may_grow else 1)
        ):
            self._ahead = [step.end, size]
        return Verdict(excess, error / sizes.scale(reached), reached)

    def data_excess(self, end: float, reached: np.ndarray | None = None) -> float:
        """How far the data stray from polynomials on the step to ``end``, over what is allowed."""
        t, scale = self._stepper.t, self._sizes.carried(reached)
        tol = _DATA_SHARE * min(self._allowed(end - t, reached) / scale, _JUMP * self._tol)
        return self._timeline.excess(t, end, self._stepper.degree, tol, scale / self._sizes.spread)

    def for_solver(self, step: Step, Y: np.ndarray, energies: np.ndarray) -> float:
        """The error that the solver may leave."""
        allowed = self._sizes.for_solver(self._stepper.n + 1, step, Y, energies)
        if len(Y) == len(step.X) and not self.forced:
            error = float(np.linalg.norm(jump(Y)))
            size = self._sizes.scale() + len(Y) * float(np.linalg.norm(Y))
            if error > _HOPELESS * max(_JUMP * self._tol * size, self._noise):
                return max(allowed, error / 20)
        return max(allowed, self._noise / 100)

    def save(self) -> list[Any]:
        """Plain data from which to `restore`."""
        return [self._ahead, self._noise, self._damping]

    def restore(self, data: list[Any]) -> None:
        """Continue from what `save` gave."""
        self._ahead, self._noise, self._damping = data

    def _allowed(self, k: float, reached: np.ndarray | None = None) -> float:
        """The jump of a step of length ``k``."""
        sizes, stepper = self._sizes, self._stepper
        # Each jump takes its square out of a wave's energy, until the wave would have died anyway.
        share = max(k / self._T, 1 / (stepper.n + 1), self._damping * (stepper.degree + 1))
        most = min(_FIRST_JUMP if self.after_knot else _JUMP, _WAVE_LOSS * math.sqrt(share))
        inside = most * self._tol * sizes.scale(reached)
        allowed = min(inside, self._inherited(k) * sizes.carried(reached))
        return max(allowed, self._noise, 1e-15 * sizes.whole)

    def _inherited(self, k: float) -> float:
        """The relative jump whose square is the step's share of the tolerance."""
        share = max(k / self._T, (self._stepper.n + 3.0) ** -2)
        share *= _AMPLIFIED if self._sizes.may_grow else 1
        return max(math.sqrt(self._tol * share), _LEAST_JUMP * self._tol)

    def _growth_excess(self, step: Step) -> float:
        """The relative jump of the fastest growing disturbance, over what is allowed."""
        k, p = step.end - step.start, self._stepper.degree
        # The jump of exp(z s) is about z^(p + 1) p! / (2p + 1)!.
        limit = (self._inherited(k) * math.perm(2 * p + 1, p + 1)) ** (1 / (p + 1)) / (EDGE * k)
        return (growth_rate(self._stepper, step, limit / 2) / limit) ** (p + 1)

    def _allow_for_rounding(self, step: Step, error: float, reached: np.ndarray) -> None:
        """Shorter steps would hide rounding errors, and not avoid them."""
        X = self._stepper.rounding(step, error / 3 / self._sizes.spread)
        noise = 0.0 if X is None else 3 * self._sizes.error(X)
        if noise < error:
            return
        whole = max(self._sizes.whole, reached[0])
        if error > _MOST_NOISE * self._tol * whole:
            raise at_time(
                step.start,
                f"The tolerance cannot be met after t = {step.start:.9g}: rounding errors alone "
                f"are {error / whole:.0e} of the solution. Raise the tolerance above that.",
            )
        self._noise = max(self._noise, min(noise, _MOST_NOISE * self._tol * whole))
