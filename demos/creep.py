"""A polymer cantilever creeps under a weight for a day, and recovers. SI units.

    mpirun -n 2 python demos/creep.py

It has no inertia and a fractional Zener law: the modulus relaxes from glassy to rubbery as
E_alpha(-(t / tau)^alpha). A Prony series would be PronyKernel(moduli, rates) in the same place.
"""

import vide_fem as vf

import ufl
from dolfinx import fem
from scipy import special

glassy, rubbery, poisson, alpha, tau = 3e9, 1e9, 0.3, 0.5, 3600.0
length, side, weight, day = 0.2, 0.01, 1.0, 86400.0

domain = vf.box_domain([24, 2, 2], [length, side, side])
V = fem.functionspace(domain.mesh, ("Lagrange", 2, (3,)))
u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain.mesh, 0.0)
strain = ufl.sym(ufl.grad(u))
stress = (strain + poisson / (1 - 2 * poisson) * ufl.tr(strain) * ufl.Identity(3)) / (1 + poisson)
work = ufl.inner(stress, ufl.grad(v)) * ufl.dx  # At a modulus of 1.
relaxation = vf.Convolution(vf.MittagLefflerKernel(alpha, tau), derivative=1)
problem = vf.Problem(
    V,
    terms=[(relaxation, (glassy - rubbery) * work)],
    A=rubbery * work,
    f=ufl.conditional(t < day, weight / side**2, 0) * v[2] * domain.ds("right"),
    t=t,
    bcs=[vf.Dirichlet(0.0, domain.facets("left"))],
)
series = vf.SeriesWriter("out/creep.csv", probes={"tip": [length, side / 2, side / 2]}, resume=True)
sag = max(series.write(state)["tip_2"] for state in vf.steps(problem, vf.Adaptive(2 * day, 1e-4)))

if domain.mesh.comm.rank == 0:
    vf.plot_series("out/creep.csv", "out/creep.png", ["tip_2"])
    delayed = special.erfcx(rubbery / glassy * (day / tau) ** 0.5)  # E_alpha for alpha = 1/2.
    compliance = 1 / rubbery - (1 / rubbery - 1 / glassy) * delayed
    theory = 4 * weight * length**3 / side**4 * compliance  # Of a slender beam.
    print(f"Deflection after a day in mm: {1e3 * sag:.3f}; theory: {1e3 * theory:.3f}.")
    print("See out/creep.png.")
