"""The error of a Galerkin step from what its rule misses of the source's switches and bands."""

import math

import numpy as np

from ..._time.legendre import at_end
from ..._time.operators import viscosities
from .step import Step
from .stepper import Stepper

# Times tol: the root of the sum of the squares of the errors in a field's mean, over a run. A
# switch passes them on as a delay, which a steeper slope after it enlarges. With 0.3, an ignition
# front takes half the steps and errs by 7 tol in place of 4.
_OF_THE_MEAN = 0.1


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
    """That change over what is allowed, for a ``tolerance`` on each field's norm. Collective.

    Later steps inherit it, so it gets the step's share of the run. But a front leaves small spots
    on every step, of which diffusion soon leaves only the mean: the rest may be as much larger as
    the step damps it.
    """
    change = missed_change(stepper, step)
    if change is None:
        return 0.0
    equation = stepper.equation
    span = step.span
    volumes = equation.norms.volumes
    forces = [change * term.matrix.times(change) for term in equation.terms]
    sums = equation.fields.sums(np.array([volumes, volumes * change, volumes * change**2, *forces]))
    volume, total, square = sums[:3]
    energies = np.abs(equation.gains(span.rate)[:, None] * sums[3:])
    damping = (
        viscosities(equation.operators, span.rate) @ energies / (energies.sum(axis=0) + 1e-300)
    )
    share = max(span.length / equation.end, 1 / (stepper.steps + 10))
    of_norm = np.sqrt(square / np.maximum(share, damping))
    of_mean = np.abs(total) / np.sqrt(volume * share) / _OF_THE_MEAN
    return float(np.nan_to_num(np.maximum(of_norm, of_mean) / tolerance, nan=math.inf).max())
