"""The operations of formulas, on numbers and on intervals. A condition counts as 1 or 0."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

Bounds = tuple[Any, Any]


def _hull(a: Any, b: Any, c: Any, d: Any) -> Bounds:
    return np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))


def _unless(unsafe: Any, bounds: Bounds, low: float = -np.inf, high: float = np.inf) -> Bounds:
    return np.where(unsafe, low, bounds[0]), np.where(unsafe, high, bounds[1])


def _corners(f: Callable[..., Any], a: Bounds, b: Bounds) -> Bounds:
    return _hull(f(a[0], b[0]), f(a[0], b[1]), f(a[1], b[0]), f(a[1], b[1]))


def _rising(f: Callable[..., Any], low: float = -np.inf, high: float = np.inf) -> tuple:
    """A function that rises with each argument, on its domain from ``low`` to ``high``."""

    def within(*operands: Bounds) -> Bounds:
        lows, highs = zip(*operands, strict=True)
        return f(*[np.maximum(x, low) for x in lows]), f(*[np.minimum(x, high) for x in highs])

    return f, within


def _abs(a: Bounds) -> Bounds:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _divide(a: Bounds, b: Bounds) -> Bounds:
    return _unless((b[0] < 0) & (b[1] >= 0), _corners(np.divide, a, b))


def _power(a: Bounds, b: Bounds) -> Bounds:
    whole = (b[0] == b[1]) & (b[0] == np.round(b[0]))
    base = (np.where(whole, a[0], np.maximum(a[0], 0.0)), a[1])
    low, high = _corners(np.power, base, b)
    crossing = (base[0] < 0) & (base[1] >= 0)
    low = np.where(crossing & (b[0] > 0), np.minimum(low, 0.0), low)
    return _unless(crossing & (b[0] < 0), (low, high))


def _passes(a: Bounds, point: float, period: float) -> Any:
    return np.ceil((a[0] - point) / period) <= np.floor((a[1] - point) / period)


def _wave(f: Callable[..., Any], crest: float) -> tuple:
    def within(a: Bounds) -> Bounds:
        ends = f(a[0]), f(a[1])
        return (
            np.where(_passes(a, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends)),
            np.where(_passes(a, crest, 2 * np.pi), 1.0, np.maximum(*ends)),
        )

    return f, within


def _atan2(y: Bounds, x: Bounds) -> Bounds:
    cut = (y[0] < 0) & (y[1] >= 0) & (x[0] <= 0)
    return _unless(cut, _corners(np.arctan2, y, x), -np.pi, np.pi)


def _where(condition: Bounds, yes: Bounds, no: Bounds) -> Bounds:
    surely, maybe = condition
    return _hull(*(np.where(test, yes[i], no[i]) for test in (surely, maybe) for i in (0, 1)))


def _order(f: Callable[..., Any]) -> tuple:
    """A comparison that holds if its first operand is small."""
    return (
        lambda a, b: 1.0 * f(a, b),
        lambda a, b: (1.0 * f(a[1], b[0]), 1.0 * f(a[0], b[1])),
    )


def _equal(a: Bounds, b: Bounds) -> Bounds:
    return 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))


OPERATIONS: dict[str, tuple[Callable[..., Any], Callable[..., Bounds]]] = {
    "add": _rising(np.add),
    "multiply": (np.multiply, lambda a, b: _corners(np.multiply, a, b)),
    "divide": (np.divide, _divide),
    "power": (np.power, _power),
    "abs": (np.abs, _abs),
    "sqrt": _rising(np.sqrt, 0.0),
    "exp": _rising(np.exp),
    "ln": _rising(np.log, 0.0),
    "cos": _wave(np.cos, 0.0),
    "sin": _wave(np.sin, np.pi / 2),
    "tan": (np.tan, lambda a: _unless(_passes(a, np.pi / 2, np.pi), (np.tan(a[0]), np.tan(a[1])))),
    "cosh": (np.cosh, lambda a: _rising(np.cosh)[1](_abs(a))),
    "sinh": _rising(np.sinh),
    "tanh": _rising(np.tanh),
    "acos": (np.arccos, lambda a: _rising(np.arccos, -1.0, 1.0)[1](a)[::-1]),
    "asin": _rising(np.arcsin, -1.0, 1.0),
    "atan": _rising(np.arctan),
    "atan2": (np.arctan2, _atan2),
    "erf": _rising(special.erf),
    "floor": _rising(np.floor),
    "min": _rising(np.fmin),
    "max": _rising(np.fmax),
    "where": (np.where, _where),
    "less": _order(np.less),
    "at most": _order(np.less_equal),
    "equal": (lambda a, b: 1.0 * np.equal(a, b), _equal),
    "and": _rising(np.minimum),
    "or": _rising(np.maximum),
    "not": (lambda a: 1.0 - a, lambda a: (1.0 - a[1], 1.0 - a[0])),
}
