"""Steps in a basis that holds the solutions and their history, for large linear problems.

Coordinates are the values at the constrained dofs, and then the factors of the basis vectors. A
step takes those with the least residual, which it knows from sketches. If that is small enough, it
has made no product of full length. If not, the linear solver gives a correction, which joins the
basis.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from ..._solvers.basis import Basis
from ..._solvers.edge import Edge
from ..._solvers.inverse import drift
from ..._space.parallel import summed
from ..context import Context
from ..scheme import Record
from .full import FullStepper
from .means import Means
from .stepper import Step, Stepper

_FROM = 3_000  # Dofs. Below, a back-solve is cheaper than the projection.
_LEAST_RTOL = 1e-11  # Below, rounding gives every step a direction of its own.
_BINS = 1021  # Of the sketches. A prime, so that it is no period of a mesh.
_ROOM = 12  # For new vectors, after a cut.
_FIRST = 32  # The room at the start.
_TRUSTED = 64  # Steps after which the true residual is formed in any case.
_DEPTH = 0.25  # A solve that goes this far below the tolerance gives a vector that lasts longer.
_RIDGE = 1e-14  # Of the diagonal. It keeps the least squares from being singular.
_LOST = 1e-4  # Of rtol: what a cut of the basis may change.


def stepper_for(context: Context, means: Means, rtol: float) -> Stepper:
    """The kind that is the faster for a problem."""
    pencil = context.equation.pencil
    large = pencil.layout.total >= _FROM and pencil.dimension > 1
    reducible = context.equation.source is None and context.compressed and rtol >= _LEAST_RTOL
    return (ReducedStepper if large and reducible else FullStepper)(context, means, rtol)


@dataclass
class _Owed:
    """A step's defect is its ``defect`` less the products of the matrices with these ``rows``.

    Attributes:
        sketch: That of the whole.
        age: The steps since the rows were 0.
    """

    rows: np.ndarray
    sketch: np.ndarray
    age: int = 0


class ReducedStepper(Stepper):
    """Takes its guess from the basis, and solves only where that is not good enough."""

    def __init__(self, context: Context, means: Means, rtol: float) -> None:
        pencil = context.equation.pencil
        dofs = pencil.held
        self._basis = Basis(pencil, _FIRST, _BINS)
        self._edge = Edge(pencil.layout, self._basis.matrices, dofs)
        self._dofs, self._first = dofs, len(dofs)
        super().__init__(
            context, means, rtol, self._joined(context.equation.initial), np.arange(len(dofs))
        )
        self._owed: dict[Step, _Owed] = {}
        self._table = self._table_sketch = np.zeros((0, 0))  # The load's, and its sketches.
        self._solved_with: np.ndarray | None = None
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
        if self._basis.count + 2 > len(self._basis.Z):
            began = perf_counter()
            self._cut()
            self.context.stats.time["history"] += perf_counter() - began
        return super().attempt(upcoming, euler, averaged)

    def save(self) -> Record:
        for step in (self.last, self._spare):
            self._settle(step)
        return super().save()

    def release(self) -> None:
        super().release()
        for step in (self.last, self._spare):
            step.X, step.x = self.expanded(step.arguments()), np.zeros(1)
        self._edge.destroy()
        self._released = True
        del self._basis, self._edge

    def _solve(self, step: Step, old: np.ndarray) -> None:
        began, basis, first = perf_counter(), self._basis, self._first
        k, spent, solver = step.end - step.start, self.context.stats.time, self._solver
        earlier, tolerance = (
            self._owed.get(self.last) or self._settle(self.last),
            self._tolerance(k),
        )
        self._take_terms(step, old)
        X, exact = basis.merge @ step.X, self._needs_balance(step)
        sketch = self._sketch_of_data(step, X[:, :first])
        sketch -= np.sum(
            X[:, None, first : first + basis.count] @ basis.images[:, : basis.count], (0, 1)
        )
        np.multiply(step.F, k, out=step.defect)
        step.defect += self.last.defect * step.decay if self.means.kappa else self.last.defect
        self._owed[step] = owed = _Owed(
            k * X + step.decay * earlier.rows,
            k * sketch + step.decay * earlier.sketch,
            earlier.age + 1,
        )
        step.x.fill(0.0)
        while not (self._project(step, tolerance * k) and owed.age <= _TRUSTED and not exact):
            spent["solve"] += (formed := perf_counter()) - began
            self._settle(step)
            norm = self.context.equation.norms.residual(np.divide(step.defect, k, out=solver.b))
            spent["products"] += (began := perf_counter()) - formed
            if exact or not tolerance < norm < math.inf:
                correction = self._correction(step, old, norm)
                began = perf_counter()
                if exact or norm > tolerance:
                    self._move(step, basis.add(correction))
                    owed.sketch = basis.of_residual(step.defect[None])[0]
                break
            aim, kept = _DEPTH * tolerance, self._solved_with
            if kept is None or drift(step.c, kept) > 1 + aim / norm:  # An older matrix would miss.
                kept = self._solved_with = step.c.copy()
            solver.solve(kept, aim, self.rtol, norm)
            basis.add(solver.x)
            if self._project(step, tolerance * k):
                break
            exact = True
        spent["solve"] += perf_counter() - began

    def _project(self, step: Step, allowed: float) -> bool:
        """Move to the least defect within the basis. Returns whether that is ``allowed``."""
        basis, owed, comm = self._basis, self._owed[step], self.context.comm
        c = (step.end - step.start) * basis.merge @ step.c
        used = basis.images[:, : basis.count]
        images = (c @ used.reshape(len(c), -1)).reshape(used.shape[1:])
        gram, answer = images @ images.T, np.zeros(basis.count + 1)
        gram[np.diag_indices(basis.count)] *= 1 + _RIDGE
        with contextlib.suppress(np.linalg.LinAlgError):
            answer[1:] = np.linalg.solve(gram, images @ owed.sketch)
        answer[0] = np.linalg.norm(owed.sketch - answer[1:] @ images)
        if not answer[0] <= np.linalg.norm(owed.sketch):
            answer[0], answer[1:] = np.linalg.norm(owed.sketch), 0.0
        if comm.size > 1:  # Rounding must not make the ranks differ.
            comm.Bcast(answer, root=0)
        owed.sketch -= answer[1:] @ images
        owed.rows[:, self._first : self._first + basis.count] += np.outer(c, answer[1:])
        self._move(step, answer[1:])
        return bool(answer[0] <= allowed)

    def _move(self, step: Step, factors: np.ndarray) -> None:
        for coordinates in (step.x, step.W):
            coordinates[self._first : self._first + len(factors)] += factors

    def _sketch_of_data(self, step: Step, held: np.ndarray) -> np.ndarray:
        """That of the load, less what the terms' ``held`` values do to the free dofs."""
        of_residual, load = self._basis.of_residual, self.context.equation.load
        sketch = -of_residual.local_at(self._edge.near, self._edge(held))
        sketch[0] += 0.0 * held.sum()  # A NaN among the boundary values is noticed.
        if load.moving is not None:
            return summed(self.context.comm, sketch + of_residual.local(step.F[None])[0])
        if self._table is not load.table:
            self._table, self._table_sketch = load.table, of_residual(load.table)
        return summed(self.context.comm, sketch) + self.means.factors @ self._table_sketch

    def _settle(self, step: Step) -> _Owed:
        """Let a step's ``defect`` be all of it."""
        basis = self._basis
        if step not in self._owed:
            self._owed[step] = _Owed(np.zeros((len(basis.merge), len(step.W))), np.zeros(0))
        else:
            basis.subtract_products(self.expanded(self._owed[step].rows), step.defect)
            step.defect[self._dofs] *= 0.0  # A NaN among the boundary values stays.
        owed = self._owed[step]
        owed.rows[:], owed.sketch, owed.age = 0.0, basis.of_residual(step.defect[None])[0], 0
        return owed

    def _cut(self) -> None:
        """Keep only what the state of the run needs, and make room."""
        basis, first, end = self._basis, self._first, self._first + self._basis.count
        self._settle(self.last)
        data, arrays = self._history.save()
        state = [*arrays.values(), *(x.coordinates for x in self.past), self.last.W]
        rows = np.vstack([*state, self.last.arguments()])[:, first:end]
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        _, sizes, directions = np.linalg.svd(
            rows / np.where(lengths, lengths, 1), full_matrices=False
        )
        least = max(_LOST * self.rtol * self._allowed.variation, 2e-15 * sizes[0])
        change = self.context.comm.bcast(directions[sizes > least], root=0)
        basis.change(change)
        basis.make_room(len(change) + _ROOM)

        def recoded(rows: np.ndarray) -> np.ndarray:
            result = np.zeros((*rows.shape[:-1], first + len(basis.Z)))
            result[..., :first] = rows[..., :first]
            result[..., first : first + len(change)] = rows[..., first:end] @ change.T
            return result

        self._history.restore(data, {name: recoded(rows) for name, rows in arrays.items()})
        for solution in self.past:
            solution.coordinates = recoded(solution.coordinates)
        self._reshape(recoded)

    def _reshape(self, recoded: Callable[[np.ndarray], np.ndarray]) -> None:
        for step in (self.last, self._spare):
            step.X, step.x, step.W = recoded(step.X), recoded(step.x), recoded(step.W)
        self._sums = recoded(np.zeros_like(self._sums))
        self._owed = {}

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
        factors = self._basis.add(free)
        return np.concatenate(
            [values[self._dofs], factors, np.zeros(len(self._basis.Z) - len(factors))]
        )
