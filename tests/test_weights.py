"""Kernels, weights and the history, against high precision and against each other."""

from vide_fem._errors import InputError
from vide_fem._time.crank_nicolson.history import History
from vide_fem._time.crank_nicolson.weights import own_weights, past_weights
from vide_fem._time.grids import Graded, graded_times
from vide_fem._time.kernels import PronyKernel, TemperedKernel

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

pytestmark = pytest.mark.serial


def precise_weight(alpha, kappa, n_end, n_start, p_end, p_start):
    """The four-term difference, with enough digits to survive its cancellation."""
    with mpmath.workdps(150 + int(kappa * max(n_start - p_end, 0) / 2)):
        a, rate = mpmath.mpf(alpha), mpmath.mpf(kappa)

        def K(late, early):
            t = mpmath.mpf(late) - mpmath.mpf(early)
            if t <= 0:
                return 0
            return t ** (1 + a) * mpmath.hyp1f1(a, a + 2, -rate * t) / mpmath.gamma(a + 2)

        total = K(n_end, p_start) - K(n_end, p_end) - K(n_start, p_start) + K(n_start, p_end)
        return float(total / (mpmath.mpf(n_end) - mpmath.mpf(n_start)))


@pytest.mark.parametrize("alpha", [0.01, 0.5, 0.99, 1.0])
@pytest.mark.parametrize("kappa", [0, 1e-12, 1, 1e4])
def test_weights_match_high_precision(alpha, kappa):
    kernels = [TemperedKernel(alpha, kappa)]
    for gamma, N in [(1, 8), (4, 4096), (6, 10**6), (1.5, 10**6)]:
        for n in (1, 2, 3, N // 2, N):
            for p in {p for p in (1, 2, n // 2, n - 2, n - 1, n) if 1 <= p <= n}:
                ends = [(i / N) ** gamma for i in (n, n - 1, p, p - 1)]
                k_n, gap, k_p = -np.diff(ends)[:, None]
                if kappa * gap[0] > 600:
                    assert 0 <= past_weights(kernels, gap, k_n, k_p)[0, 0] < 1e-250
                    continue
                got = own_weights(kernels, k_n) if p == n else past_weights(kernels, gap, k_n, k_p)
                assert got[0, 0] == pytest.approx(
                    precise_weight(alpha, kappa, *ends), rel=1e-12, abs=0
                )


class Subclassed(TemperedKernel):
    """Takes the route of a user's kernel."""


@given(st.floats(0.01, 0.99), st.floats(-3, 3), st.floats(-9, 0), st.floats(-9, 0), st.booleans())
def test_weights_of_a_users_kernel(alpha, log_kappa, log_k_n, log_k_p, touching):
    kappa, p_end = 10**log_kappa, 10**log_k_p
    n_start = p_end if touching else p_end + 0.01
    ends = [n_start + 10**log_k_n, n_start, p_end, 0.0]
    k_n, gap, k_p = -np.diff(ends)[:, None]
    got = past_weights([Subclassed(alpha, kappa)], gap, k_n, k_p)[0, 0]
    assert got == pytest.approx(precise_weight(alpha, kappa, *ends), rel=1e-12, abs=0)


def sums(history, times, values, terms, forecast=True):
    out, result = np.empty((terms, values.shape[1])), []
    for n, value in enumerate(values, 1):
        history.read(times[n:] if forecast else times[n : n + 1], out)
        result.append(out.copy())
        history.commit(times[n], value)
    return np.array(result)


@given(
    alpha=st.floats(0.01, 0.99),
    kappa=st.sampled_from([0, 1e-12, 2, 3000]),
    gamma=st.floats(1, 6),
    T=st.sampled_from([1e-6, 1, 1e6]),
    error=st.sampled_from([1e-5, 1e-9, 1e-13]),
    forecast=st.booleans(),
)
def test_compressed_sums_match_full_sums(alpha, kappa, gamma, T, error, forecast):
    kernels = [TemperedKernel(alpha, kappa / T), TemperedKernel(0.4), PronyKernel([1, 2], [0, 5])]
    times = graded_times(Graded(T, 90, gamma, [0.4 * T]), 0)
    values = np.column_stack([np.ones(90), np.random.default_rng(0).uniform(-1, 1, 90)])
    full = sums(History(kernels, 2, None), times, values, 3)
    short = sums(History(kernels, 2, error), times, values, 3, forecast)
    size = np.maximum.accumulate(full[:, :, :1])
    assert np.all(np.abs(short - full) <= (2 * error + 1e-13) * size)


def test_stored_vectors_grow_as_log_n_and_terms_share_them():
    def stored(N, alphas):
        history = History([TemperedKernel(a, 1.0) for a in alphas], 1, 3e-9)
        sums(history, graded_times(Graded(1, N), 0.3), np.ones((N, 1)), len(alphas))
        return history.peak_vectors

    assert stored(500, [0.3]) == stored(500, [0.3, 0.5, 0.9]) < 50
    assert stored(5000, [0.3]) <= stored(500, [0.3]) + 7


def test_reading_leaves_the_history_untouched():
    kernels, times = [TemperedKernel(0.3, 1.0)], np.linspace(0, 1, 61)
    values = np.random.default_rng(1).uniform(size=(60, 3))
    expected = sums(History(kernels, 3, None), times, values, 1)
    history, out = History(kernels, 3, 1e-13), np.empty((1, 3))
    for n, value in enumerate(values, 1):
        history.read([times[n] + 7.0], out)
        history.read(times[n:], out)
        np.testing.assert_allclose(out, expected[n - 1], rtol=1e-12)
        history.commit(times[n], value)


def test_inconsistent_kernels_are_refused():
    class WrongIntegral(TemperedKernel):
        def twice_integrated(self, t):
            return 2 * super().twice_integrated(t)

    class WrongDensity(TemperedKernel):
        def density(self, s):
            return 2 * super().density(s)

    for kind, cause in [(WrongIntegral, "twice_integrated"), (WrongDensity, "density")]:
        with pytest.raises(InputError, match=cause):
            sums(History([kind(0.5)], 1, 1e-9), np.linspace(0, 1, 41), np.ones((40, 1)), 1)
