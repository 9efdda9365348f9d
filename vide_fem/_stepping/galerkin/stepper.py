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


@dataclass
class Step:
    """The terms of a step's equation. All arrays but the values have a row for each degree.

    Attributes:
        old, new: The values at its ends.
        X: The solution less ``old``.
        C, memory: For each term its matrix in time, and for each kernel what the past adds.
        jumped: Whether the boundary values, and so the solution, jump at its start.
    """

    start: float
    end: float
    old: np.ndarray
    new: np.ndarray
    X: np.ndarray
    C: np.ndarray
    memory: np.ndarray
    F: np.ndarray
    jumped: bool = False

    def error(self, X: np.ndarray) -> np.ndarray:
        """From rows like ``X``, what measures the error within the step."""
        degree = len(X) - 1
        return at_end(degree)[-1] * X[-1] if self.jumped else at_start(degree) @ X


# The error that the solver may leave in a step. It gets rows like X, in coordinates of any basis.
Allowance = Callable[[Step, np.ndarray], float]


class Stepper:
    """Advances a `System`. All methods are collective.

    Attributes:
        last: The last accepted step.
    """

    def __init__(self, system: System, degree: int, rtol: float) -> None:
        self.system, self.degree, self._rtol = system, degree, rtol
        operators, nonlinear, dofs = system.operators, system.load.nonlinear, system.boundary.dofs
        size, stages = operators.layout.size, degree + 1
        matrix = Combination(operators, dofs, None if nonlinear is None else nonlinear.jacobian)
        self._matrix = matrix.petsc
        self._solver = stage_solver(operators, matrix, dofs, stages, system.petsc_options)
        self._newton = Newton(system, matrix, self._solver, degree) if nonlinear else None
        error = max(_HISTORY_SHARE * rtol, 3e-14) if system.compressed else None
        self._history = History(system.kernels, degree, size, error)
        self._memory_terms = [j for j, x in enumerate(operators.in_time) if x.kernel is not None]
        self._counted = (0, 0)
        self.n, none = 0, np.zeros((stages, size))
        C, memory = np.zeros((len(operators.matrices), stages, stages)), self._room()
        self.last = Step(0.0, 0.0, system.initial, system.initial, none, C, 0 * memory, none)

    @property
    def t(self) -> float:
        """The time reached."""
        return self.last.end

    def attempt(self, end: float, scale: float, allowed: Allowance) -> Step:
        """Try the step to ``end``. ``scale`` is the size of the solution so far."""
        system, start, old, spent = self.system, self.t, self.last.new, self.system.stats.time
        began, memory = perf_counter(), self._room()
        C = self._matrices(end, memory)
        read = perf_counter()
        F = system.load.mean(start, end, self._tests, self.degree)
        step = Step(start, end, old, old, np.zeros_like(F), C, memory, F)
        values = self._lift(step, scale)
        spent["history"] += read - began
        spent["load"] += perf_counter() - read
        try:
            R = self._residual(step)
            if not math.isfinite(summed(system.comm, np.array([R.sum()]))[0]):
                raise SolveError(why_not_finite(system.comm, step.X[:, system.boundary.dofs], F, C))
            if self._newton is not None:
                self._newton.solve(step, R, self._gains(step), self._residual, allowed)
            else:
                began = perf_counter()
                step.X += self._solver.solve(C, self._gains(step), R, lambda Y: allowed(step, Y))
                spent["solve"] += perf_counter() - began
        except SolveError as error:
            raise in_step(error, start, end) from None
        step.new = old + at_end(self.degree) @ step.X
        step.new[system.boundary.dofs] = values
        return step

    def accept(self, step: Step) -> None:
        """Commit a step."""
        self.last, self.n = step, self.n + 1
        if self.system.kernels:
            began, U = perf_counter(), step.X.copy()
            U[0] += step.old
            self._history.commit(step.end, U)
            self.system.stats.time["history"] += perf_counter() - began

    def piece(self) -> Piece:
        """The last step, made continuous: less its jump times Radau's polynomial of degree p + 1."""
        step, p = self.last, self.degree
        change = np.vstack([step.X, np.zeros_like(step.old)])
        if not step.jumped:
            change[p:] -= np.outer(0.5 / at_start(p + 1)[p:], step.error(step.X))
        return Piece(self.n, step.start, step.end, step.old, step.new, change)

    def balance(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """What each term's matrix multiplies at a time in the last step, and the source."""
        step, k = self.last, self.last.end - self.last.start
        phi = basis((t - step.start) / k if k else 1.0, self.degree)
        arguments = np.array([phi @ self._argument(step, j) for j in range(len(step.C))])
        for argument, operator in zip(arguments, self.system.operators.in_time, strict=True):
            if operator.derivative and step.jumped:  # What the jump takes in is no flux.
                argument -= phi @ at_start(self.degree) / k * (at_start(self.degree) @ step.X)
            elif not operator.derivative and operator.kernel is None:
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
        X = self._solver.solve(step.C, self._gains(step), R, lambda Y: np.linalg.norm(Y) / 2)
        return operators.norm(step.error(X))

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
        self._matrix.destroy()
        del self._solver, self._newton, self._history

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and arrays with a column for each dof, from which to `restore`."""
        step, (history, arrays) = self.last, self._history.save()
        last = [step.start, step.end, step.C.tolist(), step.jumped]
        arrays["values"] = np.array([step.old, step.new])
        arrays["step"] = np.vstack([step.X, step.F, *step.memory])
        return {"n": self.n, "last": last, "history": history}, arrays

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from what `save` gave, which may be of a lower degree."""
        self._history.restore(data["history"], arrays)
        self.n, (start, end, C, jumped) = data["n"], data["last"]
        stages, more = len(C[0]), (0, self.degree + 1 - len(C[0]))
        rows = arrays["step"].reshape(2 + len(self._memory_terms), stages, -1)
        rows, C = np.pad(rows, ((0, 0), more, (0, 0))), np.pad(C, ((0, 0), more, more))
        old, new = arrays["values"]
        self.last = Step(start, end, old, new, rows[0], C, rows[2:], rows[1], jumped)

    def _room(self) -> np.ndarray:
        return np.zeros((len(self._memory_terms), self.degree + 1, len(self.system.initial)))

    def _tests(self, s: np.ndarray, _: np.ndarray) -> np.ndarray:
        return basis(s, self.degree)

    def _gains(self, step: Step) -> np.ndarray:
        """The real coefficients that stand for the step's matrices in time."""
        return self.system.operators.gains((self.degree + 1) / (step.end - step.start))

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

    def _lift(self, step: Step, scale: float) -> np.ndarray:
        """Give X its boundary values, and return those at the end.

        They have the true end value, and the true moments up to degree p - 1. That keeps the order.
        """
        system, p = self.system, self.degree
        boundary, old = system.boundary, step.old[system.boundary.dofs]
        first, last = boundary.ends(step.start, step.end)
        X = np.zeros((p + 1, len(old)))
        with np.errstate(all="ignore"):
            X[0] = last - old
            if boundary.varies:
                X = boundary.mean(step.start, step.end, self._tests, p)
                X[0] -= old
                X[p] = (last - old - at_end(p)[:p] @ X[:p]) / at_end(p)[p]
            square = system.operators.volumes[boundary.dofs] @ (first - old) ** 2
        step.X[:, boundary.dofs] = X
        step.jumped = bool(
            summed(system.comm, np.array([square]))[0] > (self._rtol * scale / 2) ** 2
        )
        return last
