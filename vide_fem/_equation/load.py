"""The source of a problem: the part that is known in advance, and the part with the solution."""

import functools
import operator

import numpy as np
import ufl
from dolfinx import fem, la

from .._space.jit import compile_form
from .._space.parallel import summed
from .._space.problem.clock import Constant, clocks, set_clocks
from .._space.problem.formulas import formulas_of_form
from .._space.problem.problem import Problem
from .._space.problem.separate import Parts, Separator
from .._space.problem.spaces import owned
from .._space.problem.values import assign
from .._time.legendre import gauss
from .._time.signals.course import Course
from .._time.signals.curves import Curves
from .._time.signals.formula import curves_in, moves
from .data import Data, Resolution
from .operators import Operators


class _Assembler:
    """Assembles linear forms into one vector, and counts how often."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        self._array, self._size, self.count = self._vector.array, owned(V), 0

    def __call__(self, form: fem.Form) -> np.ndarray:
        self.count += 1
        self._array[:] = 0
        fem.assemble_vector(self._array, form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._array[: self._size]


class Load(Data):
    """The source, whose functions of time times fixed forms are assembled once. Collective.

    Attributes:
        nonlinear: The part that depends on the solution, if there is one.
    """

    def __init__(
        self, problem: Problem, operators: Operators, initial: np.ndarray, resolution: Resolution
    ) -> None:
        V, self._size, self._assemble = problem.V, len(initial), _Assembler(problem.V)
        separator = Separator(problem.t, problem._u)
        parts = Parts() if problem._source is None else separator.form(problem._source)
        self.factors = Curves(parts.curves, resolution.end)
        if parts.fixed:  # One compilation for all of them; a Constant selects.
            self._selector = Constant(V.mesh, np.zeros(len(parts.fixed)))
            terms = [_times(self._selector[i], form) for i, form in enumerate(parts.fixed)]
            self._fixed = compile_form(functools.reduce(operator.add, terms))
        if parts.moving is not None:
            self._moving, self._clocks = compile_form(parts.moving), clocks(parts.moving, problem.t)
            formulas = formulas_of_form(parts.moving, problem.t, V.mesh)
            weights = np.sqrt(operators.residual_weights)
            self.moving = resolution.panels(self.moving_at, formulas, operators.comm, weights)
        self.nonlinear = None
        if parts.nonlinear is not None:
            self.nonlinear = Nonlinear(
                parts.nonlinear, problem, operators, initial, resolution, self._assemble
            )
        self.refresh()

    @property
    def assemblies(self) -> int:
        """The passes over the cells so far."""
        return self._assemble.count

    def refresh(self) -> None:
        self.table = np.zeros((len(self.factors.formulas), self._size))
        for i, row in enumerate(self.table):
            self._selector.value[:] = np.eye(len(self.table))[i]
            row[:] = self._assemble(self._fixed)

    def moving_at(self, t: float) -> np.ndarray:
        set_clocks(self._clocks, t)
        return self._assemble(self._moving)


class Nonlinear:
    """The part of the source that depends on the solution. All methods are collective.

    Attributes:
        course: What its coefficients do in time.
        jacobian: The keys of the entries of its derivative, unless that is zero.
    """

    def __init__(
        self,
        form: ufl.Form,
        problem: Problem,
        operators: Operators,
        initial: np.ndarray,
        resolution: Resolution,
        assemble: _Assembler,
    ) -> None:
        assert problem._u is not None
        self._u, self._layout, self._assemble = problem._u, operators.layout, assemble
        self._form, self._clocks = compile_form(form), clocks(form, problem.t)
        self._accuracy = resolution.accuracy / 10  # Panels give a digit more than they ask.
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, self._u))
        self.jacobian: np.ndarray | None = None
        if not derivative.empty():
            self._derivative = compile_form(derivative)
            self._matrix = fem.create_matrix(self._derivative)
            self.jacobian = self._layout.keys(self._matrix)
        formulas = []
        self._trial = functools.partial(_generic_state, problem.V, initial, operators)
        if self._clocks:
            trial = self._trial()
            assign(self._u, trial)
            formulas = formulas_of_form(form, problem.t, problem.V.mesh)
        self.course: Course = Curves(curves_in(formulas), resolution.end)
        if any(map(moves, formulas)):
            self.course = resolution.panels(
                lambda t: np.nan_to_num(self(t, trial), posinf=0.0, neginf=0.0),
                formulas,
                operators.comm,
                np.sqrt(operators.residual_weights),
            )

    def __call__(self, t: float, U: np.ndarray) -> np.ndarray:
        """Its value, valid until the next assembly."""
        set_clocks(self._clocks, t)
        assign(self._u, U)
        return self._assemble(self._form)

    def derivative(self, t: float, U: np.ndarray) -> np.ndarray:
        """The values that go with `jacobian`, valid until the next call."""
        assert self.jacobian is not None
        set_clocks(self._clocks, t)
        assign(self._u, U)
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, self._derivative)
        self._matrix.scatter_reverse()
        return self._matrix.data[: len(self.jacobian)]

    def typical_derivative(self, end: float) -> np.ndarray:
        """The same at a time before ``end`` and a state at which nothing vanishes by chance."""
        return self.derivative(0.4321 * end, self._trial())

    def rule(self, start: float, end: float, degree: int) -> tuple[np.ndarray, ...]:
        """Times, positions and weights that integrate its coefficients times a polynomial."""
        if self.course.varies:
            return self.course.rule(start, end, degree, self._accuracy)
        s, weights = gauss(degree // 2 + 1)
        return start + (end - start) * s, s, weights


def _generic_state(V: fem.FunctionSpace, initial: np.ndarray, operators: Operators) -> np.ndarray:
    """The initial value plus a smooth bump, at which no term of the source vanishes by chance."""
    comm, total, block = operators.comm, operators.layout.total, V.dofmap.index_map_bs
    phase = np.arange(len(initial), dtype=float)
    if not V.ufl_element().is_mixed and V.element.interpolation_ident:
        x = V.tabulate_dof_coordinates()[: len(initial) // block]
        x = x - summed(comm, x.sum(axis=0)) * block / total
        extent = np.sqrt(summed(comm, np.array([np.sum(x * x)]))[0] * block / total)
        phase = np.add.outer(x @ [1.1, 0.7, 0.9] / (extent or 1.0), range(block)).ravel()
    size = np.sqrt(summed(comm, np.array([initial @ initial]))[0] / total)
    return initial + (size or 1.0) * (0.1 + 0.05 * np.sin(phase + 0.3))


def _times(factor: ufl.core.expr.Expr, form: ufl.Form) -> ufl.Form:
    return ufl.Form([i.reconstruct(integrand=factor * i.integrand()) for i in form.integrals()])
