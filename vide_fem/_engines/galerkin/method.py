"""A discontinuous Galerkin stepper under the step control that suits its grid."""

import functools
import math
from typing import Any

import numpy as np

from ..._errors import SolveError
from ..._time.grids import Adaptive, Grid, end_of
from ..failures import in_step, why_not_finite
from ..nodes import Nodes, check_following, place_nodes
from ..piece import Piece
from ..scheme import Method, Record
from ..system import System
from .control import Controller
from .sizes import Sizes
from .stability import Amplification
from .stepper import Stepper


class _Prescribed:
    """Takes a `Stepper` through fixed nodes, as `Controller` does through its own."""

    def __init__(self, stepper: Stepper, sizes: Sizes, nodes: Nodes) -> None:
        self._stepper, self._sizes, self._nodes = stepper, sizes, nodes

    @property
    def fraction(self) -> float:
        return self._nodes.index(self._stepper.t) / (len(self._nodes.times) - 1)

    def attempt(self) -> bool:
        stepper, sizes = self._stepper, self._sizes
        end = float(self._nodes.times[self._nodes.index(stepper.t) + 1])
        step, reached, error = sizes.solved(end, functools.partial(sizes.for_solver, stepper.n + 1))
        if not math.isfinite(error + reached.sum()):
            cause = why_not_finite(stepper.system.comm, step.old, step.F, step.C)
            raise in_step(SolveError(cause), step.start, step.end)
        self._tried = step, reached
        return True

    def accept(self) -> None:
        self._stepper.accept(self._tried[0])
        self._sizes.take(self._tried[1])


class GalerkinMethod(Method):
    def __init__(self, system: System, grid: Grid, degree: int, rtol: float) -> None:
        self._system, self._grid = system, grid
        self._stepper = Stepper(system, degree, rtol, end_of(grid))
        self._sizes = Sizes(self._stepper, rtol, end_of(grid))
        self._amplification = None
        if self._sizes.may_grow and self._stepper.iterative:
            self._amplification = Amplification(self._stepper, rtol, end_of(grid))
        self._stored: dict[str, Any] = {}
        self._control: Controller | _Prescribed

    def plan(self) -> None:
        system, stepper = self._system, self._stepper
        if isinstance(self._grid, Adaptive):
            self._control = Controller(stepper, self._sizes, self._grid)
            self._control.restore(self._stored)
        else:
            nodes = place_nodes(system, self._grid, stepper.degree + 1, True)
            check_following(system, nodes, stepper.degree)
            self._control = _Prescribed(stepper, self._sizes, nodes)

    def attempt(self) -> bool:
        if self._amplification:
            self._stepper.caution = self._amplification.caution
        return self._control.attempt()

    def accept(self) -> None:
        before = self._sizes.carried()
        self._control.accept()
        if self._amplification:
            self._amplification.take(self._stepper.last, self._sizes.carried() / before)

    def piece(self) -> Piece:
        return self._stepper.piece()

    def balance(self, t: float) -> tuple[np.ndarray, np.ndarray] | None:
        return self._stepper.balance(t)

    def save(self) -> Record:
        stepper, arrays = self._stepper.save()
        control = self._control.save() if isinstance(self._control, Controller) else {}
        data = {"stepper": stepper, "sizes": self._sizes.save(), "control": control}
        return Record(data | {"growth": self._amplification and self._amplification.save()}, arrays)

    def restore(self, record: Record) -> None:
        self._stepper.restore(record.data["stepper"], record.arrays)
        self._sizes.restore(record.data["sizes"])
        self._stored = record.data["control"]
        if self._amplification and record.data["growth"]:
            self._amplification.restore(record.data["growth"])

    def data_changed(self) -> None:
        if isinstance(self._control, Controller):
            self._control.data_changed()

    def report(self) -> None:
        self._stepper.report()

    def release(self) -> None:
        self._stepper.release()

    @property
    def reached(self) -> tuple[int, float]:
        return self._stepper.n, self._stepper.t

    @property
    def fraction(self) -> float:
        return self._control.fraction
