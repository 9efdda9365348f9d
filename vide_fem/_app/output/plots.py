"""Pictures of fields and of series."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ..._errors import InputError
from ..._space.mesh.clean import unique_rows
from ..._space.parallel import on_root
from ..files import replacing
from .fields import listed, read_field
from .figures import drawing, literal, new_figure
from .sampling import Sampled, Sampler, lattice
from .series import read_columns


def plot_field(u: fem.Function, path: str | os.PathLike[str], title: str = "") -> None:
    """Draw a function in 1D, 2D or 3D, or the magnitude of a vector-valued one. Collective.

    A mixed one gets a picture for each field.
    """
    field = Sampler(u.function_space)(u)

    def draw() -> None:
        with drawing(Path(path), *_size(field)) as figure:
            _draw(figure, field, title, _ranges([field]))

    on_root(u.function_space.mesh.comm, draw)


def plot_series(
    series: str | os.PathLike[str],
    path: str | os.PathLike[str],
    columns: Iterable[str] | None = None,
) -> None:
    """Draw columns of a `SeriesWriter` file over time: by default the probes, or else the norm.

    Call it on one rank.
    """
    data = read_columns(Path(series))
    others = [x for x in data if x not in ("t", "l2_norm", "integral", "l2_error")]
    # A flux has no value at t = 0, which tells it from a probe with such a name.
    fluxes = [x for x in others if x.startswith("flux_") and (data["t"][0] or np.isnan(data[x][0]))]
    names = list(columns or [x for x in others if x not in fluxes] or ["l2_norm"])
    if unknown := [name for name in names if name not in data]:
        raise InputError(f"{series} has no column {unknown[0]!r}. It has: {', '.join(data)}.")
    with drawing(Path(path)) as figure:
        axes = figure.add_subplot(xlabel="t")
        for name in names:
            axes.plot(data["t"], data[name], label=literal(name))
        axes.grid(alpha=0.3)
        if len(names) <= 12:
            axes.legend()


def animate(fields: str | os.PathLike[str], path: str | os.PathLike[str]) -> None:
    """Make a GIF, with one colour scale, of what a `FieldWriter` wrote. Call it on one rank."""
    from PIL import Image

    entries, frames = listed(Path(fields).with_suffix(".pvd")), []
    if not entries:
        raise InputError(f"{fields} lists no fields. Write some with FieldWriter first.")
    limits = _ranges(read_field(file) for _, file in entries)
    for t, file in entries:
        field = read_field(file)
        figure = new_figure(*_size(field))
        figure.set_dpi(90)
        _draw(figure, field, f"u at t = {t:.4g}", limits)
        figure.canvas.draw()
        frames.append(Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB"))
    with replacing(Path(path)) as partial:
        frames[0].save(
            partial, "GIF", save_all=True, append_images=frames[1:], duration=100, loop=0
        )


def _scalar(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 1 else np.linalg.norm(values, axis=1)


def _ranges(fields: Iterable[Sampled]) -> list[tuple[float, float]]:
    """The limits of the colours of each field."""
    found, limits = (
        [[(x.min(), x.max()) for x in map(_scalar, f.fields().values())] for f in fields],
        [],
    )
    for ends in np.swapaxes(found, 0, 1):
        size = np.abs(ends).max()
        margin = 0.0 if np.ptp(ends) > 1e-10 * size else 0.05 * (size or 1)
        limits.append((ends.min() - margin, ends.max() + margin))
    return limits


def _size(field: Sampled) -> tuple[float, float]:
    count = len(field.widths) or 1
    if lattice(field.shape, 1).shape[1] == 3:
        return 9.5, 4.6 * count
    return (6.4, 4.8) if count == 1 else (5.6 * count, 4.4)


def _draw(figure: Any, field: Sampled, title: str, limits: list[tuple[float, float]]) -> None:
    named, panels = field.fields(), [figure]
    if len(named) > 1:
        solid = lattice(field.shape, 1).shape[1] == 3
        panels = figure.subfigures(*((len(named), 1) if solid else (1, len(named))))
    for panel, (name, values), own in zip(panels, named.items(), limits, strict=True):
        _draw_one(panel, field, _scalar(values), name if values.ndim == 1 else f"|{name}|", own)
    figure.suptitle(literal(title))


def _draw_one(
    figure: Any, field: Sampled, values: np.ndarray, label: str, limits: tuple[float, float]
) -> None:
    dim, (x, y, z) = lattice(field.shape, 1).shape[1], field.points.T
    colours = {"cmap": "viridis", "clim": limits}
    if dim == 1:
        margin = (limits[1] - limits[0]) / 20
        axes = figure.add_subplot(
            xlabel="x", ylabel=label, ylim=(limits[0] - margin, limits[1] + margin)
        )
        cells = field.cells[:, np.argsort(lattice(field.shape, field.degree)[:, 0])]
        gaps = np.full((len(cells), 1), np.nan)
        axes.plot(*(np.hstack([part[cells], gaps]).ravel() for part in (x, values)))
        axes.grid(alpha=0.3)
    elif dim == 2 and not np.ptp(z):
        axes = figure.add_subplot(xlabel="x", ylabel="y")
        triangles = _triangles(field, field.cells)
        shown = axes.tripcolor(x, y, triangles, values, shading="gouraud", **colours)
        axes.set_aspect("equal" if 0.1 < np.ptp(x) / np.ptp(y) < 10 else "auto")
        axes.margins(0)
        figure.colorbar(shown, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label=label)
    else:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        # The surface of a solid often holds only its boundary values, so show a cut as well.
        centres = y[field.cells].mean(axis=1)
        views = [field.cells, field.cells[centres >= min((y.min() + y.max()) / 2, centres.max())]][
            : dim - 1
        ]
        for i, cells in enumerate(views, 1):
            axes = figure.add_subplot(
                1, len(views), i, projection="3d", xlabel="x", ylabel="y", zlabel="z"
            )
            triangles = _triangles(field, cells)
            shown = Poly3DCollection(
                field.points[triangles], antialiased=False, linewidths=0, **colours
            )
            shown.set_array(values[triangles].mean(axis=1))
            axes.add_collection3d(shown)
            axes.auto_scale_xyz(x, y, z)
            extent = np.ptp(field.points, axis=0)
            axes.set_box_aspect(np.maximum(extent, extent.max() / 10), zoom=0.85)
            axes.locator_params(nbins=4)
            axes.set_title(["", "cut across y"][i - 1], fontsize="medium")
        figure.colorbar(shown, ax=figure.axes, label=label, shrink=0.8)


def _triangles(field: Sampled, cells: np.ndarray) -> np.ndarray:
    """Triangles through all nodes of flat cells, or of the outer faces of solid ones."""
    from scipy.spatial import Delaunay

    nodes = lattice(field.shape, field.degree)
    if nodes.shape[1] == 2:
        return cells[:, Delaunay(nodes).simplices].reshape(-1, 3)
    faces = basix.topology(getattr(basix.CellType, field.shape))[2]
    twin = unique_rows(np.sort(cells[:, faces], axis=2).reshape(-1, len(faces[0])))[1]
    outer, parts = (np.bincount(twin)[twin] == 1).reshape(len(cells), -1), []
    for i, (a, b, c, *_) in enumerate(faces):
        sides = nodes[[b, c]] - nodes[a]
        on_face = np.flatnonzero((nodes - nodes[a]) @ np.cross(*sides) == 0)
        pattern = on_face[Delaunay(nodes[on_face] @ sides.T).simplices]
        parts.append(cells[outer[:, i]][:, pattern].reshape(-1, 3))
    return np.vstack(parts)
