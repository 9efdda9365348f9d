"""Measuring the true error of a run whose equation may have amplified it.

No estimate from one step can know what becomes of its error later, and a bound on that is far too
large for most runs. So once the bound exceeds the tolerance, a second solution of a higher degree
repeats the steps so far and then goes along. Their distance is the error.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._errors import SolveError
from ..._time.grids import Adaptive
from ..context import Context
from ..failures import at_time
from .step import Step
from .trajectory import Trajectory

MAX_DEGREE = 12  # Data are resolved by polynomials of degree 15.
_MORE_DEGREES = 2
_FINER_SOLVES = 1e-3  # Of rtol, for an iterative solver. A direct one goes to rounding.
_REPORTED = 3.0  # Times tol: an error that is warned about.
_NO_DIGIT = 0.3  # The relative error at which the run may already be past a blow-up.
_HALVINGS = 3  # Of a step that the second solution cannot solve.


class Verification:
    """Follows the accepted steps of a run. All methods are collective.

    Args:
        copy: Gives the trajectory as it stands, with another degree and rtol.
        blow_up: Looks ahead from the time reached. Gives the time at which the solution blows up,
            or None if it does not.

    Attributes:
        steps: The end of each step so far, and whether it was shown. None if they cannot be
            repeated, because the data were changed or the record was lost.
        is_done: Whether the error is known to be large, and is no longer followed.
    """

    def __init__(
        self,
        context: Context,
        grid: Adaptive,
        copy: Callable[[int, float], Trajectory],
        blow_up: Callable[[], float | None],
    ) -> None:
        self.steps: list[tuple[float, bool]] | None = []
        self.is_done = False
        self.has_warned = False
        self._context = context
        self._grid = grid
        self._copy = copy
        self._blow_up = blow_up
        self._second: Trajectory | None = None
        self._in_halves = False

    def follow(self, first: Trajectory, step: Step, shown: bool, suspect: bool) -> None:
        """Take a step of the ``first`` solution before it is committed."""
        if self.is_done:
            return
        error = 0.0
        try:
            if self._second is None and suspect:
                self._catch_up(first)
            if self._second is not None:
                self._advance(step.span.end, shown)
                error = self._distance(first, step) if shown else 0.0
        except SolveError:
            error = math.inf
        if self.steps is not None:
            self.steps.append((step.span.end, shown))
        if error > _REPORTED * self._grid.tol and not self.has_warned:
            self.has_warned = True
            self._context.warn(
                f"The tolerance is not met from t = {step.span.end:.9g} on: the equation amplifies "
                "the errors of earlier steps, as it does near a blow-up, after a deep dip or on an "
                f"unstable state. The error there is {min(error, 1):.0e} of the solution, and may "
                "grow. Compare with a run at a far smaller tolerance. Rounding errors may exceed "
                "the tolerance too, as ahead of a front."
            )
        if not error < _NO_DIGIT:
            self.release()
            self.is_done = True
            if (time := self._blow_up()) is not None:
                raise at_time(
                    step.span.start,
                    f"The tolerance cannot be met after t = {step.span.start:.9g}: the solution "
                    f"blows up near t = {time:.9g}, and no digit of it is right any more. End the "
                    "run earlier, or come closer with a smaller tolerance.",
                )

    def release(self) -> None:
        """Free the second solution."""
        if self._second is not None:
            self._second.stepper.report()
            self._second.stepper.release()
        self._second = None

    def _catch_up(self, first: Trajectory) -> None:
        degree = min(first.stepper.degree + _MORE_DEGREES, MAX_DEGREE)
        rtol = max(_FINER_SOLVES * first.rtol * first.stepper.iterative, 1e-14)
        self._in_halves = degree < first.stepper.degree + _MORE_DEGREES
        if self.steps is None:
            self._second = self._copy(degree, rtol)
        else:
            self._second = Trajectory(self._context, degree, rtol)
        self._second.caution = first.caution
        for end, shown in self.steps or ():
            self._advance(end, shown)
            self._context.poll()

    def _advance(self, end: float, shown: bool) -> None:
        assert self._second is not None
        if self._in_halves and shown:
            self._step((self._second.stepper.t + end) / 2, shown, _HALVINGS)
        self._step(end, shown, _HALVINGS)

    def _step(self, end: float, shown: bool, halvings: int) -> None:
        second = self._second
        assert second is not None
        try:
            step, norms = second.solve(end)
        except SolveError:
            if not halvings:
                raise
            self._step((second.stepper.t + end) / 2, shown, halvings - 1)
            self._step(end, shown, halvings - 1)
        else:
            second.commit(step, norms, shown)
            self._context.stats.checking_steps += 1

    def _distance(self, first: Trajectory, step: Step) -> float:
        """At the end of the step, relative to the size of each field."""
        assert self._second is not None
        equation = self._context.equation
        distance = equation.norms.of_fields((step.last - self._second.stepper.last.last)[None])[0]
        distance *= ~equation.traits.multiplier_fields & (distance > 10 * first.scales.noise)
        return float(np.max(distance / first.scales.overall(first.size(step.last[None]))))
