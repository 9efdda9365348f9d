"""Reading text as people save it, and writing files that are never half there."""

import contextlib
import csv
import io
import json
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .._errors import InputError, unwritten
from .._space.locks import Taken, locked
from .._space.parallel import on_root


def read_text(path: Path, limit: int) -> str:
    """A file in UTF-8, UTF-16, UTF-32 or a Windows code page, with plain line ends."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    if len(data) > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit:,} bytes. Is it the right file?"
        )
    if data[:4] in (b"\xff\xfe\0\0", b"\0\0\xfe\xff"):
        encoding = "utf-32"
    elif data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


@contextlib.contextmanager
def replacing(path: Path, comm: MPI.Comm = MPI.COMM_SELF) -> Iterator[Path]:
    """Gives a temporary name, whose file takes the place of ``path`` once it is complete.

    With a communicator, all its ranks get the name, and must leave the block in the same way.
    """
    partial = path.with_name(f".{comm.bcast(uuid.uuid4().hex[:8], root=0)}.{path.name}.partial")

    def put_in_place() -> None:
        with open(partial, "rb") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)

    try:
        on_root(comm, lambda: path.parent.mkdir(parents=True, exist_ok=True))
        yield partial
        on_root(comm, put_in_place)
    except OSError as error:
        raise unwritten(path, error) from None
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Replace a file in one step."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, data: Any) -> None:
    """Replace a JSON file in one step. NaN, which JSON lacks, becomes null."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [plain(value) for value in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    write_text(path, json.dumps(plain(data), indent=2, ensure_ascii=False) + "\n")


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """One of our own JSON files."""
    try:
        data = json.loads(path.read_text(encoding="utf-8"))
        newer = data["format"] > newest_format
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged or not from vide_fem. Use another folder.") from None
    if newer:
        raise InputError(f"{path} is from a newer vide_fem. Upgrade to open it.")
    return data


def csv_line(cells: Iterable[Any]) -> str:
    """Numbers round-trip, None is empty, and no text looks like a formula to a spreadsheet."""

    def shown(cell: Any) -> Any:
        if isinstance(cell, str):
            return "'" + cell if re.match(r"\s*[-=+@]|[\t\r]", cell) else cell
        return repr(float(cell)) if isinstance(cell, float) else cell

    line = io.StringIO()
    csv.writer(line).writerow(map(shown, cells))
    return line.getvalue()[:-2] + "\n"


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep a second run out of a folder."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locked(folder / ".lock", wait=False))
        except Taken:
            raise InputError(f"Another run is writing to {folder}. Choose another --out.") from None
        yield


def protect(inputs: Iterable[Path], folder: Path, patterns: Iterable[str]) -> None:
    """Refuse a folder in which a file that is read would be taken for a result."""

    def identity(file: Path) -> tuple[int, int]:
        return (found := file.stat()).st_dev, found.st_ino

    read = {identity(file): file for file in inputs if file.exists()}
    for file in (file for pattern in patterns for file in folder.glob(pattern)):
        if file.exists() and identity(file) in read:
            raise InputError(
                f"{read[identity(file)]} is an input, and results would replace it as {file}. "
                "Choose another --out, or move the file."
            )
