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

from ..._errors import InputError, positive
from ..compat import create_mesh, geometry_dofmap
from ..parallel import anywhere, machine_memory, summed, together
from ..problem.boundary import facets_of
from .clean import CleanMesh, Groups, clean, unique_rows
from .domain import Domain, Members
from .raw import DIMENSIONS, Group, RawMesh
from .refine import halved
from .sources import used

MOST_HALVINGS = 24
_BYTES_A_NODE = 100  # Of each cell, while a mesh is refined and built.


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    boundaries: str | os.PathLike[str] | None = None,
    tags: str | None = None,
    scale: float = 1.0,
    refine: int = 0,
) -> Domain:
    """Read a mesh with its names, in the format that its suffix says. Collective.

    What is doubtful about it gives a warning, and is kept in `Domain.notes`.

    Args:
        boundaries: A second file that holds the tagged facets of the same mesh.
        tags: In XDMF and VTU files, the name of the cell data that numbers the groups. It is
            needed only if there are several candidates.
        scale: Multiplies the coordinates: 0.001 turns millimetres into metres.
        refine: How many times to halve every cell. The new nodes lie on the old cells, so a curved
            rim is followed no better than before.
    """
    data, scale = None, positive("scale", scale)
    if isinstance(refine, bool) or refine not in range(MOST_HALVINGS + 1):
        raise InputError(
            f"refine must be a whole number from 0 to {MOST_HALVINGS}, not {refine!r}."
        )
    with together(comm):
        if comm.rank == 0:
            data = _load(Path(path), None if boundaries is None else Path(boundaries), tags)
            data = _resized(data, scale, int(refine))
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
    domain = create_mesh(comm, cells, points, ufl.Mesh(element), own.branches)
    original = np.asarray(domain.topology.original_cell_index)
    regions = _local_rows(original, own.groups.regions)
    facets = _sorted(_boundaries(domain, own.groups, own.notes))
    notes = [f"In {path}, {note}." for note in own.notes]
    for note in notes if comm.rank == 0 else ():
        warnings.warn(note, stacklevel=2)
    return Domain(domain, _sorted(regions), facets, notes)


def _resized(data: CleanMesh, scale: float, refine: int) -> CleanMesh:
    cells = len(data.cells) << refine * DIMENSIONS[data.shape]
    if refine and cells * data.cells.shape[1] * _BYTES_A_NODE > machine_memory():
        raise InputError(
            f"refine = {refine} would make {cells:,} cells, for which this machine lacks the "
            "memory. Lower it."
        )
    for _ in range(refine):
        data = halved(data)
    if scale != 1 and not 1e-50 < scale * np.ptp(data.points, axis=0).max() < 1e50:
        raise InputError(f"scale = {scale:g} gives the mesh no usable size. Check it.")
    return dataclasses.replace(data, points=data.points * scale)


def _local_rows(labels: np.ndarray, groups: Members) -> Members:
    """For each group of labels, where they stand in ``labels``, in which each is once at most."""
    place = np.full(
        max([labels.max(initial=0), *(x.max(initial=0) for x in groups.values())]) + 1, -1
    )
    place[labels] = np.arange(len(labels))
    found = {group: np.unique(place[rows]) for group, rows in groups.items()}
    return {group: rows[rows >= 0] for group, rows in found.items()}


def _sorted(members: Members) -> Members:
    order = sorted(
        members, key=lambda group: (group.number is None, group.number, group.name or "")
    )
    return {group: members[group] for group in order}


def _load(path: Path, boundaries: Path | None, tags: str | None) -> CleanMesh:
    # Imported here because SciPy's parts, meshio and h5py take a while to load.
    from .checks import Inspection
    from .formats.choice import is_dolfin, read_any
    from .formats.dolfin import read_dolfin

    reading = path
    try:
        for file in filter(None, (path, boundaries)):
            if not used(file).is_file():
                raise InputError(f"There is no mesh file {file}. Check the name and the folder.")
        with np.errstate(all="ignore"):
            raw = read_dolfin(path, boundaries) if is_dolfin(path) else read_any(path, tags)
            if boundaries is not None and not is_dolfin(path):
                reading = boundaries
                _attach(raw, read_any(boundaries, None))
                reading = path
            result = clean(raw)
            inspection = Inspection(result)
            result.notes += inspection.findings()
        return dataclasses.replace(result, branches=inspection.branches)
    except InputError:
        raise
    except Exception as error:  # The readers of a damaged file fail in many ways.
        cause = str(error)
        if type(error) is not ValueError:
            cause = (
                f"it is damaged, cut short or in another format ({type(error).__name__}: {error})"
            )
        raise InputError(f"Cannot read the mesh {reading}: {cause.rstrip('.')}.") from error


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
    raw.notes += other.notes


def _boundaries(domain: mesh.Mesh, groups: Groups, notes: list[str]) -> Members:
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
    for group, rows in _local_rows(
        found, {g: listed[x] for g, x in groups.boundaries.items()}
    ).items():
        facets = candidates[rows]
        count = summed(comm, np.array([np.sum(facets < numbering.size_local)]))[0]
        if count:
            members[group] = facets
        if count < len(np.unique(listed[groups.boundaries[group]])):
            notes.append(
                f"{'part' if count else 'all'} of the boundary {group} touches no cell and is left "
                "out. Check that every part of the domain was meshed and saved"
            )
    for group, points in groups.node_sets.items():
        facets = exterior[np.isin(corners[exterior], points).all(axis=1)]
        # A set of nodes gives way to facets of the same name or number.
        rivals = [
            x
            for x in members
            if (x.name and x.name == group.name)
            or (x.number is not None and x.number == group.number)
        ]
        if rivals and not anywhere(comm, not np.array_equal(np.sort(facets), members[rivals[0]])):
            continue
        if anywhere(comm, len(facets)):
            named = group.name and all(x.name != group.name for x in rivals)
            other = Group(group.name if named else f"{group.name or group.number} (nodes)", None)
            members[other if rivals else group] = facets
    return members
