"""The total flux through a boundary, memory included.

No flux vector can be read from general UFL forms, and gradients at a boundary are inaccurate.
The weak form has the answer: the flux is the residual at the Dirichlet dofs, plus the boundary
integrals of the forms with the test function 1. So it also balances the heat content.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from .._errors import InputError
from .._space.jit import compile_form
from .._space.parallel import anywhere, summed
from .._space.problem.boundary import facets_of
from .._space.problem.clock import clocks, showing
from .._space.problem.problem import Problem
from .._space.problem.spaces import components, family, is_nodal, owned, width
from .._space.problem.values import assign
from .._time.legendre import SIDE
from .operators import Operators


class Flux:
    """The flux into the domain through some exterior facets. Collective."""

    def __init__(self, problem: Problem, operators: Operators, facets: np.ndarray | None) -> None:
        V = problem.V
        self._problem, self._operators = problem, operators
        if not is_nodal(V):
            raise InputError(f"A flux needs Lagrange elements, and V has {family(V)} elements.")
        self._components, self._width = components(V), width(V)
        exterior = facets_of(V.mesh, None)
        chosen = facets_of(V.mesh, facets)
        chosen = chosen[chosen < V.mesh.topology.index_map(V.mesh.topology.dim - 1).size_local]
        if anywhere(V.mesh.comm, len(np.setdiff1d(chosen, exterior))):
            raise InputError(
                "A flux is measured through exterior facets; some of these are inside."
            )

        # A dof where two Dirichlet parts meet is shared by the size of its facets in each.
        whole, part = np.zeros((2, owned(V)))
        for component in range(self._width):
            held = [
                exterior if bc.facets is None else np.intersect1d(bc.facets, exterior)
                for bc in problem.bcs
                if bc.component in (None, component)
            ]
            fixed = np.unique(np.concatenate([exterior[:0], *held]))
            own = self._components[: owned(V)] == component
            whole[own] = _facet_weights(V, fixed)[own]
            part[own] = _facet_weights(V, np.intersect1d(fixed, chosen))[own]
        self._share = np.divide(part, whole, out=part, where=whole > 0)

        self._argument = fem.Function(V)
        self._natural: list[tuple[int | None, fem.Form, list[Any]]] = []
        for j, form in [*enumerate(operators.forms), (None, problem._source)]:
            for integral in form.integrals_by_type("exterior_facet") if form is not None else ():
                piece = ufl.Form([_restricted(integral, V.mesh, chosen)])
                if j is not None:
                    piece = -ufl.action(piece, self._argument)
                elif problem._u is not None:
                    piece = ufl.replace(piece, {problem._u: self._argument})
                self._natural.append((j, compile_form(piece), clocks(piece, problem.t)))

    def __call__(self, t: float, U: np.ndarray, arguments: np.ndarray, load: np.ndarray) -> Any:
        """``arguments`` has a row for each term: what its matrix multiplies at time ``t``."""
        residual = -load
        for K, argument in zip(self._operators.matrices, arguments, strict=True):
            residual += K.times(argument)
        total = self._sums(self._share * residual)
        for j, form, timers in self._natural:
            with showing(timers, t * (1 - SIDE)):  # Just before t, like the step that ends there.
                assign(self._argument, U if j is None else arguments[j])
                total += self._sums(fem.assemble_vector(form).array)
        summed(self._operators.comm, total)
        return total if self._argument.ufl_shape else float(total[0])

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._components[: len(values)], values, self._width).astype(float)


def _restricted(integral: ufl.Integral, domain: mesh.Mesh, facets: np.ndarray) -> ufl.Integral:
    if integral.subdomain_id() != "everywhere":
        ids = np.atleast_1d(integral.subdomain_id())
        tags = integral.subdomain_data()
        facets = np.intersect1d(facets, tags.indices[np.isin(tags.values, ids)])
    tags = mesh.meshtags(domain, domain.topology.dim - 1, facets.astype(np.int32), 1)
    return integral.reconstruct(subdomain_id=1, subdomain_data=tags)


def _facet_weights(V: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
    """For each owned dof, about the size of those of the exterior ``facets`` that it lies on."""
    topology, dim = V.mesh.topology, V.mesh.topology.dim
    weights = la.vector(V.dofmap.index_map)
    if len(facets):
        facets = facets.astype(np.int32)
        to_cell, to_facet = topology.connectivity(dim - 1, dim), topology.connectivity(dim, dim - 1)
        cells = to_cell.array[to_cell.offsets[facets]]
        sides = to_facet.array.reshape(len(to_facet.offsets) - 1, -1)[cells]
        layout = V.dofmap.dof_layout
        closures = np.array(
            [layout.entity_closure_dofs(dim - 1, side) for side in range(sides.shape[1])], dtype=int
        )
        nodes = V.dofmap.list[cells[:, None], closures[np.argmax(sides == facets[:, None], axis=1)]]
        sizes = V.mesh.h(dim - 1, facets) ** (dim - 1) if dim > 1 else np.ones(len(facets))
        np.add.at(weights.array, nodes, sizes[:, None])
    weights.scatter_reverse(la.InsertMode.add)
    return np.repeat(weights.array[: V.dofmap.index_map.size_local], V.dofmap.index_map_bs)
