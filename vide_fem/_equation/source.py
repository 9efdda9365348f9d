"""The part of the source that depends on the solution."""

import numpy as np
import ufl
from dolfinx import fem

from .._space.jit import compile_form
from .._space.matrices import Matrix
from .._space.parallel import summed
from .._space.problem.clock import clocks, set_clocks
from .._space.problem.formulas import formulas_of_form
from .._space.problem.problem import Problem
from .._space.problem.values import assign
from .._time.galerkin.span import Span
from .._time.legendre import basis, gauss
from .._time.operators import TimeOperator
from .._time.signals.curves import Curves
from .._time.signals.formula import curves_in, moves
from .._time.signals.waveform import Waveform
from .assembler import Assembler
from .constraints import Constraints
from .data import Resolution
from .norms import Norms
from .terms import Linearisation, Product


class Source:
    """f(u, t), which as a `Term` of the left side is -f. All methods are collective.

    Attributes:
        form: As UFL, in the Function ``problem._u``.
        waveform: What its coefficients do in time.
        is_linear: Whether it is linear in the solution, as the part of A that has t in it is.
        derivative_varies: Whether its derivative depends on time at a fixed solution.
        keys: Of the entries of its derivative, unless that is zero.
    """

    def __init__(
        self,
        problem: Problem,
        form: ufl.Form,
        assemble: Assembler,
        constraints: Constraints,
        norms: Norms,
        initial: np.ndarray,
        resolution: Resolution,
    ) -> None:
        assert problem._u is not None
        self.form = form
        self._u = problem._u
        self._assemble = assemble
        self._constraints = constraints
        self._compiled = compile_form(form)
        self._clocks = clocks(form, problem.t)
        self._accuracy = resolution.accuracy / 10  # Panels give a digit more than they ask.
        self._typical_time = 0.4321 * resolution.end
        generic = _generic_state(problem.V, constraints.expand(initial), constraints)
        self._typical_state = constraints.select(generic)
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, self._u))
        self.is_linear = all(x is not self._u for x in derivative.coefficients())
        self.derivative_varies = bool(clocks(derivative, problem.t))
        self.keys: np.ndarray | None = None
        if not derivative.empty():
            self._derivative = compile_form(derivative)
            self._matrix = fem.create_matrix(self._derivative)
            keys_of_dofs = constraints.dofs.keys(self._matrix)
            self._owned_entries = len(keys_of_dofs)
            self.keys, self._reduce = constraints.reduction(keys_of_dofs)
        formulas = []
        if self._clocks:
            assign(self._u, generic)
            formulas = formulas_of_form(form, problem.t, problem.V.mesh)
        self.waveform: Waveform = Curves(curves_in(formulas), resolution.end)
        if any(map(moves, formulas)):
            self.waveform = resolution.panels(self._at_typical_state, formulas, norms.residual)

    def __call__(self, t: float, unknowns: np.ndarray) -> np.ndarray:
        """Its value, valid until the next assembly."""
        self._show(t, unknowns)
        return self._assemble(self._compiled)

    def derivative(self, t: float, unknowns: np.ndarray) -> np.ndarray:
        """The entries that go with `keys`. Those not finite, as of sqrt(0), become 0."""
        assert self.keys is not None
        self._show(t, unknowns)
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, self._derivative)
        self._matrix.scatter_reverse()
        entries = self._matrix.data[: self._owned_entries]
        return self._reduce(np.where(np.isfinite(entries), entries, 0.0))

    def typical_derivative(self) -> np.ndarray:
        """The same at a time and a state at which nothing vanishes by chance."""
        return self.derivative(self._typical_time, self._typical_state)

    def as_matrix(self, entries: np.ndarray) -> Matrix:
        """The derivative that has these entries."""
        assert self.keys is not None
        return Matrix.from_entries(self._constraints.layout, self.keys, entries)

    def typical(self) -> list[Linearisation]:
        """What it adds to the left side's derivative at that state, unless that is zero."""
        if self.keys is None:
            return []
        return [Linearisation(TimeOperator(), self.as_matrix(-self.typical_derivative()), False)]

    def rule(self, start: float, end: float, degree: int) -> tuple[np.ndarray, ...]:
        """Times, positions and weights that integrate its coefficients times a polynomial."""
        if self.waveform.varies:
            return self.waveform.rule(start, end, degree, self._accuracy)
        positions, weights = gauss(degree // 2 + 1)
        return start + (end - start) * positions, positions, weights

    def add_residual(self, span: Span, change: np.ndarray, out: np.ndarray) -> None:
        times, positions, weights = self.rule(span.start, span.end, 2 * span.degree)
        polynomials = basis(positions, span.degree)
        with np.errstate(all="ignore"):
            for t, weight, phi in zip(times.tolist(), weights, polynomials, strict=True):
                out -= np.outer(weight * phi, self(t, span.origin + phi @ change))

    def linearise(self, span: Span, change: np.ndarray) -> list[Product]:
        """A product for each Legendre coefficient of the Jacobian in time, its mean first."""
        if self.keys is None:
            return []
        times, positions, weights = self.rule(span.start, span.end, 2 * span.degree)
        phi = basis(positions, span.degree)
        psi = basis(positions, min(len(positions) - 1, 2 * span.degree))
        coefficients = np.zeros((psi.shape[1], len(self.keys)))
        for i, t in enumerate(times.tolist()):
            entries = self.derivative(t, span.origin + phi[i] @ change)
            for total, factor in zip(coefficients, weights[i] * psi[i], strict=True):
                total += factor * entries
        in_time = -np.einsum("q,qj,qm,ql->jml", weights, psi, phi, phi)
        return list(map(Product, in_time, coefficients))

    def _show(self, t: float, unknowns: np.ndarray) -> None:
        set_clocks(self._clocks, t)
        assign(self._u, self._constraints.expand(unknowns))

    def _at_typical_state(self, t: float) -> np.ndarray:
        return np.nan_to_num(self(t, self._typical_state), posinf=0.0, neginf=0.0)


def _generic_state(
    V: fem.FunctionSpace, initial: np.ndarray, constraints: Constraints
) -> np.ndarray:
    """The initial dofs plus a smooth bump, at which no term of the source vanishes by chance."""
    comm = constraints.dofs.comm
    total = constraints.dofs.total
    block = constraints.dofs.block
    phase = np.arange(len(initial), dtype=float)
    if not V.ufl_element().is_mixed and V.element.interpolation_ident:
        x = V.tabulate_dof_coordinates()[: len(initial) // block]
        x = x - summed(comm, x.sum(axis=0)) * block / total
        extent = np.sqrt(summed(comm, np.array([np.sum(x * x)]))[0] * block / total)
        phase = np.add.outer(x @ [1.1, 0.7, 0.9] / (extent or 1.0), range(block)).ravel()
    size = np.sqrt(summed(comm, np.array([initial @ initial]))[0] / total)
    return initial + (size or 1.0) * (0.1 + 0.05 * np.sin(phase + 0.3))
