"""A fit of a Dask DataFrame either answers as the fit in memory does, or refuses."""

import pickle
import subprocess
import sys
from dataclasses import dataclass
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from tests.partitioned.frames import N, assert_same_fit, assert_same_table, both, rows, split
from tests.support import assert_close

MODELS = {
    "lm": ("y ~ g + scale(x) + z", {"weights": "w"}),
    "glm": ("count ~ g + scale(x) + z", {"family": "poisson"}),
}


@cache
def fits(name):
    formula, options = MODELS[name]
    return both(formula, **options)


def assert_same_rows(lazy, wanted):
    assert isinstance(lazy, dd.Series | dd.DataFrame)
    check = pd.testing.assert_series_equal if wanted.ndim == 1 else pd.testing.assert_frame_equal
    check(lazy.compute(), wanted, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_values_for_each_row(name):
    got, wanted = fits(name)
    assert_same_rows(got.fittedvalues, wanted.fittedvalues)
    assert_same_rows(got.resid, wanted.resid)
    assert_same_rows(got.residuals(wanted.response.kinds[-2]), wanted.residuals(wanted.response.kinds[-2]))
    assert_same_rows(got.predict(scale="link"), wanted.predict(scale="link"))
    assert_same_rows(got.predict_interval(alpha=0.1), wanted.predict_interval(alpha=0.1))
    new = rows()[["x", "z", "g"]].assign(x=lambda d: d.x / 2)
    assert_same_rows(got.predict(split(new)), wanted.predict(new))
    assert_same_rows(got.predict_interval(split(new), "confidence"), wanted.predict_interval(new))
    pd.testing.assert_series_equal(got.predict(new.head()), wanted.predict(new.head()), rtol=1e-6)


def test_nothing_is_read_until_it_is_asked_for():
    reads = []
    data = split(rows(), reads=reads)
    fit = mk.Model("y ~ x + g", data).fit()
    reads.clear()
    lazy = [fit.fittedvalues, fit.resid, fit.predict(), fit.predict(data), fit.predict_interval(data)]
    with pytest.raises(mk.ModelError, match="kind='raw'"):
        fit.residuals("raw")
    with pytest.raises(mk.ModelError, match="no column 'g'"):
        fit.predict(data[["x"]])
    assert not reads
    assert abs(lazy[1].sum().compute()) < 1e-8


def test_predictions_join_their_frame(tmp_path):
    dd.from_pandas(rows(), 8).to_parquet(tmp_path, write_index=False)  # so each file's rows are labelled from 0
    data = dd.read_parquet(tmp_path)
    got = mk.Model("y ~ x + z", data).fit()
    joined = data.assign(fitted=got.predict(data), resid=got.resid).compute()
    assert_close(joined.fitted + joined.resid, rows().y.where(rows().z.notna()), atol=1e-12)


def test_a_prediction_that_the_data_do_not_determine_warns():
    got, _ = both("y ~ g * factor(k)")
    got.predict({"g": ["A"], "k": [9]})
    with pytest.warns(mk.ModelWarning, match="do not determine"):
        got.predict({"g": ["A"], "k": [1]})


@pytest.mark.parametrize("name", ["lm", "glm"])
def test_functions_of_fits(name):
    got, wanted = fits(name)
    smaller = [mk.update(fit, ". ~ . - g - scale(x) + x") for fit in (got, wanted)]
    assert_same_table(mk.anova(smaller[0], got), mk.anova(smaller[1], wanted))
    assert_same_table(mk.compare(smaller[0], got), mk.compare(smaller[1], wanted))
    assert str(mk.side_by_side(smaller[0], got)) == str(mk.side_by_side(smaller[1], wanted))
    assert_same_table(mk.drop1(got, "g"), mk.drop1(wanted, "g"))
    assert str(mk.wald_test(got, "gb = gc")) == str(mk.wald_test(wanted, "gb = gc"))
    pd.testing.assert_frame_equal(mk.vif(got), mk.vif(wanted))
    assert str(got.equation(estimates=True)) == str(wanted.equation(estimates=True))
    assert_same_fit(mk.update(got, data=rows()), wanted)


def test_fits_that_do_not_compare_are_refused():
    data = split(rows().assign(u=lambda d: d.x.mask(np.arange(N) == 5), v=lambda d: d.x.mask(np.arange(N) == 2500)))

    def fit(formula, frame=data):
        return mk.Model(formula, frame).fit()

    for first, second, message in [
        (fit("y ~ x"), fit("y ~ w + I(x^2)"), "not nested"),
        (fit("y ~ x"), fit("size ~ x + w"), "different responses"),
        (fit("y ~ u"), fit("y ~ v + w"), "not the same rows"),
        (fit("y ~ x"), fit("y ~ x + w", rows()), "same DataFrame"),
        (fit("y ~ x", rows()), fit("y ~ x + w"), r"\.compute\(\)"),
    ]:
        with pytest.raises(mk.ModelError, match=message):
            mk.anova(first, second)


NEEDS_THE_ROWS = {
    "plot": lambda fit: fit.plot(),
    "plot_fit": lambda fit: fit.plot_fit(),
    "augment": lambda fit: fit.augment(),
    "simulate": lambda fit: fit.simulate(),
    "influence": mk.influence,
    "check_assumptions": mk.check_assumptions,
    "bootstrap": mk.bootstrap,
    "residual bootstrap": lambda fit: mk.bootstrap(fit, kind="residual"),
    "cross_validate": mk.cross_validate,
    "prediction_error": mk.prediction_error,
    "step": mk.step,
    "marginal_means": lambda fit: mk.marginal_means(fit, "g"),
    "tukey_hsd": lambda fit: mk.tukey_hsd(fit, "g"),
    "shapiro_test": lambda fit: mk.stats.shapiro_test(fit),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("function", NEEDS_THE_ROWS)
def test_what_needs_the_rows_is_refused(name, function):
    with pytest.raises(mk.ModelError, match=r"needs all rows in memory.*\.compute\(\)"):
        NEEDS_THE_ROWS[function](fits(name)[0])


@pytest.mark.parametrize(
    "function",
    [mk.stats.t_test, mk.stats.shapiro_test, mk.timeseries.acf, lambda lazy: mk.Model("y ~ x", rows(), weights=lazy)],
)
def test_lazy_residuals_are_not_collected_silently(function):
    with pytest.raises(mk.ModelError, match=r"lazy Dask Series\. Call \.compute\(\)"):
        function(fits("lm")[0].resid)


def test_profile_intervals_are_refused():
    with pytest.raises(mk.ModelError, match=r"\.compute\(\)"):
        fits("glm")[0].conf_int(method="profile")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Derived(mk.estimators.LinearModel):
    name = "derived"


@pytest.mark.parametrize("estimator", ["quantreg", "rlm", "gls", "arima", "pcr", Derived()], ids=str)
def test_other_estimators_refuse_without_reading(estimator):
    reads = []
    with pytest.raises(mk.ModelError, match=r"needs all rows in memory.*\.compute\(\)"):
        mk.Model("y ~ x", split(rows(), reads=reads), estimator)
    assert not reads


def test_a_fit_survives_pickle_and_later_changes_to_the_frame(tmp_path):
    dd.from_pandas(rows(), 3).to_parquet(tmp_path)
    data = dd.read_parquet(tmp_path)
    fit = mk.Model("y ~ poly(x, 2) + g", data).fit()
    data["y"] = 0.0
    again, wanted = pickle.loads(pickle.dumps(fit)), mk.Model(fit.formula, rows()).fit()
    assert_same_fit(again, wanted)
    assert_same_rows(again.resid, wanted.resid)
    assert len(mk.compare(again, fit).to_frame()) == 2  # they are known to be of one frame
    assert_same_fit(mk.update(again, ". ~ . + w"), mk.update(wanted, ". ~ . + w"))


def test_a_fit_in_memory_does_not_import_dask():
    code = "import modelkit as mk, sys; mk.Model('mpg ~ wt', mk.datasets.load('mtcars')).fit().summary()"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'dask' not in sys.modules"], check=True)
