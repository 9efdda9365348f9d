"""A CSV file of measurements over time."""

import csv
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError, positive
from ..._space.parallel import on_root
from ..._stepping.state import State
from ..files import csv_line

MAX_ROWS = 10_000_000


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
            if any(np.size(p) < state._mesh.geometry.dim for p in self._probes.values()):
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

    Each state gets a row. A step of high order gets more within it, for smooth curves.

    Args:
        probes: Points by name.
        fluxes: Facets by name. The column is ``flux_<name>``, and positive inwards.
        exact: The solution, if it is known.
        resume: Whether the file may exist. Rows from the first written state on are replaced.
        interval: Write rows at the multiples of this time and at the end, and no others.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        probes: Mapping[str, Any] | None = None,
        fluxes: Mapping[str, Any] | None = None,
        exact: Any = None,
        resume: bool = False,
        interval: float | None = None,
    ) -> None:
        self._path, self._resume = Path(path), resume
        self._recorder = Recorder(probes or {}, fluxes or {}, exact)
        self._interval = None if interval is None else positive("The interval of rows", interval)
        self._header: str | None = None  # Until the file is open: None. Then what it still needs.
        self._reached, self._row = -math.inf, dict[str, float]()

    def write(self, state: State) -> dict[str, float]:
        """Add the rows up to a state, and return the last row. Collective."""
        comm, own = state._mesh.comm, None
        if self._header is None:
            self._row = own = self._recorder(state)
            header = csv_line(own)
            self._reached = on_root(comm, lambda: self._keep_rows(state, header))
            self._header = "" if self._reached > -math.inf else header
        rows = [
            self._recorder(state.at(t)) if t != state.t else own or self._recorder(state)
            for t in self._due(state)
        ]
        if rows:
            text = self._header + "".join(csv_line(row.values()) for row in rows)
            on_root(comm, lambda: self._append(text))
            self._header, self._row, self._reached = "", rows[-1], rows[-1]["t"]
        return self._row

    def flush(self) -> None:
        """Make the rows survive a power cut. They survive a killed process in any case."""
        if self._path.exists():
            with open(self._path, "rb") as file:
                os.fsync(file.fileno())

    def _due(self, state: State) -> list[float]:
        after = self._reached * (1 + 1e-14)
        if self._interval is None:
            inner = state._inner_times() if after > -math.inf else []
            return [*(t for t in inner if t > after), state.t]
        first, last = math.floor(state._start / self._interval), self._rows_to(state.t)
        if last > MAX_ROWS:
            raise InputError(
                f"An interval of {self._interval:g} gives more than {MAX_ROWS:,} rows. Raise it."
            )
        # Three times 0.1 is written 0.3.
        times = [float(f"{i * self._interval:.15g}") for i in range(first, last + 1)]
        times = [state.t if t >= state.t * (1 - 1e-14) else t for t in times if t >= state._start]
        if state._is_last and state.t not in times:
            times.append(state.t)
        return [t for t in times if t > after]

    def _rows_to(self, t: float) -> int:
        assert self._interval is not None
        return math.floor(t / self._interval * (1 + 1e-14))

    def _append(self, text: str) -> None:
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

    def _keep_rows(self, state: State, header: str) -> float:
        """Cut the file before the state's time. Returns that of the last row that stays."""
        n, reached = state.n, -math.inf
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if not self._path.exists() and not (self._resume and n):
            return reached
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
            size = file.tell()
            while n and (line := file.readline()).endswith(b"\n"):
                try:
                    t = float(line.partition(b",")[0])
                except ValueError:
                    raise lost from None
                if t >= state.t:
                    break
                size, reached = file.tell(), t
            needed = (
                self._rows_to(state._start) * self._interval if self._interval else state._start
            )
            if n and reached < needed * (1 - 1e-13):
                raise lost
            file.truncate(size)
        return reached


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """The columns of a series file."""
    with open(path, encoding="utf-8", newline="") as file:
        header = next(csv.reader(file))
        return dict(zip(header, np.loadtxt(file, delimiter=",", ndmin=2).T, strict=True))
