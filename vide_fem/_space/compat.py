"""Every difference between the supported DOLFINx versions, 0.9 to 0.11."""

import inspect
import sys
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


def interpolation_points(V: fem.FunctionSpace) -> np.ndarray:
    """The reference points at which the element of ``V`` interpolates."""
    points = V.element.interpolation_points
    return points() if callable(points) else points


def create_mesh(
    comm: MPI.Comm, cells: np.ndarray, points: np.ndarray, element: ufl.Mesh
) -> mesh.Mesh:
    """A distributed mesh with a layer of ghost cells, which interior facets need. Collective."""
    ghosts = mesh.GhostMode.shared_facet
    options: dict[str, Any] = {}
    if "max_facet_to_cell_links" in inspect.signature(mesh.create_mesh).parameters:
        partitioner = mesh.create_cell_partitioner(ghosts, 2)
    else:
        partitioner = mesh.create_cell_partitioner(ghosts)
    if comm.size > 1:
        options["partitioner"] = partitioner
    return mesh.create_mesh(comm, cells=cells, x=points, e=element, **options)


def geometry_dofmap(domain: mesh.Mesh) -> np.ndarray:
    """The nodes of each local cell."""
    geometry = domain.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


def coordinate_map(domain: mesh.Mesh) -> Any:
    """The map from the reference cell."""
    geometry = domain.geometry
    return geometry.cmaps[0] if hasattr(type(geometry), "cmaps") else geometry.cmap


def release_ufl_traversers() -> None:
    """Free the expressions, and with them the meshes and communicators, that UFL has visited.

    From 2025 on, UFL differentiates with ``functools.singledispatchmethod``, which in Python
    3.13.0 to 3.13.2 never lets go of an instance (CPython issue 127750).
    """
    module = sys.modules.get("ufl.corealg.dag_traverser")
    classes = [module.DAGTraverser] if module else []
    for kind in classes:
        classes += kind.__subclasses__()
        getattr(vars(kind).get("process"), "_method_cache", {}).clear()
