"""Listing a mesh, and converting it."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from ..._errors import InputError
from ..._space.compat import coordinate_map
from ..._space.jit import compile_form
from ..._space.mesh.domain import Domain
from ..._space.mesh.read import read_mesh
from ..._space.mesh.sources import recording
from ..._space.parallel import extremes, on_root
from ..files import replacing
from .common import say


def mesh_command(args: Namespace, comm: MPI.Comm) -> int:
    if args.to is None:
        _list(args, read_mesh(args.file, comm, boundaries=args.boundaries, tags=args.tags), comm)
    else:
        on_root(comm, lambda: _convert(args))
    return 0


def _convert(args: Namespace) -> None:
    from ..._space.mesh.convert import write_xdmf  # h5py takes a while to load.

    path, data = args.to, args.to.with_suffix(".h5") if args.to.name else None
    if path.suffix.lower() != ".xdmf" or data is None or ":" in path.name:
        raise InputError(f"--to {path} must be a name that ends in .xdmf, and has no colon.")
    if not args.overwrite and (there := next(filter(Path.exists, (path, data)), None)):
        raise InputError(f"{there} exists. Add --overwrite to replace it, or choose another --to.")
    with recording() as files:
        domain = read_mesh(args.file, MPI.COMM_SELF, boundaries=args.boundaries, tags=args.tags)
    for file in (x for x in (path, data) if x.exists() and any(map(x.samefile, files))):
        raise InputError(f"{file} is a part of the mesh that is read. Choose another --to.")
    _list(args, domain, MPI.COMM_SELF)
    notes = [x.removeprefix(f"In {args.file}, ").removesuffix(".") for x in domain.notes]
    with replacing(path) as outline, replacing(data) as arrays:
        write_xdmf(domain, notes, outline, arrays, data.name)
        path.unlink(missing_ok=True)  # Never the old names with the new arrays.
    say(MPI.COMM_SELF, f"\nWritten: {path} and {data.name}. Keep the two together.")


def _list(args: Namespace, domain: Domain, comm: MPI.Comm) -> None:
    mesh = domain.mesh
    warnings.filterwarnings("ignore", ".* are interior")  # The table says so.

    def size(measure: Any, part: Any) -> float:
        try:
            form = compile_form(1 * measure(part, {"quadrature_degree": 6}))
        except InputError:  # It has no facets of this kind.
            return 0.0
        return comm.allreduce(fem.assemble_scalar(form))

    spans = zip("xyz", *extremes(comm, mesh.geometry.x[:, : mesh.geometry.dim]), strict=False)
    lines = [
        f"{args.file}: {mesh.topology.index_map(mesh.topology.dim).size_global} cells "
        f"({mesh.topology.cell_type.name}, order {coordinate_map(mesh).degree}), "
        f"{mesh.geometry.index_map().size_global} nodes",
        "Size: " + ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in spans),
        f"Measure: {size(domain.dx, None):.12g}, and of the exterior {size(domain.ds, None):.12g}",
    ]
    for title, groups in (("Regions", domain.regions), ("Boundaries", domain.boundaries)):
        lines.append(f"\n{title}: none" if not groups else f"\n{title:<26}{'number':>8}  measure")
        for group in groups:
            inside = size(domain.dS, group) if title == "Boundaries" else 0.0
            total = inside + size(domain.ds if title == "Boundaries" else domain.dx, group)
            remark = (
                "" if not inside else " (interior)" if inside == total else " (partly interior)"
            )
            number = "-" if group.number is None else group.number
            lines.append(f"  {group.name or '-':<24}{number:>8}  {total:.12g}{remark}")
    lines.append(
        "\nChecks: " + ("\n  ".join(["", *domain.notes]) if domain.notes else "nothing found")
    )
    say(comm, "\n".join(lines))
