"""Choosing steps from the jump at each step's start.

The jump measures the error within the step, and is held near tol. The error at the step's end,
which later steps inherit, is about half its square. In a wave those add up, so each step's square
is held to its share of tol as well. The data limit the steps before anything is solved: a step ends
at each jump, and holds no more of a pulse, a kink or an oscillation than its polynomial can follow.
"""

import bisect
import math
import os
from typing import Any

import numpy as np

from ..._errors import SolveError
from ..._time.grids import Adaptive
from ..._time.signals.knots import TWINS
from ..failures import at_time, stalled
from ..system import scale_of
from .sizes import Sizes
from .stepper import Step, Stepper

_JUMP = float(
    os.environ.get("JUMP", 2.0)
)  # Times tol: the largest jump. The error within a step is half of it or less.
_LEAST_JUMP = 0.1  # Times tol: a jump whose square adds up to nothing in any run.
_DATA_SHARE = 0.5  # Of the allowed jump, by which the data may stray from a polynomial.
_AIM = float(
    os.environ.get("AIM", 0.5)
)  # Of the allowed jump. Nearer, rejections cost more than the longer steps save.
_FIRST = float(os.environ.get("FIRST", 1e-2))  # Of the span: the first try.
_MOST_GROWTH, _MOST_SHRINKING = 8.0, 1e-4
_TREND = float(
    os.environ.get("TREND", 0.7)
)  # How much of the last change in the error's constant is expected again.
_HOPELESS = 4  # A step with this many times the allowed jump is only solved roughly.
_LADDER = 4  # Lengths in an octave. Rounding to them lets steps share weights and factors.
_RESPONSE = (0.03, 1e-8)  # Of the data's estimated effect that counts, without and with growth.
_PATIENCE = 200  # Steps that get nowhere, after which the run is given up.


