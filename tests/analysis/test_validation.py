from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.analysis import validation
from tests.support import assert_close, frame, r_answers

R = r_answers("resample")
DATA = frame(R["data"]).assign(id=np.arange(40) % 8, w=np.arange(40) % 3)


def fitted(formula, *estimator, data=DATA, **options):
    return mk.Model(formula, data, *estimator, **options).fit()


@pytest.mark.parametrize("formula", R["loo"])
def test_leaving_one_out_learns_the_terms_again_as_r_does(formula):
    assert_close(mk.cross_validate(fitted(formula), "loo").error, R["loo"][formula])


def test_other_families_and_losses_agree_with_r():
    counts = fitted("k ~ x", family="poisson", offset=np.log(DATA.e.to_numpy()))
    assert_close(mk.cross_validate(counts, "loo").error, R["poisson"], rtol=1e-6)
    binary = fitted("answer ~ x", family="binomial", data=DATA.assign(answer=np.where(DATA.yes, "yes", "no")))
    assert_close(mk.cross_validate(binary, "loo", loss="misclassification").error, R["misclassified"])


@pytest.mark.parametrize("formula", ["y ~ poly(x, 2) + factor(w) + offset(e)", "scale(y) ~ x * g + I(2 * x)"])
def test_the_shortcuts_of_least_squares_give_what_refitting_gives(formula, monkeypatch):
    fit = fitted(formula, weights=DATA.e)

    def both():
        return mk.cross_validate(fit, "loo").to_frame(), mk.prediction_error(fit, B=12, seed=1).optimism

    with monkeypatch.context() as patch:
        patch.setattr(validation.Relearner, "design", None)  # no refit may happen
        rows, optimism = both()
    monkeypatch.setattr(validation, "has_fixed_span", lambda design: False)
    refitted_rows, refitted_optimism = both()
    assert_close(rows, refitted_rows)
    assert_close(optimism, refitted_optimism)


def test_each_fold_is_predicted_by_a_model_of_the_other_rows():
    data = DATA.assign(y=DATA.y.mask(DATA.index == 3)).set_axis(range(100, 140))
    result = mk.cross_validate(fitted("y ~ ns(x, 3)", data=data, weights="w"), 4, loss=lambda y, fit: abs(y - fit) ** 3)
    rows = result.to_frame()
    assert list(rows.index) == list(data.index[data.w.gt(0) & data.y.notna()])
    assert np.ptp(rows.fold.value_counts()) <= 1
    for _, part in rows.groupby("fold"):
        training = fitted("y ~ ns(x, 3)", data=data.loc[rows.index.difference(part.index)], weights="w")
        assert_close(part["fit"], training.predict(data.loc[part.index]))
    assert result.error == pytest.approx(np.average(abs(rows.observed - rows["fit"]) ** 3, weights=data.w[rows.index]))


def test_the_standard_error_is_that_of_the_mean_over_folds():
    result = mk.cross_validate(fitted("y ~ x"), 5, seed=1)
    assert result.se == pytest.approx(result.to_frame().groupby("fold").loss.mean().sem())


def test_groups_stay_together_and_a_series_is_cut_into_stretches():
    plain, clustered = fitted("y ~ x"), fitted("y ~ x", "gls", correlation="exchangeable", groups="id")
    for fit, groups in ((plain, "id"), (plain, DATA.id.to_numpy()), (clustered, None)):
        folds = mk.cross_validate(fit, 4, groups=groups, seed=1).to_frame().fold
        assert (folds.groupby(DATA.id).nunique() == 1).all()
        assert folds.nunique() == 4
    folds = mk.cross_validate(fitted("y ~ x", "gls", correlation="ar1"), 4).to_frame().fold
    assert folds.tolist() == np.repeat([1, 2, 3, 4], 10).tolist()


def test_a_held_out_group_is_predicted_without_its_random_effect():
    data = DATA.assign(y=DATA.y + DATA.id % 3)
    fit = fitted("y ~ x + (1 | id)", data=data)
    rows, without = mk.cross_validate(fit, "loo").to_frame(), fitted("y ~ x + (1 | id)", data=data[data.id != 2])
    assert_close(rows["fit"][data.id == 2], without.predict(data[data.id == 2], random="population"))
    apparent = np.mean((data.y - fit.predict(random="population")) ** 2)
    assert mk.prediction_error(fit, B=2, seed=1).apparent == pytest.approx(apparent)


def test_a_held_out_stretch_is_a_gap_in_time():
    by_row, by_time = (fitted("y ~ x", "gls", correlation="ar1", **time) for time in ({}, {"time": np.arange(40)}))
    assert mk.cross_validate(by_row, 4).error == pytest.approx(mk.cross_validate(by_time, 4).error)


@pytest.mark.parametrize("folds", ["loo", 5])
def test_the_only_row_of_a_level_is_reported_and_left_out(folds):
    fit = fitted("y ~ x + g", data=DATA.assign(g=["rare", *DATA.g[1:]]))
    with pytest.warns(mk.ModelWarning, match="1 row got no prediction"):
        result = mk.cross_validate(fit, folds, seed=1)
    assert result.n_failed == 1
    assert result.error == pytest.approx(result.to_frame().loss[1:].mean())


def test_the_optimism_of_a_mean_is_twice_its_variance():
    result = mk.prediction_error(fitted("y ~ 1"), B=8000, seed=1)
    assert result.apparent == pytest.approx(DATA.y.var(ddof=0))
    assert result.optimism == pytest.approx(2 * result.apparent / 40, rel=0.12)  # 3 standard errors
    assert result.error == result.apparent + result.optimism


def test_the_apparent_deviance_is_the_fit_s():
    fit = fitted("k ~ x", family="poisson")
    assert mk.cross_validate(fit, 2, loss="deviance").apparent == pytest.approx(fit.deviance / 40)


def test_a_seed_fixes_the_answer_with_or_without_an_executor():
    fit = fitted("y ~ ns(x, 2)")
    with ThreadPoolExecutor(2) as pool:
        assert mk.cross_validate(fit, seed=3, executor=pool).error == mk.cross_validate(fit, seed=3).error
        assert mk.prediction_error(fit, B=6, seed=3, executor=pool).error == mk.prediction_error(fit, B=6, seed=3).error


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": 41}, "cannot fill 41 folds"),
        ({"folds": 1}, "at least 2"),
        ({"folds": "id"}, "pass groups="),
        ({"groups": "ID"}, "'id'"),
        ({"groups": pd.Series([None, *"ab" * 19, "a"])}, "groups is missing"),
        ({"groups": "g"}, "Fewer than two folds.*level"),
        ({"loss": "square"}, "Did you mean 'squared'"),
        ({"loss": "misclassification"}, "yes-or-no"),
        ({"loss": lambda y, fit: np.mean(y - fit)}, "not their mean"),
    ],
)
def test_refusals_name_the_cause(options, words):
    with pytest.raises(mk.ModelError, match=words):
        mk.cross_validate(fitted("y ~ x + g"), **options)
