import math

import numpy as np
import pytest
from scipy import stats

from modelkit.stats import sign_test

X = np.random.default_rng(5).normal(size=40)


@pytest.mark.parametrize("quantile", [0.25, 0.5, 0.8])
@pytest.mark.parametrize("side", ["less", "greater", "two-sided"])
def test_the_sign_test_agrees_with_scipy_s_test_of_a_quantile(quantile, side):
    ours = sign_test(X, value=0.1, quantile=quantile, alternative=side, alpha=0.1)
    theirs = stats.quantile_test(X, q=0.1, p=quantile, alternative=side)
    assert ours.conf_int == tuple(theirs.confidence_interval(0.9))
    if side != "two-sided" or quantile == 0.5:  # scipy doubles a tail, where R's binomial test does not
        assert ours.pvalue == pytest.approx(theirs.pvalue)


def test_pairs_that_are_equal_are_left_out():
    test = sign_test([2, 3, 4, 5, 1], [1, 1, 1, 1, 1])
    assert (test.statistic, test.pvalue) == (4, 2 / 16)
    assert test.conf_int == (-math.inf, math.inf)  # five values hold the median with a probability of only 15/16
