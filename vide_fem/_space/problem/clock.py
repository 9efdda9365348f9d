"""The UFL scalars that change with time."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

from ..._errors import InputError

Curve = Callable[[np.ndarray], Any]


class Constant(fem.Constant):
    """A Constant whose forms compile once, however many Constants were made before it.

    UFL sorts operands by their text, in which a plain Constant number 10 comes before number 9.
    """

    def __repr__(self) -> str:
        return f"Constant({self.count():015d})"


class Signal(Constant):
    """A UFL scalar that is a NumPy function of the solver's time, smooth between ``knots``."""

    def __init__(self, domain: mesh.Mesh, at: Curve, knots: np.ndarray | None = None) -> None:
        super().__init__(domain, np.float64(at(np.zeros(()))))
        self.at, self.knots = at, knots


class TimeSeries(Signal):
    """Measured values as a UFL scalar that follows the solver's time.

    It is linear between the samples, and keeps the first and last value outside them. A time that
    is given twice is a jump. ``domain`` is a mesh or a `Domain`.
    """

    def __init__(self, domain: Any, times: ArrayLike, values: ArrayLike) -> None:
        knots, levels = np.array(times, dtype=float), np.array(values, dtype=float)
        if knots.ndim != 1 or knots.shape != levels.shape or not knots.size:
            raise InputError("A TimeSeries needs two lists of one length: times and values.")
        gaps = np.diff(knots)
        if (
            not np.isfinite([knots, levels]).all()
            or np.any(gaps < 0)
            or np.any(knots[2:] == knots[:-2])
        ):
            raise InputError(
                "A TimeSeries needs finite values at finite, increasing times. A time may stand "
                "twice, for a jump."
            )
        slopes = np.divide(np.diff(levels), gaps, out=np.full(len(gaps), np.nan), where=gaps > 0)
        bends = np.unique(knots[np.diff(np.pad(slopes, 1)) != 0])
        bare_mesh = getattr(domain, "mesh", domain)
        super().__init__(bare_mesh, lambda t: np.interp(t, knots, levels), bends)


def is_clock(terminal: Any, t: fem.Constant | None) -> bool:
    """Whether a UFL terminal changes with time."""
    return terminal is t or isinstance(terminal, Signal)


def clocks(item: Any, t: fem.Constant | None) -> list[fem.Constant]:
    """The terminals of a form or an expression that change with time."""
    return [c for c in ufl.algorithms.analysis.extract_constants(item) if is_clock(c, t)]


@contextlib.contextmanager
def reads(t: fem.Constant | None) -> Iterator[list[bool]]:
    """Gives a list that is no longer empty once the block has read the value of ``t``."""
    seen: list[bool] = []
    if t is None:
        yield seen
        return
    kind = type(t)

    def value(self: fem.Constant) -> Any:
        seen.append(True)
        return kind.value.fget(self)

    t.__class__ = type(kind.__name__, (kind,), {"value": property(value, kind.value.fset)})
    try:
        yield seen
    finally:
        t.__class__ = kind


def reading(clock: fem.Constant, time: float) -> float:
    """The value that one of the `clocks` has at ``time``."""
    return clock.at(np.array(time)) if isinstance(clock, Signal) else time


def set_clocks(timers: list[fem.Constant], time: float) -> None:
    """Show a time to the expressions that contain these `clocks`."""
    for clock in timers:
        clock.value[()] = reading(clock, time)


@contextlib.contextmanager
def showing(timers: list[fem.Constant], time: float) -> Iterator[None]:
    """As `set_clocks`, for the time of the block."""
    before = [float(clock.value) for clock in timers]
    set_clocks(timers, time)
    try:
        yield
    finally:
        for clock, value in zip(timers, before, strict=True):
            clock.value = value
