"""Initial values that jump: their projection, and the warning where they are interpolated."""

import math
import warnings

import vide_fem as vf
from vide_fem._equation.constraints import Constraints
from vide_fem._space.problem.initial import initial_values

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cases import cli, run, save
from helpers import Space, gathered

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
REMEDY = "linear form.*project_initial"


def step(s, at):
    return ufl.conditional(s.x[0] < s.number(at), 1.0, 0.0)


def cellwise(s, values):
    function = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    function.interpolate(values)
    return function


def start(V, u0):
    """The Function that a run would start from."""
    u = fem.Function(V)
    problem = vf.Problem(V, u0=u0)
    dofs = initial_values(problem, Constraints(problem))[0]
    u.x.array[: len(dofs)] = dofs
    return u


def warns(V, u0):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        start(V, u0)
    return V.mesh.comm.bcast(any("initial value jumps" in str(x.message) for x in said))


@pytest.mark.ranks
@pytest.mark.parametrize(("at", "error"), [(0.5, 1e-14), (0.37, 3e-3)])
def test_the_projection_of_a_step(at, error):
    s, x, h = Space([8]), np.linspace(0, 1, 9), 1 / 8
    mass = h / 6 * (np.diag([2, *[4] * 7, 2]) + np.eye(9, k=1) + np.eye(9, k=-1))
    reach = np.clip((at - x) / h, -1, 1)
    load = h * (0.5 + reach - reach * np.abs(reach) / 2)  # The integrals of hats up to the step.
    load[0] -= h / 2
    found = gathered(start(s.V, step(s, at) * s.v * ufl.dx))
    assert found == pytest.approx(np.linalg.solve(mass, load), abs=error)


def test_a_projected_step_keeps_the_order_in_space():
    k = np.pi * np.arange(1, 60)
    exact = np.sum(2 * (1 - np.cos(k / 2)) / k * np.exp(-0.05 * k**2) * np.sin(k / 4))
    s = Space([32], 2)
    problem = s.problem(memory=[], u0=step(s, 0.5) * s.v * ufl.dx)
    found = vf.solve(problem, vf.Adaptive(0.05, 1e-8)).probe([0.25])
    assert found == pytest.approx(exact, rel=2e-6)


@pytest.mark.ranks
def test_a_disc_that_cuts_cells_keeps_its_area():
    s = Space([7, 6])
    disc = ufl.conditional((s.x[0] - 0.5) ** 2 + (s.x[1] - 0.45) ** 2 < 0.09, 1.0, 0.0)
    first = next(vf.steps(s.problem(u0=disc * s.v * ufl.dx), vf.Graded(1.0, 2)))
    assert first.integral() == pytest.approx(0.09 * math.pi, rel=1e-3)


@pytest.mark.ranks
def test_each_field_of_a_mixed_space_is_projected_to_rounding():
    s = Space([5, 4])
    parts = [basix.ufl.element("N1curl", "triangle", 1), basix.ufl.element("P", "triangle", 2)]
    V = fem.functionspace(s.mesh, basix.ufl.mixed_element(parts))
    value = ufl.as_vector([1 - s.x[1], s.x[0], 1e-12 * s.x[0] * s.x[1]])  # It lies in V.
    projected = start(V, ufl.inner(value, ufl.TestFunction(V)) * ufl.dx)
    interpolated = start(V, lambda x: [1 - x[1], x[0], 1e-12 * x[0] * x[1]])
    for field, size in enumerate([1.0, 1e-12]):
        dofs = np.ravel(V.sub(field).collapse()[1])
        assert projected.x.array[dofs] == pytest.approx(
            interpolated.x.array[dofs], rel=0, abs=1e-13 * size
        )


def test_a_projected_rate_gives_its_momentum():
    s = Space([8])
    wave = {"terms": [(vf.Derivative(2), s.mass)], "memory": [], "bcs": [], "u0": 0.0}
    problem = s.problem(v0=step(s, 0.25) * s.v * ufl.dx, **wave)
    assert vf.solve(problem, vf.Adaptive(0.2, 1e-4)).integral() == pytest.approx(0.05, rel=1e-6)
    if s.mesh.comm.size == 1:
        with pytest.warns(UserWarning, match="initial rate jumps.*" + REMEDY):
            next(vf.steps(s.problem(v0=step(s, 0.25), **wave), vf.Graded(1.0, 2)))


