"""Noticing that fixed steps leap over a switch or a narrow band of the source."""

import numpy as np

from .context import Context

# Of the solution's size. Between these, an error is passed if the scheme is no better anyway.
_ALWAYS_PASSED, _NEVER_PASSED = 1e-4, 3e-3


class Leaps:
    """Adds up what the steps miss, and warns once if that matters. Collective.

    Args:
        steps, order: The number of steps of the run, and the order of its scheme.
    """

    def __init__(self, context: Context, steps: int, order: int) -> None:
        self.has_warned = False
        self._context = context
        self._passed = min(max(float(steps) ** -order, _ALWAYS_PASSED), _NEVER_PASSED)
        self._total: np.ndarray | float = 0.0
        self._peak = np.zeros(context.equation.fields.count)  # Of the norm of that sum.
        self._largest = (0.0, 0.0, 0.0)  # The most that one step missed, its start and its end.

    def after_step(
        self, start: float, end: float, change: np.ndarray | None, scale: np.ndarray | float
    ) -> None:
        """Take the change of the unknowns that a step missed, and each field's size so far."""
        equation = self._context.equation
        if change is not None:
            self._total = self._total + change
            total, own = equation.norms.of_fields(np.array([self._total, change]))
            self._peak = np.fmax(self._peak, total)
            self._largest = max(self._largest, (float(own.max()), start, end))
        if not self._largest[0]:
            return
        error = float(np.max(self._peak / np.maximum(scale, 1e-300)))
        # Early in a run, the solution may have most of its size still to gain.
        if self.has_warned or error * min(2 * end / equation.end, 1.0) ** 2 <= self._passed:
            return
        self.has_warned = True
        _, start, end = self._largest
        self._context.warn(
            f"The steps are too long for a switch or a narrow band in u of the source, as from "
            f"t = {start:.6g} to {end:.6g}. What they leap over may change the solution by "
            f"{min(error, 1.0):.0e} of its size. Take more steps, or set a tolerance (Adaptive), "
            "which finds such places with no max_step."
        )
