"""The steps with which automatic Crank-Nicolson starts, and starts again after a jump."""

import vide_fem as vf

import mpmath
import pytest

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
