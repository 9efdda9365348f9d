"""Stepping along times that are known in advance."""

from typing import Any

import numpy as np

from .._space.parallel import summed
from .stepper import Stepper


class Prescribed:
    """Takes a `Stepper` through ``times``, with an Euler step at the start and after each jump.

    Crank-Nicolson never damps the stiffest part of rough data, and the first steps of a graded
    grid are too short to do it. With ``damps``, the solution is examined twice between jumps,
    and two Euler steps follow if it rings. They keep second order.
    """

    def __init__(self, stepper: Stepper, times: np.ndarray, damps: bool) -> None:
        self._stepper, self._times = stepper, times
        self.end = float(times[-1])
        starts = [0, *np.searchsorted(times, stepper.system.jumps).tolist()]
        self._restarts = set(starts)
        self._checks: dict[int, int] = {}
        for start, stop in zip(starts, [*starts[1:], len(times) - 1], strict=True):
            if damps and (count := stop - start) >= 8:
                self._checks.update({start + max(6, count // part): count for part in (8, 2)})
        self._index = self._damping = 0

    @property
    def fraction(self) -> float:
        """How much of the work is done."""
        return self._index / (len(self._times) - 1)

    def advance(self) -> bool:
        """Take one step, unless the end is reached. Collective."""
        stepper, i = self._stepper, self._index
        if i + 1 == len(self._times):
            return False
        if i in self._checks and self._rings(self._checks[i]):
            self._damping = 2
        restart = stepper.n == 0 or (i in self._restarts and stepper.t == self._times[i])
        stepper.attempt(self._times[i + 1 :], restart or self._damping > 0)
        stepper.accept()
        if self._damping:
            self._damping -= 1
            stepper.system.stats.damping_steps += 1
        self._index += 1
        return True

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and no arrays, from which to `restore`."""
        return {"damping": self._damping}, {}

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from the stepper's time, which need not be one of the nodes."""
        self._damping = data.get("damping", 0)
        self._index = int(np.searchsorted(self._times, self._stepper.t, side="right")) - 1

    def _rings(self, count: int) -> bool:
        """Whether the last three third differences are large, alternate, and hardly decay."""
        stepper, operators = self._stepper, self._stepper.system.operators
        if len(stepper.past) < 6:
            return False
        differences = np.diff(np.array(stepper.past), 3, axis=0)
        gram = summed(operators.comm, differences * operators.volumes @ differences.T)
        a, b, c = np.sqrt(np.diag(gram)).tolist()
        harmless = max(1e-2 / count**2, 1e-6, 3 * stepper.rtol) * stepper.scale
        return c > max(8 * harmless, a / 3) and gram[0, 1] < -a * b / 2 and gram[1, 2] < -b * c / 2
