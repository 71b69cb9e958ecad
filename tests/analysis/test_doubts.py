"""Answers that may mislead get a warning whose advice works, and sound ones get none."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from tests.support import assert_close

CLUSTERED = {"cov_type": "cluster", "groups": "id"}


def panel(clusters=40, size=5, seed=21):
    """u varies only between clusters. Neither it nor z nor w has an effect."""
    rng, n = np.random.default_rng(seed), clusters * size
    data = pd.DataFrame({"id": np.arange(n) // size, "x": rng.normal(size=n), "z": rng.normal(size=n)})
    data["u"], data["w"] = rng.normal(size=clusters)[data.id], rng.integers(1, 5, n)
    data["y"] = 12 + data.x + 2 * rng.normal(size=clusters)[data.id] + rng.normal(size=n)
    return data.assign(c=rng.negative_binomial(3, 3 / (3 + np.exp(2 + 0.6 * data.x))))


DATA = panel()


def fit(formula, data=DATA, estimator=None, **options):
    with warnings.catch_warnings(action="ignore", category=mk.ModelWarning):
        return mk.Model(formula, data, estimator, **options).fit()


def warns(text):
    return pytest.warns(mk.ModelWarning, match=text)


def test_step_keeps_the_terms_whose_robust_statistic_passes_the_penalty():
    data = panel(size=20, seed=2)
    full = fit("y ~ x + u", data, **CLUSTERED)
    assert full.tvalues["u"] ** 2 < 2 < fit("y ~ x + u", data).tvalues["u"] ** 2
    with warns("robust Wald"):
        assert mk.step(full).formula == mk.step(mk.update(full, ". ~ 1"), upper="~ x + u").formula == "y ~ x"


def test_criteria_and_draws_that_ignore_the_clusters():
    clustered = fit("y ~ u", **CLUSTERED)
    with warns("take the rows as independent"):
        mk.compare(clustered, mk.update(clustered, ". ~ 1"))
    with warns("kind='pairs'"):
        mk.bootstrap(clustered, kind="parametric", B=20, seed=1)
    for kind in ("pairs", "wild"):
        assert_close(mk.bootstrap(clustered, kind=kind, B=500, seed=1).bse, clustered.bse, 0.15)


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}])
def test_the_advice_for_few_clusters_gives_a_wider_interval(options):
    with warns(r"only 8 clusters.*mk.bootstrap\(fit\).conf_int\(method='t'\)"):
        few = mk.Model("c ~ u", panel(8, 10), **CLUSTERED, **options).fit()
    advised = mk.bootstrap(few, B=200, seed=1).conf_int(method="t")
    assert np.ptp(advised.loc["u"]) > np.ptp(few.conf_int().loc["u"])


def test_a_joint_test_on_few_clusters_rejects_as_often_as_it_says():
    few = fit("y ~ x + z + w", panel(12, 10), **CLUSTERED)
    with warns("joint test of 3") as seen:
        mk.wald_test(few, "x, z, w")
    stated = int(re.search(r"about (\d+)%", str(seen[0].message))[1]) / 100
    rng = np.random.default_rng(1)
    X = rng.normal(size=(2000, 12, 10, 3))
    y = rng.normal(size=(2000, 12, 1)) + rng.normal(size=(2000, 12, 10))
    products, moments = np.einsum("bgki,bgkj->bgij", X, X), np.einsum("bgki,bgk->bgi", X, y)
    total = moments.sum(axis=1)[..., None]
    scores = moments - (products @ np.linalg.solve(products.sum(axis=1), total)[:, None])[..., 0]
    statistics = total.swapaxes(1, 2) @ np.linalg.solve(scores.swapaxes(1, 2) @ scores * 12 / 11, total)
    assert np.mean(statistics > 7.815) == pytest.approx(stated, abs=0.03)


def test_single_coefficients_make_no_joint_test():
    assert mk.anova(fit("y ~ x * z * w", panel(12, 10), **CLUSTERED), type=2).to_frame()["Df"].eq(1).all()


def test_a_cluster_bootstrap_keeps_only_what_lost_levels_leave_alone():
    within = fit("y ~ x + factor(id)", **CLUSTERED)
    with pytest.raises(mk.ModelError, match="name the coefficients that matter"):
        mk.bootstrap(within, B=5, seed=1)
    slope = mk.bootstrap(within, lambda again: again.params["x"], B=150, seed=1)
    assert slope.bse == pytest.approx(within.bse["x"] * np.sqrt(159 / 199), rel=0.15)  # without the factor for 41 terms


@pytest.mark.parametrize(
    ("options", "function"),
    [({"cov_type": "HC0"}, mk.drop1), ({"cov_type": "HC0"}, mk.step), ({"estimator": "gee", "groups": "id"}, mk.drop1)],
)
def test_wald_tests_of_a_separated_fit(options, function):
    data = {"g": list("a" * 10 + "b" * 10), "y": [1] + [0] * 19, "id": np.arange(20) // 2}
    with warnings.catch_warnings(record=True, action="always") as seen:
        function(fit("y ~ g", data, family="binomial", **options))
    assert any("separate the response" in str(warning.message) for warning in seen)


def test_draws_of_weighted_counts():
    weighted = fit("c ~ x", family="poisson", weights="w")
    with warns("ignore the weights"):
        weighted.simulate(seed=1)
    with warns("ignore the weights"):
        mk.bootstrap(weighted, kind="parametric", B=5, seed=1)
    chosen = fit("c ~ x", DATA.assign(w=DATA.w % 2), family="poisson", weights="w")
    assert_close(mk.bootstrap(chosen, kind="parametric", B=150, seed=1).bse, chosen.bse, 0.2)


def test_qic_takes_one_theta():
    null, full = (fit(formula, DATA, "gee", family="negbin", groups="id") for formula in ("c ~ 1", "c ~ x"))

    def deviance(model, theta):
        mu = model.fittedvalues
        return -2 * np.sum(DATA.c * np.log(mu / (mu + theta)) - theta * np.log1p(mu / theta))

    wanted = [each.qic - deviance(each, each.family.theta) + deviance(each, full.family.theta) for each in (null, full)]
    assert_close(mk.compare(null, full).to_frame()["QIC"], wanted)
    assert wanted[1] < wanted[0]


def test_criteria_that_cannot_choose():
    small = [fit(formula, DATA.assign(y=DATA.y / 100), "gee", groups="id") for formula in ("y ~ 1", "y ~ x")]
    with warns("fit 2 ranks first"):
        mk.compare(*small)
    with warns("one set of weights"):
        mk.compare(small[1], mk.update(small[1], weights="w"))
    with warns("different quantiles"):
        mk.compare(*(fit("y ~ x", DATA, "quantreg", tau=tau) for tau in (0.5, 0.9)))


def test_a_quantile_is_scored_by_the_check_loss():
    upper = fit("y ~ x", DATA, "quantreg", tau=0.9)
    result = mk.cross_validate(upper, seed=1)
    errors = result.to_frame().eval("observed - fit")
    assert_close(result.error, np.mean(errors * (0.9 - (errors < 0))))
    assert_close(mk.prediction_error(upper, B=5, seed=1).apparent, np.mean(upper.resid * (0.9 - (upper.resid < 0))))


@pytest.mark.parametrize("options", [{"B": 300, "seed": 1}, {"kind": "exact"}])
def test_ties_that_hold_a_statistic(options):
    grades = np.repeat([1, 2, 3, 4, 5], 40)
    with warns("keeps its value"):
        mk.bootstrap(grades, np.median, **options)
    assert mk.bootstrap(grades, np.mean, **options).bse == pytest.approx(0.1, rel=0.15)
    for sample in ([1, 2, 7], DATA.x.round(2)):  # a small sample, and a few ties
        assert mk.bootstrap(sample, np.median, **options).bse > 0
