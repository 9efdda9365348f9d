"""The assembled matrices of a problem, and their combinations."""

import functools
import math

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..._errors import InputError
from ..parallel import anywhere, summed
from ..problem.problem import Problem
from .matrices import Layout, Matrix, assemble


class Operators:
    """M, then A if there is one, then each B_j, and the norms that go with them. Collective.

    Attributes:
        volumes: The diagonal of the unweighted mass matrix, which gives a cheap L2 norm.
    """

    def __init__(self, problem: Problem) -> None:
        V = problem.V
        self.layout = layout = Layout(V)
        self.comm, self.dimension = layout.comm, V.mesh.topology.dim
        unit = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        named = [("mass", unit if problem.mass is None else problem.mass)]
        named += [("A", problem._steady_A)] if problem._steady_A is not None else []
        named += [(f"The form of memory term {j}", B) for j, (_, B) in enumerate(problem.memory, 1)]
        self.forms = [form for _, form in named]
        self.matrices: list[Matrix] = []
        for name, form in named:
            twins = [
                K for K, other in zip(self.matrices, self.forms, strict=False) if other.equals(form)
            ]
            self.matrices.append(twins[0] if twins else assemble(name, form, V, layout))
        self.symmetric = all(K.symmetric for K in self.matrices)
        mass = self.matrices[0]
        if anywhere(self.comm, np.any(mass.diagonal <= 0)):
            raise InputError(
                "mass must be positive on the whole mesh, and is zero or negative at some dofs. "
                "Check the capacity in every region, and that no vertex rule meets degree 2."
            )
        self.unit_mass = mass if problem.mass is None else assemble("mass", unit, V, layout)
        self.volumes = self.unit_mass.diagonal
        self._residual_weights = self.volumes / mass.diagonal**2
        self._work = np.empty(layout.size)

    def norm(self, values: np.ndarray) -> float:
        """The L2 norm, up to a factor that depends on the element. Collective."""
        return self._norm(values, self.volumes)

    def residual_norm(self, residual: np.ndarray) -> float:
        """About ``norm`` of M^-1 ``residual``: the rate of change that it causes. Collective."""
        return self._norm(residual, self._residual_weights)

    def _norm(self, values: np.ndarray, weights: np.ndarray) -> float:
        square = np.multiply(values, weights, out=self._work).dot(values)
        if self.comm.size > 1:
            square = summed(self.comm, np.array([square]))[0]
        return math.sqrt(square)


class Combination:
    """``sum_j c_j K_j`` with constrained dofs decoupled, as one matrix that changes in place.

    With a ``jacobian``, its latest assembly is one more term. Collective.
    """

    def __init__(self, operators: Operators, dofs: np.ndarray, jacobian: fem.Form | None) -> None:
        self._layout = layout = operators.layout
        self._jacobian = jacobian
        terms = [K.entries() for K in operators.matrices]
        if jacobian is not None:
            keys, values = layout.entries(jacobian)
            terms.append((keys, np.zeros_like(values)))
        pattern = functools.reduce(_union, [keys for keys, _ in terms], layout.diagonal)

        # PETSc keeps the columns of other ranks in a second block.
        columns = pattern % layout.total - layout.first
        near = (columns >= 0) & (columns < layout.size)
        count = int(near.sum())
        position = np.where(near, np.cumsum(near) - 1, count + np.cumsum(~near) - 1)
        self._values = np.ones(len(pattern))
        csr: tuple = (*layout.compressed_rows(pattern[near], layout.first), self._values[:count])
        if layout.comm.size > 1:
            csr = (csr, (*layout.compressed_rows(pattern[~near]), self._values[count:]))
        sizes = (layout.size, layout.total)
        self.petsc = PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, layout.block, layout.comm)
        self.petsc.zeroRowsColumns((dofs + layout.first).astype(PETSc.IntType), 1.0)
        free = self._values != 0
        self._diagonal = position[np.searchsorted(pattern, layout.diagonal)]
        free[self._diagonal[dofs]] = False

        self._table = np.zeros((len(terms), len(pattern)))
        for row, (keys, values) in zip(self._table, terms, strict=True):
            places = position[np.searchsorted(pattern, keys)]
            row[places] = values * free[places]
        self._table[0, self._diagonal[dofs]] = operators.matrices[0].diagonal[dofs]
        if jacobian is not None:
            self._places, self._free = places, free[places]

    def set(self, coefficients: np.ndarray) -> None:
        """Take new coefficients."""
        np.dot(coefficients, self._table, out=self._values)

    def diagonal(self) -> np.ndarray:
        """The owned part of the present diagonal."""
        return self._values[self._diagonal]

    def assemble_jacobian(self) -> None:
        """Assemble the last term anew. Entries that are not finite, as of sqrt(0), become 0."""
        values = self._layout.entries(self._jacobian)[1]
        self._table[-1, self._places] = np.where(self._free & np.isfinite(values), values, 0.0)


def _union(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    keys = np.concatenate([a, b])
    keys.sort(kind="stable")
    return keys[np.diff(keys, prepend=-1) != 0]
