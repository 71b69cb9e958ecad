"""MCMC and INLA against JAGS, quadrature and closed forms."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import modelkit as mk
from tests.quadrature import teaching
from tests.support import assert_close, frame, r_answers

JAGS = r_answers("bayes")
DATA = frame(JAGS["data"])
CELLS = [(j % 4, j // 4) for j in range(12)]
MAP = {
    str(i + 1): [str(j + 1) for j in range(12) if np.abs(np.subtract(CELLS[i], CELLS[j])).sum() == 1] for i in range(12)
}
HITS, SPLINE = "cbind(hits, trials - hits) ~ z", "s(x, bs='ps', a=1, b=0.1)"
CASES = {
    "weighted": ("y ~ z + s(x, bs='ps') + (1 | id)", {"weights": "w"}),
    "crossed": ("count ~ z + offset(log(u)) + (1 | id) + f(item, a=1, b=0.1)", {"family": "poisson"}),
    "field": (f"{HITS} + {SPLINE} + s(region, bs='mrf')", {"family": "binomial", "neighbors": MAP}),
    "probit": (f"{HITS} + f(id, a=1, b=0.1)", {"family": "binomial", "link": "probit", "coef_prior": (0.5, 0.2)}),
    "many": (
        f"y ~ z + {SPLINE} + s(region, bs='mrf', a=1, b=0.1) + (1 | id) + f(item, a=1, b=0.1) + (1 | pair)",
        {"neighbors": MAP, "scale_prior": (2, 1)},
    ),
    "binary": ("event ~ z + f(pair, a=2, b=2)", {"family": "binomial"}),
}
HOW = {"INLA": {"method": "INLA"}, "MCMC": {"method": "MCMC", "chains": 2, "draws": 700, "burnin": 150, "seed": 1}}
SLACK = {"INLA": 1, "MCMC": 20}  # Monte Carlo's errors, as a multiple of those of INLA's quadrature
both_methods = pytest.mark.parametrize("method", HOW)


def fitted(formula, data, method, **options):
    return mk.Model(formula, data, **HOW[method], **options).fit(progress=False)


@pytest.mark.parametrize(
    ("case", "method"), [(case, method) for case in CASES for method in HOW if (case, method) != ("binary", "INLA")]
)
def test_the_posterior_is_that_of_jags(case, method):
    """Errors are in posterior sds. Monte Carlo's standard errors are up to 0.03 for JAGS, and 0.06 for our chains."""
    fit, jags = fitted(CASES[case][0], DATA, method, **CASES[case][1]), JAGS[case]
    slack = {"INLA": 0.1, "MCMC": 0.2}[method]
    wanted, means = np.array(jags["posterior"]), np.array(jags["mu"])
    errors = (fit.posterior.to_numpy()[:, :5] - wanted) / wanted[:, [1]]
    assert np.abs(errors[:, [0, 3]]).max() < slack
    assert np.abs(errors[:2, 1]).max() < 0.75 * slack
    assert np.abs(errors[:2, [2, 4]]).max() < 2 * slack
    errors = (fit.predict_interval(DATA[:10]).to_numpy() - means[:, [0, 1, 2, 4]]) / means[:, [1]]
    assert (np.abs(errors).max(axis=0) < slack * np.array([1, 1, 2.5, 2.5])).all()
    assert_close([fit.dic, fit.p_dic], jags["criteria"][:2], rtol=0, atol=1.5)
    assert_close(fit.waic, jags["criteria"][2], rtol=0, atol=0.1 * fit.p_waic)  # a sum of variances, and so noisier
    assert_close(fit.fittedvalues, fit.predict(DATA))
    assert_close([*fit.params, *fit.variances], fit.posterior["mean"][: 2 + len(fit.variances)])
    assert_close(fit.bse, fit.posterior["sd"][:2])


def test_inla_warns_where_it_is_weak():
    with pytest.warns(mk.ModelWarning, match="average only 3 trials"):
        fitted(CASES["binary"][0], DATA, "INLA", family="binomial")
    with pytest.warns(mk.ModelWarning, match="x is too skewed"):
        fitted("y ~ x", {"x": [0, 0, 0, 1, 1, 1, 9], "y": [0, 1, 0, 0, 0, 1, 0]}, "INLA", family="poisson")


