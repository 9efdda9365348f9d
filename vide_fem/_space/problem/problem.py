"""The equation, its data and its boundary values, validated."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ..._errors import InputError
from ..._time.kernels import Kernel, check_kernel
from ..._time.operators import TimeOperator
from ..jit import with_shared_tags
from ..parallel import together
from .clock import clocks
from .spaces import family, is_nodal, width
from .unknown import source_of
from .values import check_value


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """A prescribed value on part of the boundary. Where two meet, the later in ``bcs`` holds.

    Args:
        value: A number, a UFL expression (which may contain ``t``), a ``Function``, or a
            callable as ``Function.interpolate`` takes.
        facets: Local facet indices, as from ``domain.facets(name)``. Default: the whole exterior.
        component: In a vector-valued or mixed space, the one component to prescribe.
    """

    value: Any
    facets: ArrayLike | None = None
    component: int | None = None


@dataclass(frozen=True, eq=False)
class Term:
    """A time operator times a bilinear form that does not change. ``name`` is for messages."""

    name: str
    operator: TimeOperator
    form: ufl.Form


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """``mass(u') + A(u) + sum_j kernel_j * B_j(u) = f`` on the space ``V``. Collective.

    Args:
        A: A bilinear form, or None. It may contain ``t``.
        memory: Pairs of a kernel and a bilinear form B.
        f: A linear form, or a callable that takes the solution and returns one.
        t: The ``Constant`` that stands for time in the data. The solver sets its value.
        u0: A number, a UFL expression, a ``Function``, or a callable as
            ``Function.interpolate`` takes.
        bcs: `Dirichlet` conditions. Elsewhere the total flux, memory included, is what the
            boundary integrals in the forms prescribe: zero if there are none.
        mass: A positive definite bilinear form. Default: ``inner(u, v) * dx``.
    """

    V: fem.FunctionSpace
    A: ufl.Form | None
    memory: tuple[tuple[Kernel, ufl.Form], ...]
    f: ufl.Form | Callable[[fem.Function], ufl.Form] | None
    t: fem.Constant | None
    u0: Any
    bcs: tuple[Dirichlet, ...]
    mass: ufl.Form | None
    # The equation as the solver takes it: the sum of the terms, the mass first, is the source.
    # The integrals of A that contain t are part of the source.
    _terms: tuple[Term, ...] = field(repr=False)
    _source: ufl.Form | None = field(repr=False)
    _u: fem.Function | None = field(repr=False)
    _names: dict[Any, str] = field(repr=False)  # Of expressions in the data, for messages.

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        A: ufl.Form | None = None,
        memory: Iterable[tuple[Kernel, ufl.Form]] = (),
        f: ufl.Form | Callable[[fem.Function], ufl.Form] | None = None,
        t: fem.Constant | None = None,
        u0: Any = 0.0,
        bcs: Iterable[Dirichlet] = (),
        mass: ufl.Form | None = None,
    ) -> None:
        if not isinstance(V, fem.FunctionSpace) or len(V.component()):
            raise InputError("V must be a whole function space, as fem.functionspace gives.")
        if t is not None and not (isinstance(t, fem.Constant) and t.ufl_shape == ()):
            raise InputError(f"t must be a scalar fem.Constant(mesh, 0.0), not {t!r}.")
        if t is not None and np.asarray(t.value).dtype != np.float64:
            raise InputError("t must hold a double: create it as fem.Constant(mesh, 0.0).")
        A = _checked_form("A", A, V, 2)
        if mass is not None and (mass := _checked_form("mass", mass, V, 2)) is None:
            raise InputError("mass is zero. It must be positive everywhere.")
        pairs = _checked_memory(memory, V)
        terms = [Term("mass", TimeOperator(1), unit_mass(V) if mass is None else mass)]
        for j, (kernel, B) in enumerate(pairs, 1):
            terms.append(Term(f"The form of memory term {j}", TimeOperator(0, kernel), B))
        for term in terms:
            if clocks(term.form, t):
                raise InputError(
                    f"{term.name} contains the time t, but it is assembled once. Only A, f and "
                    "boundary values may depend on time."
                )
        integrals = A.integrals() if A is not None else ()
        steady = [i for i in integrals if not clocks(i.integrand(), t)]
        unsteady = [i for i in integrals if clocks(i.integrand(), t)]
        semilinear = callable(f) and not isinstance(f, ufl.form.BaseForm | ufl.core.expr.Expr)
        u = fem.Function(V) if semilinear or unsteady else None
        if semilinear:
            source = _checked_form("The result of f(u)", source_of(f, u), V, 1)  # type: ignore[arg-type]
        else:
            source = _checked_form("f", f, V, 1)
        if unsteady:
            moved = -ufl.action(ufl.Form(unsteady), u)
            source = with_shared_tags(moved if source is None else source + moved)
        with together(V.mesh.comm):
            check_value("u0", u0, V, V.ufl_element().reference_value_shape)
            conditions = _checked_conditions(bcs, V)
        public = {"V": V, "A": A, "memory": pairs, "f": f, "t": t, "u0": u0, "mass": mass}
        if steady:
            terms.insert(1, Term("A", TimeOperator(), ufl.Form(steady)))
        self.__dict__.update(
            public, bcs=conditions, _terms=tuple(terms), _source=source, _u=u, _names={}
        )


def unit_mass(V: fem.FunctionSpace) -> ufl.Form:
    """The form of the L2 product."""
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def _checked_form(name: str, form: Any, V: fem.FunctionSpace, rank: int) -> ufl.Form | None:
    """The form, or None if it is zero."""
    kind, example = ("linear", "g * v * dx") if rank == 1 else ("bilinear", "u * v * dx")
    if form is None or isinstance(form, ufl.ZeroBaseForm):
        return None
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"{name} must be a {kind} UFL form such as {example}, not {type(form).__name__}."
        )
    if all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals()):
        return None
    for integral in form.integrals():
        if isinstance(integral.integrand(), ufl.classes.Zero):
            continue
        arguments = ufl.algorithms.extract_arguments(integral.integrand())
        if sorted(argument.number() for argument in arguments) != list(range(rank)):
            raise InputError(
                f"{name} must be a {kind} form (rank {rank}) such as {example}, with v the test "
                f"and u the trial function. It has a term of rank {len(arguments)}."
            )
        spaces = [argument.ufl_function_space() for argument in arguments]
        if any(
            W.ufl_domain() != V.ufl_domain() or W.ufl_element() != V.ufl_element() for W in spaces
        ):
            raise InputError(
                f"{name} is defined on another function space than V. "
                "Build it from ufl.TrialFunction(V) and ufl.TestFunction(V)."
            )
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except ArityMismatch as error:
        raise InputError(f"{name} must be a {kind} form (rank {rank}): {error}") from None
    return with_shared_tags(form)


def _checked_memory(memory: Any, V: fem.FunctionSpace) -> tuple[tuple[Kernel, ufl.Form], ...]:
    terms = []
    for j, term in enumerate(memory if isinstance(memory, Iterable) else [memory], 1):
        if not isinstance(term, tuple | list) or len(term) != 2 or term[1] is None:
            raise InputError("memory must be a list of pairs: [(kernel, bilinear form), ...].")
        check_kernel(f"The first entry of memory term {j}", term[0])
        form = _checked_form(f"The form of memory term {j}", term[1], V, 2)
        if form is not None:
            terms.append((term[0], form))
    return tuple(terms)


def _checked_conditions(bcs: Any, V: fem.FunctionSpace) -> tuple[Dirichlet, ...]:
    conditions = []
    shape = V.ufl_element().reference_value_shape
    for bc in bcs if isinstance(bcs, Iterable) else [bcs]:
        if not isinstance(bc, Dirichlet):
            raise InputError(
                f"bcs must hold vide_fem.Dirichlet(value, facets), not {type(bc).__name__}."
            )
        if bc.component is not None and not is_nodal(V):
            raise InputError(
                f"A Dirichlet condition names a component, but the dofs of {family(V)} elements "
                "are not values of components. Prescribe the whole value, or use Lagrange elements."
            )
        if bc.component is not None and (len(shape) != 1 or bc.component not in range(width(V))):
            raise InputError(
                f"A Dirichlet condition names component {bc.component!r}, but V has values of "
                f"shape {shape}. Components count from 0, in a vector-valued or mixed space."
            )
        check_value("A Dirichlet value", bc.value, V, shape if bc.component is None else ())
        facets = None if bc.facets is None else facet_indices(bc.facets)
        conditions.append(Dirichlet(bc.value, facets, bc.component))
    return tuple(conditions)


def facet_indices(facets: ArrayLike) -> np.ndarray:
    """A sorted copy of a list of facets."""
    array = np.asarray(facets)
    if array.ndim != 1 or (array.size and (array.dtype.kind not in "iu" or array.min() < 0)):
        raise InputError(
            "facets must be an array of facet indices, as from domain.facets(name) or "
            f"dolfinx.mesh.locate_entities_boundary, not {facets!r}."
        )
    return np.unique(array).astype(np.int32)
