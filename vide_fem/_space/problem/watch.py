"""Noticing what a caller changes between steps."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem


def inputs(items: list[Any]) -> list[Any]:
    """The Constants and Functions in those items that are UFL's, in one order on all ranks."""
    found = {}
    for item in items:
        if isinstance(item, ufl.Form | ufl.core.expr.Expr):
            own = ufl.algorithms.analysis.extract_constants(item)
            found.update({id(x): x for x in (*own, *ufl.algorithms.extract_coefficients(item))})
    return list(found.values())


def update_ghosts(items: list[Any]) -> None:
    """Give the Functions in the items their owners' values, which users forget. Collective."""
    for function in inputs(items):
        if isinstance(function, fem.Function):
            function.x.scatter_forward()


class Watch:
    """Keeps the values of the Constants and Functions that some UFL data contain. Collective."""

    def __init__(self, items: list[Any], ignored: list[Any]) -> None:
        self._inputs = [x for x in inputs(items) if all(x is not y for y in ignored)]
        self._arrays = [x.x.array if hasattr(x, "x") else x.value for x in self._inputs]
        self.take()

    def __bool__(self) -> bool:
        return bool(self._arrays)

    def changed(self) -> bool:
        """Whether this rank's data differ from those that are kept."""
        return self._seen != [array.tobytes() for array in self._arrays]

    def take(self) -> None:
        """Keep the present values. Collective."""
        update_ghosts(self._inputs)
        self._seen = [array.tobytes() for array in self._arrays]

    @contextlib.contextmanager
    def as_kept(self) -> Iterator[None]:
        """Show the values that are kept, for the time of the block."""
        now = [array.copy() for array in self._arrays]
        for array, seen in zip(self._arrays, self._seen, strict=True):
            array[...] = np.frombuffer(seen, array.dtype).reshape(array.shape)
        try:
            yield
        finally:
            for array, values in zip(self._arrays, now, strict=True):
                array[...] = values
