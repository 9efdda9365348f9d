"""A heat wave in an orthotropic plate whose flux has memory only (A = 0).

    mpirun -n 2 python demos/heat_wave.py

A hot spot spreads as an elliptical ring. Until that meets the rim, the heat's variance along an
axis with conductivity k grows by 2 k t^(1 + alpha) / Gamma(2 + alpha).
"""

import math

import vide_fem as vf

import ufl
from dolfinx import fem

alpha, conductivity, width, T = 0.9, (1.0, 0.4), 0.06, 0.6

mesh = vf.box_domain([60, 45], [2.4, 1.8]).mesh
V = fem.functionspace(mesh, ("Lagrange", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x = ufl.SpatialCoordinate(mesh) - ufl.as_vector([1.2, 0.9])
problem = vf.Problem(
    V,
    memory=[
        (vf.TemperedKernel(alpha), k * u.dx(i) * v.dx(i) * ufl.dx)
        for i, k in enumerate(conductivity)
    ],
    u0=ufl.exp(-ufl.dot(x, x) / (2 * width**2)),
)
result = vf.solve(problem, vf.Graded(T, 200), progress=True)
vf.plot_field(result.u, "out/heat_wave.png", f"Temperature at t = {T}")

moment = mesh.comm.allreduce(fem.assemble_scalar(fem.form(x[0] ** 2 * result.u * ufl.dx)))
variance = moment / result.integral()
theory = width**2 + 2 * conductivity[0] * T ** (1 + alpha) / math.gamma(2 + alpha)
if mesh.comm.rank == 0:
    print(f"Variance along x: {variance:.5f}; theory: {theory:.5f}. See out/heat_wave.png.")
