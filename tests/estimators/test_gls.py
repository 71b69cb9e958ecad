"""gls against nlme, and against its definition written out."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import modelkit as mk
from modelkit.correlation import ARMA
from modelkit.estimators.gls.likelihood import GlsProfile
from modelkit.numerics.optimise import jacobian
from modelkit.variance import ByGroup, Exp, Power
from tests.support import assert_close, assert_prints, frame, r_answers

R = r_answers("gls")
PANEL, SERIES = frame(R["panel"]), frame(R["series"])
GAPPY = SERIES[SERIES.t.isin(R["gappy"])]
TIMED = {"groups": "id", "time": "t"}


def on_panel(**options):
    return "y ~ x + g", PANEL, options


CASES = {
    "plain": on_panel(),
    "ar1": on_panel(correlation="ar1", **TIMED),
    "ar1_ml": on_panel(correlation="ar1", method="ML", **TIMED),
    "ar1_by_row": on_panel(correlation="ar1", groups="id"),
    "ar1_even_gaps": on_panel(correlation="ar1", groups="id", time="twice"),
    "car1": on_panel(correlation="car1", groups="id", time="u"),
    "arma_panel": on_panel(correlation="arma", **TIMED),
    "exchangeable": on_panel(correlation="exchangeable", groups="id"),
    "unstructured": on_panel(correlation="unstructured", **TIMED),
    "by_group": on_panel(variance=ByGroup("g")),
    "power": on_panel(variance=Power("x"), method="ML"),
    "exp_ar1": on_panel(correlation="ar1", variance=Exp("x"), **TIMED),
    "power_fitted": on_panel(correlation="ar1", variance="power", **TIMED),
    "exp_fitted": on_panel(variance="exp", method="ML"),
    "general": on_panel(correlation="unstructured", variance=ByGroup("t"), method="ML", **TIMED),
    "known": on_panel(cov="x"),
    "negative": ("flip ~ x", GAPPY, {"correlation": "ar1", "time": "t"}),
    "ma2": ("y ~ x", SERIES, {"correlation": ARMA(q=2), "method": "ML"}),
    "arma_halves": ("y ~ x", SERIES, {"correlation": ARMA(2), "groups": "half"}),
    "arma_gaps": ("y ~ x", GAPPY, {"correlation": ARMA(2, 1), "time": "t"}),
}


@cache
def fitted(name):
    formula, data, options = CASES[name]
    return mk.Model(formula, data, "gls", **options).fit()


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_likelihood_are_nlmes(name):
    fit, r = fitted(name), R[name]
    assert fit.converged
    assert_close(fit.params, r["params"], rtol=1e-4)
    assert_close([*fit.bse, np.sqrt(fit.scale)], [*r["bse"], r["sigma"]], rtol=1e-4)
    assert_close([fit.llf, fit.aic, fit.bic], r["criteria"])
    assert_close([*fit.correlation_params, *fit.variance_params], r["correlation"] + r["variance"], 0, atol=1e-4)
    assert_close(mk.anova(fit).to_frame()["F-value"], r["f"], rtol=1e-4)
    assert_close(fit.residuals("pearson")[:12], r["pearson"], 0, atol=1e-4)
    if name != "exchangeable":  # nlme's root of that matrix depends on the order of the rows
        assert_close(fit.residuals("normalized")[:12], r["normalized"], 0, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("ma2", "arma_halves", "arma_gaps")])
def test_intervals_are_nlmes(name):
    """nlme's Hessian is coarse where a parameter is near 0; the next two tests do not rely on it."""
    tolerance = 0.02 if name in ("unstructured", "general", "by_group") else 2e-3
    assert_close(fitted(name).intervals(0.1), R[name]["intervals"], 0, atol=tolerance)


def test_intervals_of_separate_samples_have_a_closed_form():
    samples = PANEL.groupby("g", observed=True).y
    sd, noise = samples.std().to_numpy(), 1 / (2 * (samples.size().to_numpy() - 1))
    estimates, variances = np.r_[sd[1:] / sd[0], sd[0]], np.r_[noise[1:] + noise[0], noise[0]]
    expected = estimates[:, None] * np.exp(np.outer(np.sqrt(variances), [-1.959964, 0, 1.959964]))
    assert_close(mk.Model("y ~ g", PANEL, "gls", variance=ByGroup("g")).fit().intervals(), expected, rtol=1e-5)


def test_intervals_of_a_long_ar2_have_the_asymptotic_width():
    n = 5000
    y = lfilter([1], [1, -0.5, -0.2], np.random.default_rng(0).normal(size=n))
    ends = mk.Model("y ~ 1", {"y": y}, "gls", correlation=ARMA(2)).fit().intervals()[:2]
    assert_close(ends.upr - ends.lwr, [2 * 1.96 * np.sqrt((1 - ends.estimate["Phi2"] ** 2) / n)] * 2, rtol=0.01)


