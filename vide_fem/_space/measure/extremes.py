"""The largest and least values of a function on a part of the mesh, between its nodes too."""

from collections.abc import Iterator

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from ..._errors import InputError
from ..problem.spaces import family, is_nodal

_CANDIDATES = 32  # Cells that are searched: more than meet at a corner.
_SHRINKING, _ROUNDS = 0.6, 14  # They leave an error of 1e-6 of that of the first lattice.


class Extremes:
    """Searches some cells, or some facets, of dimension ``dim``. Collective."""

    def __init__(self, V: fem.FunctionSpace, dim: int, entities: np.ndarray) -> None:
        domain, top = V.mesh, V.mesh.topology.dim
        if not is_nodal(V):
            raise InputError(f"Extremes need Lagrange elements, and V has {family(V)} elements.")
        self._V, cell = V, domain.basix_cell()
        self._cells, sides = entities, np.zeros(len(entities), dtype=int)
        if dim < top:
            domain.topology.create_connectivity(top, dim)
            facets = domain.topology.connectivity(top, dim).array
            self._cells, sides = np.nonzero(
                np.isin(facets, entities).reshape(-1, len(basix.topology(cell)[dim]))
            )
        self._sides, self._corners = sides, basix.geometry(cell)[basix.topology(cell)[dim],]
        self._shares = np.ones((1, 1))  # Of the corners, in each point of a lattice.
        if dim:
            shape, degree = basix.cell.subentity_types(cell)[dim][0], _degree(V)
            even = basix.LatticeType.equispaced
            points = basix.create_lattice(shape, 1 if degree < 2 else 2 * degree + 1, even, True)
            linear = basix.create_element(basix.ElementFamily.P, shape, 1)
            self._shares = linear.tabulate(0, points)[0, :, :, 0]

    def __call__(self, u: fem.Function, sign: float) -> np.ndarray:
        """The maximum of each component, or with the sign -1 the minimum."""
        found = np.array([self._largest(W, sign * u.x.array) for W in _components(self._V)])
        self._V.mesh.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return sign * found

    def _largest(self, W: fem.FunctionSpace, array: np.ndarray) -> float:
        if not len(self._cells):
            return -np.inf
        element, dofs = W.element.basix_element, array[W.dofmap.list[self._cells]]

        def basis(corners: np.ndarray) -> np.ndarray:
            points = (self._shares @ corners).reshape(-1, corners.shape[-1])
            return element.tabulate(0, points).reshape(len(corners), len(self._shares), -1)

        best = np.empty(len(dofs))
        for side, table in enumerate(basis(self._corners)):
            best[self._sides == side] = (dofs[self._sides == side] @ table.T).max(axis=1)
        chosen = np.argsort(best)[-_CANDIDATES:]
        corners, largest = self._corners[self._sides[chosen]], best.max()
        for _ in range(_ROUNDS if _degree(W) > 1 else 0):
            values = (basis(corners) @ dofs[chosen, :, None])[..., 0]
            centres = self._shares[values.argmax(axis=1), None] @ corners
            corners, largest = (
                centres + _SHRINKING * (corners - centres),
                max(largest, values.max()),
            )
        return float(largest)


def _degree(V: fem.FunctionSpace) -> int:
    return V.ufl_element().embedded_superdegree


def _components(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not V.num_sub_spaces:
        yield V
    for i in range(V.num_sub_spaces):
        yield from _components(V.sub(i))
