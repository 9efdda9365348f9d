"""The matrices that take the solution on one step to a term's value on that step or a later one.

Both are given by their coefficients in the Legendre polynomials of their step. For a kernel, an
entry is the double integral of kernel(t - tau) phi_m(t) phi_l(tau), over the step's length. That is
one integral of the kernel against a function of the age t - tau which is a polynomial on each of
three pieces. The polynomial is interpolated at Gauss nodes, and the kernel is integrated against
each Lagrange polynomial on panels that shrink towards age 0. So any kernel serves.

A derivative of the solution is such a polynomial plus ``impulses`` at the step's start: a delta
from a jump, and in a second derivative its derivative too. Each adds a column.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import InputError
from ..kernels import Kernel, is_ours, mean_integral, strength
from ..legendre import at_end, at_start, basis, gauss

_LEVELS = 48  # Halvings towards age 0. Below, the polynomial is constant to rounding.
_EXTRA_POINTS = 10  # Beyond those for the polynomial: 1e-15 on a panel as long as its age.


def rounded(k: float) -> float:
    """Steps that are equal but for the rounding of their ends share their matrices."""
    return float(f"{k:.13e}")


@functools.cache
def slope_matrix(degree: int) -> np.ndarray:
    """The derivative within a step of length 1."""
    end, order = at_end(degree), np.arange(degree + 1)
    return 2 * np.outer(end, end) * ((order[:, None] < order) & ((order[:, None] + order) % 2 == 1))


@functools.cache
def derivative_matrix(degree: int) -> np.ndarray:
    """The same, with the jump from 0 at its start."""
    return slope_matrix(degree) + np.outer(at_start(degree), at_start(degree))


def own_matrices(kernels: Sequence[Kernel], degree: int, k: float, impulses: int = 0) -> np.ndarray:
    """What a step of length ``k`` adds to its own convolutions: a matrix for each kernel."""
    (ages, products), result = _own_products(degree), []
    for kernel in kernels:
        weights = k * _node_weights(kernel, degree, np.zeros(1), np.array([k]))[0]
        # The singular rest, below the last panel, follows from the twice-integrated kernel.
        rest = mean_integral(kernel, k) - weights @ (1 - ages)
        if not is_ours(kernel) and strength(kernel) == 1:
            rest = 0.0
        matrix = products @ weights + rest * np.eye(degree + 1)
        if impulses:
            delta = (weights @ basis(ages, degree) + rest * at_start(degree)) / k
            turn = _derivative_of(delta, 0.0, kernel(np.array([k]))[0], k)
            matrix = np.column_stack([matrix, *(delta, turn)[:impulses]])
        result.append(matrix)
    return np.array(result)


def past_matrices(
    kernels: Sequence[Kernel],
    degree: int,
    k: float,
    gaps: np.ndarray,
    lengths: np.ndarray,
    impulses: int = 0,
) -> np.ndarray:
    """What earlier steps add, which ended ``gaps`` ago. Returns (kernel, m, step, l)."""
    smooth = _of_polynomials(kernels, degree, k, gaps, lengths)
    if not impulses:
        return smooth
    ages, phi = gaps + lengths, basis(gauss(2 * degree + 2)[0], degree)
    columns = np.empty((*smooth.shape[:3], impulses))
    for kernel, own in zip(kernels, columns, strict=True):
        delta = _node_weights(kernel, degree, ages, np.full(len(ages), k)) @ phi
        own[..., 0] = delta.T
        if impulses > 1:
            own[..., 1] = _derivative_of(delta, kernel(ages), kernel(ages + k), k).T
    return np.concatenate([smooth, columns], axis=3)


def _derivative_of(coefficients: np.ndarray, first: Any, last: Any, k: float) -> np.ndarray:
    """The coefficients of a function's derivative, from its own and its values at the ends."""
    degree = coefficients.shape[-1] - 1
    ends = np.multiply.outer(last, at_end(degree)) - np.multiply.outer(first, at_start(degree))
    return (ends - coefficients @ slope_matrix(degree)) / k


