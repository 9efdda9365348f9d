"""Stepping along times that are known in advance."""

from typing import Any

from mpi4py import MPI

import numpy as np

from ..._space.parallel import summed
from ..._time.crank_nicolson.weights import own_weights
from ..._time.grids import NUDGE
from .stepper import Stepper


class Prescribed:
    """Takes a `Stepper` through ``times``, with an Euler step at the start and after each jump.

    Crank-Nicolson never damps the stiffest part of rough data, and the first steps of a graded
    grid are too short to do it. With ``damps``, a discontinuous start gets Euler steps at 1/4,
    1/8, 1/16, ... of the way, which keep second order. Milder roughness gets two at half way, and
    only if the solution is found to ring.
    """

    def __init__(self, stepper: Stepper, times: np.ndarray, damps: bool) -> None:
        self._stepper, self._times = stepper, times
        starts = [0, *np.searchsorted(times, stepper.system.jumps).tolist()]
        self._stops = dict(zip(starts, [*starts[1:], len(times) - 1], strict=True))
        self._damps = damps
        self._checks = {(a + b) // 2 for a, b in self._stops.items() if damps and b - a >= 16}
        self._index = 0
        self._damped: list[int] = []  # The coming steps that damp.

    @property
    def fraction(self) -> float:
        """How much of the work is done."""
        return self._index / (len(self._times) - 1)

    def advance(self) -> bool:
        """Take one step, unless the end is reached. Collective."""
        stepper, i = self._stepper, self._index
        if i + 1 == len(self._times):
            return False
        restart = i in self._stops and stepper.t <= float(self._times[i]) * (1 + 1e-14)
        if restart:
            count, self._damped = self._stops[i] - i, []
            if self._damps and count >= 6 and self._is_rough(self._times[i + count] - stepper.t):
                offsets = {count >> shift for shift in range(2, count.bit_length())}
                self._damped = [i + offset for offset in (*offsets, count // 4 + 1)]
        elif i in self._checks and self._rings():
            self._damped = [i, i + 1]
        stepper.attempt(self._times[i + 1 :], restart or i in self._damped)
        stepper.accept()
        stepper.system.stats.damping_steps += i in self._damped
        self._index += 1
        return True

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and no arrays, from which to `restore`."""
        return {"damped": [self._times[i] for i in self._damped]}, {}

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from the stepper's time, which need not be one of the nodes."""
        self._damped = np.flatnonzero(np.isin(self._times, data.get("damped", []))).tolist()
        t = self._stepper.t
        self._index = int(np.searchsorted(self._times, t * (1 + 1e-14), side="right")) - 1

    def _is_rough(self, span: float) -> bool:
        """Whether the solution jumps from one dof to the next, where the operators are stiff."""
        system, U = self._stepper.system, self._stepper.past[-1].copy()
        mass, *others = system.operators.matrices
        soon = self._stepper.t * (1 + NUDGE) + 1e-30 * span
        U[system.boundary.dofs] = system.boundary.at(soon)
        memory = own_weights(system.kernels, np.array([span]))[:, 0].tolist()
        factors = [1.0] * (len(others) - len(memory)) + memory
        product, diagonal = np.zeros((2, len(U)))
        for factor, K in zip(factors, others, strict=True):
            product += factor * (K.times(U) - U * K.times(np.ones_like(U)))
            diagonal += factor * K.diagonal
        stiff = span * diagonal > 1000 * mass.diagonal
        stiff[system.boundary.dofs] = False
        values = np.append(U, system.boundary.at(self._stepper.t + 0.3 * span))
        found = [np.abs(product[stiff] / diagonal[stiff]), values, -values]
        largest = np.array([x.max(initial=-np.inf) for x in found])
        system.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        jump, high, minus_low = largest.tolist()
        return jump > 0.15 * (high + minus_low) + 1e-9 * abs(high)

    def _rings(self) -> bool:
        """Whether the last three third differences are large, alternate, and hardly decay."""
        stepper, operators = self._stepper, self._stepper.system.operators
        if len(stepper.past) < 6:
            return False
        differences = np.diff(np.array(stepper.past), 3, axis=0)
        gram = summed(operators.comm, differences * operators.volumes @ differences.T)
        a, b, c = np.sqrt(np.diag(gram)).tolist()
        # Ringing well below the scheme's own error, about k^2 u'' / 10, does no harm.
        bend = operators.norm(stepper.past[5] - 2 * stepper.past[3] + stepper.past[1]) / 4
        harmless = max(bend / 10, max(1e-6, 3 * stepper.rtol) * stepper.scale)
        return c > max(8 * harmless, a / 3) and gram[0, 1] < -a * b / 2 and gram[1, 2] < -b * c / 2