class Controller:
    """Takes a `Stepper` to ``grid.T``. Collective."""

    def __init__(self, stepper: Stepper, sizes: Sizes, grid: Adaptive) -> None:
        self._stepper, self._sizes, self._grid = stepper, sizes, grid
        self._timeline, self._stops = stepper.system.timeline, [*grid.breakpoints, grid.T]
        self._floor = self._timeline.least_response() * _RESPONSE[sizes.may_grow]
        self._k = _FIRST * grid.T
        self._after = "start"  # What the coming step follows: "", "kink", "jump" or "start".
        self._lengths: dict[str, float] = {}  # What served after the last of each kind.
        self._ahead = [0.0, 0.0]  # A time, and the size that a rejected step found for it.
        self._earlier = [0.0, 0.0]  # The length and the excess of the last step, if it was smooth.
        self._origin, self._noise, self._stalled = 0.0, 0.0, 0
        self._failed: tuple[float, float] | None = None  # The same for the last try.

    @property
    def fraction(self) -> float:
        """How much of the time span is done."""
        t, end = self._stepper.t, self._grid.T
        return 1.0 if t * (1 + 1e-14) >= end else t / end

    def data_changed(self) -> None:
        """Expect a jump."""
        self._after = self._after or "jump"

    def attempt(self) -> bool:
        """Try a step, and shorten the next try if it fails."""
        stepper, sizes, t = self._stepper, self._sizes, self._stepper.t
        sizes.floor = max(self._floor, self._ahead[1] if t < self._ahead[0] else 0.0)
        # From rest, only a trial tells how much the data matter.
        resting = self._failed is None and sizes.scale() <= max(self._floor, 1e-140)
        shortest = max(1024 * float(np.spacing(t)), 1e-30 * self._grid.T)
        end, self._before = self._next_end(shortest, not resting)
        k = end - t
        forced = min(self._k, k) <= shortest
        try:
            step = stepper.attempt(end, sizes.scale(), self._for_solver)
        except SolveError:
            if forced:
                raise
            self._k, self._failed = k / 4, (k, math.inf)
            return False
        reached, error = sizes.measure(step)
        excess = error / self._allowed(k, reached)
        if excess > 1 and not forced:
            self._allow_for_rounding(step, error, reached)
            excess = error / self._allowed(k, reached)
        if resting:
            excess = max(excess, self._data_excess(end, reached))
        if excess <= 1 or (forced and error < max(self._grid.tol, 1e-3) * sizes.scale(reached)):
            self._tried = step, reached, excess, forced
            return True
        if forced:
            raise stalled(t, k)
        size = scale_of(reached)
        # A solution that grows as a power of time has the same relative error on any first step.
        if size > 10 * sizes.scale() and error < size * (0.1 if sizes.may_grow else 1):
            sizes.floor, self._ahead = size, [end, size]
        self._shorten(k, excess)
        return False

    def accept(self) -> None:
        """Commit the step, and choose the next."""
        step, reached, excess, forced = self._tried
        k, order = step.end - step.start, self._stepper.degree + 1
        creeping = k < 1e-9 * (step.start - self._origin)
        self._stalled = self._stalled + 1 if forced or creeping else 0
        if self._stalled > _PATIENCE:
            raise stalled(step.start, k)
        self._stepper.accept(step)
        self._sizes.take(reached)
        excess = max(excess, 1e-30)
        growth = (_AIM / excess) ** (1 / order)
        if self._after:
            self._lengths[self._after] = k * min((_AIM / excess) ** (1 / 2), _MOST_GROWTH)
            growth = max(growth, 1.0)
        elif self._earlier[0]:
            trend = k / self._earlier[0] * (self._earlier[1] / excess) ** (1 / order)
            growth *= min(max(trend, 0.5), 3.0) ** _TREND
        growth = min(growth, _MOST_GROWTH if self._failed is None or self._after else 1.0)
        # A step that was cut short by a knot says little against a longer one.
        self._k = max(k * growth, self._k if self._before and growth > 1.5 else 0.0)
        self._earlier = [0.0, 0.0] if self._after or excess < 1e-4 else [k, excess]
        self._after, self._failed = self._before, None
        if self._after:
            self._origin, self._k = step.end, min(self._k, self._lengths.get(self._after, math.inf))

    def save(self) -> dict[str, Any]:
        """Plain data from which to `restore`."""
        names = ("k", "after", "lengths", "ahead", "earlier", "origin", "noise", "stalled")
        return {name: getattr(self, f"_{name}") for name in names}

    def restore(self, data: dict[str, Any]) -> None:
        """Continue from the stepper's state. After a fixed grid, there are no data."""
        for name, value in data.items():
            setattr(self, f"_{name}", value)

    def _allowed(self, k: float, reached: np.ndarray | None = None) -> float:
        """The jump of a step of length ``k``."""
        sizes, tol = self._sizes, self._grid.tol
        share = max(k / self._grid.T, (self._stepper.n + 3.0) ** -2)
        inherited = max(math.sqrt(tol * share), _LEAST_JUMP * tol) * sizes.carried(reached)
        allowed = min(_JUMP * tol * sizes.scale(reached), inherited)
        return max(allowed, self._noise, 1e-15 * sizes.whole)

    def _for_solver(self, step: Step, Y: np.ndarray) -> float:
        allowed = max(self._sizes.for_solver(self._stepper.n + 1, step, Y), self._noise / 100)
        if len(Y) == len(step.X):
            jump = float(np.linalg.norm(step.error(Y)))
            size = max(self._sizes.scale(), len(Y) * float(np.linalg.norm(Y)) + self._sizes.scale())
            if jump > _HOPELESS * max(_JUMP * self._grid.tol * size, self._noise):
                return max(allowed, jump / 20)
        return allowed

    def _data_excess(self, end: float, reached: np.ndarray | None = None) -> float:
        t, scale = self._stepper.t, self._sizes.carried(reached)
        tol = _DATA_SHARE * min(self._allowed(end - t, reached) / scale, _JUMP * self._grid.tol)
        return self._timeline.excess(t, end, self._stepper.degree, tol, scale)

    def _next_end(self, shortest: float, check: bool) -> tuple[float, str]:
        """The end of the next step, and what the data do there."""
        t, grid = self._stepper.t, self._grid
        longest = grid.max_step or grid.T
        declared = self._stops[bisect.bisect_right(self._stops, t * (1 + TWINS))]
        while True:
            k = grid.T * 2 ** (round(_LADDER * math.log2(self._k / grid.T)) / _LADDER)
            k = max(min(k, longest), shortest)
            knots, jumps = self._timeline.knots(t, min(t + 3 * k, declared))
            stop, kind = declared, "jump"
            if len(jumps) and jumps[0] * (1 + TWINS) < declared:
                stop = float(jumps[0])
            reach = min(1.1 * k, longest * (1 + 1e-12))
            knots = knots[knots * (1 + TWINS) < stop]
            if len(knots) and stop - t > reach:
                stop, kind = (
                    float(knots[max(knots.searchsorted(t + reach, "right") - 1, 0)]),
                    "kink",
                )
            pieces = math.ceil((stop - t) / reach)
            end = stop if pieces == 1 else t + ((stop - t) / pieces if pieces <= 3 else k)
            end = self._timeline.horizon(t, end)
            if not check or end - t <= shortest or (excess := self._data_excess(end)) <= 1:
                return end, kind if end == stop else ""
            self._k = (end - t) * min(
                max(0.9 * excess ** (-1 / (self._stepper.degree + 1)), 0.1), 0.7
            )

    def _shorten(self, k: float, excess: float) -> None:
        """After a knot the order is low and unknown, until two tries have shown it."""
        most = self._stepper.degree + 1
        order = 1.5 if self._after else most
        if self._failed is not None and self._failed[1] < math.inf and self._failed[0] > k:
            seen = math.log(self._failed[1] / excess) / math.log(self._failed[0] / k)
            order = min(max(seen, 0.3), most)
        if not excess < math.inf:
            excess = 1e10
        self._k = k * min(max((_AIM / excess) ** (1 / order), _MOST_SHRINKING), 0.75)
        self._failed = (k, excess)

    def _allow_for_rounding(self, step: Step, error: float, reached: np.ndarray) -> None:
        """Shorter steps would hide rounding errors, and not avoid them."""
        noise = 3 * self._stepper.rounding(step, error / 3)
        if noise < error:
            return
        whole = max(self._sizes.whole, reached[0])
        if error > 10 * self._grid.tol * whole:
            raise at_time(
                step.start,
                f"The tolerance cannot be met after t = {step.start:.9g}: rounding errors alone "
                f"are {error / whole:.0e} of the solution. Raise the tolerance above that.",
            )
        self._noise = max(self._noise, min(noise, 10 * self._grid.tol * whole))
