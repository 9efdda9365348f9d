"""Stopping a run in which a switch of the source chatters.

A heater that is on below a threshold and off above it holds the solution at that threshold. No
value of the source does that, so the equation has no solution in the usual sense, and automatic
steps shrink until each crossing is within the tolerance. A switch that is crossed cleanly makes
short steps too, but the solution soon leaves its threshold.
"""

import numpy as np

from .._equation.equation import Equation
from .._equation.switches import SWITCHES, Held
from .._errors import SolveError
from .failures import at_time

_BLOCK = 8  # Steps that are looked at together.
_PATIENCE = 16  # Blocks in a row. Clean crossings and fronts took up to 3, down to tol 1e-10.
_HOPELESS = 2000  # Steps still to come. Fewer are simply taken, and meet the tolerance.
_STILL = 300  # Times tol and the solution's range: a point that moves more on a block is not held.
_TROUBLE = (SWITCHES, "failed solve")  # The limits that a switch causes.
_REMEDY = (
    "Write a smooth band instead: for u < c, the factor 0.5 * (1 - tanh((u - c) / w)), with a "
    "width w that you can neglect"
)


class Chatter:
    """Follows the automatic steps of an equation with `Switches`, from time ``t``. Collective."""

    def __init__(self, equation: Equation, t: float, tol: float) -> None:
        assert equation.switches is not None
        self._equation = equation
        self._switches = equation.switches
        self._tol = tol
        self._start = t  # Of the present block.
        self._states: list[np.ndarray] = []
        self._limits: list[str] = []
        self._blocks = 0  # In a row, in which some point has stayed on a threshold.
        self._troubled = 0  # Those of them in which a switch may have set a step.
        self._held: Held | None = None  # In all of those blocks.

    @classmethod
    def of(cls, equation: Equation, t: float, tol: float) -> "Chatter | None":
        """None if the source cannot jump with the solution."""
        return cls(equation, t, tol) if equation.switches and equation.switches.names else None

    def after_step(self, t: float, unknowns: np.ndarray, limit: str) -> None:
        """Take the end of a step and the limit that set it. Raises if a switch chatters."""
        self._states.append(unknowns)
        self._limits.append(limit)
        if len(self._states) < _BLOCK:
            return
        states, start = np.array(self._states), self._start
        is_troubled = any(limit in _TROUBLE for limit in self._limits)
        self._states, self._limits, self._start = [], [], t
        is_hopeless = (self._equation.end - t) * _BLOCK > _HOPELESS * (t - start)
        name = ""
        if is_hopeless and (is_troubled or self._blocks):
            ranges = self._switches.ranges(np.vstack([self._equation.initial, states]))
            still = min(_STILL * self._tol, 0.03) * ranges
            self._held = self._switches.held(start, t, states, still, self._held)
            name = self._switches.name_of(self._held)
        self._blocks += 1
        self._troubled += is_troubled
        if not name or 2 * self._troubled < self._blocks - 1:
            self._blocks, self._troubled, self._held = 0, 0, None
        elif self._blocks >= _PATIENCE:
            width = ranges.max() / 100 if len(ranges) == 1 and ranges.max() else None
            raise at_time(
                t,
                f"The switch {name} of the source chatters at t = {t:.6g}: it holds the solution "
                "at its threshold, where it turns on and off all the time, and the steps have "
                f"shrunk to {(t - start) / _BLOCK:.0e}. {_REMEDY}"
                + ("." if width is None else f", such as {width:.1g}."),
            )


def naming_switches(error: SolveError, equation: Equation) -> SolveError:
    """The error of a step whose Newton's method has failed, with the switches that may be why."""
    names = equation.switches.names if equation.switches else []
    if not names or "Newton" not in str(error) or error.t is None:
        return error
    return at_time(
        error.t,
        f"{error} The source has the switch {names[0]}, and a step that reaches it may have no "
        f"solution. If the solution has to stay at that threshold, the switch chatters. {_REMEDY}.",
    )
