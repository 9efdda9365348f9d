"""Finite elements for evolution equations with memory, on FEniCSx."""

from . import _environment  # noqa: F401
from ._errors import InputError, SolveError

__all__ = ["InputError", "SolveError"]
