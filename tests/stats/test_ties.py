"""Ties are found in any unit, and nothing else is taken for one."""

from functools import partial

import numpy as np
import pytest
from scipy.stats import rankdata

import modelkit as mk
from modelkit import stats
from modelkit.stats.ties import merge_ties
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:The samples share")

# Each takes two gains, which the user has computed as differences, and a step of the unit.
OF_GAINS = {
    "signed rank": lambda x, y, step: stats.wilcoxon_test(x, value=step),
    "paired": lambda x, y, step: stats.wilcoxon_test(x, y, paired=True),
    "rank sum": lambda x, y, step: stats.wilcoxon_test(x, y, value=3 * step),
    "sign": lambda x, y, step: stats.sign_test(x, y, value=step),
    "kruskal": lambda x, y, step: stats.kruskal_test(x, y),
    "ks": lambda x, y, step: stats.ks_test(x, y),
    "ks of one": lambda x, y, step: stats.ks_test(x, "norm", 0, 4 * step),
    "runs": lambda x, y, step: stats.runs_test(x),
    "wald-wolfowitz": lambda x, y, step: stats.wald_wolfowitz_test(x, y),
    "spearman": lambda x, y, step: stats.cor_test(x, y, method="spearman"),
    "kendall": lambda x, y, step: stats.cor_test(x, y, method="kendall"),
}


@pytest.mark.parametrize("name", OF_GAINS)
@pytest.mark.parametrize("step", [0.1, 2.54e-9, 1e7 / 3])
def test_any_unit_gives_the_answer_of_whole_numbers(name, step):
    rng = np.random.default_rng(3)
    for _ in range(8):
        before = rng.integers(100, 900, size=(2, 14))
        after = before + rng.integers(-5, 7, size=(2, 14))
        whole, scaled = (OF_GAINS[name](*(after * unit - before * unit), unit) for unit in (1, step))
        assert scaled.method == whole.method
        assert_close([scaled.statistic, scaled.pvalue], [whole.statistic, whole.pvalue])


@pytest.mark.parametrize("value", [-2, 1])
def test_gains_that_equal_the_tested_value(value):
    rng = np.random.default_rng(1)
    before = rng.integers(100, 900, size=(2, 40))
    after = before + rng.integers(-3, 4, size=(2, 40))
    whole, tenths = after - before, (after / 10 + 273.15) - (before / 10 + 273.15)
    for test, count in [(stats.sign_test, 1), (stats.wilcoxon_test, 1), (stats.wilcoxon_test, 2)]:
        assert_close(test(*tenths[:count], value=value / 10).pvalue, test(*whole[:count], value=value).pvalue)


@pytest.mark.parametrize("origin", [0, 273.15, 1e9])
def test_pairs_far_from_zero(origin):
    before, after = np.array([12, 25, 37, 41, 56, 63, 78, 84]), np.array([11, 26, 35, 39, 54, 60, 79, 81])
    test = partial(stats.wilcoxon_test, before / 10 + origin, after / 10 + origin, paired=True)
    assert test().pvalue == pytest.approx(0.05593018, rel=1e-6)  # R's, on the whole numbers
    assert "equal to 0.2: 3 values" in str(test(value=0.2))


def test_residuals_on_their_median_are_left_out():
    data = {"y": np.array([1, 2, 3, 2, 13, 12, 11, 12, 7, 8, 6, 7]) / 10, "g": list("aaaabbbbcccc")}
    assert stats.runs_test(mk.Model("y ~ g", data).fit()).parameters == {"n1": 3, "n2": 3}


@pytest.mark.parametrize(
    "values",
    [
        10.0 ** -np.arange(60),
        1.7e15 + np.arange(30),
        1e12 + np.arange(30) / 10,
        1e12 + np.arange(3000) / 2**13,
        np.r_[np.arange(9) / 10, 1e18],
        np.random.default_rng(0).normal(size=100_000),
    ],
)
def test_distinct_values_stay_distinct(values):
    assert_close(rankdata(merge_ties(values)), rankdata(values), rtol=0)
