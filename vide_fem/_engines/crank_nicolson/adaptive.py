"""Choosing steps from the curvature of the solution.

A step is accepted if k^2 |u''|, relative to the solution's size, is near a threshold. The error
of the run is proportional to that threshold, with a factor that depends on the problem;
`calibrate` measures it.
"""

import bisect
import math
from typing import Any

import numpy as np

from ..._equation.switches import SWITCHES
from ..._errors import SolveError
from ..._space.parallel import anywhere, summed
from ..._time.grids import Adaptive
from ..._time.legendre import SIDE
from ..failures import stalled
from ..piece import Piece
from .stepper import Step, Stepper

_EULER_PENALTY = 24  # A backward Euler step errs about so much more for the same curvature.
_ACCEPTED = 2.5  # The curvature, over the threshold, up to which a step stands.
_DATA_SHARE = 0.25  # Of the threshold, by which the data may stray from a straight line.
_LENIENCE = 0.4  # A pulse with this much of that, as a part of the whole input, may pass.
_SWITCH_SHARE = 0.02  # Of the threshold, that a step may miss of a switch. Later ones inherit it.
_RINGING = 5  # Swings in a row that are taken for ringing.
_PAUSE = 5  # Steps that do not grow after the data have cut one. Each new try costs half a step.
_PATIENCE = 200  # Steps that get nowhere, after which the run is given up.
_CURVATURE = "curvature"
_SAVED = ("level", "origin", "restart", "damp", "peak", "swings", "stalled")


