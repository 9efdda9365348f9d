"""One discontinuous Galerkin step: tried first, and committed only when it is accepted."""

import math
from time import perf_counter
from typing import Any

import numpy as np

from ..._equation.free_motions import Freedom
from ..._equation.traits import Structure
from ..._errors import SolveError
from ..._solvers.combination import Combination
from ..._solvers.stages import stage_solver
from ..._space.parallel import anywhere, summed
from ..._time.galerkin.weights import rounded
from ..._time.legendre import at_end, at_start, basis
from ..._time.signals.knots import TWINS
from ..failures import in_step, why_not_finite
from ..piece import Piece
from ..system import System
from .newton import Newton
from .step import Allowance, Step, jump
from .terms import Terms

_NO_JUMP = 0.3  # Of rtol. A smaller jump of the boundary values can count as the step's own,
_NO_KICK = 1e-13  # but under a second derivative only one that is this part of the solution.
_TYPICAL = 1e-4  # Of the span: the step on which the system is examined.


class Stepper:
    """Advances a `System`. All methods are collective.

    Attributes:
        last: The last accepted step.
        matrix: Of the terms, and of the mean Jacobian if there is one.
        iterative: Whether the solver leaves errors above rounding.
        caution: The share of its allowance that the last linear solve of a step may use.
        weights: Of the norm in which errors are measured.
    """

    def __init__(self, system: System, degree: int, rtol: float, end: float) -> None:
        self.system, self.degree, self._rtol = system, degree, rtol
        operators, nonlinear, dofs = system.operators, system.load.nonlinear, system.boundary.dofs
        stages, jacobian = degree + 1, None if nonlinear is None else nonlinear.jacobian
        self.matrix = matrix = Combination(operators, dofs, jacobian)
        if nonlinear is not None and jacobian is not None and not operators.classical:
            matrix.table[-1] = matrix.spread(nonlinear.typical_derivative(end))
        self.structure, self._freedom = Structure(operators, matrix, dofs, end), None
        typical = self._gains(_TYPICAL * end)
        if not operators.classical and anywhere(system.comm, not operators.inertia(1 / end).all()):
            self._freedom = Freedom(operators, matrix, dofs, typical)
        self._solver = stage_solver(operators, matrix, dofs, stages, system.petsc_options)
        if jacobian is not None and not operators.classical:
            self._solver.set_jacobians([matrix.table[-1].copy()])
        if self._freedom and (operators.fields > 1 or not self._solver.iterative):
            self._freedom.check(lambda b: self._respond(typical, b))
        self.iterative, self.caution = self._solver.iterative, 1.0
        self._newton = None
        if nonlinear:
            self._newton = Newton(system, matrix, self._solver, degree, self.structure)
        self.weigh(operators.volumes)
        self._terms = Terms(system, degree, rtol)
        self._counted = (0, 0)
        self._old: np.ndarray | None = None  # For the coming step, once it is known.
        self.n, self._shown = 0, (0.0, 0.0)  # The span that the last step stands for.
        self.last = self._terms.empty(
            0.0, 0.0, system.initial, np.zeros((stages, len(self.weights)))
        )

    @property
    def t(self) -> float:
        """The time reached."""
        return self.last.end

    def weigh(self, weights: np.ndarray) -> None:
        """Take new `weights`."""
        self.weights = self._solver.weights = weights

    def relax(self, share: float) -> None:
        """Let the solver leave in multipliers, which no step inherits, 1 / ``share`` as much."""
        self._solver.weights = self.weights * np.where(self.structure.multipliers, share**2, 1.0)

    def attempt(self, end: float, scale: float, allowed: Allowance) -> Step:
        """Try the step to ``end``. ``scale`` is the size of the solution so far."""
        system, start, spent, began = self.system, self.t, self.system.stats.time, perf_counter()
        F = system.load.mean(start, end, self._tests, self.degree)
        first, values = system.boundary.ends(start, end)
        spent["load"] += perf_counter() - began
        try:
            if self._old is None:
                self._old = self._after_jump(first, scale, end)
            began, step = perf_counter(), self._terms.empty(start, end, self._old, F)
            self._terms.fill(step)
            spent["history"] += perf_counter() - began
            self._guess(step, values)
            R, gains = self._residual(step), self.gains(step)
            if not math.isfinite(summed(system.comm, np.array([R.sum()]))[0]):
                at_boundary = step.X[:, system.boundary.dofs]
                raise SolveError(why_not_finite(system.comm, at_boundary, F, step.C))
            if self._newton is not None:
                self._newton.solve(step, R, gains, self._residual, allowed, self.caution)
            else:
                began = perf_counter()
                step.X += self._solver.solve(
                    step.C, gains, R, lambda Y, e: self.caution * allowed(step, Y, e)
                )
                self._conserve(step, step.X, F)
                spent["solve"] += perf_counter() - began
        except SolveError as error:
            raise in_step(error, start, end) from None
        if self._freedom:
            self._freedom.level(step.old, step.X)
        step.new = step.old + at_end(self.degree) @ step.X
        step.new[system.boundary.dofs] = values
        return step

    def accept(self, step: Step, shown: bool = True) -> None:
        """Commit a step. One that is not ``shown`` counts as part of the next."""
        began = perf_counter()
        if shown:
            self.n, self._shown = self.n + 1, (self._shown[1], step.end)
        else:  # Multipliers are impulses or noise on so short a step, and nothing remembers them.
            step.new = np.where(self.structure.multipliers, step.old, step.new)
        self.last, self._old = step, None
        self._terms.commit(step)
        self.system.stats.time["history"] += perf_counter() - began

    def piece(self) -> Piece:
        """The last step. Where its end is the most accurate point, it is made continuous: less its
        jump times the next Radau polynomial."""
        step, p = self.last, self.degree
        change = np.vstack([step.X, np.zeros_like(step.old)])
        if self.structure.regular:
            change[p:] -= np.outer(0.5 / at_start(p + 1)[p:], jump(step.X))
        return Piece(self.n, *self._shown, step.old, step.new, change, step.start - self._shown[0])

    def balance(self, t: float) -> tuple[np.ndarray, np.ndarray] | None:
        """What each term's matrix multiplies at a time in the last step, and the source."""
        step, (start, end), operators = self.last, self._shown, self.system.operators
        if step.end != end:
            return None
        if not self.n:
            return np.zeros((len(step.C), len(step.old))), 0 * step.old
        piece, arguments = self.piece(), []
        phi = basis(piece.position(t), self.degree)
        kicked = not operators.classical and self._is_knot(start)
        for j, operator in enumerate(operators.in_time):
            if operator.kernel is None and not operator.derivative:
                arguments.append(piece.at(t))
            elif operator.kernel is None and kicked:
                arguments.append(phi @ self._terms.without_impulse(step, j))
            else:
                arguments.append(phi @ self._terms.argument(step, j))
        return np.array(arguments), phi @ step.F

    def rounding(self, step: Step, at_least: float) -> np.ndarray | None:
        """What rounding may have added to a step's X, if that can be ``at_least``."""
        operators, k = self.system.operators, step.end - step.start
        R = np.abs(step.F[0])
        for j, K in enumerate(operators.matrices):
            R += np.abs(K.diagonal * self._terms.argument(step, j)[0])
        R *= np.finfo(float).eps
        R[self.system.boundary.dofs] = 0
        if k * operators.residual_norm(R) * operators.responsiveness(1 / k) < at_least:
            return None
        R = R * np.random.default_rng(operators.layout.first).normal(size=step.X.shape)
        X = self.solve_roughly(step.C, self.gains(step), R)
        self._conserve(step, X, 0 * R)
        return X

    def noise(self, step: Step) -> np.ndarray:
        """About what rounding has added to the mean of a step, in constraints too."""
        terms, R = len(step.C), np.abs(step.F[0])
        for j in range(len(self.matrix.table)):
            argument = self._terms.argument(step, j)[0] if j < terms else step.new
            R += self.matrix.magnitudes(j, argument)
        R *= np.random.default_rng(self.system.operators.layout.first).normal(size=len(R))
        R[self.system.boundary.dofs] = 0
        return self._respond(self.gains(step), np.finfo(float).eps * R)

    def solve_roughly(
        self, C: np.ndarray, gains: np.ndarray, R: np.ndarray, share: float = 0.3
    ) -> np.ndarray:
        """The solution of some stage equations, up to a share of its norm."""
        if not self.system.operators.classical and len(C) < len(gains):  # With the Jacobian.
            C = np.concatenate([C, gains[-1] * np.eye(len(R))[None]])
        if self._freedom:
            self._freedom.balance(R)
        X = self._solver.solve(C, gains, R, lambda Y, _: share * float(np.linalg.norm(Y)))
        if self._freedom:
            self._freedom.level(0 * X[0], X)
        return X

    def gains(self, step: Step) -> np.ndarray:
        """The real coefficients of `matrix` that stand for the step's matrices in time."""
        return self._gains(step.end - step.start)

    def report(self) -> None:
        """Bring the counts in the statistics up to date."""
        stats = self.system.stats
        factorisations, iterations, stats.solver = self._solver.counts
        stats.factorisations += factorisations - self._counted[0]
        stats.iterations += iterations - self._counted[1]
        self._counted = (factorisations, iterations)
        stats.history_size = max(stats.history_size, self._terms.peak_vectors)

    def release(self) -> None:
        """Free the solver and the history. The last step stays readable."""
        self._solver.destroy()
        self.matrix.petsc.destroy()
        self._terms.release()
        del self._solver, self._newton, self._freedom

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data, and arrays with a column for each dof, from which to `restore`."""
        step, (data, arrays) = self.last, self._terms.save()
        last = [step.start, step.end, step.C.tolist()]
        arrays["values"] = np.vstack([step.old, step.new, step.before])
        arrays["step"] = np.vstack([step.X, step.F, *step.memory])
        return data | {"n": self.n, "last": last, "shown": self._shown[0]}, arrays

    def restore(self, data: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from what `save` gave, which may be of a lower degree."""
        self._terms.restore(data, arrays)
        self.n, (start, end, C) = data["n"], data["last"]
        stages, more = len(C[0]), (0, self.degree + 1 - len(C[0]))
        rows = arrays["step"].reshape(2 + len(self.last.memory), stages, -1)
        rows, C = np.pad(rows, ((0, 0), more, (0, 0))), np.pad(C, ((0, 0), more, more))
        (old, new), before = np.split(arrays["values"], [2])
        self.last = Step(start, end, old, new, rows[0], C, rows[2:], rows[1], before)
        self._shown = (data.get("shown", start), end)

    def _gains(self, k: float) -> np.ndarray:
        gains = self.system.operators.gains((self.degree + 1) / rounded(k))
        if self.system.conservation:
            gains[0] *= self.system.conservation.heavier(k)
        return np.append(gains, -np.ones(len(self.matrix.table) - len(gains)))

    def _respond(self, gains: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The solution for one real combination of the terms, as a direct solver gives it."""
        rows = b[None].copy()
        if self._freedom:
            self._freedom.balance(rows)
        return self._solver.respond(gains, rows[0])

    def _conserve(self, step: Step, X: np.ndarray, F: np.ndarray) -> None:
        conservation = self.system.conservation
        if conservation and conservation.matters(step.end - step.start):
            X += conservation.correction(X, np.linalg.solve(step.C[0], F))

    def _tests(self, s: np.ndarray, _: np.ndarray) -> np.ndarray:
        return basis(s, self.degree)

    def _is_knot(self, t: float) -> bool:
        return not t or bool(len(self.system.timeline.knots(t * (1 - TWINS), t * (1 + TWINS))[0]))

    def _residual(self, step: Step) -> np.ndarray:
        began, operators, R = perf_counter(), self.system.operators, -step.F
        with np.errstate(all="ignore"):
            for j, K in enumerate(operators.matrices):
                operators.layout.add_product(K.petsc, self._terms.argument(step, j), R)
            R *= -1
            R[:, self.system.boundary.dofs] *= 0.0  # A NaN there stays, and is noticed.
        if self._freedom:
            self._freedom.balance(R, step.U, step.F)
        self.system.stats.time["products"] += perf_counter() - began
        return R

    def _after_jump(self, values: np.ndarray, scale: float, end: float) -> np.ndarray:
        """The solution just after the boundary has taken new values, which the leading terms pass
        on. A second derivative must not see a jump, so the constraints are met here too."""
        operators, dofs, U = self.system.operators, self.system.boundary.dofs, self.last.new
        structure, change = self.structure, np.zeros_like(U)
        change[dofs] = values - U[dofs]
        kicked = len(self.last.before) == 2 and self._is_knot(self.t)
        constrained = kicked and anywhere(operators.comm, structure.multipliers.any())
        least = (_NO_KICK if kicked else _NO_JUMP * self._rtol) * scale
        if not (math.inf > operators.norm(change) > least or constrained):
            return U
        R, gains = np.zeros_like(self.last.X), structure.leading
        for gain, K in zip(gains, operators.matrices, strict=False):
            if gain:
                R[0] -= gain * K.times(change)
        if constrained:
            rest = self.system.load.at(min(self.t * (1 + TWINS), end))
            for x, K in zip(operators.in_time, operators.matrices, strict=True):
                if x.kernel is None and not x.derivative:
                    rest -= K.times(U)
            R[0, structure.multipliers] += rest[structure.multipliers]
        R[0, dofs] = 0
        C = np.multiply.outer(gains[: len(operators.matrices)], np.eye(len(R)))
        change += self.solve_roughly(C, gains, R, max(self._rtol / 10, 1e-14))[0]
        return U + np.where(structure.multipliers, 0.0, change)

    def _guess(self, step: Step, values: np.ndarray) -> None:
        """Let masses coast. Give X its boundary values: the true ones at the end, and the true
        moments up to degree p - 1. That keeps the order."""
        boundary, p = self.system.boundary, self.degree
        if len(step.before) == 2:
            drift = (step.end - step.start) * step.before[1] * self.structure.accelerated
            step.X[:2] = np.outer([1 / 2, 1 / math.sqrt(12)], drift)
        old = step.old[boundary.dofs]
        if not boundary.varies:
            step.X[0, boundary.dofs] = values - old
            return
        with np.errstate(all="ignore"):
            X = boundary.mean(step.start, step.end, self._tests, p)
            X[0] -= old
            X[p] = (values - old - at_end(p)[:p] @ X[:p]) / at_end(p)[p]
        step.X[:, boundary.dofs] = X