def test_bad_forms_are_refused():
    s = Space([8])
    with pytest.raises(vf.InputError, match="u0 must be a linear form"):
        s.problem(u0=s.mass)
    with pytest.raises(vf.InputError, match="u0 is NaN"):
        start(s.V, s.number(math.nan) * s.v * ufl.dx)


ROUGH = {
    "on an edge": lambda s: step(s, 0.5),
    "within cells": lambda s: step(s, 0.37),
    "small, on an offset": lambda s: 293 + 1e-3 * step(s, 0.37),
    "on a steep slope": lambda s: ufl.sin(9 * s.x[1]) + 0.05 * step(s, 0.37),
    "a sign": lambda s: (s.x[0] - 0.37) / abs(s.x[0] - 0.37),
    "cellwise": lambda s: cellwise(s, lambda x: 1.0 * (x[0] < 0.5)),
    "one cell": lambda s: cellwise(s, lambda x: 1.0 * (np.hypot(x[0] - 0.57, x[1] - 0.53) < 0.03)),
    "a level set": lambda s: ufl.conditional(start(s.V, lambda x: x[0]) < 0.37, 1.0, 0.0),
    "a callable": lambda s: lambda x: 1.0 * (x[0] <= 0.5),
}
SMOOTH = {
    "a kink": lambda s: ufl.conditional(s.x[0] < 0.37, s.x[0], 0.74 - s.x[0]),
    "a switch outside": lambda s: s.x[1] * step(s, 2.0),
    "a steep front": lambda s: lambda x: np.tanh((x[0] - 0.37) / 1e-4),
    "a cusp": lambda s: lambda x: np.abs(x[0] - 0.5) ** 0.1,
    "a cellwise constant": lambda s: cellwise(s, lambda x: 3 + 0 * x[0]),
    "noise": lambda s: lambda x: np.random.default_rng(0).random(x.shape[1]),
    "a constant callable": lambda s: lambda x: 2.0,
}


@pytest.mark.ranks
@pytest.mark.parametrize("name", [*ROUGH, *SMOOTH])
def test_only_jumps_are_warned_about(name):
    s = Space([8, 8])
    assert warns(s.V, (ROUGH | SMOOTH)[name](s)) == (name in ROUGH)


@pytest.mark.ranks
def test_a_discontinuous_space_holds_jumps_between_cells():
    s = Space([8])
    flat, linear = (fem.functionspace(s.mesh, ("DG", degree)) for degree in (0, 1))
    halves = cellwise(s, lambda x: 1.0 * (x[0] < 0.5))
    assert not warns(flat, step(s, 0.5))
    assert not warns(linear, halves)
    assert warns(flat, step(s, 0.3))
    assert warns(linear, step(s, 0.5))  # Both cells take one value at their common node.
    mixed = basix.ufl.mixed_element([s.V.ufl_element(), flat.ufl_element()])
    V = fem.functionspace(s.mesh, mixed)
    assert not warns(V, ufl.as_vector([s.x[0], halves]))
    assert warns(V, ufl.as_vector([1e-9 * halves, s.x[0]]))


BALL = """
[mesh]
symmetry = "spherical"
layers = [{ name = "core", size = 0.5, cells = 4 }, { name = "shell", size = 0.5, cells = 4 }]
[equation]
capacity = { core = 5, shell = 1 }
diffusion = 1
initial = { core = 1, shell = 0 }
project_initial = true
[time]
end = 30
tolerance = 1e-7
[output]
probes = { p = [0.7] }
"""


@pytest.mark.serial
@pytest.mark.parametrize(("shell", "final"), [(1, 5 / 12), (0, 1.0)])
def test_a_case_keeps_the_heat_of_its_regions(tmp_path, shell, final):
    case = BALL.replace("shell = 1 }", f"shell = {shell} }}")
    assert float(run(tmp_path, case)[-1]["p"]) == pytest.approx(final, rel=1e-6)


@pytest.mark.serial
def test_a_table_by_region_is_warned_about(tmp_path, capsys):
    with warnings.catch_warnings(action="default"):
        run(tmp_path, BALL.replace("true", "false"))
    assert "project_initial = true" in capsys.readouterr().err
    cli("run", save(tmp_path, BALL.replace("true", '"yes"')), "--out", tmp_path / "o", status=2)
    assert "equation.project_initial: must be true or false" in capsys.readouterr().err
