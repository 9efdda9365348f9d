"""Dirichlet values at any time."""

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..._errors import InputError
from ..parallel import anywhere
from .clock import Curve, clocks, reading, sample
from .problem import Dirichlet, Problem
from .separate import Separator
from .values import Interpolant, owned


def facets_of(domain: mesh.Mesh, facets: np.ndarray | None) -> np.ndarray:
    """The given local facets, checked, or the exterior ones. Collective."""
    topology, dim = domain.topology, domain.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    if facets is None:
        return mesh.exterior_facet_indices(topology)
    numbering = topology.index_map(dim - 1)
    if anywhere(domain.comm, np.any(facets >= numbering.size_local + numbering.num_ghosts)):
        raise InputError("Some facets are not in the mesh of V. Take them from the same mesh.")
    return facets


class Boundary:
    """The constrained dofs that this rank owns, and their values. Collective.

    Attributes:
        dofs: Their local indices.
        curves: The functions of time alone that the values contain.
    """

    def __init__(self, problem: Problem) -> None:
        V = problem.V
        holder = np.full(owned(V), -1)
        for i, bc in enumerate(problem.bcs):
            holder[_dofs_of(V, bc)] = i
        self.dofs = np.flatnonzero(holder >= 0)
        self._u = fem.Function(V)
        blocks = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
        separator = Separator(problem.t)
        self._factors: list[Curve] = []
        self._fixed, self._moving = [], []
        for i, bc in enumerate(problem.bcs):
            where = np.flatnonzero(holder[self.dofs] == i)
            marked = np.zeros(blocks, dtype=bool)
            marked[self.dofs[where] // V.dofmap.index_map_bs] = True
            cells = np.flatnonzero(marked[V.dofmap.list].any(axis=1)).astype(np.int32)
            spread, name = bc.component is not None, "A Dirichlet value"
            factors: list[Curve] = [np.ones_like]
            fixed = [bc.value]
            if isinstance(bc.value, ufl.core.expr.Expr) and clocks(bc.value, problem.t):
                parts = separator.expression(bc.value)
                factors, fixed = parts.curves, parts.fixed
                if parts.moving is not None:
                    moving = Interpolant(name, parts.moving, V, spread)
                    self._moving.append((moving, clocks(parts.moving, problem.t), where, cells))
            self._factors += factors
            self._fixed += [(Interpolant(name, x, V, spread), where, cells) for x in fixed]
        self.curves = separator.curves
        self.refresh()

    def refresh(self) -> None:
        """Interpolate the parts that do not change with time. Collective."""
        self._table = np.zeros((len(self._fixed), len(self.dofs)))
        for row, (interpolant, where, cells) in zip(self._table, self._fixed, strict=True):
            interpolant.write(self._u, cells)
            row[where] = self._u.x.array[self.dofs[where]]
        self._steady = None if self.curves or self._moving else self._table.sum(axis=0)

    def at(self, t: float) -> np.ndarray:
        """The values at ``dofs``. Collective."""
        if self._steady is not None:
            return self._steady
        values = sample(self._factors, np.array(t)) @ self._table
        for interpolant, timers, where, cells in self._moving:
            for clock in timers:
                clock.value = reading(clock, t)
            interpolant.write(self._u, cells)
            values[where] += self._u.x.array[self.dofs[where]]
        return values


def _dofs_of(V: fem.FunctionSpace, bc: Dirichlet) -> np.ndarray:
    facets = facets_of(V.mesh, None if bc.facets is None else np.asarray(bc.facets))
    blocks = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    if not anywhere(V.mesh.comm, len(blocks)):
        raise InputError(
            "A Dirichlet condition holds no dof. Check that its facets are not empty and that V "
            "is continuous, or leave the condition out."
        )
    size = V.dofmap.index_map_bs
    components = np.arange(size) if bc.component is None else [bc.component]
    dofs = np.add.outer(blocks * size, components).ravel()
    return dofs[dofs < owned(V)]
