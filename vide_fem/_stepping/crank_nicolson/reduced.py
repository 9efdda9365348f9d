"""Steps in a basis that holds the solutions and their history, for large linear problems.

Coordinates are the values at the constrained dofs, and then the factors of the basis vectors. A
step solves the projected equation, and takes the norm of its residual from sketches. If that is
small enough, it has made no product of full length. If not, the linear solver corrects the step,
and the correction joins the basis. So a run costs what the rank of its solutions costs, and little
more for each step.
"""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from ..._space.algebra.basis import Basis, inner
from ..._space.algebra.edge import Edge
from ..._space.parallel import summed_together
from ..system import System
from .full import FullStepper
from .means import Means
from .stepper import Step, Stepper

_FROM = 3_000  # Dofs. Below, a back-solve is cheaper than the projection.
_LEAST_RTOL = 1e-11  # Below, rounding gives every step a direction of its own.
_BINS = 1021  # Of the sketches. A prime, so that it is no period of a mesh.
_ROOM = 16  # For new vectors, after a cut.
_FIRST = 48  # The room at the start.
_TRUSTED = 64  # Steps after which the true residual is formed in any case.
_DEPTH = 0.1  # A solve that goes this far below the tolerance gives a vector that lasts longer.
_LOST = 1e-4  # Of rtol: what a cut of the basis may change.


def stepper_for(system: System, means: Means, rtol: float) -> Stepper:
    """The kind that is the faster for a problem."""
    operators = system.operators
    large = operators.layout.total >= _FROM and operators.dimension > 1
    reducible = system.load.nonlinear is None and system.compressed and rtol >= _LEAST_RTOL
    return (ReducedStepper if large and reducible else FullStepper)(system, means, rtol)


class _Owed:
    """A step's defect is its ``defect`` less the products of the matrices with these ``rows``.

    Attributes:
        along, sketch: The products of the whole with the basis, and its sketch.
        age: The steps since the rows were 0.
    """

    def __init__(self, rows: np.ndarray, along: np.ndarray, sketch: np.ndarray, age: int) -> None:
        self.rows, self.along, self.sketch, self.age = rows, along, sketch, age


