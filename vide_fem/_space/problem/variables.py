"""UFL expressions as formulas in named variables, and the values of those at points of cells."""

from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes as node
from ufl.algorithms import expand_derivatives, expand_indices

from ..._time.signals.formula import Formula, parts_of
from ..compat import corners_of
from ..jit import compile_at
from .formulas import Translator


class Variables(Translator):
    """Translates any scalar expression. What it cannot take apart becomes a variable.

    Typical variables are a coordinate, or a component of a Function or of its gradient.

    Attributes:
        expressions: The UFL scalar of each variable so far.
    """

    def __init__(self, t: fem.Constant | None) -> None:
        super().__init__(t)
        self.expressions: dict[Formula, Any] = {}

    def formula(self, scalar: Any) -> Formula:
        """The formula of a scalar, which may be written with tensors and derivatives."""
        found = self(expand_indices(expand_derivatives(scalar)))
        assert found is not None
        return found

    def within(self, formulas: Iterable[Formula]) -> dict[Formula, Any]:
        """The variables of some formulas, each with its UFL scalar."""
        return {x: self.expressions[x] for x in parts_of(formulas) if x in self.expressions}

    def _other(self, e: Any) -> Formula:
        variable = Formula(spread=(np.zeros(1), np.zeros(1)))
        self.expressions[variable] = e
        return variable


class CornerValues:
    """Gives variables at the corners of cells, as seen from within each cell. Collective."""

    def __init__(self, variables: dict[Formula, Any], domain: mesh.Mesh) -> None:
        self._domain = domain
        self._axes = {x: axis for x, e in variables.items() if (axis := _axis(e)) is not None}
        self._others = [x for x in variables if x not in self._axes]
        if self._others:
            vector = ufl.as_vector([variables[x] for x in self._others])
            self._compiled = compile_at(vector, domain, basix.geometry(domain.basix_cell()))

    def __call__(self, cells: np.ndarray) -> dict[Formula, np.ndarray]:
        """For each variable an array (cell, corner). Not collective."""
        domain = self._domain
        x = domain.geometry.x[corners_of(domain, domain.topology.dim, cells)]
        found = {variable: x[..., axis] for variable, axis in self._axes.items()}
        if self._others:
            values = self._compiled.eval(domain, cells).reshape(*x.shape[:2], len(self._others))
            found |= {variable: values[..., i] for i, variable in enumerate(self._others)}
        return found


def _axis(e: Any) -> int | None:
    """Which coordinate a scalar is, if it is one."""
    if isinstance(e, node.Indexed) and isinstance(e.ufl_operands[0], node.SpatialCoordinate):
        return int(e.ufl_operands[1][0])
    return None
