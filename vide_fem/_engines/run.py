"""A run: a scheme at work on a problem, set up from the user's arguments."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .._equation.data import Resolution
from .._equation.flux import Flux
from .._errors import InputError, real
from .._space.compat import release_ufl_traversers
from .._space.measure.measure import Measurements
from .._space.parallel import lasting
from .._space.problem.problem import Problem, facet_indices
from .._time.grids import Adaptive, Graded, Grid, Replay, end_of, given_times
from .piece import Piece
from .scheme import Record, Scheme
from .schemes import as_data, choose
from .stats import Stats
from .system import System

RTOL = 1e-8  # On a fixed grid, unless it is given.
_ROUGHNESS = 1e-4  # See `Panels`. Finer, and a sharp moving spot takes thousands of panels.


class Run:
    """Checks its arguments when it is made, and does the work from `start` on. Collective.

    Attributes:
        seconds: The time spent so far, without that of the caller between steps.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Any,
        scheme: Scheme | None,
        history: str,
        rtol: float | None,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"The first argument must be a Problem, not {type(problem).__name__}.")
        if not isinstance(scheme, Scheme | None):
            raise InputError(
                f"scheme must be CrankNicolson(...) or DiscontinuousGalerkin(...), not {scheme!r}."
            )
        if history not in ("compressed", "full"):
            raise InputError(f'history must be "compressed" or "full", not {history!r}.')
        if rtol is not None and not 1e-14 <= (rtol := real("rtol", rtol)) < 1:
            raise InputError(f"rtol must lie in [1e-14, 1), not {rtol:g}.")
        self.grid: Grid = (
            grid if isinstance(grid, Graded | Adaptive | Replay) else given_times(grid)
        )
        self.end = end_of(self.grid)
        self.problem, self.history = problem, history
        self._given = (scheme, rtol, petsc_options)
        self._timeline: list[Any] = []
        self._piece: Piece | None = None
        self.finished = False

    def start(self, stored: Mapping[str, Record]) -> None:
        """Assemble the problem. ``stored`` has the data of the records to resume, if any."""
        began, grid, (given, rtol, petsc_options) = perf_counter(), self.grid, self._given
        release_ufl_traversers()
        PETSc.garbage_cleanup(lasting(self.problem.V.mesh.comm))
        earlier = stored["run"].data["scheme"] if stored else None
        used, roughness = rtol or RTOL, _ROUGHNESS
        if isinstance(grid, Adaptive):
            used = choose(given, grid, earlier)._rtol(grid, rtol)
            roughness = min(_ROUGHNESS, grid.tol / 10)
        resolution = Resolution(self.end, max(10 * used, 1e-13), roughness)
        self.system = System(self.problem, resolution, self.history == "compressed", petsc_options)
        self.scheme, self.rtol = choose(given, grid, earlier, self.system.operators.classical), used
        self.identity = self.scheme._identity(rtol, used) | {"history": self.history}
        self.method = self.scheme._method(self.system, grid, used)
        self.stats = self.system.stats
        self.stats.time["setup"] = self.seconds = perf_counter() - began

    def plan(self) -> None:
        """Get ready to step."""
        began = perf_counter()
        self.method.plan()
        self.system.timeline.restore(self._timeline)
        self.seconds += perf_counter() - began

    def advance(self) -> None:
        """Take one step."""
        began, method = perf_counter(), self.method
        if self.system.follow_changes(method.reached[1]):
            method.data_changed()
        while not method.attempt():
            self.stats.rejected_steps += 1
        method.accept()
        self._piece = None
        self.seconds += perf_counter() - began

    @property
    def piece(self) -> Piece:
        """The solution on the last step. It is formed when it is first asked for."""
        if self._piece is None:
            began = perf_counter()
            self._piece = self.method.piece()
            self.seconds += perf_counter() - began
        return self._piece

    def report(self) -> Stats:
        """The statistics, brought up to date."""
        if not self.finished:
            self.method.report()
        self.stats.steps, spent = self.method.reached[0], self.stats.time
        self.stats.load_assemblies, self.stats.scheme = (
            self.system.load.assemblies,
            str(self.scheme),
        )
        spent["other"] += self.seconds - sum(spent.values())
        return self.stats

    def finish(self) -> None:
        """Free what only stepping needs."""
        self._piece = self.piece
        self.report()
        self.finished = True
        self.method.release()

    def save(self) -> dict[str, Record]:
        """The records of all parts that have a state."""
        own = {
            "scheme": as_data(self.scheme),
            "timeline": self.system.timeline.save(self.piece.end),
            "stats": dataclasses.asdict(self.report()),
        }
        return {"run": Record(own), "method": self.method.save()}

    def restore(self, records: Mapping[str, Record]) -> None:
        """Take up the state that `save` gave."""
        self.method.restore(records["method"])
        self._piece, own = None, records["run"].data
        self._timeline, earlier = own["timeline"], dict(own["stats"])
        for phase, seconds in earlier.pop("time").items():
            self.stats.time[phase] += seconds
            self.seconds += seconds
        vars(self.stats).update(earlier)

    @cached_property
    def measurements(self) -> Measurements:
        return Measurements(self.problem, self.system.operators)

    def flux(self, t: float, values: np.ndarray, facets: ArrayLike | None) -> Any:
        """The inward flux at a time in the last step, or None if that is no longer known."""
        system, balance = self.system, self.method.balance(t)
        if balance is None:
            return None
        chosen = None if facets is None else facet_indices(facets)
        # The key is the same on all ranks, so that all or none of them build.
        key = ("flux", *system.comm.allgather(None if chosen is None else chosen.tobytes()))
        flux = self.measurements.kept(key, lambda: Flux(self.problem, system.operators, chosen))
        with system.as_solved():
            total = flux(t, values, *balance)
        return total if t > 0 else total * np.nan
