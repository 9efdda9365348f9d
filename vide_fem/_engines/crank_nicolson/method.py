"""A Crank-Nicolson stepper under the step control that suits its grid."""

import dataclasses
from typing import Any

import numpy as np

from ..._time.grids import Adaptive, Grid, with_found
from ..nodes import check_following, place_nodes
from ..piece import Piece
from ..scheme import Method, Record
from ..system import System
from .adaptive import Controller
from .calibrate import Calibration, calibrate
from .means import Means
from .prescribed import Prescribed
from .reduced import stepper_for


class CrankNicolsonMethod(Method):
    def __init__(
        self, system: System, grid: Grid, tempering: str, source: str, rtol: float
    ) -> None:
        self._system, self._grid = system, grid
        self._means = Means(system, tempering, source)
        self._stepper = stepper_for(system, self._means, rtol)
        self._stored: Record | None = None
        self._calibration: dict[str, Any] = {}  # The grid that pilots were run for, and the result.
        self._control: Prescribed | Controller

    def plan(self) -> None:
        system, grid, means = self._system, self._grid, self._means
        if isinstance(grid, Adaptive):
            self._control = self._automatic(grid)
        else:
            nodes = place_nodes(system, grid, 2, means.exact)
            means.check_step(np.diff(nodes.times).max(), warn=True)
            misfits = check_following(system, nodes, 1)
            end = nodes.times[-1]
            last = system.timeline.knots(end * (1 - 1e-12), end)[1] if means.exact else ()
            means.jumps = frozenset([*nodes.restarts, *[end] * len(last)])
            self._control = Prescribed(self._stepper, nodes, misfits * means.exact)
        if self._stored is not None:
            self._control.restore(self._stored.data["control"], self._stored.arrays)
            self._stored = None

    def attempt(self) -> bool:
        return self._control.attempt()

    def accept(self) -> None:
        self._system.stats.damping_steps += self._control.damping
        self._control.accept()
        if (
            self._calibration
            and self.fraction == 1
            and not self._calibration["result"]["confirmed"]
        ):
            self._system.warn(
                "Adaptive could not confirm its error. Compare with a run at a smaller tol."
            )

    def piece(self) -> Piece:
        stepper = self._stepper
        first = stepper.past[-2 if stepper.n else -1].values
        return Piece(stepper.n, stepper.last.start, stepper.t, first, stepper.U)

    def balance(self, t: float) -> tuple[np.ndarray, np.ndarray] | None:
        """From the means over the last two steps, along a straight line."""
        if self._stepper.attempted:
            return None
        last, previous = self._stepper.last, self._stepper.previous
        arguments, load = last.arguments(), last.F
        if previous is not None:
            ahead = (2 * t - last.start - last.end) / (last.end - previous.start)
            arguments += ahead * (arguments - last.decay * previous.arguments())
            load = load + ahead * (load - last.decay * previous.F)
        growth = np.exp(self._means.kappa * (last.end - t))
        return growth * self._stepper.expanded(arguments), growth * load

    def save(self) -> Record:
        (stepper, arrays), (control, more) = self._stepper.save(), self._control.save()
        data = {"stepper": stepper, "control": control, "calibration": self._calibration}
        return Record(data, arrays | more)

    def restore(self, record: Record) -> None:
        self._stepper.restore(record.data["stepper"], record.arrays)
        self._stored = record
        if isinstance(self._grid, Adaptive):
            self._calibration = record.data["calibration"]

    def data_changed(self) -> None:
        self._means.forget()
        if isinstance(self._grid, Adaptive):
            self._system.warn(
                "A Constant or a Function was changed during an Adaptive run with CrankNicolson, "
                "whose pilot runs saw the old value, so tol may not hold. Use the default "
                "scheme, or a fixed grid."
            )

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

    def _automatic(self, grid: Adaptive) -> Controller:
        purpose = [grid.T, grid.tol, *grid.breakpoints]
        jumps = self._system.timeline.knots(0.0, grid.T)[1]
        grid = dataclasses.replace(grid, breakpoints=with_found(grid.breakpoints, jumps, grid.T))
        self._means.jumps = frozenset([*grid.breakpoints, *jumps.tolist()])
        if self._calibration.get("grid") != purpose:
            result = dataclasses.asdict(calibrate(self._system, self._means, grid))
            self._calibration = {"grid": purpose, "result": result}
        found = Calibration(**self._calibration["result"])
        longest = min(found.longest, (grid.max_step or grid.T) / grid.T)
        return Controller(self._stepper, grid, found.threshold, found.scale, longest)
