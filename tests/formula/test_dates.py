"""Dates keep their zone and their type."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import modelkit as mk
from modelkit.formula.frame import Frame
from tests.support import assert_close

Y = [1.0, 2, 3, 11, 12, 13]
BERLIN = pd.date_range("2021-03-29", periods=6, tz="Europe/Berlin")
MONTHS = pd.period_range("2021-01", periods=6, freq="M")


@pytest.mark.parametrize("as_objects", [False, True])
@pytest.mark.parametrize(
    "dates", [BERLIN, BERLIN.tz_localize(None), MONTHS, MONTHS.asfreq("W"), MONTHS.asfreq("Q-MAR")]
)
def test_a_frame_gives_dates_back_as_they_came(dates, as_objects):
    holed = pd.Series(dates.insert(6, pd.NaT), dtype=object if as_objects else None)
    frame = Frame.of(pd.DataFrame({"t": holed, "x": range(7)}))
    frame.attach("(time)", holed, "time")
    assert frame.dates("x") is None
    assert frame.dates("t").isna().tolist() == [False] * 6 + [True]
    for copy in (frame.fork(), frame.take(np.arange(6)), pickle.loads(pickle.dumps(frame))):
        for name in ("t", "(time)"):
            assert list(map(repr, copy.dates(name)[:6])) == list(map(repr, dates))
    assert mk.Model("y ~ t", {"t": dates, "y": Y}).fit().augment()["t"].dtype == dates.dtype


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda d: d.convert_dtypes(dtype_backend="pyarrow")]
)
def test_foreign_frames_keep_their_zone(convert):
    dates = Frame.of(convert(pd.DataFrame({"t": BERLIN}))).dates("t")
    assert (str(dates.tz), list(dates)) == ("Europe/Berlin", list(BERLIN))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Los_Angeles", "Asia/Tokyo", None])
@pytest.mark.parametrize(
    "test",
    [
        "t >= '2021-04-01'",
        "'2021-03-31' < t",
        "t >= as.Date('2021-04-01')",
        "t - as.Date('2021-04-01') >= 0",
        "t + 1 >= '2021-04-02'",
        "as.Date(t) >= '2021-04-01'",
        "t %in% c('2021-04-01', '2021-04-02', '2021-04-03')",
        "pmin(t, as.Date('2021-04-01')) == '2021-04-01'",
        "cut(t, as.Date(c('2021-01-01', '2021-04-01', '2022-01-01')), FALSE, right = FALSE) == 2",
    ],
)
def test_a_date_in_a_formula_is_read_in_the_zone_of_its_column(test, zone):
    days = pd.date_range("2021-03-29", periods=6, tz=zone)
    fit = mk.Model(f"y ~ I({test})", {"t": days, "y": Y}).fit()
    assert_close(fit.params, [2, 10])
    for new in [days.tz_localize(None), *([days.tz_convert("UTC")] if zone else [])]:
        assert_close(fit.predict({"t": new}), [2, 2, 2, 12, 12, 12])


@pytest.mark.parametrize(
    ("dates", "cut"), [(MONTHS, "2021-04"), (MONTHS, "2021-04-15"), (BERLIN, "2021-03-31T22:00:00Z")]
)
def test_periods_and_offsets_are_compared_as_pandas_does(dates, cut):
    assert_close(mk.Model(f"y ~ I(t >= '{cut}')", {"t": dates, "y": Y}).fit().params, [2, 10])


def test_levels_are_named_in_the_zone_and_an_hour_that_comes_twice_is_two():
    hours = pd.date_range("2021-10-31", periods=4, freq="h", tz="Europe/Berlin")
    fit = mk.Model("y ~ 0 + factor(t)", {"t": hours.repeat(2), "y": range(8)}).fit()
    names = ["", " 01:00:00", " 02:00:00", " 02:00:00+01:00"]
    assert list(fit.params.index) == [f"factor(t)2021-10-31{name}" for name in names]
    assert_close(fit.predict({"t": hours[3:].tz_convert("UTC")}), 6.5)


KINDS = {"dates": BERLIN, "numbers": np.arange(2015, 2021), "durations": BERLIN - BERLIN[0]}


@pytest.mark.parametrize(("old", "new"), list(itertools.permutations(KINDS, 2)))
@pytest.mark.parametrize("term", ["t", "poly(t, 2)", "s(t, k = 3)"])
def test_new_data_must_hold_the_same_kind(term, old, new):
    fit = mk.Model(f"y ~ {term}", {"t": KINDS[old], "y": Y}).fit()
    with pytest.raises(mk.ModelError, match=f"held {old} in the fit, but the new data has {new}"):
        fit.predict({"t": KINDS[new]})


def test_a_missing_value_is_of_any_kind():
    assert mk.Model("y ~ t", {"t": BERLIN, "y": Y}).fit().predict({"t": [np.nan]}).isna().all()


def test_a_zone_that_the_fit_did_not_have_warns():
    fit = mk.Model("y ~ t", {"t": BERLIN.tz_localize(None), "y": Y}).fit()
    with pytest.warns(mk.ModelWarning, match="no time zone in the fit"):
        assert_close(fit.predict({"t": BERLIN}), fit.fittedvalues)


@pytest.mark.parametrize(("kind", "test"), [("dates", "t > 18717"), ("numbers", "t > '1975-07-11'")])
def test_a_comparison_of_dates_with_numbers_warns(kind, test):
    with pytest.warns(mk.ModelWarning, match=f"t holds {kind}"):
        mk.Model(f"y ~ I({test})", {"t": KINDS[kind], "y": Y}).fit()


def test_a_plot_shows_dates_by_their_own_clock():
    fit = mk.Model("y ~ t", {"t": BERLIN, "y": Y}).fit()
    assert fit.plot_fit().axes[0].dataLim.x0 == np.datetime64("2021-03-29").astype(int)
