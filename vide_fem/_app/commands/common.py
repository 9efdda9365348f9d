"""What the commands share."""

import hashlib
import tomllib
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..._errors import InputError
from ..._space.parallel import on_root, warn_once
from ..case.build import Builder
from ..case.case import Case, naming
from ..case.document import overridden, read_document
from ..simulation import Simulation


def say(comm: MPI.Comm, text: str) -> None:
    if comm.rank == 0:
        print(text, flush=True)


def document_of(args: Namespace, comm: MPI.Comm) -> dict[str, Any]:
    document = on_root(comm, lambda: read_document(args.case))
    changes = dict(setting("--set", text) for text in args.set)
    with naming(args.case):
        return overridden(document, changes)


def point_builder(path: Path, document: dict[str, Any]) -> Callable[[dict, MPI.Comm], Simulation]:
    """The ``build`` of a study of a case. One `Builder` serves all points of a rank's group."""
    builders: list[Builder] = []

    def build(point: dict[str, Any], group: MPI.Comm) -> Simulation:
        if not builders:
            builders.append(Builder(group))
        return builders[0](Case(path, overridden(document, point)))

    return build


def setting(flag: str, text: str) -> tuple[str, Any]:
    """A name and a value, which is read as TOML or else as text."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise InputError(f"Cannot read {flag} {text}. Write {flag} name=value.")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return name, value


def set_names(args: Namespace) -> list[str]:
    return [text.partition("=")[0].strip() for text in args.set]


def mention_unused(case: Case, changed: list[str], comm: MPI.Comm) -> None:
    for name in sorted(case.values.unused()):
        if name in changed or name.lower() in [
            x.lower() for x in changed if x not in case.values.numbers
        ]:
            warn_once(
                comm,
                f"{case.path}: nothing depends on the parameter {name}, so its value changes no "
                "result. Use it in an expression.",
            )


def digests(case: Case) -> dict[str, str]:
    files = case.files
    files += [data for file in files if (data := file.with_suffix(".h5")).exists()]
    return {file.name: _digest(file) for file in files}


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]
