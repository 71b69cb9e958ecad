import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import modelkit as mk
from modelkit import timeseries as ts
from modelkit.plots.series import series_line
from modelkit.plots.style import one_panel
from tests.support import assert_close, assert_prints, r_answers

R = r_answers("series")
LH = pd.Series(R["arma"]["y"], name="lh")
AR, MA = [0.6, -0.3], [0.4, 0.2, 0.1]


@pytest.mark.parametrize("name", ["acf", "pacf"])
def test_correlograms_equal_and_print_as_rs(name):
    result = getattr(ts, name)(LH)
    assert_close(result, R[name])
    assert_prints(result, R[f"{name}_printed"])
    assert_close(result[1], R["acf"][1])
    assert_close(result.to_frame()["upr"], np.full(len(result), 1.959963985 / np.sqrt(48)))
    assert_close([spike[1, 1] for spike in result.plot().axes[0].collections[0].get_segments()], R[name])


def test_gaps_stay_gaps():
    assert_close(ts.acf(R["few_gaps"]["y"], 8), R["acf_gaps"])


def test_many_lags_by_fourier_transform():
    x = np.random.default_rng(1).normal(size=700)
    sums = np.correlate(x - x.mean(), x - x.mean(), "full")[699:]
    assert_close(ts.acf(x * 1e-200, 699), sums / sums[0], atol=1e-14)


def test_a_fit_stands_for_its_residuals_in_the_order_of_time():
    data = pd.DataFrame({"y": LH, "t": np.arange(48)})
    line = mk.Model("y ~ t", data).fit()
    assert_close(ts.acf(line), ts.acf(line.resid))
    fit = mk.Model("y ~ 1", data.drop(7)[::-1], "arima", order=(1, 0, 0), time="t").fit()
    assert_close(ts.pacf(fit), ts.pacf(fit.residuals("pearson").reindex(range(48))))


def test_moments_of_a_process():
    assert_close(ts.arma_acf(AR, MA, 8), R["arma_acf"])
    assert_close(ts.arma_acf(AR, MA, 8, partial=True), R["arma_pacf"])
    assert_close(ts.psi_weights([1.2, -0.2], 0.4, 8), [1, *R["psi"]])
    assert_close(ts.arma_autocovariances(0.5, lags=1, sd=3), [12, 6])


def test_simulation_is_stationary_from_the_first_value():
    rng = np.random.default_rng(1)
    draws = np.array([ts.simulate_arma(2, 0.95, sd=2, mean=10, seed=rng) for _ in range(500)])
    assert_close(draws.mean(axis=0), [10, 10], atol=0.9)
    assert_close(np.cov(draws.T), linalg.toeplitz(ts.arma_autocovariances(0.95, lags=1, sd=2)), rtol=0.2)
    assert ts.simulate_arma(5, AR, MA, seed=1).equals(ts.simulate_arma(5, AR, MA, seed=1))


def test_innovations_solve_the_prediction_equations():
    x, gamma = LH.to_numpy()[:8], ts.arma_autocovariances(AR, MA, 10).to_numpy()
    result, cov = ts.innovations(x, gamma, steps=3, mean=2), linalg.toeplitz(gamma)
    for t in range(1, 11):
        past = slice(min(t, 8))
        weights = np.linalg.solve(cov[past, past], cov[past, t])
        wanted = [2 + weights @ (x[past] - 2), np.sqrt(gamma[0] - weights @ cov[past, t])]
        assert_close(result.predictions.loc[t, ["fit", "se"]], wanted)


def test_innovations_of_a_moving_average_and_of_a_random_walk():
    assert_close(ts.innovations(LH, lambda h: [1.25, 0.5, 0][min(h, 2)]).theta[-1, -3:], [0, 0.5, 0], atol=1e-12)
    walk = ts.innovations([3, 1, 4], np.minimum.outer(range(1, 6), range(1, 6)), steps=2)
    assert_close(walk.predictions[["fit", "se"]].T, [[0, 3, 1, 4, 4], [1, 1, 1, 1, np.sqrt(2)]])
    assert "observed fit    se" in str(walk)


def test_trends():
    air = mk.datasets.load("AirPassengers").set_index("month")["passengers"]
    assert_close(air - ts.detrend(air, "moving_average", window=12), R["trend_12"])
    assert_close(ts.detrend([1, 2, 6, 1], "moving_average", window=3), [np.nan, -1, 3, np.nan])
    assert ts.detrend(air, "difference", lag=12, differences=2).equals(air.diff(12).diff(12))
    holed = LH.mask(LH.index == 5)
    parabola = mk.Model("y ~ t + I(t^2)", {"y": holed, "t": np.arange(48)}).fit()
    assert_close(ts.detrend(holed, degree=2), parabola.resid.reindex(range(48)))


def test_a_long_line_keeps_its_extremes():
    values, (_, ax) = np.random.default_rng(1).normal(size=100_001), one_panel(None)
    series_line(ax, np.arange(len(values)), values)
    drawn = ax.lines[0].get_ydata()
    assert len(drawn) <= 4000 and (drawn.min(), drawn.max()) == (values.min(), values.max())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.acf([1.0]), "too short"),
        (lambda: ts.acf([0.1] * 9), "constant"),
        (lambda: ts.acf(LH, 48), "The most is 47"),
        (lambda: ts.acf(LH.to_frame()), "one column"),
        (lambda: ts.acf([[1], [1, 2]]), "list-like"),
        (lambda: ts.acf(["a", "b"]), "text"),
        (lambda: ts.acf([1, np.inf]), "infinite"),
        (lambda: ts.acf(mk.Model("~ lh", LH.to_frame(), "density").fit()), "not KernelDensityResults"),
        (lambda: ts.arma_acf([0.7, 0.3]), "not stationary"),
        (lambda: ts.simulate_arma(5, 1), "not stationary"),
        (lambda: ts.innovations([1, 2, 3], [1, 2, 3]), "not positive definite"),
        (lambda: ts.innovations([1, 2, 3], [1, 0.4]), "lags 0 to 2"),
        (lambda: ts.innovations([1, 2], [[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: ts.detrend(LH, window=3), "belongs to method='moving_average'"),
        (lambda: ts.detrend(LH, "difference", lag=48), "too short"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mk.ModelError, match=message):
        call()
