"""What errors are relative to, and how much of them the solver may cause."""

import math
from typing import Any

import numpy as np

from ..._space.parallel import anywhere, summed
from ..._time.galerkin.weights import rounded
from ..._time.legendre import at_end
from ..._time.operators import viscosities
from ..system import scale_of
from .fields import Fields
from .step import Allowance, Step, jump
from .stepper import Stepper

_SOLVER_SHARE = 2.0  # Of rtol. The steps' shares add up to the logarithm of their number.
_DEEPEST = 1e-8  # Of its largest size: how far down a solution that may grow again is followed.
_TAIL = 0.8  # Times the height of the last Legendre term: what counts like a jump.
_TRIES = 3  # Solves of a step, for the weights of its fields to settle.
NEGLIGIBLE = 1e-140  # Squares of smaller values underflow.


class Sizes:
    """Follows the size of the solution. Collective.

    Attributes:
        may_grow: Whether the equation might amplify an error. Errors are then held relative to the
            present size of the solution too, which may be far below the largest.
        floor: A size that the solution is known to reach later.
    """

    def __init__(self, stepper: Stepper, rtol: float, end: float) -> None:
        self._stepper, self._system, self._rtol, self._end = stepper, stepper.system, rtol, end
        system, operators = stepper.system, stepper.system.operators
        self._lasting = ~stepper.structure.multipliers
        self._volumes = operators.volumes * self._lasting
        self._largest = self._present = self._norms(system.initial[None])[0]
        self.floor, self._fields = 0.0, None
        if operators.fields > 1 and not operators.classical:
            self._fields = Fields(stepper, rtol, end)
        # Where a constant solution would grow, or a coefficient has the wrong sign.
        own = stepper.structure.inert | (self._fields is None)
        gains = np.zeros(len(own), dtype=bool)
        for x, K in zip(operators.in_time, operators.matrices, strict=True):
            least = K.diagonal if x.derivative else np.minimum(K.times(1.0 * own), K.diagonal)
            gains |= own & (least < -1e-9 * np.abs(K.diagonal))
        gains[system.boundary.dofs] = False
        self.may_grow = system.load.nonlinear is not None or anywhere(system.comm, gains.any())

    @property
    def spread(self) -> float:
        """The size of the solution over that of its smallest field."""
        return float(self._fields.factors.max()) if self._fields else 1.0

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

    def solved(self, end: float, allowed: Allowance) -> tuple[Step, np.ndarray, float]:
        """The step to ``end``, the sizes that it reaches as `System.size` has them, its error."""
        stepper = self._stepper
        exact = not stepper.iterative and self._system.load.nonlinear is None
        for _ in range(_TRIES):
            if self._fields:
                stepper.relax(self._share(stepper.n + 1, end - stepper.t, np.zeros(0)))
            step = stepper.attempt(end, self.scale(), allowed)
            rows = np.array([step.new, step.old + step.X[0]])
            reached, error = self._norms(rows, step.X)
            if self._fields is None:
                break
            changed = self._fields.weigh(step, self.scale(reached))
            error = self.error(step.X)
            if exact or not changed:
                break
        return step, reached, error

    def error(self, X: np.ndarray) -> float:
        """The measure of the error within a step.

        That is its jump, if the step before ended far more accurately than it ran. Otherwise the
        two errors may cancel in the jump, and the last coefficient counts too.
        """
        return self._norms(X[:0], X)[1]

    def take(self, reached: np.ndarray) -> None:
        """Count an accepted step."""
        self._largest, self._present = np.maximum(self._largest, reached), reached
        if self._fields:
            self._fields.take()

    def for_solver(self, n: int, step: Step, Y: np.ndarray, energies: np.ndarray) -> float:
        """The error that the solver may leave in step ``n``. Errors that die out may be larger."""
        size = max(self.carried(), math.sqrt(np.sum(Y * Y)))
        return _SOLVER_SHARE * self._rtol * self._share(n, step.end - step.start, energies) * size

    def _share(self, n: int, k: float, energies: np.ndarray) -> float:
        share, rate = max(k / self._end, 1 / n), (self._stepper.degree + 1) / rounded(k)
        if len(self._stepper.last.before) == 2:
            return share / self._persistence(rate, energies)
        if len(energies) and not self.may_grow:
            return max(share, float(energies @ viscosities(self._system.operators.in_time, rate)))
        return share

    def _persistence(self, rate: float, energies: np.ndarray) -> float:
        """How far an error grows that has become one of the velocity, until forces turn it."""
        if not energies.any():
            return rate * self._end
        gains = self._system.operators.gains
        slower = 0.25 ** np.arange(max(math.log(rate * self._end, 4), 1))
        ratios = np.abs([gains(rate * x) for x in slower] / gains(rate)) @ energies
        return float(np.max(slower / ratios))

    def _norms(self, rows: np.ndarray, X: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """The largest sizes of the rows, and the error of X, in one exchange."""
        stepper, count = self._stepper, len(rows)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = [*(np.vstack([rows, rows - self._system.offset]) ** 2 @ self._volumes), 0.0]
            if X is not None:
                squares[-1] = (jump(X) * self._lasting) ** 2 @ stepper.weights
                if not stepper.structure.regular:
                    squares.append((_TAIL * at_end(len(X) - 1)[-1] * X[-1]) ** 2 @ stepper.weights)
            norms = np.sqrt(summed(self._system.comm, np.array(squares)))
        sizes = norms[: 2 * count].reshape(2, count).max(axis=1, initial=0)
        return sizes, float(norms[2 * count :].max())

    def save(self) -> list[Any]:
        """Plain data from which to `restore`."""
        more = [self._fields.save()] if self._fields else []
        return [self._largest.tolist(), self._present.tolist(), *more]

    def restore(self, data: list[Any]) -> None:
        """Continue from what `save` gave."""
        self._largest, self._present = np.array(data[:2])
        if self._fields:
            self._fields.restore(data[2])
