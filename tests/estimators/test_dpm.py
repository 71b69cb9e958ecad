import math

import numpy as np
import pytest
from scipy import stats

import modelkit as mk
from modelkit.estimators.dpm import gibbs
from tests.support import assert_close

FAITHFUL = mk.datasets.load("faithful")
pytestmark = pytest.mark.filterwarnings("ignore:The chain did not converge")


def dpm(formula, data=FAITHFUL, **options):
    return mk.Model(formula, data, "dpm", **{"draws": 150, "burnin": 100, "seed": 1, **options}).fit(progress=False)


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for j, block in enumerate(rest):
            yield [*rest[:j], [items[0], *block], *rest[j + 1 :]]


def exact_evidence(x, common, alphas):
    """P(data, number of clusters) by a sum over partitions, with μ ~ N(1, 2²) and σ² ~ 4·0.5²/χ²(4)."""
    variances = 4 * 0.5**2 / stats.chi2.ppf((np.arange(400) + 0.5) / 400, 4)

    def likelihood(block):
        y, m = np.array(block) - 1, len(block)
        squares = (y @ y - 4 * y.sum() ** 2 / (variances + 4 * m)) / variances
        return np.exp(-squares / 2) / np.sqrt((2 * np.pi) ** m * variances ** (m - 1) * (variances + 4 * m))

    evidence = np.zeros(len(x))
    for blocks in partitions(x):
        prior = np.mean(alphas ** len(blocks) / np.prod([alphas + i for i in range(len(x))], axis=0))
        each = np.array([math.factorial(len(block) - 1) * likelihood(block) for block in blocks])
        evidence[len(blocks) - 1] += prior * (each.prod(axis=0).mean() if common else each.mean(axis=1).prod())
    return evidence


@pytest.mark.parametrize(
    ("options", "alphas"),
    [
        ({"variances": "separate", "concentration_prior": (3, 4)}, stats.gamma.ppf(np.arange(0.5, 400) / 400, 3) / 4),
        ({"variances": "common", "concentration": 0.7}, np.array([0.7])),
    ],
)
def test_the_posterior_of_four_rows_is_the_exact_one(options, alphas):
    x, common = [-1.0, -0.6, 0.9, 3.0], options["variances"] == "common"
    fit = dpm("~ x", {"x": x}, mean_prior=(1, 2), variance_prior=(4, 0.5), truncation=15, draws=3000, **options)
    evidence = exact_evidence(x, common, alphas)
    assert_close(fit.clusters.reindex([1, 2, 3, 4], fill_value=0), evidence / evidence.sum(), atol=0.05)
    predictive = [exact_evidence([*x, new], common, alphas).sum() / evidence.sum() for new in (-0.8, 2)]
    assert_close(fit.predict({"x": [-0.8, 2]}), predictive, 0.08)


def test_the_conditional_draws_have_their_moments_in_two_dimensions():
    rng, count, scatter = np.random.default_rng(0), 40_000, np.array([[2, 1.2], [1.2, 3]])
    prior = gibbs.MixturePrior(np.array([1.0, -1]), np.array([[1, -0.5], [-0.5, 2]]), 9.0, scatter, 1.0, count, False)
    ones, row = np.ones(count, dtype=int), np.array([1.0, 2])
    covariances = gibbs._draw_covariances(np.tile(row, (count, 1)), np.arange(count), ones, prior, rng)
    assert_close(covariances.mean(axis=0), (scatter + np.outer(row, row)) / (10 - 3), 0.02)
    means = gibbs._draw_means(np.tile(row, (count, 1)), ones, np.tile(scatter, (count, 1, 1)), prior, rng)
    gain = prior.mean_covariance @ np.linalg.inv(prior.mean_covariance + scatter)
    assert_close(means.mean(axis=0), prior.mean + gain @ (row - prior.mean), atol=0.02)
    assert_close(np.cov(means.T), prior.mean_covariance - gain @ prior.mean_covariance, atol=0.03)


def test_the_default_priors_find_narrow_clusters_far_apart():
    rng, grid = np.random.default_rng(0), np.linspace(-2, 2, 9)
    fit = dpm("~ x", {"x": rng.normal(size=600) + np.repeat([0, 200], 300)}, draws=300)
    band, truth = fit.predict_interval({"x": grid}, alpha=0.01), stats.norm.pdf(grid) / 2
    assert ((band["lwr"] < truth) & (truth < band["upr"])).all() and (band["upr"] - band["lwr"]).max() < 0.12
    assert_close(band["fit"], fit.predict({"x": grid}))


def test_the_joint_density_integrates_to_one_and_follows_the_units():
    fit = dpm("~ .", draws=30)
    x, y = np.meshgrid(np.arange(-1, 8, 0.15), np.arange(10, 130, 2.0))
    assert_close(fit.predict({"eruptions": x.ravel(), "waiting": y.ravel()}).sum() * 0.3, 1, 0.005)
    assert_close(dpm("~ .", FAITHFUL * [1e-6, 1e3], draws=30).predict(), fit.predict() * 1e3, 1e-6)
    assert len(fit.components) == fit.clusters.idxmax() and fit.plot().axes[0].get_ylabel() == "waiting"


def test_warnings():
    with pytest.warns(mk.ModelWarning, match="truncation binds"):
        dpm("~ eruptions", truncation=3, concentration=5)
    with pytest.warns(mk.ModelWarning, match="only 3 different values"):
        dpm("~ x", {"x": [0, 1, 2] * 20}, draws=20, burnin=0)


def test_a_chain_whose_halves_differ_has_not_converged(monkeypatch):
    drift, draw_labels = iter(range(0, 10_000, 50)), gibbs._draw_labels
    monkeypatch.setattr(gibbs, "_draw_labels", lambda *given: (draw_labels(*given)[0], next(drift)))
    with pytest.warns(mk.ModelWarning, match="did not converge"):
        assert not dpm("~ eruptions", draws=20, burnin=0).converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"concentration": 0}, "concentration"),
        ({"concentration": 1, "concentration_prior": (1, 1)}, "not both"),
        ({"concentration_prior": 2}, "shape, rate"),
        ({"mean_prior": (0, -1)}, "sd"),
        ({"mean_prior": ([0, 1], 1)}, "2 numbers for 1 variable"),
        ({"variance_prior": (0.01, 1)}, "at least 1"),
        ({"draws": 10**8}, "memory"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(mk.ModelError, match=words):
        dpm("~ eruptions", **options)
