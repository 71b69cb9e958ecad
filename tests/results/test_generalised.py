import numpy as np
import pytest
from scipy import special, stats

import modelkit as mk
from modelkit import Model, ModelError, ModelWarning
from tests.support import assert_close

DATA = mk.testing.example_data()
DRAWS = {
    "poisson": lambda rng, mu: rng.poisson(mu),
    "negbin": lambda rng, mu: rng.negative_binomial(3, 3 / (3 + mu)),
    "gamma": lambda rng, mu: rng.gamma(2, mu / 2),
    "inverse_gaussian": lambda rng, mu: rng.wald(mu, 200),
    "gaussian": lambda rng, mu: rng.normal(mu, 3),
}


def test_an_interval_for_the_mean_is_the_links_interval_carried_over():
    fit = Model("event ~ x", DATA, family="binomial").fit()
    on_link = fit.predict_interval({"x": [1, 30]}, scale="link")
    rows = np.array([[1, 1], [1, 30]])
    se = np.sqrt(np.diag(rows @ fit.cov_params().to_numpy() @ rows.T))
    assert_close(on_link["upr"], rows @ fit.params + stats.norm.ppf(0.975) * se)
    assert_close(fit.predict_interval({"x": [1, 30]})[["lwr", "upr"]], special.expit(on_link[["lwr", "upr"]]))


def test_an_interval_stops_where_the_link_breaks_off():
    fit = Model("y ~ x", DATA, family="gamma").fit()
    pole = -fit.params["(Intercept)"] / fit.params["x"]
    near = fit.predict_interval({"x": [pole - 0.1]}).iloc[0]
    assert 0 < near.lwr < near.fit < near.upr == np.inf
    with pytest.warns(ModelWarning, match="no valid gamma mean in 1 row"):
        assert fit.predict_interval({"x": [1, pole + 1]}).lwr.isna().tolist() == [False, True]


@pytest.mark.parametrize("family", DRAWS)
def test_prediction_intervals_cover_and_simulations_vary_as_the_model_says(family):
    rng = np.random.default_rng(3)
    x = rng.uniform(size=4000)
    fit = Model("y ~ x", {"x": x, "y": DRAWS[family](rng, np.exp(4 + x))}, family=family, link="log").fit()
    interval = fit.predict_interval({"x": [0.5]}, kind="prediction", alpha=0.2).iloc[0]
    new = DRAWS[family](rng, np.full(20_000, np.exp(4.5)))
    assert_close([(new < interval.lwr).mean(), (new > interval.upr).mean()], [0.1, 0.1], atol=0.02)
    mu, draws = fit.fittedvalues.to_numpy(), fit.simulate(seed=1)["sim_1"].to_numpy()
    assert_close(np.mean((draws - mu) ** 2 / fit.family.variance(mu)), fit.scale, rtol=0.1)


def test_a_new_count_allows_for_the_uncertain_mean():
    fit = Model("k ~ 1", {"k": [9, 11]}, family="poisson").fit()
    interval = fit.predict_interval(kind="prediction").iloc[0]
    assert_close(interval[["lwr", "upr"]], stats.nbinom(20, 2 / 3).interval(0.95))  # Poisson with a Γ(20, 2) mean


@pytest.mark.parametrize(
    ("formula", "family", "scale", "message"),
    [
        ("event ~ x", "binomial", "response", "0 or 1"),
        ("count ~ x", "quasipoisson", "response", "no distribution"),
        ("count ~ x", "poisson", "link", "own scale"),
    ],
)
def test_prediction_intervals_without_a_meaning_are_refused(formula, family, scale, message):
    with pytest.raises(ModelError, match=message):
        Model(formula, DATA, family=family).fit().predict_interval(kind="prediction", scale=scale)
