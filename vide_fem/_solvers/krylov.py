"""PETSc's solver objects, set up from a `Method`."""

import itertools
import warnings
from typing import Any

from petsc4py import PETSc

from .._errors import InputError
from .methods import Method

_prefixes = itertools.count()


def why_stopped(reason: int) -> str:
    """PETSc's name for the reason why a solve diverged."""
    names = vars(PETSc.KSP.ConvergedReason).items()
    return next((x for x, value in names if "DIVERGED" in x and value == reason), "no progress")


class Krylov:
    """A KSP for ``matrix`` whose preconditioner stays as it is until `freeze`. Collective."""

    def __init__(self, method: Method, matrix: PETSc.Mat) -> None:
        self._matrix, self._frozen = matrix, matrix.duplicate(copy=True)
        if motions := matrix.getNearNullSpace():
            self._frozen.setNearNullSpace(motions)
            motions.destroy()
        prefix = f"vide_fem_{next(_prefixes)}_"
        self._options, self._database = method.options, PETSc.Options()
        self._prefix, self._unused = prefix, set(method.chosen)
        self._fresh = True
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix, self._frozen)
        if method.options["ksp_type"] in ("cg", "gmres") and "ksp_pc_side" not in method.options:
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self._with_options(self.ksp.setFromOptions)

    def freeze(self) -> None:
        """Build the next preconditioner from the present values of the matrix."""
        self._matrix.copy(self._frozen, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """One KSP solve."""
        b.stateIncrease()  # NumPy wrote to it, so a norm that PETSc remembers is out of date.
        if self._fresh:  # Inner solvers read their options only now.
            self._fresh = False
            self._with_options(lambda: self.ksp.solve(b, x), report=True)
        else:
            self.ksp.solve(b, x)

    def solve_many(self, B: PETSc.Mat, X: PETSc.Mat) -> None:
        """The same for the columns of a dense matrix."""
        if self._fresh:
            self._fresh = False
            self._with_options(lambda: self.ksp.matSolve(B, X), report=True)
        else:
            self.ksp.matSolve(B, X)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.ksp.destroy()
        self._frozen.destroy()

    def _with_options(self, work: Any, report: bool = False) -> None:
        """Run ``work`` with the options in PETSc's global database, and leave none behind."""
        for key, value in self._options.items():
            self._database[self._prefix + key] = value
        try:
            work()
            if hasattr(self._database, "used"):
                unused = sorted(
                    x for x in self._unused if not self._database.used(self._prefix + x)
                )
                self._unused = set(unused)
                if report and unused and self._matrix.comm.rank == 0:
                    warnings.warn(f"PETSc did not use the petsc_options {unused}.", stacklevel=2)
        except PETSc.Error as error:
            raise InputError(
                f"PETSc cannot set up a solver from the petsc_options {dict(self._options)}. "
                f"Check their spelling, and that this PETSc has them. It says: {error}"
            ) from None
        finally:
            for key in self._options:
                del self._database[self._prefix + key]
