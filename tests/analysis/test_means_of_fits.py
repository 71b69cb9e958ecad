"""Marginal means where the errors are structured, at dates, and at values of a smooth's variable."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modelkit as mk
from modelkit.variance import ByGroup, Power
from tests.analysis.cases import fit
from tests.support import assert_close, frame, r_answers

R = r_answers("means")
WHOLE, HOLED = frame(R["whole"]), frame(R["holed"])


def assert_as_in_r(means, wanted, rtol):
    assert_close(means.to_frame()[["emmean", "SE", "df"]], wanted["means"], rtol)
    assert_close(means.pairs().to_frame()[["estimate", "SE", "df"]], wanted["pairs"], rtol)


@pytest.mark.parametrize("correlation", ["ar1", "exchangeable"])
def test_gls_has_the_degrees_of_freedom_of_emmeans(correlation):
    means = mk.marginal_means(fit("y ~ g + v + x", "gls", HOLED, correlation=correlation, groups="id", time="t"), "g")
    assert_as_in_r(means, R[correlation], 2e-3)
    assert "Satterthwaite" in str(means)


def test_a_variance_for_each_group_gives_welchs_test():
    means = mk.marginal_means(fit("y ~ g", "gls", HOLED, variance=ByGroup("g")), "g")
    a, b, c = (HOLED.y[HOLED.g == level] for level in "abc")
    assert_close(means.to_frame()["df"], [len(a) - 1, len(b) - 1, len(c) - 1], 1e-3)
    welch = stats.ttest_ind(a, b, equal_var=False)
    assert_close(means.pairs(adjust="none").to_frame().loc[0, ["df", "p.value"]], [welch.df, welch.pvalue], 1e-3)


def unstructured(theta):
    correlation, t = np.eye(4), HOLED.t.to_numpy() - 1
    correlation[np.triu_indices(4, 1)] = correlation.T[np.triu_indices(4, 1)] = theta[:6]
    spread, subject = np.append(1, theta[6:])[t], HOLED.id.cat.codes.to_numpy()
    return np.equal.outer(subject, subject) * correlation[np.ix_(t, t)] * np.outer(spread, spread)


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize(
    ("options", "matrix"),
    [
        ({"correlation": "unstructured", "groups": "id", "time": "t", "variance": ByGroup("v")}, unstructured),
        ({"variance": Power("x")}, lambda theta: np.diag(HOLED.x ** (2 * theta[0]))),
    ],
)
def test_degrees_of_freedom_against_a_dense_likelihood(options, matrix, method):
    """2v²/Var(v), by the delta method. For these, emmeans has only an approximation."""
    model = fit("y ~ g", "gls", HOLED, method=method, **options)
    X, y = model.design.X, model.design.y

    def dense(theta):
        V = theta[0] * matrix(theta[1:])
        P = np.linalg.inv(V)
        cov = np.linalg.inv(X.T @ P @ X)
        e = y - X @ cov @ X.T @ P @ y
        loss = (np.linalg.slogdet(V)[1] - (method == "REML") * np.linalg.slogdet(cov)[1] + e @ P @ e) / 2
        return np.array([loss, cov[0, 0], cov[1, 1]])  # the variances of the first mean and the first difference

    at = np.array([model.scale, *model.correlation_params, *model.variance_params])
    steps = 1e-4 * np.eye(len(at))

    def slopes(theta):
        return np.array([dense(theta + step) - dense(theta - step) for step in steps]) / 2e-4

    information = np.array([slopes(at + step)[:, 0] - slopes(at - step)[:, 0] for step in steps]) / 2e-4
    moves, means = slopes(at)[:, 1:], mk.marginal_means(model, "g")
    wanted = 2 * dense(at)[1:] ** 2 / np.diag(moves.T @ np.linalg.solve(information, moves))
    assert_close([means.to_frame()["df"][0], means.pairs().to_frame()["df"][0]], wanted, 1e-3)


@pytest.mark.parametrize("terms", ["g * v + Error(id/v)", "g + Error(id)", "g + Error(id + v)"])
def test_unbalanced_and_crossed_strata_take_the_mixed_model(terms):
    means = mk.marginal_means(fit(f"y ~ {terms}", data=HOLED), "g")
    assert_as_in_r(means, R[terms], 1e-3)
    assert "mixed model" in str(means)


def test_balanced_strata_are_an_analysis_of_the_subjects_means():
    means = mk.marginal_means(fit("y ~ g * v + Error(id/v)", data=WHOLE), "g")
    subjects = WHOLE.groupby("id", observed=True).agg({"y": "mean", "g": "first"})
    assert_close(
        means.to_frame().iloc[:, 1:], mk.marginal_means(fit("y ~ g", data=subjects), "g").to_frame().iloc[:, 1:]
    )
    assert "mixed model" not in str(means)


def test_at_a_value_of_a_smooth_as_in_mgcv():
    assert_as_in_r(mk.marginal_means(fit("y ~ g + s(x, k=6)", data=WHOLE), "g", at={"x": 2}), R["smooth"], 1e-3)


@pytest.mark.parametrize("terms", ["x + s(x)", "s(x, by=g)", "s(x, by=t)", "te(x, t, k=3)", "x + s(t, bs='rw1')"])
def test_the_means_of_a_whole_grid_are_predictions(terms):
    model, at = fit(f"y ~ g + {terms}", data=WHOLE), {"x": [2, 3]} | ({"t": 2} if "t" in terms else {})
    means = mk.marginal_means(model, "x", by="g", at=at).to_frame()
    wanted = model.predict_interval(means[["x", "g"]].assign(t=2))
    assert_close(means[["emmean", "SE", "lower.CL", "upper.CL"]], wanted, 1e-7)


def test_a_walk_beyond_its_data_warns_and_between_its_times_is_refused():
    model = fit("y ~ g + s(t, bs='rw1')", data=WHOLE)
    with pytest.warns(mk.ModelWarning, match="outside the data"):
        mk.marginal_means(model, "g", at={"t": 6})
    with pytest.raises(mk.ModelError, match="Choose the values with at="):
        mk.marginal_means(model, "t")


DAYS = pd.date_range("2021-01-01", periods=8)


@pytest.mark.parametrize(
    ("term", "times", "fifth"),
    [
        ("t", DAYS, "2021-01-05"),
        ("t", DAYS, datetime.date(2021, 1, 5)),
        ("t", DAYS.tz_localize("America/New_York"), pd.Timestamp("2021-01-05 14:00", tz="Asia/Tokyo")),
        ("t", DAYS.tz_localize("America/New_York"), "2021-01-05"),
        ("t", DAYS.to_period("D"), pd.Period("2021-01-05")),
        ("t", DAYS - DAYS[0], pd.Timedelta(days=4)),
        ("factor(t)", pd.period_range("2021-01", periods=8, freq="M"), "2021-05"),
        ("factor(t)", 2**60 + np.arange(8), 2**60 + 4),
    ],
)
def test_at_a_time(term, times, fifth):
    step, noise = np.tile(np.arange(8), 2), np.outer([1, -1], np.tile([0.1, -0.1], 4)).ravel()
    y = step + np.repeat([0, 10], 8) + noise  # the noise cancels between the groups
    model = fit(f"y ~ g + {term}", data=pd.DataFrame({"t": times[step], "g": np.repeat(["a", "b"], 8), "y": y}))
    assert_close(mk.marginal_means(model, "g", at={"t": fifth}).to_frame()["emmean"], [4, 14])
    assert_close(mk.marginal_means(model, "g").to_frame()["emmean"], [3.5, 13.5])


def test_an_interval_stops_at_the_edge_of_a_link():
    data = {"g": list("aaabbb"), "k": [0, 0, 1, 3, 4, 9]}
    means = mk.marginal_means(fit("k ~ g", data=data, family="poisson", link="sqrt"), "g", scale="response", alpha=0.01)
    upper = (np.sqrt(1 / 3) + stats.norm.ppf(0.995) / np.sqrt(12)) ** 2  # the root of a mean of n has variance 1/(4n)
    assert_close(means.to_frame().loc[0, ["asymp.LCL", "asymp.UCL"]], [0, upper], 1e-6)
