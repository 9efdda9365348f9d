"""Whether the mesh resolves the formulas in space: thin sources, and layers that end in cells."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes as node
from ufl.algorithms import expand_derivatives

from ..._time.signals.formula import Formula
from .cubes import AXES, Cells, nodal_rule
from .formulas import Translator, entities_of
from .problem import Problem
from .separate import with_quadrature_degrees

_NOTICED = 0.01  # The share of an integral, or of a resistance, that may be lost without a word.
_NOTICED_AT_NODES = 0.25  # The same for an initial value, whose steps are always a cell wide.


class _OfPosition(Translator):
    def _other(self, e: Any) -> Formula | None:
        if isinstance(e, node.Indexed) and isinstance(e.ufl_operands[0], node.SpatialCoordinate):
            return AXES[int(e.ufl_operands[1][0])]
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
            cells = Cells(V.mesh, dim, entities)
            rule = nodal_rule(V) if nodal else cells.rule(metadata["quadrature_degree"])
            conducts = bool(ufl.algorithms.extract_type(integral.integrand(), node.Grad))
            for expression, formula in found.items():
                times = cells.busy_times(formula, end) if formula.varies and not nodal else [0.0]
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
