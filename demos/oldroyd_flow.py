"""An incompressible Oldroyd fluid in a closed square is stirred for a moment, and swings back.

    mpirun -n 2 python demos/oldroyd_flow.py

The velocity is field 0 and the pressure field 1, in Taylor-Hood elements. The slowest vortex
outlasts the others, and goes as exp(z t) with (z + solvent s) (z + kappa) + polymer s = 0, where s
is the least eigenvalue of the Stokes operator.
"""

import vide_fem as vf

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

solvent, polymer, kappa = 0.03, 0.5, 1.0
STOKES = 52.344691  # That of the unit square.

mesh = vf.box_domain([12, 12]).mesh
velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))
(u, p), (v, q), (x, y) = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
t, shear = fem.Constant(mesh, 0.0), inner(grad(u), grad(v)) * dx
problem = vf.Problem(
    W,
    mass=inner(u, v) * dx,
    A=solvent * shear - (p * div(v) + q * div(u)) * dx,
    memory=[(vf.PronyKernel([polymer], [kappa]), shear)],
    f=ufl.conditional(t < 0.5, 1, 0) * ((0.5 - y) * v[0] + (x - 0.5) * v[1]) * dx,
    t=t,
    bcs=[vf.Dirichlet((0.0, 0.0), component=0)],
)
times = np.linspace(3.5, 5, 151)
result = vf.solve(problem, vf.Adaptive(5.0, 1e-6), save_at=[0.4, *times])
speed = np.array([state.probe([0.5, 0.25])[0] for state in result.saved[1:]])
vf.plot_field(result.at(0.4).u, "out/oldroyd_flow.png", "Speed and pressure while stirring")

if mesh.comm.rank == 0:
    i = np.flatnonzero(speed[:-1] * speed[1:] < 0)
    zeros = times[i] + 0.01 * speed[i] / (speed[i] - speed[i + 1])
    z = np.roots([1, kappa + solvent * STOKES, (solvent * kappa + polymer) * STOKES])[0]
    print(f"Period: {2 * np.diff(zeros).mean():.3f}; theory: {2 * np.pi / abs(z.imag):.3f}.")
    print("See out/oldroyd_flow.png.")
