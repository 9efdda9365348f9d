"""The heat of an insulated body, on steps so long that rounding would change it."""

import numpy as np

from .._space.parallel import summed
from .._space.problem.spaces import components, is_nodal, width
from .operators import Operators

_EPSILON = float(np.finfo(float).eps)
_ZERO = 100 * _EPSILON  # Of a matrix's diagonal: sums of its rows or columns that are meant as 0.
_FELT = 1e-4  # The share of the mass that rounding may be in a preconditioner.
_HARMLESS = 1e-11  # The share of the heat that rounding may change in a step.


class Conservation:
    """Keeps the content of each component that only the source changes. Collective.

    Where every term but the mass gives 0 for a constant, the mass alone sets the solution's mean.
    On a long step it is lost among the rounding errors of the other terms.
    """

    def __init__(self, operators: Operators, held: np.ndarray) -> None:
        self._operators, V, size = operators, operators.layout.space, operators.layout.size
        self._constants, comm = np.empty((0, size)), operators.comm
        self._stiffness = np.zeros(len(operators.matrices))
        if not is_nodal(V) or len(operators.matrices) == 1:
            return
        own = components(V)[:size]
        free = summed(comm, np.bincount(own[held], minlength=width(V)).astype(float)) == 0
        constants = (own == np.flatnonzero(free)[:, None]).astype(float)
        changed = np.zeros(len(constants))
        for K in operators.matrices[1:]:
            for transposed in (False, True):
                products = np.zeros_like(constants)
                operators.layout.add_product(K.petsc, constants, products, transposed)
                changed += np.any(np.abs(products) > _ZERO * np.abs(K.diagonal), axis=1)
        self._constants = constants[summed(comm, changed) == 0]
        self._weights = operators.matrices[0].times(self._constants)
        self._gram = summed(comm, self._weights @ self._constants.T)
        totals = summed(comm, np.array([np.abs(K.diagonal).sum() for K in operators.matrices]))
        self._stiffness[1:] = totals[1:] / totals[0]

    def matters(self, k: float) -> bool:
        """Whether rounding could change the content in a step of this length."""
        return self._lost(k) > _HARMLESS

    def heavier(self, k: float) -> float:
        """A factor of the mass, at least 1, with which a preconditioner is not singular."""
        return max(1.0, self._lost(k) / _FELT)

    def _lost(self, k: float) -> float:
        """The rounding errors of the other terms, over the mass's term."""
        if not len(self._constants):
            return 0.0
        return float(_EPSILON * k * self._stiffness @ self._operators.gains(1 / k))

    def correction(self, changes: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The constants to add to rows of ``changes``, so that the mass times each has the sum of
        its row of ``gains``."""
        lacking = self._constants @ gains.T - self._weights @ changes.T
        return (
            np.linalg.solve(self._gram, summed(self._operators.comm, lacking)).T @ self._constants
        )
