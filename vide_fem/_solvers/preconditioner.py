"""A rough inverse of one real combination of the matrices, kept for a range of steps."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from .._equation.operators import Operators
from .._errors import SolveError
from .combination import Combination
from .methods import NEW_LEVELS, Krylov, drift, methods_for, why_stopped

_DRIFT = 4.0  # Change in the coefficients that it survives.
_STIFF = 50.0  # The diagonal over its mass part, up to which an incomplete factor will do.
_REDUCTION = 0.2  # Of the residual, by an iterative method of our choice.
_USERS_REDUCTION = 1e-6  # By the user's, which may leave smooth errors far above the residual.
_PATIENCE = 30  # Iterations after which the next method is tried.


class Preconditioner:
    """Solves with ``sum_j c_j K_j`` well enough to give the size of an error. Collective."""

    def __init__(
        self, operators: Operators, matrix: Combination, petsc_options: Mapping[str, Any] | None
    ) -> None:
        self._operators, self._matrix = operators, matrix
        self._methods = methods_for(operators, petsc_options, brief=True)
        self._chosen = any(method.chosen for method in self._methods)
        self._b, self._x = arrays = np.zeros((2, operators.layout.size))
        self._views = [operators.layout.vector(array) for array in arrays]
        self._krylov: Krylov | None = None
        self._method = self._methods[0]
        self._c = self._frozen = self._first = np.ones(0)
        self._outdated = False
        self.factorisations = self.iterations = 0

    @property
    def method(self) -> str:
        """The method in use."""
        return self._method.name if not self._chosen else self._method.description

    @property
    def is_exact(self) -> bool:
        """Whether that is a factorisation."""
        return self._method.kind == "direct"

    def outdate(self) -> None:
        """Note that the matrix has new entries."""
        self._outdated = True

    def prepare(self, c: np.ndarray) -> None:
        """Serve these coefficients from now on."""
        self._c, method = c, self._methods[0]
        self._matrix.set(c)
        if method.kind == "smoother" and self._stiffness() > _STIFF:
            method = self._methods[1]
        if self._krylov is None or method is not self._method:
            self._method = method
            self._build()
        elif self._outdated or drift(c, self._frozen) > _DRIFT:
            if method.kind == "multigrid" and drift(c, self._first) > NEW_LEVELS:
                self._build()
            else:
                self._krylov.freeze()
                self._built()

    def __call__(self, b: np.ndarray) -> np.ndarray:
        """The rough solution, valid until the next call."""
        self._b[:] = b
        while True:
            assert self._krylov is not None
            self._krylov.solve(*self._views)
            ksp = self._krylov.ksp
            reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
            self.iterations += count
            if reason > 0:
                return self._x
            if not self.give_up():
                raise SolveError(
                    f"The linear solve did not converge ({why_stopped(reason)}, {self.method}, "
                    f"{count} iterations). Check petsc_options, or take shorter steps"
                )

    def give_up(self) -> bool:
        """Build it anew, by the next method if it was new already. Returns whether it could."""
        if drift(self._c, self._frozen) < 1 + 1e-9:
            later = self._methods[self._methods.index(self._method) + 1 :]
            if not later:
                return False
            self._methods, self._method = later, later[0]
        self._build()
        return True

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self._krylov, *self._views):
            if item is not None:
                item.destroy()

    def _stiffness(self) -> float:
        with np.errstate(divide="ignore"):
            ratios = self._matrix.diagonal() / self._operators.inertia_of(self._c)
        return self._operators.comm.allreduce(float(np.abs(ratios).max(initial=0)), MPI.MAX)

    def _build(self) -> None:
        method = self._method
        options = {
            "ksp_rtol": _USERS_REDUCTION if self._chosen else _REDUCTION,
            "ksp_atol": 1e-300,
            "ksp_max_it": 10_000 if self._chosen else _PATIENCE,
            **method.options,
        }
        if method.kind == "direct" and "ksp_type" not in method.chosen:
            options["ksp_type"] = "preonly"
        if self._krylov is not None:
            self._krylov.destroy()
        self._krylov = Krylov(dataclasses.replace(method, options=options), self._matrix.petsc)
        self._first = self._c
        self._built()

    def _built(self) -> None:
        self._frozen, self._outdated = self._c, False
        self.factorisations += 1
