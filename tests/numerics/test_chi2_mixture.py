import numpy as np
import pytest
from scipy import integrate, stats

from modelkit.numerics.chi2_mixture import mixture_pvalue
from tests.support import assert_close


@pytest.mark.parametrize("count", [1, 7, 150])
@pytest.mark.parametrize("tail", [0.9999, 0.5, 1e-3, 1e-40])
def test_equal_weights_give_chi_squared_and_f(count, tail):
    weights = np.full(count, 1e-5)
    assert_close(mixture_pvalue(1e-5 * stats.chi2.isf(tail, count), weights), tail, rtol=1e-6)
    for df in (1, 12, 10_000):
        f = stats.f.isf(max(tail, 1e-12), count, df)
        assert_close(mixture_pvalue(1e-5 * count * f, weights, df), stats.f.sf(f, count, df), rtol=1e-6)


@pytest.mark.parametrize("x", [0.01, 3, 200])
def test_pairs_of_weights_give_a_sum_of_exponentials(x):
    wanted = (3 * np.exp(-x / 6) - 0.5 * np.exp(-x)) / 2.5
    assert_close(mixture_pvalue(x, np.array([3, 3, 0.5, 0.5])), wanted, rtol=1e-7)


@pytest.mark.parametrize("x", [0.2, 0.5, 30])
def test_one_large_weight_among_many_small_ones(x):
    small = stats.chi2(500, scale=1e-3)
    wanted = integrate.quad(lambda s: small.pdf(s) * stats.chi2.sf(x - s, 1), 0.3, 0.8, points=[min(x, 0.8)])[0]
    assert_close(mixture_pvalue(x, np.r_[1, np.full(500, 1e-3)]), wanted, rtol=1e-5)
