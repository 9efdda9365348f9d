"""What the engines of one run share: its equation, its settings, and the user's objects."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from .._equation.data import Resolution
from .._equation.equation import Equation
from .._errors import InputError
from .._solvers.methods import mention_environment
from .._space.parallel import lasting, summed, warn_once
from .._space.problem.clock import clocks, set_clocks
from .._space.problem.problem import Problem
from .._space.problem.resolution import unresolved
from .._space.problem.watch import Watch, update_ghosts
from .stats import Stats


class Context:
    """A problem, assembled, with the settings of one run. Collective.

    Attributes:
        compressed: Whether the history is.
        u: The Function in which the newest solution is shown.
        poll: To be called now and then during long work before a step. It may raise.
    """

    def __init__(
        self,
        problem: Problem,
        resolution: Resolution,
        compressed: bool,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        self.compressed = compressed
        self.petsc_options = petsc_options
        self.comm = lasting(problem.V.mesh.comm)
        self.stats = Stats()
        self.poll: Callable[[], None] = lambda: None
        data = [problem._source, *(bc.value for bc in problem._dirichlet)]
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

        self.equation = Equation(problem, resolution, self.warn)
        self.u = fem.Function(problem.V, name="u")
        self._shown = self.u.x.array[: self.equation.constraints.dofs.size]
        mention_environment(self.comm, petsc_options)
        for message in dict.fromkeys(unresolved(problem, resolution.end)):
            self.warn(message)

    def set_time(self, t: float) -> None:
        """Show the time ``t`` to the user's expressions."""
        set_clocks(self._clocks, t)

    def show(self, t: float, dofs: np.ndarray) -> None:
        """Put a solution into ``u``, and its time into the user's expressions. Collective."""
        self._shown[:] = dofs
        if self.comm.size > 1:
            self.u.x.scatter_forward()
        self.set_time(t)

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
        if not (self._data or self._coefficients or self.equation.boundary.has_callables):
            return False
        changed = np.array(
            [self._data.changed() | self.equation.boundary.changed(), self._coefficients.changed()],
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
            self.equation.timeline.change(t)
            if self.equation.switches:
                self.equation.switches.refresh()
        return bool(data)
