"""Every model that counts lags gives on a calendar what it gives on the numbers of the calendar's steps."""

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.clock.calendars import TimeType
from modelkit.clock.steps import read_spacing
from tests.support import assert_close

N = 40


def dates(frequency, start="2021-01-01", **options):
    return pd.date_range(start, periods=N + 2, freq=frequency, **options)


def moved(times, days):
    """As by holidays: `days` says how far, by position."""
    return times + pd.to_timedelta([days.get(position, 0) for position in range(len(times))], "D")


CALENDARS = {
    "hours": (dates("h"), "1 hour"),
    "quarter hours": (dates("15min"), "15 minutes"),
    "hours into summer time": (dates("h", "2021-03-27 12:00", tz="Europe/Berlin"), "1 hour"),
    "hours out of summer time": (dates("h", "2021-10-30 12:00", tz="Europe/Berlin"), "1 hour"),
    "six hours on the wall": (dates("6h", "2021-03-24").tz_localize("Europe/Berlin"), "6 hours"),
    "days": (dates("D"), "1 day"),
    "days into summer time": (dates("D", "2021-03-01", tz="America/New_York"), "1 day"),
    "forecasts into summer time": (dates("D", "2021-02-16 09:30", tz="Europe/Berlin"), "1 day"),
    "business days": (dates("B"), "1 business day"),
    "business days in the east": (dates("B", "2021-03-01", tz="Australia/Sydney"), "1 business day"),
    "weeks": (dates("W-FRI"), "1 week"),
    "fortnights": (dates("2W"), "2 weeks"),
    "four weeks": (dates("4W"), "4 weeks"),
    "weeks with holidays": (moved(dates("W-FRI"), {13: -1, 25: 3, N - 1: -1}), "1 week"),
    "months": (dates("MS"), "1 month"),
    "months in a zone": (dates("MS", tz="Europe/Berlin"), "1 month"),
    "mid months": (dates("MS") + pd.Timedelta(days=14), "1 month"),
    "month ends": (dates("ME"), "1 month"),
    "last trading days": (dates("BME"), "1 month"),
    "last trading days with a holiday": (moved(dates("BME"), {4: -3}), "1 month"),
    "first trading days": (dates("BMS"), "1 month"),
    "third Fridays": (dates("WOM-3FRI"), "1 month"),
    "quarters": (dates("QS"), "1 quarter"),
    "last trading days of quarters": (dates("BQE"), "1 quarter"),
    "years": (dates("YS", "1950"), "1 year"),
    "year ends": (dates("BYE", "1950"), "1 year"),
    **{
        f"Periods of {step}": (pd.period_range("2001-01-01", periods=N + 2, freq=frequency), step)
        for frequency, step in zip(
            ["h", "D", "W", "M", "Q-NOV", "Y"],
            ["1 hour", "1 day", "1 week", "1 month", "1 quarter", "1 year"],
            strict=True,
        )
    },
    "durations": (pd.timedelta_range(0, periods=N + 2, freq="30min"), "30 minutes"),
}
each_calendar = pytest.mark.parametrize(("times", "step"), CALENDARS.values(), ids=CALENDARS)


def series(times):
    """With gaps, and in no order."""
    y = mk.timeseries.simulate_arma(N, [-0.5], seed=1) + 3 * np.sin(np.arange(N) / 5)
    return pd.DataFrame({"y": y, "when": times[:N], "k": np.arange(N)}).drop([3, 20, 21]).sample(frac=1, random_state=0)


