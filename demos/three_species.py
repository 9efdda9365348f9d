"""Three fields with three orders in time, in a closed square.

    mpirun -n 2 python demos/three_species.py

A trapped drug a subdiffuses and dissolves. Dissolved, as b, it diffuses as usual. It makes a
signal c that is so fast as to have no time derivative:

    D^0.5 a = 0.001 div grad a - a,    b' = 0.005 div grad b + a,    c = 0.03 div grad c + b
"""

import vide_fem as vf

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import dx, grad, inner

T, width = 2.0, 0.06

mesh = vf.box_domain([32, 32]).mesh
element = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(mesh, basix.ufl.mixed_element([element] * 3))
(a, b, c), (p, q, r), (x, y) = (
    ufl.TrialFunctions(W),
    ufl.TestFunctions(W),
    ufl.SpatialCoordinate(mesh),
)
diffusion = 0.001 * inner(grad(a), grad(p)) + 0.005 * inner(grad(b), grad(q))
dose = ufl.exp(-((x - 0.35) ** 2 + (y - 0.4) ** 2) / (2 * width**2)) / (2 * np.pi * width**2)
problem = vf.Problem(
    W,
    terms=[(vf.Derivative(0.5), a * p * dx), (vf.Derivative(1), b * q * dx)],
    A=(diffusion + 0.03 * inner(grad(c), grad(r)) + a * (p - q) + (c - b) * r) * dx,
    u0=ufl.as_vector([dose, 0, 0]),
)
result = vf.solve(problem, vf.Adaptive(T, 1e-6))
signal = result.integral()[2]
vf.plot_field(result.u, "out/three_species.png", f"Trapped, dissolved and signal at t = {T:g}")

if mesh.comm.rank == 0:
    theory = special.erfcx(T**0.5) + 2 * (T / np.pi) ** 0.5 - 1
    print(f"Total signal: {signal:.5f}; theory: {theory:.5f}. See out/three_species.png.")
