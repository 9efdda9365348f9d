"""The load, averaged over a step by a quadrature rule in time."""

import functools
import operator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from ..jit import compile_form
from .clock import Constant, clocks, reading, sample
from .problem import Problem
from .separate import Parts, Separator
from .values import assign, owned


class Load:
    """The source of a problem, in three parts. Collective.

    What is (function of time) x (fixed form) is assembled once. The rest is assembled on each
    step, for all ``points`` of the rule in one pass over the cells. With ``scaled``, the solution
    has its own factor at each point.

    Attributes:
        curves: The functions of time alone that the source contains.
        jacobian: The compiled derivative of the nonlinear part, or None.
    """

    def __init__(self, problem: Problem, points: int, scaled: bool) -> None:
        V, self._u = problem.V, problem._u
        separator = Separator(problem.t, self._u)
        parts = Parts() if problem._source is None else separator.form(problem._source)
        self.curves, self._factors = separator.curves, parts.curves
        self._size = owned(V)
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        self._fixed = self._moving = self._nonlinear = self.jacobian = None
        if parts.fixed:  # One compilation for all of them; a Constant selects.
            self._selector = Constant(V.mesh, np.zeros(len(parts.fixed)))
            terms = [_times(self._selector[i], form) for i, form in enumerate(parts.fixed)]
            self._fixed = compile_form(functools.reduce(operator.add, terms))
        if parts.moving is not None:
            self._moving = _Mean(parts.moving, problem, points, False)
        if parts.nonlinear is not None:
            self._nonlinear = _Mean(parts.nonlinear, problem, points, scaled)
            derivative = ufl.derivative(self._nonlinear.form, self._u)
            derivative = ufl.algorithms.expand_derivatives(derivative)
            if not derivative.empty():
                self.jacobian = compile_form(derivative)
        self.nonlinear = self._nonlinear is not None
        self.assemblies = 0
        self.refresh()

    def refresh(self) -> None:
        """Assemble the fixed forms."""
        self._table = np.zeros((len(self._factors), self._size))
        for i, row in enumerate(self._table):
            self._selector.value[:] = np.eye(len(self._table))[i]
            row[:] = self._assemble(self._fixed)

    def factors(self, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The mean of each function of time, for rules with a row a step."""
        with np.errstate(invalid="ignore"):
            return np.einsum("sp,spf->sf", weights, sample(self._factors, times))

    def linear(
        self, factors: np.ndarray, times: np.ndarray, weights: np.ndarray, out: np.ndarray
    ) -> None:
        """Write the mean of the parts that do not depend on the solution."""
        if len(factors) == 1:
            np.multiply(self._table[0], factors[0], out=out)
        else:
            np.dot(factors, self._table, out=out)
        if self._moving is not None:
            out += self._assemble(self._moving.at(times, weights))

    def of_solution(
        self, W: np.ndarray, times: np.ndarray, weights: np.ndarray, scales: np.ndarray
    ) -> np.ndarray:
        """The mean of the nonlinear part, valid until the next call. It also sets `jacobian`."""
        assert self._nonlinear is not None and self._u is not None
        assign(self._u, W)
        return self._assemble(self._nonlinear.at(times, weights, scales))

    def _assemble(self, form: fem.Form) -> np.ndarray:
        self.assemblies += 1
        self._vector.array[:] = 0
        fem.assemble_vector(self._vector.array, form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._size]


class _Mean:
    """A weighted sum of copies of a form, each with a time of its own."""

    def __init__(self, form: ufl.Form, problem: Problem, points: int, scaled: bool) -> None:
        self._clocks = clocks(form, problem.t)
        self._copies = points if self._clocks or scaled else 1
        # For each copy: its weight, the factor of the solution, and the readings of the clocks.
        width = 2 + len(self._clocks)
        self._data = Constant(problem.V.mesh, np.zeros(self._copies * width))
        terms = []
        for first in range(0, self._copies * width, width):
            mapping = {c: self._data[first + 2 + i] for i, c in enumerate(self._clocks)}
            if scaled:
                mapping[problem._u] = self._data[first + 1] * problem._u
            terms.append(_times(self._data[first], ufl.replace(form, mapping)))
        self.form = functools.reduce(operator.add, terms)
        self._compiled = compile_form(self.form)

    def at(self, times: np.ndarray, weights: np.ndarray, scales: Any = 1.0) -> fem.Form:
        data = self._data.value.reshape(self._copies, -1)
        data[:, 0] = weights if self._copies > 1 else weights.sum()
        data[:, 1] = scales if self._copies == len(times) else 1.0
        for i, clock in enumerate(self._clocks):
            data[:, 2 + i] = [reading(clock, time) for time in times]
        return self._compiled


def _times(factor: Any, form: ufl.Form) -> ufl.Form:
    return ufl.Form([i.reconstruct(integrand=factor * i.integrand()) for i in form.integrals()])
