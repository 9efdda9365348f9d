"""What becomes of a disturbance, which the solution itself need not show.

The thin leading edge of a front sets its speed, and a seed may lie beside a much larger solution.
A faint wave may ride on a strong one. A step that is long enough to damp what should grow, or
should last, has a small jump and causes a large error.
"""

import math

import numpy as np
from scipy import optimize

from ..._space.parallel import anywhere, summed
from ..._time.galerkin.weights import rounded
from ..._time.operators import viscosities
from .step import Step, jump
from .stepper import Stepper

EDGE = 1.5  # The leading edge of a front grows about so much faster than a constant would.
_ROUNDING = 1e-15  # Of the solution: what an iterative solver leaves everywhere, at best.


class Amplification:
    """Keeps an iterative solver's errors so small that their growth does no harm. Collective.

    Those errors are spread over the mesh, and act as seeds ahead of a front. A direct solver's are
    small wherever the solution is.
    """

    def __init__(self, stepper: Stepper, rtol: float, end: float) -> None:
        self._stepper, self._rtol, self._end = stepper, rtol, end
        self._rate = math.inf  # Until a step has shown it.
        self._gained = 0.0  # The logarithm of how far a disturbance has outgrown the solution.

    @property
    def caution(self) -> float:
        """The share of its usual error that the solver may leave in the coming step."""
        to_come = EDGE * self._rate * (self._end - self._stepper.t)
        return min(max(math.exp(-to_come), _ROUNDING / self._rtol), 1.0)

    def take(self, step: Step, gain: float) -> None:
        """Count an accepted step, over which the solution's size rose by the factor ``gain``."""
        self._rate = growth_rate(self._stepper, step, 1 / self._end)
        k, before = step.end - step.start, self._gained
        self._gained = max(before + self._rate * k - math.log(gain), 0.0)
        if before <= math.log(100 * self._rtol / _ROUNDING) < self._gained:
            self._stepper.system.warn(
                f"By t = {step.end:.3g} a disturbance can have grown {math.exp(self._gained):.0e} "
                "times more than the solution, as it does ahead of a front. Rounding errors may "
                "exceed the tolerance from then on. Compare with a run at another tolerance."
            )
        if not self._rate:
            self._gained = 0.0

    def save(self) -> list[float]:
        """Plain data from which to `restore`."""
        return [min(self._rate, 1e300), self._gained]

    def restore(self, data: list[float]) -> None:
        """Continue from what `save` gave."""
        self._rate, self._gained = data


def damping_ratio(stepper: Stepper, step: Step) -> float:
    """The share of the forces on a step's jump that damp it: 0 in a wave, 1 in diffusion."""
    operators, matrix = stepper.system.operators, stepper.matrix
    gains, z = stepper.gains(step), jump(step.X)
    terms, rate = len(operators.matrices), len(step.X) / rounded(step.end - step.start)
    z[stepper.system.boundary.dofs] = 0
    highest = max(x.order for x in operators.in_time)
    if highest > 1 and operators.fields > 1:  # The energies of fields do not compare.
        return 0.0
    forces = [j for j, x in enumerate(operators.in_time) if x.order < highest or not x.derivative]
    parts = [(operators.matrices[j].petsc, operators.matrices[j].symmetric) for j in forces]
    viscous = viscosities(operators.in_time, rate)[forces].tolist()
    if len(gains) > terms:
        matrix.set(np.eye(len(gains))[-1])
        parts, viscous = [*parts, (matrix.petsc, False)], [*viscous, 2 - max(highest, 1)]
        forces.append(terms)
    if all(symmetric for _, symmetric in parts) and len(set(viscous)) < 2:
        return viscous[0] if viscous else 1.0
    sums, mass = np.zeros((3, len(parts))), operators.reference
    for j, (K, symmetric) in enumerate(parts):
        forward, backward = np.zeros((2, len(z)))
        operators.layout.add_product(K, z, forward)
        if not symmetric:
            operators.layout.add_product(K, z, backward, transposed=True)
            sums[1:, j] = np.sum((forward - backward) ** 2 / mass) / 4, z**2 @ mass
        sums[0, j] = z @ forward
    energies, skew, inertia = summed(operators.comm, sums)
    energies, turning = (
        np.abs(gains[forces] * energies),
        np.abs(gains[forces]) * np.sqrt(skew * inertia),
    )
    total = energies.sum() + turning.sum()
    return float(energies @ viscous / total) if total > 0 else 1.0


def growth_rate(stepper: Stepper, step: Step, at_least: float) -> float:
    """A low estimate of the fastest rate in a step, or 0 if it is below ``at_least``. Collective.

    It is that of a disturbance which lies where a constant would grow, smoothed by one solve.
    """
    system, matrix = stepper.system, stepper.matrix
    operators, inert = system.operators, stepper.structure.inert
    terms, gains = len(operators.matrices), stepper.gains(step)

    def times(c: np.ndarray, values: np.ndarray) -> np.ndarray:
        matrix.set(c)
        product = np.zeros_like(values)
        operators.layout.add_product(matrix.petsc, values, product)
        return product

    derivatives = np.array([x.derivative > 0 for x in operators.in_time])
    drive = -times(gains * np.append(~derivatives, [1] * (len(gains) - terms)), 1.0 * inert) * inert
    resistance = (derivatives * operators.gains(at_least)) @ [
        K.diagonal for K in operators.matrices
    ]
    if not anywhere(system.comm, np.any(drive > np.abs(resistance))):
        return 0.0
    R = np.zeros_like(step.X)
    R[0] = np.maximum(drive, 0)
    v = stepper.solve_roughly(step.C, gains, R)[0]
    energies = summed(system.comm, np.array([v @ times(c, v) for c in np.eye(len(gains))]))

    def balance(rate: float) -> float:
        return operators.gains(rate) @ energies[:terms] - energies[terms:].sum()

    if balance(at_least) >= 0:
        return 0.0
    fastest = next((x for x in at_least * 4.0 ** np.arange(1, 30) if balance(x) > 0), None)
    return 0.0 if fastest is None else optimize.brentq(balance, at_least, fastest, rtol=1e-2)
