"""How large an error the solvers may leave in a step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._time.galerkin.span import Span
from ..._time.legendre import at_start
from ..._time.operators import TimeOperator, viscosities

_SOLVER_SHARE = 2.0  # Of rtol. The steps' shares add up to the logarithm of their number.
_HOPELESS = 4  # A step with this many times the allowed jump is only solved roughly.


@dataclass(frozen=True, eq=False)
class Allowance:
    """Norms here are those in which each field is multiplied by its factor.

    Attributes:
        factors: For each field, the largest scale of any over its own.
        scale: That largest scale, for errors that later steps inherit.
        number, end: Of the step, which counts from 1, and the time at which the run ends.
        caution: The share of the allowance that the last linear solve of the step may use.
        largest_jump: The relative jump above which the step will be rejected.
        overall: The scale to which that is relative.
        noise: The error that rounding causes anyway.
    """

    operators: Sequence[TimeOperator]
    factors: np.ndarray
    rtol: float
    scale: float
    number: int
    end: float
    may_grow: bool
    caution: float
    largest_jump: float
    overall: float
    noise: float

    def __call__(self, span: Span, change: np.ndarray, energies: np.ndarray) -> float:
        """The arguments after the first are those of the solvers' `Allowance`."""
        size = float(np.linalg.norm(change))
        allowed = _SOLVER_SHARE * self.rtol * self.share(span, energies) * max(self.scale, size)
        if len(change) == span.degree + 1:
            jump = float(np.linalg.norm(at_start(span.degree) @ change))
            passing = self.largest_jump * (self.overall + len(change) * size)
            if jump > _HOPELESS * max(passing, self.noise):
                return max(allowed, jump / 20)
        return max(allowed, self.noise / 100)

    def share(self, span: Span, energies: np.ndarray) -> float:
        """The step's part of the whole allowance. Errors that die out may be larger."""
        share = self.plain_share(span)
        if span.rate_before is not None:
            return share / self._persistence(span.rate, energies)
        if len(energies) and not self.may_grow:
            return max(share, float(energies @ viscosities(self.operators, span.rate)))
        return share

    def plain_share(self, span: Span) -> float:
        """That part for errors that stay as they are."""
        return max(span.length / self.end, 1 / self.number)

    def _persistence(self, rate: float, energies: np.ndarray) -> float:
        """How far an error grows that has become one of the velocity, until forces turn it."""
        if not energies.any():
            return rate * self.end
        slower = 0.25 ** np.arange(max(math.log(rate * self.end, 4), 1))
        gains = np.array([[x.gain(rate * factor) for x in self.operators] for factor in slower])
        return float(np.max(slower / (np.abs(gains / gains[0]) @ energies)))
