"""The choice of scheme, and its rule for the mean of the load over a step."""

from dataclasses import dataclass

import numpy as np

from ..._errors import InputError
from ..._time.grids import NUDGE
from ..._time.kernels import Kernel, PronyKernel, TemperedKernel

_GAUSS = 0.5 / 3**0.5
_RULES = {"gauss": (0.5 - _GAUSS, 0.5 + _GAUSS), "trapezoid": (0.0, 1.0), "midpoint": (0.5,)}


@dataclass(frozen=True)
class CrankNicolson:
    """Crank-Nicolson with product integration and a backward Euler start.

    Args:
        tempering: "direct" integrates the tempered kernels. "transform" solves for
            ``exp(kappa t) u``, as the paper does; it needs one kappa and short steps.
        source: The rule for the mean of the load over a step: "gauss" (two points),
            "trapezoid" or "midpoint".
    """

    tempering: str = "direct"
    source: str = "gauss"

    def __post_init__(self) -> None:
        if self.tempering not in ("direct", "transform"):
            raise InputError(f'tempering must be "direct" or "transform", not {self.tempering!r}.')
        if self.source not in tuple(_RULES):
            raise InputError(
                f'source must be "gauss", "trapezoid" or "midpoint", not {self.source!r}.'
            )


def transformed(scheme: CrankNicolson, kernels: list[Kernel]) -> tuple[list[Kernel], float]:
    """The kernels that the scheme integrates, and the kappa that it takes out of them."""
    if scheme.tempering == "direct" or not kernels:
        return kernels, 0.0
    rates, plain = set(), list[Kernel]()
    for kernel in kernels:
        if type(kernel) is TemperedKernel:
            rates.add(kernel.kappa)
            plain.append(TemperedKernel(kernel.alpha))
        elif type(kernel) is PronyKernel and len(kernel.rates) == 1:
            rates.add(kernel.rates[0])
            plain.append(PronyKernel(kernel.weights, [0.0]))
        else:
            raise InputError(
                f'tempering="transform" cannot take a kappa out of {kernel!r}. Use "direct".'
            )
    if len(rates) > 1:
        raise InputError(
            f'tempering="transform" needs one kappa for all terms, not {sorted(rates)}. '
            'Use tempering="direct".'
        )
    return plain, rates.pop()


def rule_size(scheme: CrankNicolson) -> int:
    """How many times in a step the load is evaluated."""
    return len(_RULES[scheme.source])


def load_rule(
    scheme: CrankNicolson, times: np.ndarray, kappa: float, jumps: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, weights and factors of the solution, with a row for each step between ``times``."""
    nodes = np.array(_RULES[scheme.source])
    start, end = times[:-1, None], times[1:, None]
    points = start * (1 - nodes) + end * nodes
    if jumps and scheme.source == "trapezoid":
        points *= 1 + np.isin(points, jumps) * np.array([NUDGE, -NUDGE])
    scales = np.exp(np.minimum(kappa * (end - points), 500))
    return points, 1 / (len(nodes) * scales), scales


def before_jump(t: float, jumps: tuple[float, ...]) -> float:
    """The time at which a step that ends at ``t`` reads its boundary values."""
    return t * (1 - NUDGE) if t in jumps else t
