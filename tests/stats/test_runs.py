import itertools

import numpy as np
import pytest

import modelkit as mk
from modelkit.stats import runs_test, wald_wolfowitz_test


def count_runs(symbols):
    return len(list(itertools.groupby(symbols)))


@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 5), (4, 4), (5, 6), (8, 3)])
def test_the_exact_distribution_is_that_of_all_arrangements(m, n):
    arrangements = [[i in chosen for i in range(m + n)] for chosen in itertools.combinations(range(m + n), n)]
    runs = np.array([count_runs(arrangement) for arrangement in arrangements])
    for count, arrangement in dict(zip(runs, arrangements, strict=True)).items():
        less, greater = np.mean(runs <= count), np.mean(runs >= count)
        for side, wanted in {"less": less, "greater": greater, "two-sided": min(1, 2 * less, 2 * greater)}.items():
            test = runs_test(arrangement, alternative=side)
            assert (test.statistic, test.pvalue) == (count, pytest.approx(wanted))


def test_numbers_are_split_at_their_median_which_is_left_out():
    test = runs_test([1, 9, 5, 8, 2, 3, 7])
    assert test.pvalue == runs_test(list("abbaab")).pvalue
    assert "median, 5, leaving out 1 value" in str(test)


def test_a_long_sequence_gets_the_normal_approximation_unless_a_symbol_is_rare():
    uniform = np.random.default_rng(3).random(20_000)
    test = runs_test(uniform)
    assert "normal" in test.method
    assert test.pvalue == pytest.approx(runs_test(uniform, exact=True).pvalue, abs=0.01)
    assert "exact" in runs_test(uniform < 0.001).method


def test_separate_samples_make_two_runs():
    assert wald_wolfowitz_test([1, 2, 3], [4, 5, 6, 7]).pvalue == pytest.approx(2 / 35)


def test_ties_between_samples_are_ordered_to_give_the_most_runs():
    rng = np.random.default_rng(4)
    for _ in range(150):
        x, y = np.append(rng.integers(5, size=rng.integers(1, 6)), [1, 3]), np.append(rng.integers(5, size=3), 1)
        ties = [[0] * np.sum(x == value) + [1] * np.sum(y == value) for value in range(5)]
        orders = itertools.product(*(set(itertools.permutations(tie)) for tie in ties))
        with pytest.warns(mk.ModelWarning, match="most runs"):
            assert wald_wolfowitz_test(x, y).statistic == max(count_runs(itertools.chain(*order)) for order in orders)
    with pytest.warns(mk.ModelWarning):
        assert wald_wolfowitz_test([1, 2], [1, 2]).statistic == 4
