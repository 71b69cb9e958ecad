import numpy as np
import pytest
from scipy import special, stats

import modelkit as mk
from tests.support import assert_close

DATA = mk.testing.example_data()[:40]
PROPER = {"coef_prior": (0.5, 2), "scale_prior": (2, 1)}


def inla(formula, data=DATA, **options):
    return mk.Model(formula, data, method="INLA", **options).fit()


def evidence(*columns):
    """y is normal given the error variance, which is integrated out on a grid."""
    X, logs = np.column_stack([np.ones(40), *columns]), np.arange(-3, 3, 0.1)
    given = [
        stats.multivariate_normal.logpdf(DATA.y, X.sum(axis=1) / 2, 4 * X @ X.T + np.exp(v) * np.eye(40)) for v in logs
    ]
    return special.logsumexp(given + stats.gamma.logpdf(np.exp(-logs), 2) - logs) + np.log(0.1)


def test_the_factor_is_the_ratio_of_marginal_likelihoods():
    big, small = inla("y ~ x + z", **PROPER), mk.Model("y ~ x", DATA, method="MCMC", draws=200, seed=1, **PROPER).fit()
    assert_close(big.log_marginal, evidence(DATA.x, DATA.z), rtol=0, atol=1e-3)
    assert_close(mk.bayes_factor(big, small), np.exp(evidence(DATA.x, DATA.z) - evidence(DATA.x)), rtol=0.01)
    assert_close(mk.bayes_factor(small, big, log=True), small.log_marginal - big.log_marginal)


def test_a_shared_flat_prior_is_the_limit_of_a_wide_one_however_it_is_coded():
    curve, wide = "s(x, bs = 'ps', a = 1, b = 0.1)", {"coef_prior": (0, 1e4)}
    limit = mk.bayes_factor(inla(f"y ~ x + {curve}", **wide), inla("y ~ x", **wide))
    assert_close(mk.bayes_factor(inla(f"y ~ {curve}"), inla("y ~ I(7 * x + 1)")), limit, rtol=1e-3)


def test_a_vague_prior_in_only_one_fit_is_reported():
    with pytest.warns(mk.ModelWarning, match=r"default prior for s\(id\)"):
        mk.bayes_factor(inla("y ~ (1 | id)"), inla("y ~ 1"))


def test_meaningless_factors_are_refused():
    line = inla("y ~ x", **PROPER)
    for first, second, words in (
        (inla("y ~ x"), inla("y ~ z"), "coef_prior"),
        (inla("y ~ x"), line, "coef_prior"),
        (inla("y ~ s(x)", **PROPER), line, r"x \+ s\(x\)"),
        (inla("event ~ 1", family="binomial"), inla("event ~ 1", family="binomial", link="probit"), "coef_prior"),
        (inla("count ~ 1", family="poisson"), inla("count ~ 1"), "probabilities"),
        (mk.Model("y ~ x", DATA).fit(), line, "needs a marginal likelihood"),
        (inla("y ~ x", DATA[1:], **PROPER), line, "different rows"),
        (inla("y ~ x", coef_prior=(0, 1e-3), scale_prior=(1e4, 1)), line, "log=True"),
    ):
        with pytest.raises(mk.ModelError, match=words):
            mk.bayes_factor(first, second)
