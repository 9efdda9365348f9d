"""The benchmark problem and its variants."""

from dataclasses import dataclass

import vide_fem as vf
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


@dataclass(frozen=True)
class Benchmark:
    """Two materials on the unit interval, square or cube, with zero boundary values and T = 1.

    load: "fixed", "moving", or "rough", which wanders over fine scales and has no structure.
    variant: "", "P2", "unstructured", "five terms", "no A" or "semilinear".
    """

    cells: int
    steps: int
    dim: int = 2
    load: str = "fixed"
    variant: str = ""

    def problem(self, comm: MPI.Comm = MPI.COMM_WORLD) -> vf.Problem:
        domain = self._mesh(comm)
        V = fem.functionspace(domain, ("Lagrange", 2 if self.variant == "P2" else 1))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        t = fem.Constant(domain, 0.0)

        def distance_squared(centre):
            return sum((x[i] - centre[i]) ** 2 for i in range(self.dim))

        conductivity = ufl.conditional(distance_squared((0.3, 0.6, 0.5)) < 0.04, 1.0, 0.1)
        A = conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        along = [u.dx(i) * v.dx(i) * ufl.dx for i in range(self.dim)]
        terms = [(0.3, along[0]), (0.6, along[-1] if self.dim < 3 else along[1] + along[2])]
        if self.variant == "five terms":
            terms += [
                (0.1, 0.2 * A),
                (0.5, u * v * ufl.dx),
                (0.9, x[0] * u.dx(1) * v.dx(1) * ufl.dx),
            ]

        if self.load == "fixed":
            g = 50 * ufl.exp(-distance_squared((0.7, 0.3, 0.5)) / 0.005) * ufl.cos(6 * t)
        elif self.load == "moving":
            turn = 2 * np.pi * t
            centre = (0.5 + 0.3 * ufl.cos(turn), 0.5 + 0.3 * ufl.sin(turn), 0.5)
            g = 50 * ufl.exp(-distance_squared(centre) / 0.005)
        else:
            g = 50 * ufl.sin(200 * x[0] * ufl.cos(300 * t) + 200 * x[1] * ufl.sin(470 * t))

        def semilinear(w):
            return (g + 5 * w * (1 - w * w)) * v * ufl.dx

        return vf.Problem(
            V,
            A=None if self.variant == "no A" else A,
            memory=[(vf.TemperedKernel(alpha, 1.0), B) for alpha, B in terms],
            f=semilinear if self.variant == "semilinear" else g * v * ufl.dx,
            t=t,
            u0=lambda x: (1 + x[0]) * np.prod(np.sin(np.pi * x[: self.dim]), axis=0),
            bcs=[vf.Dirichlet(0.0)],
        )

    def _mesh(self, comm: MPI.Comm) -> mesh.Mesh:
        n = self.cells
        if self.variant == "unstructured":
            return _delaunay_square(comm, n)
        create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
        return create[self.dim - 1](comm, *[n] * self.dim)


def _delaunay_square(comm: MPI.Comm, n: int) -> mesh.Mesh:
    """A triangulation of randomly shifted points."""
    import basix.ufl
    from scipy.spatial import Delaunay

    points, cells = np.empty((0, 2)), np.empty((0, 3), dtype=np.int64)
    if comm.rank == 0:
        points = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T / n
        inside = np.all((points > 0) & (points < 1), axis=1)
        points[inside] += np.random.default_rng(0).uniform(-0.35, 0.35, (inside.sum(), 2)) / n
        cells = Delaunay(points).simplices.astype(np.int64)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells=cells, x=np.ascontiguousarray(points), e=element)
