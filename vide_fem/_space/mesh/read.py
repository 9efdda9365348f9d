"""Reading a mesh file on rank 0, and spreading it over the ranks."""

import dataclasses
import os
import warnings
from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from ..._errors import InputError
from ..compat import create_mesh, geometry_dofmap
from ..parallel import anywhere, summed, together
from ..problem.boundary import facets_of
from .clean import CleanMesh, Groups, clean, unique_rows
from .domain import Domain, Members
from .raw import Group, RawMesh


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    boundaries: str | os.PathLike[str] | None = None,
    tags: str | None = None,
) -> Domain:
    """Read a Gmsh (.msh, .geo), XDMF, VTU, MED or Abaqus (.inp) mesh. Collective.

    Args:
        boundaries: A second file that holds the tagged facets of the same mesh.
        tags: In XDMF and VTU files, the name of the cell data that numbers the groups. It is
            needed only if there are several candidates.
    """
    data = None
    with together(comm):
        if comm.rank == 0:
            data = _load(Path(path), None if boundaries is None else Path(boundaries), tags)
    outline = data and dataclasses.replace(data, points=data.points[:0], cells=data.cells[:0])
    outline = comm.bcast(outline, root=0)
    own = data or outline
    element = basix.ufl.element(
        "Lagrange",
        own.shape,
        own.degree,
        basix.LagrangeVariant.equispaced,
        shape=own.points.shape[1:],
    )
    cells, points = np.ascontiguousarray(own.cells), np.ascontiguousarray(own.points)
    domain = create_mesh(comm, cells, points, ufl.Mesh(element))
    original = np.asarray(domain.topology.original_cell_index)
    regions = {g: np.flatnonzero(np.isin(original, rows)) for g, rows in own.groups.regions.items()}
    facets = _sorted(_boundaries(domain, own.groups, path))
    return Domain(domain, _sorted(regions), facets)


def _sorted(members: Members) -> Members:
    order = sorted(
        members, key=lambda group: (group.number is None, group.number, group.name or "")
    )
    return {group: members[group] for group in order}


def _load(path: Path, boundaries: Path | None, tags: str | None) -> CleanMesh:
    reading = path
    try:
        raw = _read(path, tags)
        if boundaries is not None:
            reading = boundaries
            _attach(raw, _read(boundaries, None))
            reading = path
        return clean(raw)
    except InputError:
        raise
    except Exception as error:  # The readers of a damaged file fail in many ways.
        cause = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise InputError(f"Cannot read the mesh {reading}: {cause.rstrip('.')}.") from error


def _read(path: Path, tags: str | None) -> RawMesh:
    # Imported here because meshio and h5py take a while to load.
    from . import abaqus, generic, msh, xdmf

    if not path.is_file():
        raise InputError(f"There is no mesh file {path}. Check the name and the folder.")
    suffix = path.suffix.lower()
    if suffix in (".xdmf", ".xmf"):
        return xdmf.read_xdmf(path, tags)
    own = {".msh": msh.read_msh, ".geo": msh.read_geo, ".inp": abaqus.read_abaqus}
    if suffix in (".msh2", ".msh4"):
        suffix = ".msh"
    return own[suffix](path) if suffix in own else generic.read_generic(path, tags)


def _attach(raw: RawMesh, other: RawMesh) -> None:
    """Add the elements of a second file, whose points may be numbered differently."""
    from scipy.spatial import KDTree

    if len(other.points):
        mine, theirs = (
            np.pad(x, ((0, 0), (0, 3 - x.shape[1]))) for x in (raw.points, other.points)
        )
        distance, nearest = KDTree(mine).query(theirs)
        if mine.shape == theirs.shape and np.array_equal(mine, theirs):
            nearest = np.arange(len(mine))
        for block in other.blocks:
            if distance[block.nodes].max(initial=0) > 1e-6 * np.ptp(mine, axis=0).max():
                raise ValueError("its points are not those of the mesh. Export both files together")
            block.nodes = nearest[block.nodes]
    raw.blocks += other.blocks


def _boundaries(domain: mesh.Mesh, groups: Groups, path: object) -> Members:
    """The local facets of each group, matched by their corners."""
    topology, dim, comm = domain.topology, domain.topology.dim, domain.comm
    exterior = facets_of(domain, None)
    numbering = topology.index_map(dim - 1)
    local = basix.topology(getattr(basix.CellType, topology.cell_type.name))[dim - 1]
    nodes = np.asarray(domain.geometry.input_global_indices)[geometry_dofmap(domain)]
    corners = np.zeros((numbering.size_local + numbering.num_ghosts, len(local[0])), dtype=np.int64)
    corners[topology.connectivity(dim, dim - 1).array] = nodes[:, local].reshape(-1, len(local[0]))
    candidates = np.flatnonzero(np.isin(corners, groups.facets).all(axis=1))
    labels = unique_rows(np.vstack([groups.facets, np.sort(corners[candidates], axis=1)]))[1]
    listed, found = np.split(labels, [len(groups.facets)])

    members: dict[Group, np.ndarray] = {}
    for group, rows in groups.boundaries.items():
        facets = candidates[np.isin(found, listed[rows])]
        count = summed(comm, np.array([np.sum(facets < numbering.size_local)]))[0]
        if count:
            members[group] = facets
        if count < len(np.unique(listed[rows])) and comm.rank == 0:
            warnings.warn(
                f"In {path}, {'part' if count else 'all'} of the boundary {group} touches no cell "
                "and is left out. Check that every part of the domain was meshed and saved.",
                stacklevel=3,
            )
    for group, points in groups.node_sets.items():
        facets = exterior[np.isin(corners[exterior], points).all(axis=1)]
        if anywhere(comm, len(facets)):
            members[group] = facets
    return members
