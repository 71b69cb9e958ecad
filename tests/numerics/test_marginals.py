import numpy as np
from scipy import stats

from modelkit.numerics.marginals import Marginals
from tests.support import assert_close

WEIGHTS, MEANS = np.array([0.2, 0.8]), np.array([[0.0, -30, 1], [1, 5, 1]])
VARIANCES = np.array([[1.0, 0.01, 4], [9, 2, 4]])
LEVELS = np.array([0.001, 0.1, 0.5, 0.975])


def test_quantiles_invert_the_distribution_of_a_mixture():
    points = Marginals(WEIGHTS, MEANS, VARIANCES).quantiles(LEVELS)
    below = [WEIGHTS @ stats.norm.cdf(point, MEANS, np.sqrt(VARIANCES)) for point in points]
    assert_close(below, np.repeat(LEVELS, 3), rtol=1e-6)


def test_a_skewed_component_has_the_moments_asked_for():
    one = Marginals(np.ones(1), np.full((1, 3), 2.0), np.full((1, 3), 4.0), np.array([-0.3, 0, 0.3]))
    for marginals, variance in ((one, 4), (one.with_noise(np.array([5.0])), 9)):
        moments = [sum(w @ (x - 2) ** power for w, x in marginals.nodes()) for power in (1, 2, 3)]
        assert_close(moments, [[0] * 3, [variance] * 3, [-2.4, 0, 2.4]], rtol=0.01, atol=1e-6)


def test_even_points_share_the_quantiles_of_a_skewed_mixture():
    mixture = Marginals(WEIGHTS, MEANS, VARIANCES, np.array([0.6, -0.5, -0.9]))
    points = mixture.spread_evenly(20_000)
    assert_close([(points < point).mean(axis=0) for point in mixture.quantiles(LEVELS)], np.repeat(LEVELS, 3), 0, 5e-4)
    assert_close([points.mean(axis=0), points.std(axis=0)], [mixture.mean, mixture.sd], rtol=2e-3, atol=2e-3)