class ReducedStepper(Stepper):
    """See the module."""

    def __init__(self, system: System, means: Means, rtol: float) -> None:
        operators, dofs = system.operators, system.boundary.dofs
        self._basis = Basis(operators, dofs, _FIRST, _BINS)
        self._edge = Edge(operators.layout, self._basis.matrices, dofs)
        self._dofs, self._first = dofs, len(dofs)
        super().__init__(system, means, rtol, self._joined(system.initial), np.arange(len(dofs)))
        self._owed: dict[Step, _Owed] = {}
        self._table: np.ndarray | None = None  # That of the load, when the next three were made.
        self._table_along = self._table_sketch = self._beside = np.zeros((0, 0))
        self._released = False

    def expanded(self, coordinates: np.ndarray) -> np.ndarray:
        if self._released:
            return coordinates
        values = self._basis.expanded(coordinates[..., self._first :])
        values[..., self._dofs] = coordinates[..., : self._first]
        return values

    def attempt(
        self, upcoming: Sequence[float] | np.ndarray, euler: bool, averaged: bool = False
    ) -> Step:
        if self._basis.count == len(self._basis.Z):
            began = perf_counter()
            self._cut()
            self.system.stats.time["history"] += perf_counter() - began
        return super().attempt(upcoming, euler, averaged)

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        self._settle()
        return super().save()

    def release(self) -> None:
        super().release()
        for step in (self.last, self._spare):
            step.X, step.x = self.expanded(step.arguments()), np.zeros(1)
        self._edge.destroy()
        self._released = True
        del self._basis, self._edge

    def _solve(self, step: Step, old: np.ndarray) -> None:
        began, basis, first, m = perf_counter(), self._basis, self._first, self._basis.count
        k, spent = step.end - step.start, self.system.stats.time
        owed, carry = self._owed.get(self.last) or self._settle(), step.decay / k
        self._take_terms(step, old)
        X, c = basis.merge @ step.X, basis.merge @ step.c
        along, sketch = self._data(step, X[:, :first])
        along[: len(owed.along)] += carry * owed.along
        along -= np.einsum("jab,jb->a", basis.reduced[:, :m, :m], X[:, first : first + m])
        S, y = np.tensordot(c, basis.reduced[:, :m, :m], 1), step.x[first : first + m]
        step.x.fill(0.0)
        try:
            y[:] = np.linalg.solve(S, along)
        except np.linalg.LinAlgError:
            y[:] = 0
        pairs = np.stack([X[:, first : first + m], np.outer(c, y)], axis=1) @ basis.images[:, :m]
        before, change = pairs.sum(axis=0)
        before = sketch + carry * owed.sketch - before
        norm, start = np.linalg.norm(before - change), np.linalg.norm(before)
        passes = (
            norm <= self._tolerance(k) and owed.age < _TRUSTED and not self._needs_balance(step)
        )
        # One rank decides, since rounding could differ between machines.
        verdict = np.array([passes, norm < 100 * start])
        if self.system.comm.size > 1:
            self.system.comm.Bcast(verdict, root=0)
        if not verdict.any():
            y[:] = 0
        step.W += step.x
        rows = k * (X + np.outer(c, step.x)) + step.decay * owed.rows
        np.multiply(step.F, k, out=step.defect)
        step.defect += self.last.defect * step.decay if self.means.kappa else self.last.defect
        if verdict[0]:
            self._owed[step] = _Owed(rows, k * (along - S @ y), k * (before - change), owed.age + 1)
            spent["solve"] += perf_counter() - began
            return
        residual = self._solver.b
        np.divide(self._whole(step.defect, rows), k, out=residual)
        norm = self.system.operators.residual_norm(residual)
        spent["products"] += perf_counter() - began
        z = self._correction(step, old, norm, _DEPTH)
        began, along = perf_counter(), along - S @ y
        if norm > self._tolerance(k) or self._needs_balance(step):
            y, new = basis.add(z, step.defect[None])
            step.x[first : first + len(y)] += y
            step.W[first : first + len(y)] += y
            along -= np.tensordot(c, basis.reduced[:, :m, : len(y)], 1) @ y
            along = np.append(along, new / k)
        sketch = basis.of_residual(step.defect[None])[0]
        self._owed[step] = _Owed(np.zeros_like(rows), k * along * sketch.any(), sketch, 0)
        spent["solve"] += perf_counter() - began

    def _data(self, step: Step, held: np.ndarray) -> list[np.ndarray]:
        """The products with the basis, and the sketch, of the load less what ``held`` values do."""
        basis, load, near = self._basis, self.system.load, self._edge.near
        if self._table is not load.table:
            self._table, self._table_sketch = load.table, basis.of_residual(load.table)
            self._table_along = np.zeros((len(load.table), 0))
        if (known := self._table_along.shape[1]) < basis.count or not known:
            self._table_along = np.hstack([self._table_along, basis.inner(load.table, known)])
            self._beside = np.vstack(
                [self._beside[:known].reshape(known, len(near)), basis.Z[known : basis.count, near]]
            )
        pushed = self._edge(held)
        along, sketch = -(self._beside @ pushed), -basis.of_residual.local_at(near, pushed)
        sketch[0] += 0.0 * held.sum()  # A NaN among the boundary values is noticed.
        if load.moving is not None:
            along += inner(step.F[None], basis.Z[: basis.count])[0]
            sketch += basis.of_residual.local(step.F[None])[0]
        along, sketch = summed_together(self.system.comm, along, sketch)
        if load.moving is None:
            along += self.means.factors @ self._table_along
            sketch += self.means.factors @ self._table_sketch
        return [along, sketch]

    def _whole(self, defect: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Make a defect whole, in place."""
        self._basis.subtract_products(self.expanded(rows), defect)
        defect[self._dofs] *= 0.0  # A NaN among the boundary values stays, and is noticed.
        return defect

    def _settle(self) -> _Owed:
        """Let the last step's ``defect`` be all of it."""
        basis, defect, earlier = self._basis, self.last.defect, self._owed.get(self.last)
        if earlier is not None and earlier.age:
            self._whole(defect, earlier.rows)
        rows = np.zeros((len(basis.merge), len(self.last.W)))
        owed = _Owed(rows, basis.inner(defect[None])[0], basis.of_residual(defect[None])[0], 0)
        self._owed = {self.last: owed}
        return owed

    def _cut(self) -> None:
        """Keep only what the state of the run needs, and make room."""
        basis, first = self._basis, self._first
        if (owed := self._owed.get(self.last)) is not None and owed.age:
            self._whole(self.last.defect, owed.rows)
        data, arrays = self._history.save()
        state = [*arrays.values(), *(x.coordinates for x in self.past), self.last.W]
        rows = np.vstack([*state, self.last.arguments()])[:, first:]
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        _, sizes, directions = np.linalg.svd(
            rows / np.where(lengths, lengths, 1), full_matrices=False
        )
        least = max(_LOST * self.rtol * self._allowed.variation, 2e-15 * sizes[0])
        change = self.system.comm.bcast(directions[sizes > least], root=0)
        basis.change(change)
        basis.make_room(len(change) + _ROOM)

        def recoded(rows: np.ndarray) -> np.ndarray:
            result = np.zeros((*rows.shape[:-1], first + len(basis.Z)))
            result[..., :first] = rows[..., :first]
            result[..., first : first + len(change)] = rows[..., first:] @ change.T
            return result

        self._history.restore(data, {name: recoded(rows) for name, rows in arrays.items()})
        for solution in self.past:
            solution.coordinates = recoded(solution.coordinates)
        self._reshape(recoded)

    def _reshape(self, recoded: Any) -> None:
        for step in (self.last, self._spare):
            step.X, step.x, step.W = recoded(step.X), recoded(step.x), recoded(step.W)
        self._sums = recoded(np.zeros_like(self._sums))
        self._owed, self._table = {}, None

    def _encoded(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        basis = self._basis
        basis.change(np.zeros((0, basis.count)))
        basis.make_room(sum(map(len, arrays.values())) + 1)
        width = self._first + len(basis.Z)
        self._reshape(lambda rows: np.zeros((*rows.shape[:-1], width)))
        return {
            name: np.array([self._joined(row) for row in rows]).reshape(-1, width)
            for name, rows in arrays.items()
        }

    def _joined(self, values: np.ndarray) -> np.ndarray:
        """The coordinates of some values, which join the basis."""
        free = values.copy()
        free[self._dofs] = 0
        factors = self._basis.add(free, np.zeros((0, len(free))))[0]
        return np.concatenate(
            [values[self._dofs], factors, np.zeros(len(self._basis.Z) - len(factors))]
        )
