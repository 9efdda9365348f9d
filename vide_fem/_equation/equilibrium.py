"""Whether the loads balance on the motions that nothing resists."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from .._errors import InputError
from .._space.parallel import anywhere, largest, summed
from .._time.galerkin.span import Span
from .._time.operators import TimeOperator
from .free_motions import FreeMotions
from .norms import Fields
from .null_space import HOLD, Motion

# Of the sum of the sizes of all forces: the net force that is put down to the mesh.
_BY_QUADRATURE = 1e-4
_BY_INTERPOLATION = 0.05  # Where boundary values or another field supply the forces.
_MENTIONED = 0.01  # Of those: the net force from which the run warns.
_ROUNDING = 1e-11  # Of all of a field's loads, at their largest: a net force that is 0.
_NO_FLOW = 1e-6  # Of the flow if all of a boundary had the largest speed, likewise.


class Equilibrium:
    """Refuses a step on which a net force acts on a free motion. All methods are collective.

    Args:
        operators: Those of the linear terms.
        multiplier_fields: As `Traits` has them.
        load_sizes: If loads may have cancelled on periodic sides: for a time and the unknowns,
            gives the sum of their sizes before that, for each field.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        free_motions: FreeMotions,
        operators: Sequence[TimeOperator],
        fields: Fields,
        multiplier_fields: np.ndarray,
        end: float,
        load_sizes: Callable[[float, np.ndarray], np.ndarray] | None,
        warn: Callable[[str], None],
    ) -> None:
        self._comm = comm
        self._motions = motions = free_motions.motions
        self._values = free_motions.values
        self._operators = operators
        self._gains = np.abs([*(operator.gain(1 / end) for operator in operators), 1.0])
        self._fields = fields
        self._load_sizes = load_sizes
        self._warn = warn
        self._field = np.array([motion.field for motion in motions])
        self._is_pressure = multiplier_fields[self._field]
        is_fed = np.array([anywhere(comm, len(motion.columns)) for motion in motions])
        self._limits = np.where(is_fed | self._is_pressure, _BY_INTERPOLATION, _BY_QUADRATURE)
        self._largest_loads = np.zeros(fields.count)
        self._has_warned = False

    def check(self, span: Span, change: np.ndarray, right: np.ndarray) -> None:
        """Look at a solved step, whose right side is the polynomial ``right``."""
        sizes = np.abs(right).sum(axis=0)
        self._largest_loads = np.maximum(self._largest_loads, self._fields.sums(sizes))
        net, gross = self._forces(span, change, right, sizes)
        shares = self._shares(net, gross)
        if self._load_sizes is not None and np.any(shares > _MENTIONED * self._limits):
            for share in (0.382, 0.999):
                t = span.start + share * span.length
                sizes = self._load_sizes(t, span.origin + change[0])
                self._largest_loads = np.fmax(self._largest_loads, sizes)
            shares = self._shares(net, gross)

        for i in np.flatnonzero(shares > self._limits).tolist():
            raise InputError(_refusal(self._motions[i], self._is_pressure[i], shares[i], span))
        noticed = np.flatnonzero((shares > _MENTIONED * self._limits) & ~self._is_pressure)
        if len(noticed) and not self._has_warned:
            self._has_warned = True
            self._warn(
                f"Nothing resists {self._motions[noticed[0]].name}, and the loads on it are out of "
                f"balance by {shares[noticed[0]]:.0e} of their size after t = {span.start:g}. That "
                "is spread evenly over the body. If it is not from the mesh, check the loads."
            )

    def _forces(
        self, span: Span, change: np.ndarray, right: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each motion, the net force on a step, and the sum of the sizes of all forces."""
        speeds = self._largest_values(span.origin + change[0])
        net = right @ self._values.T
        gross = np.abs(self._values) @ sizes
        noise = np.zeros(len(self._motions))
        for i, motion in enumerate(self._motions):
            columns = motion.columns
            for j, weights in enumerate(motion.weights):
                if j < len(self._operators):
                    argument = span.apply(self._operators[j], change, columns)
                    net[:, i] -= argument @ weights
                else:  # A Jacobian. The net force of its source is in the right side already.
                    argument = change[:, columns]
                    argument[0] += span.origin[columns]
                gross[i] += np.abs(argument).sum(axis=0) @ np.abs(weights)
                noise[i] += self._gains[j] * np.abs(weights) @ speeds[self._fields.of[columns]]
        totals = summed(self._comm, np.vstack([gross, noise, net]))
        return np.abs(totals[2:]).max(axis=0) - _NO_FLOW * totals[1], totals[0]

    def _shares(self, net: np.ndarray, gross: np.ndarray) -> np.ndarray:
        """For each motion, the net force beyond rounding over the sum of the sizes of all."""
        excess = np.maximum(net - _ROUNDING * self._largest_loads[self._field], 0)
        return np.divide(excess, gross, out=np.zeros_like(gross), where=gross > 0)

    def _largest_values(self, unknowns: np.ndarray) -> np.ndarray:
        fields = self._fields
        own = [np.abs(unknowns[fields.of == i]).max(initial=0) for i in range(fields.count)]
        return largest(self._comm, np.array(own))


def singular(motion: Motion) -> str:
    """How a message about a free motion starts."""
    kind = "a rigid motion" if motion.is_vector else "a constant"
    return f"The system is singular: {kind} can be added to the solution"


def _refusal(motion: Motion, is_pressure: bool, share: float, span: Span) -> str:
    if is_pressure:
        return (
            "The constraint has no solution: the boundary values or the source put a net flow "
            "into a closed, incompressible body. Balance them, or leave an outlet free."
        )
    return (
        f"{singular(motion)}. Nothing resists {motion.name}, and the loads on it are out of "
        f"balance by {share:.1e} of their size between t = {span.start:g} and {span.end:g}. "
        f"Balance them, refine the mesh if they balance on paper, add a mass, or {HOLD}."
    )
