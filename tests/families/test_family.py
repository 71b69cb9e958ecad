import numpy as np
import pytest
from scipy import optimize, stats

from modelkit.families.family import FAMILIES, Outcome, make_family
from modelkit.families.theta import ThetaLikelihood
from tests.support import assert_close

PAIRS = [(name, link) for name, family in FAMILIES.items() for link in family.links]


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_scores_and_weights_are_the_derivatives_of_the_deviance(name, link):
    family, mu, weights = make_family(name, link), np.array([0.1, 0.5, 0.8]), np.array([1, 2, 5.0])
    outcome, eta = Outcome(np.array([0.3, 0.2, 1]), weights), family.link.link(mu)
    terms = family.row_terms(outcome, eta)
    assert_close(terms.deviances.sum(), family.deviance(outcome, mu))
    below, above = (family.row_terms(outcome, eta + step) for step in (-1e-5, 1e-5))
    assert_close(terms.scores, (below.deviances - above.deviances) / 4e-5, rtol=1e-5)
    assert_close(family.scores(outcome, eta), terms.scores)
    below, above = (family.scores(Outcome(mu, weights), eta + step) for step in (-1e-5, 1e-5))
    assert_close(terms.weights, (below - above) / 2e-5, rtol=1e-5)
    assert family.has_edge == (not np.isfinite(deviance_around_zero(family)))


def deviance_around_zero(family):
    with np.errstate(all="ignore"):
        return family.row_terms(Outcome(np.full(3, 0.5), np.ones(3)), np.array([-2, 0, 2.0])).deviances.sum()


@pytest.mark.parametrize(("theta", "mean"), [(0.05, 3), (4, 3), (5000, 20_000)])
def test_theta_maximises_the_likelihood(theta, mean):
    y = np.random.default_rng(1).negative_binomial(theta, theta / (theta + mean), 500)

    def minus_log_likelihood(log_theta):
        return -stats.nbinom.logpmf(y, np.exp(log_theta), 1 / (1 + mean / np.exp(log_theta))).sum()

    best = optimize.minimize_scalar(minus_log_likelihood, (np.log(theta), np.log(theta) + 0.1))
    found = ThetaLikelihood(Outcome(y.astype(float), np.ones(500))).maximise(np.full(500, float(mean)))
    assert_close(found, np.exp(best.x), rtol=1e-4)
