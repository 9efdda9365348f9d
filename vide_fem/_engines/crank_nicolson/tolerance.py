"""How large a residual each step may leave, so that the whole run keeps the promise of rtol.

A step's residual is added to the load of the next, so that the effects cancel instead of adding
up. Where the equation damps, a residual may then take a good share of the promised 10 rtol. In
waves it resonates, and the share falls.
"""

import math
from typing import Any

from mpi4py import MPI

import numpy as np

from ..._equation.equation import Equation
from ..._equation.norms import scale_of
from ..._time.crank_nicolson.weights import own_weights
from ..context import Context
from .means import Means

_SHARE = 2.0  # Of rtol, for one residual in a damped problem.


def size_of(equation: Equation, values: np.ndarray) -> np.ndarray:
    """The norm of a solution, and of its distance from the mean of u0. Collective."""
    norm = equation.norms.solution
    return np.array([norm(values), norm(values - equation.offset)])


class Tolerance:
    """Follows the size of the solution and the damping of the equation. Collective.

    Attributes:
        scale: What errors are relative to, from the largest sizes so far.
        variation: That scale, as a part of the largest norm.
        change: How far one residual may move the solution.
    """

    def __init__(self, context: Context, means: Means, rtol: float) -> None:
        self._context, self._kernels, self._rtol = context, means.kernels, rtol
        self._sizes = size_of(context.equation, context.equation.initial)
        self._n, self._path = 0, 0.0
        self._k, self._damping = 0.0, 1.0
        self._update()

    def measure(self, n: int, k: float, new: np.ndarray, old: np.ndarray) -> None:
        """Take in step ``n``, of length ``k``. It stands for all steps since the last call."""
        if n == self._n:
            return
        self._sizes = np.maximum(self._sizes, size_of(self._context.equation, new))
        self._path += self._context.equation.norms.solution(new - old) * (n - self._n)
        if not self._k / 2 < k < 2 * self._k:
            self._k, self._damping = k, self._least_damping(k)
        self._n = n
        self._update()

    def save(self) -> list[Any]:
        """Plain data from which to `restore`."""
        return [self._sizes.tolist(), self._n, self._path, self._k, self._damping]

    def restore(self, data: list[Any]) -> None:
        """Continue from what `save` gave."""
        sizes, self._n, self._path, self._k, self._damping = data
        self._sizes = np.array(sizes)
        self._update()

    def _update(self) -> None:
        self.scale = float(scale_of(*self._sizes))
        self.variation = self.scale / self._sizes[0] if self.scale else 1.0
        # Slow waves gain with the path that the solution travels, and those as fast as the steps
        # until they are damped, or like a random walk.
        slow = (self._path / (3 * self.scale)) ** 1.5 if self.scale else 0.0
        fast = min(0.5 / max(self._damping, 1e-9), 2 * math.sqrt(self._n))
        self.change = _SHARE * self._rtol * self.scale / max(1 + slow, fast)

    def _least_damping(self, k: float) -> float:
        """The viscous share of the stiffness on steps of length ``k``, where it is least."""
        context = self._context
        if not self._kernels:
            return 1.0
        once, twice = np.abs(own_weights(self._kernels, np.array([k, 2 * k])).T) + 1e-300
        viscous = np.clip(1 - np.log2(twice / once), 0, 1)  # 1 - alpha for a power law.
        diagonals = np.abs([K.diagonal for K in context.equation.pencil.matrices[1:]])
        instant = np.ones(len(diagonals) - len(once))
        total = np.append(instant, once) @ diagonals
        damped = np.append(instant, once * viscous) @ diagonals
        least = np.min(damped[total > 0] / total[total > 0], initial=1.0)
        return context.comm.allreduce(float(least), MPI.MIN)
