"""A problem with its grid and what to record: the unit of work of runs and studies."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._space.problem.problem import Problem
from .._stepping.loop import steps
from .._stepping.state import State
from .output.series import Recorder, SeriesWriter


@dataclass(frozen=True, eq=False)
class Simulation:
    """What the callable of `sweep` or `converge` returns. A pair (problem, grid) serves too.

    Args:
        probes, fluxes, exact: What to record, as for `SeriesWriter`.
        options: Further arguments of `steps`, such as ``{"rtol": 1e-10}``.
        interval: Of the rows of the series, as for `SeriesWriter`.
    """

    problem: Problem
    grid: Any
    probes: Mapping[str, Any] = field(default_factory=dict)
    fluxes: Mapping[str, Any] = field(default_factory=dict)
    exact: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)
    interval: float | None = None

    def __post_init__(self) -> None:
        Recorder(self.probes, self.fluxes, self.exact)  # Checks the names.


def states(simulation: Simulation, **more: Any) -> Generator[State, None, None]:
    """The steps of a simulation."""
    return steps(simulation.problem, simulation.grid, **{**simulation.options, **more})


def series_writer(simulation: Simulation, path: Path) -> SeriesWriter:
    """A writer of what the simulation records, which goes on from what the file holds."""
    watched = {x: getattr(simulation, x) for x in ("probes", "fluxes", "exact", "interval")}
    return SeriesWriter(path, resume=True, **watched)


def as_simulation(built: Any) -> Simulation:
    """What a user's callable returned, checked."""
    if isinstance(built, tuple) and len(built) == 2:
        built = Simulation(*built)
    if not isinstance(built, Simulation) or not isinstance(built.problem, Problem):
        raise InputError("The callable must return (problem, grid) or a Simulation.")
    return built
