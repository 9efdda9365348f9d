"""Choosing the length of each step from the verdict on the one before.

The data limit a step before anything is solved: it ends at each jump, and holds no more of a pulse,
a kink or an oscillation than its polynomial can follow.

Where no whole derivative leads, the solution may jump with its data, or start like so low a power
that no step can follow it. Steps of the least length then cross that instant, and are not shown.
"""

import bisect
import dataclasses
import math
from time import perf_counter
from typing import Any

import numpy as np

from ..._errors import SolveError
from ..._time.grids import Adaptive
from ..._time.operators import shortest_step
from ..._time.signals.knots import TWINS
from ..failures import stalled
from .judge import Judge
from .sizes import Sizes
from .stepper import Stepper

_AIM = 0.5  # Of the allowed error. Nearer, rejections cost more than the longer steps save.
_FIRST = 1e-4  # Of the span: the first try. Most starts are singular, and short steps are cheap.
_MOST_GROWTH, _MOST_SHRINKING = 8.0, 1e-4  # Beyond, the error's power law is not trusted.
_FALLS = 3  # Times in a row that the error's constant falls, for it to be a trend,
_TREND = 0.7  # and how much of its last fall is then expected again.
_FADING = 0.7  # Otherwise it oscillates, and so much of its peak is expected after each step,
_AMPLE = 10.0  # or this many times the error of the last two, which may be mere noise.
_LADDER = 4  # Lengths in an octave. Rounding to them lets steps share weights and factors.
_STRETCH = 1.1  # A step may be this much longer than planned, to reach a knot.
_PATIENCE = 200  # Steps that get nowhere, after which the run is given up.
_LEAP = 0.1  # An error that falls with a lower power of the step is a jump of the solution.
_INSTANT = 64  # Steps of the least length after a knot that may have any error.
_SLIVER = 1e-3  # The relative error that a step of the least length may have, at a singularity.


@dataclasses.dataclass
class _Plan:
    """What the controller knows between steps."""

    k: float  # The next length to try.
    after: str = "start"  # What the next step follows: "", "kink", "jump" or "start".
    origin: float = 0.0  # The time of the last of those.
    served: dict[str, float] = dataclasses.field(default_factory=dict)  # The step after each.
    ideal: float = 0.0  # The length that would have suited the last step, if that was smooth.
    falls: int = _FALLS
    stalled: int = 0