def _of_polynomials(
    kernels: Sequence[Kernel], degree: int, k: float, gaps: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    a, b = np.minimum(k, lengths), np.maximum(k, lengths)
    starts, widths = np.array([0 * a, a, b]), np.array([a, b - a, a])
    # At each age, the length of the part of the new step that sees the old one, and how far that
    # part lies from the start of the one and from the end of the other. No difference of ages is
    # taken: a step may be shorter than their rounding.
    along = gauss(2 * degree + 2)[0]
    seen = a[:, None] * np.array([along, 1 + 0 * along, 1 - along])[:, None]
    low, before = (
        np.array([0 * seen[0], np.outer(b - x, along), (b - x)[:, None] + np.outer(a, along)])
        for x in (lengths, k)
    )
    nodes, weights = gauss(degree + 1)
    times = low[..., None] + seen[..., None] * nodes
    back = before[..., None] + seen[..., None] * (1 - nodes)
    new = basis(times / k, degree) * (seen[..., None] * weights / k)[..., None]
    old = basis(1 - np.clip(back / lengths[:, None, None], 0, 1), degree)
    products = np.swapaxes(new, -1, -2) @ old
    first, spans = (gaps + starts).ravel(), widths.ravel()
    found = [_node_weights(x, degree, first, spans) * spans[:, None] for x in kernels]
    return np.einsum("jpsq,psqml->jmsl", np.reshape(found, (-1, *seen.shape)), products)


@functools.cache
def _own_products(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Ages r, and at each the integral of phi_m(s) phi_l(s - r) over r < s < 1."""
    ages, (nodes, weights) = gauss(2 * degree + 2)[0], gauss(degree + 1)
    s = np.outer(1 - ages, nodes)
    new, old = basis(s + ages[:, None], degree), basis(s, degree)
    return ages, np.einsum("q,i,qim,qil->mlq", 1 - ages, weights, new, old)


def _node_weights(kernel: Kernel, degree: int, start: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The means over some pieces of the kernel times the Lagrange polynomials of the nodes."""
    with np.errstate(divide="ignore"):
        needed = np.ceil(np.log2(np.maximum(width / start, 1)) / 4) * 4 + 2
    levels = np.minimum(needed, _LEVELS).astype(int)
    result = np.empty((len(start), 2 * degree + 2))
    for level in set(levels.tolist()):
        chosen, previous = levels == level, np.inf
        for parts in (1, 2, 4, 8, 16, 32, 64, 128):  # A user's kernel may oscillate.
            points, matrix = _graded_rule(degree, level, parts)
            ages = start[chosen, None] + width[chosen, None] * points
            values = np.reshape(kernel(ages.ravel()), ages.shape)
            result[chosen] = found = values @ matrix
            if is_ours(kernel):
                break
            size = np.abs(values) @ np.abs(matrix).sum(axis=1, keepdims=True)
            if np.all(np.abs(found - previous) <= 1e-12 * size + 1e-15 * size.max()):
                break
            previous = found
        else:
            raise InputError(
                f"The kernel {kernel!r} could not be integrated between t = {ages.min():g} and "
                f"{ages.max():g}. It must be finite and smooth for t > 0; if it oscillates, take "
                "shorter steps."
            )
    return result


@functools.cache
def _graded_rule(degree: int, levels: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in (0, 1), and their weights times the Lagrange polynomials of the nodes."""
    edges = 0.5 ** np.arange(levels, -1, -1.0)
    if levels < _LEVELS:
        edges = np.append(0.0, edges)
    nodes, weights = gauss(degree + 1 + _EXTRA_POINTS)
    widths = np.diff(edges)[:, None] / parts
    points = (edges[:-1, None] + widths * np.add.outer(np.arange(parts), nodes).ravel()).ravel()
    ages, age_weights = gauss(2 * degree + 2)
    lagrange = basis(points, 2 * degree + 1) @ (basis(ages, 2 * degree + 1).T * age_weights)
    return points, (widths * np.tile(weights, parts)).reshape(-1, 1) * lagrange
