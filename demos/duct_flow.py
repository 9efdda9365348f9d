"""Start-up flow of a fractional viscoelastic fluid through a square duct.

    mpirun -n 2 python demos/duct_flow.py

The stress is a Newtonian solvent's plus a polymer's with a tempered power-law modulus. After the
pressure gradient is switched on, the flow overshoots and then settles at Poiseuille's rate for
the viscosity solvent + polymer / kappa^alpha.
"""

import vide_fem as vf

import ufl
from dolfinx import fem

solvent, polymer, alpha, kappa = 0.02, 1.0, 0.7, 1.0
POISEUILLE = 0.0351442537  # Flow rate in the unit square at unit viscosity and pressure gradient.

mesh = vf.box_domain([24, 24]).mesh
V = fem.functionspace(mesh, ("Lagrange", 2))
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
shear = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
problem = vf.Problem(
    V,
    A=solvent * shear,
    memory=[(vf.TemperedKernel(alpha, kappa), polymer * shear)],
    f=v * ufl.dx,
    bcs=[vf.Dirichlet(0.0)],
)
series = vf.SeriesWriter("out/duct_flow.csv", resume=True)
rates = [series.write(state)["integral"] for state in vf.steps(problem, vf.Adaptive(8.0, 1e-4))]

if mesh.comm.rank == 0:
    vf.plot_series("out/duct_flow.csv", "out/duct_flow.png", ["integral"])
    theory = POISEUILLE / (solvent + polymer / kappa**alpha)
    print(f"Flow rate: {rates[-1]:.5f}; theory: {theory:.5f}. Its peak was {max(rates):.5f}.")
    print("See out/duct_flow.png.")
