import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import modelkit as mk
from modelkit.numerics.optimise import hessian
from modelkit.timeseries import likelihood
from modelkit.timeseries.selection import kpss_statistic
from tests.support import assert_close, assert_prints, r_answers

R = r_answers("series")
CASES = [name for name, case in R.items() if isinstance(case, dict) and "coef" in case]


def series(name):
    y = np.array(R[name]["y"], dtype=float)
    return pd.DataFrame({"y": y, "t": np.arange(1, len(y) + 1)})


def arima(data, order=(1, 0, 1), formula="y ~ 1", **options):
    return mk.Model(formula, data, "arima", order=order, **options).fit()


def case_fit(name):
    case = R[name]
    seasonal = case["seasonal"] if any(case["seasonal"][:3]) else None
    return arima(series(name), case["order"], "y ~ t" if "t" in case["names"] else "y ~ 1", seasonal=seasonal)


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_r(name):
    fit, case = case_fit(name), R[name]
    assert fit.converged and list(fit.params.index) == case["names"]
    assert_close((fit.params - case["coef"]) / fit.bse, np.zeros(len(fit.params)), atol=2e-3)
    assert_close(fit.bse, case["se"], rtol=3e-3)
    assert_close([fit.llf, fit.aic, fit.bic], case["criteria"], rtol=0, atol=2e-3)
    assert_close(fit.scale, case["sigma2"], rtol=1e-4)
    sd = np.sqrt(fit.scale)
    residuals = fit.residuals("pearson").reindex(range(len(case["y"])))
    assert_close(residuals.tail(10), case["last_residuals"], rtol=0, atol=1e-3 * sd)
    ahead = fit.forecast(5, {"t": len(case["y"]) + np.arange(1, 6)})
    assert_close(ahead["fit"], case["forecast"], rtol=0, atol=2e-3 * sd)
    assert_close(ahead["se"], case["forecast_se"], rtol=5e-4)
    assert_close(ahead["upr"] - ahead["fit"], 1.959963985 * ahead["se"])


def test_prints_as_r_does():
    fit = arima(series("trend"), (2, 0, 0), "y ~ t")
    # R's coarser differences make the error of ar2 0.1004.
    assert_prints(fit.summary(), [line.replace("0.1004", "0.1003") for line in R["printed"]])
    assert "98 observations, in the order of the rows" in str(fit.summary())
    assert str(fit.equation()) == "y = b0 + b1*t + u\n(1 - phi1*B - phi2*B^2) u = error"
    assert str(case_fit("airline").equation(True)) == "(1 - B) (1 - B^12) y = (1 - 0.4018*B) (1 - 0.5569*B^12) error"


def test_tiny_coefficients_do_not_print_as_zero():
    data = series("trend")
    assert "-2.16e-08" in str(arima(data.assign(t=data.t * 1e6), (2, 0, 0), "y ~ t"))


def test_likelihood_and_covariance_equal_the_dense_normal_density():
    data = series("arma").drop([5, 6, 30])
    fit = arima(data, formula="y ~ t", time="t")
    lags = np.abs(np.subtract.outer(data.t.to_numpy(), data.t.to_numpy()))

    def height(point):
        gamma = mk.timeseries.arma_autocovariances(point[:1], point[1:2], 47, sd=point[4]).to_numpy()
        return -stats.multivariate_normal.logpdf(data.y, point[2] + point[3] * data.t, gamma[lags])

    peak = np.append(fit.params, np.sqrt(fit.scale))
    assert_close(fit.llf, -height(peak))
    assert_close(fit.cov_params(), linalg.inv(hessian(height, peak, 1e-4))[:4, :4], rtol=1e-3)


def test_dummies_and_elimination_give_one_likelihood(monkeypatch):
    dummies = case_fit("early_gaps")
    monkeypatch.setattr(likelihood, "FEW_GAPS", 0)
    eliminated = case_fit("early_gaps")
    assert_close([*eliminated.params, eliminated.llf], [*dummies.params, dummies.llf], rtol=1e-5)


@pytest.mark.parametrize("name", [name for name in R if name.startswith("auto_")])
def test_automatic_order_is_that_of_auto_arima(name):
    fit = arima(series(name), "auto", seasonal=R[name]["period"] if R[name]["period"] > 1 else None)
    assert list(fit.params.index) == R[name]["names"]
    assert [*fit.order, *(fit.seasonal or ())] == R[name]["order"]
    assert_close(fit.aicc, R[name]["aicc"], atol=0.01)


def test_kpss_statistic():
    assert_close(kpss_statistic(series("auto_nile").y.to_numpy()), R["kpss"])


