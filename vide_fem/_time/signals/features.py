"""The parts of a formula in which a switch or a narrow band can hide from samples in time.

Such a *feature* is a comparison or a kink, or a function with a scale of its own, such as
``exp``, ``tanh`` or a reciprocal. It hides nothing on a step if it does not switch, or if its
argument changes by less than that scale. Sums, products and whole powers never hide anything.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .formula import Formula, applied, evaluate, number, parts_of
from .operations import OPERATIONS

JUMPS = ("less", "at most", "floor")
_KINKS = ("abs", "min", "max")
# By how much the argument may change, for a few Gauss points to see all that the function does.
_SCALES = {
    **dict.fromkeys(("exp", "sin", "cos", "sinh", "cosh"), 3.0),
    **dict.fromkeys(("tanh", "erf", "atan"), 1.0),
    "tan": 0.3,
}
# Functions that are singular where an operand is 0, with the index of that operand.
_SINGULAR = {"divide": 1, "power": 0, "sqrt": 0, "ln": 0}
_GENTLE = ("add", *_KINKS, "sin", "cos", "tanh", "atan")  # Their slopes are at most 1.


class Range(NamedTuple):
    """What a quantity does at some points in space, during some time. The arrays broadcast.

    Attributes:
        low, high: Bounds on its values.
        change: A bound on how much it varies in time at any one of the points.
    """

    low: Any
    high: Any
    change: Any

    def contains(self, other: "Range") -> bool:
        """Whether another range lies within this one everywhere, and changes no more."""
        within = (self.low <= other.low) & (other.high <= self.high) & (other.change <= self.change)
        return bool(np.all(within))

    @property
    def least(self) -> Any:
        """A lower bound on its absolute value."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    @property
    def most(self) -> Any:
        """An upper bound on its absolute value."""
        return np.maximum(-self.low, self.high)


def features_of(formula: Formula, moving: Collection[Formula]) -> list[Formula]:
    """The features whose argument depends on one of the ``moving`` leaves."""
    dependent = set(moving)
    found = []
    denominators: dict[Formula, None] = {}
    for node in formula.nodes:
        depends = [operand in dependent for operand in node.operands]
        if not any(depends):
            continue
        dependent.add(node)
        if node.operation == "power":
            is_feature = depends[1] or not _is_whole(node.operands[1])
        elif node.operation in _SINGULAR:
            is_feature = depends[_SINGULAR[node.operation]]
        else:
            is_feature = node.operation in (*JUMPS, *_KINKS, *_SCALES, "atan2")
        if is_feature and node.operation == "divide":  # What is divided has no part in it.
            denominators[node.operands[1]] = None
        elif is_feature:
            found.append(node)
    return found + [applied("divide", number(1), x) for x in denominators]


class Ranges:
    """Interval arithmetic on some formulas, which also bounds how much each part changes.

    Attributes:
        variables, curves: Their leaves that depend on position, and their largest parts that
            depend on time alone.
    """

    def __init__(self, formulas: list[Formula]) -> None:
        parts = parts_of(formulas)
        self._nodes = [x for x in parts if x.boxes and x.operands]
        inputs = dict.fromkeys(y for x in self._nodes for y in x.operands if not y.boxes)
        self.variables = [x for x in parts if x.boxes and not x.operands]
        self.curves = [x for x in inputs if x.varies]
        self._numbers = [x for x in inputs if not x.varies]
        self._parts_of_numbers = parts_of(self._numbers)

    def __call__(self, given: Mapping[Formula, Range]) -> dict[Formula, Range]:
        """The ranges of all parts, from those of the variables and of `curves`."""
        found = dict(given)
        with np.errstate(all="ignore"):
            values = evaluate(self._parts_of_numbers, np.zeros(()), {})
            found |= {x: Range(values[x], values[x], 0.0) for x in self._numbers}
            for node in self._nodes:
                operands = [found[x] for x in node.operands]
                low, high = OPERATIONS[node.operation][1](*(x[:2] for x in operands))
                result = Range(low, high, high - low)
                change = np.fmin(_change(node.operation, operands, result), result.change)
                found[node] = result._replace(change=change)
        return found


def hides(feature: Formula, ranges: Mapping[Formula, Range]) -> Any:
    """Whether samples may miss what a feature does, for these ranges of it and its operands."""
    own = ranges[feature]
    operands = [ranges[x] for x in feature.operands]
    first, last = operands[0], operands[-1]
    operation = feature.operation
    with np.errstate(all="ignore"):
        if operation in JUMPS:
            doubt = first.change + last.change != 0
        elif operation == "abs":
            doubt = (first.low < 0) & (first.high > 0)
        elif operation in _KINKS:
            doubt = (first.low < last.high) & (last.low < first.high)
        elif operation in _SCALES:
            doubt = ~np.less_equal(first.change, _SCALES[operation])
        elif operation == "atan2":
            doubt = ~np.less_equal(first.change + last.change, np.hypot(first.least, last.least))
            doubt |= own.high - own.low > np.pi  # It jumps along the negative axis.
        else:
            singular = operands[_SINGULAR[operation]]
            doubt = ~np.less_equal(singular.change, singular.least)
            if operation == "power":  # With a moving exponent, it is an exponential.
                rate = np.maximum(*np.abs(np.log([first.least, first.most])))
                doubt = doubt | (last.change * rate > _SCALES["exp"])
        return doubt & (own.low != own.high) & (own.change != 0)


def _is_whole(exponent: Formula) -> bool:
    if exponent.boxes or exponent.varies:
        return False
    value = float(exponent(np.zeros(())))
    return value >= 0 and value.is_integer()


def _change(operation: str, operands: list[Range], result: Range) -> Any:
    """A bound on the change of a result, by the mean value theorem. NaN where it gives none."""
    a, b = operands[0], operands[-1]
    if operation in _GENTLE:
        return sum(x.change for x in operands)
    if operation == "multiply":
        return a.most * b.change + b.most * a.change
    if operation == "divide":
        return (a.change + result.most * b.change) / b.least
    if operation == "power" and not np.any(b.change):
        slope = np.maximum(a.least ** (b.low - 1.0), a.most ** (b.high - 1.0))
        return b.most * slope * a.change
    if operation == "exp":
        return result.high * a.change
    if operation == "erf":
        return 2 / np.sqrt(np.pi) * a.change
    if operation == "sqrt":
        return a.change / (2 * result.low)
    if operation == "ln":
        return a.change / a.least
    if operation == "where":
        return np.where(a.change == 0, np.maximum(operands[1].change, b.change), np.nan)
    return np.where(sum(x.change for x in operands) == 0, 0.0, np.nan)
