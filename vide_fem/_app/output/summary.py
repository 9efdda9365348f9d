"""What a result folder says about itself, and how two such accounts differ."""

import platform
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from ..._version import __version__


def versions() -> dict[str, str]:
    return {
        "vide_fem": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def changes(old: Any, new: Any) -> list[str]:
    """The keys of nested data whose values differ, apart from spaces in expressions."""
    before, after = dict(_flat(old, "")), dict(_flat(new, ""))
    return [
        f"{key} (was {before.get(key, 'absent')}, is {after.get(key, 'absent')})"
        for key in {**before, **after}
        if _squeezed(before.get(key)) != _squeezed(after.get(key))
    ]


def _squeezed(value: Any) -> Any:
    return "".join(value.split()).replace("**", "^") if isinstance(value, str) else value


def _flat(data: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(data, dict | list | tuple):
        for name, value in data.items() if isinstance(data, dict) else enumerate(data, 1):
            yield from _flat(value, f"{key}.{name}" if key else str(name))
    else:
        yield key, data
