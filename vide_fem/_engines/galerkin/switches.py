"""The error of a Galerkin step from what its rule misses of the source's switches and bands."""

import math

import numpy as np

from ..._time.legendre import at_end
from .step import Step
from .stepper import Stepper

# Times tol: the root of the sum of the squares of these errors over a run. Later steps inherit
# them in full, and a switch passes them on as a delay, which a steeper slope after it enlarges.
_SHARE = 0.3


def missed_change(stepper: Stepper, step: Step) -> np.ndarray | None:
    """What the step's end lacks, but for multipliers. None if nothing. Collective."""
    equation = stepper.equation
    if not (equation.switches and equation.source):
        return None
    span = step.span
    solution = step.change.copy()
    solution[0] += span.origin
    rule = equation.source.rule(span.start, span.end, 2 * span.degree)
    missed = equation.switches.missed(span.start, span.end, solution, rule)
    if missed is None:
        return None
    residual = np.zeros_like(solution)
    residual[0] = missed
    change = at_end(span.degree) @ stepper.solve_roughly(span, residual)
    return np.where(equation.traits.multipliers, 0.0, change)


def switch_excess(stepper: Stepper, step: Step, tolerance: np.ndarray) -> float:
    """That change over what is allowed, for a ``tolerance`` on each field's norm. Collective."""
    change = missed_change(stepper, step)
    if change is None:
        return 0.0
    equation = stepper.equation
    share = max(step.span.length / equation.end, 1 / (stepper.steps + 10))
    allowed = _SHARE * math.sqrt(share) * tolerance
    return float(
        np.nan_to_num(equation.norms.of_fields(change[None])[0] / allowed, nan=math.inf).max()
    )
