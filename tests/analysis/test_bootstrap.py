"""The bootstrap of samples: its intervals, the ideal bootstrap, and how it runs."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import modelkit as mk
from tests.support import assert_close, assert_prints, r_answers

R = r_answers("resample")
X = np.array(R["x"])


def sd(x):
    return x.std(ddof=1)


@pytest.fixture(scope="module")
def replayed():
    resamples = iter(X[R["rows"]])
    return mk.bootstrap(X, sd, B=250, se=lambda x: sd(x) / 30**0.5, sampler=lambda rng: next(resamples))


@pytest.mark.parametrize("method", R["intervals"])
def test_on_boot_s_resamples_the_intervals_are_boot_s(replayed, method):
    assert_close(replayed.conf_int(0.2, method), R["intervals"][method])


def test_on_boot_s_resamples_the_print_out_is_boot_s(replayed):
    assert_prints(replayed, R["table"])
    assert replayed.corrected == pytest.approx(2 * sd(X) - replayed.replicates.mean())


def test_intervals_cover_at_about_their_level():
    """90% intervals for a slope under unequal variances; the shares have a standard error of 0.024."""
    rng, covered = np.random.default_rng(1), dict.fromkeys(["percentile", "basic", "normal"], 0)
    for _ in range(150):
        x = rng.uniform(size=100)
        result = mk.bootstrap(mk.Model("y ~ x", {"x": x, "y": x + x * rng.normal(size=100)}).fit(), B=199, seed=rng)
        for method in covered:
            lower, upper = result.conf_int(0.1, method).loc["x"]
            covered[method] += (lower < 1 < upper) / 150
    assert covered == pytest.approx(dict.fromkeys(covered, 0.9), abs=0.06)


def test_bca_and_t_cover_the_mean_of_a_skewed_sample():
    rng, covered = np.random.default_rng(2), {"bca": 0, "t": 0}
    for _ in range(120):
        sample = rng.gamma(3, size=30)
        result = mk.bootstrap(sample, np.mean, B=199, se=lambda x: x.std() / 30**0.5, seed=rng)
        for method in covered:
            lower, upper = result.conf_int(0.2, method).iloc[0]
            covered[method] += (lower < 3 < upper) / 120
    assert covered == pytest.approx({"bca": 0.8, "t": 0.8}, abs=0.09)  # 2.5 standard errors


def test_two_samples_are_drawn_apart():
    y = np.random.default_rng(3).gamma(2, size=400)
    result = mk.bootstrap((X, y), lambda a, b: a.mean() - b.mean(), seed=1)
    assert result.bse == pytest.approx(np.sqrt(X.var() / 15 + y.var() / 400), rel=0.05)
    influence = np.r_[(X - X.mean()) / 15, -(y - y.mean()) / 400]
    assert result._acceleration[0] == pytest.approx(np.sum(influence**3) / np.sum(influence**2) ** 1.5 / 6, rel=0.02)


@pytest.mark.filterwarnings("ignore:.*tied data:modelkit.ModelWarning")
def test_a_frame_s_rows_stay_whole_and_a_series_of_results_is_matched_by_label():
    data = pd.DataFrame({"g": [*"aaaaabbbbbb"], "y": [1] * 5 + [2] * 6})

    def by_frequency(rows):
        return rows.groupby("g", sort=False).y.mean()

    for given in (data, pl.from_pandas(data), data.to_dict("list")):
        result = mk.bootstrap(given, by_frequency, B=20, seed=1)
        assert result.bse.to_dict() == {"a": 0, "b": 0}


def test_the_statistic_gets_the_kind_of_data_that_was_given_and_cannot_change_it():
    def spoil(x):
        x[:] = 0
        return 1.0

    given = X.copy()
    assert mk.bootstrap(given, spoil, B=5, se=spoil).estimate == 1
    assert (given == X).all()
    result = mk.bootstrap(pd.Series([*X, None], dtype="Float64"), lambda x: x.median(), B=5)
    assert result.estimate == np.median(X)
    assert "1 observation deleted" in " ".join(str(result).split())


def test_blocks_keep_the_variance_of_a_series():
    series = np.convolve(np.random.default_rng(4).normal(size=2004), np.ones(5), "valid")
    sums = np.convolve(np.r_[series, series[:39]], np.ones(40), "valid")
    assert mk.bootstrap(series, np.mean, block=40, seed=1).bse == pytest.approx(sums.std() * 50**0.5 / 2000, rel=0.05)


def test_failures_are_counted_and_reported():
    with pytest.warns(mk.ModelWarning, match="of the 400 replicates failed.*ZeroDivisionError"):
        result = mk.bootstrap([0, 0, 0, 1], lambda x: 1 / int(x.sum()), B=400, seed=1)
    assert result.n_failed == 400 - len(result.replicates) == pytest.approx(400 * 0.75**4, abs=25)
    assert "Warning:" in str(result)


def test_a_seed_fixes_the_answer_with_or_without_an_executor():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    alone = mk.bootstrap(X, np.median, B=120, seed=5)
    with ThreadPoolExecutor(3) as pool:
        assert mk.bootstrap(X, np.median, B=120, seed=5, executor=pool).replicates.equals(alone.replicates)
    assert not mk.bootstrap(X, np.median, B=120, seed=6).replicates.equals(alone.replicates)
    assert pickle.loads(pickle.dumps(alone)).bse == alone.bse
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_a_progress_bar_appears_on_request(capsys):
    mk.bootstrap(X, np.mean, B=5, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


def test_too_few_replicates_for_the_level_are_warned_of():
    with pytest.warns(mk.ModelWarning, match="Raise B"):
        mk.bootstrap(X, np.mean, B=20).conf_int()


@pytest.mark.filterwarnings("ignore:.*tied data:modelkit.ModelWarning")
def test_a_constant_statistic_has_an_interval_of_one_point():
    result = mk.bootstrap([2.0] * 5, np.mean, B=99, se=np.std)
    for method in R["intervals"]:
        assert_close(result.conf_int(method=method), [2, 2])


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_do_not_matter(unit):
    plain, scaled = (mk.bootstrap(sample, np.mean, B=99, seed=1) for sample in (X, X * unit))
    assert_close(scaled.bse, plain.bse * unit)
    assert_close(scaled.conf_int(0.3, "bca"), plain.conf_int(0.3, "bca") * unit)


def test_the_histogram_holds_all_replicates():
    figure = mk.bootstrap(X, lambda x: {"$a$": x.mean(), "b": x.std()}, B=200, seed=1).plot()
    assert [ax.get_xlabel() for ax in figure.axes] == [r"\$a\$", "b"]
    assert sum(bar.get_height() for bar in figure.axes[0].patches) == pytest.approx(1)


@pytest.mark.parametrize("statistic", [np.mean, np.median])
@pytest.mark.parametrize("sample", [[1, 4], [1, 2, 7], [0, 1, 1, 5], [1, 2, 4, 8, 16], [0, 0, 3, 3, 7, 20]])
def test_the_ideal_bootstrap_is_the_list_of_all_resamples(statistic, sample):
    values = statistic(np.array(list(itertools.product(sample, repeat=len(sample)))), axis=1)
    ideal, (distinct, counts) = mk.bootstrap(sample, statistic, kind="exact"), np.unique(values, return_counts=True)
    assert_close([ideal.distribution.index, ideal.distribution], [distinct, counts / len(values)])
    assert_close([ideal.bse, ideal.bias], [values.std(), values.mean() - statistic(sample)], atol=1e-12)
    assert_close(ideal.conf_int(0.2), np.quantile(values, [0.1, 0.9], method="inverted_cdf"))


def test_the_ideal_mean_of_two_values_is_binomial():
    ideal = mk.bootstrap([0.3] * 20 + [1.05] * 10, np.mean, kind="exact").distribution
    assert_close(ideal, stats.binom.pmf(np.rint((ideal.index - 0.3) / 0.025), 30, 1 / 3), atol=1e-13)


def test_the_ideal_median_of_a_large_even_sample_is_what_simulation_approaches():
    sample = np.random.default_rng(5).normal(size=2000)
    ideal = mk.bootstrap(sample, np.median, kind="exact")
    assert ideal.bse == pytest.approx(mk.bootstrap(sample, np.median, seed=1).bse, rel=0.05)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mk.bootstrap(X), "which statistic"),
        (lambda: mk.bootstrap(X, X), "go in a tuple"),
        (lambda: mk.bootstrap([X, X], np.mean), "ambiguous"),
        (lambda: mk.bootstrap([1.0], np.mean), "at least 2"),
        (lambda: mk.bootstrap(3, np.mean), "takes a sample"),
        (lambda: mk.bootstrap(X, np.mean, B=1), "B must be"),
        (lambda: mk.bootstrap(X, str), "must give a number"),
        (lambda: mk.bootstrap(X, lambda x: np.nan), "not a finite number"),
        (lambda: mk.bootstrap(X, np.unique, B=9), "9 of the 9 replicates failed"),
        (lambda: mk.bootstrap(X, np.mean, kind="wild"), "needs a fit"),
        (lambda: mk.bootstrap(X, np.mean, kind="parametric"), "sampler"),
        (lambda: mk.bootstrap(X, np.mean, sampler=lambda rng: rng.normal()), "of 15 values"),
        (lambda: mk.bootstrap(X, np.mean, block=8), "too long"),
        (lambda: mk.bootstrap(X, np.mean, B=99).conf_int(method="t"), "Pass se="),
        (lambda: mk.bootstrap(X, np.mean, B=99, block=2).conf_int(method="bca"), "independent rows"),
        (lambda: mk.bootstrap(X, lambda x: len(set(x)), B=99).conf_int(method="bca"), "too biased"),
        (lambda: mk.bootstrap(X, np.std, kind="exact"), "np.mean or np.median"),
        (lambda: mk.bootstrap(X, np.mean, kind="exact", B=9), "no use for B"),
        (lambda: mk.bootstrap(X / 7, np.mean, kind="exact").conf_int(), "too many values"),
    ],
)
def test_refusals_name_the_cause(call, words):
    with pytest.raises(mk.ModelError, match=words):
        call()
