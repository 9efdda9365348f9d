"""Pictures of fields."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from ..._errors import InputError
from ..._space.parallel import on_root
from ..files import replacing
from .fields import listed, read_field
from .figures import Units, drawing, labelled, literal, new_figure, time_label
from .render import View, cut_through
from .sampling import Sampled, Sampler, lattice
from .surfaces import skin

Limits = tuple[float, float]


def plot_field(
    u: fem.Function,
    path: str | os.PathLike[str],
    title: str = "",
    *,
    units: Units = None,
    regions: mesh.MeshTags | None = None,
) -> None:
    """Draw a function in 1D, 2D or 3D, or the magnitude of a vector-valued one. Collective.

    A mixed one gets a picture for each field.

    Args:
        units: Labels for "length" and "value".
        regions: Such as ``domain.cell_tags``. Lines are drawn between them.
    """
    field = Sampler(u.function_space, regions)(u)

    def draw() -> None:
        painter = _Painter(field, _ranges([field]), units)
        with drawing(Path(path), *painter.size) as figure:
            painter.draw(figure, field, title)

    on_root(u.function_space.mesh.comm, draw)


def animate(
    fields: str | os.PathLike[str], path: str | os.PathLike[str], *, units: Units = None
) -> None:
    """Make a GIF, with one colour scale, of what a `FieldWriter` wrote. Call it on one rank."""
    from PIL import Image

    entries, frames = listed(Path(fields).with_suffix(".pvd")), []
    if not entries:
        raise InputError(f"{fields} lists no fields. Write some with FieldWriter first.")
    limits = _ranges(read_field(file) for _, file in entries)
    painter = _Painter(read_field(entries[-1][1]), limits, units)
    for t, file in entries:
        field, figure = read_field(file), new_figure(*painter.size)
        if not painter.fits(field):  # A run that is resumed on other ranks numbers its points anew.
            painter = _Painter(field, limits, units, painter.cut)
        figure.set_dpi(90)
        painter.draw(figure, field, f"u at {time_label(t, units, 4)}")
        figure.canvas.draw()
        frames.append(Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB"))
    with replacing(Path(path)) as partial:
        frames[0].save(
            partial, "GIF", save_all=True, append_images=frames[1:], duration=100, loop=0
        )


def _scalar(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 1 else np.linalg.norm(values, axis=1)


def _ranges(fields: Iterable[Sampled]) -> list[Limits]:
    """The limits of the colours of each field."""
    found = [[(x.min(), x.max()) for x in map(_scalar, f.fields().values())] for f in fields]
    limits = []
    for ends in np.swapaxes(found, 0, 1):
        size = np.abs(ends).max()
        margin = 0.0 if np.ptp(ends) > 1e-10 * size else 0.05 * (size or 1)
        limits.append((ends.min() - margin, ends.max() + margin))
    return limits


class _Painter:
    """Draws fields that have the points of one."""

    def __init__(self, field: Sampled, limits: list[Limits], units: Units, cut: Any = None) -> None:
        self._field, self._limits, self._units, self.cut = field, limits, units, cut
        self._dim, count = lattice(field.shape, 1).shape[1], len(limits)
        self._labels = [labelled(axis, units, "length") for axis in "xyz"]
        self._views: list[View] = []
        self.size = (6.4, 4.8) if count == 1 else (5.6 * count, 4.4)
        if self._dim == 3:  # The skin often holds only boundary values, so a cut is shown too.
            self.cut = cut or cut_through(field, _scalar(next(iter(field.fields().values()))))
            self._views, self.size = [View(field, None), View(field, self.cut)], (10.5, 4.6 * count)
        elif self._dim == 2 and np.ptp(field.points[:, 2]):
            self._views = [View(field, None)]

    def fits(self, field: Sampled) -> bool:
        own = self._field
        return np.array_equal(field.points, own.points) and np.array_equal(field.cells, own.cells)

    def draw(self, figure: Any, field: Sampled, title: str) -> None:
        named, panels = field.fields(), [figure]
        if len(named) > 1:
            panels = figure.subfigures(*((len(named), 1) if self._dim == 3 else (1, len(named))))
        draw = self._solid if self._views else self._line if self._dim == 1 else self._flat
        for panel, (name, values), limits in zip(panels, named.items(), self._limits, strict=True):
            label = labelled(name if values.ndim == 1 else f"|{name}|", self._units, "value")
            draw(panel, _scalar(values), label, limits)
        figure.suptitle(literal(title))

    def _line(self, figure: Any, values: np.ndarray, label: str, limits: Limits) -> None:
        field, x, margin = self._field, self._field.points[:, 0], (limits[1] - limits[0]) / 20
        axes = figure.add_subplot(
            xlabel=self._labels[0], ylabel=label, ylim=(limits[0] - margin, limits[1] + margin)
        )
        cells = field.cells[:, np.argsort(lattice(field.shape, field.degree)[:, 0])]
        gaps = np.full((len(cells), 1), np.nan)
        axes.plot(*(np.hstack([part[cells], gaps]).ravel() for part in (x, values)))
        for place in self._between_regions(field.cells[:, :2, None], np.arange(len(cells))):
            axes.axvline(place[0, 0], color="0.3", linewidth=0.8, linestyle="--")
        axes.grid(alpha=0.3)

    def _flat(self, figure: Any, values: np.ndarray, label: str, limits: Limits) -> None:
        from matplotlib.collections import LineCollection

        (x, y, _), (triangles, cells, _) = self._field.points.T, skin(self._field)
        axes = figure.add_subplot(xlabel=self._labels[0], ylabel=self._labels[1])
        shown = axes.tripcolor(x, y, triangles, values, shading="gouraud", clim=limits)
        edges = self._between_regions(triangles[:, [[0, 1], [1, 2], [2, 0]]], cells)
        axes.add_collection(LineCollection(list(edges[..., :2]), colors="white", linewidths=0.8))
        axes.set_aspect("equal" if 0.1 < np.ptp(x) / np.ptp(y) < 10 else "auto")
        axes.margins(0)
        figure.colorbar(shown, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label=label)

    def _solid(self, figure: Any, values: np.ndarray, label: str, limits: Limits) -> None:
        from matplotlib import cm, colors

        colours = cm.ScalarMappable(colors.Normalize(*limits), "viridis")
        panels = figure.subplots(1, len(self._views), squeeze=False)[0]
        for axes, view in zip(panels, self._views, strict=True):
            view.draw(axes, values, colours, self._labels)
        if self.cut:
            axis, level = self.cut
            size = np.ptp(self._field.points[:, axis])
            level = round(level, 4 - int(np.log10(size)))
            unit = (self._units or {}).get("length", "")
            panels[1].set_title(literal(f"cut at {'xyz'[axis]} = {level:g} {unit}"), size="medium")
        figure.colorbar(colours, ax=list(panels), label=label, shrink=0.8)

    def _between_regions(self, sides: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The points of those sides of some pieces of cells that two regions share."""
        field, width = self._field, sides.shape[2]
        if field.regions is None or not np.ptp(field.regions):
            return np.zeros((0, width, 3))
        regions = np.repeat(field.regions[cells], sides.shape[1])
        sides = np.sort(sides.reshape(-1, width), axis=1)
        order = np.lexsort(sides.T)
        same = np.all(np.diff(sides[order], axis=0) == 0, axis=1)
        return field.points[sides[order[1:][same & (np.diff(regions[order]) != 0)]]]
