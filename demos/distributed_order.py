"""A kernel of one's own: the mean of t^(alpha - 1) / Gamma(alpha) over a range of alpha."""

import vide_fem as vf

import numpy as np
import ufl
from dolfinx import fem
from scipy import special


class DistributedOrderKernel:
    def __init__(self, low, high):
        points, self.weights = special.roots_sh_legendre(24)
        self.orders = low + (high - low) * points
        self.alpha = low  # For the default grading.

    def __call__(self, t):
        return np.power.outer(t, self.orders - 1) @ (self.weights / special.gamma(self.orders))

    def twice_integrated(self, t):
        return np.power.outer(t, self.orders + 1) @ (self.weights / special.gamma(self.orders + 2))

    def density(self, s):  # For the compressed history.
        return np.power.outer(s, -self.orders) @ (
            self.weights * np.sin(np.pi * self.orders) / np.pi
        )

    def relaxation(self, rate, t):
        """y(t) for y' + rate kernel * y = 0 and y(0) = 1, by Laplace inversion on a parabola."""
        step, radius = 0.01, 8 / t
        s = 1 + 1j * step * np.arange(-400, 401)
        z = radius * s * s
        transform = 1 / (z + rate * np.power.outer(z, -self.orders) @ self.weights)
        return np.sum(np.exp(z * t) * transform * s).real * radius * step / np.pi


if __name__ == "__main__":
    V = fem.functionspace(vf.box_domain([16]).mesh, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kernel = DistributedOrderKernel(0.2, 0.8)
    problem = vf.Problem(
        V,
        memory=[(kernel, u.dx(0) * v.dx(0) * ufl.dx)],
        u0=lambda x: np.sin(np.pi * x[0]),
        bcs=[vf.Dirichlet(0.0)],
    )
    value = vf.solve(problem, vf.Graded(1.0, 512)).probe([0.5])
    if V.mesh.comm.rank == 0:
        print(f"u(0.5, 1) = {value:.5f}; Laplace inversion: {kernel.relaxation(np.pi**2, 1):.5f}")
