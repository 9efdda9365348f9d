"""Problems with a known solution, for verifying operators and convergence."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special

from ..._errors import InputError, real
from ..._time.kernels import Kernel, TemperedKernel, as_prony
from .clock import Signal
from .problem import Problem
from .values import check_value


def manufacture(
    problem: Problem,
    terms: Iterable[tuple[float, float, Any]],
    *,
    strong: ufl.Measure | None = None,
) -> tuple[Problem, Any]:
    """Change a problem's data so that ``sum t^q exp(-kappa t) shape(x)`` solves it. Collective.

    The operators stay, and so does the dependence of ``f`` on the solution. The load, ``u0`` and
    the values of the Dirichlet conditions are replaced.

    Args:
        terms: Triples ``(q, kappa, shape)``, with ``q >= 0`` and ``shape`` a UFL expression in x.
        strong: By default the solution is put into the weak forms, which suits any coefficients.
            With a measure here, the load is the differential operators applied to the solution,
            integrated with that measure. That needs smooth coefficients.

    Returns:
        The new problem, and its solution as a UFL expression that follows the solver's time.
    """
    V, loads, parts = problem.V, [], []
    v = ufl.TestFunction(V)
    mass = problem.mass or ufl.inner(ufl.TrialFunction(V), v) * ufl.dx
    for term in terms:
        if not isinstance(term, tuple | list) or len(term) != 3:
            raise InputError("Each manufactured term must be a triple (q, kappa, shape).")
        q, kappa, shape = real("q", term[0]), real("kappa", term[1]), ufl.as_ufl(term[2])
        if q < 0:
            raise InputError(f"The power q of a manufactured term must not be negative: {q:g}.")
        check_value("The shape of a term", shape, V, v.ufl_shape)
        if not ufl.domain.extract_domains(shape):  # UFL differentiates only what is on a mesh.
            shape = shape * fem.Constant(V.mesh, 1.0)
        value = Signal(V.mesh, functools.partial(_power, q, kappa))
        parts.append(value * shape)
        pairs = [(Signal(V.mesh, functools.partial(_rate, q, kappa)), mass), (value, problem.A)]
        pairs += [(Signal(V.mesh, _convolution(k, q, kappa)), B) for k, B in problem.memory]
        for factor, form in pairs:
            for integral in form.integrals() if form is not None else ():
                loads.append(_applied(integral, factor * shape, strong))
    if not parts:
        raise InputError("A manufactured solution needs at least one term.")
    exact, load = (functools.reduce(operator.add, x) for x in (parts, loads))
    source = problem.f

    def semilinear(u: fem.Function) -> ufl.Form:
        given = source(u)  # type: ignore[misc]
        return load + given - ufl.replace(given, {u: exact})

    bcs = [
        dataclasses.replace(bc, value=exact if bc.component is None else exact[bc.component])
        for bc in problem.bcs
    ]
    f = semilinear if callable(source) and not isinstance(source, ufl.form.BaseForm) else load
    changed = Problem(
        V,
        A=problem.A,
        memory=problem.memory,
        f=f,
        t=problem.t,
        u0=exact,
        bcs=bcs,
        mass=problem.mass,
    )
    return changed, exact


def _power(q: float, kappa: float, t: np.ndarray) -> np.ndarray:
    return t**q * np.exp(-kappa * t)


def _rate(q: float, kappa: float, t: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return (q * _power(q - 1, kappa, t) if q else 0.0) - kappa * _power(q, kappa, t)


def _convolution(kernel: Kernel, q: float, kappa: float) -> Callable[[np.ndarray], Any]:
    """``kernel * (t^q exp(-kappa t))``, by Kummer's function."""
    if prony := as_prony(kernel):
        pieces = [(w, 1.0, rate) for w, rate in zip(prony.weights, prony.rates, strict=True)]
    elif isinstance(kernel, TemperedKernel):
        pieces = [(1.0, kernel.alpha, kernel.kappa)]
    else:
        raise InputError(
            f"No closed form is known for a convolution with {kernel!r}. Manufactured solutions "
            "need a TemperedKernel or a PronyKernel."
        )

    def at(t: np.ndarray) -> Any:
        total: Any = 0.0
        for weight, alpha, rate in pieces:
            # Of the two equal forms, take the one whose argument is negative: it cannot overflow.
            a = alpha if rate >= kappa else q + 1
            kummer = special.hyp1f1(a, q + 1 + alpha, -abs(rate - kappa) * t)
            total += (
                weight
                * _power(q + alpha, min(rate, kappa), t)
                * kummer
                / special.poch(q + 1, alpha)
            )
        return total

    return at


def _applied(integral: ufl.Integral, solution: Any, strong: ufl.Measure | None) -> ufl.Form:
    """An integral of a bilinear form, with ``solution`` for the trial function."""
    form = ufl.Form([integral])
    v, u = form.arguments()
    if strong is None or integral.integral_type() != "cell":
        return ufl.replace(form, {u: solution})
    if integral.subdomain_id() != "everywhere":
        raise InputError("strong needs forms that span the whole mesh. Leave it out.")
    integrand = ufl.algorithms.expand_derivatives(ufl.replace(integral.integrand(), {u: solution}))

    def coefficient(of: Any, other: Any) -> Any:
        """The integrand is linear in v and grad v, so unit values read off their factors."""
        entries = np.empty(of.ufl_shape, dtype=object)
        for index in np.ndindex(of.ufl_shape):
            unit = np.zeros(of.ufl_shape)
            unit[index] = 1
            mapping = {of: ufl.as_tensor(unit.tolist()) if index else 1.0}
            entries[index] = ufl.replace(integrand, {**mapping, other: ufl.zero(*other.ufl_shape)})
        return ufl.as_tensor(entries.tolist()) if of.ufl_shape else entries[()]

    strong = strong(domain=integral.ufl_domain())
    plain, flux = coefficient(v, ufl.grad(v)), coefficient(ufl.grad(v), v)
    if isinstance(flux, ufl.classes.Zero):
        return ufl.inner(plain, v) * strong
    outward = ufl.dot(flux, ufl.FacetNormal(integral.ufl_domain()))
    return ufl.inner(plain - ufl.div(flux), v) * strong + ufl.inner(outward, v) * ufl.ds(
        integral.ufl_domain()
    )
