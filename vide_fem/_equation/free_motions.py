"""Motions that no term resists: the level of a pressure is fixed, and others are refused."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._errors import InputError, SolveError
from .._space.matrices import Matrix
from .._space.parallel import summed
from .._space.problem.spaces import width
from .constraints import Constraints
from .norms import Fields
from .terms import Linearisation

_ZERO = 1e-13  # Of the sizes of its terms: a sum that is meant as 0.
_LEAK = 0.05  # Of all flow through the boundary: a net inflow that interpolation cannot explain.
_HOPELESS = 1e12  # The amplification of rounding at which no digit that matters is left.
_TYPICAL_RATE = 3e4  # Over the span: that at which the system is examined.
_SINGULAR = (
    "The system is singular: {}. Hold each body with Dirichlet conditions, or add a term that "
    "resists{}."
)
_STABLE = ". With a constraint, use a stable pair of elements such as Taylor-Hood"


class FreeMotions:
    """Finds the fields whose level is free, and makes the system regular for them. Collective.

    Args:
        nodal: In a nodal space, the component and the point of each unknown.

    Attributes:
        rate: That of the solution for which the system is examined.
        pinned, springs: As `Pencil` has them.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        terms: Sequence[Linearisation],
        constraints: Constraints,
        fields: Fields,
        unit_mass: Matrix,
        nodal: tuple[np.ndarray, np.ndarray] | None,
        end: float,
    ) -> None:
        layout = constraints.layout
        self.rate = _TYPICAL_RATE / end
        self._comm = layout.comm
        self._terms = terms
        self._fields = fields
        self._held = constraints.held
        self._free = constraints.free.astype(float)
        self._gains = np.abs([term.operator.gain(self.rate) for term in terms])
        self._absolute: list[Matrix] = []
        self.pinned = np.zeros(0, dtype=int)
        self.springs = np.zeros((sum(term.is_fixed for term in terms), 0))
        self._levels = np.empty((0, layout.size))
        if nodal is not None:
            self._find_levels(V, *nodal)
        weights = unit_mass.times(self._levels)
        self._means = weights / summed(self._comm, np.sum(weights * self._levels, axis=1))[:, None]
        outward = sum(x.matrix.times(self._levels, transposed=True) for x in terms if x.is_fixed)
        self._outlets = np.abs(outward)[:, self._held]
        self._gross = np.abs(outward).sum(axis=1)
        self._forget_magnitudes()

    def balance(self, residual: np.ndarray) -> np.ndarray:
        """Spread evenly what the rows add up to on each free level. Returns those sums."""
        if not len(self._levels):
            return np.zeros((len(residual), 0))
        net = summed(self._comm, residual @ self._levels.T)
        residual -= net @ self._means
        return net

    def check_balance(self, net: np.ndarray, solution: np.ndarray, load: np.ndarray) -> None:
        """Refuse sums from `balance` that are too large for these polynomials of a step."""
        if not len(self._levels):
            return
        flows = self._outlets @ np.abs(solution[:, self._held]).sum(axis=0)
        flows = summed(self._comm, flows + self._levels @ np.abs(load).sum(axis=0))
        leaks = np.where(flows > 0, np.abs(net[0]) - _LEAK * flows, 0.0)
        if not np.any(leaks > 0):
            return
        forces = self._magnitudes(solution[0]).sum(axis=0)
        largest = np.abs(solution).max(initial=0)
        noise = summed(self._comm, self._gross * largest + self._levels @ forces)
        if np.any(leaks > 1e-6 * noise):
            raise InputError(
                "The constraint has no solution: the boundary values or the source put a net flow "
                "into a closed, incompressible body. Balance them, or leave an outlet free."
            )

    def remove(self, origin: np.ndarray, change: np.ndarray) -> None:
        """Give each free field of ``origin`` plus the polynomial ``change`` the mean 0."""
        if len(self._levels):
            means = summed(self._comm, np.vstack([change, origin]) @ self._means.T)
            means[0] += means[-1]
            change -= means[:-1] @ self._levels

    def check_regular(self, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        """Refuse a system that is singular in any other way, as a direct solver at `rate` shows."""
        draw = np.random.default_rng(self._terms[0].matrix.layout.first).normal
        x = self._free
        sizes = []
        try:
            for i in range(3):  # The first solve finds the fields' units.
                forces = self._gains @ self._magnitudes(x)
                sizes.append(self._fields.sums(forces))
                x = solve(forces * draw(size=len(forces))) if i < 2 else x
        except SolveError:
            sizes = [np.ones(1), np.full(1, np.inf)]
        self._forget_magnitudes()
        if not np.all(sizes[-1] <= _HOPELESS * sizes[-2]):
            raise InputError(_SINGULAR.format("it has many solutions, or none", _STABLE))

    def _magnitudes(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Each term's product with the free ``values`` if nothing cancelled, at the free ones."""
        self._absolute = self._absolute or [term.matrix.absolute() for term in self._terms]
        sizes = np.abs(values) * self._free
        return np.array([K.times(sizes, transposed) for K in self._absolute]) * self._free

    def _forget_magnitudes(self) -> None:
        while self._absolute:
            self._absolute.pop().petsc.destroy()

    def _find_levels(self, V: fem.FunctionSpace, component: np.ndarray, points: np.ndarray) -> None:
        several = self._fields.count > 1
        total = self._terms[0].matrix.layout.total
        points = points - summed(self._comm, points.sum(axis=0)) / total
        first = 0
        for W in [V.sub(i) for i in range(self._fields.count)] if several else [V]:
            motions = [1.0 * (component == first + i) for i in range(width(W))]
            first += width(W)
            if width(W) == V.mesh.geometry.dim:
                pairs = zip(*np.triu_indices(width(W), 1), strict=True)
                motions += [motions[i] * points[:, j] - motions[j] * points[:, i] for i, j in pairs]
            if not self._is_unresisted(np.array(motions) * self._free):
                continue
            if not several or len(motions) > 1:
                what = "a rigid motion" if len(motions) > 1 else "a constant"
                raise InputError(_SINGULAR.format(f"{what} can be added to the solution", " it"))
            self._levels = np.vstack([self._levels, *motions])
            self._pin(motions[0])

    def _is_unresisted(self, motions: np.ndarray) -> bool:
        """Whether every term gives 0 for some combination of the motions."""
        comm = self._comm
        lengths = np.sqrt(summed(comm, np.sum(motions**2, axis=1)))
        motions = motions[lengths > 0] / lengths[lengths > 0, None]
        if not len(motions):
            return False
        images = []
        magnitudes = self._magnitudes(np.abs(motions).sum(axis=0))
        for term, sizes in zip(self._terms, magnitudes, strict=True):
            largest = comm.allreduce(float(sizes.max(initial=0)), MPI.MAX)
            images.append(term.matrix.times(motions) * self._free / (largest or 1.0))
        stacked = np.hstack(images)
        mix = comm.bcast(np.linalg.eigh(summed(comm, stacked @ stacked.T))[1][:, 0], root=0)
        found = [np.abs(mix @ x).max(initial=0) for x in (stacked, motions * lengths.min())]
        force, size = (comm.allreduce(float(x), MPI.MAX) for x in found)
        return force < _ZERO and size > 1e-6

    def _pin(self, level: np.ndarray) -> None:
        """Add a spring at one unknown. Once the equations balance, it carries no force."""
        comm = self._comm
        pinned = np.flatnonzero(level)[:1]
        if comm.rank != comm.allreduce(comm.rank if len(pinned) else comm.size, MPI.MIN):
            pinned = pinned[:0]
        unit = np.zeros_like(level)
        unit[pinned] = 1
        diagonal = self._gains @ np.abs([term.matrix.diagonal for term in self._terms])
        row = self._gains @ self._magnitudes(unit, transposed=True)
        column = self._gains @ self._magnitudes(unit)
        schur = row * column @ (1 / np.where(diagonal, diagonal, np.inf))
        stiffness = summed(comm, np.array([schur]))[0] or 1.0
        springs = np.outer(stiffness / self._gains[: len(self.springs)], np.ones(len(pinned)))
        self.pinned = np.append(self.pinned, pinned)
        self.springs = np.hstack([self.springs, springs])
