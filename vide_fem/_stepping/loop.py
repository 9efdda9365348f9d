"""The one time loop, as a generator and as a call."""

import contextlib
from collections.abc import Generator, Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import InputError, SolveError, real
from .._space.problem.problem import Problem
from .checkpoints.keeper import Checkpoints, Keeper
from .crank_nicolson.scheme import CrankNicolson
from .progress import Progress
from .run import Grid, Run
from .state import Result, State

_DEFAULT_SCHEME = CrankNicolson()


def steps(
    problem: Problem,
    grid: Grid,
    *,
    scheme: CrankNicolson = _DEFAULT_SCHEME,
    history: str = "compressed",
    rtol: float = 1e-8,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool = False,
    checkpoints: Checkpoints | None = None,
) -> Generator[State, None, None]:
    """Yield the state at time 0, or at the checkpoint, and after each step. Collective.

    Args:
        grid: `Graded`, `Adaptive`, or an increasing array of times from 0.
        history: "compressed", or "full" to keep every step.
        rtol: The result stays within 10 ``rtol`` of the exactly solved scheme, relative to the
            solution's largest norm.
        petsc_options: Options for the KSP, without a prefix, such as ``{"pc_type": "gamg"}``.
        progress: Whether to show progress on standard error.
        checkpoints: Where and how often to save the run, and whether to resume it.
    """
    run = Run(problem, grid, scheme, history, rtol, petsc_options)
    return _states(run, progress, checkpoints)


def solve(
    problem: Problem,
    grid: Grid,
    *,
    scheme: CrankNicolson = _DEFAULT_SCHEME,
    history: str = "compressed",
    rtol: float = 1e-8,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool = False,
    checkpoints: Checkpoints | None = None,
    save_at: Iterable[float] = (),
) -> Result:
    """Run `steps` to the end, and keep the solution at the times ``save_at``. Collective."""
    run = Run(problem, grid, scheme, history, rtol, petsc_options)
    wanted = [real("Each time of save_at", t) for t in np.ravel(np.array(save_at, dtype=object))]
    if not all(0 <= t <= run.end * (1 + 1e-14) for t in wanted):
        raise InputError(f"The times of save_at must lie between 0 and the end, {run.end:g}.")
    pending, saved = sorted(set(wanted), reverse=True), {}
    with contextlib.closing(_states(run, progress, checkpoints)) as states:
        for state in states:
            while pending and (pending[-1] <= state.t or state.t == run.end):
                t = pending.pop()
                saved[t] = state.at(t)
    return Result(state, [saved[t] for t in wanted])


def _states(
    run: Run, progress: bool, checkpoints: Checkpoints | None
) -> Generator[State, None, None]:
    if checkpoints is not None and not isinstance(checkpoints, Checkpoints):
        raise InputError(f"checkpoints must be Checkpoints(path), not {checkpoints!r}.")
    with contextlib.ExitStack() as stack:
        keeper = None if checkpoints is None else stack.enter_context(Keeper(checkpoints, run))
        run.start()
        stepper = run.stepper
        if keeper is None or not keeper.resume():
            run.plan()
        bar = stack.enter_context(contextlib.closing(Progress(run.system.comm, progress)))
        while True:
            run.show()
            if progress:
                bar.update(run.control.fraction, f"step {stepper.n}, t = {stepper.t:.4g}")
            before = (stepper.last.start, stepper.past[-2]) if stepper.n else None
            yield State(run, stepper.n, stepper.t, stepper.past[-1], before)
            try:
                if keeper is not None:
                    keeper.after_step()
                if not run.advance():
                    break
            except (SolveError, InputError):
                # These reach all ranks. After anything else, freeing could wait for ever.
                run.finish()
                raise
        run.finish()
