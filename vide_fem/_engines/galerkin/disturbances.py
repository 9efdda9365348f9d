"""What becomes of a disturbance, which the solution itself need not show.

The thin leading edge of a front sets its speed, and a seed may lie beside a much larger solution.
A faint wave may ride on a strong one. A step that is long enough to damp what should grow, or
should last, has a small jump and causes a large error.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ..._errors import SolveError
from ..._space.matrices import Matrix
from ..._space.parallel import anywhere, largest, summed
from ..._space.problem.spaces import is_nodal, width
from ..._time.legendre import basis
from ..._time.operators import viscosities
from .step import Step
from .stepper import Stepper

_OCTAVE_PAIRS = 24  # Rates are sought up to 4^24 times the least.


def damping_ratio(stepper: Stepper, step: Step) -> float:
    """The share of the forces on a step's jump that damp it: 0 in a wave, 1 in diffusion."""
    equation = stepper.equation
    highest = max(x.order for x in equation.operators)
    if highest > 1 and equation.fields.count > 1:  # The energies of fields do not compare.
        return 0.0
    rate = step.span.rate
    forces = [
        (term.matrix, term.operator.gain(rate), viscosity)
        for term, viscosity in zip(
            equation.terms, viscosities(equation.operators, rate), strict=True
        )
        if term.operator.order < highest or not term.operator.derivative
    ]
    if jacobian := stepper.jacobian:
        forces.append((jacobian, 1.0, 2 - max(highest, 1)))
    if not forces:
        return 1.0
    matrices, gains, viscous = zip(*forces, strict=True)
    if all(K.symmetric for K in matrices) and len(set(viscous)) == 1:
        return float(viscous[0])
    free = equation.constraints.free
    mass = equation.norms.reference
    jump = step.jump * free
    sums = np.zeros((3, len(forces)))
    for j, K in enumerate(matrices):
        force = K.times(jump)
        sums[0, j] = jump @ force
        if not K.symmetric:
            skew = (force - K.times(jump, transposed=True)) * free / 2
            sums[1:, j] = np.sum(skew**2 / mass), jump**2 @ mass
    energies, skew_squares, inertia = summed(equation.comm, sums)
    energies = np.abs(gains * energies)
    total = energies.sum() + np.abs(gains) @ np.sqrt(skew_squares * inertia)
    return float(energies @ viscous / total) if total > 0 else 1.0


def growth_rate(stepper: Stepper, step: Step, sizes: np.ndarray, at_least: float) -> float:
    """A low estimate of the fastest rate in a step, or 0 if it is below ``at_least``. Collective.

    It is that of a disturbance which lies where a constant would grow, smoothed by one solve.

    Args:
        sizes: Of the fields, which tell how large a constant is in each.
    """
    source = stepper.equation.source
    if source is None or source.keys is None:
        return _growth_rate(stepper, step, None, sizes, at_least)
    # Newton's Jacobian may be old: it has no need for a new one while a disturbance is faint.
    rates = []
    span = step.span
    for position in (0.5, 1 - 1e-9) if source.waveform.varies else (0.5,):
        solution = span.origin + basis(position, span.degree) @ step.change
        entries = source.derivative(span.start + position * span.length, solution)
        jacobian = source.as_matrix(entries)
        rates.append(_growth_rate(stepper, step, jacobian, sizes, at_least))
        jacobian.petsc.destroy()
    return max(rates)


def _growth_rate(
    stepper: Stepper, step: Step, jacobian: Matrix | None, sizes: np.ndarray, at_least: float
) -> float:
    equation = stepper.equation
    constant = equation.traits.inert * (sizes / sizes.max())[equation.fields.of]
    drive = jacobian.times(constant) if jacobian else np.zeros_like(constant)
    resistance = np.zeros_like(constant)
    for term in equation.terms:
        if term.operator.derivative:
            resistance += term.operator.gain(at_least) * term.matrix.diagonal * constant
        else:
            drive -= term.operator.gain(step.span.rate) * term.matrix.times(constant)
    drive *= equation.traits.inert
    if not anywhere(equation.comm, np.any(drive > np.abs(resistance))):
        return 0.0
    push = np.zeros_like(step.change)
    push[0] = np.maximum(drive, 0)
    try:
        shape = stepper.solve_roughly(step.span, push)[0]
    except SolveError:  # On so long a step the matrix is indefinite.
        shape = push[0] / equation.norms.reference

    # With an amplitude for each component, the rate does not depend on the units of any.
    V = equation.problem.V
    part = equation.components if is_nodal(V) else equation.fields.of
    shapes = shape * ~equation.traits.multipliers * (part == np.arange(width(V))[:, None])
    heights = largest(equation.comm, np.abs(shapes).max(axis=1, initial=0))
    shapes = shapes[heights > 0] / heights[heights > 0, None]
    matrices = [*(term.matrix for term in equation.terms), *([jacobian] if jacobian else [])]
    energies = summed(equation.comm, np.array([shapes @ K.times(shapes).T for K in matrices]))
    if not len(shapes) or not np.isfinite(energies).all():
        return 0.0

    def stiffness(rate: float) -> np.ndarray:
        gains = np.append(equation.gains(rate), [-1.0] * bool(jacobian))
        return np.tensordot(gains, energies, 1)

    return fastest_root(stiffness, at_least)


def fastest_root(stiffness: Callable[[float], np.ndarray], at_least: float) -> float:
    """The largest rate at which a small matrix is singular, or 0 if none is above ``at_least``."""
    rates = at_least * 4.0 ** np.arange(_OCTAVE_PAIRS)
    matrices = np.array([stiffness(rate) for rate in rates])
    signs = np.linalg.slogdet(matrices)[0]
    crossings = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    if not len(crossings):
        return 0.0
    slower = crossings[-1]
    rows = np.abs(matrices[slower]).max(axis=1, keepdims=True)
    ends = rates[slower : slower + 2]
    return optimize.brentq(lambda rate: np.linalg.det(stiffness(rate) / rows), *ends, rtol=1e-2)
