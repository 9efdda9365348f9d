"""The files that a mesh is read from, so that a caller can keep from overwriting them."""

import contextlib
import contextvars
from collections.abc import Iterator
from pathlib import Path

_files: contextvars.ContextVar[list[Path]] = contextvars.ContextVar("files")


@contextlib.contextmanager
def recording() -> Iterator[list[Path]]:
    """Gives a list of the files that are `used` in the block."""
    token = _files.set([])
    try:
        yield _files.get()
    finally:
        _files.reset(token)


def used(path: Path) -> Path:
    """Note that a file is read."""
    _files.get([]).append(path)
    return path
