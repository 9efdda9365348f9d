"""The assembled matrices of a problem."""

import math

from mpi4py import MPI

import numpy as np
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from .._errors import InputError
from .._space.matrices import Layout, Matrix, assemble
from .._space.parallel import anywhere, summed
from .._space.problem.problem import Problem
from .._space.problem.spaces import fields
from .._space.problem.terms import unit_mass

_LIKE_A_MASS = 0.3  # Of its trace: the least sum of such a matrix. That of a stiffness is near 0.


class Operators:
    """The terms of the equation, assembled, and the norms that go with them. Collective.

    Attributes:
        in_time, matrices: The two factors of each term. The mass comes first, if there is one.
        classical: Whether it is the paper's equation: a positive mass, and no other derivative.
        field, fields: The field of each dof in a mixed space, and their number.
        reference: A positive diagonal that stands for the mass, or is that of the mass.
        volumes: The diagonal of the unweighted mass matrix, which gives a cheap L2 norm.
    """

    def __init__(self, problem: Problem, end: float) -> None:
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
        self.field, self.fields = fields(V)
        plain = unit_mass(V)
        real = remove_complex_nodes(plain)  # As u * v * dx is written.
        pairs = zip(self.matrices, self.forms, strict=True)
        twins = [K for K, form in pairs if form.equals(plain) or form.equals(real)]
        self.unit_mass = twins[0] if twins else assemble("mass", plain, V, layout)
        self.volumes = self.unit_mass.diagonal
        first, *others = self.in_time
        mass = self.matrices[0].diagonal
        if problem.terms is None:
            self._check_mass(mass)
        self.classical = (
            (first.derivative, first.kernel) == (1, None)
            and not any(x.derivative for x in others)
            and not anywhere(self.comm, np.any(mass <= 0))
        )
        self._inert = {0: mass} if self.classical else self._masses()
        self.reference = mass
        if not self.classical:
            diagonals = [np.abs(K.diagonal) for K in self.matrices]
            whole, inertia = np.abs(self.gains(1 / end)) @ diagonals, self.inertia(1 / end)
            self.reference = np.where(inertia, inertia, np.where(whole, whole, self.volumes))
        self.residual_weights = self.volumes / self.reference**2
        self._work = np.empty(layout.size)

    def gains(self, rate: float) -> np.ndarray:
        """About the factor of each matrix, for a solution that varies at this rate."""
        return np.array([operator.gain(rate) for operator in self.in_time])

    def inertia(self, rate: float) -> np.ndarray:
        """The diagonal of those terms with a derivative that resist smooth changes too."""
        return self.inertia_of(self.gains(rate))

    def inertia_of(self, gains: np.ndarray) -> np.ndarray:
        """The same for these factors of the matrices."""
        return sum((abs(gains[j]) * x for j, x in self._inert.items()), np.zeros(self.layout.size))

    def responsiveness(self, rate: float) -> float:
        """A bound on the change by a brief impulse of `residual_norm` 1. Collective."""
        if self.classical:
            return 1.0
        with np.errstate(divide="ignore"):
            ratio = np.max(self.reference / self.inertia(rate), initial=0)
        return rate * self.comm.allreduce(float(ratio), MPI.MAX)

    def by_field(self, values: np.ndarray) -> np.ndarray:
        """The sums of owned values, or of each row of them, over each field. Collective."""
        sums = [np.bincount(self.field, row, self.fields) for row in np.atleast_2d(values)]
        return summed(self.comm, np.array(sums, dtype=float)).reshape(*values.shape[:-1], -1)

    def norm(self, values: np.ndarray) -> float:
        """The L2 norm, up to a factor that depends on the element. Collective."""
        return self._norm(values, self.volumes)

    def residual_norm(self, residual: np.ndarray) -> float:
        """About ``norm`` of M^-1 ``residual``: the rate of change that it causes. Collective."""
        return self._norm(residual, self.residual_weights)

    def _check_mass(self, diagonal: np.ndarray) -> None:
        positive, rest, negative = self.by_field(
            np.array([diagonal > 0, diagonal <= 0, diagonal < 0])
        )
        if np.any(positive * rest + negative) or not positive.any():
            raise InputError(
                "mass must be positive on the whole mesh, and is zero or negative at some dofs. "
                "Check the capacity in every region, and that no vertex rule meets degree 2. For "
                "a part with no mass, give terms=[(Derivative(1), form)] instead."
            )

    def _masses(self) -> dict[int, np.ndarray]:
        """The diagonals of the terms with a derivative, on the fields where they are a mass."""
        found = {}
        for j, K in enumerate(self.matrices):
            if self.in_time[j].derivative:
                ones = (self.field == np.arange(self.fields)[:, None]).astype(float)
                total, trace = self.by_field(
                    np.array([np.sum(ones * K.times(ones), 0), K.diagonal])
                )
                alike = total * trace > _LIKE_A_MASS * trace**2
                found[j] = np.abs(K.diagonal) * alike[self.field]
        return found

    def _norm(self, values: np.ndarray, weights: np.ndarray) -> float:
        square = np.multiply(values, weights, out=self._work).dot(values)
        if self.comm.size > 1:
            square = summed(self.comm, np.array([square]))[0]
        return math.sqrt(square)