def test_the_summary_and_the_ratio_test_are_nlmes():
    options = {"correlation": "exchangeable", "groups": "Subject", "variance": ByGroup("Sex")}
    fit = mk.Model("distance ~ age * Sex", mk.datasets.load("Orthodont"), "gls", **options).fit()

    def coarse(text):
        return re.sub(r"(\.\d{3})(\d+)", lambda match: match[1] + "#" * len(match[2]), text)

    assert_prints(coarse(str(fit.summary())), [coarse(line) for line in R["summary"][3:]])
    table = mk.anova(mk.update(fit, variance=None), fit).to_frame()
    assert_close(table[["L.Ratio", "p-value"]].iloc[1], R["ratio"], rtol=1e-6)


@pytest.mark.parametrize("name", ["ar1", "car1", "exchangeable", "general", "power_fitted"])
def test_row_order_ids_and_the_origin_of_time_do_not_matter(name):
    formula, data, options = CASES[name]
    other = data.sample(frac=1, random_state=0).assign(id=lambda d: "p" + d.id.astype(str), t=lambda d: d.t + 10**9)
    fit, expected = mk.Model(formula, other, "gls", **options).fit(), fitted(name)
    assert_close(fit.correlation_params, expected.correlation_params, 0, atol=1e-6)
    assert_close(fit.residuals("normalized").sort_index(), expected.residuals("normalized"), 0, atol=1e-5)


@pytest.mark.parametrize(("correlation", "unit"), [("ar1", 7), ("ar1", 86_400_000), ("car1", 1e-4), ("car1", 1e9)])
def test_the_unit_of_time_changes_only_phi(correlation, unit):
    fit = mk.Model("y ~ x + g", PANEL.assign(t=PANEL.t * unit), "gls", correlation=correlation, **TIMED).fit()
    assert_close([fit.llf, *fit.bse], [fitted("ar1").llf, *fitted("ar1").bse], rtol=1e-5)
    assert f"it is {fitted('ar1').correlation_params['Phi']:.4g}." in str(fit.summary())


@pytest.mark.parametrize(
    "time",
    [pd.Timestamp("2020-02-27") + pd.to_timedelta(PANEL.t, "D"), pd.Categorical.from_codes(PANEL.t, list("zyxwvu"))],
    ids=["dates", "levels"],
)
def test_dates_and_levels_keep_a_visit_that_everyone_missed(time):
    def llf(data):
        return mk.Model("y ~ x", data[data.t != 3], "gls", correlation="ar1", groups="id", time="when").fit().llf

    assert_close(llf(PANEL.assign(when=time)), llf(PANEL.assign(when=PANEL.t)))


@pytest.mark.parametrize("groups", [None, "half"])
def test_without_time_a_dropped_row_leaves_a_gap(groups):
    holed = SERIES.assign(x=SERIES.x.where(SERIES.t.isin(R["gappy"])))
    fit = mk.Model("flip ~ x", holed, "gls", correlation="ar1", groups=groups).fit()
    assert_close(fit.llf, mk.Model("flip ~ x", GAPPY, "gls", correlation="ar1", groups=groups, time="t").fit().llf)
    assert "Time is the order of the rows" in str(fit.summary())


def test_aliased_columns_and_offsets():
    data = PANEL.assign(copy=2 * PANEL.x, y=PANEL.y + PANEL.u)
    fit = mk.Model("y ~ x + copy + g + offset(u)", data, "gls", correlation="ar1", **TIMED).fit()
    assert np.isnan(fit.params["copy"])
    assert_close([*fit.bse.dropna(), fit.aic], [*fitted("ar1").bse, fitted("ar1").aic], rtol=1e-6)


def test_the_origin_of_a_variance_covariate_changes_only_sigma():
    with pytest.warns(mk.ModelWarning, match="centre it"):
        fit = mk.update(fitted("exp_ar1"), data=PANEL.assign(far=PANEL.x + 1e6), variance=Exp("far"))
    assert_close([*fit.bse, *fit.variance_params], [*R["exp_ar1"]["bse"], *R["exp_ar1"]["variance"]], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "spread"),
    [
        ("by_group", lambda delta, new, mean: np.array([delta[1], 1, np.nan])),
        ("power", lambda delta, new, mean: new.x ** delta[0]),
        ("exp_fitted", lambda delta, new, mean: np.exp(delta[0] * mean)),
    ],
)
def test_a_prediction_interval_has_its_rows_own_variance(name, spread):
    fit, new = fitted(name), pd.DataFrame({"x": [2, 4.5, np.nan], "g": ["c", "a", "a"]})
    mean, single = fit.predict_interval(new), fit.predict_interval(new, "prediction")
    assert_close(single.se**2 - mean.se**2, fit.scale * spread(fit.variance_params.to_numpy(), new, mean.fit) ** 2)


