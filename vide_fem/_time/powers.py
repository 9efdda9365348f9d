"""Time operators applied to ``t^q exp(-kappa t)``, for manufactured solutions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._errors import InputError
from .kernels import Kernel, TemperedKernel, as_prony, mean_integral
from .operators import TimeOperator

# The tanh-sinh rule on (0, 1), which takes a power at either end: each point's distances from both.
_STEPS = np.arange(-128, 193) / 32
_FROM_START, _TO_END = (special.expit(side * np.pi * np.sinh(_STEPS)) for side in (1, -1))
_WEIGHTS = np.pi / 32 * np.cosh(_STEPS) * _FROM_START * _TO_END


def power(q: float, kappa: float, t: np.ndarray) -> np.ndarray:
    """The function itself."""
    return t**q * np.exp(-kappa * t)


def applied(operator: TimeOperator, q: float, kappa: float) -> Callable[[np.ndarray], Any]:
    """What the operator makes of it."""
    count, kernel = operator.derivative, operator.kernel
    if count == 2 and 0 < q < 1:
        raise InputError(
            f"A manufactured term with q = {q:g} has no initial rate, and a term of the equation "
            "has an order above 1. Use q = 0, or 1 or more."
        )
    factors = [
        math.comb(count, i) * (-kappa) ** (count - i) * math.prod(q - m for m in range(i))
        for i in range(count + 1)
    ]
    each = power if kernel is None else functools.partial(_convolved, kernel)

    def at(t: np.ndarray) -> Any:
        with np.errstate(all="ignore"):
            total = sum((c * each(q - i, kappa, t) for i, c in enumerate(factors) if c), 0 * t)
            return total + kernel(t) if kernel and operator.from_zero and q == 0 else total

    return at


def _convolved(kernel: Kernel, q: float, kappa: float, t: np.ndarray) -> Any:
    """By Kummer's function where that serves."""
    if prony := as_prony(kernel):
        pieces = [(w, 1.0, rate) for w, rate in zip(prony.weights, prony.rates, strict=True)]
    elif type(kernel) is TemperedKernel:
        pieces = [(1.0, kernel.alpha, kernel.kappa)]
    else:
        return np.vectorize(functools.partial(_by_quadrature, kernel, q, kappa), "d")(t)
    total: Any = 0.0
    for weight, alpha, rate in pieces:
        # Of the two equal forms, take the one whose argument is negative: it cannot overflow.
        a = alpha if rate >= kappa else q + 1
        kummer = special.hyp1f1(a, q + 1 + alpha, -abs(rate - kappa) * t)
        total += (
            weight * power(q + alpha, min(rate, kappa), t) * kummer / special.poch(q + 1, alpha)
        )
    return total


def _by_quadrature(kernel: Kernel, q: float, kappa: float, t: float) -> float:
    """A straight line through the present value takes the kernel's singularity."""
    if t < 1e-150:
        return 0.0
    times = np.maximum(t * _TO_END, 1e-300)
    now, past = power(q, kappa, np.array(t)), power(q, kappa, times)
    rest = kernel(t * _FROM_START) * (past - now * _TO_END)
    return float(t * _WEIGHTS @ rest + now * mean_integral(kernel, t))
