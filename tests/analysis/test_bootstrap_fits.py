"""The bootstrap of fits."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.analysis import linear_refits
from modelkit.analysis.bootstrap.linear import LeastSquaresJob
from modelkit.estimators.lm import LinearModel
from tests.support import assert_close

RNG = np.random.default_rng(8)
N = 160
DATA = pd.DataFrame({"x": RNG.uniform(0, 2, N), "g": RNG.choice([*"abc"], N), "id": np.arange(N) // 4})
DATA["w"] = RNG.integers(0, 4, N)
DATA["ragged"] = RNG.integers(40, size=N) ** 2 // 30
DATA["y"] = DATA.x + DATA.x * RNG.normal(size=N)
DATA["shared"] = DATA.y + 2 * RNG.normal(size=40)[DATA.id]
DATA["k"] = RNG.binomial(5, 0.2 + 0.3 * DATA.x)
X = np.column_stack([np.ones(N), DATA.x])


def fitted(formula, *estimator, data=DATA, **options):
    return mk.Model(formula, data, *estimator, **options).fit()


def one_by_one(fit, **options):
    return mk.bootstrap(fit, lambda fit: fit.params, se=lambda fit: fit.bse, **options)


def sandwich_errors(residuals, groups):
    scores = pd.DataFrame(X * residuals.to_numpy()[:, None]).groupby(groups).sum().to_numpy()
    return np.linalg.norm(scores @ np.linalg.inv(X.T @ X), axis=0)


@pytest.mark.parametrize("kind", ["pairs", "residual", "wild", "parametric"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x * g + I(2 * x) + offset(x^2)", {"weights": "w"}),
        ("I(y + 1e6) ~ poly(x + 3, 4, raw = TRUE)", {}),
        ("shared ~ 0 + x", {"cov_type": "cluster", "groups": "id"}),
        ("y ~ x", {"cov_type": "HAC", "lags": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*does not trust:modelkit.ModelWarning")
def test_solving_many_at_once_gives_the_replicates_of_refitting(kind, formula, options):
    fit = fitted(formula, **options)
    fast, slow = mk.bootstrap(fit, kind=kind, B=19, seed=1), one_by_one(fit, kind=kind, B=19, seed=1)
    assert isinstance(fast._job, LeastSquaresJob)
    assert_close(fast.replicates, slow.replicates, rtol=1e-6)
    assert_close(fast.conf_int(0.2, "t"), slow.conf_int(0.2, "t"), rtol=1e-6)


@pytest.mark.parametrize("limit", [{"MANY_COLUMNS": 0}, {"MOST_VALUES": 5 * N, "BATCH_VALUES": 2 * N}])
def test_wide_and_long_fits_give_the_same_replicates(limit, monkeypatch):
    fit = fitted("y ~ x + g", data=DATA.assign(g=["a", "a", *["b", "c"] * 79]))
    for name, value in limit.items():
        monkeypatch.setattr(linear_refits, name, value)
    with pytest.warns(mk.ModelWarning, match="level is not drawn"):
        fast, slow = mk.bootstrap(fit, B=30, seed=1), one_by_one(fit, B=30, seed=1)
    assert isinstance(fast._job, LeastSquaresJob)
    assert_close(fast.replicates, slow.replicates)
    assert_close(fast.conf_int(0.2, "t"), slow.conf_int(0.2, "t"))


def test_a_plug_in_that_is_not_least_squares_is_refitted():
    @dataclass(frozen=True, kw_only=True, repr=False, eq=False)
    class Clipped(LinearModel):
        def fit(self, design):
            fit = super().fit(design.with_response(np.clip(design.y, *np.quantile(design.y, [0.1, 0.9]))))
            object.__setattr__(fit, "design", design)
            return fit

    fit = fitted("y ~ x", Clipped())
    assert_close(mk.bootstrap(fit, B=5, seed=1).replicates, one_by_one(fit, B=5, seed=1).replicates)


def test_each_kind_approaches_its_known_limit():
    fit, weighted = fitted("y ~ x"), fitted("y ~ x", weights="w")
    robust = sandwich_errors(fit.resid, np.arange(N))
    limits = [(fit, "pairs", robust), (fit, "wild", robust), (weighted, "residual", weighted.bse)]
    for model, kind, limit in [*limits, (weighted, "parametric", weighted.bse)]:
        assert_close(mk.bootstrap(model, kind=kind, B=3000, seed=1).bse, limit, rtol=0.05)


@pytest.mark.parametrize("kind", ["pairs", "wild"])
def test_clusters_are_drawn_whole(kind):
    fit = fitted("shared ~ x", cov_type="cluster", groups="id")
    assert_close(mk.bootstrap(fit, kind=kind, seed=1).bse, sandwich_errors(fit.resid, DATA.id), rtol=0.06)


def test_a_cluster_drawn_twice_becomes_two():
    fit = fitted("shared ~ x", "gls", correlation="ar1", groups="id")
    sizes = mk.bootstrap(fit, lambda fit: np.bincount(fit.design.groups.codes), B=5, seed=1).replicates
    assert sizes.shape == (5, 40)
    assert (sizes == 4).all(axis=None)


def test_random_effects_are_drawn_with_their_groups():
    fit = fitted("shared ~ x + (1 | id)")
    groups = mk.bootstrap(fit, lambda fit: len(fit.effect("id")), B=3, seed=1)
    assert groups.replicates.tolist() == [40] * 3
    parametric = mk.bootstrap(fit, kind="parametric", B=30, seed=1)
    assert_close(parametric.bse, fit.bse, rtol=0.35)  # with the fitted effects kept, the intercept's is half of it
    with pytest.raises(mk.ModelError, match="has random effects"):
        mk.bootstrap(fit, kind="wild")


def test_a_missed_visit_stays_a_gap_in_its_cluster():
    data = DATA.assign(shared=DATA.shared.mask(DATA.index % 7 == 1), visit=DATA.index % 4)
    by_row, by_time = (
        mk.bootstrap(fitted("shared ~ x", "gls", data=data, correlation="ar1", groups="id", **time), B=3, seed=1)
        for time in ({}, {"time": "visit"})
    )
    assert_close(by_row.replicates, by_time.replicates)


def test_a_series_model_is_simulated_and_its_residuals_are_not_redrawn():
    fit = fitted("level ~ 1", "arima", data=mk.datasets.load("LakeHuron"), order=(1, 0, 0))
    assert str(mk.bootstrap(fit, B=2, seed=1)).startswith("PARAMETRIC")
    for refused in (lambda: mk.bootstrap(fit, kind="residual"), lambda: mk.cross_validate(fit)):
        with pytest.raises(mk.ModelError, match=r"parametric|forecast"):
            refused()


def test_a_series_is_drawn_in_blocks_by_its_time():
    data = DATA.assign(day=np.arange(N)).sample(frac=1, random_state=1)
    fit = fitted("y ~ x", "gls", data=data, correlation="ar1", time="day")
    days = mk.bootstrap(fit, lambda fit: fit.augment()["day"].to_numpy(), B=3, block=10, seed=1).replicates
    assert (np.diff(days.to_numpy().reshape(-1, 10)) % N == 1).all()


def test_a_level_that_is_not_drawn_fails_the_replicate():
    fit = fitted("y ~ x + g", data=DATA.assign(g=["a"] + ["b", "c", "d"] * 53))
    with pytest.warns(mk.ModelWarning, match="level is not drawn"):
        fast, slow = mk.bootstrap(fit, B=60, seed=1), one_by_one(fit, B=60, seed=1)
    assert fast.n_failed == slow.n_failed == pytest.approx(60 / np.e, abs=10)
    assert_close(fast.replicates, slow.replicates)


def test_resamples_that_are_fitted_exactly_give_no_t_interval():
    with pytest.warns(mk.ModelWarning, match="failed"):
        result = mk.bootstrap(fitted("y ~ x", data=DATA[:3]), B=50, seed=1)
    with pytest.raises(mk.ModelError, match="standard errors are 0"):
        result.conf_int(0.2, "t")


def test_counts_of_successes_are_simulated_from_their_trials():
    fit = fitted("cbind(k, 5 - k) ~ x", family="binomial")
    assert_close(mk.bootstrap(fit, kind="parametric", B=120, seed=1).bse, fit.bse, rtol=0.2)  # 3 standard errors


def test_the_residuals_of_a_quantile_are_not_centred():
    result = mk.bootstrap(fitted("y ~ 1", "quantreg", tau=0.83), kind="residual", B=15, seed=1)
    assert abs(result.bias.iloc[0]) < result.bse.iloc[0]


def test_tasks_that_travel_by_pickle_give_the_answer_of_the_seed():
    class LikeProcesses(ThreadPoolExecutor):
        def submit(self, *task):
            return super().submit(*pickle.loads(pickle.dumps(task)))

    fit = fitted("y ~ x")
    with LikeProcesses(2) as pool:
        spread = mk.bootstrap(fit, B=60, seed=2, executor=pool)
    assert spread.replicates.equals(mk.bootstrap(fit, B=60, seed=2).replicates)


@pytest.mark.parametrize(
    ("fit", "options", "words"),
    [
        (lambda: mk.Model("y ~ x", DATA), {}, r"\.fit\(\)"),
        (lambda: fitted("y ~ x"), {"kind": "exact"}, "mean or median"),
        (lambda: fitted("y ~ x"), {"sampler": np.sin}, "no sampler"),
        (lambda: fitted("y ~ x"), {"kind": "parametric", "block": 3}, "no use for block"),
        (lambda: fitted("k ~ x", family="poisson"), {"kind": "residual"}, "has a poisson response"),
        (lambda: fitted("y ~ x", "rlm"), {"kind": "parametric"}, "no distribution"),
        (lambda: fitted("y ~ x", "quantreg", tau=0.8), {"kind": "wild"}, "median"),
        (lambda: fitted("y ~ x", "gee", groups="ragged"), {"kind": "residual"}, "unequal size"),
        (lambda: fitted("y ~ x", "gee", groups="id"), {"block": 3}, "drawn whole"),
        (lambda: fitted("y ~ x", "gls", cov=np.eye(N) + 0.5), {"kind": "pairs"}, "kind='parametric'"),
    ],
)
def test_refusals_name_the_cause(fit, options, words):
    with pytest.raises(mk.ModelError, match=words):
        mk.bootstrap(fit(), **options)
