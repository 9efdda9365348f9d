"""A finite element function as plain arrays on rank 0, at evenly spaced nodes in each cell."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

from ..._errors import InputError
from ..._space.compat import coordinate_map
from ..._space.jit import compile_expression
from ..._space.problem.spaces import width


@dataclass(frozen=True)
class Sampled:
    """Lagrange cells with their nodes in DOLFINx's order, and a value at each point.

    Attributes:
        widths: In a mixed space, the number of components of each field.
        regions: The number of each cell's region, or -1.
    """

    shape: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    widths: tuple[int, ...] = ()
    regions: np.ndarray | None = None

    def fields(self) -> dict[str, np.ndarray]:
        """The values of each field of a mixed space, or else of the whole, by name."""
        if not self.widths:
            return {"u": self.values}
        parts = np.split(self.values, np.cumsum(self.widths)[:-1], axis=1)
        return {f"u_{i}": x if x.shape[1] > 1 else x[:, 0] for i, x in enumerate(parts)}


class Sampler:
    """Samples functions of one space without loss. Collective."""

    def __init__(self, V: fem.FunctionSpace, regions: mesh.MeshTags | None = None) -> None:
        domain, element = V.mesh, V.ufl_element()
        self._shape = domain.topology.cell_type.name
        self._degree = max(element.embedded_superdegree, coordinate_map(domain).degree)
        even = basix.ufl.element(
            "Lagrange",
            self._shape,
            self._degree,
            basix.LagrangeVariant.equispaced,
            shape=element.reference_value_shape or None,
            discontinuous=not _continuous(element),
        )
        self._widths = tuple(width(V.sub(i)) for i in range(V.num_sub_spaces) if element.is_mixed)
        self._u = fem.Function(W := fem.functionspace(domain, even))
        numbering, self._comm = W.dofmap.index_map, domain.comm
        self._count = numbering.size_local
        cells = W.dofmap.list[: domain.topology.index_map(domain.topology.dim).size_local]
        self._cells = self._gather(numbering.local_to_global(cells.ravel()).reshape(cells.shape))
        self._points = self._gather(W.tabulate_dof_coordinates()[: self._count])
        self._regions = None
        if regions is not None:
            if getattr(regions, "dim", None) != domain.topology.dim:
                raise InputError(
                    "regions must be tags of the mesh's cells, as domain.cell_tags is."
                )
            numbers, own = np.full(len(cells), -1, dtype=np.int32), regions.indices < len(cells)
            numbers[regions.indices[own]] = regions.values[own]
            self._regions = self._gather(numbers)

    def __call__(self, u: fem.Function) -> Sampled:
        """The whole function on rank 0, and empty arrays on the others."""
        if self._widths:
            self._u.interpolate(compile_expression(u, self._u.function_space))
        else:
            self._u.interpolate(u)
        block = self._u.function_space.dofmap.bs
        values = self._gather(self._u.x.array.reshape(-1, block)[: self._count])
        values = values if u.ufl_shape else values[:, 0]
        return Sampled(
            self._shape,
            self._degree,
            self._points,
            self._cells,
            values,
            self._widths,
            self._regions,
        )

    def _gather(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.gather(rows, root=0) or [rows[:0]])


def _continuous(element: Any) -> bool:
    if element.is_mixed:
        return all(map(_continuous, element.sub_elements))
    return not element.discontinuous and element.sobolev_space not in (ufl.HCurl, ufl.HDiv, ufl.L2)


@functools.cache
def lattice(shape: str, degree: int) -> np.ndarray:
    """The nodes of the reference cell, in whole steps of 1 / degree."""
    element = basix.create_element(
        basix.ElementFamily.P,
        getattr(basix.CellType, shape),
        degree,
        basix.LagrangeVariant.equispaced,
    )
    return np.round(element.points * degree).astype(int)


def vtk_order(shape: str, degree: int) -> np.ndarray:
    """The nodes of a cell in the order that a VTU file of version 0.1 lists them."""
    nodes = lattice(shape, degree)
    if shape != "hexahedron":
        return np.argsort(cpp.io.perm_vtk(getattr(mesh.CellType, shape), len(nodes)))
    # Corners, edges, faces and the inside; in each coordinate 0, 1 or all (2) inner positions.
    entities = (
        "000 100 110 010 001 101 111 011 200 120 210 020 201 121 211 021 002 102 012 112 "
        "022 122 202 212 220 221 222"
    )
    ranges = {"0": [0], "1": [degree], "2": range(1, degree)}
    index = {tuple(node): i for i, node in enumerate(nodes.tolist())}
    return np.array(
        [
            index[node[::-1]]
            for entity in entities.split()
            for node in itertools.product(*(ranges[digit] for digit in entity[::-1]))
        ]
    )
