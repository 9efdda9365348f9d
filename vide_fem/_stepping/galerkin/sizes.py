"""What errors are relative to, and how much of them the solver may cause."""

import math
from typing import Any

import numpy as np

from ..._space.parallel import anywhere, summed
from ..._time.galerkin.weights import rounded
from ..system import System, scale_of
from .stepper import Step, jump

_SOLVER_SHARE = 2.0  # Of rtol. The steps' shares add up to the logarithm of their number.
_DEEPEST = 1e-8  # Of its largest size: how far down a solution that may grow again is followed.
NEGLIGIBLE = 1e-140  # Squares of smaller values underflow.


class Sizes:
    """Follows the size of the solution. Collective.

    Attributes:
        may_grow: Whether the equation might amplify an error. Errors are then held relative to the
            present size of the solution too, which may be far below the largest.
        floor: A size that the solution is known to reach later.
    """

    def __init__(self, system: System, rtol: float, end: float) -> None:
        self._system, self._rtol, self._end = system, rtol, end
        self._largest = self._present = system.size(system.initial)
        self.floor, operators, nonlinear = 0.0, system.operators, system.load.nonlinear
        ones = np.ones(operators.layout.size)
        # Where a constant solution would grow, or a coefficient has the wrong sign.
        gains = [
            np.minimum(K.times(ones), K.diagonal) < -1e-9 * np.abs(K.diagonal)
            for K in operators.matrices[1:]
        ]
        for flags in gains:
            flags[system.boundary.dofs] = False
        self.may_grow = nonlinear is not None or anywhere(system.comm, np.any(gains))

    @property
    def whole(self) -> float:
        """The largest norm so far."""
        return float(self._largest[0])

    def scale(self, reached: np.ndarray | None = None) -> float:
        """The size so far, with that of a step if it is given."""
        largest = self._largest if reached is None else np.maximum(self._largest, reached)
        return max(scale_of(largest), self.floor, NEGLIGIBLE)

    def carried(self, reached: np.ndarray | None = None) -> float:
        """The size for errors that later steps inherit."""
        scale = self.scale(reached)
        if not self.may_grow:
            return scale
        present = self._present if reached is None else np.maximum(self._present, reached)
        return max(scale_of(present), self.floor, _DEEPEST * scale)

    def measure(self, step: Step) -> tuple[np.ndarray, float]:
        """The sizes that a step reaches, as `System.size` gives them, and its error."""
        rows = np.array([step.new, step.old + step.X[0]])
        rows = np.vstack([rows, rows - self._system.offset, jump(step.X)])
        with np.errstate(over="ignore"):
            norms = np.sqrt(summed(self._system.comm, rows**2 @ self._system.operators.volumes))
        return norms[:4].reshape(2, 2).max(axis=1), float(norms[4])

    def take(self, reached: np.ndarray) -> None:
        """Count an accepted step."""
        self._largest, self._present = np.maximum(self._largest, reached), reached

    def for_solver(self, n: int, step: Step, Y: np.ndarray, energies: np.ndarray) -> float:
        """The error that the solver may leave in step ``n``. Errors that die out may be larger."""
        k, operators = step.end - step.start, self._system.operators
        share = max(k / self._end, 1 / n)
        if not self.may_grow:
            viscosities = [x.viscosity(len(Y) / rounded(k)) for x in operators.in_time]
            share = max(share, float(energies @ viscosities))
        size = max(self.carried(), math.sqrt(np.sum(Y * Y)))
        return _SOLVER_SHARE * self._rtol * share * size

    def save(self) -> list[Any]:
        """Plain data from which to `restore`."""
        return [self._largest.tolist(), self._present.tolist()]

    def restore(self, data: list[Any]) -> None:
        """Continue from what `save` gave."""
        self._largest, self._present = np.array(data)
