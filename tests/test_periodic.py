"""Periodic sides and values at a point."""

import vide_fem as vf
from mpi4py import MPI
from vide_fem._space.folding import Folding
from vide_fem._space.problem.periodic import originals
from vide_fem._space.problem.spaces import components, owned, positions

import numpy as np
import pytest

from helpers import Space
from models import Mixed

COMM = MPI.COMM_WORLD
TAYLOR_HOOD = ((2, (2,)), (1, ()))
SIDES = [("left", "right"), ("top", "bottom"), ("back", "front")]


def pairs(s, axes):
    return [vf.Periodic(*map(s.domain.facets, SIDES[axis])) for axis in axes]


def from_all(values, comm=COMM):
    return np.concatenate(comm.allgather(values), axis=-1)


def dense_copies(V, periods):
    """P, from the positions of all dofs modulo the periods, which are given by axis."""
    x = from_all(np.repeat(positions(V), V.dofmap.index_map_bs, axis=0)[: owned(V)].T).T
    kinds = from_all(components(V)[: owned(V)])
    cell = np.round((x - x.min(axis=0)) / np.ptp(x, axis=0).clip(1e-300) * 720720).astype(int)
    wrapped = cell.copy()
    wrapped[:, periods] %= 720720
    kept = np.flatnonzero(np.all(cell == wrapped, axis=1))
    same = np.all(wrapped[:, None] == cell[kept], axis=2) & (kinds[:, None] == kinds[kept])
    return same.astype(float)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("build", "axes"),
    [
        (lambda: Space([1]), [0]),
        (lambda: Space([5], 3, size=[3e-9]), [0]),
        (lambda: Space([3, 1], 4, size=[2e6, 1e3]), [1]),
        (lambda: Space([3, 2], 3, shape=(2,)), [0, 1]),
        (lambda: Mixed([3, 2], *TAYLOR_HOOD), [1, 0]),
        (lambda: Space([2, 3, 2], 2), [0, 2]),
        (lambda: Space([2, 1, 2], 3), [2, 0, 1, 0]),
    ],
)
def test_folding_is_that_of_a_dense_matrix(build, axes):
    s = build()
    P = dense_copies(s.V, axes)
    folding = Folding(COMM, originals(s.V, pairs(s, axes)), s.V.dofmap.index_map_bs)
    first = s.V.dofmap.index_map.local_range[0] * s.V.dofmap.index_map_bs
    dofs = slice(first, first + owned(s.V))
    unknowns = slice(folding.first, folding.first + folding.size)
    random = np.random.default_rng(1)
    x = random.normal(size=(2, P.shape[1]))
    r = random.normal(size=(2, len(P)))
    assert folding.total == P.shape[1]
    assert np.array_equal(from_all(folding.expand(x[:, unknowns])), x @ P.T)
    assert np.array_equal(from_all(folding.select((P @ x[0])[dofs])), x[0])
    assert from_all(folding.restrict(r[:, dofs])) == pytest.approx(r @ P)
    assert from_all(folding.mean(r[0, dofs])) == pytest.approx(r[0] @ P / P.sum(axis=0))
    assert np.array_equal(from_all(folding.maximum(r[0, dofs] + 9)), (P.T * (r[0] + 9)).max(axis=1))

    K = random.normal(size=(len(P), len(P))) * (random.random((len(P), len(P))) < 0.3)
    keys = random.permutation(np.flatnonzero(K[dofs]))
    plan = folding.entries(keys)
    folded = np.zeros((folding.size, folding.total))
    folded.flat[plan.keys] = plan(K[dofs].flat[keys])
    np.testing.assert_allclose(from_all(folded.T).T, P.T @ K @ P, atol=1e-13)
