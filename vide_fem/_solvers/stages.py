"""Equations ``sum_j C_j X K_j^T = R``: small matrices C_j in time, large ones K_j in space.

X and R have a row for each stage and a column for each owned dof, and are 0 at the constrained
dofs. The K_j are the matrices of the terms, then any number of Jacobians.
"""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from .._equation.operators import Operators
from .banded import Band
from .combination import Combination
from .coupled import Coupled
from .projected import Projected

# The error that may be left. It is given the rows of X, in a few coordinates that keep norms, and
# the share of each term in the energy of the error; or only the norm of X, and no shares.
Allowance = Callable[[np.ndarray, np.ndarray], float]


class StageSolver(Protocol):
    """All methods are collective.

    Attributes:
        weights: Of the norm of errors, for a solver that holds each field to its own size.
    """

    iterative: bool
    weights: np.ndarray

    @property
    def counts(self) -> tuple[int, int, str]:
        """Factorisations, iterations, and the name of the method."""

    def set_jacobians(self, rows: list[np.ndarray]) -> None:
        """Replace the Jacobians, given as rows of the combination's table, the mean first."""

    def solve(self, C: np.ndarray, c: np.ndarray, R: np.ndarray, allowed: Allowance) -> np.ndarray:
        """X. ``c`` are real coefficients that stand for C, for the terms and the mean Jacobian."""

    def respond(self, c: np.ndarray, b: np.ndarray) -> np.ndarray:
        """About the solution for the real matrix with these coefficients."""

    def destroy(self) -> None:
        """Free the PETSc objects."""


def stage_solver(
    operators: Operators,
    matrix: Combination,
    dofs: np.ndarray,
    stages: int,
    petsc_options: Mapping[str, Any] | None,
) -> StageSolver:
    """A banded factorisation of the whole system where that is cheap, and else projection.

    Fields with different terms, as in a saddle point, have no energy for projection to rely on.
    """
    band = None if petsc_options else Band.if_cheap(operators, matrix, stages)
    kind = Coupled if operators.fields > 1 and not operators.classical else Projected
    return band or kind(operators, matrix, dofs, stages, petsc_options)
