"""Pilot runs that turn the tolerance of `Adaptive` into a threshold for single steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..._errors import Interrupted, SolveError
from ..._time.grids import Adaptive
from ..chatter import Chatter
from ..context import Context
from .adaptive import Controller
from .means import Means
from .reduced import stepper_for
from .stepper import Stepper

_TRUSTED = 0.03  # A pilot with a larger error says little about the error of finer steps.


@dataclass(frozen=True)
class Calibration:
    """The settings of a `Controller`, and whether a pilot confirmed their error."""

    threshold: float
    scale: float
    longest: float
    confirmed: bool


def calibrate(context: Context, means: Means, grid: Adaptive) -> Calibration:
    """Measure the error of a coarse run, by halving its steps, and scale it. Collective."""
    scale = _rough_scale(context, means, grid)
    threshold, failures = min(50 * grid.tol, 1e-2), 0
    for _ in range(6):
        try:
            error, scale = _pilot(context, means, grid, threshold, scale)
        except Interrupted:
            raise
        except SolveError:
            failures += 1
            if failures == 2:  # The real run will meet the failure, and report it.
                return Calibration(grid.tol, scale, _longest(grid.tol), False)
            threshold /= 8
            continue
        if error <= max(_TRUSTED, grid.tol):
            wanted = threshold * 0.8 * grid.tol / max(error, 1e-30)
            # Between the nodes the error is up to an eighth of the threshold.
            return Calibration(min(wanted, 12 * grid.tol), scale, _longest(wanted), True)
        threshold /= 16
    return Calibration(threshold := min(threshold, grid.tol), scale, _longest(threshold), False)


def _steps(controller: Controller, stepper: Stepper, threshold: float) -> Iterator[None]:
    chatter = Chatter.of(stepper.context.equation, 0.0, threshold)
    while controller.fraction < 1:
        if controller.attempt():
            limit = controller.limit
            controller.accept()
            if chatter:
                chatter.after_step(stepper.t, stepper.U, limit)
            yield


def _longest(threshold: float) -> float:
    """The memory integral errs even where the solution is straight, so all steps must shrink."""
    return min(2 * math.sqrt(threshold), 1.0)


def _rough_scale(context: Context, means: Means, grid: Adaptive) -> float:
    """The size of the solution, from a few steps that only resolve the data."""
    stepper = stepper_for(context, means, 1e-4)
    controller = Controller(stepper, grid, 1e-3, None, _longest(1e-3))
    sizes = [(0.0, stepper.scale)]
    try:
        for _ in _steps(controller, stepper, 1e-3):
            stepper.measure()
            context.poll()
            sizes.append((stepper.t, stepper.scale))
    except Interrupted:
        raise
    except SolveError:  # The size just before a blow-up says nothing about the run up to it.
        sizes = [(t, size) for t, size in sizes if t <= stepper.t / 2]
    context.stats.pilot_steps += stepper.n
    stepper.release()
    return sizes[-1][1]


def _pilot(
    context: Context, means: Means, grid: Adaptive, threshold: float, scale: float
) -> tuple[float, float]:
    """The relative error of a run with this threshold, and the size of its solution."""
    coarse, fine = (stepper_for(context, means, min(1e-3 * threshold, 1e-6)) for _ in range(2))
    controller, difference = Controller(coarse, grid, threshold, scale, _longest(threshold)), 0.0
    try:
        for _ in _steps(controller, coarse, threshold):
            step = coarse.last
            fine.attempt([(step.start + step.end) / 2, step.end], step.euler)
            fine.accept()
            fine.attempt([step.end], False)
            fine.accept()
            fine.measure()
            context.poll()
            difference = max(difference, context.equation.norms.solution(step.U - fine.U))
    finally:
        context.stats.pilot_steps += coarse.n + fine.n
        coarse.release()
        fine.release()
    if scale > 3 * fine.scale > 0:  # The steps were chosen for too large a solution.
        return float("inf"), fine.scale
    return (4 / 3 * difference / fine.scale if fine.scale else 0.0), fine.scale
