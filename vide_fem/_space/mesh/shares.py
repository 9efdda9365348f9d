"""Reading an XDMF file with all ranks, each of which takes a share of the cells and the points.

This serves a mesh with nothing to mend or to report, or one that was checked when it was converted.
For any other it gives up, and the reader on rank 0 tells what is the matter.
"""

import dataclasses
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, mesh
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..parallel import anywhere, extremes, on_root, together
from ..routing import Picking, Route, holders, starts_of
from .checks import Inspection, rim_findings
from .clean import CleanMesh, Groups, facet_blocks, spanned
from .formats.xdmf import Xdmf
from .matching import matched
from .nodes import DEGREES
from .raw import CORNERS, DIMENSIONS, RawMesh, joined


def read_shares(
    comm: MPI.Comm, path: Path, boundaries: Path | None, tags: str | None
) -> tuple[CleanMesh, bool] | None:
    """This rank's share, and whether the file was converted. Collective."""
    try:
        file = Xdmf(path, comm)
        converted = file.stamp is not None and boundaries is None
        _require(converted or comm.size > 1)
        raw = file.read(tags)
        if boundaries is not None:
            other = Xdmf(boundaries, comm).read(None)
            same = np.array_equal(other.points, raw.points)
            _require(not anywhere(comm, not same) or not anywhere(comm, len(other.points)))
            raw.blocks, raw.notes = raw.blocks + other.blocks, raw.notes + other.notes
        own = _cleaned(comm, raw)
        if converted:
            assert file.stamp is not None
            own.meeting = file.stamp["meeting"]
            _require(comm.size == 1 or not own.branches)
        else:
            _require(own.degree == 1 and own.shape != "interval")
            _inspect(comm, own)
    except MemoryError:
        raise
    except Exception:  # Whatever the file causes is raised on every rank.
        return None
    return own, converted


def is_connected(domain: mesh.Mesh) -> bool:
    """Whether its cells are one piece, joined through facets. Collective."""
    topology, comm = domain.topology, domain.comm
    topology.create_connectivity(topology.dim - 1, topology.dim)
    links, cells = (
        topology.connectivity(topology.dim - 1, topology.dim),
        topology.index_map(topology.dim),
    )
    inner = links.offsets[:-1][np.diff(links.offsets) == 2]
    count, labels = _pieces(
        links.array[inner], links.array[inner + 1], cells.size_local + cells.num_ghosts
    )
    starts = starts_of(count, comm)
    own, ghosts = np.split(labels + starts[comm.rank], [cells.size_local])
    pairs = np.column_stack([ghosts, Picking(comm, len(own), np.array(cells.ghosts))(own)])
    one, other = np.vstack(comm.allgather(np.unique(pairs, axis=0))).T
    return _pieces(one, other, starts[-1])[0] == 1


def _pieces(one: np.ndarray, other: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    links = sparse.coo_array((np.ones(len(one), dtype=bool), (one, other)), (size, size))
    return connected_components(links, directed=False)


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("It needs the reader on rank 0.")


def _cleaned(comm: MPI.Comm, raw: RawMesh) -> CleanMesh:
    """As `clean` does it, if the first block of cells has them all."""
    dim, total = max(DIMENSIONS[x.shape] for x in raw.blocks), starts_of(len(raw.points), comm)[-1]
    first, *others = (x for x in raw.blocks if DIMENSIONS[x.shape] == dim)
    shape, width, corners = first.shape, first.nodes.shape[1], CORNERS[first.shape]
    _require(all((x.shape, x.nodes.shape[1]) == (shape, width) for x in others))
    _require(
        not anywhere(comm, any(np.any((x.nodes < 0) | (x.nodes >= total)) for x in raw.blocks))
    )
    regions = dict(first.groups)
    if others:  # DOLFINx lists the tagged cells again.
        cells, groups = joined(others)
        groups[None] = np.arange(len(cells))  # type: ignore[index]
        found, lost = matched(
            comm, np.sort(cells[:, :corners], 1), groups, np.sort(first.nodes[:, :corners], 1)
        )
        _require(not lost)
        for group in filter(None, found):
            regions[group] = np.union1d(regions.get(group, found[group]), found[group])

    used, wanted = np.zeros(len(raw.points), dtype=bool), np.unique(first.nodes)
    used[Picking(comm, len(used), wanted).asked] = True
    lower = [x.nodes.ravel() for x in raw.blocks if DIMENSIONS[x.shape] < dim]
    attached = Picking(comm, len(used), np.concatenate([wanted[:0], *lower]))(used)
    points = np.pad(raw.points, ((0, 0), (0, 3 - raw.points.shape[1])))
    _require(not anywhere(comm, not attached.all() or not np.all(np.abs(points[used]) < 1e100)))
    points = points[:, : spanned(np.array(extremes(comm, points[used])), dim)]
    facets, boundaries = facet_blocks(shape, raw.blocks)
    return CleanMesh(
        shape,
        DEGREES[shape][width],
        points,
        first.nodes[:, cpp.io.perm_vtk(getattr(mesh.CellType, shape), width)],
        Groups(regions, np.sort(facets, axis=1), boundaries, {}),
        list(dict.fromkeys(raw.notes)),
    )


def _inspect(comm: MPI.Comm, own: CleanMesh) -> None:
    """Each rank looks at all cells around the points that it holds, and rank 0 at the rim."""
    starts = starts_of(len(own.points), comm)
    ranks = np.sort(holders(starts, own.cells), axis=1)
    rows, columns = np.nonzero(np.diff(ranks, prepend=-1))
    around = Route(comm, ranks[rows, columns]).send(own.cells[rows])
    numbers, cells = np.unique(around, return_inverse=True)
    points, cells = Picking(comm, len(own.points), numbers)(own.points), cells.reshape(around.shape)
    outer = np.zeros((0, own.groups.facets.shape[1]), dtype=int)
    with together(comm):
        _require(np.all(np.diff(np.sort(cells, axis=1))))
        if len(cells):
            inspection = Inspection(dataclasses.replace(own, points=points, cells=cells))
            _require(inspection.meeting <= 2 and not any(inspection.folds()))
            outer = inspection.outer
            outer = outer[holders(starts, numbers[outer].min(axis=1)) == comm.rank]
    rims = comm.gather((numbers[outer], points[outer]), root=0)

    def look_at_rim() -> None:
        assert rims is not None
        facets, places = (np.concatenate(x) for x in zip(*rims, strict=True))
        _, first, corners = np.unique(facets, return_index=True, return_inverse=True)
        corners = corners.reshape(facets.shape)
        _require(
            not any(
                rim_findings(places.reshape(-1, points.shape[1])[first], corners, corners, True)
            )
        )

    on_root(comm, look_at_rim)
