"""Compiling forms safely when many jobs share one cache.

DOLFINx marks a compilation in progress by a file, gives up on it after ten seconds, and never
removes the mark of a killed job. Here each form has its own cache folder and its own lock.
"""

import contextlib
import copy
import functools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem

from .._errors import InputError
from .compat import interpolation_points, on_exterior, one_kernel_a_tag
from .locks import locked
from .parallel import on_root

_PATIENCE = 120  # Seconds that other ranks wait for a shared file system to show a module.
_compiled: set[tuple] = set()  # By this process, so that no lock is needed to load them again.


def compile_form(form: ufl.Form) -> fem.Form:
    """``fem.form``, for a form that may mix tagged and plain measures. Collective."""
    form = one_kernel_a_tag(with_shared_tags(form))
    domain, outer = form.ufl_domain().ufl_cargo(), form.integrals_by_type("exterior_facet")
    if outer and outer[0].subdomain_data() is not None:
        form = _retagged(form, {"exterior_facet": on_exterior(outer[0].subdomain_data(), domain)})
    with _cache(domain.comm, form.signature()) as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, V: fem.FunctionSpace) -> fem.Expression:
    """An expression that can be interpolated into ``V``. Collective."""
    signature = (ufl.inner(expression, expression) * ufl.dx(domain=V.mesh)).signature()
    points = interpolation_points(V)
    with _cache(V.mesh.comm, signature, points.tobytes()) as options:
        return fem.Expression(expression, points, comm=V.mesh.comm, jit_options=options)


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
    return _retagged(form, {i.integral_type(): None for i in form.integrals()} | tags)


def _retagged(form: ufl.Form, tags: dict[str, Any]) -> ufl.Form:
    """Integrals of the listed types get these tags, or none."""
    integrals = [copy.copy(i) for i in form.integrals()]
    for i in integrals:  # Their `reconstruct` takes None to mean the tags that they have.
        i._subdomain_data = tags.get(i.integral_type(), i.subdomain_data())
    return ufl.Form(integrals)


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
def _cache(comm: MPI.Comm, signature: str, variant: bytes = b"") -> Iterator[dict[str, Any]]:
    with contextlib.ExitStack() as held:

        def claim() -> Path:
            folder = _cache_root() / signature[:24]
            folder.mkdir(parents=True, exist_ok=True)
            if (signature, variant) not in _compiled:
                held.enter_context(locked(folder / "holder", wait=True))
                for source in folder.glob("*.c"):
                    if not source.with_suffix(".c.cached").exists():  # Its job was killed.
                        for remnant in folder.glob(source.stem + ".*"):
                            remnant.unlink(missing_ok=True)
            return folder

        yield {"cache_dir": on_root(comm, claim), "timeout": _PATIENCE}
    _compiled.add((signature, variant))
