"""Bayesian kriging of a Gaussian response, against a posterior that is summed on a grid."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import modelkit as mk
from modelkit.spatial import Exponential
from tests.support import assert_close

DATA, TARGET, XY = mk.datasets.load("meuse")[::5], mk.datasets.load("meuse_grid")[1000:1001], ["x", "y"]
PRIORS = {"nugget": (0.005, 0.5), "psill": (0.1, 2)}


def sampled(**options):
    options = {"covariance": Exponential(range=400), "priors": PRIORS, "seed": 1} | options
    return mk.Model("log(zinc) ~ 1", DATA, "krige", coords=XY, method="MCMC", **options).fit(progress=False)


def given(nugget, psill):
    """The log posterior of the log variances, and the target's kriging mean and variance."""
    y, ones = np.log(DATA.zinc.to_numpy()), np.ones(len(DATA))
    precision = np.linalg.inv(psill * np.exp(-cdist(DATA[XY], DATA[XY]) / 400) + nugget * np.eye(len(y)))
    information, towards = precision.sum(), psill * np.exp(-cdist(DATA[XY], TARGET[XY])[:, 0] / 400)
    mean = ones @ precision @ y / information
    log_density = (np.linalg.slogdet(precision)[1] - np.log(information) - (y - mean) @ precision @ (y - mean)) / 2
    for value, (low, high) in zip((nugget, psill), np.log(list(PRIORS.values())), strict=True):
        log_density += stats.norm.logpdf(np.log(value), (low + high) / 2, (high - low) / 3.92)
    weights = precision @ towards
    return log_density, mean + weights @ (y - mean), psill - weights @ towards + (1 - weights.sum()) ** 2 / information


def test_the_posterior_and_a_prediction_agree_with_quadrature():
    grid = np.array([(a, b) for a in np.geomspace(3e-4, 2, 25) for b in np.geomspace(0.02, 5, 25)])
    log_density, means, variances = np.array([given(*point) for point in grid]).T
    weights = np.exp(log_density) / np.exp(log_density).sum()
    fit = sampled(chains=2, draws=2000)
    logs = np.log([fit.draws["Nugget"].ravel(), fit.draws["Partial sill"].ravel()])
    centre = weights @ np.log(grid)
    assert_close(logs.mean(axis=1), centre, rtol=0, atol=0.08)
    assert_close(logs.std(axis=1), np.sqrt(weights @ (np.log(grid) - centre) ** 2), rtol=0.08)
    got = fit.predict_interval(TARGET).iloc[0]
    assert_close(got["fit"], weights @ means, rtol=0, atol=0.01)
    assert_close(weights @ stats.norm.cdf(got["upr"], means, np.sqrt(variances)), 0.975, rtol=0, atol=0.004)


def test_a_seed_repeats_the_run_and_short_chains_warn():
    with pytest.warns(mk.ModelWarning, match="Raise draws"):
        first, second = (sampled(draws=20, burnin=10) for _ in range(2))
    assert first.posterior.equals(second.posterior)
    assert "Nugget: log-normal, 95% between 0.005 and 0.5" in str(first.summary())


def test_a_prior_for_a_given_parameter_is_refused():
    with pytest.raises(mk.ModelError, match="'range', which this covariance does not estimate"):
        sampled(priors={"range": (1, 2)})


def test_chains_that_cannot_be_kept_are_refused():
    with pytest.raises(mk.ModelError, match="GB of memory"):
        sampled(draws=10**12)


@pytest.mark.filterwarnings("ignore:The chains")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_new_observations_are_simulated_from_the_predictive_distribution(family):
    """Twelve rows leave the nugget uncertain, so its median cannot stand for it."""
    x = np.arange(12.0)
    z = np.random.default_rng(1).normal(size=12) + np.sin(x / 2)
    data = {"x": x, "z": z if family == "gaussian" else np.rint(200 * np.exp(z / 4))}
    model = mk.Model("z ~ 1", data, "krige", coords="x", family=family, method="MCMC", chains=1, draws=200, seed=1)
    fit, new = model.fit(progress=False), {"x": [3.0]}
    draws = fit.simulate(new, n=40_000, seed=1, kind="prediction").to_numpy()
    wanted = fit.predict_interval(new, kind="prediction").iloc[0]
    assert_close(draws.std(), wanted["se"], rtol=0.03)
    assert_close([np.mean(draws < wanted["lwr"]), np.mean(draws > wanted["upr"])], [0.025, 0.025], rtol=0.15)
