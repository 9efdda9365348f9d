"""What a term of the equation does to the solution in time."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from .kernels import Kernel


@dataclass(frozen=True, eq=False)
class TimeOperator:
    """A derivative of the solution, under a convolution with ``kernel`` if there is one."""

    derivative: int = 0
    kernel: Kernel | None = None

    def viscosity(self, rate: float) -> float:
        """How much it damps a solution that varies at this rate: from 0 to 1 for u itself."""
        slower, faster = abs(self.gain(rate)), abs(self.gain(2 * rate))
        return max(1 - abs(math.log2(faster / slower)), 0.0) if slower and faster else 0.0

    @functools.lru_cache(256)  # noqa: B019  Steps repeat their lengths.
    def gain(self, rate: float) -> float:
        """About the factor by which it multiplies a solution that varies at this rate."""
        if self.kernel is None:
            return rate**self.derivative
        # The mean over 2 / rate of the kernel's integral is close to its Laplace transform.
        mean = self.kernel.twice_integrated(np.array([2 / rate]))[0] * rate / 2
        return rate**self.derivative * float(mean)
