"""The past of the solution, and its weighted sums, over plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ..exponentials import Exponentials
from ..kernels import Kernel, check_consistent
from .weights import PastWeights, own_weights, past_weights

_BLOCK = 12  # Steps between two passes over the modes.
_COLUMNS = 1024  # Entries of each vector that one pass keeps in cache.


class History:
    """Gives ``sum_p c_np W^p`` over the accepted steps, for each kernel.

    Recent steps are kept as they are and get exact weights. With an ``error``, older steps are
    folded into one vector, a mode, for each exponent of `Exponentials`. The modes are updated
    and read for a block of steps at a time, by matrix products. Without, nothing is folded.

    With ``damping``, each weight is multiplied by ``exp(-damping (t_n - t_p))``.
    """

    def __init__(
        self, kernels: Sequence[Kernel], size: int, error: float | None, damping: float = 0.0
    ) -> None:
        self._kernels, self._damping = kernels, damping
        self._sums = None if error is None else Exponentials(kernels, error)
        self._past_weights = PastWeights(kernels, error)
        self._times = [0.0]  # Ends of the recent steps, after the time at which the modes stand.
        self._recent = np.empty((_BLOCK + 1, size))
        self._modes = np.zeros((len(self._sums.rates) if self._sums else 0, size))
        self._far = np.empty((_BLOCK * len(kernels), size))
        self._planned: list[float] = []
        self._next = 0  # Position of the coming step in the plan.
        self._checked = False
        self.peak_vectors = 0

    def read(self, upcoming: Sequence[float] | np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write the sums for the step to ``upcoming[0]`` into the rows of ``out``; return c_nn.

        The later entries of ``upcoming`` are a forecast, which saves time if it holds.
        """
        if self._next >= len(self._planned) or self._planned[self._next] != upcoming[0]:
            self._plan(upcoming)
        i, count, terms = self._next, len(self._times) - 1, len(self._kernels)
        np.dot(self._weights[i, :, :count], self._recent[:count], out=out)
        if self._times[0] > 0:
            out += self._far[i * terms : (i + 1) * terms]
        return self._own[i]

    def commit(self, t: float, value: np.ndarray) -> None:
        """Add an accepted step, which ends at ``t``."""
        count = len(self._times) - 1
        if count == len(self._recent):
            self._recent = _with_room(self._recent, 2 * count)
        self._recent[count] = value
        self._times.append(t)
        if self._next < len(self._planned) and self._planned[self._next] == t:
            self._next += 1
        else:
            self._planned = []
        modes = len(self._sums.rates) if self._sums and self._times[0] > 0 else 0
        self.peak_vectors = max(self.peak_vectors, modes + count + 1)

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and arrays with a column for each dof, from which to `restore`."""
        modes = self._modes[: len(self._sums.rates) if self._sums else 0]
        data = {"times": list(self._times), "rungs": self._sums.rungs if self._sums else []}
        return data, {"recent": self._recent[: len(self._times) - 1], "modes": modes}

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from what `save` gave, or from combinations of its columns."""
        self._far = np.empty((len(self._far), arrays["recent"].shape[1]))
        self._times, self._planned = list(data["times"]), []
        self._recent = _with_room(arrays["recent"], max(_BLOCK, len(self._times)) + 1)
        self._modes = np.ascontiguousarray(arrays["modes"])
        if self._sums:
            self._sums.restore(data["rungs"])

    def _plan(self, upcoming: Sequence[float] | np.ndarray) -> None:
        count = len(self._times) - 1
        # The last step stays out of the modes: no sum of exponentials reaches age 0.
        folded = count - 1 if self._sums and count > _BLOCK else 0
        room = min(_BLOCK, _BLOCK + 1 - count + folded) if self._sums else _BLOCK
        ends = np.array(upcoming[:room], dtype=float)
        if not self._checked:
            for k in (ends[0] - self._times[-1], ends[-1]):
                check_consistent(self._kernels, k, _next_step)
            self._checked = True
        if self._sums and (folded or self._times[0] > 0):
            self._pass_over_modes(self._sums, folded, ends)
        self._weigh_recent(ends)
        self._planned, self._next = ends.tolist(), 0

    def _weigh_recent(self, ends: np.ndarray) -> None:
        times = np.concatenate([self._times, ends])
        k, count = np.diff(times), len(self._times) - 1
        i, p = np.nonzero(np.tri(len(ends), len(k), count - 1, dtype=bool))
        n = i + count
        self._weights = np.zeros((len(ends), len(self._kernels), len(k)))
        if len(n):
            weights = self._past_weights(times[n] - times[p + 1], k[n], k[p])
            if self._damping:
                weights *= np.exp(-self._damping * (times[n + 1] - times[p + 1]))
            self._weights[i, :, p] = weights.T
        self._own = own_weights(self._kernels, k[count:]).T

    def _pass_over_modes(self, sums: Exponentials, folded: int, ends: np.ndarray) -> None:
        """Fold the oldest recent steps into the modes, then read those for each planned step."""
        times, before = np.array(self._times), len(sums.rates)
        now, origin = times[-1], times[folded]
        transfer = sums.cover(now - origin, ends[-1])
        rates, damped = sums.rates[:, None], sums.rates[:, None] + self._damping
        if len(rates) > len(self._modes):
            self._modes = _with_room(self._modes[:before], len(rates) + 16)

        k = np.diff(times[: folded + 1])
        decay = np.exp(-damped * (origin - times[0]))
        gain = np.exp(-damped * (origin - times[1 : folded + 1])) * k * special.exprel(-rates * k)
        starts = np.append(now, ends[:-1])
        means = np.exp(-rates * (starts - origin) - self._damping * (ends - origin))
        means *= special.exprel(-rates * (ends - starts))
        reading = (means.T[:, None, :] * sums.weights).reshape(-1, len(rates))

        for first in range(0, self._modes.shape[1], _COLUMNS):
            columns = slice(first, first + _COLUMNS)
            modes = self._modes[: len(rates), columns]
            if transfer is not None:
                modes[:] = transfer @ self._modes[:before, columns]
            if folded:
                modes *= decay
                modes += gain @ self._recent[:folded, columns]
            np.matmul(reading, modes, out=self._far[: len(reading), columns])
        if folded:
            self._recent[0] = self._recent[folded]
            del self._times[:folded]


def _next_step(kernel: Kernel, k: float) -> float:
    return float(past_weights([kernel], np.zeros(1), np.array([k]), np.array([k])).item())


def _with_room(rows: np.ndarray, count: int) -> np.ndarray:
    """A copy with ``count`` rows. The added ones take no memory until they are written."""
    result = np.empty((count, rows.shape[1]))
    result[: len(rows)] = rows
    return result
