"""A small basis of earlier solutions, which gives each step a close guess.

The reduced M, A and B_j are kept apart, so one basis serves every step size. Unlike PETSc's
KSPGuess it stands outside the KSP: it survives a change of preconditioner, and a step whose guess
passes needs no solve.
"""

import numpy as np

from ..parallel import summed
from .operators import Operators

_CAPACITY = 16
_KEPT = 11  # Vectors that survive when the basis is full.
_REMEMBERED = 32  # Solutions that decide which do.
_COLUMNS = 2048


class RecycledBasis:
    """Galerkin guesses for ``(sum_j c_j K_j) x = b``. Collective."""

    def __init__(self, operators: Operators) -> None:
        self._matrices, self._comm = operators.matrices, operators.comm
        layout, terms = operators.layout, len(operators.matrices)
        self._vectors = np.empty((_CAPACITY, layout.size))
        self._count = 0
        self._reduced = np.zeros((terms, _CAPACITY, _CAPACITY))
        self._solutions: list[np.ndarray] = []  # Coordinates of the latest ones.
        self._unsymmetric = [j for j, K in enumerate(self._matrices) if not K.symmetric]
        self._new = np.empty(layout.size)
        self._products = np.empty((terms + len(self._unsymmetric), layout.size))
        self._views = [layout.vector(array) for array in (self._new, *self._products)]

    def guess(self, c: np.ndarray, b: np.ndarray, out: np.ndarray) -> bool:
        """Write the guess, if there is one."""
        self._c = c[: len(self._reduced)]
        if self._count == _CAPACITY:
            self._compress()
        m, y = self._count, np.zeros(_CAPACITY)
        self._solutions = [*self._solutions[1 - _REMEMBERED :], y]
        if m == 0:
            return False
        projected = summed(self._comm, self._vectors[:m] @ b)
        try:
            y[:m] = np.linalg.solve(self._step_matrix(), projected)
        except np.linalg.LinAlgError:
            self._count = 0
            return False
        np.dot(y[:m], self._vectors[:m], out=out)
        return True

    def start(self, x: np.ndarray) -> None:
        """Note the guess, before it is corrected."""
        self._new[:] = x

    def learn(self, x: np.ndarray) -> None:
        """Add the correction. It is orthogonal to the basis in the step matrix's product."""
        np.subtract(x, self._new, out=self._new)
        m, terms = self._count, len(self._matrices)
        for K, view in zip(self._matrices, self._views[1:], strict=False):
            K.petsc.mult(self._views[0], view)
        for j, view in zip(self._unsymmetric, self._views[1 + terms :], strict=True):
            self._matrices[j].petsc.multTranspose(self._views[0], view)
        self._vectors[m] = self._new
        products = summed(self._comm, self._products @ self._vectors[: m + 1].T)
        self._reduced[:, : m + 1, m] = self._reduced[:, m, : m + 1] = products[:terms]
        self._reduced[self._unsymmetric, m, : m + 1] = products[terms:]
        energy = abs(self._c @ products[:terms, m])
        if energy > 1e-280:
            length = np.sqrt(energy)
            self._vectors[m] /= length
            self._reduced[:, m, : m + 1] /= length
            self._reduced[:, : m + 1, m] /= length
            self._solutions[-1][m] = length
            self._count += 1

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for view in self._views:
            view.destroy()

    def _step_matrix(self) -> np.ndarray:
        return np.einsum("j,jab->ab", self._c, self._reduced[:, : self._count, : self._count])

    def _compress(self) -> None:
        """Keep the directions that carry most of the latest solutions."""
        S, solutions = self._step_matrix(), np.array(self._solutions)
        energies, axes = np.linalg.eigh(S + S.T)
        sound = np.abs(energies) > 1e-13 * np.abs(energies).max()
        lengths, axes = np.sqrt(np.abs(energies[sound]) / 2), axes[:, sound]
        ages = 0.7 ** np.arange(len(solutions))[::-1, None]
        kept = np.linalg.svd(ages * (solutions @ axes * lengths), full_matrices=False)[2][:_KEPT]
        change, back = (kept / lengths) @ axes.T, (axes * lengths) @ kept.T
        # One rank decides, since rounding could turn a singular vector round on another.
        change, back = self._comm.bcast((change, back), root=0)
        self._count = m = len(change)
        for first in range(0, self._vectors.shape[1], _COLUMNS):
            block = self._vectors[:, first : first + _COLUMNS]
            block[:m] = change @ block
        self._reduced[:, :m, :m] = change @ self._reduced @ change.T
        self._solutions = list(np.pad(solutions @ back, ((0, 0), (0, _CAPACITY - m))))
