"""Integrals of a formula in space that trust no quadrature rule, to measure a rule's error.

Each cell is a cube, perhaps with some corners merged. Interval arithmetic tells in which cubes the
formula may jump or be steep. Those are halved until it cannot. Nothing is compiled.
"""

import functools
import itertools
from typing import Any

import basix
import numpy as np
from dolfinx import mesh

from ..._time.legendre import gauss
from ..._time.signals.formula import Formula
from ..._time.signals.operations import OPERATIONS
from ..compat import corners_of
from ..parallel import summed
from .formulas import extent

_MOST_CUBES = 300  # That are examined at a time. Of more, a sample stands for all.
_MOST_HALVINGS = 40
_SLIGHT = 1e-4  # Of the integral: a cube that cannot change it by more is left as it is.
_RUN = 32  # On a large mesh, so many cells in a row are first bounded together.
AXES = [Formula(bounds=(np.zeros(1), np.zeros(1))) for _ in range(3)]
_MERGED = {
    "interval": [0, 1],
    "triangle": [0, 1, 2, 2],
    "quadrilateral": [0, 1, 2, 3],
    "tetrahedron": [0, 1, 2, 2, 3, 3, 3, 3],
    "hexahedron": list(range(8)),
}


def _shares(cell: basix.CellType, points: np.ndarray) -> np.ndarray:
    """Points of the reference cell, as combinations of its corners."""
    return basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, points)[0, :, :, 0]


