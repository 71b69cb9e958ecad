import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from tests.support import assert_close, assert_prints, r_answers

R = r_answers("components")
CARS = mk.datasets.load("mtcars")
OPTIONS = {"scaled": {"scale": True}, "unscaled": {}, "three": {"scale": True, "components": 3}}


def pca(data=CARS, formula="~ .", **options):
    return mk.Model(formula, data, "pca", **options).fit()


@pytest.mark.parametrize("name", OPTIONS)
def test_agrees_with_prcomp_but_for_the_signs(name):
    fit, case = pca(**OPTIONS[name]), R[name]
    loadings = np.array(case["loadings"])
    signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(fit.components)])
    assert_close(fit.sdev, case["sdev"])
    assert_close(fit.loadings, loadings * signs)
    assert_close(fit.predict(CARS[:3]), case["scores"] * signs)
    assert_close(fit.augment()["PC2"], fit.predict()["PC2"])
    assert_prints(fit.summary(), case["summary"])
    assert_prints(fit, case["deviations"])


def test_a_tie_in_the_sign_rule_goes_to_the_first_variable():
    for seed in range(5):
        loadings = pca(CARS.sample(frac=1, random_state=seed), "~ mpg + wt", scale=True).loadings
        assert_close(loadings, np.array([[1, 1], [-1, 1]]) / np.sqrt(2))


def test_small_components_of_many_rows_keep_their_digits():
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(60_000, 3))
    scores = np.linalg.qr(noise - noise.mean(axis=0))[0] * [1, 1e-4, 1e-9] * np.sqrt(59_999)
    data = pd.DataFrame(scores @ np.linalg.qr(rng.normal(size=(3, 3)))[0], columns=["a", "b", "c"])
    assert_close(pca(data).sdev, [1, 1e-4, 1e-9], rtol=1e-6)


def test_more_variables_than_rows():
    fit = pca(CARS[:5], components=4)
    assert_close(fit.predict() @ fit.loadings.T, CARS[:5] - CARS[:5].mean(), atol=1e-10)


@pytest.mark.parametrize(
    ("data", "formula", "options", "message"),
    [
        (CARS, "~ mpg + wt", {"components": 3}, "number of variables is 2"),
        (CARS, "~ mpg + wt + I(mpg + wt + 1e6)", {"components": 3}, "linearly dependent. The most is 2"),
        (CARS[:5], "~ .", {"components": 5}, "only 5 rows. The most is 4"),
        (CARS[:1], "~ .", {}, "at least 2 rows"),
        (CARS.assign(wt=0.1), "~ .", {"scale": True}, "wt is constant"),
        (CARS.assign(wt=0.1), "~ wt", {}, "Every variable is constant"),
        (CARS, "~ 1", {}, "at least one variable"),
        (CARS, "~ .", {"scale": "False"}, "True or False"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(mk.ModelError, match=message):
        pca(data, formula, **options)


def test_plots_show_the_variances_and_the_scores():
    fit = pca(scale=True)
    scree, biplot = fit.plot().axes
    assert_close(scree.lines[0].get_ydata(), fit.sdev**2)
    assert_close(biplot.collections[0].get_offsets(), fit.predict()[["PC1", "PC2"]])
    assert biplot.get_xlabel() == "PC1 (60.1%)"
    with pytest.raises(mk.ModelError, match="kind='scree'"):
        fit.plot(ax=scree)
    with pytest.raises(mk.ModelError, match="two components"):
        pca(formula="~ mpg").plot("biplot")
