"""The Mittag-Leffler kernel and its exponentials, against high precision."""

from vide_fem._time.exponentials import Exponentials
from vide_fem._time.mittag_leffler import MittagLefflerKernel

import mpmath
import numpy as np
import pytest

pytestmark = pytest.mark.serial
ALPHAS = [0.01, 0.3, 0.67, 0.8, 0.95, 0.999, 1 - 1e-9]


def exact(alpha, t, integrals=0):
    """E_alpha(-t^alpha), integrated so many times."""
    with mpmath.workdps(50):
        a = mpmath.mpf(alpha)
        return float(mpmath.invertlaplace(lambda z: z ** (a - 1 - integrals) / (z**a + 1), t))


@pytest.mark.parametrize("alpha", ALPHAS)
def test_values_keep_their_digits_at_any_argument(alpha):
    kernel, x = MittagLefflerKernel(alpha, 2.0), np.array([1e-12, 0.01, 1, 9, 40, 1e4, 1e12])
    np.testing.assert_allclose(kernel(2 * x), [exact(alpha, t) for t in x], rtol=1e-11)
    twice = [4 * exact(alpha, t, 2) for t in x]
    np.testing.assert_allclose(kernel.twice_integrated(2 * x), twice, rtol=1e-12)
    assert kernel(0.0) == 1


@pytest.mark.parametrize("error", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("alpha", [*ALPHAS, 1.0])
def test_few_exponentials_stand_for_it(alpha, error):
    kernel, ages = MittagLefflerKernel(alpha, 0.3), np.geomspace(1e-4, 1e3, 200)
    sums = Exponentials([kernel], error)
    sums.cover(ages[0], ages[-1])
    found = np.exp(-np.outer(ages, sums.rates)) @ sums.weights[0]
    np.testing.assert_allclose(found, kernel(ages), atol=3 * error, rtol=0)
    assert len(sums.rates) < 100
