"""A shaded view of a solid or a curved surface, drawn pixel by pixel with no graphics library."""

from typing import Any

import numpy as np
from scipy import sparse

from .sampling import Sampled
from .surfaces import Surface, outside, section

# Right, up and towards the viewer, who stands at high x, low y and high z.
_TURN, _TILT = np.radians([32, 24])
_CAMERA = np.array(
    [
        [np.cos(_TURN), np.sin(_TURN), 0],
        [-np.sin(_TURN) * np.sin(_TILT), np.cos(_TURN) * np.sin(_TILT), np.cos(_TILT)],
        [np.sin(_TURN) * np.cos(_TILT), -np.cos(_TURN) * np.cos(_TILT), np.sin(_TILT)],
    ]
)
_LIGHT = np.array([-0.1, 0.45, 0.89])  # As the camera sees it.
_PIXELS = 900  # Along the longer side: twice those shown, which smooths the lines.
_SHARP = np.cos(np.radians(35))  # Faces that meet at a larger angle get a dark line.
_OPEN = 150  # Pixels of a mean face, from which the mesh is drawn too.
_SLENDEREST = 30  # A body that is longer than this many times its thickness is drawn thicker.
_BATCH = 1_000_000  # Pixels that are tested at a time.


class View:
    """The geometry is worked out once, for any values on the same points.

    Args:
        cut: An axis and a level. What lies on the viewer's side of that plane is removed.
    """

    def __init__(self, field: Sampled, cut: tuple[int, float] | None) -> None:
        self._low, self._high = field.points.min(axis=0), field.points.max(axis=0)
        extent = self._high - self._low
        shown = np.where(extent, np.maximum(extent, extent.max() / _SLENDEREST), 0)
        self._stretch = np.divide(shown, extent, out=np.ones(3), where=extent > 0) / extent.max()
        parts = [outside(field), *([section(field, *cut)] if cut else [])]
        surface = Surface(
            sparse.csr_array(sparse.vstack([x.corners for x in parts])),
            *(np.concatenate([x[i] for x in parts]) for i in (1, 2)),
        )
        points = surface.corners @ field.points
        seen = self._project(points).reshape(-1, 3, 3)
        ends = self._project(np.array(np.meshgrid(*zip(self._low, self._high, strict=True))).T)
        first, span = ends.min(axis=(0, 1, 2))[:2], np.ptp(ends, axis=(0, 1, 2))[:2]
        pixel = span.max() / _PIXELS
        self._shape = tuple(np.ceil(span[::-1] / pixel).astype(int) + 8)
        first -= 4 * pixel
        self._extent = np.column_stack([first, first + pixel * np.array(self._shape[::-1])]).ravel()
        removed = np.zeros(seen.shape[:2])
        if cut:
            removed = np.sign(_CAMERA[2, cut[0]]) * (points[:, cut[0]] - cut[1]).reshape(-1, 3)
            removed[surface.faces < 0] = 0
        places = np.dstack([(seen[..., :2] - first) / pixel, seen[..., 2] / pixel])
        owner, shares, depth = _rasterise(places, removed, self._shape)
        self._filled = owner >= 0
        own = owner[self._filled]
        columns, starts = np.add.outer(3 * own, range(3)).ravel(), 3 * np.arange(len(own) + 1)
        size = (len(own), 3 * len(seen))
        self._pixels = sparse.csr_array((shares[self._filled].ravel(), columns, starts), size)
        self._corners = surface.corners
        regions = np.zeros(len(field.cells)) if field.regions is None else field.regions
        self._light = _lighting(seen, owner, depth, surface.faces, regions[surface.cells])

    def draw(self, axes: Any, values: np.ndarray, colours: Any, labels: list[str]) -> None:
        """``colours`` is a ScalarMappable, and ``labels`` are those of x, y and z."""
        image = np.ones((*self._shape, 3), dtype=np.float32)
        image[self._filled] = colours.to_rgba(self._pixels @ (self._corners @ values))[:, :3]
        image *= self._light[..., None]
        axes.imshow(image, origin="lower", extent=self._extent, interpolation="antialiased")
        left, right, bottom, top = self._extent
        room = 0.12 * max(right - left, top - bottom)  # For the rulers.
        axes.set(xlim=(left - room, right + room), ylim=(bottom - room, top))
        axes.set_axis_off()
        low, high = self._low, self._high
        starts = [low, np.array([high[0], low[1], low[2]]), low]
        for axis, away in enumerate([(-0.25, -1), (0.7, -0.7), (-1, 0)]):
            if high[axis] > low[axis]:
                self._ruler(axes, starts[axis], axis, np.array(away), labels[axis])

    def _ruler(self, axes: Any, start: np.ndarray, axis: int, away: np.ndarray, label: str) -> None:
        from matplotlib.ticker import MaxNLocator

        def at(levels: Any) -> np.ndarray:
            points = np.where(np.arange(3) == axis, np.reshape(levels, (-1, 1)), start)
            return self._project(points)[:, :2] + 0.03 * away

        low, high = self._low[axis], self._high[axis]
        length, slack = np.linalg.norm(np.diff(at([low, high]), axis=0)), 1e-6 * (high - low)
        ticks = MaxNLocator(4 if length > 0.6 else 2, steps=[1, 2, 5, 10]).tick_values(low, high)
        ticks = [x for x in ticks if low - slack <= x <= high + slack] if length > 0.2 else [high]
        axes.plot(*at([low, high]).T, color="0.25", linewidth=0.7, clip_on=False)
        sides = {
            "ha": "center" if abs(away[0]) < 0.5 else "left" if away[0] > 0 else "right",
            "va": "top" if away[1] else "center",
            "textcoords": "offset points",
            "annotation_clip": False,
        }
        for tick, place in zip(ticks, at(ticks), strict=True):
            mark = np.transpose([place, place + 0.015 * away])
            axes.plot(*mark, color="0.25", linewidth=0.7, clip_on=False)
            axes.annotate(f"{tick:.4g}", place, 6 * away, fontsize="small", **sides)
        axes.annotate(label, at((low + high) / 2)[0], (22 if axis == 0 else 32) * away, **sides)

    def _project(self, points: np.ndarray) -> np.ndarray:
        return (points - self._low) * self._stretch @ _CAMERA.T