def test_the_teaching_examples_have_their_values_by_quadrature():
    exact = json.loads(teaching.ANSWERS.read_text("utf-8"))
    formula = 'sqrt(y) ~ belt + sx(trend, bs="rw1", a=1, b=0.0005) + sx(seasonal, bs="season", a=1, b=0.1)'
    fit = fitted(formula, mk.datasets.load("Drivers"), "INLA", scale_prior=(4, 4))
    got = [fit.params["belt"], fit.bse["belt"], *fit.variances, fit.scale, fit.p_dic]
    assert_close(got, list(exact["Drivers"].values()), rtol=0.002)
    fit = fitted("cbind(r, n - r) ~ (1 | hospital)", mk.datasets.load("Surg"), "INLA", family="binomial")
    got = [*fit.params, *fit.bse, *fit.variances, fit.dic, *fit.conf_int().iloc[0]]
    assert_close(got, list(exact["Surg"].values()), rtol=0.01)


@both_methods
def test_a_regression_with_a_vague_prior_has_least_squares_intervals(method):
    data, new = DATA[:25], DATA[25:30]
    fit, lm = fitted("y ~ z + x", data, method, scale_prior=(1e-9, 1e-9)), mk.Model("y ~ z + x", data).fit()
    slack = 0.012 * SLACK[method]
    assert_close((fit.conf_int(0.1) - lm.conf_int(0.1)).T / lm.bse, np.zeros(6), atol=slack)
    for kind in ("confidence", "prediction"):
        got, wanted = (each.predict_interval(new, kind) for each in (fit, lm))
        assert_close((got - wanted)[["fit", "lwr", "upr"]].T / wanted["se"], np.zeros(15), atol=slack)
        assert_close(got["se"], wanted["se"] * np.sqrt(22 / 20), rtol=slack / 4)
    scale = stats.invgamma(11, scale=11 * lm.scale)
    wanted = [scale.mean(), scale.std(), *scale.ppf([0.025, 0.5, 0.975])]
    assert_close(fit.posterior.loc["scale"][:5], wanted, rtol=slack / 2)
    X = np.column_stack([np.ones(25), data.z, data.x])
    evidence = (
        np.log(1e-9) + special.gammaln(11) - 11 * np.log(22 * np.pi * lm.scale) - np.linalg.slogdet(X.T @ X)[1] / 2
    )
    assert_close(fit.log_marginal, evidence, rtol=0, atol=0.01)


@both_methods
def test_counts_have_their_conjugate_predictive_distributions(method):
    """A flat prior on the scale of the link is the limit of the gamma and of the beta prior."""
    counts, exposure = np.array([3, 9, 4, 6]), np.array([1.0, 2, 1, 2])
    fit = fitted("y ~ offset(log(u))", {"y": counts, "u": exposure}, method, family="poisson")
    exact, ahead = stats.nbinom(22, 6 / (6 + np.array([1, 500]))), pd.DataFrame({"u": [1, 500]})
    wanted = np.transpose([exact.mean(), exact.std(), exact.ppf(0.05), exact.ppf(0.95)])
    assert_close(fit.predict_interval(ahead, "prediction", 0.1), wanted, rtol={"INLA": 0.02, "MCMC": 0.04}[method])
    evidence = special.gammaln(22) - 22 * np.log(6) + np.sum(counts * np.log(exposure) - special.gammaln(counts + 1))
    assert_close(fit.log_marginal, evidence, rtol=0, atol=0.02)
    assert_close(fit.simulate(1500, seed=1).var(axis=1).iloc[1], stats.nbinom(22, 6 / 8).var(), rtol=0.12)

    fit = fitted("cbind(y, n - y) ~ 1", {"y": counts, "n": [20, 50, 10, 40]}, method, family="binomial")
    exact, got = stats.betabinom(50, 22, 98), fit.predict_interval(kind="prediction", alpha=0.1).iloc[1]
    assert_close(50 * got, [exact.mean(), exact.std(), *exact.ppf([0.05, 0.95])], rtol=0.02)


