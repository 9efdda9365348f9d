"""The assembled matrices of a problem, and their combinations."""

import functools
import math

import numpy as np
from petsc4py import PETSc

from ..._errors import InputError
from ..parallel import anywhere, summed
from ..problem.problem import Problem, unit_mass
from .matrices import Layout, Matrix, assemble


class Operators:
    """The terms of the equation, assembled, and the norms that go with them. Collective.

    Attributes:
        in_time, matrices: The two factors of each term. The mass comes first.
        volumes: The diagonal of the unweighted mass matrix, which gives a cheap L2 norm.
    """

    def __init__(self, problem: Problem) -> None:
        V = problem.V
        self.layout = layout = Layout(V)
        self.comm, self.dimension = layout.comm, V.mesh.topology.dim
        self.in_time = [term.operator for term in problem._terms]
        self.forms = [term.form for term in problem._terms]
        self.matrices: list[Matrix] = []
        for term in problem._terms:
            done = zip(self.matrices, self.forms, strict=False)
            twins = [K for K, form in done if form.equals(term.form)]
            self.matrices.append(twins[0] if twins else assemble(term.name, term.form, V, layout))
        self.symmetric = all(K.symmetric for K in self.matrices)
        mass = self.matrices[0]
        if anywhere(self.comm, np.any(mass.diagonal <= 0)):
            raise InputError(
                "mass must be positive on the whole mesh, and is zero or negative at some dofs. "
                "Check the capacity in every region, and that no vertex rule meets degree 2."
            )
        self.unit_mass = mass if problem.mass is None else assemble("mass", unit_mass(V), V, layout)
        self.volumes = self.unit_mass.diagonal
        self.residual_weights = self.volumes / mass.diagonal**2
        self._work = np.empty(layout.size)

    def gains(self, rate: float) -> np.ndarray:
        """About the factor of each matrix, for a solution that varies at this rate."""
        return np.array([operator.gain(rate) for operator in self.in_time])

    def norm(self, values: np.ndarray) -> float:
        """The L2 norm, up to a factor that depends on the element. Collective."""
        return self._norm(values, self.volumes)

    def residual_norm(self, residual: np.ndarray) -> float:
        """About ``norm`` of M^-1 ``residual``: the rate of change that it causes. Collective."""
        return self._norm(residual, self.residual_weights)

    def _norm(self, values: np.ndarray, weights: np.ndarray) -> float:
        square = np.multiply(values, weights, out=self._work).dot(values)
        if self.comm.size > 1:
            square = summed(self.comm, np.array([square]))[0]
        return math.sqrt(square)


class Combination:
    """``sum_j c_j K_j`` with constrained dofs decoupled, as one matrix that changes in place.

    With the keys of a ``jacobian``, its latest values are one more term. Collective.

    Attributes:
        table: The entries of each term, in the order of `positions`.
    """

    def __init__(self, operators: Operators, dofs: np.ndarray, jacobian: np.ndarray | None) -> None:
        self._layout = layout = operators.layout
        terms = [K.entries() for K in operators.matrices]
        if jacobian is not None:
            terms.append((jacobian, np.zeros(len(jacobian))))
        pattern = functools.reduce(_union, [keys for keys, _ in terms], layout.diagonal)

        # PETSc keeps the columns of other ranks in a second block.
        columns = pattern % layout.total - layout.first
        near = (columns >= 0) & (columns < layout.size)
        count = int(near.sum())
        position = np.where(near, np.cumsum(near) - 1, count + np.cumsum(~near) - 1)
        self._near = layout.compressed_rows(pattern[near], layout.first)
        self._far = layout.compressed_rows(pattern[~near]) if layout.comm.size > 1 else ()
        self._values = np.ones(len(pattern))
        self.petsc = self.matrix(self._values)
        self.petsc.zeroRowsColumns((dofs + layout.first).astype(PETSc.IntType), 1.0)
        free = self._values != 0
        self._diagonal = position[np.searchsorted(pattern, layout.diagonal)]
        free[self._diagonal[dofs]] = False

        # Where the components are coupled, as in elasticity, multigrid needs the rotations too.
        coupled = layout.block > 1 and anywhere(
            layout.comm, np.any((pattern // layout.total - pattern % layout.total) % layout.block)
        )
        if coupled and (motions := layout.rigid_motions()) is not None:
            self.petsc.setNearNullSpace(motions)
            motions.destroy()

        self.table = np.zeros((len(terms), len(pattern)))
        for row, (keys, values) in zip(self.table, terms, strict=True):
            places = position[np.searchsorted(pattern, keys)]
            row[places] = values * free[places]
        self.table[0, self._diagonal[dofs]] = operators.matrices[0].diagonal[dofs]
        if jacobian is not None:
            self._places, self._free = places, free[places]

    def set(self, coefficients: np.ndarray) -> None:
        """Take new coefficients."""
        np.dot(coefficients, self.table, out=self._values)

    def diagonal(self) -> np.ndarray:
        """The owned part of the present diagonal."""
        return self._values[self._diagonal]

    def spread(self, jacobian: np.ndarray) -> np.ndarray:
        """A Jacobian's values as a row of `table`. Those not finite, as of sqrt(0), become 0."""
        row = np.zeros(len(self._values))
        row[self._places] = np.where(self._free & np.isfinite(jacobian), jacobian, 0.0)
        return row

    def matrix(self, row: np.ndarray) -> PETSc.Mat:
        """A matrix whose entries are held in ``row``, which is laid out as in `table`."""
        layout, count = self._layout, len(self._near[1])
        csr: tuple = (*self._near, row[:count])
        if self._far:
            csr = (csr, (*(x.copy() for x in self._far), row[count:]))  # PETSc renumbers these.
        sizes = (layout.size, layout.total)
        return PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, layout.block, layout.comm)

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The global row and column of each entry."""
        first, blocks = self._layout.first, [self._near, *([self._far] if self._far else [])]
        rows = [np.repeat(np.arange(len(x) - 1), np.diff(x)) + first for x, _ in blocks]
        columns = [x + shift for (_, x), shift in zip(blocks, (first, 0), strict=False)]
        return np.concatenate(rows), np.concatenate(columns)


def _union(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    keys = np.concatenate([a, b])
    keys.sort(kind="stable")
    return keys[np.diff(keys, prepend=-1) != 0]