class Controller:
    """Takes a `Stepper` to ``grid.T``. Collective."""

    def __init__(self, stepper: Stepper, sizes: Sizes, grid: Adaptive) -> None:
        self._stepper, self._sizes, self._grid = stepper, sizes, grid
        self._timeline, self._stops = stepper.system.timeline, [*grid.breakpoints, grid.T]
        self._judge, self._order = Judge(stepper, sizes, grid), stepper.degree + 1
        self._plan = _Plan(_FIRST * grid.T)
        self._failed: tuple[float, float] | None = None  # The last try's length and excess.
        self._least = shortest_step(stepper.system.operators.in_time, grid.T)
        self._first = 0.0  # The length of the first try since a step was shown.

    @property
    def fraction(self) -> float:
        """How much of the time span is done."""
        t, end = self._stepper.t, self._grid.T
        return 1.0 if t * (1 + 1e-14) >= end else t / end

    def data_changed(self) -> None:
        """Expect a jump."""
        self._plan.after = self._plan.after or "jump"
        if not self._stepper.system.operators.classical:
            self._plan.origin = self._stepper.t

    def attempt(self) -> bool:
        """Try a step, and shorten the next try if it fails."""
        stepper, judge, t, began = self._stepper, self._judge, self._stepper.t, perf_counter()
        judge.after_knot = bool(self._plan.after)
        # From rest, only a trial tells how much the data matter.
        resting = judge.begin() and self._failed is None
        shortest, plan = max(1024 * float(np.spacing(t)), self._least), self._plan
        self._first = self._first or plan.k
        end, knot = self._next_end(shortest, check=not resting)
        stepper.system.stats.time["load"] += perf_counter() - began
        k = end - t
        judge.forced = forced = min(plan.k, k) <= shortest
        try:
            step, reached, error = self._sizes.solved(end, judge.for_solver)
        except SolveError:
            if forced:
                raise
            self._shorten(k, math.inf)
            return False
        verdict = judge(step, reached, error, with_data=resting)
        early = not stepper.system.operators.classical and t - plan.origin < _INSTANT * shortest
        instant = forced and early and verdict.error < math.inf
        if verdict.excess > 1 and instant and not knot:
            stepper.accept(step, shown=False)
            # One such step crosses a jump. If it takes more, the steps have to grow from there.
            plan.k, self._failed = self._first if t == plan.origin else shortest, None
            return False
        if (
            verdict.excess <= 1
            or instant
            or (forced and verdict.error < max(self._grid.tol, _SLIVER))
        ):
            self._tried = step, verdict, knot, forced
            return True
        if forced:
            raise stalled(t, k)
        self._shorten(k, verdict.excess)
        return False

    def accept(self) -> None:
        """Commit the step, and plan the next."""
        (step, verdict, knot, forced), plan = self._tried, self._plan
        k = step.end - step.start
        creeping = k < 1e-9 * (step.start - plan.origin)
        plan.stalled = plan.stalled + 1 if forced or creeping else 0
        if plan.stalled > _PATIENCE:
            raise stalled(step.start, k)
        self._stepper.accept(step)
        self._sizes.take(verdict.reached)
        growth = self._growth(k, _AIM / max(verdict.excess, 1e-30))
        # A step that was cut short by a knot says little against a longer one.
        plan.k = max(k * growth, plan.k if knot and growth > 1.5 else 0.0)
        plan.after, self._failed, self._first = knot, None, 0.0
        if knot:
            plan.origin, plan.k = step.end, min(plan.k, plan.served.get(knot, math.inf))

    def save(self) -> dict[str, Any]:
        """Plain data from which to `restore`."""
        return {"plan": dataclasses.asdict(self._plan), "judge": self._judge.save()}

    def restore(self, data: dict[str, Any]) -> None:
        """Continue from the stepper's state. After a fixed grid, there are no data."""
        if data:
            self._plan = _Plan(**data["plan"])
            self._judge.restore(data["judge"])

    def _growth(self, k: float, margin: float) -> float:
        """The next length over this one, whose error could have been ``margin`` times larger."""
        plan, ideal = self._plan, k * margin ** (1 / self._order)
        if plan.after:  # The step was not smooth, and the next will be.
            plan.served[plan.after] = k * min(math.sqrt(margin), _MOST_GROWTH)
            plan.ideal, plan.falls = 0.0, _FALLS
            return min(max(ideal / k, 1.0), _MOST_GROWTH)
        wanted = ideal
        if plan.ideal:
            plan.falls = plan.falls + 1 if ideal > plan.ideal else 0
            if plan.falls >= _FALLS:
                wanted *= min(ideal / plan.ideal, 3.0) ** _TREND
            else:
                safe = min(ideal, plan.ideal) * _AMPLE ** (-1 / self._order)
                wanted = min(wanted, max(k * _FADING ** (-1 / self._order), safe))
        plan.ideal = ideal if margin < 1e6 else 0.0  # A far smaller error may be the solver's.
        plan.falls = plan.falls if plan.ideal else _FALLS
        return min(wanted / k, _MOST_GROWTH if self._failed is None else 1.0)

    def _shorten(self, k: float, excess: float) -> None:
        """After a knot the order is low and unknown, until two tries have shown it."""
        order, (longer, worse) = 1.5 if self._plan.after else self._order, self._failed or (0, 0)
        if longer > k and max(worse, excess) < math.inf:
            order = math.log(worse / excess) / math.log(longer / k)
            if order < _LEAP and self._plan.after and not self._stepper.structure.regular:
                self._plan.k = self._least
                return
            order = min(max(order, 0.3), self._order)
        factor = (_AIM / excess) ** (1 / order) if excess < math.inf else 0.25
        self._plan.k, self._failed = k * min(max(factor, _MOST_SHRINKING), 0.75), (k, excess)

    def _next_end(self, shortest: float, check: bool) -> tuple[float, str]:
        """The end of the next step, and what the data do there."""
        t, grid, plan = self._stepper.t, self._grid, self._plan
        longest = grid.max_step or grid.T
        declared = self._stops[bisect.bisect_right(self._stops, t * (1 + TWINS))]
        while True:
            k = grid.T * 2 ** (round(_LADDER * math.log2(plan.k / grid.T)) / _LADDER)
            k = max(min(k, longest), shortest)
            reach = min(_STRETCH * k, longest * (1 + 1e-12))
            knots, jumps = self._timeline.knots(t, min(t + 3 * k, declared))
            stop, kind = declared, "jump"
            if len(jumps) and jumps[0] * (1 + TWINS) < declared:
                stop = float(jumps[0])
            knots = knots[knots * (1 + TWINS) < stop]
            if len(knots) and stop - t > reach:
                last = max(int(knots.searchsorted(t + reach, "right")) - 1, 0)
                stop, kind = float(knots[last]), "kink"
            pieces = math.ceil((stop - t) / reach)
            end = stop if pieces == 1 else t + ((stop - t) / pieces if pieces <= 3 else k)
            end = self._timeline.horizon(t, end)
            if not check or end - t <= shortest or (excess := self._judge.data_excess(end)) <= 1:
                return end, kind if end == stop else ""
            plan.k = (end - t) * min(max(0.9 * excess ** (-1 / self._order), 0.1), 0.7)
