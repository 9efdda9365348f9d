"""The terms of an equation, whose sum is the load."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import ufl

from .._space.matrices import Matrix
from .._time.galerkin.span import Span
from .._time.operators import TimeOperator


class Product(NamedTuple):
    """A part of a term's derivative on a step, which takes X to ``in_time @ X @ in_space.T``.

    Attributes:
        in_time: Of shape (degree + 1, degree + 1).
        in_space: A fixed matrix, or the entries of a Jacobian at the keys of its source.
    """

    in_time: np.ndarray
    in_space: Matrix | np.ndarray


class Term(Protocol):
    """One term on one step, where the solution is ``span.origin`` plus a polynomial change.

    Polynomials have the shape (degree + 1, unknowns). All methods are collective.
    """

    def add_residual(self, span: Span, change: np.ndarray, out: np.ndarray) -> None:
        """Add the term's polynomial to ``out``."""

    def linearise(self, span: Span, change: np.ndarray) -> list[Product]:
        """The derivative of that polynomial by the change, as a sum."""


class Linearisation(NamedTuple):
    """An operator in time and a matrix that say what kind of term it is, to tell traits from.

    Attributes:
        is_fixed: Whether they are the term itself, and not its derivative at a typical state.
    """

    operator: TimeOperator
    matrix: Matrix
    is_fixed: bool


@dataclass(frozen=True, eq=False)
class LinearTerm:
    """A `Term` that is an operator in time times a fixed matrix.

    Attributes:
        matrix: Of the unknowns. Terms with equal forms share it.
        form, dof_matrix: As the user gave it, and assembled on all dofs.
    """

    operator: TimeOperator
    matrix: Matrix
    form: ufl.Form
    dof_matrix: Matrix

    def add_residual(self, span: Span, change: np.ndarray, out: np.ndarray) -> None:
        self.matrix.add_product(span.apply(self.operator, change), out)

    def linearise(self, span: Span, change: np.ndarray) -> list[Product]:
        return [Product(span.matrices[self.operator], self.matrix)]

    @functools.cached_property
    def absolute(self) -> Matrix:
        """The absolute values of its matrix. Collective when it is first asked for."""
        return self.matrix.absolute()
