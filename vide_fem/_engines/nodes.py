"""Fixed steps: where they lie, given the data, and whether they can follow those data."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._equation.timeline import BOUNDARY, COEFFICIENT, LOAD
from .._time.grids import Graded, Grid, Replay, default_grading, graded_times, with_found
from .._time.operators import shortest_step
from .._time.signals.knots import TWINS
from .context import Context

FIXED = "fixed grid"  # The limit that sets each of its steps.
_SUDDEN = 1 / 50  # A change within this part of the mean step is as good as a jump.
_STEPS_A_PIECE = 6  # With fewer between jumps, grading anew costs more than it gains.
_ROUGHEST = -0.75  # Grading for a lower power of t would leave the later steps too long.
FOLLOWED = 0.05  # Data may stray from the scheme's polynomial by this part of their range.


@dataclass(frozen=True)
class Nodes:
    """The times of a fixed grid.

    Attributes:
        restarts: The inner ones at which data jump.
        blur: The time that such a jump may take.
        automatic: Whether the user left the grading to the scheme.
    """

    times: np.ndarray
    restarts: tuple[float, ...]
    blur: float
    automatic: bool

    def index(self, t: float) -> int:
        """That of the last node up to time ``t``."""
        return int(np.searchsorted(self.times, t * (1 + 1e-14), side="right")) - 1


def grading(context: Context, grid: Graded, order: int) -> float:
    """That of the grid, or else one for this order, as far as short steps keep their digits."""
    equation = context.equation
    gamma = default_grading(max(equation.smoothness, _ROUGHEST), order)
    if not equation.mass:  # The paper's equation is never so rough.
        gamma = min(gamma, math.log(grid.T / shortest_step(equation.operators, grid.T), grid.N + 1))
    return grid.gamma or gamma


def anchors(context: Context, end: float, breakpoints: Sequence[float]) -> np.ndarray:
    """The start, the times at which data are not smooth, and the end."""
    return np.array(
        [0.0, *with_found(breakpoints, context.equation.timeline.knots(0.0, end)[0], end), end]
    )


def place_nodes(context: Context, grid: Grid, order: int, adopts: bool) -> Nodes:
    """The nodes for a scheme's order. With ``adopts``, jumps that are found become restarts."""
    timeline, automatic = context.equation.timeline, isinstance(grid, Graded) and grid.gamma is None
    if isinstance(grid, Graded):
        within = _SUDDEN * grid.T / grid.N
        choices = [(LOAD, BOUNDARY, COEFFICIENT), (BOUNDARY, COEFFICIENT)]
        for kinds in choices if adopts and automatic else ():
            found = with_found(grid.breakpoints, timeline.sudden(grid.T, within, kinds), grid.T)
            if _STEPS_A_PIECE * (len(found) + 1) <= grid.N:
                grid = dataclasses.replace(grid, breakpoints=found)
                break
        grid = dataclasses.replace(grid, gamma=grading(context, grid, order))
        times, restarts = graded_times(grid, context.equation.smoothness), grid.breakpoints
    else:
        times, restarts = np.asarray(grid), ()
        if isinstance(grid, Replay):
            times = grid.through(anchors(context, grid.T, grid.breakpoints))
            restarts = with_found(grid.breakpoints, timeline.knots(0.0, grid.T)[1], grid.T)
        within = _SUDDEN * times[-1] / (len(times) - 1)
    if not adopts:
        return Nodes(times, tuple(restarts), 0.0, automatic)
    jumps = timeline.sudden(times[-1], 0.0, (BOUNDARY,))
    nearest = times[np.searchsorted(times, jumps * (1 - TWINS)).clip(0, len(times) - 1)]
    hit = nearest[np.abs(nearest - jumps) <= TWINS * jumps]
    return Nodes(times, with_found(restarts, hit, times[-1]), 2 * within, automatic)


def check_following(context: Context, nodes: Nodes, degree: int) -> np.ndarray:
    """Warn if the steps are too long for a boundary value or a coefficient. Collective.

    Returns for each step how far the boundary values stray, as a part of their range.
    """
    times, starts = nodes.times, np.array([0.0, *nodes.restarts])
    cuts = np.union1d(times, np.minimum(starts + nodes.blur, times[-1]))
    # What happens within the blur of a restart is its jump.
    outside = cuts[:-1] >= starts[np.searchsorted(starts, cuts[:-1], "right") - 1] + nodes.blur
    found = {}
    for kind in (BOUNDARY, COEFFICIENT):
        misfits = context.equation.timeline.misfits(kind, cuts, degree) * outside
        found[kind] = misfits = np.maximum.reduceat(misfits, np.searchsorted(cuts, times[:-1]))
        if (worst := misfits.max()) > FOLLOWED:
            i, count = int(np.argmax(misfits > 0.99 * worst)), int(np.sum(misfits > FOLLOWED))
            jumps = context.equation.timeline.knots(times[i], times[i + 1] * (1 - 1e-12))[1]
            remedy = f"Add {jumps[0]:.15g} to breakpoints, take" if len(jumps) else "Take"
            context.warn(
                f"The steps are too long to follow a {kind}: in {count} of them it varies more "
                f"than the scheme can, by {worst:.0%} of its range from t = {times[i]:.6g} to "
                f"{times[i + 1]:.6g}. The solution is inaccurate there. {remedy} more steps, or "
                "set a tolerance (Adaptive) instead."
            )
    return found[BOUNDARY]
