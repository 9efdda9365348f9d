"""One discontinuous Galerkin step: tried first, and committed only when it is accepted."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from ..._errors import SolveError
from ..._space.algebra.operators import Combination
from ..._space.algebra.stages import stage_solver
from ..._space.parallel import summed
from ..._time.galerkin.history import History
from ..._time.galerkin.weights import derivative_matrix, rounded
from ..._time.legendre import at_end, at_start, basis
from ..failures import in_step, why_not_finite
from ..piece import Piece
from ..system import System
from .newton import Newton

_HISTORY_SHARE = 0.03  # Of rtol. In a wave, the kernels' error becomes a growing error of phase.
_NO_JUMP = 0.3  # Of rtol. A smaller jump of the boundary values can count as the step's own.


@dataclass
class Step:
    """The terms of a step's equation. All arrays but the values have a row for each degree.

    Attributes:
        old, new: The values just after its start, and at its end.
        X: The solution less ``old``.
        C, memory: For each term its matrix in time, and for each kernel what the past adds.
    """

    start: float
    end: float
    old: np.ndarray
    new: np.ndarray
    X: np.ndarray
    C: np.ndarray
    memory: np.ndarray
    F: np.ndarray


def jump(X: np.ndarray) -> np.ndarray:
    """The jump at the start of a step, which measures the error within it."""
    return at_start(len(X) - 1) @ X


# The error that the solver may leave in a step. The other arguments are those of the solver's.
Allowance = Callable[[Step, np.ndarray, np.ndarray], float]


class Stepper:
    """Advances a `System`. All methods are collective.

    Attributes:
        last: The last accepted step.
        matrix: Of the terms, and of the mean Jacobian if there is one.
        iterative: Whether the solver leaves errors above rounding.
        caution: The share of its allowance that the last linear solve of a step may use.
    """

    def __init__(self, system: System, degree: int, rtol: float) -> None:
        self.system, self.degree, self._rtol = system, degree, rtol
        operators, nonlinear, dofs = system.operators, system.load.nonlinear, system.boundary.dofs
        size, stages = operators.layout.size, degree + 1
        matrix = Combination(operators, dofs, None if nonlinear is None else nonlinear.jacobian)
        self.matrix = matrix
        self._solver = stage_solver(operators, matrix, dofs, stages, system.petsc_options)
        self.iterative, self.caution = self._solver.iterative, 1.0
        self._newton = Newton(system, matrix, self._solver, degree) if nonlinear else None
        error = max(_HISTORY_SHARE * rtol, 3e-14) if system.compressed else None
        self._history = History(system.kernels, degree, size, error)
        self._memory_terms = [j for j, x in enumerate(operators.in_time) if x.kernel is not None]
        self._counted = (0, 0)
        self._old: np.ndarray | None = None  # For the coming step, once it is known.
        self.n, none = 0, np.zeros((stages, size))
        C, memory = np.zeros((len(operators.matrices), stages, stages)), self._room()
        self.last = Step(0.0, 0.0, system.initial, system.initial, none, C, 0 * memory, none)

    @property
    def t(self) -> float:
        """The time reached."""
        return self.last.end

    def attempt(self, end: float, scale: float, allowed: Allowance) -> Step:
        """Try the step to ``end``. ``scale`` is the size of the solution so far."""
        system, start, spent = self.system, self.t, self.system.stats.time
        began, memory = perf_counter(), self._room()
        C = self._matrices(end, memory)
        read = perf_counter()
        F = system.load.mean(start, end, self._tests, self.degree)
        first, values = system.boundary.ends(start, end)
        spent["history"] += read - began
        spent["load"] += perf_counter() - read
        try:
            if self._old is None:
                self._old = self._after_jump(first, scale)
            step = Step(start, end, self._old, self._old, np.zeros_like(F), C, memory, F)
            self._lift(step, values)
            R = self._residual(step)
            if not math.isfinite(summed(system.comm, np.array([R.sum()]))[0]):
                raise SolveError(why_not_finite(system.comm, step.X[:, system.boundary.dofs], F, C))
            if self._newton is not None:
                self._newton.solve(step, R, self.gains(step), self._residual, allowed, self.caution)
            else:
                began = perf_counter()
                step.X += self._solver.solve(
                    C, self.gains(step), R, lambda Y, e: self.caution * allowed(step, Y, e)
                )
                self._conserve(step, step.X, F)
                spent["solve"] += perf_counter() - began
        except SolveError as error:
            raise in_step(error, start, end) from None
        step.new = step.old + at_end(self.degree) @ step.X
        step.new[system.boundary.dofs] = values
        return step

    def accept(self, step: Step) -> None:
        """Commit a step."""
        self.last, self.n, self._old = step, self.n + 1, None
        if self.system.kernels:
            began, U = perf_counter(), step.X.copy()
            U[0] += step.old
            self._history.commit(step.end, U)
            self.system.stats.time["history"] += perf_counter() - began

    def piece(self) -> Piece:
        """The last step, made continuous: less its jump times the next Radau polynomial."""
        step, p = self.last, self.degree
        change = np.vstack([step.X, np.zeros_like(step.old)])
        change[p:] -= np.outer(0.5 / at_start(p + 1)[p:], jump(step.X))
        return Piece(self.n, step.start, step.end, step.old, step.new, change)

    def balance(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """What each term's matrix multiplies at a time in the last step, and the source."""
        step, k = self.last, self.last.end - self.last.start
        phi = basis((t - step.start) / k if k else 1.0, self.degree)
        arguments = np.array([phi @ self._argument(step, j) for j in range(len(step.C))])
        for argument, operator in zip(arguments, self.system.operators.in_time, strict=True):
            if not operator.derivative and operator.kernel is None:
                argument[:] = self.piece().at(t)
        return arguments, phi @ step.F

    def rounding(self, step: Step, at_least: float) -> float:
        """How much of a step's error may be due to rounding, if that can be ``at_least``."""
        operators, k = self.system.operators, step.end - step.start
        R = np.abs(step.F[0])
        for j, K in enumerate(operators.matrices):
            R += np.abs(K.diagonal * self._argument(step, j)[0])
        R *= np.finfo(float).eps
        R[self.system.boundary.dofs] = 0
        if k * operators.residual_norm(R) < at_least:
            return 0.0
        R = R * np.random.default_rng(operators.layout.first).normal(size=step.X.shape)
        X = self.solve_roughly(step.C, self.gains(step), R)
        self._conserve(step, X, 0 * R)
        return operators.norm(jump(X))

    def solve_roughly(
        self, C: np.ndarray, gains: np.ndarray, R: np.ndarray, share: float = 0.3
    ) -> np.ndarray:
        """The solution of some stage equations, up to a share of its norm."""
        return self._solver.solve(C, gains, R, lambda Y, _: share * float(np.linalg.norm(Y)))

    def gains(self, step: Step) -> np.ndarray:
        """The real coefficients of `matrix` that stand for the step's matrices in time."""
        gains = self.system.operators.gains((self.degree + 1) / rounded(step.end - step.start))
        if self.system.conservation:
            gains[0] *= self.system.conservation.heavier(step.end - step.start)
        return np.append(gains, -np.ones(len(self.matrix.table) - len(gains)))

    def report(self) -> None:
        """Bring the counts in the statistics up to date."""
        stats = self.system.stats
        factorisations, iterations, stats.solver = self._solver.counts
        stats.factorisations += factorisations - self._counted[0]
        stats.iterations += iterations - self._counted[1]
        self._counted = (factorisations, iterations)
        stats.history_size = max(stats.history_size, self._history.peak_vectors)

    def release(self) -> None:
        """Free the solver and the history. The last step stays readable."""
        self._solver.destroy()
        self.matrix.petsc.destroy()
        del self._solver, self._newton, self._history

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and arrays with a column for each dof, from which to `restore`."""
        step, (history, arrays) = self.last, self._history.save()
        last = [step.start, step.end, step.C.tolist()]
        arrays["values"] = np.array([step.old, step.new])
        arrays["step"] = np.vstack([step.X, step.F, *step.memory])
        return {"n": self.n, "last": last, "history": history}, arrays

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from what `save` gave, which may be of a lower degree."""
        self._history.restore(data["history"], arrays)
        self.n, (start, end, C) = data["n"], data["last"]
        stages, more = len(C[0]), (0, self.degree + 1 - len(C[0]))
        rows = arrays["step"].reshape(2 + len(self._memory_terms), stages, -1)
        rows, C = np.pad(rows, ((0, 0), more, (0, 0))), np.pad(C, ((0, 0), more, more))
        old, new = arrays["values"]
        self.last = Step(start, end, old, new, rows[0], C, rows[2:], rows[1])

    def _conserve(self, step: Step, X: np.ndarray, F: np.ndarray) -> None:
        conservation = self.system.conservation
        if conservation and conservation.matters(step.end - step.start):
            X += conservation.correction(X, np.linalg.solve(step.C[0], F))

    def _room(self) -> np.ndarray:
        return np.zeros((len(self._memory_terms), self.degree + 1, len(self.system.initial)))

    def _tests(self, s: np.ndarray, _: np.ndarray) -> np.ndarray:
        return basis(s, self.degree)

    def _matrices(self, end: float, memory: np.ndarray) -> np.ndarray:
        """C for each term. What the past adds goes into ``memory``."""
        rate, same = derivative_matrix(self.degree) / rounded(end - self.t), np.eye(self.degree + 1)
        C = np.array([rate if x.derivative else same for x in self.system.operators.in_time])
        if self._memory_terms:
            C[self._memory_terms] = self._history.read(end, memory)
        return C

    def _argument(self, step: Step, j: int) -> np.ndarray:
        """The time operator of term ``j``, applied to the solution."""
        argument = step.C[j] @ step.X
        if j in self._memory_terms:
            argument += step.memory[self._memory_terms.index(j)]
            argument += np.outer(step.C[j, :, 0], step.old)
        elif not self.system.operators.in_time[j].derivative:
            argument[0] += step.old
        return argument

    def _residual(self, step: Step) -> np.ndarray:
        began, operators, R = perf_counter(), self.system.operators, -step.F
        with np.errstate(all="ignore"):
            for j, K in enumerate(operators.matrices):
                operators.layout.add_product(K.petsc, self._argument(step, j), R)
            R *= -1
            R[:, self.system.boundary.dofs] *= 0.0  # A NaN there stays, and is noticed.
        self.system.stats.time["products"] += perf_counter() - began
        return R

    def _after_jump(self, values: np.ndarray, scale: float) -> np.ndarray:
        """The solution just after the boundary has taken new values. The mass passes a jump on."""
        operators, dofs, U = self.system.operators, self.system.boundary.dofs, self.last.new
        change = np.zeros_like(U)
        change[dofs] = values - U[dofs]
        if not math.inf > operators.norm(change) > _NO_JUMP * self._rtol * scale:
            return U
        R, C = np.zeros_like(self.last.X), np.zeros_like(self.last.C)
        R[0], C[0] = -operators.matrices[0].times(change), np.eye(len(R))
        R[0, dofs] = 0
        mass_only = np.eye(len(self.matrix.table))[0]
        return U + change + self.solve_roughly(C, mass_only, R, max(self._rtol / 10, 1e-14))[0]

    def _lift(self, step: Step, values: np.ndarray) -> None:
        """Give X its boundary values: the true ones at the end, and the true moments up to degree
        p - 1. That keeps the order."""
        boundary, p = self.system.boundary, self.degree
        old = step.old[boundary.dofs]
        if not boundary.varies:
            step.X[0, boundary.dofs] = values - old
            return
        with np.errstate(all="ignore"):
            X = boundary.mean(step.start, step.end, self._tests, p)
            X[0] -= old
            X[p] = (values - old - at_end(p)[:p] @ X[:p]) / at_end(p)[p]
        step.X[:, boundary.dofs] = X
