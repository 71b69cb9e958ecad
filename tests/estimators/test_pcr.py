import numpy as np
import pytest

import modelkit as mk
from tests.support import assert_close, r_answers

R = r_answers("components")
CARS = mk.datasets.load("mtcars")


def pcr(data=CARS, formula="mpg ~ .", **options):
    return mk.Model(formula, data, "pcr", **options).fit()


@pytest.mark.parametrize(
    ("name", "rows", "scale"), [("pcr_scaled", 32, True), ("pcr_unscaled", 32, False), ("pcr_wide", 8, True)]
)
def test_agrees_with_pls(name, rows, scale):
    data, case = CARS[:rows], R[name]
    fit = pcr(data, components=3, scale=scale)
    assert_close(fit.fittedvalues, case["fitted"])
    assert_close(fit.params[1:] * (data.std()[1:] if scale else 1), case["slopes"])
    chosen = pcr(data, scale=scale, folds=rows)
    assert_close(chosen.cv_errors, case["rmsep"])
    assert chosen.components == np.argmin(case["rmsep"])


def test_all_components_give_least_squares():
    formula = "mpg ~ wt + hp + factor(cyl)"
    fit, line = pcr(formula=formula, components=4), mk.Model(formula, CARS).fit()
    assert_close([fit.params, fit.bse, fit.pvalues], [line.params, line.bse, line.pvalues])
    assert_close(fit.rsquared, line.rsquared)


def test_intervals_are_those_of_a_regression_on_the_scores():
    scores = mk.Model("~ . - mpg", CARS, "pca", scale=True, components=2).fit().predict()
    line = mk.Model("mpg ~ .", scores.assign(mpg=CARS.mpg)).fit()
    fit = pcr(components=2, scale=True)
    assert_close(fit.predict_interval(CARS, kind="prediction"), line.predict_interval(kind="prediction"))


def test_folds_are_dealt_by_the_response_and_refitted():
    data = mk.testing.example_data()[["y", "x", "z", "w"]].sort_values("y")
    fold, squares = np.arange(120) % 7, 0
    for held_out in (fold == j for j in range(7)):
        fit = pcr(data[~held_out], "y ~ .", components=2, scale=True)
        squares += np.sum((data.y[held_out] - fit.predict(data[held_out])) ** 2)
    chosen = pcr(data.sort_index(), "y ~ .", scale=True, folds=7)
    assert_close(chosen.cv_errors[2], np.sqrt(squares / 120))
    assert_close(chosen.plot().axes[0].lines[0].get_ydata(), chosen.cv_errors)


def test_summary_shows_the_variance_explained():
    shown = str(pcr(components=3, scale=True).summary())
    assert "X     57.60   84.10   90.07\nmpg   82.53   82.63   85.40" in shown and "ignore the bias" in shown


@pytest.mark.parametrize(
    ("data", "formula", "options", "message"),
    [
        (CARS, "mpg ~ .", {"components": 11}, "The most is 10"),
        (CARS, "mpg ~ .", {"folds": 33}, "more than the 32 rows"),
        (CARS, "mpg ~ .", {"components": 2, "folds": 5}, "components='cv'"),
        (CARS, "mpg ~ 0 + wt", {}, "intercept"),
        (CARS.assign(mpg=1), "mpg ~ .", {}, "mpg is constant"),
        (CARS[1:3], "mpg ~ wt", {}, "too few"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(mk.ModelError, match=message):
        pcr(data, formula, **options)
