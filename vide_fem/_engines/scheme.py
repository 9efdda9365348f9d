"""What the loop asks of a scheme. A new one implements these classes, in a folder of its own."""

import abc
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .._time.grids import Adaptive, Grid
from .piece import Piece
from .system import System


@dataclass
class Record:
    """The state of a part of a run: JSON data, and arrays with a column for each owned dof."""

    data: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


class Method(abc.ABC):
    """A scheme at work on one system and grid. All methods are collective."""

    @abc.abstractmethod
    def plan(self) -> None:
        """Get ready to step, from time 0 or from where `restore` has put it."""

    @abc.abstractmethod
    def attempt(self) -> bool:
        """Try the next step. If that is not good enough, the next try is another."""

    @abc.abstractmethod
    def accept(self) -> None:
        """Commit the step that was tried last."""

    @abc.abstractmethod
    def piece(self) -> Piece:
        """The solution on the last step."""

    @abc.abstractmethod
    def balance(self, t: float) -> tuple[np.ndarray, np.ndarray] | None:
        """At a time in the last step, what each term's matrix multiplies, and the source.

        None if that is no longer known, because a later step has failed.
        """

    @abc.abstractmethod
    def save(self) -> Record:
        """What `restore` needs."""

    @abc.abstractmethod
    def restore(self, record: Record) -> None:
        """Take up the state that `save` gave, perhaps on another grid."""

    @abc.abstractmethod
    def data_changed(self) -> None:
        """Forget what was computed ahead from the load and the boundary values."""

    @abc.abstractmethod
    def report(self) -> None:
        """Bring the system's statistics up to date."""

    @abc.abstractmethod
    def release(self) -> None:
        """Free what only stepping needs."""

    @property
    @abc.abstractmethod
    def reached(self) -> tuple[int, float]:
        """The number of the last step and its end, which cost less than its `piece`."""

    @property
    @abc.abstractmethod
    def fraction(self) -> float:
        """How much of the work is done: 1 at the end, and only there."""


class Scheme(abc.ABC):
    """The user's choice of a scheme: a frozen dataclass of its options."""

    _NAME: ClassVar[str]  # In case files and checkpoints.

    @abc.abstractmethod
    def _settled(self, grid: Grid, stored: dict[str, Any] | None) -> "Scheme":
        """With the options that were left open filled in, as ``stored`` if a run is resumed."""

    @abc.abstractmethod
    def _method(self, system: System, grid: Grid, rtol: float) -> Method:
        """Set the scheme to work."""

    @abc.abstractmethod
    def _rtol(self, grid: Adaptive, given: float | None) -> float:
        """The solver's tolerance under automatic steps."""

    @abc.abstractmethod
    def _identity(self, given: float | None, rtol: float) -> dict[str, str]:
        """What a resumed run must keep, of the options and of ``rtol`` as given and as used."""

    @property
    @abc.abstractmethod
    def _order(self) -> int:
        """Of the error at any time."""

    @property
    def _samples(self) -> tuple[float, ...]:
        """Where in a step a checkpoint's fingerprint samples the source."""
        return (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
