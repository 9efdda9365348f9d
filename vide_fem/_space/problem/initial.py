"""The dofs of the initial value and the initial rate."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._errors import InputError
from ..parallel import anywhere, warn_once
from .jumps import jumps
from .problem import Problem
from .projection import project
from .spaces import owned
from .terms import unit_mass
from .values import Interpolant


def initial_values(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The owned dofs of ``u0`` and of ``v0``. The problem's clocks must show 0. Collective."""
    V = problem.V
    rate = np.zeros(owned(V)) if problem.v0 is None else _dofs("v0", problem.v0, problem)
    value = _dofs("u0", problem.u0, problem)
    for what, name, given in (("value", "u0", problem.u0), ("rate", "v0", problem.v0)):
        if not isinstance(given, ufl.Form) and jumps(given, V, problem.t):
            warn_once(
                V.mesh.comm,
                f"The initial {what} jumps, and it is interpolated. That shifts the jump and "
                "changes the integral, so the error in space is of first order at all times. To "
                f"project it instead, give the linear form inner({name}, v) * dx as {name}, or in "
                "a case set project_initial = true under [equation].",
            )
    return value, rate


def _dofs(name: str, value: Any, problem: Problem) -> np.ndarray:
    V = problem.V
    if isinstance(value, ufl.Form):
        mass = unit_mass(V) if problem._projection_mass is None else problem._projection_mass
        dofs = project(value, mass, V, problem.t)
    else:
        u = fem.Function(V)
        Interpolant(name, value, V).write(u)
        dofs = u.x.array[: owned(V)].copy()
    if anywhere(V.mesh.comm, not np.isfinite(dofs).all()):
        raise InputError(f"{name} is NaN or infinite at some dofs. Check it on the whole mesh.")
    return dofs
