"""The records of a run, as the header and the vectors of a checkpoint.

In the header each record has its ``state`` and ``arrays``, which are promised, and its ``hints``.
An array is given by the members of the archive that hold its rows.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ..._equation.equation import Equation
from ..scheme import Record
from . import archive
from .migrate import HINTS


def flattened(
    records: dict[str, Record], equation: Equation
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What the header says of them, and the dofs of each member. Collective."""
    vectors: dict[str, np.ndarray] = {}

    def stored(folder: str, arrays: dict[str, np.ndarray]) -> dict[str, list[str]]:
        members = {}
        for name, rows in arrays.items():
            members[name] = [f"{folder}/{name}/{i}.npy" for i in range(len(rows))]
            vectors.update(zip(members[name], equation.constraints.expand(rows), strict=True))
        return members

    header = {
        name: {
            "state": record.state,
            "arrays": stored(name, record.arrays),
            "hints": {
                "version": HINTS,
                "data": record.hints,
                "arrays": stored(f"hints/{name}", record.hint_arrays),
            },
        }
        for name, record in records.items()
    }
    return header, vectors


def read_records(path: Path, equation: Equation, header: dict[str, Any]) -> dict[str, Record]:
    """What `flattened` was given, without hints of another version. Collective."""

    def loaded(members: dict[str, list[str]]) -> dict[str, np.ndarray]:
        arrays = {name: np.empty((len(x), equation.layout.size)) for name, x in members.items()}
        rows = [row for array in arrays.values() for row in array]
        wanted = [member for own in members.values() for member in own]
        if wanted:
            for row, dofs in zip(rows, archive.read(path, equation.problem.V, wanted), strict=True):
                row[:] = equation.constraints.select(dofs)
        return arrays

    records = {}
    for name, stored in header.items():
        records[name] = Record(stored["state"], loaded(stored["arrays"]))
        if (hints := stored.get("hints", {})).get("version") == HINTS:
            records[name].hints = hints["data"]
            records[name].hint_arrays = loaded(hints["arrays"])
    return records
