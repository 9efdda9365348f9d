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


class _Stop(Exception):
    pass


class Search:
    """For rank 0. ``tell`` is given each point that improves on the last.

    Attributes:
        best: The last of those.
        failure: Why the search has not converged, if it has not.
        start: The outcome of the first solve.
    """

    best: Point

    def __init__(
        self, unknowns: Unknowns, data: Data, runs: Runs, most: int, tell: Callable[[Point], None]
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

    def run(self) -> Outcome:
        """Search, and return the outcome of the final solve."""
        z = self._origin
        for _ in range(_ROUNDS):
            self._descend(z)
            z = self.best.z
            [final] = self._runs([Task(self._unknowns.values(z), final=True)])
            if "reason" in final:
                raise SolveError(f"The model fails at the fitted values. {final['reason']}")
            if self.failure or not self._steps_have_mattered(final):
                break
            self._steps, self._origin = final["steps"], z
        if not self.failure and not self._is_within(_CLOSE, 100 * _TINY):
            self.failure = "no step lowers the misfit, though the derivatives say that one should. "
            self.failure += (
                f"A trial point failed with: {self._refusal} Bounds can keep the fit away from it"
                if self._refusal
                else "The model may not be smooth in the parameters. Try another start"
            )
        return final

    def _descend(self, start: np.ndarray) -> None:
        # From 0, SciPy's first trust region has the radius 1.
        low, high = self._unknowns.limits - start
        with contextlib.suppress(_Stop), np.errstate(all="ignore"):
            optimize.least_squares(
                lambda move: self._residuals(start + move),
                0 * start,
                lambda move: self._jacobian(start + move),
                (np.minimum(low, -1e-9), np.maximum(high, 1e-9)),
                ftol=1e-7,
                xtol=1e-5,
                gtol=None,
                max_nfev=10**6,
            )

    def _residuals(self, z: np.ndarray) -> np.ndarray:
        if hasattr(self, "best") and self._runs.new >= self._most:
            self.failure = f"it has used its {self._most} solves. Resume it for as many more"
            raise _Stop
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
        self.best = Point(z, base, (np.transpose(shifted) - base[:, None]) / shifts)
        self._tell(self.best)
        if self._is_within(_SETTLED, _TINY):
            raise _Stop
        return self.best.jacobian.copy()

    def _is_within(self, errors: float, least: float) -> bool:
        """Whether Gauss and Newton would move no further, with those on a bound held there."""
        best = self.best
        free = self._unknowns.sides(best.z) * (best.residuals @ best.jacobian) >= 0
        move = np.linalg.lstsq(best.jacobian[:, free], best.residuals, rcond=NOISE)[0]
        gain = np.linalg.norm(best.jacobian[:, free] @ move)
        return bool(gain <= errors * self._scatter or np.abs(move).max() <= least)

    @property
    def _scatter(self) -> float:
        count, unknowns = self.best.jacobian.shape
        return float(np.linalg.norm(self.best.residuals) / max(count - unknowns, 1) ** 0.5)

    def _steps_have_mattered(self, final: Outcome) -> bool:
        """Whether steps of its own change the best point's curve by more than the tolerance."""
        if self._steps is None or np.array_equal(self._origin, self.best.z):
            return False
        gap = np.linalg.norm(self._scaled(final) - self.best.residuals)
        size = np.linalg.norm(self._data.scales * final["model"])
        return bool(gap > max(self._steps["tol"] * size, 5 * _SETTLED * self._scatter))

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
