"""A drop of tracer spreads in a medium that traps it: D^order u = div(k grad u), after Caputo.

    mpirun -n 2 python demos/subdiffusion.py

The mean square distance grows as t^order, and a peak stays where the drop was.
"""

import math

import vide_fem as vf

import ufl
from dolfinx import fem

order, k, width, T = 0.5, 0.002, 0.04, 2.0

mesh = vf.box_domain([48, 48]).mesh
V = fem.functionspace(mesh, ("Lagrange", 2))
u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
distance = (x - 0.5) ** 2 + (y - 0.5) ** 2
problem = vf.Problem(
    V,
    terms=[(vf.Derivative(order), u * v * ufl.dx)],
    A=k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    u0=ufl.exp(-distance / (2 * width**2)),
)
result = vf.solve(problem, vf.Adaptive(T, 1e-6))
moment = mesh.comm.allreduce(fem.assemble_scalar(fem.form(distance * result.u * ufl.dx)))
spread = moment / result.integral()
vf.plot_field(result.u, "out/subdiffusion.png", f"Subdiffusion of order {order} at t = {T:g}")

if mesh.comm.rank == 0:
    theory = 2 * width**2 + 4 * k * T**order / math.gamma(1 + order)
    print(f"Mean square distance: {spread:.5f}; theory: {theory:.5f}. See out/subdiffusion.png.")
