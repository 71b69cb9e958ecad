import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from modelkit import Model, ModelError, ModelWarning
from modelkit.numerics.covariance import Covariance
from modelkit.plugins import robust_covariance
from modelkit.results.sandwich import sandwich
from tests.support import assert_close, frame, r_answers

pytestmark = pytest.mark.filterwarnings("ignore:There are only . clusters:modelkit.ModelWarning")

R = r_answers("glm")
DATA = frame(R["data"]).astype({"z": float})
KINDS = {"HC0": {}, "HC1": {}, "HC2": {}, "HC3": {}, "cluster": {"groups": "id"}, "HAC": {"lags": 3}}


def robust(formula, data, kind, **options):
    return Model(formula, data, cov_type=kind, **{**KINDS[kind], **options}).fit()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", R["sandwiches"], ids=lambda case: case["formula"])
def test_agrees_with_the_sandwich_package(case, kind):
    fit = robust(case["formula"], DATA, kind, **case["options"])
    estimated = fit.params.notna()
    assert_close(fit.cov_params().loc[estimated, estimated], case["cov"][kind], rtol=1e-5)
    assert {"cluster": "clustered, 9 clusters", "HAC": "3 lags"}.get(kind, kind) in str(fit.summary())
    if fit.estimator.name == "lm":
        assert_close(fit.fvalue, case["f"][kind])
        assert "Wald F-statistic" in str(fit.summary())


@pytest.mark.parametrize("kind", ["HC3", "cluster", "HAC"])
def test_many_rows_and_a_swept_factor_agree_with_the_dense_formula(kind):
    rng, n = np.random.default_rng(8), 17_000
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(110, size=n), "id": rng.zipf(1.5, n) % 500})
    fit = robust("y ~ x + factor(g)", data.assign(y=data.x * rng.normal(1, 1, n)), kind)
    x = fit.design.X
    bread, scores = linalg.inv(x.T @ x), x * fit.resid.to_numpy()[:, None]
    if kind == "HC3":
        scores /= 1 - np.sum(x @ bread * x, axis=1, keepdims=True)
    if kind == "cluster":
        scores = pd.DataFrame(scores).groupby(data.id).sum().to_numpy()
        scores = scores * np.sqrt(len(scores) / (len(scores) - 1) * (n - 1) / fit.df_resid)
    meat = scores.T @ scores
    for lag in range(1, 4) if kind == "HAC" else ():
        lagged = scores[lag:].T @ scores[:-lag]
        meat += (1 - lag / 4) * (lagged + lagged.T)
    assert_close(fit.cov_params(), bread @ meat @ bread, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_origins_units_and_rows_of_zero_weight_do_not_matter(kind):
    data = DATA.assign(x=np.round(DATA.x * 1024) / 1024, id=DATA.id.mask(DATA.w0 == 0, 99))
    plain = robust("y ~ x + g", data[4:], kind, weights="w0")
    moved = robust("y ~ x + g", data.assign(x=data.x + 1e9, y=data.y * 1e-9), kind, weights="w0")
    assert_close([*moved.tvalues[1:], moved.fvalue], [*plain.tvalues[1:], plain.fvalue], rtol=1e-5)


def test_any_scores_and_bread():
    rng = np.random.default_rng(2)
    bread, scores = Covariance(rng.normal(size=(4, 2)), np.array([0, 1, 0, 2.0])), rng.normal(size=(9, 4))
    assert_close(sandwich(bread, scores).to_array(), bread.to_array() @ scores.T @ scores @ bread.to_array())


def test_a_plug_in_can_pass_plain_arrays():
    fit = robust("y ~ x + g", DATA, "HAC")
    x = fit.design.X
    scores = x * fit.resid.to_numpy()[:, None]
    covariance = robust_covariance(linalg.inv(x.T @ x), scores, np.ones(len(x)), "HAC", lags=3)
    assert_close(covariance.to_array(), fit.cov_params())


def test_few_clusters_support_no_f_test():
    fit = robust("y ~ x + z + e", DATA, "cluster", groups="g")
    assert np.isnan(fit.fvalue)
    assert "robust covariance of the 3 coefficients is singular" in str(fit.summary())


def test_a_term_that_absorbs_the_clusters_warns():
    with pytest.warns(ModelWarning, match="'gb', 'gc' is zero but for rounding"):
        robust("y ~ g", DATA, "cluster", groups="g")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC4"}, "is not one of"),
        ({"cov_type": "cluster"}, "needs groups="),
        ({"cov_type": "HAC"}, "needs lags="),
        ({"groups": "id"}, "only with cov_type='cluster'"),
        ({"cov_type": "HC1", "lags": 2}, "only with cov_type='HAC'"),
        ({"cov_type": "HAC", "lags": 1.5}, "whole number"),
        ({"cov_type": "HAC", "lags": 48}, "too many for 48 rows"),
        ({"cov_type": "cluster", "groups": np.ones(48)}, "at least two clusters"),
        ({"cov_type": "HC3"}, "passes through 1 row"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ModelError, match=message):
        Model("y ~ x + alone", DATA.assign(alone=DATA.index == 3), **options).fit()
