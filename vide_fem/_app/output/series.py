"""A CSV file with a row for each step."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._space.parallel import on_root
from ..._stepping.state import State
from ..files import csv_line


class Recorder:
    """Measures the row of a state."""

    def __init__(self, probes: Mapping[str, Any], fluxes: Mapping[str, Any], exact: Any) -> None:
        self._probes, self._fluxes, self._exact = dict(probes), dict(fluxes), exact
        taken = ["t", "l2_norm", "integral", "l2_error", *(f"flux_{name}" for name in fluxes)]
        for name in probes:
            if (
                name in taken
                or not isinstance(name, str)
                or not name.strip()
                or not name.isprintable()
            ):
                raise InputError(
                    f"A probe cannot be named {name!r}. Use printable text other than "
                    f"{', '.join(taken)}."
                )

    def __call__(self, state: State) -> dict[str, float]:
        """Collective. Vectors give a column for each component."""
        found = {"t": state.t, "l2_norm": state.norm(), "integral": state.integral()}
        if self._exact is not None:
            found["l2_error"] = state.error(self._exact)
        if self._probes:
            points = [
                np.pad(np.ravel(p), (0, max(0, 3 - np.size(p)))) for p in self._probes.values()
            ]
            if any(
                np.size(p) < state.u.function_space.mesh.geometry.dim for p in self._probes.values()
            ):
                raise InputError("A probe has fewer coordinates than the mesh has dimensions.")
            found.update(zip(self._probes, state.probe(points), strict=True))
        found.update({f"flux_{name}": state.flux(facets) for name, facets in self._fluxes.items()})
        return {
            f"{name}_{i}" if np.ndim(value) else name: float(entry)
            for name, value in found.items()
            for i, entry in enumerate(np.ravel(value))
        }


class SeriesWriter:
    """Writes ``t``, ``l2_norm``, ``integral``, ``l2_error``, probes and fluxes as the run goes.

    Args:
        probes: Points by name.
        fluxes: Facets by name. The column is ``flux_<name>``, and positive inwards.
        exact: The solution, if it is known.
        resume: Whether the file may exist. Rows from the first written state on are replaced.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        probes: Mapping[str, Any] | None = None,
        fluxes: Mapping[str, Any] | None = None,
        exact: Any = None,
        resume: bool = False,
    ) -> None:
        self._path, self._resume = Path(path), resume
        self._recorder = Recorder(probes or {}, fluxes or {}, exact)
        self._started = False

    def write(self, state: State) -> dict[str, float]:
        """Add the row of a state, and return it. Collective."""
        row = self._recorder(state)
        on_root(state.u.function_space.mesh.comm, lambda: self._append(state.n, row))
        self._started = True
        return row

    def flush(self) -> None:
        """Make the rows survive a power cut. They survive a killed process in any case."""
        if self._path.exists():
            with open(self._path, "rb") as file:
                os.fsync(file.fileno())

    def _append(self, n: int, row: dict[str, float]) -> None:
        text = csv_line(row.values())
        if not self._started and not self._keep_rows(n, csv_line(row)):
            text = csv_line(row) + text
        with open(self._path, "ab", buffering=0) as file:
            size, rest = file.tell(), text.encode()
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError as error:
                file.truncate(size)  # Half a number would read as a wrong one.
                raise OSError(
                    error.errno, f"Cannot write ({error.strerror})", str(self._path)
                ) from None

    def _keep_rows(self, n: int, header: str) -> bool:
        """Cut the file to its first ``n`` rows. Returns whether it still has its header."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if not self._path.exists() and not (self._resume and n):
            return False
        if not self._resume:
            raise InputError(f"{self._path} exists. Remove it, or pass resume=True.")
        lost = InputError(
            f"{self._path} lacks rows from before the checkpoint. Restore it, or start again."
        )
        if not self._path.exists():
            raise lost
        with open(self._path, "r+b") as file:
            if n and file.readline() != header.encode():
                raise InputError(
                    f"{self._path} has other columns. Keep probes, fluxes and exact as they were."
                )
            if not all(file.readline().endswith(b"\n") for _ in range(n)):
                raise lost
            file.truncate(file.tell())
        return n > 0


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """The columns of a series file."""
    with open(path, encoding="utf-8", newline="") as file:
        header = next(csv.reader(file))
        return dict(zip(header, np.loadtxt(file, delimiter=",", ndmin=2).T, strict=True))
