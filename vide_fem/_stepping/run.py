"""A run: a stepper and its step control, set up from the user's arguments."""

import dataclasses
import warnings
from collections.abc import Mapping
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .._errors import InputError, real
from .._space.compat import release_ufl_traversers
from .._space.measure.flux import Flux
from .._space.measure.measure import Measurements
from .._space.parallel import lasting
from .._space.problem.problem import Problem, facet_indices
from .._time.grids import Adaptive, Graded, given_times, graded_times
from .._time.kernels import smoothness
from .crank_nicolson.adaptive import Controller
from .crank_nicolson.calibrate import Calibration, calibrate
from .crank_nicolson.prescribed import Prescribed
from .crank_nicolson.scheme import CrankNicolson
from .crank_nicolson.stepper import Stepper
from .stats import Stats
from .system import System

Grid = Graded | Adaptive | ArrayLike


class Run:
    """Checks its arguments when it is made, and does the work from `start` on. Collective.

    Attributes:
        calibration: With `Adaptive`, the grid that the pilot runs were made for and their result.
        seconds: The time spent so far, without that of the caller between steps.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        scheme: CrankNicolson,
        history: str,
        rtol: float,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"The first argument must be a Problem, not {type(problem).__name__}.")
        if not isinstance(scheme, CrankNicolson):
            raise InputError(f"scheme must be CrankNicolson(...), not {scheme!r}.")
        if history not in ("compressed", "full"):
            raise InputError(f'history must be "compressed" or "full", not {history!r}.')
        self.rtol = real("rtol", rtol)
        if not 1e-14 <= self.rtol < 1:
            raise InputError(f"rtol must lie in [1e-14, 1), not {self.rtol:g}.")
        self.problem, self.grid, self.history = problem, grid, history
        self._scheme, self._petsc_options = scheme, petsc_options
        if isinstance(grid, Adaptive):
            self.rtol, self.end = min(self.rtol, grid.tol / 1000), grid.T
        else:
            alpha = smoothness(kernel for kernel, _ in problem.memory)
            self._times = (
                graded_times(grid, alpha) if isinstance(grid, Graded) else given_times(grid)
            )
            self.end = float(self._times[-1])
        self.calibration: dict[str, Any] = {}
        self.finished = False

    def start(self) -> None:
        """Assemble the problem."""
        began, grid = perf_counter(), self.grid
        release_ufl_traversers()
        PETSc.garbage_cleanup(lasting(self.problem.V.mesh.comm))
        jumps = tuple(grid.breakpoints) if isinstance(grid, Graded | Adaptive) else ()
        compressed = self.history == "compressed"
        self.system = System(self.problem, self._scheme, compressed, jumps, self._petsc_options)
        if not isinstance(grid, Adaptive):
            self._check_transform(self.system.kappa * np.diff(self._times).max())
        self.stepper = Stepper(self.system, self.rtol)
        self.stats = self.system.stats
        self.stats.time["setup"] = self.seconds = perf_counter() - began

    def plan(self) -> None:
        """Set up the step control."""
        grid = self.grid
        self.control: Prescribed | Controller
        if not isinstance(grid, Adaptive):
            damps = isinstance(grid, Graded) and grid.gamma is None
            self.control = Prescribed(self.stepper, self._times, damps)
            return
        purpose = [grid.T, grid.tol, *grid.breakpoints]
        if self.calibration.get("grid") != purpose:
            began = perf_counter()
            result = dataclasses.asdict(calibrate(self.system, grid))
            self.calibration = {"grid": purpose, "result": result}
            self.stats.rejected_steps = self.stats.damping_steps = 0
            self.seconds += perf_counter() - began
        found = Calibration(**self.calibration["result"])
        self.control = Controller(self.stepper, grid, found.threshold, found.scale, found.longest)

    def advance(self) -> bool:
        """Take one step, unless the end is reached."""
        began = perf_counter()
        if self.system.follow_changes(self.stepper.t):
            self.stepper.forget_forecast()
        moved = self.control.advance()
        if not moved and self.calibration and not self.calibration["result"]["confirmed"]:
            self._warn("Adaptive could not confirm its error. Compare with a run at a smaller tol.")
        self.seconds += perf_counter() - began
        return moved

    def report(self) -> Stats:
        """The statistics, brought up to date."""
        if not self.finished:
            self.stepper.report()
        self.stats.steps, spent = self.stepper.n, self.stats.time
        spent["other"] += self.seconds - sum(spent.values())
        return self.stats

    def show(self) -> None:
        """Put the present solution and time where the user's expressions see them."""
        self.system.show(self.stepper.t, self.stepper.past[-1])

    def finish(self) -> None:
        """Free what only stepping needs."""
        self.finished = True
        self.stepper.release()

    @cached_property
    def measurements(self) -> Measurements:
        return Measurements(self.problem, self.system.operators)

    def flux(self, facets: ArrayLike | None) -> Any:
        """The inward flux at the present time, extrapolated from its means over two steps."""
        stepper, system = self.stepper, self.system
        chosen = None if facets is None else facet_indices(facets)
        # The key is the same on all ranks, so that all or none of them build.
        key = ("flux", *system.comm.allgather(None if chosen is None else chosen.tobytes()))
        flux = self.measurements.kept(key, lambda: Flux(self.problem, system.operators, chosen))
        last, previous = stepper.last, stepper.previous
        arguments, load = last.arguments(), last.F
        if previous is not None:
            ahead = (last.end - last.start) / (last.end - previous.start)
            arguments += ahead * (arguments - last.decay * previous.arguments())
            load = load + ahead * (load - last.decay * previous.F)
        total = flux(stepper.t, stepper.past[-1], arguments, load)
        return total if stepper.n else total * np.nan

    def _check_transform(self, product: float) -> None:
        message = f'With tempering="transform", kappa times the longest step is {product:.3g}, '
        if product > 20:
            raise InputError(message + 'and no digit would be right. Use tempering="direct".')
        if product > 1:
            self._warn(message + 'so expect large errors. tempering="direct" has no such limit.')

    def _warn(self, message: str) -> None:
        if self.system.comm.rank == 0:
            warnings.warn(message, stacklevel=2)
