"""What the dofs of a space stand for, also where it is mixed or its dofs are not values."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from dolfinx import fem

from ..compat import collapsed


class Unknowns(Protocol):
    """How the owned dofs follow from fewer unknowns, ``u = P x``, as on a periodic boundary."""

    def expand(self, unknowns: np.ndarray) -> np.ndarray:
        """``P x``."""

    def select(self, values: np.ndarray) -> np.ndarray:
        """The unknowns among values at the dofs."""

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The same for values that may differ between the dofs of an unknown."""

    def restrict(self, residual: np.ndarray) -> np.ndarray:
        """``P^T r``."""


def owned(V: fem.FunctionSpace) -> int:
    """How many entries of a function's array this rank owns. They come first."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def width(V: fem.FunctionSpace) -> int:
    """The number of components of its values."""
    return math.prod(V.ufl_element().reference_value_shape)


def parts(V: fem.FunctionSpace) -> Iterator[tuple[fem.FunctionSpace, np.ndarray, slice]]:
    """The spaces that are mixed in ``V``, each with its dofs in ``V`` and its components.

    Collective.
    """
    first = 0
    for i in range(V.num_sub_spaces):
        W, dofs = collapsed(V.sub(i))
        yield W, dofs, slice(first, first := first + width(W))


def is_nodal(V: fem.FunctionSpace) -> bool:
    """Whether each dof is the value of one component at a point."""
    if V.ufl_element().is_mixed:
        return all(is_nodal(V.sub(i)) for i in range(V.num_sub_spaces))
    return bool(V.element.interpolation_ident)


def components(V: fem.FunctionSpace) -> np.ndarray:
    """The component of each local dof of a nodal space. Collective."""
    numbering, block = V.dofmap.index_map, V.dofmap.index_map_bs
    found = np.tile(np.arange(block), numbering.size_local + numbering.num_ghosts)
    for W, dofs, own in parts(V) if V.ufl_element().is_mixed else ():
        found[dofs] = own.start + components(W)
    return found


def fields(V: fem.FunctionSpace) -> tuple[np.ndarray, int]:
    """Which of the spaces that are mixed in ``V`` each owned dof is in, and their number.

    Collective.
    """
    numbering, mixed = V.dofmap.index_map, V.ufl_element().is_mixed
    found = np.zeros((numbering.size_local + numbering.num_ghosts) * V.dofmap.index_map_bs, int)
    for i, (_, dofs, _) in enumerate(parts(V)) if mixed else ():
        found[dofs] = i
    return found[: owned(V)], V.num_sub_spaces if mixed else 1


def positions(V: fem.FunctionSpace) -> np.ndarray:
    """The point of each local block of dofs of a nodal space. Collective."""
    if not V.ufl_element().is_mixed:
        return V.tabulate_dof_coordinates()
    found = np.zeros((V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, 3))
    for W, dofs, _ in parts(V):
        found[dofs] = np.repeat(positions(W), W.dofmap.index_map_bs, axis=0)
    return found


def family(V: fem.FunctionSpace) -> str:
    """The element, for a message."""
    element = V.ufl_element()
    if element.is_mixed:
        return " and ".join(family(V.sub(i)) for i in range(V.num_sub_spaces))
    variant = getattr(element.lagrange_variant, "name", "")
    return element.family_name + " (legendre)" * (variant == "legendre")
