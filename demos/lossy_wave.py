"""Sound in a medium with power-law loss, as in tissue: u'' = u_xx + loss D^order u_xx.

    mpirun -n 2 python demos/lossy_wave.py

One end vibrates. Once the start has passed, the wave is sin(omega t - k x) with the complex
wave number k = omega / sqrt(1 + loss (i omega)^order).
"""

import math

import vide_fem as vf

import numpy as np
import ufl
from dolfinx import fem

order, loss, omega, T = 0.6, 0.05, 2 * math.pi, 14.0

domain = vf.box_domain([64], [16.0])
V = fem.functionspace(domain.mesh, ("Lagrange", 4))
u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain.mesh, 0.0)
stiffness = u.dx(0) * v.dx(0) * ufl.dx
problem = vf.Problem(
    V,
    terms=[(vf.Derivative(2), u * v * ufl.dx), (vf.Derivative(order), loss * stiffness)],
    A=stiffness,
    t=t,
    bcs=[vf.Dirichlet(ufl.tanh(t) * ufl.sin(omega * t), domain.facets("left"))],
)
result = vf.solve(problem, vf.Adaptive(T, 1e-6), save_at=[T - 0.25, T])
near, far = (math.hypot(*(state.probe([x]) for state in result.saved)) for x in (1.0, 3.0))
vf.plot_field(result.u, "out/lossy_wave.png", f"A lossy wave at t = {T:g}")

if domain.mesh.comm.rank == 0:
    theory = -(omega / np.sqrt(1 + loss * (1j * omega) ** order)).imag
    print(f"Attenuation per unit length: {math.log(near / far) / 2:.4f}; theory: {theory:.4f}.")
    print("See out/lossy_wave.png.")
