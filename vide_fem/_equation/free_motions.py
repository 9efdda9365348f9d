"""Motions that no term resists: the level of a pressure is fixed, and others are refused."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from .._errors import InputError, SolveError
from .._solvers.combination import Combination
from .._space.parallel import summed
from .._space.problem.spaces import components, is_nodal, positions, width
from .operators import Operators

_ZERO = 1e-13  # Of the sizes of its terms: a sum that is meant as 0.
_LEAK = 0.05  # Of all flow through the boundary: a net inflow that interpolation cannot explain.
_HOPELESS = 1e12  # The amplification of rounding at which no digit that matters is left.
_SINGULAR = (
    "The system is singular: {}. Hold each body with Dirichlet conditions, or add a term that "
    "resists{}."
)
_STABLE = ". With a constraint, use a stable pair of elements such as Taylor-Hood"


class Freedom:
    """Finds the fields whose level is free, and makes ``matrix`` regular for them. Collective."""

    def __init__(
        self, operators: Operators, matrix: Combination, held: np.ndarray, gains: np.ndarray
    ) -> None:
        self._operators, self._matrix, self._held, self._gains = operators, matrix, held, gains
        V, size, comm = operators.layout.space, operators.layout.size, operators.comm
        self._free = np.ones(size)
        self._free[held] = 0
        self._levels = np.empty((0, size))
        if not is_nodal(V):
            return
        own, first = components(V)[:size], 0
        points = np.repeat(positions(V), V.dofmap.index_map_bs, axis=0)[:size]
        points = points - summed(comm, points.sum(axis=0)) / operators.layout.total
        for W in [V.sub(i) for i in range(operators.fields)] if operators.fields > 1 else [V]:
            motions = [1.0 * (own == first + i) for i in range(width(W))]
            first += width(W)
            if width(W) == V.mesh.geometry.dim:
                pairs = zip(*np.triu_indices(width(W), 1), strict=True)
                motions += [motions[i] * points[:, j] - motions[j] * points[:, i] for i, j in pairs]
            if not self._is_unresisted(np.array(motions) * self._free):
                continue
            if operators.fields == 1 or len(motions) > 1:
                what = "a rigid motion" if len(motions) > 1 else "a constant"
                raise InputError(_SINGULAR.format(f"{what} can be added to the solution", " it"))
            self._levels = np.vstack([self._levels, *motions])
            self._pin(motions[0])
        weights = operators.unit_mass.times(self._levels)
        self._means = weights / summed(comm, np.sum(weights * self._levels, axis=1))[:, None]
        outward = np.zeros_like(self._levels)
        for K in operators.matrices:
            operators.layout.add_product(K.petsc, self._levels, outward, transposed=True)
        self._outlets, self._gross = np.abs(outward[:, held]), np.abs(outward).sum(axis=1)

    def balance(self, R: np.ndarray, U: Any = None, F: Any = None) -> None:
        """Spread evenly what the residual of each free level adds up to. If it is that of a
        solution ``U`` under the load ``F``, this must be little."""
        if not len(self._levels):
            return
        comm = self._operators.comm
        net = summed(comm, R @ self._levels.T)
        R -= net @ self._means
        if U is None:
            return
        flows = self._outlets @ np.abs(U[:, self._held]).sum(axis=0)
        flows = summed(comm, flows + self._levels @ np.abs(F).sum(axis=0))
        leaks = np.where(flows > 0, np.abs(net[0]) - _LEAK * flows, 0.0)
        if not np.any(leaks > 0):
            return
        rows = sum(self._matrix.magnitudes(j, U[0]) for j in range(len(self._gains)))
        noise = summed(comm, self._gross * np.abs(U).max(initial=0) + self._levels @ rows)
        if np.any(leaks > 1e-6 * noise):
            raise InputError(
                "The constraint has no solution: the boundary values or the source put a net flow "
                "into a closed, incompressible body. Balance them, or leave an outlet free."
            )

    def level(self, old: np.ndarray, X: np.ndarray) -> None:
        """Give each free field of ``old`` plus ``X`` the mean 0."""
        if len(self._levels):
            means = summed(self._operators.comm, np.vstack([X, old]) @ self._means.T)
            means[0] += means[-1]
            X -= means[:-1] @ self._levels

    def check(self, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        """Refuse a matrix that is singular in any other way, as a direct ``solve`` shows."""
        operators, terms = self._operators, range(len(self._gains))
        draw = np.random.default_rng(operators.layout.first).normal
        x, sizes = self._free, []
        try:
            for i in range(3):  # The first solve finds the fields' units.
                b = np.abs(self._gains) @ [self._matrix.magnitudes(j, x) for j in terms]
                sizes.append(operators.by_field(b * self._free))
                x = solve(b * self._free * draw(size=len(b))) if i < 2 else x
        except SolveError:
            sizes = [np.ones(1), np.full(1, np.inf)]
        if not np.all(sizes[-1] <= _HOPELESS * sizes[-2]):
            raise InputError(_SINGULAR.format("it has many solutions, or none", _STABLE))

    def _is_unresisted(self, motions: np.ndarray) -> bool:
        """Whether every term gives 0 for some combination of the motions."""
        comm, matrix, images = self._operators.comm, self._matrix, []
        lengths = np.sqrt(summed(comm, np.sum(motions**2, axis=1)))
        motions = motions[lengths > 0] / lengths[lengths > 0, None]
        if not len(motions):
            return False
        for j, row in enumerate(np.eye(len(matrix.table))):
            sizes, image = matrix.magnitudes(j, np.abs(motions).sum(axis=0)), 0 * motions
            matrix.set(row)
            self._operators.layout.add_product(matrix.petsc, motions, image)
            images.append(image / (comm.allreduce(float(sizes.max(initial=0)), MPI.MAX) or 1.0))
        stacked = np.hstack(images)
        mix = comm.bcast(np.linalg.eigh(summed(comm, stacked @ stacked.T))[1][:, 0], root=0)
        found = [np.abs(mix @ x).max(initial=0) for x in (stacked, motions * lengths.min())]
        force, size = (comm.allreduce(float(x), MPI.MAX) for x in found)
        return force < _ZERO and size > 1e-6

    def _pin(self, level: np.ndarray) -> None:
        """Add a spring at one dof. Once the equations balance, it carries no force."""
        operators, matrix, gains = self._operators, self._matrix, np.abs(self._gains)
        dofs, comm = np.flatnonzero(level)[:1], operators.comm
        if comm.rank != comm.allreduce(comm.rank if len(dofs) else comm.size, MPI.MIN):
            dofs = dofs[:0]
        unit, diagonal = np.zeros_like(level), gains @ np.abs(matrix.diagonals())
        unit[dofs] = 1
        row, column = (
            gains @ [matrix.magnitudes(j, unit, turned) for j in range(len(gains))]
            for turned in (True, False)
        )
        stiffness = summed(
            comm, np.array([row * column @ (1 / np.where(diagonal, diagonal, np.inf))])
        )
        matrix.add_to_diagonals(dofs, (stiffness[0] or 1.0) / gains[: len(operators.matrices)])
