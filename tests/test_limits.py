"""What is too large for one function is refused at once by its siblings too."""

import numpy as np
import pytest

import modelkit as mk
from modelkit import timeseries
from modelkit.analysis.reference_grid import ReferenceGrid
from modelkit.numerics import arrays

HUGE = 10**11


def rows(n=60):
    x, z, y = np.random.default_rng(0).normal(size=(3, n))
    return {"x": x, "z": z, "y": y, "pair": [f"p{row // 2}" for row in range(n)]}


def fit(formula="y ~ x", estimator=None, n=60, **options):
    return mk.Model(formula, rows(n), estimator, **options).fit()


def wald_test_of_every_pair():
    pairs = fit("y ~ pair", n=8000)
    return mk.wald_test(pairs, list(pairs.params.index))


@pytest.mark.parametrize(
    "call",
    [
        lambda: mk.bootstrap(fit(), B=HUGE),
        lambda: mk.prediction_error(fit(), B=HUGE),
        lambda: fit(estimator="quantreg", cov_type="boot", draws=HUGE),
        lambda: fit(estimator="quantreg", n=2000).process(np.linspace(0.1, 0.9, 20_000)),
        wald_test_of_every_pair,
    ],
)
def test_memory_is_checked_before_the_work_begins(call, monkeypatch):
    monkeypatch.setattr(arrays, "memory_limit", lambda: 3e8)
    with pytest.raises(mk.ModelError, match="GB of memory"):
        call()


def test_equal_slopes_checks_the_size_of_its_covariance(monkeypatch):
    process = fit(estimator="quantreg", cov_type="iid", n=201).process([0.3, 0.5, 0.7])
    monkeypatch.setattr(arrays, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(arrays, "memory_limit", lambda: 100)
    with pytest.raises(mk.ModelError, match="across 3 quantiles"):
        process.equal_slopes()


@pytest.mark.parametrize(
    "call",
    [
        lambda: fit("y ~ s(x)", method="MCMC", burnin=HUGE),
        lambda: fit("~ y", "dpm", burnin=HUGE),
        lambda: timeseries.pacf(rows(150_000)["y"], 120_000),
        lambda: timeseries.arma_acf([0.5], lags=120_000, partial=True),
        lambda: timeseries.detrend(rows(3000)["y"], "difference", differences=2000),
        lambda: mk.spatial.variogram("y ~ 1", rows(), ["x", "z"], directions=np.linspace(0, 179, 5000)),
        lambda: mk.side_by_side(fit(), fit(), digits=HUGE),
    ],
)
def test_work_that_memory_does_not_bound_has_a_limit(call):
    with pytest.raises(mk.ModelError, match="can be at most"):
        call()


def test_a_table_of_means_does_not_list_the_levels_anew_for_each_mean(monkeypatch):
    calls, levels = [], ReferenceGrid.levels
    monkeypatch.setattr(ReferenceGrid, "levels", lambda grid, name: calls.append(name) or levels(grid, name))
    mk.marginal_means(fit("y ~ pair"), "pair")
    assert len(calls) < 5
