"""The choice of linear solver, and petsc_options."""

import vide_fem as vf
from mpi4py import MPI

import numpy as np
import pytest
import ufl

from helpers import Space, distance, reference, trajectory

TIMES = np.linspace(0, 1, 25) ** 2


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["advection", "indefinite", "unsymmetric memory", "lower order"])
def test_awkward_forms_match_dense_solves(kind):
    def build(s):
        drift, kernel = s.number(60) * s.u.dx(0) * s.v * ufl.dx, vf.TemperedKernel(0.4, 1.0)
        changes = {
            "advection": {"A": s.laplace + drift},
            "indefinite": {"A": s.laplace - s.number(150) * s.mass},
            "unsymmetric memory": {"memory": [(kernel, s.laplace + drift)]},
            "lower order": {
                "A": s.mass,
                "memory": [
                    (kernel, s.mass),
                    (kernel, ufl.jump(ufl.grad(s.u))[0] * ufl.jump(ufl.grad(s.v))[0] * ufl.dS),
                ],
            },
        }
        return s.problem(f=s.t * s.v * ufl.dx, **changes[kind])

    expected = reference(build(Space([8, 8], comm=MPI.COMM_SELF)), TIMES)
    assert distance(trajectory(build(Space([8, 8])), TIMES), expected) < 1e-7


@pytest.mark.parametrize(("drift", "reaction"), [(0, 0), (3000, 0), (0, -300)])
def test_large_problems_match_a_factorisation(drift, reaction):
    s = Space([210, 210])
    A = s.laplace + (s.number(drift) * s.u.dx(0) + s.number(reaction) * s.u) * s.v * ufl.dx
    problem, grid = s.problem(A=A), vf.Graded(1.0, 6, 1.0)
    expected = trajectory(problem, grid, petsc_options={"pc_type": "lu"}, rtol=1e-11)
    assert distance(trajectory(problem, grid), expected) < 1e-7


def test_multigrid_takes_over_when_the_steps_grow_long():
    problem = Space([300, 300]).problem(u0=1.0)
    assert vf.solve(problem, vf.Graded(1e-6, 4)).stats.solver == "cg + icc"
    assert vf.solve(problem, vf.Graded(1.0, 12, 1.0)).stats.solver == "cg + gamg"


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "cg", "pc_type": "gamg", "mg_levels_ksp_max_it": 3},
        {"ksp_type": "bcgs", "pc_type": "jacobi", "ksp_rtol": 1e-3},
    ],
)
@pytest.mark.filterwarnings("error")
def test_petsc_options_are_honoured(options):
    problem = Space([12, 12]).problem()
    expected = trajectory(problem, TIMES, rtol=1e-12)
    assert distance(trajectory(problem, TIMES, petsc_options=options), expected) < 1e-7
    stats = vf.solve(problem, TIMES, petsc_options=options).stats
    assert stats.solver == f"{options['ksp_type']} + {options['pc_type']}"


@pytest.mark.ranks
def test_a_solve_that_does_not_converge_raises_with_the_time():
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(vf.SolveError, match=r"t = 0 to 0\.25.*did not converge"):
        vf.solve(Space([12, 12]).problem(u0=1.0), vf.Graded(1.0, 4, 1.0), petsc_options=options)


def test_unsuitable_options_are_refused():
    s = Space([6, 6])
    with pytest.raises(vf.InputError, match="not symmetric"):
        vf.solve(
            s.problem(A=s.u.dx(0) * s.v * ufl.dx), TIMES, petsc_options={"pc_type": "cholesky"}
        )
    with pytest.raises(vf.InputError, match="spelling"):
        vf.solve(s.problem(), TIMES, petsc_options={"pc_type": "gmag"})