@cache
def one_way():
    """A posterior with two peaks in the groups' variance, on a dense grid: the two variances, weights and log p(y)."""
    groups = np.repeat(np.arange(10), 4)
    y = np.random.default_rng(4).normal(size=10)[groups] * 0.85 + np.random.default_rng(5).normal(size=40)
    tau, phi = np.meshgrid(np.exp(np.arange(-14, 5, 0.04)), np.exp(np.arange(-2.5, 2.5, 0.04)))
    means = y.reshape(10, 4).mean(axis=1)
    within, between = np.sum((y - means[groups]) ** 2), 4 * np.sum((means - y.mean()) ** 2)
    logs = -(30 * np.log(phi) + within / phi + 9 * np.log(phi + 4 * tau) + between / (phi + 4 * tau)) / 2
    logs += stats.gamma.logpdf(1 / tau, 1, scale=1 / 5e-4) + stats.gamma.logpdf(1 / phi, 1) - np.log(tau * phi)
    evidence = special.logsumexp(logs) + 2 * np.log(0.04) - 39 / 2 * np.log(2 * np.pi) - np.log(40) / 2
    return pd.DataFrame({"y": y, "g": groups}), tau, phi, special.softmax(logs), evidence


@both_methods
def test_both_peaks_of_a_posterior_count_in_the_prediction_for_a_new_group(method):
    data, tau, phi, weights, evidence = one_way()
    assert 0.1 < weights[tau < 0.03].sum() < 0.9
    fit, slack = fitted("y ~ f(g, param = c(1, 5e-4))", data, method, scale_prior=(1, 1)), 0.006 * SLACK[method]
    assert_close([*fit.variances, fit.scale], [np.sum(weights * tau), np.sum(weights * phi)], rtol=slack)
    assert_close(fit.log_marginal, evidence, rtol=0, atol=slack / 2)
    of_mean = (phi + 4 * tau) / 40
    for kind, random, variance in (
        ("confidence", "population", of_mean),
        ("confidence", "new", of_mean + tau),
        ("prediction", "population", of_mean + tau + phi),
    ):
        got = fit.predict_interval({"g": [99]}, kind, random=random).iloc[0]
        assert_close(got["se"], np.sqrt(np.sum(weights * variance)), rtol=slack)
        above = np.sum(weights * stats.norm.sf(got["upr"], data.y.mean(), np.sqrt(variance)))
        assert_close(above, 0.025, rtol=3 * slack)


@pytest.mark.filterwarnings("ignore::modelkit.ModelWarning")  # the chains are short
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_parameters_drawn_from_the_prior_have_uniform_ranks_among_the_draws(family):
    """Simulation-based calibration (Talts and others 2018)."""
    rng, groups, x, ranks = np.random.default_rng(1), np.repeat(np.arange(6), 2), np.tile([-1.0, 1.0], 6), []
    options = {"family": family, "coef_prior": (0.3, 0.6), **({"scale_prior": (3, 2)} if family == "gaussian" else {})}
    for _ in range(50):
        coef, variance, scale = rng.normal(0.3, 0.6, 2), 1 / rng.gamma(3, 1 / 2), 1 / rng.gamma(3, 1 / 2)
        effects = rng.normal(0, np.sqrt(variance), 6)
        eta = coef[0] + coef[1] * x + effects[groups]
        data = {"y": rng.normal(eta, np.sqrt(scale)) if family == "gaussian" else rng.poisson(np.exp(eta)), "x": x}
        model = mk.Model(
            "y ~ x + f(g, a=3, b=2)",
            data | {"g": groups},
            method="MCMC",
            chains=1,
            draws=57,
            burnin=20,
            seed=rng,
            **options,
        )
        draws = model.fit().draws
        own = [draws["(Intercept)"][0], draws["x"][0], draws["s(g)"][0], draws["effect of s(g)"][0, :, 0]]
        ranks.append(np.sum([*coef, variance, effects[0]] > np.array(own)[:, ::3].T, axis=0))
    for column in [*np.transpose(ranks), np.ravel(ranks)]:
        assert stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue > 0.005
