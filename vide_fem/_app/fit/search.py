"""SciPy's trust-region least squares, on derivatives that step control cannot disturb.

An automatic run chooses the steps. The runs that are differenced repeat those steps, so the misfit
is a smooth function of the parameters. New steps are chosen after a long move, and at the end.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from ..._errors import InputError, SolveError
from .data import Data
from .runs import Outcome, Runs, Task
from .unknowns import Unknowns

_SHIFT = 3e-5  # Of a variable, in a difference: about the root of the solves' noise.
_RADIUS = 0.5  # Of the first move. At twice that, twice as many fits ended on a plateau.
_CRAWL = 0.98  # A move that leaves this much of the misfit is slow.
_FAR = 0.5  # A move of a variable after which the steps may no longer suit.
_SETTLED = 0.01  # Standard errors: the remaining move at which the search ends,
_TINY = 2e-6  # or that in the variables, for data that the model meets exactly.
_CLOSE = 0.3  # Standard errors that may remain if SciPy can get no further.
_ROUNDS = 4  # Of searching and choosing new steps.
NOISE = 2e-4  # Of the derivatives. A direction whose effect is below this share counts as free.


@dataclass(frozen=True)
class Point:
    """Variables with their residuals, and the derivatives of those."""

    z: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray

    @property
    def ssr(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def scatter(self) -> float:
        """The standard deviation that the residuals suggest."""
        count, unknowns = self.jacobian.shape
        return (self.ssr / max(count - unknowns, 1)) ** 0.5


class _Stop(Exception):
    pass


class Search:
    """For rank 0. ``tell`` is given each point on the way, and the best so far.

    Attributes:
        best: That point.
        failure: Why the search has not converged, if it has not.
        start: The outcome of the first solve.
    """

    best: Point

    def __init__(
        self,
        unknowns: Unknowns,
        data: Data,
        runs: Runs,
        most: int,
        tell: Callable[[Point, Point], None],
    ) -> None:
        self._unknowns, self._data, self._runs, self._most, self._tell = (
            unknowns,
            data,
            runs,
            most,
            tell,
        )
        self._origin = np.zeros(len(unknowns.names))
        [self.start] = runs([self._own(self._origin)])
        if "reason" in self.start:
            kind = InputError if self.start["status"] == "bad input" else SolveError
            raise kind(f"The fit cannot start from these values. {self.start['reason']}")
        self._steps, self.failure, self._refusal = self.start.get("steps"), "", ""
        self._separable = False  # Whether the parameters have had distinct effects anywhere.

    def run(self) -> Outcome:
        """Search, and return the outcome of the final solve."""
        self._descend(self._origin, wary=True)
        self._leave_plateau()
        z = self.best.z
        for attempt in range(_ROUNDS):
            if attempt or not (self.failure or self._is_within(self.best, _SETTLED, _TINY)):
                self._descend(z)
            z = self.best.z
            [final] = self._runs([Task(self._unknowns.values(z), final=True)])
            if "reason" in final:
                raise SolveError(f"The model fails at the fitted values. {final['reason']}")
            if self.failure or not self._steps_have_mattered(final):
                break
            self._steps, self._origin = final["steps"], z
        if not self.failure and not self._is_within(self.best, _CLOSE, 100 * _TINY):
            self.failure = "no step lowers the misfit, though the derivatives say that one should. "
            self.failure += (
                f"A trial point failed with: {self._refusal} Bounds can keep the fit away from it"
                if self._refusal
                else "The model may not be smooth in the parameters. Try another start"
            )
        return final

    def _leave_plateau(self) -> None:
        """Where a memory vanishes, its parameters lose their effect and a descent comes to rest.
        So start again with them half way back, and then on the other side of their start."""
        for attempt in range(2):
            z, vague = self.best.z, self._vague(self.best)
            if not (vague.any() and self._separable) or self.failure:
                return
            moved = -_RADIUS * np.sign(z) if attempt else z.clip(-2, 2) / 2
            z = np.where(vague | (self._unknowns.sides(z) != 0), moved, z)
            z = z.clip(*(0.98 * self._unknowns.limits))
            if np.isfinite(self._residuals(z)).all():
                self._descend(z, wary=True)

    def _descend(self, start: np.ndarray, wary: bool = False) -> None:
        """If ``wary``, it ends as soon as it crawls on a plateau."""
        low, high = self._unknowns.limits - start
        self._wary, self._last = wary, np.inf
        with contextlib.suppress(_Stop), np.errstate(all="ignore"):
            optimize.least_squares(
                lambda move: self._residuals(start + move),
                0 * start,
                lambda move: self._jacobian(start + move),
                (np.minimum(low, -1e-9), np.maximum(high, 1e-9)),
                x_scale=_RADIUS,  # From 0, that is the first trust region.
                ftol=1e-7,
                xtol=1e-5,
                gtol=None,
                max_nfev=10**6,
            )

    def _residuals(self, z: np.ndarray) -> np.ndarray:
        if self._is_far(z):
            return self._scaled(*self._runs([self._own(z)]))
        base, *shifted = self._tasks(z, self._shifts(z))
        [outcome] = self._runs([base], shifted)
        if "reason" in outcome and np.array_equal(z, self._origin):
            raise SolveError(f"The model fails on the steps that it chose. {outcome['reason']}")
        return self._scaled(outcome)

    def _jacobian(self, z: np.ndarray) -> np.ndarray:
        if self._is_far(z):
            self._steps, self._origin = self._runs([self._own(z)])[0]["steps"], z
        shifts = self._shifts(z)
        base, *shifted = map(self._scaled, self._runs(self._tasks(z, shifts)))
        for i in np.flatnonzero(~np.isfinite(shifted).all(axis=1)):
            shifts[i] *= -1
            shifted[i] = self._scaled(*self._runs([self._tasks(z, shifts)[i + 1]]))
            if not np.isfinite([base, shifted[i]]).all():
                self.failure = (
                    f"the model fails when {self._unknowns.names[i]} changes slightly either way. "
                    f"{self._refusal} Leave it out of the fit"
                )
                if hasattr(self, "best"):
                    raise _Stop
                raise InputError(f"The fit cannot start: {self.failure}.")
        point = Point(z, base, (np.transpose(shifted) - base[:, None]) / shifts)
        if not (self._wary and hasattr(self, "best") and self.best.ssr < point.ssr):
            self.best = point
        self._tell(point, self.best)
        self._separable |= np.linalg.cond(point.jacobian) < 1 / NOISE
        crawls, self._last = point.ssr > _CRAWL * self._last, point.ssr
        if self._is_within(point, _SETTLED, _TINY):
            raise _Stop
        if self._runs.new >= self._most:
            self.failure = f"it has used its {self._most} solves. Resume it for as many more"
        if self.failure or (self._wary and crawls and self._vague(point).any()):
            raise _Stop
        return point.jacobian.copy()

    def _vague(self, point: Point) -> np.ndarray:
        _, sizes, directions = np.linalg.svd(point.jacobian, full_matrices=False)
        errors = np.linalg.norm(directions.T / (sizes + 1e-100), axis=1) * point.scatter
        return self._unknowns.are_vague(point.z, errors)

    def _is_within(self, point: Point, errors: float, least: float) -> bool:
        """Whether Gauss and Newton would move no further, with those on a bound held there."""
        free = self._unknowns.sides(point.z) * (point.residuals @ point.jacobian) >= 0
        move = np.linalg.lstsq(point.jacobian[:, free], point.residuals, rcond=NOISE)[0]
        gain = np.linalg.norm(point.jacobian[:, free] @ move)
        return bool(gain <= errors * point.scatter or np.abs(move).max() <= least)

    def _steps_have_mattered(self, final: Outcome) -> bool:
        """Whether steps of its own change the best point's curve by more than the tolerance."""
        if self._steps is None or np.array_equal(self._origin, self.best.z):
            return False
        gap = np.linalg.norm(self._scaled(final) - self.best.residuals)
        size = np.linalg.norm(self._data.scales * final["model"])
        return bool(gap > max(self._steps["tol"] * size, 5 * _SETTLED * self.best.scatter))

    def _is_far(self, z: np.ndarray) -> bool:
        return self._steps is not None and np.abs(z - self._origin).max() > _FAR

    def _shifts(self, z: np.ndarray) -> np.ndarray:
        """Upwards, unless a bound is in the way."""
        low, high = self._unknowns.limits
        shifts = np.minimum(_SHIFT, (high - low) / 100)
        return np.where(z + shifts <= high, shifts, -shifts)

    def _own(self, z: np.ndarray) -> Task:
        return Task(self._unknowns.values(z))

    def _tasks(self, z: np.ndarray, shifts: np.ndarray) -> list[Task]:
        return [Task(self._unknowns.values(x), self._steps) for x in (z, *(z + np.diag(shifts)))]

    def _scaled(self, outcome: dict[str, Any]) -> np.ndarray:
        """The residuals. Those of a failed solve are infinite, and SciPy takes a shorter step."""
        if "reason" in outcome:
            self._refusal = outcome["reason"]
            return np.full(len(self._data.values), np.inf)
        return self._data.scales * (outcome["model"] - self._data.values)
