"""The facets and dofs that boundary conditions hold."""

import numpy as np
from dolfinx import fem, mesh

from ..._errors import InputError
from ..parallel import anywhere
from .problem import Dirichlet
from .spaces import components, owned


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


def held_facets(V: fem.FunctionSpace, bc: Dirichlet) -> np.ndarray:
    """The local facets of a condition. Collective."""
    return facets_of(V.mesh, None if bc.facets is None else np.asarray(bc.facets))


def held_dofs(V: fem.FunctionSpace, bc: Dirichlet) -> np.ndarray:
    """The owned dofs of a condition. Collective."""
    blocks = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, held_facets(V, bc))
    if not anywhere(V.mesh.comm, len(blocks)):
        raise InputError(
            "A Dirichlet condition holds no dof. Check that its facets are not empty and that V "
            "is continuous, or leave the condition out."
        )
    size = V.dofmap.index_map_bs
    dofs = np.add.outer(blocks * size, range(size)).ravel()
    if bc.component is not None:
        dofs = dofs[components(V)[dofs] == bc.component]
    return dofs[dofs < owned(V)]
