"""Profiles along straight lines, at the output times."""

import bisect
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import mesh

from ..._engines.state import State
from ..._errors import InputError
from ..._space.measure.probes import Probes, as_points
from ..._space.parallel import on_root, warn_once
from ..files import csv_line, write_text
from .series import read_columns

LINE_NAME = r"\w[\w .+-]{0,99}"  # It is that of a file.


class Line:
    """Evenly spaced points. Those in a hole or outside the mesh give NaN. Collective."""

    def __init__(self, domain: mesh.Mesh, name: str, keys: Mapping[str, Any]) -> None:
        dim = domain.geometry.dim
        if len(keys["from"]) not in (dim, 3):
            raise InputError(f"from and to need {dim} coordinate(s), with decimal points")
        points = as_points(domain, np.linspace(keys["from"], keys["to"], keys["points"]))[0]
        self.probes = Probes(domain, points, strict=False)
        self.header = ["t", "distance", *"xyz"[:dim], "u"]
        self.places = np.column_stack([np.linalg.norm(points - points[0], axis=1), points[:, :dim]])
        if not self.probes.inside.any():
            raise InputError("the line lies outside the mesh. Check its units")
        if not self.probes.inside[[0, -1]].all():
            warn_once(domain.comm, f"The line {name!r} ends outside the mesh, where u is nan.")


class LineWriter:
    """Writes ``NAME.csv`` for each line, with a row for each time and point.

    Rows from after the first state that it is given are dropped.
    """

    def __init__(self, folder: Path, lines: Mapping[str, Line], times: Iterable[float]) -> None:
        self._lines = {folder / f"{name}.csv": line for name, line in lines.items()}
        self._times, self._texts = sorted(set(times)), dict[Path, str]()

    def write(self, state: State) -> None:
        """Pass it every state. Collective."""
        if not self._lines:
            return
        comm, reached = state._mesh.comm, state.t * (1 + 1e-14)
        if not self._texts:
            self._texts = on_root(comm, lambda: {x: self._kept(x, state) for x in self._lines})
            self._times = [t for t in self._times if t >= state.t]
        due = self._times[: bisect.bisect_right(self._times, reached)]
        del self._times[: len(due)]
        for t in due:
            u = state.u if t >= state.t else state.at(t).u
            for path, line in self._lines.items():
                rows = np.column_stack([line.places, line.probes(u)]).tolist()
                self._texts[path] += "".join(csv_line([t, *row]) for row in rows)
        if due:
            on_root(comm, self._store)

    def _store(self) -> None:
        for path, text in self._texts.items():
            write_text(path, text)

    def _kept(self, path: Path, state: State) -> str:
        rows = np.zeros((0, 1))
        if state.n and path.exists():
            rows = np.column_stack(list(read_columns(path).values()))
        again = state.t in self._times
        kept = rows[rows[:, 0] < state.t if again else rows[:, 0] <= state.t].tolist()
        return "".join(map(csv_line, [self._lines[path].header, *kept]))
