"""Assembled matrices, as PETSc objects and as plain lists of entries."""

import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from .._errors import InputError
from .jit import compile_form
from .parallel import anywhere, lasting, summed
from .problem.spaces import is_nodal, owned

_KEPT_MATRICES = 12
_kept: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("kept", default=None)


class Layout:
    """How the dofs of a space are spread over the ranks.

    A matrix entry has the key ``local row * total + global column``.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        numbering, self.block = V.dofmap.index_map, V.dofmap.index_map_bs
        self.space = V
        self.comm, self.size = lasting(V.mesh.comm), owned(V)
        self.first = numbering.local_range[0] * self.block
        self.total = numbering.size_global * self.block
        self.diagonal = np.arange(self.size, dtype=np.int64) * (self.total + 1) + self.first

    def vector(self, array: np.ndarray) -> PETSc.Vec:
        """A PETSc view of a contiguous array of owned values."""
        return PETSc.Vec().createWithArray(array, (self.size, self.total), self.block, self.comm)

    def add_product(
        self, matrix: PETSc.Mat, values: np.ndarray, out: np.ndarray, transposed: bool = False
    ) -> None:
        """Add to ``out`` the product with ``values``, row by row if they have rows. Collective."""
        x, y = self._views
        values = np.ascontiguousarray(values)
        for row, total in zip(values, out, strict=True) if values.ndim > 1 else [(values, out)]:
            x.placeArray(row)
            y.placeArray(total)
            (matrix.multTransposeAdd if transposed else matrix.multAdd)(x, y, y)
            x.resetArray()
            y.resetArray()

    @functools.cached_property
    def _views(self) -> list[PETSc.Vec]:
        return [self.vector(np.empty(self.size)) for _ in range(2)]

    def rigid_motions(self) -> PETSc.NullSpace | None:
        """Those of a body that the vectors of the space displace, if they can. Collective."""
        V = self.space
        if not (is_nodal(V) and 1 < self.block == V.mesh.geometry.dim):
            return None
        points = V.tabulate_dof_coordinates()[: self.size // self.block, : self.block].copy()
        view = self.vector(points.ravel())
        motions = PETSc.NullSpace().createRigidBody(view)
        view.destroy()
        return motions

    def keys(self, A: la.MatrixCSR) -> np.ndarray:
        """The keys of the entries in the owned rows, which come first in ``A.data``."""
        b = self.block
        pointers = A.indptr[: self.size // b + 1]
        columns = A.index_map(1).local_to_global(A.indices[: pointers[-1]])
        rows = np.repeat(np.arange(self.size // b, dtype=np.int64), np.diff(pointers))
        within = np.add.outer(np.arange(b) * self.total, np.arange(b)).ravel()
        return np.add.outer((rows * self.total + columns) * b, within).ravel()

    def compressed_rows(self, keys: np.ndarray, shift: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Row pointers and columns, less ``shift``, of sorted keys."""
        pointers = np.searchsorted(keys, np.arange(self.size + 1, dtype=np.int64) * self.total)
        return pointers.astype(PETSc.IntType), (keys % self.total - shift).astype(PETSc.IntType)


class Matrix:
    """A bilinear form, assembled without boundary conditions and without its zeros. Collective."""

    def __init__(self, name: str, form: fem.Form, layout: Layout) -> None:
        A = fem.assemble_matrix(form)
        A.scatter_reverse()
        keys = layout.keys(A)
        values = A.data[: len(keys)]
        if anywhere(layout.comm, not np.isfinite(values).all()):
            raise InputError(f"{name} contains NaN or infinity. Check its coefficients.")
        order = np.flatnonzero(values)
        order = order[np.argsort(keys[order], kind="stable")]
        csr = (*layout.compressed_rows(keys[order]), values[order])
        self._layout, sizes = layout, (layout.size, layout.total)
        self.petsc = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=layout.comm)
        x, y, z = np.random.default_rng(layout.first).uniform(-1, 1, (3, layout.size))
        views = [layout.vector(array) for array in (x, y, z)]
        self.petsc.mult(views[0], views[1])
        self.petsc.multTranspose(views[0], views[2])
        skew, size = summed(layout.comm, np.array([(y - z) @ (y - z), y @ y]))
        self.symmetric = bool(skew <= 1e-26 * size)
        self.petsc.getDiagonal(views[1])
        self.diagonal = y.copy()
        for view in views:
            view.destroy()

    def times(self, values: np.ndarray) -> np.ndarray:
        """The product with an array of owned values, or with each of its rows. Collective."""
        result = np.zeros(values.shape)
        self._layout.add_product(self.petsc, values, result)
        return result

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Sorted keys and their values."""
        pointers, columns, values = self.petsc.getValuesCSR()
        rows = np.repeat(np.arange(self._layout.size, dtype=np.int64), np.diff(pointers))
        return rows * self._layout.total + columns, values


def assemble(name: str, form: ufl.Form, V: fem.FunctionSpace, layout: Layout) -> Matrix:
    """The matrix of a form. Inside `reusing_matrices`, an equal form is assembled once."""
    kept = _kept.get()
    if kept is None:
        return Matrix(name, compile_form(form), layout)
    tags = [integral.subdomain_data() for integral in form.integrals()]
    digest = hashlib.sha1(V.mesh.geometry.x.tobytes())
    for array in [c.value for c in form.constants()] + [c.x.array for c in form.coefficients()]:
        digest.update(array.tobytes())
    # Ranks must agree on hits, or some would assemble alone.
    key = (form.signature(), id(V.mesh), *map(id, tags), *layout.comm.allgather(digest.digest()))
    # The entry holds the objects whose ids are in the key, so that no other can take those ids.
    kept[key] = kept.pop(key, None) or (Matrix(name, compile_form(form), layout), V.mesh, tags)
    if len(kept) > _KEPT_MATRICES:
        del kept[next(iter(kept))]
    return kept[key][0]


@contextlib.contextmanager
def reusing_matrices() -> Iterator[None]:
    """Keep the most recently used matrices for the problems that are solved in the block."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)