def test_only_a_prediction_interval_needs_the_variances_column():
    fit = mk.update(fitted("by_group"), "y ~ x")
    assert_close(fit.predict({"x": [0.0]}), fit.params.iloc[:1])
    with pytest.raises(mk.ModelError, match="no variance for g = 'd'"):
        fit.predict_interval({"x": [0.0], "g": ["d"]}, "prediction")


def test_simulations_have_the_fitted_covariance():
    fit = fitted("exp_ar1")
    draws, rows = fit.simulate(3000, seed=1).to_numpy()[:5], PANEL[:5]
    spread = np.sqrt(fit.scale) * np.exp(fit.variance_params.iloc[0] * rows.x.to_numpy())
    expected = toeplitz(fit.correlation_params.iloc[0] ** np.arange(5))
    assert_close(np.cov(draws / spread[:, None]), expected, 0, atol=0.08)


@pytest.mark.parametrize("method", ["twostep", "prais"])
def test_textbook_methods_follow_their_definition(method):
    fit = mk.Model("y ~ x", PANEL, "gls", correlation="ar1", method=method, **TIMED).fit()
    e = (fit if method == "prais" else mk.Model("y ~ x", PANEL).fit()).resid.to_numpy()
    later = np.flatnonzero((PANEL.t.diff() == 1) & (PANEL.id.diff() == 0))
    rho = e[later] @ e[later - 1] / np.sqrt(np.sum(e[later] ** 2) * np.sum(e[later - 1] ** 2))
    t, group = PANEL.t.to_numpy(), PANEL.id.to_numpy()
    known = mk.Model("y ~ x", PANEL, "gls", cov=rho ** abs(t[:, None] - t) * (group[:, None] == group)).fit()
    assert_close([*fit.correlation_params, *fit.params, *fit.bse], [rho, *known.params, *known.bse])
    assert not hasattr(fit, "llf")


def random_covariance(n):
    root = np.random.default_rng(1).normal(size=(n, 2 * n))
    return root @ root.T


def test_a_known_matrix_gives_aitkens_estimator_on_the_complete_rows():
    data, full = SERIES[:20].assign(x=SERIES.x[:20].mask(SERIES.t == 4)), random_covariance(20)
    kept = data.x.notna().to_numpy()
    inverse, y = np.linalg.inv(full[np.ix_(kept, kept)]), data.y[kept].to_numpy()
    X = np.column_stack([np.ones(19), data.x[kept], data.t[kept]])
    unscaled = np.linalg.inv(X.T @ inverse @ X)
    beta = unscaled @ X.T @ inverse @ y
    deviance = (y - X @ beta) @ inverse @ (y - X @ beta)

    fit = mk.Model("y ~ x + t", data, "gls", cov=full).fit()
    full[:] = 0
    assert_close([*fit.params, fit.deviance, fit.scale], [*beta, deviance, deviance / 16])
    assert_close(fit.cov_params(), unscaled * deviance / 16)
    f = beta[2] ** 2 / unscaled[2, 2] / (deviance / 16)
    assert_close(mk.anova(mk.update(fit, ". ~ x"), fit).to_frame()["F"].iloc[1], f)
    assert_close(mk.wald_test(fit, ["t = 0"]).statistic, f)
    assert list(fit.augment()) == ["y", "x", "t", "fitted", "resid", "normalized"]