class Controller:
    """Takes a `Stepper` to ``grid.T``. Collective.

    Steps are ``T / sqrt(2)^level``, so that they change seldom. With ``scale=None`` the size of
    the solution is unknown, and only the data limit the steps. ``longest`` bounds them, as a
    fraction of T.
    """

    def __init__(
        self,
        stepper: Stepper,
        grid: Adaptive,
        threshold: float,
        scale: float | None,
        longest: float,
    ) -> None:
        self._stepper, self.end, self._max_step = stepper, grid.T, grid.max_step or math.inf
        self._threshold, self._scale = threshold, scale
        self._widest = max(0, math.ceil(-2 * math.log2(longest)))
        self._level, self._origin = self._widest, 0.0
        self._restart, self._damp = True, False
        self._limit = ""  # What has last set the level, unless that is the widest.
        self._pause = 0  # Steps until they may grow freely again, since the data have cut one.
        self._cuts = 0  # Of the coming step.
        self._peak = 0.0  # The curvature, which is forgotten only gradually.
        self._swings = self._stalled = 0
        self._slope = self._bend = np.zeros_like(stepper.U)
        self._after_jump: np.ndarray | None = None  # See `_follow_jump`, for the coming step.
        self._followed_jump = False  # Whether the last step began with a jump at the boundary.
        self._stops = [*grid.breakpoints, grid.T]

    @property
    def fraction(self) -> float:
        """How much of the time span is done."""
        return 1.0 if self._stepper.t * (1 + 1e-14) >= self.end else self._stepper.t / self.end

    @property
    def damping(self) -> bool:
        """Whether the coming step is there to stop ringing."""
        return self._damp

    @property
    def limit(self) -> str:
        """The name of what has set the length of the step that was tried last."""
        step = self._tried[0][0]
        if step.end in self._stops and step.end - step.start < self._length() / 1.05:
            return "end of the run" if step.end == self.end else "breakpoint"
        if self._level > self._widest:
            return self._limit or _CURVATURE
        return "max_step" if self._length() * math.sqrt(2) > self._max_step else "longest step"

    def completed(self, piece: Piece) -> Piece:
        """The last step, with a line that starts after the jump, if a boundary value made one."""
        if not self._followed_jump:
            return piece
        rise = self._slope * (piece.end - piece.start)
        mean = piece.last - rise / 2
        return piece._replace(change=np.array([mean - piece.first, rise / math.sqrt(12)]))

    def attempt(self) -> bool:
        """Try a step, and shorten the next try if it fails."""
        stepper, t = self._stepper, self._stepper.t
        stop = self._stops[bisect.bisect_right(self._stops, t)]
        shortest = max(256 * float(np.spacing(t)), 1e-30 * self.end)
        if not self._cuts:
            self._after_jump = self._follow_jump(t, shortest, stop) if self._restart else None
        origin = stepper.U if self._after_jump is None else self._after_jump
        while True:
            forced = self._length() <= shortest
            upcoming = self._forecast(t, max(self._length(), shortest), stop)
            if forced or self._resolves_data(t, upcoming[0]):
                break
            self._level += 1
            self._limit = "data"
            self._pause = _PAUSE
        try:
            step, slope, bend = self._differences(upcoming, origin)
        except SolveError:
            if forced or (self._scale is None and self._cuts > 3):
                raise
            excess = 16.0
            self._limit = "failed solve"
        else:
            # An oscillation has no curvature where it is fastest, and errs there no less.
            curvature = self._relative(bend)
            if not self._restart:
                curvature = max(curvature, self._relative(slope) ** 2)
            excess = curvature * (step.end - t) ** 2 / self._threshold
            excess *= _EULER_PENALTY if self._restart else 1
            limit = _CURVATURE
            if excess <= _ACCEPTED and (missed := self._missed(step, origin)) > _ACCEPTED:
                excess, limit = missed, SWITCHES
            if excess <= _ACCEPTED or forced:
                self._tried = (step, slope, bend, curvature), forced, excess > _ACCEPTED
                return True
            self._limit = limit
        self._level += min(math.ceil(math.log2(excess) * (1 + (self._cuts > 0) / 2)), 12)
        self._cuts += 1
        return False

    def accept(self) -> None:
        """Commit the step, and choose the next."""
        (step, slope, bend, curvature), forced, jumped = self._tried
        creeping = step.end - step.start < 1e-9 * (step.start - self._origin)
        self._stalled = self._stalled + 1 if forced or creeping else 0
        if self._stalled > _PATIENCE:
            raise stalled(step.start, step.end - step.start)
        self._followed_jump = self._after_jump is not None
        self._stepper.accept()
        self._plan_next(step, slope, bend, curvature)
        self._restart, self._cuts = jumped or step.end in self._stepper.means.jumps, 0
        if self._restart:
            self._origin = step.end
            self._level = self._level if jumped else self._widest

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and arrays with a column for each dof, from which to `restore`."""
        data = {name: getattr(self, f"_{name}") for name in _SAVED}
        data |= {"followed_jump": self._followed_jump, "limit": self._limit, "pause": self._pause}
        return {"end": self.end, **data}, {"differences": np.array([self._slope, self._bend])}

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from the stepper's state. After a fixed grid, that is a restart."""
        if "level" in data:
            for name in _SAVED:
                setattr(self, f"_{name}", data[name])
            self._limit = data.get("limit", "")
            self._pause = data.get("pause", 0)
            self._followed_jump = data.get("followed_jump", False)
            self._level += round(2 * math.log2(self.end / data["end"]))
            self._level = max(self._level, self._widest)
            self._slope, self._bend = arrays["differences"]
            self._restart = self._restart or self._stepper.t in self._stepper.means.jumps

    def _length(self) -> float:
        return self.end * 2 ** (-self._level / 2)

    def _forecast(self, t: float, k: float, stop: float) -> list[float]:
        """Steps of length ``k``, the last two evened out so that they end at ``stop``."""
        times: list[float] = []
        while t < stop and len(times) < (1 if self._restart else 6):
            t = stop if stop - t <= min(1.05 * k, self._max_step) else t + min(k, (stop - t) / 2)
            times.append(t)
        return times

    def _differences(self, upcoming: list[float], origin: np.ndarray) -> tuple[Step, Any, Any]:
        """A step, with the first and second divided differences of the solution."""
        stepper = self._stepper
        k = upcoming[0] - stepper.t
        # Slopes to compare with, each with the time by which it lies before this step's.
        if not self._restart:
            earlier = [(self._slope, (k + stepper.last.end - stepper.last.start) / 2)]
        elif self._scale is None:
            earlier = [(np.zeros_like(origin), k)]
        else:
            # There is no earlier step, so shorter ones are tried. One is not enough: the
            # curvature of a kernel's singularity can cancel that of the other terms at one length.
            earlier = []
            for share in (0.25, 0.5):
                part = stepper.attempt([stepper.t + share * k], True)
                earlier.append(((part.U - origin) / (part.end - part.start), (1 - share) * k))
        step = stepper.attempt(upcoming, self._restart or self._damp)
        slope = (step.U - origin) / k
        bends = [(slope - other) / span for other, span in earlier]
        return step, slope, max(bends, key=self._relative) if len(bends) > 1 else bends[0]

    def _missed(self, step: Step, origin: np.ndarray) -> float:
        """What a step misses of the source's switches and bands, over what it may aim at."""
        change = None if self._scale is None else self._stepper.missed_change(step, origin)
        if change is None:
            return 0.0
        return min(self._relative(change) / (_SWITCH_SHARE * self._threshold), 1e300)

    def _relative(self, values: np.ndarray) -> float:
        if self._scale is None:
            return 0.0
        scale = max(self._scale, self._stepper.scale)
        return self._stepper.context.equation.norms.solution(values) / scale if scale else 0.0

    def _plan_next(self, step: Step, slope: np.ndarray, bend: np.ndarray, curvature: float) -> None:
        equation = self._stepper.context.equation
        k = step.end - step.start
        # Ringing would pass for curvature and hold the step size down for good.
        swung = False
        if not step.euler and curvature * k * k > self._threshold / 10:
            pair = np.array([bend, self._bend])
            gram = summed(equation.comm, pair * equation.norms.volumes @ pair.T)
            swung = bool(gram[0, 1] < -0.7 * math.sqrt(gram[0, 0] * gram[1, 1]))
        self._swings = self._swings + 1 if swung else 0
        self._damp = self._swings >= _RINGING
        self._slope, self._bend = slope, bend
        self._peak = curvature if step.euler else max(curvature, self._peak / 3)
        excess = self._peak * self._length() ** 2 / self._threshold
        if curvature * k * k > 1.3 * self._threshold:
            self._level += 1
        elif excess < 0.45 and self._pause <= 1:
            rise = 1 if self._pause else 3 if excess < 0.1 else math.floor(math.log2(0.9 / excess))
            self._level = max(self._level - rise, self._widest)
        self._limit = "growth of the step" if excess < 0.05 else _CURVATURE
        if self._pause > 1 and excess < 0.45:
            self._limit = "data"
        self._pause = max(self._pause - 1, 0)

    def _follow_jump(self, t: float, shortest: float, stop: float) -> np.ndarray | None:
        """The solution an instant after a boundary value has jumped at ``t``. None if none has."""
        stepper, boundary = self._stepper, self._stepper.context.equation.boundary
        U, soon = stepper.U, min(t + max(shortest, 2 * SIDE * t, 1e-20 * self.end), stop)
        jump = np.zeros_like(U)
        jump[boundary.held] = boundary.at(soon) - U[boundary.held]
        if anywhere(stepper.context.comm, self._relative(jump) > 1e-3 * self._threshold):
            return stepper.attempt([soon], True).U
        return None

    def _resolves_data(self, start: float, end: float) -> bool:
        timeline, tol = self._stepper.context.equation.timeline, _DATA_SHARE * self._threshold
        scale = max(self._scale or 0.0, self._stepper.scale)
        return timeline.excess(start, end, 1, tol, scale, _LENIENCE) <= 1
