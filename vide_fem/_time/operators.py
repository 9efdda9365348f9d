"""What a term of the equation does to the solution in time."""

from dataclasses import dataclass

import numpy as np

from .kernels import Kernel


@dataclass(frozen=True)
class TimeOperator:
    """A derivative of the solution, under a convolution with ``kernel`` if there is one."""

    derivative: int = 0
    kernel: Kernel | None = None

    def gain(self, rate: float) -> float:
        """About the factor by which it multiplies a solution that varies at this rate."""
        if self.kernel is None:
            return rate**self.derivative
        # The mean over 2 / rate of the kernel's integral is close to its Laplace transform.
        mean = self.kernel.twice_integrated(np.array([2 / rate]))[0] * rate / 2
        return rate**self.derivative * float(mean)
