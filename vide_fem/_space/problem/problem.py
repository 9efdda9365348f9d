"""The equation, its data and its boundary values, validated."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..._time.kernels import Kernel
from ..._time.operators import Convolution, Derivative
from ..jit import with_shared_tags
from ..parallel import together
from .clock import clocks
from .spaces import family, is_nodal, width
from .terms import Pairs, Term, checked_form, checked_memory, checked_pairs, listed_terms, unit_mass
from .unknown import source_of
from .values import check_value, entries_of


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """A prescribed value on part of the boundary. Where two meet, the later in ``bcs`` holds.

    Args:
        value: A number, a UFL expression (which may contain ``t``), a ``Function``, or a
            callable as ``Function.interpolate`` takes.
        facets: Local facet indices, as from ``domain.facets(name)``. Default: the whole exterior.
        component: In a vector-valued or mixed space, the one component to prescribe. They count
            through all fields. With a vector for a value, it is the number of a whole field.
    """

    value: Any
    facets: ArrayLike | None = None
    component: int | None = None


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """``mass(u') + A(u) + sum_j kernel_j * B_j(u) + terms = f`` on the space ``V``. Collective.

    Args:
        terms: Pairs of a `Derivative` or a `Convolution` and a bilinear form. If they are given,
            even as an empty list, no mass is implied.
        A: A bilinear form, or None. It may contain ``t``.
        memory: Pairs of a kernel and a bilinear form B.
        f: A linear form, or a callable that takes the solution and returns one.
        t: The ``Constant`` that stands for time in the data. The solver sets its value.
        u0: A number, a UFL expression, a ``Function``, or a callable as
            ``Function.interpolate`` takes.
        v0: The initial rate, given like ``u0``, for terms of an order above 1. Default: 0.
        bcs: `Dirichlet` conditions. Elsewhere the total flux, memory included, is what the
            boundary integrals in the forms prescribe: zero if there are none.
        mass: A bilinear form that is positive definite on each field in it. Default:
            ``inner(u, v) * dx``.
    """

    V: fem.FunctionSpace
    A: ufl.Form | None
    memory: tuple[tuple[Kernel, ufl.Form], ...]
    f: ufl.Form | Callable[[fem.Function], ufl.Form] | None
    t: fem.Constant | None
    u0: Any
    bcs: tuple[Dirichlet, ...]
    mass: ufl.Form | None
    terms: Pairs | None
    v0: Any
    # The equation as the solver takes it: the sum of the terms is the source.
    # The integrals of A that contain t are part of the source.
    _terms: tuple[Term, ...] = field(repr=False)
    _source: ufl.Form | None = field(repr=False)
    _u: fem.Function | None = field(repr=False)
    _names: dict[Any, str] = field(repr=False)  # Of expressions in the data, for messages.
    _weight: Any = field(repr=False)  # In measurements, if the mesh is a section of the body.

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
        terms: Iterable[tuple[Derivative | Convolution, ufl.Form]] | None = None,
        v0: Any = None,
    ) -> None:
        if not isinstance(V, fem.FunctionSpace) or len(V.component()):
            raise InputError("V must be a whole function space, as fem.functionspace gives.")
        if t is not None and not (isinstance(t, fem.Constant) and t.ufl_shape == ()):
            raise InputError(f"t must be a scalar fem.Constant(mesh, 0.0), not {t!r}.")
        if t is not None and np.asarray(t.value).dtype != np.float64:
            raise InputError("t must hold a double: create it as fem.Constant(mesh, 0.0).")
        A = checked_form("A", A, V, 2)
        if mass is not None and (mass := checked_form("mass", mass, V, 2)) is None:
            raise InputError("mass is zero. For an equation with no mass, give terms instead.")
        memory = checked_memory(memory, V)
        terms = None if terms is None else checked_pairs(terms, V)
        integrals = A.integrals() if A is not None else ()
        steady = [i for i in integrals if not clocks(i.integrand(), t)]
        unsteady = [i for i in integrals if clocks(i.integrand(), t)]
        implied = unit_mass(V) if mass is None and terms is None else mass
        listed = listed_terms(implied, ufl.Form(steady) if steady else None, terms or (), memory)
        if not listed:
            raise InputError(
                "The equation has no term. Give terms, memory, or a part of A that has no t in it."
            )
        for term in listed:
            if clocks(term.form, t):
                raise InputError(
                    f"{term.name} contains the time t, but it is assembled once. Only A, f and "
                    "boundary values may depend on time."
                )
        semilinear = callable(f) and not isinstance(f, ufl.form.BaseForm | ufl.core.expr.Expr)
        u = fem.Function(V) if semilinear or unsteady else None
        if semilinear:
            source = checked_form("The result of f(u)", source_of(f, u), V, 1)  # type: ignore[arg-type]
        else:
            source = checked_form("f", f, V, 1)
        if unsteady:
            moved = -ufl.action(ufl.Form(unsteady), u)
            source = with_shared_tags(moved if source is None else source + moved)
        with together(V.mesh.comm):
            check_value("u0", u0, V, V.ufl_element().reference_value_shape)
            if v0 is not None:
                _check_rate(v0, listed, V)
            conditions = _checked_conditions(bcs, V)
        self.__dict__.update(V=V, A=A, memory=memory, mass=mass, terms=terms, f=f, t=t)
        self.__dict__.update(u0=u0, v0=v0, bcs=conditions)
        self.__dict__.update(_terms=listed, _source=source, _u=u, _names={}, _weight=None)


def _check_rate(v0: Any, terms: tuple[Term, ...], V: fem.FunctionSpace) -> None:
    check_value("v0", v0, V, V.ufl_element().reference_value_shape)
    at_rest = not callable(v0) and not np.any(v0)
    if not at_rest and all(term.operator.derivative < 2 for term in terms):
        raise InputError(
            "v0 is given, but no term needs an initial rate: none has an order above 1. Leave it "
            "out, or add a term such as Derivative(2)."
        )


def _by_component(bc: Dirichlet, V: fem.FunctionSpace) -> list[Dirichlet]:
    """A vector for one field of a mixed space, as a condition for each of its components."""
    if not V.ufl_element().is_mixed or bc.component not in range(V.num_sub_spaces):
        return [bc]
    field = int(bc.component or 0)
    first, count = sum(width(V.sub(i)) for i in range(field)), width(V.sub(field))
    values = entries_of(bc.value, count, V) if count > 1 else None
    if values is None:
        return [bc]
    return [Dirichlet(value, bc.facets, first + i) for i, value in enumerate(values)]


def _checked_conditions(bcs: Any, V: fem.FunctionSpace) -> tuple[Dirichlet, ...]:
    given, conditions = list(bcs) if isinstance(bcs, Iterable) else [bcs], []
    shape = V.ufl_element().reference_value_shape
    for bc in given:
        if not isinstance(bc, Dirichlet):
            raise InputError(
                f"bcs must hold vide_fem.Dirichlet(value, facets), not {type(bc).__name__}."
            )
    for bc in (part for whole in given for part in _by_component(whole, V)):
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
