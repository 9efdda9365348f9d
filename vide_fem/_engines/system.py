"""Everything about a run that does not change from step to step."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from .._equation.boundary_values import Boundary
from .._equation.conservation import Conservation
from .._equation.data import Resolution
from .._equation.load import Load
from .._equation.operators import Operators
from .._equation.timeline import Timeline
from .._errors import InputError
from .._solvers.methods import mention_environment
from .._space.parallel import anywhere, summed, warn_once
from .._space.problem.clock import clocks, set_clocks
from .._space.problem.problem import Problem
from .._space.problem.resolution import unresolved
from .._space.problem.values import Interpolant
from .._space.problem.watch import Watch, update_ghosts
from .._time.kernels import smoothness
from .._time.operators import least_power
from .stats import Stats

_LEAST_VARIATION = 1e-5  # Of the solution. To resolve less would be to resolve rounding.


class System:
    """A problem, assembled, with the settings of one run. Collective.

    Attributes:
        poll: To be called now and then during long work before the first step. It may raise.
    """

    def __init__(
        self,
        problem: Problem,
        resolution: Resolution,
        compressed: bool,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        self.problem, self.compressed, self.petsc_options = problem, compressed, petsc_options
        self.stats = Stats()
        self.poll: Callable[[], None] = lambda: None
        self.kernels = [x.operator.kernel for x in problem._terms if x.operator.kernel is not None]
        data = [problem._source, *(bc.value for bc in problem.bcs)]
        symbolic = [
            x
            for x in (*data, problem.u0, problem.v0)
            if hasattr(x, "ufl_shape") or hasattr(x, "integrals")
        ]
        found = [problem.t, *(clock for x in symbolic for clock in clocks(x, problem.t))]
        self._clocks = list({id(clock): clock for clock in found if clock is not None}.values())
        self.set_time(0.0)
        self._data = Watch(data, [*self._clocks, problem._u])
        self._coefficients = Watch([term.form for term in problem._terms], [])
        update_ghosts([problem.u0, problem.v0])

        self.u = fem.Function(problem.V, name="u")
        self.operators = operators = Operators(problem, resolution.end)
        self.comm, self._shown = operators.comm, self.u.x.array[: operators.layout.size]
        moving = problem.v0 is not None
        self.initial_rate = self._dofs("v0", problem.v0) if moving else np.zeros(len(self._shown))
        self.initial = self._dofs("u0", problem.u0)
        if moving:
            self._check_rate()
        self.boundary = Boundary(problem, resolution)
        self.load = Load(problem, operators, self.initial, resolution)
        self.timeline = Timeline(self.load, self.boundary, operators)
        weights = operators.volumes
        total = summed(self.comm, np.array([weights @ self.initial, weights.sum()]))
        self.offset = total[0] / total[1]
        linear = self.load.nonlinear is None and operators.classical
        self.conservation = Conservation(operators, self.boundary.dofs) if linear else None
        mention_environment(operators, petsc_options)
        for message in dict.fromkeys(unresolved(problem, resolution.end)):
            self.warn(message)

    @property
    def smoothness(self) -> float:
        """The ``alpha`` for which the solution is no rougher than ``t^(1 + alpha)`` at first."""
        if self.operators.classical:
            return smoothness(self.kernels)
        return least_power(self.operators.in_time, self.operators.fields) - 1

    def _check_rate(self) -> None:
        operators = self.operators
        used = np.zeros(len(self.initial))
        for x, K in zip(operators.in_time, operators.matrices, strict=True):
            if x.derivative == 2:
                used += np.abs(K.diagonal)
        given, felt = operators.by_field(np.array([self.initial_rate != 0, used != 0]))
        for field in np.flatnonzero((given > 0) & (felt == 0)):
            self.warn(
                f"v0{f' of field {field}' * (operators.fields > 1)} has no effect: no term of an "
                "order above 1 acts on it. Give 0 for it, or check the forms."
            )

    def _dofs(self, name: str, value: Any) -> np.ndarray:
        Interpolant(name, value, self.problem.V).write(self.u)
        if anywhere(self.comm, not np.isfinite(self._shown).all()):
            raise InputError(f"{name} is NaN or infinite at some dofs. Check it on the whole mesh.")
        return self._shown.copy()

    def set_time(self, t: float) -> None:
        """Show the time ``t`` to the user's expressions."""
        set_clocks(self._clocks, t)

    def show(self, t: float, U: np.ndarray) -> None:
        """Put a solution into ``u``, and its time into the user's expressions. Collective."""
        self._shown[:] = U
        if self.comm.size > 1:
            self.u.x.scatter_forward()
        self.set_time(t)

    def size(self, U: np.ndarray) -> np.ndarray:
        """The norm of a solution, and of its distance from the mean of u0. Collective."""
        norm = self.operators.norm(U)
        return np.array([norm, self.operators.norm(U - self.offset) if self.offset else norm])

    def warn(self, message: str) -> None:
        """Warn once, from the first rank."""
        warn_once(self.comm, message)

    @contextlib.contextmanager
    def as_solved(self) -> Iterator[None]:
        """Show the Constants and Functions as they were on the last step."""
        with self._data.as_kept(), self._coefficients.as_kept():
            yield

    def follow_changes(self, t: float) -> bool:
        """Take up the data that the caller changed between steps. Collective."""
        if not (self._data or self._coefficients or self.boundary.has_callables):
            return False
        changed = np.array(
            [self._data.changed() | self.boundary.changed(), self._coefficients.changed()],
            dtype=float,
        )
        data, coefficients = summed(self.comm, changed).tolist()
        if coefficients:
            raise InputError(
                f"A coefficient of mass, A or a memory form was changed at t = {t:g}, but those "
                "are assembled once. Write the coefficient of A as an expression in t."
            )
        if data:
            self._data.take()
            self.timeline.change(t)
        return bool(data)


def scale_of(sizes: np.ndarray) -> float:
    """What errors are relative to, from what `System.size` gives: the lesser of the two.

    So a temperature near 300 that changes by 1 counts as 1, like its scaled twin.
    """
    whole, varying = sizes.tolist()
    return max(min(whole, varying), _LEAST_VARIATION * whole)
