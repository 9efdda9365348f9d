"""The time operators of the terms on one step, with the past that they remember.

A first derivative is the polynomial's own, plus a delta for the jump at the start. A second
derivative is the same for the rate, which is the polynomial with the moments of the first. A jump
of the solution that is known in advance stays out of that rate, where it would drown all digits.
"""

from typing import Any

import numpy as np

from ..._space.parallel import anywhere
from ..._time.galerkin.history import History
from ..._time.galerkin.weights import derivative_matrix, rounded, slope_matrix
from ..._time.legendre import at_end, at_start
from ..system import System
from .step import Step

_HISTORY_SHARE = 0.03  # Of rtol. In a wave, the kernels' error becomes a growing error of phase.


class Terms:
    """Gives what each term's matrix multiplies, as Legendre coefficients.

    Attributes:
        before: `Step.before` for the coming step.
    """

    def __init__(self, system: System, degree: int, rtol: float) -> None:
        self._in_time, self._degree, size = system.operators.in_time, degree, len(system.initial)
        self._highest = max(x.derivative for x in self._in_time)
        needed = 0 if system.operators.classical else self._highest
        self.before = np.array([system.initial, system.initial_rate][:needed]).reshape(needed, size)
        # Kernels on the same derivative share a history, and stand together in `Step.memory`.
        groups: dict[tuple[int, bool], list[int]] = {(0, False): []}
        for j, x in enumerate(self._in_time):
            if x.kernel is not None:
                groups.setdefault((x.derivative, x.from_zero), []).append(j)
        self._remembering = [j for terms in groups.values() for j in terms]
        self._groups = groups
        error = max(_HISTORY_SHARE * rtol, 3e-14) if system.compressed else None
        self._comm = system.comm
        self._histories = {
            key: History([self._in_time[j].kernel for j in terms], degree, size, error, key[0])  # type: ignore[misc]
            for key, terms in groups.items()
        }

    @property
    def peak_vectors(self) -> int:
        """The most vectors that have held the histories."""
        return sum(history.peak_vectors for history in self._histories.values())

    def empty(self, start: float, end: float, old: np.ndarray, F: np.ndarray) -> Step:
        """A step with the load ``F`` on which nothing is known yet."""
        C = np.zeros((len(self._in_time), len(F), len(F)))
        memory = np.zeros((len(self._remembering), *F.shape))
        return Step(start, end, old, old, np.zeros_like(F), C, memory, F, self.before)

    def fill(self, step: Step) -> None:
        """Give a step its matrices in time, and what the past adds."""
        k, first = rounded(step.end - step.start), 0
        rate = derivative_matrix(self._degree) / k
        step.C[:] = [np.linalg.matrix_power(rate, x.derivative) for x in self._in_time]
        for key, terms in self._groups.items():
            if terms:
                memory = step.memory[first : (first := first + len(terms))]
                own = self._histories[key].read(step.end, memory)
                if key[0]:
                    matrix, impulses = self._derivative(step, *key)
                    memory += own[:, :, self._degree + 1 :] @ impulses
                    own = own @ matrix
                step.C[terms] = own

    def argument(self, step: Step, j: int) -> np.ndarray:
        """The time operator of term ``j``, applied to the solution."""
        x, argument = self._in_time[j], step.C[j] @ step.X
        if x.kernel is not None:
            argument += step.memory[self._remembering.index(j)]
            if not x.derivative:
                argument += np.outer(step.C[j, :, 0], step.old)
        elif not x.derivative:
            argument[0] += step.old
        elif self._highest == 2:  # The highest derivative has already passed a known jump on.
            known = step.old - step.before[0] if x.derivative == 1 else -step.before[1]
            argument += np.outer(at_start(self._degree) / rounded(step.end - step.start), known)
        return argument

    def without_impulse(self, step: Step, j: int) -> np.ndarray:
        """That of a whole derivative, less the delta at the step's start."""
        matrix = self._derivative(step, self._in_time[j].derivative, False)[0]
        return matrix[: self._degree + 1] @ step.X

    def commit(self, step: Step) -> None:
        """Make a step part of the past."""
        for key, terms in self._groups.items():
            if terms and key[0]:
                matrix, impulses = self._derivative(step, *key)
                rows = matrix @ step.X
                rows[self._degree + 1 :] += impulses
                if key[0] == 2 and anywhere(self._comm, impulses[1].any()):
                    self._histories[key].expect_jumps()
                self._histories[key].commit(step.end, rows)
            elif terms:
                self._histories[key].commit(step.end, step.U)
        if len(self.before):
            k = rounded(step.end - step.start)
            rate = at_end(self._degree) @ derivative_matrix(self._degree) / k @ step.X
            self.before = np.array([step.new, rate][: len(self.before)])

    def release(self) -> None:
        """Free the histories."""
        self._histories = {}

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and arrays with a column for each dof, from which to `restore`."""
        data, arrays = {}, dict[str, np.ndarray]()
        for key, history in self._histories.items():
            data[_prefix(*key) + "history"], own = history.save()
            arrays |= {_prefix(*key) + name: rows for name, rows in own.items()}
        return data, arrays | ({"next": self.before} if len(self.before) else {})

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from what `save` gave, which may be of a lower degree."""
        for key, history in self._histories.items():
            own = {name: arrays[_prefix(*key) + name] for name in ("recent", "modes")}
            history.restore(data[_prefix(*key) + "history"], own)
        self.before = arrays.get("next", self.before)

    def _derivative(self, step: Step, order: int, from_zero: bool) -> tuple[np.ndarray, np.ndarray]:
        """The matrix from X to the rows that `History` takes, and what to add to the impulses."""
        p, k = self._degree, rounded(step.end - step.start)
        matrix = np.vstack([slope_matrix(p) / k, at_start(p)])
        leap = step.old if from_zero and not step.start else step.old - step.before[0]
        if order == 1:
            return matrix, leap[None]
        matrix = np.vstack([matrix @ derivative_matrix(p) / k, np.zeros(p + 1)])
        return matrix, np.array([-step.before[1], leap])


def _prefix(derivative: int, from_zero: bool) -> str:
    return f"derivative {derivative}{' from zero' * from_zero} " if derivative else ""