def cut_through(field: Sampled, values: np.ndarray) -> tuple[int, float]:
    """A plane through the value that stands out most, if that is well inside, or else through the
    middle. Of three, that which shows the most change over the largest area."""
    low, extent = field.points.min(axis=0), np.ptp(field.points, axis=0)
    odd, cuts = np.abs(values - np.median(values)), []
    for axis, liking in enumerate([1, 1.2, 1.1]):
        places = (field.points[odd >= odd.max() * (1 - 1e-6), axis] - low[axis]) / extent[axis]
        place = places[np.argmin(np.abs(places - 0.5))]
        level = float(low[axis] + extent[axis] * ((place if 0.1 < place < 0.9 else 0.5) + 1.3e-7))
        shown = section(field, axis, level).corners @ values
        change = np.ptp(shown) + 1e-3 * np.ptp(values) + 1e-200 if len(shown) else 0.0
        cuts.append((liking * change / extent[axis] ** 0.5, axis, level))
    return max(cuts)[1:]


def _rasterise(corners: np.ndarray, removed: np.ndarray, shape: tuple) -> tuple[np.ndarray, ...]:
    """For each pixel the nearest triangle or -1, the shares of its corners, and its depth.

    A triangle is left out where ``removed``, given at its corners, is positive.
    """
    owner, depth = np.full(shape, -1).ravel(), np.full(shape, -np.inf).ravel()
    frames = np.dstack([corners[..., :2], np.ones(corners.shape[:2])])
    flat = np.abs(np.linalg.det(frames)) < 1e-7
    frames[flat] = np.eye(3)
    planes = np.linalg.inv(frames)  # Its columns give the shares from x, y and 1.
    bottom, top = (np.floor(f(corners[..., 1], axis=1) + 0.5).astype(int) for f in (np.min, np.max))
    triangles, rows = _ranges(bottom, np.where(flat | (removed.min(axis=1) > 0), bottom, top))
    slope, level = planes[triangles, 0], planes[triangles, 1] * (rows[:, None] + 0.5)
    with np.errstate(all="ignore"):
        zeros = -(level + planes[triangles, 2]) / slope
    left, right = np.where(slope > 0, zeros, 0).max(1), np.where(slope < 0, zeros, shape[1]).min(1)
    left, right = (np.floor(x.clip(0, shape[1]) + 0.5).astype(int) for x in (left, right))
    heights = planes @ np.stack([corners[..., 2], removed], axis=2)
    batches = 1 + np.maximum(right - left, 0).sum() // _BATCH
    for spans in np.array_split(np.arange(len(rows)), batches):
        span, x = _ranges(left[spans], right[spans])
        own, y = triangles[spans][span], rows[spans][span]
        z, gone = (
            heights[own, 0, i] * (x + 0.5) + heights[own, 1, i] * (y + 0.5) + heights[own, 2, i]
            for i in (0, 1)
        )
        own, z, pixel = own[gone <= 0], z[gone <= 0], (y * shape[1] + x)[gone <= 0]
        np.maximum.at(depth, pixel, z)
        owner[pixel[z == depth[pixel]]] = own[z == depth[pixel]]
    y, x = (i.reshape(-1, 1) + 0.5 for i in np.indices(shape))
    shares = planes[owner, 0] * x + planes[owner, 1] * y + planes[owner, 2]
    return owner.reshape(shape), shares.reshape(*shape, 3), depth.reshape(shape)


def _ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each whole number in any of the ranges, its range and itself."""
    counts = np.maximum(stops - starts, 0)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (starts - np.cumsum(counts) + counts)[which]


def _lighting(
    corners: np.ndarray,
    owner: np.ndarray,
    depth: np.ndarray,
    faces: np.ndarray,
    regions: np.ndarray,
) -> np.ndarray:
    """The brightness of each pixel. Lines lie where neighbours differ."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    normals, filled = (normals * np.sign(normals[:, 2:])).astype(np.float32)[owner], owner >= 0
    light = np.where(filled, 0.6 + 0.4 * (normals @ _LIGHT).clip(0, 1) ** 0.8, 1.0)
    faces, regions, depth = faces[owner], regions[owner], np.where(filled, depth, 0.0)
    grid, dark = np.zeros((2, *owner.shape), dtype=bool)
    for axis in (0, 1):

        def step(x: np.ndarray, axis: int = axis) -> np.ndarray:
            return np.roll(x, 1, axis)

        rise = np.abs(normals[..., 1 - axis]) / np.maximum(normals[..., 2], 1e-3)
        edge = np.sum(normals * step(normals), axis=2) < _SHARP
        edge |= np.abs(depth - step(depth)) > 2 + rise + step(rise)
        edge = (edge | (regions != step(regions))) & filled | (filled != step(filled))
        dark |= edge | np.roll(edge, -1, axis)
        grid |= filled & (faces != step(faces))
    if filled.sum() > _OPEN * len(np.unique(faces[filled])):
        light[grid] *= 0.72
    light[dark] = 0.15
    return light
