"""What a checkpoint keeps only so that a resumed run takes the steps of an unbroken one."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def as_hint(value: Any) -> dict[str, Any]:
    """A dataclass of numbers, texts and small arrays, as plain data."""
    fields = {x.name: getattr(value, x.name) for x in dataclasses.fields(value)}
    return {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in fields.items()}


def from_hint(default: T, hint: Any) -> T:
    """What `as_hint` was given, or ``default`` if the hint is missing or has another form."""
    expected = as_hint(default)
    if not isinstance(hint, dict) or hint.keys() != expected.keys():
        return default
    values = {}
    for name, value in hint.items():
        own = getattr(default, name)
        if isinstance(own, np.ndarray) and np.shape(value) != own.shape:
            return default
        values[name] = np.array(value) if isinstance(own, np.ndarray) else value
    return dataclasses.replace(default, **values)  # type: ignore[type-var]
