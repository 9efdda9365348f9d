"""The solution at one time, and what can be measured on it."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .._errors import InputError, real
from .._space.problem.values import assign
from .run import Run
from .stats import Stats


class State:
    """The solution after step ``n``, at time ``t``.

    Every method is collective, and gives the same number on all ranks.
    """

    __slots__ = ("_before", "_own", "_run", "_values", "n", "t")

    def __init__(
        self,
        run: Run,
        n: int,
        t: float,
        values: np.ndarray,
        before: tuple[float, np.ndarray] | None = None,
    ) -> None:
        self._run, self.n, self.t, self._values, self._before = run, n, t, values, before
        self._own: fem.Function | None = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, t={self.t})"

    @property
    def u(self) -> fem.Function:
        """The solution.

        For the newest state this is one ``Function`` that each step overwrites, so a form or a
        writer built on it follows the run. An older state makes its own on first use, which is
        collective. To keep a solution, keep the state or ``u.copy()``.
        """
        if self._is_newest():
            return self._run.system.u
        if self._own is None:
            self._own = fem.Function(self._run.problem.V, name="u")
            assign(self._own, self._values)
        return self._own

    @property
    def stats(self) -> Stats:
        """What the run has cost so far."""
        return self._run.report()

    def at(self, t: float) -> "State":
        """The solution at a time within the last step, by linear interpolation (second order)."""
        t = real("The time", t)
        start, old = self._before or (self.t, self._values)
        if not start <= t <= self.t * (1 + 1e-14):
            raise InputError(
                f"t = {t:g} is outside the step from {start:g} to {self.t:g}. "
                "Pass the times that you need to solve(..., save_at=[...])."
            )
        weight = 1.0 if t >= self.t else (t - start) / (self.t - start)
        return State(self._run, self.n, t, (1 - weight) * old + weight * self._values)

    def probe(self, points: ArrayLike) -> Any:
        """The value at a point, or an array of the values at a list of points."""
        return self._run.measurements.probe(self._values, points)

    def integral(self, measure: ufl.Measure | None = None) -> Any:
        """The integral over the domain, or over a measure such as ``domain.ds("rim")``."""
        return self._run.measurements.integral(self._values, measure)

    def norm(self, kind: str = "L2", measure: ufl.Measure | None = None) -> float:
        """The "L2", "H1" or "H1 semi" norm."""
        return self._run.measurements.distance(self._values, self.t, None, kind, measure)

    def error(self, exact: Any, kind: str = "L2", measure: ufl.Measure | None = None) -> float:
        """The norm of the difference from ``exact``, which is given like a boundary value."""
        return self._run.measurements.distance(self._values, self.t, exact, kind, measure)

    def flux(self, facets: ArrayLike | None = None) -> Any:
        """The total flux into the domain, memory included, through the facets or the exterior.

        Only the newest state has it, and it is NaN at n = 0.
        """
        if not self._is_newest() or self._run.stepper.attempted:
            raise InputError(
                "The flux needs the history, which only the newest state has. "
                "Measure it inside a loop over steps(...)."
            )
        return self._run.flux(facets)

    def _is_newest(self) -> bool:
        return self._values is self._run.stepper.past[-1]


class Result(State):
    """The final state of a run.

    Attributes:
        saved: The states at the times of ``save_at``, in the order given.
    """

    __slots__ = ("saved",)

    def __init__(self, final: State, saved: list[State]) -> None:
        super().__init__(final._run, final.n, final.t, final._values, final._before)
        self.saved = saved

    def at(self, t: float) -> State:
        """The state at one of the times of ``save_at``, or within the last step."""
        matches = (state for state in self.saved if abs(state.t - t) <= 1e-14 * abs(t))
        return next(matches, None) or super().at(t)