@pytest.mark.parametrize(("factor", "shift"), [(1e3, 0), (1e-9, 0), (1, 1e9)])
def test_units_and_origin_do_not_matter(factor, shift):
    data = series("auto_nile")
    plain, moved = arima(data, (1, 1, 1)), arima(data.assign(y=data.y * factor + shift), (1, 1, 1))
    assert_close([moved.params, moved.bse], [plain.params, plain.bse], rtol=1e-5)
    assert_close(moved.llf, plain.llf - 99 * np.log(factor))


def test_a_long_series_recovers_its_coefficients():
    truth = [0.5, -0.3, 0.4, 0.2]
    fit = arima({"y": mk.timeseries.simulate_arma(20_000, truth[:2], truth[2:], seed=1).cumsum()}, (2, 1, 2))
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all() and fit.bse.max() < 0.04


def test_estimates_stay_invertible_and_stationary_at_the_edge():
    noise = np.random.default_rng(3).normal(size=100)
    with pytest.warns(mk.ModelWarning, match="differenced once too often"):
        assert -1 < arima({"y": noise}, (0, 1, 1)).params["ma1"] < -0.9999
    assert 0.99 < arima({"y": 1.05 ** np.arange(100) + noise}, (1, 0, 0)).params["ar1"] < 1


def test_absent_times_are_gaps_and_rows_may_come_in_any_order():
    data = series("few_gaps")
    by_rows, by_time = arima(data), arima(data.dropna().sample(frac=1, random_state=1), time="t")
    assert_close(by_time.params, by_rows.params)
    assert_close(by_time.fittedvalues.sort_index(), by_rows.fittedvalues)
    assert_close(by_time.forecast(3), by_rows.forecast(3))
    assert list(by_time.forecast(2).index) == [121, 122]


@pytest.mark.parametrize(
    "times",
    [
        *(pd.date_range("2020-01-31", periods=50, freq=f) for f in ("ME", "MS", "QE", "YS", "W", "D", "B", "h", "ms")),
        pd.bdate_range("2020-01-01", periods=50) + pd.Timedelta(hours=16),
        pd.date_range("2020-01-01", periods=50, freq="MS") + pd.Timedelta(days=14),
        pd.bdate_range("2020-03-02", periods=50, tz="Europe/Berlin"),
        pd.date_range("2020-03-01", periods=50, freq="D", tz="America/New_York"),
    ],
)
def test_forecasts_continue_the_dates(times):
    fit = arima(series("arma").assign(date=times[:48]).drop([3, 20]), (1, 0, 0), time="date")
    pd.testing.assert_series_equal(pd.Series(fit.forecast(2).index), pd.Series(times[48:], name="date"))
    assert_close(fit.params, arima(series("arma").drop([3, 20]), (1, 0, 0), time="t").params)


def test_rounded_decimal_years_are_a_grid():
    fit = arima(series("arma"), time=np.round(1949 + np.arange(48) / 12, 2))
    assert_close(fit.forecast(1).index, [1953], atol=0.01)
    assert_close(fit.params, arima(series("arma")).params)


def test_one_step_predictions_of_an_autoregression():
    data = series("arma")
    fit = arima(data[:40], (1, 0, 0), time="t")
    phi, mean = fit.params
    wanted = np.append(mean, mean + phi * (data.y[:-1] - mean))
    assert_close(fit.fittedvalues, wanted[:40])
    assert_close(fit.resid, data.y[:40] - wanted[:40])
    assert_close(fit.predict(data[40:]), wanted[40:])
    assert_close(fit.predict(data[::7]).loc[:39], wanted[:40:7])
    assert_close(fit.predict_interval({"t": [41, 42, 43]}, kind="prediction"), fit.forecast(3))
    slopes = np.array([data.y[9] - mean, 1 - phi])
    assert_close(fit.predict_interval()["se"][10], np.sqrt(slopes @ fit.cov_params() @ slopes), rtol=1e-6)


def test_regressors_of_time_need_no_new_data():
    fit = arima(series("drift"), (1, 1, 1), "y ~ t", time="t")
    assert_close(fit.forecast(5)["fit"], R["drift"]["forecast"], rtol=1e-5)


def test_a_regressor_that_differencing_removes_is_aliased():
    fit = arima(series("twice_integrated"), (0, 2, 1), "y ~ I(t / 10)")
    assert_close(fit.params, [*case_fit("twice_integrated").params, np.nan], rtol=1e-6)
    assert "singularities or differencing: 'I(t/10)'" in str(fit.summary())


