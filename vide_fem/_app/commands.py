"""What each command does. Each returns its exit status."""

import contextlib
import hashlib
import math
import signal
import tomllib
import warnings
from argparse import Namespace
from collections import Counter
from importlib import resources
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._environment import HELD_SIGNALS
from .._errors import InputError
from .._space.compat import coordinate_map
from .._space.jit import compile_form
from .._space.mesh.read import read_mesh
from .._space.parallel import on_root, warn_once
from .._stepping.checkpoints.interruptions import Interruptions
from .case.build import Builder
from .case.case import Case, naming
from .case.document import overridden, read_document
from .files import protect
from .runner import run_case
from .simulation import Simulation
from .study.converge import as_text, converge
from .study.folder import RESULTS, Folder
from .study.points import Point, listed_points, parse_vary, read_points
from .study.sweep import Rows, merge_sweep, sweep


def new_command(_: Namespace, comm: MPI.Comm) -> int:
    _say(comm, (resources.files("vide_fem._app.case") / "starter.toml").read_text().rstrip())
    return 0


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
    _say(comm, "\n".join(lines))
    return 0


def run_command(args: Namespace, comm: MPI.Comm) -> int:
    with Interruptions():  # A signal during the set-up stops the run at its first state.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, HELD_SIGNALS)
        case = Case(args.case, _document(args, comm))
        _mention_unused(case, _set_names(args), comm)
        summary = run_case(case, args.out, comm, args.resume, args.overwrite)
    stats = summary["stats"]
    _say(
        comm,
        f"Done: {stats['steps']} steps with {summary['dofs']:,} dofs on {comm.size} rank(s) in "
        f"{sum(stats['time'].values()):.1f} s.\n"
        f"In {args.out}: field.png, series.png, series.csv, summary.json, and fields.pvd for "
        "ParaView.",
    )
    return 0


def sweep_command(args: Namespace, comm: MPI.Comm) -> int:
    document, points = _document(args, comm), _points(args, comm)
    with naming(args.case):
        overridden(document, points[0])
    case = Case(args.case, document)
    first = Builder(comm)
    first(case)  # A fault of the case itself is reported once, not in every row.
    inputs = [args.case, *case.files, *first.files, *filter(None, [args.points])]
    inputs += {
        args.case.parent / x for point in points for x in point.values() if isinstance(x, str)
    }
    on_root(comm, lambda: protect(inputs, args.out, RESULTS))
    with contextlib.suppress(InputError):  # That point's row will say so.
        _mention_unused(
            Case(args.case, overridden(document, points[0])), [*points[0], *_set_names(args)], comm
        )
    builders: list[Builder] = []

    def build(point: Point, group: MPI.Comm) -> Simulation:
        if not builders:
            builders.append(Builder(group))
        return builders[0](Case(args.case, overridden(document, point)))

    def cost(point: Point) -> float:
        try:
            resolved = Case(args.case, overridden(document, point)).resolved
        except InputError:
            return 0.0
        time, mesh = resolved["time"], resolved["mesh"]
        steps = time.get("steps") or time["tolerance"] ** -0.5
        return steps * math.prod(mesh.get("cells", [1])) * mesh["degree"] ** 2

    if args.overwrite:
        if args.shard:
            raise InputError(
                "--overwrite would delete the work of other shards. Remove the folder first."
            )
        on_root(comm, Folder(args.out).clear)
    rows = sweep(
        build,
        points,
        args.out,
        comm=comm,
        ranks_per_point=args.ranks_per_point,
        resume=args.resume,
        shard=args.shard,
        identity=on_root(comm, lambda: document | {"files": _digests(case)}),
        cost=cost if len(points) <= 2000 else None,
        progress=True,
    )
    part, parts = args.shard or (0, 1)
    _report(rows, args.out, comm)
    if any(case.output["times"]) or case.output["animation"]:
        _say(comm, "A sweep writes no fields. For those of output.times, run a point with --set.")
    return int(any(row["status"] != "ok" for row in rows[part % parts :: parts]))