def panel(times):
    """Groups of five visits that start at different times; some are missed."""
    rng = np.random.default_rng(0)
    k = (rng.integers(N - 5, size=(35, 1)) + np.arange(5)).ravel()
    y = mk.timeseries.simulate_arma(len(k), [-0.5], seed=1)
    return pd.DataFrame({"y": y, "id": np.arange(len(k)) // 5, "when": times[k], "k": k}).sample(150, random_state=0)


@each_calendar
def test_arima_counts_steps_and_continues_the_calendar(times, step):
    fit, plain = (mk.Model("y ~ 1", series(times), "arima", order=(1, 0, 0), time=t).fit() for t in ("when", "k"))
    assert_close(fit.forecast(2), plain.forecast(2))
    pd.testing.assert_series_equal(pd.Series(fit.forecast(2).index), pd.Series(times[N:], name="when"))
    assert_close(fit.predict({"when": times[N:]}), plain.forecast(2)["fit"])
    assert f"in steps of {step}" in str(fit.summary())


@each_calendar
@pytest.mark.parametrize(
    ("estimator", "data", "options"),
    [
        ("gls", series, {"correlation": "ar1"}),
        ("gls", panel, {"correlation": mk.correlation.ARMA(2, 0), "groups": "id"}),
        ("gee", panel, {"correlation": "ar1", "groups": "id"}),
    ],
    ids=["gls", "gls in groups", "gee"],
)
def test_correlations_count_steps(times, step, estimator, data, options):
    fit, plain = (mk.Model("y ~ 1", data(times), estimator, time=t, **options).fit() for t in ("when", "k"))
    assert_close([*fit.bse, *fit.correlation_params], [*plain.bse, *plain.correlation_params])
    assert f"Time is when, in steps of {step}." in str(fit.summary())


@each_calendar
def test_a_walk_counts_steps(times, step):
    fit, plain = (mk.Model(f"y ~ s({t}, bs='rw2', sp=1)", series(times)).fit() for t in ("when", "k"))
    assert_close(fit.predict({"when": times}), plain.predict({"k": np.arange(N + 2)}))
    assert f"Time is when, in steps of {step}." in str(fit.summary())


def test_a_holiday_among_business_days_is_a_gap():
    data = series(dates("B"))
    assert_close(
        mk.Model("y ~ 1", data.drop(10), "arima", order=(1, 0, 0), time="when").fit().params,
        mk.Model("y ~ 1", data.assign(y=data.y.drop(10)).sort_index(), "arima", order=(1, 0, 0), time="k").fit().params,
    )


def test_each_group_may_keep_its_own_day_of_the_month():
    data = panel(dates("MS"))
    data["when"] += pd.to_timedelta(data.id % 28, "D")
    fit, plain = (mk.Model("y ~ 1", data, "gls", correlation="ar1", groups="id", time=t).fit() for t in ("when", "k"))
    assert_close(fit.llf, plain.llf)


def test_continuous_time_counts_the_days_that_have_passed():
    data = series(dates("MS")).assign(days=lambda d: (d.when - d.when.min()).dt.days)
    fit, plain = (mk.Model("y ~ 1", data, "gls", correlation="car1", time=t).fit() for t in ("when", "days"))
    assert_close(fit.correlation_params, plain.correlation_params)
    assert "Time is when, in days." in str(fit.summary())


def test_numbers_are_counted_as_they_stand_or_on_their_grid():
    data = series(2000 + np.arange(N) / 12).assign(twice=lambda d: 2 * d.k)
    fits = {t: mk.Model("y ~ 1", data, "gls", correlation="ar1", time=t).fit() for t in ("when", "k", "twice")}
    assert_close(
        [fits["when"].correlation_params, fits["twice"].correlation_params ** 2],
        [fits["k"].correlation_params] * 2,
        1e-5,
    )
    assert "in steps of 0.0833333." in str(fits["when"].summary())
    assert "Time is twice, in steps of 1." in str(fits["twice"].summary())


each_model = pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {"estimator": "arima", "order": (1, 0, 0), "time": "when"}),
        ("y ~ 1", {"estimator": "gls", "correlation": "ar1", "time": "when"}),
        ("y ~ s(when, bs='rw1')", {}),
    ],
)


@each_model
def test_times_on_no_grid_are_refused(formula, options):
    times = pd.Timestamp("2021") + pd.to_timedelta(np.random.default_rng(0).exponential(size=N).cumsum(), "D")
    with pytest.raises(mk.ModelError, match="grid"):
        mk.Model(formula, series(times), **options).fit()


@pytest.mark.parametrize("frequency", ["MS", "ME", "BME", "BMS", "WOM-3FRI", "BQE"])
def test_a_few_months_are_known_for_months_wherever_they_start(frequency):
    days = (dates(frequency) - pd.Timestamp(0)).days.to_numpy(dtype=float)
    for start in range(N - 5):
        assert read_spacing(days[start : start + 5], TimeType(np.dtype("M8[s]"))).jumps.tolist() == [0, 1, 1, 1, 1]


@pytest.mark.parametrize(("frequency", "step"), [("B", "1 business day"), ("D", "1 day"), ("MS", "1 month")])
@pytest.mark.parametrize("zone", ["Europe/London", "Asia/Tokyo", "America/New_York"])
def test_local_midnights_keep_their_step_in_utc(frequency, step, zone):
    data = series(dates(frequency, "2021-03-01", tz=zone).tz_convert("UTC"))
    assert f"in steps of {step}." in str(mk.Model("y ~ 1", data, "gls", correlation="ar1", time="when").fit().summary())


def test_twice_a_month_is_not_once_a_fortnight():
    times = dates("SMS")
    fit, plain = (mk.Model("y ~ 1", series(times), "arima", order=(1, 0, 0), time=t).fit() for t in ("when", "k"))
    assert_close(fit.params, plain.params)
    assert (abs(fit.forecast(2).index - times[N:]) <= pd.Timedelta(days=2)).all()


@each_model
def test_months_written_as_numbers_are_flagged(formula, options):
    with pytest.warns(mk.ModelWarning, match="pd.to_datetime"):
        mk.Model(formula, series(dates("MS").strftime("%Y%m").astype(int)), **options).fit()
