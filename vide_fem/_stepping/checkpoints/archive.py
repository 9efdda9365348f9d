"""The checkpoint file: a ZIP archive of NumPy arrays that any number of ranks can read.

Rank 0 does the input and output, one vector at a time. Vectors are in the dof order of the run
that wrote them; ``dofs.npy`` says where in the original cells those dofs lie.
"""

import contextlib
import io
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._errors import InputError
from ..._space.parallel import on_root, together
from ..._space.problem.spaces import owned
from .migrate import upgraded

FORMAT = 2


def previous(path: Path) -> Path:
    """Where the checkpoint before the one at ``path`` is kept."""
    return path.with_name(path.name + ".previous")


def write(path: Path, V: fem.FunctionSpace, data: dict, arrays: dict[str, np.ndarray]) -> None:
    """Replace the checkpoint in one step, keeping the one before. Collective."""
    comm, partial = V.mesh.comm, path.with_name(path.name + ".partial")
    header = {"format": FORMAT, "rows": {name: len(x) for name, x in arrays.items()}, **data}
    members = _members(V, arrays)
    with together(comm):  # All ranks finish the gathers, whatever happens to the file.
        try:
            if comm.rank == 0:
                _store(partial, header, members)
                if path.exists() and _is_whole(path, thorough=False):
                    os.replace(path, previous(path))
                os.replace(partial, path)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint ({error.strerror}); any earlier one is intact",
                str(path),
            ) from None
        finally:
            for _ in members:
                pass


def find(path: Path, comm: MPI.Comm) -> tuple[Path, dict[str, Any]] | None:
    """The newest whole checkpoint and its data, or None if there never was one. Collective."""

    def look() -> tuple[Path, dict[str, Any]] | None:
        present = [file for file in (path, previous(path)) if file.exists()]
        for file in present:
            if _is_whole(file, thorough=True):
                with zipfile.ZipFile(file) as archive:
                    data = json.loads(archive.read("state.json"))
                if data["format"] > FORMAT:
                    raise InputError(f"{file} is from a newer vide_fem. Upgrade to resume it.")
                return file, upgraded(data)
        if present:
            raise InputError(
                f"The checkpoint {present[0]} is damaged, and there is no earlier one. "
                "Restore it from a copy, or start the run again."
            )
        return None

    return on_root(comm, look)


def read(path: Path, V: fem.FunctionSpace, rows: dict[str, int]) -> dict[str, np.ndarray]:
    """The owned columns of the arrays, for a space on the same mesh. Collective."""
    comm, size = V.mesh.comm, V.dofmap.index_map_bs
    with contextlib.ExitStack() as stack:
        archive = None
        with together(comm):
            if comm.rank == 0:
                archive = stack.enter_context(zipfile.ZipFile(path))

        def load(name: str) -> Any:
            with together(comm):
                return np.load(io.BytesIO(archive.read(name))) if archive else None

        cells = comm.gather(_cells(V)[0], root=0)
        table = load("dofs.npy")
        mine = comm.scatter([table[c] for c in cells] if cells else None, root=0)
        numbering = V.dofmap.index_map
        nodes = np.zeros(numbering.size_local + numbering.num_ghosts, dtype=np.int64)
        nodes[V.dofmap.list[: len(mine)]] = mine
        wanted = comm.gather(np.add.outer(nodes * size, range(size)).ravel()[: owned(V)], root=0)
        arrays = {name: np.empty((count, owned(V))) for name, count in rows.items()}
        for name, array in arrays.items():
            for i, row in enumerate(array):
                whole = load(f"{name}/{i}.npy")
                row[:] = comm.scatter([whole[w] for w in wanted] if wanted else None, root=0)
    return arrays


def _cells(V: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """The original numbers of the owned cells, and their local nodes."""
    topology = V.mesh.topology
    count = topology.index_map(topology.dim).size_local
    return np.array(topology.original_cell_index[:count]), V.dofmap.list[:count]


def _members(V: fem.FunctionSpace, arrays: dict[str, np.ndarray]) -> Iterator[tuple[str, Any]]:
    comm, (cells, nodes) = V.mesh.comm, _cells(V)
    numbers = V.dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    parts, table = comm.gather((cells, numbers), root=0), None
    if parts:
        table = np.concatenate([n for _, n in parts])[np.argsort(np.hstack([c for c, _ in parts]))]
    yield "dofs.npy", table
    for name, array in arrays.items():
        for i, row in enumerate(array):
            pieces = comm.gather(row, root=0)
            yield f"{name}/{i}.npy", np.concatenate(pieces) if pieces else None


def _store(path: Path, header: dict, members: Iterator[tuple[str, Any]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("state.json", json.dumps(header))
            for name, array in members:
                with archive.open(name, "w", force_zip64=True) as member:
                    np.save(member, array)
        file.flush()
        os.fsync(file.fileno())


def _is_whole(path: Path, thorough: bool) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "state.json" in archive.namelist() and not (thorough and archive.testzip())
    except (zipfile.BadZipFile, EOFError, OSError, ValueError, RuntimeError):
        return False
