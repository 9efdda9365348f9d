"""What is known of one discontinuous Galerkin step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._time.legendre import at_start


@dataclass
class Step:
    """The terms of a step's equation. X, memory and F have a row for each degree.

    Attributes:
        old, new: The values just after its start, and at its end.
        X: The solution less ``old``.
        C, memory: For each term its matrix in time, and for each kernel what X does not decide.
        before: Rows for the value and the rate just before the start, as far as terms need them.
    """

    start: float
    end: float
    old: np.ndarray
    new: np.ndarray
    X: np.ndarray
    C: np.ndarray
    memory: np.ndarray
    F: np.ndarray
    before: np.ndarray

    @property
    def U(self) -> np.ndarray:
        """The solution's coefficients, in a new array."""
        U = self.X.copy()
        U[0] += self.old
        return U


def jump(X: np.ndarray) -> np.ndarray:
    """The jump at the start of a step."""
    return at_start(len(X) - 1) @ X


# The error that the solver may leave in a step. The other arguments are those of the solver's.
Allowance = Callable[[Step, np.ndarray, np.ndarray], float]
