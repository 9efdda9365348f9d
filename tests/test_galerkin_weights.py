"""The step matrices and the history of polynomials, against closed forms in high precision."""

from vide_fem._time.galerkin.history import History
from vide_fem._time.galerkin.weights import own_matrices, past_matrices
from vide_fem._time.grids import Graded, graded_times
from vide_fem._time.kernels import PronyKernel, TemperedKernel

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.serial


def precise_matrix(kernel, degree, new, old):
    """By parts, an entry is a sum of the kernel's repeated integrals at the four corners."""
    stages = range(degree + 1)

    def edge(step, side):
        """The derivatives of each orthonormal Legendre polynomial at one end of a step."""
        k, f = mpmath.mpf(step[1]) - mpmath.mpf(step[0]), mpmath.factorial
        at_end = [
            [f(m + i) / f(i) / f(m - i) / k**i if i <= m else 0 for i in stages] for m in stages
        ]
        sign = 2 * side - 1
        return mpmath.matrix(
            [
                [mpmath.sqrt(2 * m + 1) * sign ** (m + i) * at_end[m][i] for i in stages]
                for m in stages
            ]
        )

    def integrated(times, age):
        a = mpmath.mpf(kernel.alpha)
        series = mpmath.hyp1f1(a, a + times, -kernel.kappa * age) / mpmath.gamma(a + times)
        return age ** (a + times - 1) * series

    with mpmath.workdps(250):
        total = mpmath.zeros(degree + 1)
        for late, early in np.ndindex(2, 2):
            age = max(mpmath.mpf(new[late]) - mpmath.mpf(old[early]), 0)
            K = [integrated(n + 2, age) for n in range(2 * degree + 1)]
            corner = mpmath.matrix([[(-1) ** i * K[i + j] for j in stages] for i in stages])
            total -= (-1) ** (late + early) * edge(new, late) * corner * edge(old, early).T
        return np.array((total / (mpmath.mpf(new[1]) - mpmath.mpf(new[0]))).tolist(), dtype=float)


@settings(max_examples=20)
@given(
    kernel=st.builds(TemperedKernel, st.floats(0.01, 1), st.sampled_from([0, 1, 300])),
    degree=st.integers(1, 8),
    exponents=st.tuples(st.integers(-24, 0), st.integers(-24, 0)),
    gap=st.sampled_from([0, 2**-20, 2**-5]),
)
def test_matrices_match_high_precision(kernel, degree, exponents, gap):
    k, before = 2.0 ** np.array(exponents)
    new = (before + gap, before + gap + k)
    own = own_matrices([kernel], degree, k)[0]
    past = past_matrices([kernel], degree, k, np.array([gap]), np.array([before]))[0, :, 0]
    for found, old in ((own, new), (past, (0.0, before))):
        expected = precise_matrix(kernel, degree, new, old)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * np.abs(expected).max())


@settings(max_examples=15)
@given(
    alpha=st.floats(0.01, 0.99),
    kappa=st.sampled_from([0, 2, 3000]),
    degree=st.integers(1, 8),
    T=st.sampled_from([1e-6, 1, 1e6]),
    error=st.sampled_from([1e-5, 1e-9, 1e-12]),
)
def test_compressed_sums_match_full_sums(alpha, kappa, degree, T, error):
    kernels = [TemperedKernel(alpha, kappa / T), PronyKernel([1, 2], [0, 5 / T])]
    histories = [History(kernels, degree, 2, x) for x in (None, error)]
    chance, out, size = np.random.default_rng(0), np.empty((2, 2, degree + 1, 2)), 0.0
    for end in graded_times(Graded(T, 24, 5.0, [0.4 * T]), 0)[1:]:
        U = np.column_stack([np.eye(degree + 1)[0], chance.uniform(-1, 1, degree + 1)])
        histories[1].read(3 * end, out[1])  # A rejected step.
        for history, sums in zip(histories, out, strict=True):
            own = history.read(end, sums)
            history.commit(end, U)
        size = np.maximum(size, out[0, :, :1, :1] + own[:, :1, :1])
        assert np.all(np.abs(out[1] - out[0]) <= (3 * error + 1e-13) * size)
