"""Whether the mesh resolves the formulas in space: thin sources, and layers that end within cells.

Each cell is a cube, perhaps with some corners merged. Interval arithmetic tells in which cubes a
formula may jump or be steep. Those are halved until it cannot, and the integral that results is
compared with that of the form's own rule. Nothing is compiled.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes as node
from ufl.algorithms import expand_derivatives

from ..._time.legendre import gauss
from ..._time.signals.formula import Formula
from ..._time.signals.operations import OPERATIONS
from ..compat import corners_of
from ..parallel import summed
from .formulas import Translator, entities_of
from .problem import Problem
from .separate import with_quadrature_degrees

_NOTICED = 0.01  # The share of an integral, or of a resistance, that may be lost without a word.
_NOTICED_AT_NODES = 0.25  # The same for an initial value, whose steps are always a cell wide.
_MOST_CUBES = 1000  # That are halved at a time.
_MOST_HALVINGS = 40
_SLIGHT = 1e-5  # Of the integral: a cube that cannot change it by more is left as it is.
_TIMES = (0.137, 0.519, 0.883)  # Parts of the run at which a formula that moves is looked at.
_CHUNK = 50_000
_AXES = [Formula(spread=(np.zeros(1), np.zeros(1))) for _ in range(3)]
_MERGED = {
    "interval": [0, 1],
    "triangle": [0, 1, 2, 2],
    "quadrilateral": [0, 1, 2, 3],
    "tetrahedron": [0, 1, 2, 2, 3, 3, 3, 3],
    "hexahedron": list(range(8)),
}


class _OfPosition(Translator):
    def _other(self, e: Any) -> Formula | None:
        if isinstance(e, node.Indexed) and isinstance(e.ufl_operands[0], node.SpatialCoordinate):
            return _AXES[int(e.ufl_operands[1][0])]
        return None


def unresolved(problem: Problem, end: float) -> Iterator[str]:
    """A message for each formula that the mesh does not resolve. Collective."""
    V, translate = problem.V, _OfPosition(problem.t)
    forms = {term.name.removeprefix("The form of "): term.form for term in problem._terms}
    forms["f"] = problem._source
    if isinstance(problem.u0, ufl.core.expr.Expr) and _formulas(problem.u0, translate):
        start = [problem.u0[i] if i else problem.u0 for i in np.ndindex(problem.u0.ufl_shape)]
        forms["u0"] = sum(start) * ufl.dx(domain=V.mesh)
    for label, form in forms.items():
        if form is None or not any(_formulas(i.integrand(), translate) for i in form.integrals()):
            continue
        nodal = label == "u0"
        for integral in with_quadrature_degrees(expand_derivatives(form)):
            found, metadata = _formulas(integral.integrand(), translate), integral.metadata()
            dim, entities = entities_of(integral, V.mesh)
            if not found or not dim or metadata.get("quadrature_rule", "default") != "default":
                continue
            cells = _Cells(V.mesh, dim, entities)
            rule = _nodes(V) if nodal else cells.rule(metadata["quadrature_degree"])
            conducts = bool(ufl.algorithms.extract_type(integral.integrand(), node.Grad))
            for expression, formula in found.items():
                times = np.multiply(_TIMES, end) if formula.varies and not nodal else [0.0]
                with np.errstate(all="ignore"):
                    errors = np.max([cells.errors(formula, t, *rule) for t in times], axis=0)
                name = _name(expression, label, problem._names)
                if errors[0] > (_NOTICED_AT_NODES if nodal else _NOTICED):
                    yield _message(name, "its integral", errors[0])
                elif conducts and errors[1] > _NOTICED:
                    yield _message(name, "the resistance of its layers", errors[1])


def _message(name: str, what: str, error: float) -> str:
    return (
        f"The mesh does not resolve {name}: it jumps or is steep within cells, and {what} is off "
        "by "
        f"about {error:.0%}. Use smaller cells there, or put cell edges where it jumps."
    )


def _name(expression: Any, label: str, names: Mapping[Any, str]) -> str:
    def within(part: Any, whole: Any) -> bool:
        return any(x == part for x in ufl.corealg.traversal.unique_pre_traversal(whole))

    known = (name for x, name in names.items() if within(expression, x))
    around = (name for x, name in names.items() if x.ufl_operands and within(x, expression))
    text = str(expression)
    return next(itertools.chain(known, around), f"{text[:70]}{'...' * (len(text) > 70)} in {label}")


def _formulas(expression: Any, translate: Translator) -> dict[Any, Formula]:
    """Its largest parts that depend on position and time alone, other than polynomials."""
    found, waiting, seen = {}, [expression], set()
    while waiting:
        if (e := waiting.pop()) in seen:
            continue
        seen.add(e)
        if isinstance(e, node.Condition):  # Its expression has more than position in it.
            e = ufl.conditional(e, 1.0, 0.0) if translate(e) else e
        if not isinstance(e, node.Condition | node.MultiIndex) and (formula := translate(e)):
            if any(x.boxes and x.operands and not _is_plain(x) for x in formula.nodes):
                found[e] = formula
        else:
            waiting += e.ufl_operands
    return found


def _is_plain(part: Formula) -> bool:
    """Whether it keeps a polynomial in space a polynomial of low degree."""
    if part.operation in ("add", "multiply"):
        return True
    second = part.operands[-1]
    if part.operation == "power" and not second.boxes and not second.varies:
        return float(second(np.zeros(()))) in range(5)
    return part.operation == "divide" and not second.boxes


def _nodes(V: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """The rule that integrates an interpolant."""
    cell, degree = V.mesh.basix_cell(), max(V.ufl_element().embedded_superdegree, 1)
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
    )
    points, weights = basix.make_quadrature(cell, 2 * degree)
    means = weights @ element.tabulate(0, points)[0, :, :, 0] / weights.sum()
    return _shares(cell, element.points), means


def _shares(cell: basix.CellType, points: np.ndarray) -> np.ndarray:
    """Points of the reference cell, as combinations of its corners."""
    return basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, points)[0, :, :, 0]


class _Cells:
    """The owned ones of some cells or facets, taken as straight. Collective."""

    def __init__(self, domain: mesh.Mesh, dim: int, entities: np.ndarray) -> None:
        top, cell = domain.topology.dim, domain.basix_cell()
        self._comm, self._dim, self._x = domain.comm, dim, domain.geometry.x
        self._cell = cell if dim == top else basix.cell.subentity_types(cell)[dim][0]
        own = entities[entities < domain.topology.index_map(dim).size_local].astype(np.int32)
        self._corners = corners_of(domain, dim, own)

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        points, weights = basix.make_quadrature(self._cell, degree)
        return _shares(self._cell, points), weights / weights.sum()

    def errors(
        self, formula: Formula, t: float, points: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """How far a rule is off, relatively: in the integral, and in that of the reciprocal."""
        rough, doubts = np.zeros(2), [np.empty(0)]
        for first in range(0, len(self._corners), _CHUNK):
            cubes = self._x[self._corners[first : first + _CHUNK]]
            sizes, middle = self._sizes(cubes), _values(formula, t, cubes.mean(axis=1))
            rough += np.nan_to_num([np.abs(middle), 1 / middle], posinf=0) @ sizes
            doubts.append(_doubt(formula, t, cubes)[0] * sizes)
        summed(self._comm, rough)
        doubt = np.concatenate(doubts)
        chosen = _largest(doubt, _SLIGHT * rough[0])
        corners = self._x[self._corners[chosen]]
        sizes, true = self._integrals(formula, t, corners[:, _MERGED[self._cell.name]], rough[0])
        ruled = _values(formula, t, points @ corners) @ weights
        layered = _doubt(formula, t, corners)[1] & (true[:, 1] > 0) & (ruled > 0)
        local = [ruled @ sizes - true[:, 0].sum(), np.sum((sizes / ruled - true[:, 1])[layered])]
        middle = np.abs(_values(formula, t, corners.mean(axis=1)))
        found = summed(self._comm, np.nan_to_num([*local, true[:, 2].sum() - middle @ sizes]))
        return np.nan_to_num(np.abs(found[:2] / (rough + np.array([found[2], 0]))), posinf=0)

    def _sizes(self, corners: np.ndarray) -> np.ndarray:
        """Roughly, for cells that are no parallelograms."""
        edges = corners[:, [1, 2, 4 if corners.shape[1] == 8 else 3][: self._dim]] - corners[:, :1]
        return _volume(edges) * basix.cell.volume(self._cell)

    def _integrals(self, formula: Formula, t: float, cubes: np.ndarray, whole: float) -> tuple:
        """The size of each cell, and the integrals of the formula, its reciprocal and its size."""
        values, slopes, weights, halves = _cube(self._dim)
        owners, totals = np.arange(len(cubes)), np.zeros((len(cubes), 4))
        for round_ in range(_MOST_HALVINGS + 1):
            measure = _volume(slopes @ cubes[:, None]) * weights
            f = np.nan_to_num(_values(formula, t, values @ cubes), posinf=0, neginf=0)
            parts = np.array([f**0, f, np.where(f > 0, 1 / f, -np.inf), np.abs(f)]) * measure
            parts = parts.sum(axis=2).T
            least = _SLIGHT * max(whole, totals[:, 3].sum() + parts[:, 3].sum())
            split = _largest(_doubt(formula, t, cubes)[0] * parts[:, 0], least)
            split = split[: 0 if round_ == _MOST_HALVINGS else None]
            parts[split] = 0
            np.add.at(totals, owners, parts)
            cubes = (halves @ cubes[split, None]).reshape(-1, *cubes.shape[1:])
            owners = np.repeat(owners[split], len(halves))
            if not len(cubes):
                break
        return totals[:, 0], totals[:, 1:]


def _largest(values: np.ndarray, least: float) -> np.ndarray:
    above = np.flatnonzero(values > least)
    return above[np.argsort(-values[above], kind="stable")[:_MOST_CUBES]]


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
    found = {axis: x[..., i] for i, axis in enumerate(_AXES)}
    for part in (part for part in formula.nodes if part.spread is None):
        operands = [found[y] for y in part.operands]
        found[part] = (
            part.value(np.array(t)) if part.value else OPERATIONS[part.operation][0](*operands)
        )
    return np.broadcast_to(found[formula], x.shape[:-1]).astype(float)


def _doubt(formula: Formula, t: float, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cube, the formula's range if that is steep or has a jump; and whether it jumps."""
    low, high = (functools.reduce(f, corners.transpose(1, 2, 0)) for f in (np.minimum, np.maximum))
    margin, jumps = 1e-9 * (high - low), np.zeros(len(corners), dtype=bool)
    found = {axis: (low[i] + margin[i], high[i] - margin[i]) for i, axis in enumerate(_AXES)}
    for part in (part for part in formula.nodes if part.spread is None):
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
        if part.operation in ("less", "at most"):
            jumps |= found[part][0] != found[part][1]
    low, high = found[formula]
    steep = jumps | ~(high - low <= np.maximum(np.abs(low), np.abs(high)) / 2)
    return np.where(steep, np.nan_to_num(high - low, nan=1e200, posinf=1e200), 0.0), jumps
