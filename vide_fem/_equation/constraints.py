"""Which dofs are unknowns, and which of those are given: ``u = P x``, with some of x held."""

import numpy as np

from .._space.matrices import Layout, Matrix
from .._space.problem.boundary import held_dofs
from .._space.problem.problem import Problem


class Constraints:
    """Translates between the owned dofs of the space and the unknowns. All methods are collective.

    Engines and solvers see only unknowns. Arrays have dofs or unknowns along their last axis.

    Attributes:
        dofs, layout: How the dofs, and how the unknowns, are spread over the ranks.
        held: The owned unknowns that a Dirichlet condition gives. They keep their equations,
            whose residuals are the reactions.
        held_dofs: For each of those, the dof from which its value is read.
        holders: For each of those, the number of its condition in ``problem._dirichlet``.
        free: Marks the other unknowns.
    """

    def __init__(self, problem: Problem) -> None:
        self.dofs = Layout.of(problem.V)
        self.layout = self.dofs
        holder = np.full(self.layout.size, -1)
        for i, bc in enumerate(problem._dirichlet):
            holder[held_dofs(problem.V, bc)] = i
        self.free = holder < 0
        self.held = np.flatnonzero(holder >= 0)
        self.held_dofs = self.held
        self.holders = holder[self.held]

    def expand(self, unknowns: np.ndarray) -> np.ndarray:
        """The values at the dofs, ``P x``. It may be the same array."""
        return unknowns

    def select(self, values: np.ndarray) -> np.ndarray:
        """The unknowns among values at the dofs, which undoes `expand`. It may be the same."""
        return values

    def restrict(self, residual: np.ndarray) -> np.ndarray:
        """The equations of the unknowns from those of the dofs, ``P^T r``. It may be the same."""
        return residual

    def reduce(self, matrix: Matrix) -> Matrix:
        """The matrix of the unknowns from that of the dofs, ``P^T K P``."""
        return matrix

    def clear_held(self, residual: np.ndarray) -> None:
        """Drop the equations of the held unknowns. A NaN there stays, so that it is noticed."""
        residual[..., self.held] *= 0.0
