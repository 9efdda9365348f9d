"""How the temperature of a heated square depends on its two memories and their tempering.

    mpirun -n 2 python demos/sweep.py

The same with a case file:

    mpirun -n 2 vide-fem sweep demos/plate.toml --vary a1=0.2:0.8:4 --vary a2=0.2:0.8:4 \\
        --vary kappa=0.1:10:3:log --out out/plate_sweep
"""

import vide_fem as vf
from mpi4py import MPI

import ufl
from dolfinx import fem

spaces = []


def build(point, comm):
    if not spaces:  # One mesh for all points, so that the matrices are assembled once.
        spaces.append(fem.functionspace(vf.box_domain([32, 32], comm=comm).mesh, ("Lagrange", 1)))
    u, v = ufl.TrialFunction(spaces[0]), ufl.TestFunction(spaces[0])
    kernels = [vf.TemperedKernel(point[name], point["kappa"]) for name in ("alpha_1", "alpha_2")]
    problem = vf.Problem(
        spaces[0],
        A=0.1 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        memory=[(kernel, u.dx(i) * v.dx(i) * ufl.dx) for i, kernel in enumerate(kernels)],
        f=v * ufl.dx,
        bcs=[vf.Dirichlet(0.0)],
    )
    return vf.Simulation(problem, vf.Graded(1.0, 64), probes={"centre": [0.5, 0.5]})


orders = [0.2, 0.4, 0.6, 0.8]
points = {"alpha_1": orders, "alpha_2": orders, "kappa": [0.1, 1.0, 10.0]}
rows = vf.sweep(build, points, "out/sweep", resume=True, progress=True)
if MPI.COMM_WORLD.rank == 0:
    hottest = max(rows, key=lambda row: row["centre"])
    where = ", ".join(f"{name} = {hottest[name]}" for name in points)
    print(f"Hottest centre: {hottest['centre']:.5f} at {where}. See out/sweep.")
