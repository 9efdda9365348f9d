"""Product-integration weights, free of cancellation.

The weight of step p in step n is the double integral of the kernel over both steps, divided by
k_n. Written as a difference of four values of the twice-integrated kernel it can lose every
digit. Here it is one integral of the kernel against a trapezoid, all of whose terms are positive:

          a   ______
             /      \\          a = min(k_n, k_p),  b = max(k_n, k_p)
    ________/        \\____
          gap  +a  +b  +a+b
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._errors import InputError
from ..kernels import Kernel, TemperedKernel, as_prony, tempering_rate

# Ten Gauss points give 1e-15 on a panel that is no longer than its distance from 0.
_POINTS, _WEIGHTS = special.roots_sh_legendre(10)
_MOST_KEPT = 10_000  # Pairs of steps. A graded grid repeats none.


def own_weights(kernels: Sequence[Kernel], k: np.ndarray) -> np.ndarray:
    """c_nn for steps of lengths ``k``: a row for each kernel."""
    return np.array([kernel.twice_integrated(k) / k for kernel in kernels]).reshape(-1, len(k))


def past_weights(
    kernels: Sequence[Kernel], gap: np.ndarray, k_n: np.ndarray, k_p: np.ndarray
) -> np.ndarray:
    """c_np for pairs of steps that lie ``gap`` apart: a row for each kernel."""
    result = np.empty((len(kernels), len(gap)))
    a, b = np.minimum(k_n, k_p), np.maximum(k_n, k_p)
    tempered = {}
    for j, kernel in enumerate(kernels):
        if prony := as_prony(kernel):
            rates = np.array(prony.rates)[:, None]
            pairs = np.exp(-rates * gap) * special.exprel(-rates * a) * special.exprel(-rates * b)
            result[j] = np.array(prony.weights) @ pairs * a * b
        elif type(kernel) is TemperedKernel:
            tempered[j] = kernel
        else:
            result[j] = _of_unknown_kernel(kernel, gap, a, b)
    if tempered:
        result[list(tempered)] = _of_tempered_kernels(list(tempered.values()), gap, a, b)
    return result / k_n


class PastWeights:
    """`past_weights` for one run, to a relative ``error``, or to rounding if that is None.

    A kernel with no closed form takes thousands of values for one weight. Steps of equal length
    ask for the same weights again, but for the rounding of their times, so those are kept.
    """

    def __init__(self, kernels: Sequence[Kernel], error: float | None) -> None:
        self._kernels = kernels
        dear = any(type(x) is not TemperedKernel and not as_prony(x) for x in kernels)
        # The number of levels in an octave to which lengths are rounded, or 0 to keep nothing.
        self._levels = 100 / error if dear and error is not None and error > 1e-11 else 0.0
        self._kept: dict[tuple[float, ...], np.ndarray] = {}

    def __call__(self, gap: np.ndarray, k_n: np.ndarray, k_p: np.ndarray) -> np.ndarray:
        """c_np for pairs of steps that lie ``gap`` apart: a row for each kernel."""
        if not self._levels:
            return past_weights(self._kernels, gap, k_n, k_p)
        if len(self._kept) > _MOST_KEPT:
            self._kept = {}
        fraction, exponent = np.frexp(np.column_stack([gap, k_n, k_p]))
        rounded = np.ldexp(np.rint(fraction * self._levels) / self._levels, exponent)
        pairs = list(map(tuple, rounded.tolist()))
        if new := [pair for pair in dict.fromkeys(pairs) if pair not in self._kept]:
            weights = past_weights(self._kernels, *np.transpose(new))
            self._kept.update(zip(new, weights.T, strict=True))
        return np.transpose([self._kept[pair] for pair in pairs])


def _of_tempered_kernels(
    kernels: list[TemperedKernel], gap: np.ndarray, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    touching = gap == 0
    skipped = np.where(touching, a, 0.0)
    pair, r, w = _rule(gap, a, b, skipped, max(kernel.kappa for kernel in kernels))
    log_r, ramp = np.log(r), a[touching]
    result = np.empty((len(kernels), len(gap)))
    for row, kernel in zip(result, kernels, strict=True):
        alpha, kappa = kernel.alpha, kernel.kappa
        values = np.exp((alpha - 1) * log_r - kappa * r)
        row[:] = np.bincount(pair, np.einsum("ij,ij->j", values, w), len(gap))
        # The ramp that starts at the singularity: the integral of r^alpha exp(-kappa r).
        x = np.maximum(kappa * ramp, 1e-18)
        shape = math.gamma(1 + alpha) * special.gammainc(1 + alpha, x) / x ** (1 + alpha)
        row[touching] += ramp ** (1 + alpha) * shape
        row /= math.gamma(alpha)
    return result


def _of_unknown_kernel(kernel: Kernel, gap: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Split the panels until the result settles, since the kernel may oscillate."""
    kappa = tempering_rate(kernel)
    skipped = np.where(gap == 0, a / (1 + kappa * a) * 2.0**-46, 0.0)
    previous = np.full(len(gap), np.inf)
    for parts in (1, 2, 4, 8, 16, 32, 64, 128):
        pair, r, w = _rule(gap, a, b, skipped, kappa, parts)
        terms = np.reshape(kernel(r.ravel()), r.shape) * w
        result = np.bincount(pair, terms.sum(axis=0), len(gap))
        size = np.bincount(pair, np.abs(terms).sum(axis=0), len(gap))
        if np.all(np.abs(result - previous) <= 1e-12 * size + 1e-15 * size.max()):
            return result
        previous = result
    raise InputError(
        f"The kernel {kernel!r} could not be integrated between t = {r.min():g} and {r.max():g}. "
        "It must be finite and smooth for t > 0; if it oscillates, take shorter steps."
    )


def _rule(
    gap: np.ndarray, a: np.ndarray, b: np.ndarray, skipped: np.ndarray, kappa: float, parts: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadrature against the trapezoids, without the first ``skipped`` of each rising side.

    Returns the pair that each panel belongs to, and points and weights with a column a panel.
    Panels double in length, starting from the distance to 0 or from 2 / kappa.
    """
    start = np.concatenate([gap + skipped, gap + a, gap + b])
    length = np.concatenate([a - skipped, b - a, a])
    height = np.concatenate([skipped, a, a])
    first = np.minimum(start, 2 / kappa) if kappa > 0 else start
    counts = np.ceil(np.log1p(length / first) / math.log(2)).astype(int)
    piece = np.repeat(np.arange(len(start)), counts)
    level = np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
    widest = np.ldexp(first[piece], level)
    low = widest - first[piece]
    width = np.minimum(widest, length[piece] - low)
    points = np.add.outer(np.arange(parts), _POINTS).reshape(-1, 1) / parts
    offset = low + width * points
    side, pair = np.divmod(piece, len(gap))
    weights = (height[piece] + (1.0 - side) * offset) * (width / parts)
    weights *= np.tile(_WEIGHTS, parts)[:, None]
    return pair, start[piece] + offset, weights
