"""Finding the members of a file's groups among the cells and facets that each rank has."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh
from scipy import sparse

from ..compat import geometry_dofmap
from ..parallel import anywhere, summed
from ..problem.boundary import facets_of
from ..routing import Route
from .clean import Groups, unique_rows
from .domain import Members
from .raw import Group


def matched(
    comm: MPI.Comm, listed: np.ndarray, groups: Members, local: np.ndarray
) -> tuple[dict[Group, np.ndarray], dict[Group, str]]:
    """For each group of rows of ``listed``, on any ranks, the rows of ``local`` that equal one.

    Also "part" or "all" for each group with rows that no rank has. Collective.
    """
    if not groups:
        return {}, {}
    # Equal rows meet on the rank that their first entry names.
    wanted = listed[np.concatenate(list(groups.values()))]
    asking, offering = (Route(comm, x[:, 0] % comm.size) for x in (wanted, local))
    group = asking.send(np.repeat(np.arange(len(groups)), [len(x) for x in groups.values()]))
    labels = unique_rows(np.vstack([asking.send(wanted), offering.send(local)]))[1]
    asked, offered = np.split(labels, [len(group)])
    size = labels.max(initial=0) + 1
    has = _marks(group, asked, (len(groups), size))
    pairs = (has @ _marks(offered, np.arange(len(offered)), (size, len(offered)))).tocoo()
    back = Route(comm, offering.send(np.full(len(local), comm.rank))[pairs.col])
    rows, group = back.send(offering.send(np.arange(len(local)))[pairs.col]), back.send(pairs.row)
    found = _marks(group, rows, (len(groups), len(local)))
    there = np.bincount(offered, minlength=size).clip(max=1)
    counts = summed(comm, has @ np.column_stack([there, 1 - there]))
    return dict(zip(groups, np.split(found.indices, found.indptr[1:-1]), strict=True)), {
        x: "part" if hit else "all"
        for x, (hit, missed) in zip(groups, counts, strict=True)
        if missed
    }


def sides_of(shape: str, cells: np.ndarray) -> np.ndarray:
    """The sorted corners of each facet of each cell, in DOLFINx's order."""
    local = basix.topology(getattr(basix.CellType, shape))[-2]
    return np.sort(cells[:, local].reshape(-1, len(local[0])), axis=1)


def boundaries_of(domain: mesh.Mesh, groups: Groups, notes: list[str]) -> Members:
    """The local facets of each group, matched by their corners. Collective."""
    topology, dim, comm = domain.topology, domain.topology.dim, domain.comm
    exterior, numbering = facets_of(domain, None), topology.index_map(dim - 1)
    inputs, nodes = np.asarray(domain.geometry.input_global_indices), geometry_dofmap(domain)
    corners = np.zeros((numbering.size_local + numbering.num_ghosts, groups.facets.shape[1]), int)
    corners[topology.connectivity(dim, dim - 1).array] = sides_of(topology.cell_type.name, nodes)

    def within(points: Members, facets: np.ndarray) -> Members:
        """Those of some facets whose corners are all in a set."""
        ends = np.cumsum([0, *map(len, points.values())])
        rows = {x: np.arange(a, b) for x, a, b in zip(points, ends, ends[1:], strict=False)}
        listed = np.concatenate([np.zeros(0, dtype=int), *points.values()])
        marked = matched(comm, listed[:, None], rows, inputs[:, None])[0]
        return {x: facets[np.isin(corners[facets], y).all(axis=1)] for x, y in marked.items()}

    [near] = within({Group(None, None): np.unique(groups.facets)}, np.arange(len(corners))).values()
    found, lost = matched(comm, groups.facets, groups.boundaries, np.sort(inputs[corners[near]], 1))
    members = {x: near[rows] for x, rows in found.items() if anywhere(comm, len(rows))}
    notes += [
        f"{much} of the boundary {group} touches no cell and is left out. Check that every part of "
        "the domain was meshed and saved"
        for group, much in lost.items()
    ]
    for group, facets in within(groups.node_sets, exterior).items():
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


def _marks(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape)
