"""Solving with a step matrix that changes a little on every step."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._equation.operators import Operators
from .._errors import SolveError
from .._space.parallel import summed
from .combination import Combination
from .methods import NEW_LEVELS, Krylov, drift, methods_for, why_stopped

_DRIFT = 2.0  # Change in the coefficients that an inexact preconditioner survives.


class LinearSolver:
    """Solves ``(sum_j c_j K_j) x = b`` for ``x`` that is 0 at the constrained dofs. Collective.

    The true residual decides, so that neither an old preconditioner nor an unsuitable method can
    give a wrong answer.

    Attributes:
        b, x, r: The right-hand side, which the caller fills, the solution and the residual.
    """

    def __init__(
        self,
        operators: Operators,
        dofs: np.ndarray,
        jacobian: np.ndarray | None,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        self._operators, layout = operators, operators.layout
        self._methods = methods_for(operators, petsc_options)
        self.matrix = Combination(operators, dofs, jacobian)
        self.b, self.x, self.r, self._d = arrays = np.zeros((4, layout.size))
        self._views = [layout.vector(array) for array in arrays]
        self._krylov: Krylov | None = None
        self._frozen: np.ndarray | None = None  # The coefficients of the preconditioner.
        self._first = np.ones(0)  # Those for which its KSP was made.
        self._outdated = False  # Whether the Jacobian changed since it was built.
        self._entered = np.ones(0)  # Those with which the matrix has its entries.
        self._waste = 0.0
        # A factorisation costs about this many iterations.
        self._price = max(30.0, math.sqrt(layout.total) / 3 if operators.dimension > 1 else 0.0)
        # Squares of smaller residuals underflow, as in the far tail of a Gaussian pulse.
        self.negligible = max(1e-140, 1e-140 * operators.residual_norm(np.ones(layout.size)))
        self.factorisations = self.iterations = 0

    @property
    def method(self) -> str:
        """The Krylov method and preconditioner in use."""
        return self._methods[0].description

    def update_jacobian(self, values: np.ndarray) -> None:
        """Take new values for the last term."""
        self.matrix.table[-1] = self.matrix.spread(values)
        self._outdated, self._entered = True, np.ones(0)

    def solve(self, c: np.ndarray, tolerance: float, relative: float, size: float) -> float:
        """Bring the residual's norm from ``size`` to ``tolerance``, and return it.

        It may stay larger if it is ``relative`` to ``x``, or if rounding allows no better.
        """
        self.x.fill(0.0)
        self.r[:] = self.b
        if size <= tolerance:
            return size
        if not np.array_equal(c, self._entered):
            self._set(c)
        return self._correct(c, size, tolerance, relative)

    def rounding(self, values: np.ndarray) -> float:
        """The residual that rounding leaves in a product with ``values``."""
        return 2e-15 * self._operators.residual_norm(self.matrix.diagonal() * values)

    def energy(self, c: np.ndarray, values: np.ndarray) -> float:
        """``values`` times the matrix times ``values``. It overwrites ``r``."""
        self._set(c)
        self._d[:] = values
        self.matrix.petsc.mult(self._views[3], self._views[2])
        return float(summed(self._operators.comm, np.array([values @ self.r]))[0])

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self._krylov, self.matrix.petsc, *self._views):
            if item is not None:
                item.destroy()

    def _set(self, c: np.ndarray) -> None:
        self.matrix.set(c)
        self._entered = c.copy()

    def _residual(self) -> float:
        self.matrix.petsc.mult(self._views[1], self._views[2])
        np.subtract(self.b, self.r, out=self.r)
        return self._operators.residual_norm(self.r)

    def _correct(self, c: np.ndarray, norm: float, tolerance: float, relative: float) -> float:
        spent = 0
        for _ in range(40):
            method = self._methods[0]
            fresh = self._prepare(c)
            assert self._krylov is not None
            ksp = self._krylov.ksp
            reduction = min(max(0.7 * tolerance / norm, 1e-2 * relative, 1e-13), 0.3)
            ksp.setTolerances(
                rtol=None if "ksp_rtol" in method.options else reduction,
                atol=None if "ksp_atol" in method.options else 1e-300,
                max_it=None if "ksp_max_it" in method.options else self._patience(reduction),
            )
            self._krylov.solve(self._views[2], self._views[3])
            reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
            self.iterations += count
            spent += count
            self.x += self._d
            before, norm = norm, self._residual()
            if reason > 0 or "ksp_max_it" not in method.options:
                if tolerance < norm < math.inf:
                    floor = relative * c[0] * self._operators.norm(self.x)
                    tolerance = max(tolerance, floor, self.rounding(self.x) if reason > 0 else 0)
                if norm <= tolerance:
                    self._account(spent, count, reduction)
                    return norm
            if not norm < before:
                self.x.fill(0.0)
                norm = self._residual()
            elif reason > 0 and norm < 0.9 * before:
                continue
            if not fresh:
                self._frozen = None
            elif len(self._methods) > 1:
                self._next_method()
            else:
                break
        raise SolveError(
            f"The linear solve did not converge ({why_stopped(reason)}, "
            f"{self.method}, {spent} iterations). Check petsc_options, or take shorter steps"
        )

    def _patience(self, reduction: float) -> int:
        """The iterations after which to renew the preconditioner or try the next method."""
        kind, *later = (method.kind for method in self._methods)
        if kind == "smoother":
            return int(10 + 4 * _multigrid_cost(reduction))
        if kind == "direct":
            return 40
        return 10_000 if not later else 100 if later[0] == "multigrid" else 600

    def _prepare(self, c: np.ndarray) -> bool:
        """Renew the preconditioner if that pays. Returns whether it fits the matrix."""
        method = self._methods[0]
        if self._frozen is not None:
            change = drift(c, self._frozen)
            if change < 1 + 1e-9 and not self._outdated:
                return True
            if method.options["ksp_type"] != "preonly" and (
                self._waste < self._price if method.kind == "direct" else change < _DRIFT
            ):
                return False
        # On a refresh multigrid keeps its interpolation, which suits a range of steps only.
        if self._krylov is not None and (
            method.kind != "multigrid" or drift(c, self._first) < NEW_LEVELS
        ):
            self._krylov.freeze()
        else:
            if self._krylov is not None:
                self._krylov.destroy()
            self._krylov, self._first = Krylov(method, self.matrix.petsc), c.copy()
        self._frozen, self._waste, self._outdated = c.copy(), 0.0, False
        self.factorisations += 1
        return True

    def _account(self, spent: int, count: int, reduction: float) -> None:
        kind = self._methods[0].kind
        if kind == "direct":  # Refactorise once the extra iterations have cost as much.
            self._waste += spent - 1
        elif kind == "smoother":
            self._waste = max(0.0, self._waste + count - _multigrid_cost(reduction))
            if self._waste > 100:
                self._next_method()

    def _next_method(self) -> None:
        if self._krylov is not None:
            self._krylov.destroy()
        self._methods, self._krylov, self._frozen = self._methods[1:], None, None


def _multigrid_cost(reduction: float) -> float:
    """The incomplete-factor iterations that take as long as multigrid does for this reduction."""
    return 2 - 3 * math.log10(reduction)
