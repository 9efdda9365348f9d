"""Compiling forms safely when many jobs share one cache.

DOLFINx marks a compilation in progress by a file, gives up on it after ten seconds, and never
removes the mark of a killed job. Here each form has its own cache folder, guarded by a lock that
the operating system releases when its holder dies.
"""

import contextlib
import fcntl
import functools
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem

from .._errors import InputError
from .compat import interpolation_points
from .parallel import on_root

_PATIENCE = 120  # Seconds after which, with no file locks, an unfinished compilation is dead.


def compile_form(form: ufl.Form) -> fem.Form:
    """``fem.form``, for a form that may mix tagged and plain measures. Collective."""
    form = with_shared_tags(form)
    with _cache(form.ufl_domain().ufl_cargo().comm, form.signature()) as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, V: fem.FunctionSpace) -> fem.Expression:
    """An expression that can be interpolated into ``V``. Collective."""
    signature = (ufl.inner(expression, expression) * ufl.dx(domain=V.mesh)).signature()
    with _cache(V.mesh.comm, signature) as options:
        return fem.Expression(
            expression, interpolation_points(V), comm=V.mesh.comm, jit_options=options
        )


def with_shared_tags(form: ufl.Form) -> ufl.Form:
    """Give all integrals of a type the same tags: DOLFINx looks at the first integral's only."""
    tags: dict[str, Any] = {}
    for integral in form.integrals():
        kind, data = integral.integral_type(), integral.subdomain_data()
        if integral.subdomain_id() == "everywhere":
            continue
        if data is None:
            raise InputError(
                f"A form integrates over part {integral.subdomain_id()} with a measure that has no "
                "tags. Use domain.dx(...) or domain.ds(...), or give the measure subdomain_data."
            )
        if tags.setdefault(kind, data) is not data:
            raise InputError(
                f"A form uses two different sets of tags for its {kind} integrals. "
                "Put all the parts in one MeshTags object."
            )
    return ufl.Form(
        [i.reconstruct(subdomain_data=tags.get(i.integral_type())) for i in form.integrals()]
    )


@functools.cache
def _cache_root() -> Path:
    """The usual cache, or a private temporary one for a user with no writable home."""
    usual = Path(dolfinx.jit.get_options()["cache_dir"]) / "vide_fem"
    spare = Path(tempfile.gettempdir()) / f"vide_fem-{os.getuid()}"
    for folder in (usual, spare):
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700 if folder == spare else 0o777, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK) and (
                folder == usual or folder.stat().st_uid == os.getuid()
            ):
                return folder
    raise InputError(f"Cannot write compiled forms to {usual}. Set XDG_CACHE_HOME to a folder.")


@contextlib.contextmanager
def _cache(comm: MPI.Comm, signature: str) -> Iterator[dict[str, Any]]:
    with contextlib.ExitStack() as held:

        def claim() -> Path:
            folder = _cache_root() / signature[:24]
            folder.mkdir(parents=True, exist_ok=True)
            lock = held.enter_context(open(folder / "lock", "a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
                patience = 0
            except OSError:
                patience = _PATIENCE
            for source in folder.glob("*.c"):
                _clear_if_abandoned(source, patience)
            return folder

        yield {"cache_dir": on_root(comm, claim), "timeout": _PATIENCE}


def _clear_if_abandoned(source: Path, patience: float) -> None:
    with contextlib.suppress(FileNotFoundError):
        while not source.with_suffix(".c.cached").exists():
            if not patience or time.time() - source.stat().st_mtime > patience:
                for remnant in source.parent.glob(source.stem + ".*"):
                    remnant.unlink()
                return
            time.sleep(0.2)
