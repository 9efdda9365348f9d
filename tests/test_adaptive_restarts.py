"""The steps with which automatic Crank-Nicolson starts, and starts again after a jump."""

import vide_fem as vf

import mpmath
import pytest
import ufl

from helpers import Space

CN = vf.CrankNicolson()


@pytest.mark.parametrize(
    ("alpha", "reaction", "memory", "tol"), [(0.4, 1.0, 1.0, 1e-4), (0.4027, 0.74, 0.437, 2.7e-4)]
)
def test_curvatures_that_cancel_do_not_pass_a_long_first_step(alpha, reaction, memory, tol):
    s = Space([2])
    problem = s.problem(
        A=s.number(reaction) * s.mass,
        memory=[(vf.TemperedKernel(alpha, 1.0), s.number(memory) * s.mass)],
        u0=1.0,
        bcs=[],
    )
    times = [0.02, 0.09, 1.0]
    result = vf.solve(problem, vf.Adaptive(1.0, tol), scheme=CN, save_at=times)
    for t in times:
        exact = mpmath.invertlaplace(lambda z: 1 / (z + reaction + memory * (z + 1) ** -alpha), t)
        assert result.at(t).mean() == pytest.approx(float(exact), abs=2 * tol)


@pytest.mark.ranks
@pytest.mark.parametrize("when", [0.0, 0.5])
def test_the_solution_follows_a_wall_as_soon_as_that_has_jumped(when):
    s = Space([2])
    wall = ufl.conditional(s.t > s.number(when), 1.0, 0.0)
    problem = s.problem(memory=[], u0=0.0, bcs=[vf.Dirichlet(wall)])
    lags = [1e-9, 1e-4, 0.1]
    times = [when, *(when + lag for lag in lags)]
    before, *after = vf.solve(problem, vf.Adaptive(1.0, 1e-3), scheme=CN, save_at=times).saved
    assert before.probe([0.0]) == 0
    for lag, state in zip(lags, after, strict=True):
        # The one free dof has the mass 1/3 and the stiffness 4. The walls' mass pulls it to -1/2.
        expected = [1.0, 1 - 1.5 * float(mpmath.exp(-12 * lag))]
        assert state.probe([[0.0], [0.5]]) == pytest.approx(expected, abs=3e-3)


def test_a_run_that_is_resumed_just_after_a_jump_shows_it(folder):
    s = Space([2])
    wall = ufl.conditional(s.t > s.number(0.5), 1.0, 0.0)
    problem = s.problem(memory=[], u0=0.0, bcs=[vf.Dirichlet(wall)])
    saving = vf.Checkpoints(folder / "run.zip", interval=0, resume=True)
    run = vf.steps(problem, vf.Adaptive(1.0, 1e-2), scheme=CN, checkpoints=saving)
    next(state for state in run if state.t > 0.5)
    next(run)  # Only now is the step before it saved.
    run.close()
    resumed = next(vf.steps(problem, vf.Adaptive(1.0, 1e-2), checkpoints=saving))
    assert resumed.at(0.5 + 1e-9).probe([0.0]) == pytest.approx(1.0)


def test_each_step_is_counted_under_the_limit_that_set_it():
    s = Space([2])

    def usual_limit(max_step):
        problem = s.problem(memory=[])
        stats = vf.solve(problem, vf.Adaptive(0.2, 1e-3, max_step=max_step), scheme=CN).stats
        assert sum(stats.limits.values()) == stats.steps
        return max(stats.limits, key=stats.limits.get)

    assert usual_limit(1e-3) == "max_step"
    assert usual_limit(None) == "curvature"
    pulse = s.problem(memory=[], f=1e3 * ufl.exp(-1e6 * (s.t - 0.5) ** 2) * s.v * ufl.dx)
    assert "data" in vf.solve(pulse, vf.Adaptive(1.0, 1e-2), scheme=CN).stats.limits