def test_a_labelled_matrix_is_aligned_and_a_diagonal_is_weights():
    data = SERIES[:8].set_axis(list("abcdefgh"))
    labelled = pd.DataFrame(random_covariance(8), data.index, data.index)
    fits = [mk.Model("y ~ x", rows, "gls", cov=labelled).fit() for rows in (data, data[::-1])]
    assert_close(fits[1].params, fits[0].params)
    assert_close(mk.update(fits[0], data=data[::-1], cov=labelled).params, fits[0].params)
    with pytest.raises(mk.ModelError, match="Give cov= again"):
        mk.update(fits[0], data=data[::-1])
    weighted = mk.Model("y ~ x", data, weights=1 / data.t).fit()
    for cov in ("t", data.t.tolist(), np.diag(data.t), np.diag(data.t).tolist()):
        fit = mk.Model("y ~ x", data, "gls", cov=cov, method="ML").fit()
        assert_close([*fit.bse, fit.llf], [*weighted.bse, weighted.llf])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": np.eye(5)}, r"shape \(5, 5\), but the data has 6 rows"),
        ({"cov": np.ones(5)}, "5 values"),
        ({"cov": np.ones((6, 6))}, "not positive definite"),
        ({"cov": np.ones((6, 6)) + 1e-15 * np.eye(6)}, "not positive definite"),
        ({"cov": [1, 1, 0, 1, 1, 1]}, "not positive definite"),
        ({"cov": np.tri(6)}, "symmetric"),
        ({"cov": np.full((6, 6), np.nan)}, "finite"),
        ({"cov": [[1, 2], [3]]}, "square matrix"),
        ({"cov": np.eye(6), "correlation": "ar1"}, "leave out either"),
        ({"groups": "id"}, "no effect without a correlation"),
        ({"correlation": "ar"}, "Did you mean 'ar1'"),
        ({"correlation": np.eye(6)}, "cov="),
        ({"correlation": "exchangeable"}, "single group"),
        ({"correlation": "ar1", "groups": "x"}, "more than one row"),
        ({"correlation": "ar1", "time": "t"}, "t = 1 is repeated .* groups="),
        ({"correlation": "ar1", "groups": "t", "time": "t"}, "repeated .* within t = 1"),
        ({"correlation": "ar1", "time": "x"}, "whole steps.*car1"),
        ({"correlation": "ar1", "time": list("abcdef")}, "is text"),
        ({"correlation": ARMA(3, 3)}, "no lag"),
        ({"correlation": ARMA(2, 2)}, "residual df are only 4"),
        ({"correlation": "arma", "time": np.arange(6) * 30}, "Number the visits"),
        ({"correlation": "unstructured", "groups": "id", "time": "x"}, "No group has both"),
        ({"correlation": "car1", "method": "prais"}, "is for correlation='ar1'"),
        ({"correlation": "ar1", "method": "twostep", "time": np.arange(6) * 2}, "one unit of time apart"),
        ({"variance": Power("zero")}, "is 0 in 6 rows"),
        ({"variance": Exp("zero")}, "same size in every row"),
        ({"variance": ByGroup("zero")}, "one level"),
        ({"variance": ByGroup("x")}, "too few"),
        ({"variance": "bygroup"}, "needs the column"),
    ],
)
def test_refusals_name_the_cause(options, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.Model("y ~ x", PANEL[:6].assign(zero=0), "gls", **options).fit()


def test_an_exact_fit_is_refused():
    with pytest.raises(mk.ModelError, match="exactly"):
        mk.Model("twice ~ t", PANEL, "gls", correlation="ar1").fit()


def test_an_estimate_at_the_edge_warns_and_has_no_intervals():
    with pytest.warns(mk.ModelWarning, match="edge of its range"):
        fit = mk.Model("I(t^2) ~ 1", SERIES, "gls", correlation="ar1").fit()
    with pytest.raises(mk.ModelError, match="no Wald intervals"):
        fit.intervals()


def test_even_gaps_that_hide_a_negative_correlation_warn():
    with pytest.warns(mk.ModelWarning, match="Every gap in time is even"):
        mk.Model("flip ~ x", SERIES, "gls", correlation="ar1", time=2 * SERIES.t).fit()


def test_a_group_without_variance_warns():
    data = PANEL.assign(y=PANEL.y.mask(PANEL.g == "b", 3.0))
    with pytest.warns(mk.ModelWarning) as caught:
        mk.Model("y ~ g", data, "gls", variance=ByGroup("g")).fit()
    assert any("almost no variance" in str(warning.message) for warning in caught)


def test_the_plot_shows_the_autocorrelation_before_and_after_whitening():
    fit = fitted("arma_halves")
    before, after = (bars[0].get_height() for bars in fit.plot().axes[3].containers)
    assert before > 0.5 and abs(after) < 0.15


def test_a_long_series_needs_no_square_matrix():
    y = lfilter([1], [1, -0.7], np.random.default_rng(2).normal(size=200_000))
    assert_close(mk.Model("y ~ 1", {"y": y}, "gls", correlation="ar1").fit().correlation_params, [0.7], rtol=0.01)


@pytest.mark.parametrize("restricted", [True, False])
def test_the_unstructured_gradient_is_the_objectives(restricted):
    fit = fitted("general")
    profile, point = GlsProfile(fit.design, fit._errors.order, restricted), fit._free + 0.1
    expected = jacobian(lambda free: profile.objective(fit._structure, free), point)
    assert_close(profile.unstructured_gradient(fit._structure, point), expected, 0, atol=1e-6)
