"""The times at which formulas stop being smooth."""

import numpy as np

from ..legendre import SIDE
from .formula import Formula, applied, enclose, number, parts_of, sample

_SPLIT = np.linspace(0, 1, 17)  # Sixteen parts at a time reach one float in thirteen rounds.
_MOST_SUSPECTS = 2**17  # Beyond so many intervals, only those whose ends differ are followed.
_FIRST = 1e-30  # A switch before this part of the span is taken to be at time 0.
TWINS = SIDE / 3  # Times as close as this, relative to their size, are one time.


def find_knots(formulas: list[Formula], start: float, end: float) -> np.ndarray:
    """Rows of series, and the times at which a comparison, abs, floor, min or max switches."""
    nodes = [node for node in parts_of(formulas) if node.varies and not node.boxes]
    tables = [node.knots for node in nodes if node.knots is not None]
    rows = [x[slice(*np.searchsorted(x, [start, end]))] for x in tables]
    edges = np.unique(np.concatenate([[start, end], *rows]))
    switches = [switch for node in nodes if (switch := _switch(node))]
    found = np.unique(np.concatenate([edges[1:-1], *(_flips(x, edges) for x in switches)]))
    found = found[found > max(start * (1 + TWINS), 100 * _FIRST * end)]
    groups = np.split(found, np.flatnonzero(np.diff(found) > TWINS * found[1:]) + 1)
    return found if len(groups) >= len(found) else np.array([_roundest(x) for x in groups])


def jumps_among(formulas: list[Formula], knots: np.ndarray) -> np.ndarray:
    """The knots across which a formula changes more than on much longer spans beside them."""
    values = sample(formulas, knots * (1 + SIDE * np.array([[-64], [-1], [1], [64]])))
    with np.errstate(all="ignore"):
        before, across, after = np.abs(np.diff(values, axis=0))
        jumps = (across > before + after) & (across > 1e-13 * np.abs(values[1]))
    return knots[jumps.any(axis=1)]


def _switch(node: Formula) -> Formula | None:
    """The condition on which a node changes from one smooth expression to another."""
    if node.operation in ("less", "at most", "floor"):
        return node
    if node.operation in ("min", "max"):
        return applied("less", *node.operands)
    if node.operation in ("abs", "atan2"):
        return applied("less", node.operands[0], number(0))
    if node.operation == "equal":  # It may hold on a whole interval, as for a series at rest.
        return node
    return None


def _flips(condition: Formula, edges: np.ndarray) -> np.ndarray:
    """Split every interval on which the condition may not be constant, down to single floats."""
    left, right, found = edges[:-1], edges[1:], list[float]()
    while len(left):
        surely, maybe = enclose(condition.nodes, left, right)[condition]
        suspect = (surely != maybe)[:, 0]
        left, right = left[suspect], right[suspect]
        last = right - left <= np.maximum(np.spacing(left), _FIRST * edges[-1])
        before, after = sample([condition], np.array([left, right]))[..., 0]
        flipped = before != after
        found += map(_roundest, np.column_stack([left, right])[last & flipped])
        going = ~last & (flipped | (len(left) < _MOST_SUSPECTS))
        parts = left[going, None] + (right - left)[going, None] * _SPLIT
        parts[:, -1] = right[going]
        left, right = parts[:, :-1].ravel(), parts[:, 1:].ravel()
        left, right = left[right > left], right[right > left]
    return np.array(found)


def _roundest(times: np.ndarray) -> float:
    """Of times that differ by rounding, the one that a person would have written."""
    return min(times.tolist(), key=lambda time: len(repr(time)))
