"""Bad input raises on all ranks, and names the cause."""

import vide_fem as vf
from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import Space, python

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: vf.TemperedKernel(0.0), "alpha"),
        (lambda: vf.TemperedKernel(1.2), "alpha"),
        (lambda: vf.TemperedKernel(np.nan), "alpha"),
        (lambda: vf.TemperedKernel(0.5, -1), "kappa"),
        (lambda: vf.PronyKernel([1, 2], [1]), "same length"),
        (lambda: vf.PronyKernel([1], [-1]), "rates"),
        (lambda: vf.Graded(0, 4), "end time"),
        (lambda: vf.Graded(1, 2.5), "number of steps"),
        (lambda: vf.Graded(1, 4, 0.5), "gamma"),
        (lambda: vf.Graded(1, 2, breakpoints=[0.1, 0.2]), "Raise N"),
        (lambda: vf.Adaptive(1, 0), "tol"),
        (lambda: vf.CrankNicolson(source="simpson"), "midpoint"),
        (lambda: vf.box_domain([4, 0]), "cells"),
    ],
)
def test_settings(make, cause):
    with pytest.raises(vf.InputError, match=cause):
        make()


KERNEL = vf.TemperedKernel(0.5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (lambda s: {"A": s.v * ufl.dx}, "A must be a bilinear"),
        (lambda s: {"A": s.mass + s.v * ufl.dx}, "rank 1"),
        (lambda s: {"A": s.u**2 * s.v * ufl.dx}, "bilinear"),
        (lambda s: {"f": s.mass}, "f must be a linear"),
        (lambda s: {"f": s.x[0]}, "f must be a linear"),
        (lambda s: {"f": lambda u: u * u}, r"f\(u\)"),
        (lambda s: {"A": Space([6], 2).laplace}, "another function space"),
        (lambda s: {"memory": [(KERNEL, Space([6]).laplace)]}, "another function space"),
        (lambda s: {"memory": [(KERNEL, s.t * s.laplace)]}, "contains the time"),
        (lambda s: {"memory": [(s.laplace, KERNEL)]}, "not a kernel"),
        (lambda s: {"memory": (KERNEL, s.laplace)}, "list of pairs"),
        (lambda s: {"mass": (1 + s.t) * s.mass}, "contains the time"),
        (lambda s: {"mass": s.number(-1) * s.mass}, "positive"),
        (lambda s: {"A": s.number(np.nan) * s.mass}, "A contains NaN"),
        (lambda s: {"A": s.u * s.v * ufl.dx(1)}, "no tags"),
        (lambda s: {"u0": np.nan}, "u0 is NaN"),
        (lambda s: {"u0": lambda x: np.where(x[0] > 0.9, np.nan, 0)}, "u0 is NaN"),
        (lambda s: {"u0": (1, 2)}, "shape"),
        (lambda s: {"bcs": [vf.Dirichlet(lambda x, t: t)]}, "UFL expression in t"),
        (lambda s: {"bcs": [vf.Dirichlet(0, [])]}, "no dof"),
        (lambda s: {"bcs": [vf.Dirichlet(0, "left")]}, "domain.facets"),
        (lambda s: {"bcs": [vf.Dirichlet(0, [99])]}, "not in the mesh"),
        (lambda s: {"bcs": [vf.Dirichlet(0, component=1)]}, "component"),
        (lambda s: {"t": 0.0}, "Constant"),
    ],
)
def test_problems(changes, cause):
    s = Space([6])
    with pytest.raises(vf.InputError, match=cause):
        vf.solve(s.problem(**changes(s)), vf.Graded(1, 2))


@pytest.mark.parametrize(
    ("grid", "settings", "cause"),
    [
        ([0, 0.5, 0.5, 1], {}, "increasing"),
        ([0.1, 1], {}, "start at time 0"),
        ([0, np.nan], {}, "NaN"),
        (8, {}, "Graded"),
        ([0, 1], {"history": "short"}, "compressed"),
        ([0, 1], {"rtol": 0}, "rtol"),
        ([0, 1], {"save_at": [2]}, "save_at"),
    ],
)
def test_arguments_of_solve(grid, settings, cause):
    with pytest.raises(vf.InputError, match=cause):
        vf.solve(Space([6]).problem(), grid, **settings)


@pytest.mark.filterwarnings("ignore:The steps are too long")
@pytest.mark.parametrize("where", ["separable source", "source on one rank", "Dirichlet"])
def test_nan_while_stepping_names_the_time(where):
    s = Space([12])
    changes = {
        "separable source": {"f": ufl.sqrt(0.5 - s.t) * s.v * ufl.dx},
        "source on one rank": {"f": ufl.sqrt(0.5 + s.x[0] - s.t) * s.v * ufl.dx},
        "Dirichlet": {"bcs": [vf.Dirichlet(ufl.sqrt(0.5 + s.x[0] - s.t))]},
    }
    with pytest.raises(
        vf.SolveError, match=r"t = 0\.5 to 0\.625.*(source|Dirichlet).*NaN"
    ) as caught:
        vf.solve(s.problem(**changes[where]), vf.Graded(1, 8, 1))
    assert caught.value.t == 0.5


def test_a_callable_that_fails_on_one_rank_fails_on_all():
    def u0(x):
        return x[0] * (1 / MPI.COMM_WORLD.rank)

    with pytest.raises(ZeroDivisionError):
        vf.solve(Space([12]).problem(u0=u0), [0, 1])


def test_a_changed_coefficient_is_not_ignored():
    s = Space([6])
    c = fem.Constant(s.mesh, 1.0)
    with pytest.raises(vf.InputError, match="assembled once"):
        for _ in vf.steps(s.problem(A=c * s.laplace), [0, 1, 2]):
            c.value = 2.0


@pytest.mark.serial
def test_an_uncaught_error_on_one_rank_ends_the_job():
    script = (
        "import vide_fem\nfrom mpi4py import MPI\n"
        "assert MPI.COMM_WORLD.rank == 0, 'only here'\nMPI.COMM_WORLD.barrier()"
    )
    assert "only here" in python("-c", script, ranks=2, status=None)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ("import sys; sys.modules['dolfinx'] = None", "conda install"),
        ("import dolfinx; dolfinx.__version__ = '0.5.2'", "too old"),
        ("import dolfinx; from petsc4py import PETSc; PETSc.ScalarType = complex", "real build"),
    ],
)
def test_an_unusable_dolfinx_is_explained(fault, remedy):
    assert remedy in python("-c", f"from mpi4py import MPI; {fault}; import vide_fem", status=1)