def test_simulated_series_have_the_fitted_law():
    fit = case_fit("integrated")
    draws = fit.simulate(300, seed=1).to_numpy()
    assert_close(draws[0], np.full(300, R["integrated"]["y"][0]))
    steps, gamma = np.diff(draws, axis=0), mk.timeseries.arma_autocovariances(fit.params, (), 1, sd=fit.scale**0.5)
    assert_close([np.mean(steps**2), np.mean(steps[1:] * steps[:-1])], gamma, rtol=0.06)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[:4], {}, "too short .* has 4 values, and needs at least 5"),
        (lambda d: d[:11], {"seasonal": (1, 0, 0, 12)}, "too short"),
        (lambda d: d, {"seasonal": (1, 0, 0, 10**9)}, "too short"),
        (lambda d: d.assign(y=0.3), {"order": "auto"}, "y is constant,"),
        (lambda d: d.assign(y=d.t / 10), {"order": (1, 1, 0)}, "constant after differencing"),
        (lambda d: d.assign(y=d.y * 1e-200), {}, "too small"),
        (lambda d: d.assign(t=d.t // 2), {"time": "t"}, "same in the rows labelled 1 and 2"),
        (lambda d: d.assign(t=d.t + 0.4 * (d.t == 9)), {"time": "t"}, "not evenly spaced"),
        (lambda d: d.assign(t="day " + d.t.astype(str)), {"time": "t"}, "numbers or dates"),
        (lambda d: d, {"order": (1, 0)}, r"\(p, d, q\)"),
        (lambda d: d, {"order": (1, -1, 0)}, "d in order"),
        (lambda d: d, {"order": (500, 0, 0)}, "the most is 100"),
        (lambda d: d, {"seasonal": 12}, "order='auto'"),
        (lambda d: d, {"seasonal": (1, 0, 0, 1)}, "period"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(mk.ModelError, match=message):
        arima(change(series("arma")), **options)


def test_refusals_in_prediction():
    fit = arima(series("trend"), (2, 0, 0), "y ~ t")
    with pytest.raises(mk.ModelError, match="future values of 't'"):
        fit.forecast(2)
    with pytest.raises(mk.ModelError, match="one row for each of the 2 steps"):
        fit.forecast(2, {"t": [99]})
    with pytest.raises(mk.ModelError, match="call forecast"):
        fit.predict({"t": [99]})
    with pytest.raises(mk.ModelError, match="must run from 99 to 100"):
        arima(series("trend"), (2, 0, 0), "y ~ t", time="t").forecast(2, {"t": [100, 101]})


def test_plots_show_the_residuals_and_the_forecast():
    air = mk.datasets.load("AirPassengers")
    fit = arima(air, (0, 1, 1), "log(passengers) ~ 1", seasonal=(0, 1, 1, 12), time="month")
    line = fit.plot().axes[0].lines[0]
    assert np.array_equal(line.get_xdata(), air["month"])
    assert_close(line.get_ydata()[13:], fit.residuals("pearson")[13:] / np.sqrt(fit.scale))
    assert_close(fit.plot_forecast(6).axes[0].lines[1].get_ydata(), fit.forecast(6)["fit"])


def test_plot_fit_shows_the_one_step_predictions():
    fit = arima(series("arma"), (1, 0, 1))
    assert_close(fit.plot_fit().axes[0].lines[1].get_ydata(), fit.fittedvalues)
    with pytest.raises(mk.ModelError, match=r"call forecast\(5\)"):
        fit.predict(5)


def test_a_chosen_drift_is_time_in_the_formula():
    steps = np.random.default_rng(0).normal(size=80)
    drifting = pd.DataFrame({"y": np.cumsum(1 + steps), "t": np.arange(80), "x": steps[::-1]}).drop(30)
    chosen = arima(drifting, "auto", "y ~ x", time="t")
    written = arima(drifting, chosen.order, "y ~ t + x", time="t")
    assert list(chosen.params.index[-2:]) == ["drift", "x"] and "with drift" in str(chosen.summary())
    new = {"t": [80, 81], "x": [0.5, -1]}
    for read in (
        lambda fit: [fit.params, fit.bse],
        lambda fit: fit.forecast(2, new),
        lambda fit: fit.predict_interval(new),
        lambda fit: fit.predict_interval(),
        lambda fit: fit.simulate(1, seed=1),
    ):
        assert_close(read(chosen), read(written), rtol=1e-5, atol=1e-7)
    assert "drift" not in arima(drifting, "auto", "y ~ t").params
    assert "drift" not in arima(drifting.assign(y=np.cumsum(np.delete(steps, 30))), "auto").params


def test_a_chosen_zero_mean_is_the_formula_without_one():
    data = {"y": mk.timeseries.simulate_arma(100, [0.6], seed=2)}
    chosen = arima(data, "auto")
    assert "with zero mean" in str(chosen.summary()) and "intercept" not in chosen.params
    assert_close(chosen.forecast(3), arima(data, chosen.order, "y ~ 0").forecast(3), rtol=1e-5)
