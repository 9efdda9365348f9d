"""Listing a mesh."""

import warnings
from argparse import Namespace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._errors import InputError
from ..._space.compat import coordinate_map
from ..._space.jit import compile_form
from ..._space.mesh.read import read_mesh
from .common import say


def mesh_command(args: Namespace, comm: MPI.Comm) -> int:
    domain = read_mesh(args.file, comm, boundaries=args.boundaries, tags=args.tags)
    mesh = domain.mesh
    warnings.filterwarnings("ignore", ".* are interior")  # The table says so.

    def size(measure: Any, part: Any) -> float:
        try:
            form = compile_form(1 * measure(part, {"quadrature_degree": 6}))
        except InputError:  # It has no facets of this kind.
            return 0.0
        return comm.allreduce(fem.assemble_scalar(form))

    x = mesh.geometry.x[:, : mesh.geometry.dim]
    ends = np.array(comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]))
    spans = zip("xyz", ends[:, 0].min(axis=0), ends[:, 1].max(axis=0), strict=False)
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
    return 0
