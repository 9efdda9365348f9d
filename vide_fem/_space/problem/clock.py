"""Data that depend on time alone, evaluated by NumPy for many times at once."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike
from scipy import special
from ufl import classes as node

from ..._errors import InputError

Curve = Callable[[np.ndarray], Any]


class Constant(fem.Constant):
    """A Constant whose forms compile once, however many Constants were made before it.

    UFL sorts operands by their text, in which a plain Constant number 10 comes before number 9.
    """

    def __repr__(self) -> str:
        return f"Constant({self.count():015d})"


class Signal(Constant):
    """A UFL scalar that is a NumPy function of the solver's time."""

    def __init__(self, domain: mesh.Mesh, at: Curve) -> None:
        super().__init__(domain, np.float64(at(np.zeros(()))))
        self.at = at


class TimeSeries(Signal):
    """Measured values as a UFL scalar that follows the solver's time.

    It is linear between the samples, and keeps the first and last value outside them.
    """

    def __init__(self, domain: mesh.Mesh, times: ArrayLike, values: ArrayLike) -> None:
        knots, levels = np.array(times, dtype=float), np.array(values, dtype=float)
        if knots.ndim != 1 or knots.shape != levels.shape or not knots.size:
            raise InputError("A TimeSeries needs two lists of one length: times and values.")
        if not np.isfinite([knots, levels]).all() or np.any(np.diff(knots) <= 0):
            raise InputError("A TimeSeries needs finite values at finite, increasing times.")
        super().__init__(domain, lambda t: np.interp(t, knots, levels))


_OPERATIONS: dict[type, Callable[..., Any]] = {
    node.Sum: operator.add,
    node.Product: operator.mul,
    node.Division: np.divide,
    node.Power: np.power,
    node.Abs: np.abs,
    node.Sqrt: np.sqrt,
    node.Exp: np.exp,
    node.Ln: np.log,
    node.Cos: np.cos,
    node.Sin: np.sin,
    node.Tan: np.tan,
    node.Cosh: np.cosh,
    node.Sinh: np.sinh,
    node.Tanh: np.tanh,
    node.Acos: np.arccos,
    node.Asin: np.arcsin,
    node.Atan: np.arctan,
    node.Atan2: np.arctan2,
    node.Erf: special.erf,
    node.MinValue: np.fmin,
    node.MaxValue: np.fmax,
    node.Conditional: np.where,
    node.LT: np.less,
    node.LE: np.less_equal,
    node.GT: np.greater,
    node.GE: np.greater_equal,
    node.EQ: np.equal,
    node.NE: np.not_equal,
    node.AndCondition: np.logical_and,
    node.OrCondition: np.logical_or,
    node.NotCondition: np.logical_not,
    node.Conj: np.real,
    node.Real: np.real,
}


def is_clock(terminal: Any, t: fem.Constant | None) -> bool:
    """Whether a UFL terminal changes with time."""
    return terminal is t or isinstance(terminal, Signal)


def clocks(item: Any, t: fem.Constant | None) -> list[fem.Constant]:
    """The terminals of a form or an expression that change with time."""
    return [c for c in ufl.algorithms.analysis.extract_constants(item) if is_clock(c, t)]


def reading(clock: fem.Constant, time: float) -> float:
    """The value that one of the `clocks` has at ``time``."""
    return clock.at(np.array(time)) if isinstance(clock, Signal) else time


def as_curve(expression: Any, t: fem.Constant | None, known: dict[Any, Any]) -> Curve | None:
    """A scalar expression as a function of times, or None if it involves more than time."""
    if expression not in known:
        known[expression] = _translate(expression, t, known)
    return known[expression]


def _translate(e: Any, t: fem.Constant | None, known: dict[Any, Any]) -> Curve | None:
    if e is t:
        return lambda times: times
    if isinstance(e, Signal):
        return e.at
    if isinstance(e, fem.Constant):
        return (lambda times: e.value[()]) if e.ufl_shape == () else None
    if isinstance(e, node.RealValue | node.Zero):
        if e.ufl_shape or e.ufl_free_indices:
            return None
        number = np.float64(float(e))
        return lambda times: number
    if isinstance(e, node.Variable):
        return as_curve(e.ufl_operands[0], t, known)
    if isinstance(e, node.Indexed) and isinstance(e.ufl_operands[0], fem.Constant):
        if e.ufl_free_indices:
            return None
        index = tuple(int(i) for i in e.ufl_operands[1])
        return lambda times: e.ufl_operands[0].value[index]
    operation = _OPERATIONS.get(type(e))
    if operation is None:
        return None
    operands: list[Any] = [as_curve(operand, t, known) for operand in e.ufl_operands]
    if None in operands:
        return None
    return lambda times: operation(*[operand(times) for operand in operands])


def sample(curves: list[Curve], times: np.ndarray) -> np.ndarray:
    """The curves at ``times``, along a new last axis. What is undefined comes out as NaN."""
    values = np.empty((*times.shape, len(curves)))
    with np.errstate(all="ignore"):
        for i, curve in enumerate(curves):
            values[..., i] = curve(times)
    return values