class Cells:
    """The owned ones of some cells or facets, taken as straight. Collective."""

    def __init__(self, domain: mesh.Mesh, dim: int, entities: np.ndarray) -> None:
        top, cell = domain.topology.dim, domain.basix_cell()
        self._comm, self._dim, self._x = domain.comm, dim, domain.geometry.x
        self._cell = cell if dim == top else basix.cell.subentity_types(cell)[dim][0]
        own = entities[entities < domain.topology.index_map(dim).size_local].astype(np.int32)
        self._corners = corners_of(domain, dim, own)
        self._long = len(own) > _RUN * _MOST_CUBES

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        points, weights = basix.make_quadrature(self._cell, degree)
        return _shares(self._cell, points), weights / weights.sum()

    def nodal_rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """That which integrates an interpolant."""
        family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
        element = basix.create_element(family, self._cell, degree, variant)
        points, weights = basix.make_quadrature(self._cell, 2 * degree)
        means = weights @ element.tabulate(0, points)[0, :, :, 0] / weights.sum()
        return _shares(self._cell, element.points), means

    def base(self, formula: Formula, t: float) -> float:
        """The value that a formula has on most cells, as 300 plus a spot has. Else 0."""
        some = self._x[self._corners[:: 1 + len(self._corners) // _MOST_CUBES]].mean(axis=1)
        values = np.concatenate(self._comm.allgather(_values(formula, t, some)))
        middle = float(np.median(values)) if len(values) else 0.0
        common = 2 * np.sum(np.abs(values - middle) < 1e-3 * abs(middle)) > len(values)
        return middle if common else 0.0

    def busy_times(self, formula: Formula, end: float) -> np.ndarray:
        """Three times at which a formula that moves may be large here, and not just a tail."""
        times = end * (np.arange(1, 200) * 0.6180339887498949 % 1)  # No period matches these.
        box = np.broadcast_to(extent(self._comm, self._x), (len(times), 2, 3))
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(np.abs(_bounds(formula, times, box)[:2]).max(axis=0))
        return times[sizes >= sizes.max() / 2][:3]

    def errors(
        self, formula: Formula, t: float, points: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """How far a rule is off, relatively: in the integral, and in that of the reciprocal."""
        runs = self._x[self._corners[_RUN // 2 :: _RUN] if self._long else self._corners]
        sizes = self._sizes(runs) * len(self._corners) / max(len(runs), 1)
        middle = _values(formula, t, runs.mean(axis=1))
        rough = summed(self._comm, np.nan_to_num([np.abs(middle), 1 / middle], posinf=0) @ sizes)
        cells, counts = self._suspects(formula, t)
        corners = self._x[self._corners[cells]]
        doubt, jumps = _doubt(formula, t, corners)
        doubt *= self._sizes(corners) * counts
        chosen, more = _sample(doubt * (doubt > _SLIGHT * rough[0] / _MOST_CUBES), _MOST_CUBES)
        corners, counts = corners[chosen], counts[chosen] * more
        cubes = corners[:, _MERGED[self._cell.name]]
        sizes, true = self._integrals(formula, t, cubes, counts, rough[0])
        ruled = _values(formula, t, points @ corners) @ weights
        layered = jumps[chosen] & (true[:, 1] > 0) & (ruled > 0)
        local = [ruled @ sizes - true[:, 0].sum(), np.sum((sizes / ruled - true[:, 1])[layered])]
        found = summed(self._comm, np.nan_to_num([*local, true[:, 2].sum()]))
        return np.nan_to_num(np.abs(found[:2] / np.fmax(rough, [found[2], 0])), posinf=0)

    def _suspects(self, formula: Formula, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Cells that are worth a closer look, and how many each stands for."""
        count = len(self._corners)
        if not self._long:
            return np.arange(count), np.ones(count)
        runs, counts = _sample(_doubt(formula, t, self._boxes)[0], _MOST_CUBES)
        cells = np.add.outer(runs * _RUN, range(_RUN)).ravel()
        return cells[cells < count], np.repeat(counts, _RUN)[cells < count]

    @functools.cached_property
    def _boxes(self) -> np.ndarray:
        """Two opposite corners of the box around each run of cells."""
        nodes = self._corners.ravel()
        starts = np.arange(0, len(nodes), _RUN * self._corners.shape[1])
        columns = (axis.copy()[nodes] for axis in self._x.T)
        ends = [[f.reduceat(x, starts) for f in (np.minimum, np.maximum)] for x in columns]
        return np.transpose(ends)

    def _sizes(self, corners: np.ndarray) -> np.ndarray:
        """Roughly, for cells that are no parallelograms."""
        edges = corners[:, [1, 2, 4 if corners.shape[1] == 8 else 3][: self._dim]] - corners[:, :1]
        return _volume(edges) * basix.cell.volume(self._cell)

    def _integrals(
        self, formula: Formula, t: float, cubes: np.ndarray, counts: np.ndarray, whole: float
    ) -> tuple:
        """For each cell, times its count: its size, and the integrals of the formula, its
        reciprocal and its absolute value."""
        values, slopes, weights, halves = _cube(self._dim)
        owners, totals = np.arange(len(cubes)), np.zeros((len(cubes), 4))
        for round_ in range(_MOST_HALVINGS + 1):
            measure = _volume(slopes @ cubes[:, None]) * weights * counts[owners, None]
            f = np.nan_to_num(_values(formula, t, values @ cubes), posinf=0, neginf=0)
            parts = np.array([f**0, f, np.where(f > 0, 1 / f, -np.inf), np.abs(f)]) * measure
            parts = parts.sum(axis=2).T
            least = _SLIGHT * max(whole, totals[:, 3].sum() + parts[:, 3].sum())
            doubt = _doubt(formula, t, cubes)[0] * parts[:, 0]
            split = np.argsort(-doubt)[: min(np.sum(doubt > least), _MOST_CUBES)]
            split = split[: 0 if round_ == _MOST_HALVINGS else None]
            parts[split] = 0
            np.add.at(totals, owners, parts)
            cubes = (halves @ cubes[split, None]).reshape(-1, *cubes.shape[1:])
            owners = np.repeat(owners[split], len(halves))
            if not len(cubes):
                break
        return totals[:, 0], totals[:, 1:]


def _sample(doubts: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """About ``most`` places, drawn by their doubts, and how many places each stands for."""
    places = np.flatnonzero(doubts > 0)
    if len(places) <= most:
        return places, np.ones(len(places))
    chances = np.minimum(most * (doubts[places] / doubts[places].sum()), 1)
    drawn = np.random.default_rng(0).uniform(size=len(places)) < chances
    return places[drawn], 1 / chances[drawn]


def _volume(edges: np.ndarray) -> np.ndarray:
    """That which one, two or three vectors span."""
    if edges.shape[-2] == 1:
        return np.linalg.norm(edges[..., 0, :], axis=-1)
    normal = np.cross(edges[..., 0, :], edges[..., 1, :])
    if edges.shape[-2] == 2:
        return np.linalg.norm(normal, axis=-1)
    return np.abs(np.sum(normal * edges[..., 2, :], axis=-1))


@functools.cache
def _cube(dim: int) -> tuple[np.ndarray, ...]:
    """As combinations of a cube's corners: Gauss points and the edges there; then the weights, and
    the corners of its halves."""
    cell = getattr(basix.CellType, ("interval", "quadrilateral", "hexahedron")[dim - 1])
    element, corners = basix.create_element(basix.ElementFamily.P, cell, 1), basix.geometry(cell)
    s, w = gauss(3)
    table = element.tabulate(1, np.array(list(itertools.product(s, repeat=dim))))[..., 0]
    weights = np.prod(list(itertools.product(w, repeat=dim)), axis=1)
    halves = np.array([_shares(cell, (corners + corner) / 2) for corner in corners])
    return table[0], table[1:].transpose(1, 0, 2), weights, halves


def _values(formula: Formula, t: float, x: np.ndarray) -> np.ndarray:
    found = {axis: x[..., i] for i, axis in enumerate(AXES)}
    for part in (part for part in formula.nodes if part.bounds is None):
        operands = [found[y] for y in part.operands]
        found[part] = (
            part.value(np.array(t)) if part.value else OPERATIONS[part.operation][0](*operands)
        )
    return np.broadcast_to(found[formula], x.shape[:-1]).astype(float)


def _doubt(formula: Formula, t: float, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cube, the formula's range if that is steep or has a jump; and whether it jumps."""
    low, high, jumps = _bounds(formula, t, corners)
    steep = jumps | ~(high - low <= np.maximum(np.abs(low), np.abs(high)) / 2)
    return np.where(steep, np.nan_to_num(high - low, nan=1e100, posinf=1e100), 0.0), jumps


def _bounds(formula: Formula, t: Any, corners: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each cube, the formula's least and largest value, and whether it may jump."""
    low, high = (functools.reduce(f, corners.transpose(1, 2, 0)) for f in (np.minimum, np.maximum))
    margin, jumps = 1e-9 * (high - low), np.zeros(len(corners), dtype=bool)
    found = {axis: (low[i] + margin[i], high[i] - margin[i]) for i, axis in enumerate(AXES)}
    for part in (part for part in formula.nodes if part.bounds is None):
        operands = [found[y] for y in part.operands]
        if not part.boxes:
            own = (
                part.value(np.array(t))
                if part.value
                else OPERATIONS[part.operation][0](*(y[0] for y in operands))
            )
            found[part] = (np.asarray(own, dtype=float),) * 2
            continue
        found[part] = OPERATIONS[part.operation][1](*operands)
        if part.operation in ("less", "at most", "floor"):
            jumps |= found[part][0] != found[part][1]
    return (*found[formula], jumps)