def merge_command(args: Namespace, comm: MPI.Comm) -> int:
    rows = on_root(comm, lambda: merge_sweep(args.folder))
    _report(rows, args.folder, comm)
    return int(any(row["status"] not in ("ok", "pending") for row in rows))


def converge_command(args: Namespace, comm: MPI.Comm) -> int:
    document, builder = _document(args, comm), Builder(comm)
    cells = Case(args.case, document).mesh.get("cells")
    if args.cells and cells is None:
        raise InputError(
            f"{args.case}: --cells needs mesh.cells, and this case has a mesh file. "
            "Refine that in your mesher, and run each with --set mesh.file=..."
        )

    def case(level: int) -> Case:
        if args.steps:
            return Case(args.case, overridden(document, {"time.steps": level}))
        scaled = [max(1, round(level * n / cells[0])) for n in cells or ()]  # type: ignore[index]
        return Case(args.case, overridden(document, {"mesh.cells": scaled}))

    cases = {level: case(level) for level in args.steps or args.cells}
    first = next(iter(cases.values()))
    _mention_unused(first, _set_names(args), comm)
    builder(first)
    on_root(
        comm,
        lambda: protect([args.case, *first.files, *builder.files], args.out, ["convergence.*"]),
    )
    rows = converge(
        lambda level, _: builder(cases[level]),
        args.steps or args.cells,
        args.out,
        refine="steps" if args.steps else "cells",
        comm=comm,
        overwrite=args.overwrite,
    )
    _say(
        comm,
        f"{as_text(rows)}\nIn {args.out}: convergence.csv, convergence.tex and convergence.png.",
    )
    return 0


def _say(comm: MPI.Comm, text: str) -> None:
    if comm.rank == 0:
        print(text, flush=True)


def _set_names(args: Namespace) -> list[str]:
    return [setting.partition("=")[0].strip() for setting in args.set]


def _mention_unused(case: Case, changed: list[str], comm: MPI.Comm) -> None:
    for name in sorted(case.values.unused()):
        if name in changed or name.lower() in [
            x.lower() for x in changed if x not in case.values.numbers
        ]:
            warn_once(
                comm,
                f"{case.path}: nothing depends on the parameter {name}, so its value changes no "
                "result. Use it in an expression.",
            )


def _document(args: Namespace, comm: MPI.Comm) -> dict[str, Any]:
    document, changes = on_root(comm, lambda: read_document(args.case)), {}
    for setting in args.set:
        name, _, value = (part.strip() for part in setting.partition("="))
        if not name or not value:
            raise InputError(f"Cannot read --set {setting}. Write --set name=value.")
        try:
            changes[name] = tomllib.loads(f"value = {value}")["value"]
        except (ValueError, RecursionError):
            changes[name] = value
    with naming(args.case):
        return overridden(document, changes)


def _points(args: Namespace, comm: MPI.Comm) -> list[Point]:
    if not args.vary and not args.points:
        raise InputError("A sweep needs --vary name=values or --points table.csv.")
    table = on_root(comm, lambda: read_points(args.points)) if args.points else [{}]
    axes = [parse_vary(text) for text in args.vary]
    names = [*table[0], *(name for name, _ in axes), *(x.partition("=")[0] for x in args.set)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{twice[0]} is given twice. List all its values in one --vary.")
    grid = listed_points({"": range(len(table)), **dict(axes)})
    return [table[point.pop("")] | point for point in grid]


def _digests(case: Case) -> dict[str, str]:
    files = case.files
    files += [data for file in files if (data := file.with_suffix(".h5")).exists()]
    return {file.name: hashlib.sha256(file.read_bytes()).hexdigest()[:12] for file in files}


def _report(rows: Rows, out: Path, comm: MPI.Comm) -> None:
    counts = ", ".join(
        f"{n} {status}" for status, n in Counter(row["status"] for row in rows).items()
    )
    reasons = [f"  row {i}: {row['reason']}" for i, row in enumerate(rows, 1) if row["reason"]]
    _say(
        comm, "\n".join([f"{len(rows)} points: {counts}. See {out / 'results.csv'}.", *reasons[:5]])
    )
