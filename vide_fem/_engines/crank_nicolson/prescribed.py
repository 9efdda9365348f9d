"""Stepping along times that are known in advance."""

from typing import Any

from mpi4py import MPI

import numpy as np

from ..._equation.norms import scale_of
from ..._space.parallel import summed
from ..._time.crank_nicolson.weights import own_weights
from ..._time.legendre import SIDE
from ..leaps import Leaps
from ..nodes import FOLLOWED, Nodes
from .stepper import Stepper
from .tolerance import size_of

_LOST = 0.2  # Boundary values that stray by this part of their range in a step would leave ringing.
_STIFF = 1000  # A dof is stiff if it settles in this much less than the time to the next restart.
_ROUGH = 0.15  # A difference between neighbours of this part of the range is a discontinuity.


class Prescribed:
    """Takes a `Stepper` through the nodes, with an Euler step at the start and after each jump.

    Crank-Nicolson never damps the stiffest part of rough data, and the first steps of a graded
    grid are too short to do it. With ``damps``, a discontinuous start gets Euler steps at 1/4,
    1/8, 1/16, ... of the way, which keep second order. Milder roughness gets two at half way, and
    only if the solution is found to ring.

    ``misfits`` tell how far the boundary values stray from a line in each step. Where that is far,
    the step takes their true mean; and where it is very far, it and the next are Euler steps.
    """

    def __init__(self, stepper: Stepper, nodes: Nodes, misfits: np.ndarray) -> None:
        self._stepper, self._nodes, self._times = stepper, nodes, nodes.times
        times, damps = nodes.times, nodes.automatic
        self._averaged = set(np.flatnonzero(misfits > FOLLOWED).tolist())
        self._lost = {i + j for i in np.flatnonzero(misfits > _LOST).tolist() for j in (0, 1)}
        starts = [0, *np.searchsorted(times, nodes.restarts).tolist()]
        self._stops = dict(zip(starts, [*starts[1:], len(times) - 1], strict=True))
        self._damps = damps
        self._checks = {(a + b) // 2 for a, b in self._stops.items() if damps and b - a >= 16}
        self._leaps = Leaps(stepper.context, len(times) - 1, 2)
        self._scale = 0.0  # Of the solution, on the steps that have missed something.
        self._index = 0
        self._damped: list[int] = []  # The coming steps that damp.

    @property
    def fraction(self) -> float:
        """How much of the work is done."""
        return self._index / (len(self._times) - 1)

    @property
    def damping(self) -> bool:
        """Whether the coming step is there to stop ringing."""
        return self._index in self._damped or self._index in self._lost

    def attempt(self) -> bool:
        """Take the step to the next node. Collective."""
        stepper, i = self._stepper, self._index
        restart = i in self._stops and stepper.t <= float(self._times[i]) * (1 + 1e-14)
        if restart:
            count, self._damped = self._stops[i] - i, []
            if self._damps and count >= 6 and self._is_rough(self._times[i + count] - stepper.t):
                offsets = {count >> shift for shift in range(2, count.bit_length())}
                self._damped = [i + offset for offset in (*offsets, count // 4 + 1)]
        elif i in self._checks and self._rings():
            self._damped = [i, i + 1]
        step = stepper.attempt(self._times[i + 1 :], restart or self.damping, i in self._averaged)
        equation = stepper.context.equation
        if equation.switches and not self._leaps.has_warned:
            change = stepper.missed_change(step, stepper.U)
            if change is not None:  # The stepper measures only now and then.
                self._scale = max(self._scale, float(scale_of(*size_of(equation, step.U))))
            self._leaps.after_step(step.start, step.end, change, max(stepper.scale, self._scale))
        return True

    def accept(self) -> None:
        """Commit it. Collective."""
        self._stepper.accept()
        self._index += 1

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and no arrays, from which to `restore`."""
        return {"damped": [self._times[i] for i in self._damped]}, {}

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from the stepper's time, which need not be one of the nodes."""
        self._damped = np.flatnonzero(np.isin(self._times, data.get("damped", []))).tolist()
        self._index = self._nodes.index(self._stepper.t)

    def _is_rough(self, span: float) -> bool:
        """Whether the solution jumps from one dof to the next, where the operators are stiff."""
        context, U = self._stepper.context, self._stepper.U.copy()
        mass, *others = context.equation.pencil.matrices
        soon = self._stepper.t * (1 + SIDE) + max(1e-30 * span, min(self._nodes.blur, span / 100))
        U[context.equation.boundary.held] = context.equation.boundary.at(soon)
        memory = own_weights(self._stepper.means.kernels, np.array([span]))[:, 0].tolist()
        factors = [1.0] * (len(others) - len(memory)) + memory
        product, diagonal = np.zeros((2, len(U)))
        for factor, K in zip(factors, others, strict=True):
            product += factor * (K.times(U) - U * K.times(np.ones_like(U)))
            diagonal += factor * K.diagonal
        stiff = span * diagonal > _STIFF * mass.diagonal
        stiff[context.equation.boundary.held] = False
        values = np.append(U, context.equation.boundary.at(self._stepper.t + 0.3 * span))
        found = [np.abs(product[stiff] / diagonal[stiff]), values, -values]
        largest = np.array([x.max(initial=-np.inf) for x in found])
        context.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        jump, high, minus_low = largest.tolist()
        return jump > _ROUGH * (high + minus_low) + 1e-9 * abs(high)

    def _rings(self) -> bool:
        """Whether the last three third differences are large, alternate, and hardly decay."""
        stepper = self._stepper
        norms = stepper.context.equation.norms
        if len(stepper.past) < 6:
            return False
        past = np.array([x.values for x in stepper.past])
        differences = np.diff(past, 3, axis=0)
        gram = summed(stepper.context.comm, differences * norms.volumes @ differences.T)
        a, b, c = np.sqrt(np.diag(gram)).tolist()
        # Ringing well below the scheme's own error, about k^2 u'' / 10, does no harm.
        bend = norms.solution(past[5] - 2 * past[3] + past[1]) / 4
        harmless = max(bend / 10, max(1e-6, 3 * stepper.rtol) * stepper.scale)
        return c > max(8 * harmless, a / 3) and gram[0, 1] < -a * b / 2 and gram[1, 2] < -b * c / 2
