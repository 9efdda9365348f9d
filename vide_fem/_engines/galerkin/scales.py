"""What the errors of each field are relative to. Arrays of a few floats in and out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._equation.norms import scale_of

NEGLIGIBLE = 1e-140  # Squares of smaller values underflow.
DEEPEST = 1e-8  # Of its largest size: how far down a solution that may grow again is followed.


@dataclass(frozen=True, eq=False)
class Scales:
    """The sizes of the fields so far.

    A *size* has the shape (2, fields): the norm of each field, and that of its distance from the
    mean of u0. The other arrays have an entry for each field.

    Attributes:
        largest, present: The size so far, and that on the last step.
        floor: What the data are sure to move the solution by.
        expected, expected_by: What a longer trial has shown that it reaches, and by when. A
            solution that starts as a power of time has the same relative error on any first step.
        noise: The error that rounding causes in a step, as far as it is known.
    """

    largest: np.ndarray
    present: np.ndarray
    floor: np.ndarray
    expected: np.ndarray
    expected_by: float
    noise: np.ndarray

    @classmethod
    def at_start(cls, size: np.ndarray) -> "Scales":
        """For an initial value of this size."""
        zeros = np.zeros(size.shape[1])
        return cls(size, size, zeros, zeros, 0.0, zeros)

    @cached_property
    def at_rest(self) -> list[bool]:
        """For each field, whether nothing has shown its size yet, but the data."""
        shown = np.maximum(scale_of(*self.largest), self.expected)
        return (shown <= np.maximum(self.floor, NEGLIGIBLE)).tolist()

    def overall(self, reached: np.ndarray | None = None) -> np.ndarray:
        """The scale of errors within a step, with the size that it has ``reached`` if known."""
        if reached is None or (reached <= self.largest).all():
            return self._overall
        return np.maximum(scale_of(*np.maximum(self.largest, reached)), self._least)

    def inherited(self, may_grow: bool, reached: np.ndarray | None = None) -> np.ndarray:
        """The scale of errors that later steps inherit: the present size, if they may grow."""
        overall = self.overall(reached)
        if not may_grow:
            return overall
        present = self.present if reached is None else np.maximum(self.present, reached)
        return np.maximum(np.maximum(scale_of(*present), self._least), DEEPEST * overall)

    def after_step(self, reached: np.ndarray, end: float) -> "Scales":
        """With an accepted step that ends at this time."""
        expected = self.expected if end < self.expected_by else 0 * self.expected
        largest = np.maximum(self.largest, reached)
        return Scales(largest, reached, self.floor, expected, self.expected_by, self.noise)

    def expecting(self, scale: np.ndarray, end: float) -> "Scales":
        """With a rejected trial, which has shown this scale by its end."""
        expected = np.maximum(self.expected, scale)
        return replace(self, expected=expected, expected_by=max(self.expected_by, end))

    @cached_property
    def _overall(self) -> np.ndarray:
        return np.maximum(scale_of(*self.largest), self._least)

    @cached_property
    def _least(self) -> np.ndarray:
        return np.maximum(np.maximum(self.floor, self.expected), NEGLIGIBLE)
