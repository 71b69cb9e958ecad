"""Group codes in the place of a second sample."""

from functools import partial

import numpy as np
import pytest

import modelkit as mk
from modelkit import stats
from modelkit.stats.group_codes import are_group_codes

SPRAYS, CARS = mk.datasets.load("InsectSprays"), mk.datasets.load("mtcars")
COUNTS, CODES = SPRAYS["count"].to_numpy(float), SPRAYS.spray.cat.codes.to_numpy(float) + 1
NAMES = ["t", "oneway", "kruskal", "wilcoxon", "sign", "var", "levene", "bartlett", "ks", "wald_wolfowitz"]
TESTS = [getattr(stats, f"{name}_test") for name in NAMES]


@pytest.mark.filterwarnings("ignore:The samples share")
@pytest.mark.parametrize("test", [*TESTS, partial(stats.t_test, paired=True)])
def test_every_test_of_samples_warns_and_says_so_in_print(test):
    for samples in [(COUNTS, CODES), (CARS.am == 1, CARS.mpg)]:
        with pytest.warns(mk.ModelWarning, match="codes of groups.*'y ~ g'"):
            assert "codes of groups" in str(test(*samples))


def test_a_correlation_with_codes_is_meant_and_text_is_refused_with_the_remedy():
    assert not stats.cor_test(COUNTS, CODES).notes
    with pytest.raises(mk.ModelError, match="'y ~ g'"):
        stats.kruskal_test(COUNTS, SPRAYS.spray)


def test_codes_are_known_in_any_order_and_numbering():
    rng = np.random.default_rng(0)
    order, ratings = rng.permutation(72), rng.integers(1, 6, 30).astype(float)
    assert are_group_codes(CODES[order], COUNTS[order])
    assert are_group_codes(np.tile([0.0, 1, 2], 10), ratings)
    assert are_group_codes(np.repeat([0.5, 1, 2], 10), rng.normal(size=30))
    assert are_group_codes(CARS.cyl.to_numpy(float), CARS.mpg.to_numpy())
    assert are_group_codes(CARS.am.to_numpy(float), CARS.hp.to_numpy(float))


@pytest.mark.parametrize("n", [8, 15, 40])
def test_ratings_counts_and_successes_are_samples(n):
    rng = np.random.default_rng(n)
    for _ in range(50):
        ratings, counts = 1.0 + rng.binomial(4, [[0.3], [0.7]], (2, n)), 1.0 * rng.poisson([[2], [5]], (2, n))
        for first, second in (ratings, np.sort(ratings), counts, 1.0 * rng.binomial(1, 0.5, (2, n))):
            assert not are_group_codes(first, second)
            assert not are_group_codes(second, first)
