"""Stage equations on a line or a small mesh: one banded matrix, factorised on every rank."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._equation.operators import Operators
from .._errors import SolveError
from .._space.parallel import summed
from .combination import Combination

_MOST_DOFS = 20_000
_MOST_FLOPS = {1: 1e9, 2: 3e8, 3: 3e8}  # Of a factorisation. Beyond, projection is faster.
_KEPT_ENTRIES = 2_000_000  # In factors that are kept for steps of the same length.


class Band:
    """A `StageSolver` that pivots, and so serves any forms."""

    iterative = False
    weights: np.ndarray

    def __init__(
        self,
        operators: Operators,
        matrix: Combination,
        stages: int,
        order: np.ndarray,
        pairs: tuple,
    ) -> None:
        self._comm, self._order, layout = operators.comm, order, operators.layout
        self._mine = slice(layout.first, layout.first + layout.size)
        self._terms = self._gathered(matrix.table[: len(operators.matrices)])
        self._table = self._terms
        rows, columns = (x[:, None, None] * stages for x in pairs)
        rows, columns = rows + np.arange(stages)[:, None], columns + np.arange(stages)
        self._width = int(np.abs(rows - columns).max())
        # LAPACK's band storage, by columns, with room for pivoting.
        self._shape = (len(order) * stages, 3 * self._width + 1)
        self._places = (columns * self._shape[1] + 2 * self._width + rows - columns).ravel()
        self._factors: dict[bytes, tuple[np.ndarray, ...]] = {}
        # Equations of different orders in time differ by powers of the step, which misleads pivots.
        self._rows = None if operators.classical else pairs[0]
        self._factorisations = self._solves = 0

    @classmethod
    def if_cheap(cls, operators: Operators, matrix: Combination, stages: int) -> "Band | None":
        """The solver, unless the band is too wide. Collective."""
        total = operators.layout.total
        if total > _MOST_DOFS:
            return None
        rows, columns = np.hstack(operators.comm.allgather(matrix.positions()))
        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(total, total))
        order = reverse_cuthill_mckee(sparse.csr_matrix(graph))
        rank = np.argsort(order)
        width = stages * (np.abs(rank[rows] - rank[columns]).max() + 1.0)
        if 4 * total * stages * width**2 > _MOST_FLOPS[operators.dimension]:
            return None
        return cls(operators, matrix, stages, order, (rank[rows], rank[columns]))

    @property
    def counts(self) -> tuple[int, int, str]:
        return self._factorisations, self._solves, "banded lu"

    def set_jacobians(self, rows: list[np.ndarray]) -> None:
        self._table, self._factors = np.vstack([self._terms, self._gathered(np.array(rows))]), {}

    def solve(self, C: np.ndarray, c: np.ndarray, R: np.ndarray, allowed: Callable) -> np.ndarray:
        key, width = C.tobytes(), self._width
        self._factors[key] = self._factors.pop(key, ()) or self._factorise(C)
        lu, pivots, scales = self._factors[key]
        if len(self._factors) > max(1, _KEPT_ENTRIES // lu.size):
            del self._factors[next(iter(self._factors))]
        whole = np.zeros((len(self._order), len(R)))
        whole[self._mine] = R.T
        right = summed(self._comm, whole)[self._order] * scales
        solution = lapack.dgbtrs(lu, width, width, right.reshape(-1, 1), pivots, overwrite_b=True)[
            0
        ]
        whole[self._order] = solution.reshape(whole.shape)
        self._solves += 1
        return whole[self._mine].T.copy()

    def respond(self, c: np.ndarray, b: np.ndarray) -> np.ndarray:
        unit = np.eye(self._shape[0] // len(self._order))
        return self.solve(np.multiply.outer(c, unit), c, np.outer(unit[0], b), np.linalg.norm)[0]

    def destroy(self) -> None:
        self._factors = {}

    def _factorise(self, C: np.ndarray) -> tuple[np.ndarray, ...]:
        band = np.zeros(self._shape)
        blocks, scales = self._table[: len(C)].T @ C.reshape(len(C), -1), np.ones((1, 1))
        if self._rows is not None:
            sizes = np.bincount(self._rows, np.abs(blocks).sum(axis=1))
            scales = 1 / np.where(sizes, sizes, 1.0)[:, None]
            blocks *= scales[self._rows]
        band.reshape(-1)[self._places] = blocks.ravel()
        lu, pivots, status = lapack.dgbtrf(band.T, self._width, self._width, overwrite_ab=True)
        self._factorisations += 1
        if status:
            raise SolveError("The step's matrix is singular. Check the signs of the forms")
        return lu, pivots, scales

    def _gathered(self, table: np.ndarray) -> np.ndarray:
        return np.hstack(self._comm.allgather(table))
