"""The two examples of Qiu's paper with ordinary elements, and their convergence in time.

mpirun -n 2 python demos/paper_examples.py [--cells 256]
"""

import argparse

import vide_fem as vf

import numpy as np
import ufl
from dolfinx import fem

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}


def example(number, V, alphas, kappa, differences=False):
    """Problem and solution. With ``differences``, P1 gives the paper's finite differences."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    laplace = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    if number == 1:
        forms, shape = [laplace, laplace], ufl.sin(np.pi * x[0])
        powers = [1 + alpha for alpha in alphas]
    else:
        forms = [u.dx(i) * v.dx(i) * ufl.dx for i in (0, 1)]
        shape, powers = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]), [0, 1 + min(alphas)]
    dx = ufl.dx(metadata=VERTEX_RULE) if differences else ufl.dx
    operators = vf.Problem(
        V,
        mass=u * v * dx,
        A=laplace,
        memory=[(vf.TemperedKernel(a, kappa), B) for a, B in zip(alphas, forms, strict=True)],
        bcs=[vf.Dirichlet(0.0)],
    )
    terms = [(q, kappa, shape) for q in powers]
    return vf.manufacture(operators, terms, strong=dx if differences else None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=128, help="a side, of degree 2")
    cells = parser.parse_args().cells
    for number in (1, 2):
        domain = vf.box_domain([cells] * number)
        V = fem.functionspace(domain.mesh, ("Lagrange", 2))
        problem, exact = example(number, V, (0.3, 0.6), 1.0)
        errors = [
            max(state.error(exact) for state in vf.steps(problem, vf.Graded(1.0, N)))
            for N in (8, 16, 32)
        ]
        if domain.mesh.comm.rank == 0:
            listed = ", ".join(f"{error:.3e}" for error in errors)
            order = np.log2(errors[-2] / errors[-1])
            print(f"Example {number}: errors with 8, 16 and 32 steps {listed}; order {order:.2f}")


if __name__ == "__main__":
    main()
