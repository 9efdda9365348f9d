"""A population that invades a strip, with logistic growth and dispersal that has memory.

    mpirun -n 2 python demos/population_front.py

A tail exp(s t - m x) needs s = 1 + m^2 (D + (s + kappa)^-alpha). The front tends to the least
speed s / m, less Bramson's correction 3 / (2 m t).
"""

import vide_fem as vf

import numpy as np
import ufl
from dolfinx import fem

D, alpha, kappa = 0.5, 0.5, 2.0

mesh = vf.box_domain([160, 12], [80.0, 12.0]).mesh
V = fem.functionspace(mesh, ("Lagrange", 2))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
spread = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = vf.Problem(
    V,
    A=D * spread,
    memory=[(vf.TemperedKernel(alpha, kappa), spread)],
    f=lambda u: u * (1 - u) * v * ufl.dx,
    u0=ufl.exp(-ufl.dot(x, x) / 8),
)
# The empty land is unstable: it multiplies a solver's error by exp(t), hence the small rtol.
result = vf.solve(problem, vf.Graded(20.0, 300, 1.5), save_at=[18.0], rtol=1e-12, progress=True)
vf.plot_field(result.u, "out/population_front.png", "Population at t = 20")

speed = (result.integral() - result.at(18.0).integral()) / (12.0 * 2.0)
s = np.linspace(1.1, 4, 3000)
m = np.sqrt((s - 1) / (D + (s + kappa) ** -alpha))
best = np.argmin(s / m)
theory = s[best] / m[best] - 3 / (2 * m[best] * 19.0)
if mesh.comm.rank == 0:
    print(f"Front speed: {speed:.3f}; theory: {theory:.3f}. See out/population_front.png.")
