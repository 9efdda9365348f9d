"""Systems that are singular because no term resists some motions, as of a body with no support.

Such a system has solutions only if its loads balance. It is solved with one unknown pinned for each
motion, at which the reaction is then 0, and the motions are taken out of the result.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._errors import InputError, SolveError
from .._space.matrices import Matrix
from .._space.parallel import summed
from .constraints import Constraints
from .norms import Fields
from .null_space import Motion
from .terms import Linearisation

_HOPELESS = 1e12  # The amplification of rounding at which no digit that matters is left.
TYPICAL_RATE = 3e4  # Over the span: that at which a system is examined.


class FreeMotions:
    """Makes a system regular for some motions. All methods are collective.

    Args:
        mass: The matrix of the product in which the solution is kept orthogonal to them.

    Attributes:
        values: A row for each of the ``motions``.
        pinned: The owned unknowns that the solver is to leave alone.
        is_coupled: Whether other fields load the motions, as charges load a potential.
    """

    def __init__(self, motions: Sequence[Motion], mass: Matrix) -> None:
        self.motions = motions
        self.values = np.array([motion.values for motion in motions])
        self.is_coupled = any(motion.is_coupled for motion in motions)
        self._comm = mass.layout.comm
        weights = mass.times(self.values)
        # Their products with a vector are how much it has of each motion.
        self._duals = np.linalg.solve(summed(self._comm, weights @ self.values.T), weights)
        self.pinned = self._supports()

    def balance(self, residual: np.ndarray) -> None:
        """Spread evenly the net forces in some rows, and drop the equations that are left over."""
        residual -= summed(self._comm, residual @ self.values.T) @ self._duals
        residual[:, self.pinned] *= 0.0  # A NaN there stays, so that it is noticed.

    def remove(self, origin: np.ndarray, change: np.ndarray) -> None:
        """Alter the polynomial ``change``, so that with ``origin`` it has none of the motions."""
        amounts = summed(self._comm, np.vstack([change, origin]) @ self._duals.T)
        amounts[0] += amounts[-1]
        change -= amounts[:-1] @ self.values

    def part_of(self, unknowns: np.ndarray) -> np.ndarray:
        """The combination of the motions that is in a vector."""
        return summed(self._comm, self._duals @ unknowns) @ self.values

    def _supports(self) -> np.ndarray:
        """One unknown for each motion, where that is largest once the earlier ones are pinned."""
        rest = self.values.copy()
        pinned = []
        for i, row in enumerate(rest):
            sizes = np.abs(row)
            unknown = int(np.argmax(sizes)) if len(sizes) else 0
            owner = int(np.argmax(self._comm.allgather(sizes.max(initial=0))))
            is_mine = owner == self._comm.rank
            column = self._comm.bcast(rest[:, unknown].copy() if is_mine else None, root=owner)
            rest[i + 1 :] -= np.outer(column[i + 1 :] / column[i], row)
            if is_mine:
                pinned.append(unknown)
        return np.array(pinned, dtype=int)


def check_regular(
    terms: Sequence[Linearisation],
    constraints: Constraints,
    fields: Fields,
    rate: float,
    solve: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Refuse a system that is singular in any other way. Collective.

    Args:
        solve: Gives the response to some forces, for a solution that varies at ``rate``.
    """
    free = constraints.free.astype(float)
    gains = np.abs([term.operator.gain(rate) for term in terms])
    absolute = [term.matrix.absolute() for term in terms]
    draw = np.random.default_rng(constraints.layout.first).normal
    x = free
    sizes = []
    try:
        for i in range(3):  # The first solve finds the fields' units.
            forces = gains @ [K.times(np.abs(x) * free) for K in absolute] * free
            sizes.append(fields.sums(forces))
            x = solve(forces * draw(size=len(forces))) if i < 2 else x
    except SolveError:
        sizes = [np.ones(1), np.full(1, np.inf)]
    for K in absolute:
        K.petsc.destroy()
    if not np.all(sizes[-1] <= _HOPELESS * sizes[-2]):
        raise InputError(
            "The system is singular: it has many solutions, or none. Hold each body with Dirichlet "
            "conditions, or add a term that resists. With a constraint, use a stable pair of "
            "elements such as Taylor-Hood."
        )
