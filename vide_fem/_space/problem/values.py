"""The one converter from a user's initial or boundary value to dofs."""

import numbers
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._errors import InputError
from ..jit import compile_expression
from ..parallel import together


def check_value(name: str, value: Any, V: fem.FunctionSpace, shape: tuple[int, ...]) -> None:
    """Refuse what cannot be interpolated as a field of the given shape on the mesh of ``V``."""
    if isinstance(value, ufl.core.expr.Expr):
        found = value.ufl_shape
        if ufl.algorithms.extract_arguments(value):
            raise InputError(f"{name} must not contain a test or trial function.")
        if any(domain != V.ufl_domain() for domain in ufl.domain.extract_domains(value)):
            raise InputError(f"{name} lives on another mesh than V. Interpolate it into V first.")
    elif isinstance(value, numbers.Real | list | tuple | np.ndarray):
        try:
            array = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold numbers only; use ufl.as_vector.") from None
        if not np.isfinite(array).all():
            raise InputError(f"{name} is NaN or infinite. Give a finite value.")
        found = array.shape or shape
    elif callable(value) and not isinstance(value, ufl.Form):
        found = shape
    else:
        raise InputError(
            f"{name} must be a number, a UFL expression, a Function or a callable of x, "
            f"not {type(value).__name__}."
        )
    if tuple(found) != tuple(shape):
        raise InputError(f"{name} has shape {found}, and V needs {tuple(shape)}.")


class Interpolant:
    """A value, ready to be interpolated into a space as often as needed. Collective.

    With ``spread``, the value is a scalar that goes into every component of the space.
    """

    def __init__(self, name: str, value: Any, V: fem.FunctionSpace, spread: bool = False) -> None:
        self._name, self._copies = name, V.dofmap.index_map_bs if spread else 1
        if isinstance(value, ufl.core.expr.Expr) and not ufl.domain.extract_domains(value):
            # Plain numbers in UFL's clothes, which the form compiler refuses.
            entries = [value[i] if i else value for i in np.ndindex(value.ufl_shape)]
            value = np.array([float(entry((0.0,))) for entry in entries])
        if isinstance(value, ufl.core.expr.Expr):
            if spread:
                value = compile_expression(ufl.as_vector([value] * self._copies), V)
            elif not (isinstance(value, fem.Function) and value.function_space == V):
                value = compile_expression(value, V)
        self._value = value

    def write(self, u: fem.Function, cells: np.ndarray | None = None) -> None:
        """Set the owned dofs of ``u``, at least those in ``cells``. Collective."""
        value = self._value
        if isinstance(value, fem.Function):
            u.x.array[:] = value.x.array
        elif isinstance(value, fem.Expression):
            u.interpolate(value, cells)
        elif callable(value):
            with together(u.function_space.mesh.comm):
                try:
                    u.interpolate(self._call, cells)
                except (RuntimeError, TypeError) as error:
                    raise InputError(
                        f"{self._name} could not be interpolated: {error}. A callable takes x of "
                        "shape (3, n) and returns n values for each component. For time, use a "
                        "UFL expression in t."
                    ) from error
        else:
            u.x.array.reshape(-1, np.size(value))[:] = np.ravel(value)

    def _call(self, x: np.ndarray) -> np.ndarray:
        values = np.asarray(self._value(x), dtype=float)
        if values.ndim == 0:
            values = np.full(x.shape[1], values)
        return np.tile(values, (self._copies, 1)) if self._copies > 1 else values


def owned(V: fem.FunctionSpace) -> int:
    """How many entries of a function's array this rank owns. They come first."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def assign(u: fem.Function, values: np.ndarray) -> None:
    """Set the owned entries of ``u`` and update its ghosts. Collective."""
    u.x.array[: len(values)] = values
    u.x.scatter_forward()


class Watch:
    """Notices when a caller changes a Constant or a Function that some UFL data contain."""

    def __init__(self, items: list[Any], ignored: list[Any]) -> None:
        found = {}
        for item in items:
            if isinstance(item, ufl.Form | ufl.core.expr.Expr):
                inputs = ufl.algorithms.analysis.extract_constants(item)
                inputs += ufl.algorithms.extract_coefficients(item)
                found.update({id(x): x for x in inputs if all(x is not y for y in ignored)})
        self._arrays = [x.x.array if hasattr(x, "x") else x.value for x in found.values()]
        self._seen = [array.tobytes() for array in self._arrays]

    def __bool__(self) -> bool:
        return bool(self._arrays)

    def changed(self) -> bool:
        """Whether this rank's data differ from those at the last call."""
        before, self._seen = self._seen, [array.tobytes() for array in self._arrays]
        return before != self._seen
