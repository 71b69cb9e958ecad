"""How the tests read their input, and what they refuse."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import modelkit as mk
from modelkit import stats
from tests.support import assert_close

SLEEP = mk.datasets.load("sleep")
X, Y = SLEEP.extra[:10].to_numpy(), SLEEP.extra[10:].to_numpy()
TWO_SAMPLE = [
    stats.t_test,
    stats.oneway_test,
    stats.kruskal_test,
    stats.wilcoxon_test,
    stats.var_test,
    stats.levene_test,
    stats.bartlett_test,
    stats.ks_test,
]
ONE_SAMPLE = [stats.shapiro_test, stats.lilliefors_test, stats.runs_test, stats.ljung_box_test]


@pytest.mark.parametrize("test", TWO_SAMPLE)
def test_every_form_of_input_gives_one_answer(test):
    columns = {"extra": np.r_[X, Y], "group": ["a"] * 10 + ["b"] * 10}
    forms = [
        test("extra ~ group", SLEEP),
        test("extra ~ group", data=columns),
        test("extra ~ group", pl.DataFrame(columns)),
        test("~ x + y", {"x": X, "y": Y}),
        test([*X, None], pd.Series([*Y, None], dtype="Float64")),
        test(pl.Series(X), pa.array(Y)),
        test({"a": X, "b": Y}),
        test([X, Y]),
    ]
    assert_close([form.pvalue for form in forms], [test(X, Y).pvalue] * len(forms), rtol=1e-12)


@pytest.mark.parametrize("test", TWO_SAMPLE + ONE_SAMPLE)
@pytest.mark.parametrize(("scale", "shift"), [(2.0**-200, 0), (2.0**200, 0), (1, 1e9)])
def test_units_and_origin_do_not_matter(test, scale, shift):
    samples = np.random.default_rng(1).integers(1000, size=(1 if test in ONE_SAMPLE else 2, 15)) / 8
    assert_close(test(*(samples * scale + shift)).pvalue, test(*samples).pvalue, rtol=1e-6)


def test_missing_values_are_counted_and_empty_groups_are_left_out():
    data = pd.DataFrame({"y": [1, 2, 4, 3, 7, 9, np.nan, 5], "g": pd.Categorical([*"aaabbbc", None], [*"abcd"])})
    test = stats.t_test("y ~ g", data)
    assert test.estimate == pytest.approx((7 / 3, 19 / 3))
    assert "(2 observations deleted due to missingness)" in str(test)


def test_pairs_stay_together():
    wanted = stats.t_test(X[1:], Y[1:], paired=True).statistic
    with_gap = SLEEP.assign(extra=SLEEP.extra.mask(SLEEP.index == 0))
    assert stats.t_test("extra ~ group", with_gap, paired=True).statistic == pytest.approx(wanted)
    assert stats.t_test(pd.Series(X[1:]), pd.Series(Y[1:])[::-1], paired=True).statistic == pytest.approx(wanted)
    assert stats.t_test(SLEEP.extra[1:10], SLEEP.extra[11:], paired=True).statistic == pytest.approx(wanted)


def test_the_spellings_of_r_and_statsmodels_are_understood():
    assert stats.t_test(X, alternative="larger").pvalue == stats.t_test(X, alternative="greater").pvalue


def test_a_test_has_its_figures_and_keeps_names_as_text():
    test = stats.var_test("`<b>y</b>` ~ group", SLEEP.rename(columns={"extra": "<b>y</b>"}))
    assert (test.df, test.estimate) == ((9, 9), pytest.approx(X.var() / Y.var()))
    assert "&lt;b&gt;y&lt;/b&gt; by group" in test.to_html()
    assert list(test.to_frame()) == ["statistic", "num df", "denom df", "pvalue", "ratio of variances", "lwr", "upr"]


@pytest.mark.parametrize("test", [*TWO_SAMPLE, *ONE_SAMPLE, stats.cor_test, stats.sign_test])
def test_tiny_and_tied_samples_get_an_answer_or_a_refusal_but_never_nan(test):
    rng, answered = np.random.default_rng(2), 0
    for _ in range(30):
        size = rng.integers(7)
        samples = rng.choice([0, 0, 0.1, 0.3, np.nan], size=(1 if test in ONE_SAMPLE else 2, size))
        try:
            result = test(*samples)
        except mk.ModelError:
            continue
        answered += 1
        assert 0 <= result.pvalue <= 1
        assert not result.to_frame().isna().any(axis=None)
    assert answered


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: stats.t_test([1.0]), "at least 2"),
        (lambda: stats.t_test([0.3, 0.1 + 0.2, 0.3]), "constant"),
        (lambda: stats.t_test(X + 0.1, X, paired=True), "differences .* constant"),
        (lambda: stats.t_test(X, [1.0]), "only one value: 'y'"),
        (lambda: stats.t_test(X, [np.nan]), "y has 0 usable values"),
        (lambda: stats.t_test([1, 2, np.inf]), "infinite"),
        (lambda: stats.t_test(X * 1e-200), "Rescale"),
        (lambda: stats.ks_test(X, float), "must take an array"),
        (lambda: stats.t_test(["1,5", "2,5"]), "must be numbers"),
        (lambda: stats.t_test(X, 0), "Options go by keyword"),
        (lambda: stats.t_test(SLEEP, "extra ~ group"), "formula first"),
        (lambda: stats.t_test("extra ~ group"), "one data frame"),
        (lambda: stats.t_test("extra ~ Group", SLEEP), "'group'"),
        (lambda: stats.t_test("extra ~ ID", SLEEP), "exactly 2 groups"),
        (lambda: stats.t_test(X, Y[1:], paired=True), "10 and 9"),
        (lambda: stats.t_test(SLEEP.extra[:10], SLEEP.extra[5:15], paired=True), "only some of their row labels"),
        (lambda: stats.t_test(X, Y, paired="no"), "True or False"),
        (lambda: stats.t_test(X, Y, paired=True, equal_var=True), "equal_var"),
        (lambda: stats.t_test(X, alternative="great"), "Did you mean 'greater'"),
        (lambda: stats.oneway_test(X), "1 group"),
        (lambda: stats.oneway_test(X, [1, 1]), "constant values: 'y'"),
        (lambda: stats.oneway_test("extra ~ group + ID", SLEEP), "extra ~ group:ID"),
        (lambda: stats.oneway_test("extra ~ group + (1 | ID)", SLEEP), "no use for the term"),
        (lambda: stats.kruskal_test([1], [2], [3]), "only one value"),
        (lambda: stats.levene_test([0.1, 0.7], [0.2, 1.3]), "larger groups"),
        (lambda: stats.wilcoxon_test(X, X, paired=True), "none has a sign"),
        (lambda: stats.binom_test(10, 9), "successes come first"),
        (lambda: stats.binom_test(1, 9, 50), "probability"),
        (lambda: stats.cor_test(X, np.ones(10)), "y are constant"),
        (lambda: stats.cor_test(X, Y, method="kendall", alpha=0.1), "no interval"),
        (lambda: stats.shapiro_test(np.arange(5001)), "lilliefors_test"),
        (lambda: stats.shapiro_test("extra ~ group", SLEEP), "one sample"),
        (lambda: stats.ks_test(X), "second sample or a distribution"),
        (lambda: stats.ks_test(X, "pgamma", 2), "Did you mean 'gamma'"),
        (lambda: stats.ks_test(X, "gamma"), "a, loc, scale"),
        (lambda: stats.ks_test(X, "poisson", 2), "discrete"),
        (lambda: stats.ks_test(X, "norm", 0, -1), "Check its parameters"),
        (lambda: stats.runs_test(list("abc")), "two symbols"),
        (lambda: stats.runs_test("abab"), r"list\(text\)"),
        (lambda: stats.runs_test([0, 0, 0, 1, 2]), "one side"),
        (lambda: stats.ljung_box_test(X, lags=10), "less than the 10 values"),
    ],
)
def test_refusals_name_the_cause(call, words):
    with pytest.raises(mk.ModelError, match=words):
        call()


@pytest.mark.parametrize("test", [stats.t_test, stats.wilcoxon_test, stats.sign_test])
def test_pairs_from_a_formula_say_how_they_were_made(test):
    options = {} if test is stats.sign_test else {"paired": True}
    assert "paired by row order" in str(test("extra ~ group", SLEEP, **options))
    assert "row order" not in str(test(X, Y, **options))


def grades(codes, levels=("low", "mid", "high", "top")):
    return pd.Categorical.from_codes(codes, levels, ordered=True)


@pytest.mark.filterwarnings("ignore:The samples share")
@pytest.mark.parametrize(
    "test", [stats.kruskal_test, stats.wilcoxon_test, stats.ks_test, stats.wald_wolfowitz_test, stats.sign_test]
)
def test_ordered_categories_count_by_their_order(test):
    first, second = [0, 1, 0, 2, 1, 0, 3, -1], [2, 3, 1, 3, 2, 2, 1, 3]
    wanted = test([*first[:-1], None], second).pvalue
    by_formula = test("y ~ g", {"y": grades(first + second), "g": list("a" * 8 + "b" * 8)})
    assert_close([by_formula.pvalue, test(grades(first), grades(second)).pvalue], [wanted] * 2)
    assert "'low', 'mid', 'high', 'top'" in str(by_formula)
    with pytest.raises(mk.ModelError, match="not on one scale"):
        test(grades(first), grades(second, list("abcd")))


def test_ordered_categories_have_an_order_and_no_distances():
    codes = [0, 1, 0, 2, 1, 0, 3, 3, 2, 2]
    assert stats.runs_test(grades(codes)).pvalue == stats.runs_test(codes).pvalue
    for method in ("spearman", "kendall"):
        assert stats.cor_test(grades(codes), X, method=method).pvalue == stats.cor_test(codes, X, method=method).pvalue
    for test, options in [(stats.wilcoxon_test, {"paired": True}), (stats.wilcoxon_test, {"value": 1})]:
        with pytest.raises(mk.ModelError, match="distances"):
            test(grades(codes), grades(codes[::-1]), **options)
    with pytest.raises(mk.ModelError, match="must be numbers"):
        stats.cor_test(grades(codes), X)


def test_arrow_arrays_keep_their_order_of_categories():
    arrow = pytest.importorskip("pyarrow")
    first, second = grades([0, 1, 0, 2, 1, 0, 3]), grades([2, 3, 1, 3, 2, 2, 1])
    wanted = stats.kruskal_test(first.codes, second.codes).pvalue
    assert stats.kruskal_test(arrow.array(first), arrow.chunked_array([arrow.array(second)])).pvalue == wanted
