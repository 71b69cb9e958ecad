"""Correlated random effects in a gam, by REML and ML."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import modelkit as mk
from tests.support import assert_close, assert_prints, frame, r_answers

R = r_answers("slopes")
DATA = frame(R["data"])
SMOOTH = 'y ~ x + s(t, k = 6, bs = "cr") + (x | id)'


@cache
def gam(formula, **options):
    return mk.Model(formula, DATA, "gam", **options).fit()


@pytest.mark.parametrize("r", R["fits"], ids=lambda r: r["formula"])
def test_bars_alone_give_the_numbers_of_lme4(r):
    fit = gam(r["formula"], **r["options"])
    assert fit.converged
    assert fit.singular == r["singular"]
    assert_close(-fit.criterion, r["llf"], 0, 1e-5)
    assert_close([*fit.params, *fit.bse, *fit.fittedvalues], [*r["coef"], *r["se"], *r["fitted"]], 2e-4, 2e-4)
    assert set(fit.cov_re) == set(fit.random_effects) == set(r["groups"])
    for name, group in r["groups"].items():
        effects = fit.random_effects[name]
        assert list(effects.columns) == list(fit.cov_re[name].index) == group["names"]
        assert_close(fit.cov_re[name], group["cov"], 1e-3, 1e-4)
        assert_close(effects.loc[group["levels"]], group["effects"], 1e-3, 3e-4)
    if r["df"] and not r["singular"]:
        assert_close(fit.parameters.each_df, r["df"], 2e-3)


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_a_smooth_beside_them_gives_the_numbers_of_gamm(method):
    fit, r = gam(SMOOTH, method=method), R["smooth"][method]
    assert_close(fit.cov_re["id"], r["cov"], 1e-3)
    assert_close(fit.fittedvalues, r["fitted"], 0, 2e-4)
    curve = fit.predict_interval({"x": 2, "t": range(1, 11)}, random="population")
    at_their_scale = curve["se"] * np.sqrt(r["scale"] / fit.scale)  # by ML too, a gam reports Pearson's estimate
    assert_close([curve["fit"], at_their_scale], [r["curve"], r["se"]], 0, 2e-4)


def test_effects_and_their_errors_solve_the_mixed_model_equations():
    fit = gam("y ~ x + (x | id)")
    X = np.column_stack([np.ones(len(DATA)), DATA["x"]])
    C = np.hstack([X, linalg.khatri_rao(np.eye(24)[DATA["id"] - 1].T, X.T).T])
    prior = linalg.block_diag(np.zeros((2, 2)), *[np.linalg.inv(fit.cov_re["id"])] * 24)
    cov = np.linalg.inv(C.T @ C / fit.scale + prior)
    mean, se = cov @ C.T @ DATA["y"] / fit.scale, np.sqrt(np.diag(cov))
    for first, label in ((2, "s(id)"), (3, "s(x,id)")):
        assert_close(fit.effect(label)[["fit", "se"]].T, [mean[first::2], se[first::2]], 1e-6)
    assert_close(fit.effect("x", {"x": [-3], "id": [2]})[["fit", "se"]], [-3 * mean[5], 3 * se[5]], 1e-6)
    assert_close(fit.predict_interval()["se"], np.sqrt(np.diag(C @ cov @ C.T)), 1e-6)
    assert_close(fit.smooths["edf"], [50 - np.trace(cov @ prior) - 2], 1e-6)
    assert_close(fit.df_resid, len(DATA) - 50 + np.trace(cov @ prior), 1e-6)


def test_a_new_group_adds_the_variance_of_its_effects():
    fit, new = gam("y ~ s(t, k = 6) + (x + f | id)"), pd.DataFrame({"t": 3, "x": [-2.0, 4], "f": ["q", "r"]})
    z = np.array([[1, -2, 1, 0], [1, 4, 0, 1]])
    added = np.diag(z @ fit.cov_re["id"].to_numpy() @ z.T)
    population = fit.predict_interval(new, random="population")
    unseen = fit.predict_interval(new.assign(id=99), random="new")
    assert_close(unseen["fit"], population["fit"])
    assert_close(unseen["se"] ** 2, population["se"] ** 2 + added)
    widths = [
        fit.predict_interval(rows, "prediction", random=random)
        for rows, random in ((new, "population"), (new.assign(id=99), "new"))
    ]
    assert_close(widths[0]["upr"], widths[1]["upr"])
    assert_close(fit.predict(DATA.head(3), random="new"), fit.fittedvalues[:3])
    with pytest.raises(mk.ModelError, match="has not seen"):
        fit.predict(new.assign(id=99))


def test_simulated_groups_have_the_fitted_covariance():
    fit, rng = gam(SMOOTH), np.random.default_rng(0)
    noise = np.array([fit.response.draw_anew(rng) for _ in range(3000)]) - fit.predict(random="population").to_numpy()
    own = np.flatnonzero(DATA["id"] == 1)
    z = np.column_stack([np.ones(len(own)), DATA["x"][own]])
    wanted = z @ fit.cov_re["id"].to_numpy() @ z.T + fit.scale * np.eye(len(own))
    white = np.linalg.solve(np.linalg.cholesky(wanted), noise[:, own].T)
    assert_close(white @ white.T / 3000, np.eye(len(own)), 0, 0.1)  # four standard errors


def test_the_parametric_bootstrap_finds_the_error_of_the_mean_slope():
    fit = gam("y ~ x + (x | id)")
    boot = mk.bootstrap(fit, B=60, kind="parametric", seed=1)
    assert_close(boot.bse, fit.bse, 0.3)  # three standard errors; without new effects it would be half as large


def test_a_correlation_of_one_converges_and_is_named():
    fit = gam("y ~ x + s(t, k = 6) + (x | school/id)")
    cov = fit.cov_re["school"].to_numpy()
    assert fit.converged
    assert fit.singular
    assert_close(cov[0, 1] ** 2, cov[0, 0] * cov[1, 1], 1e-12)
    assert "the effects of school are perfectly correlated" in " ".join(str(fit.summary()).split())
    assert not gam(SMOOTH).singular


def test_groups_that_do_not_differ_have_no_variance_and_no_correlation():
    x = np.tile([0.0, 1, 2, 3], 6)
    data = {"x": x, "g": np.repeat(range(6), 4), "y": x + np.tile([1, -1, -1, 1], 6) * np.repeat([1, -2, 3], 8)}
    fit = mk.Model("y ~ x + (x | g)", data, "gam").fit()
    assert fit.converged
    assert not fit.cov_re["g"].to_numpy().any()
    assert_close(fit.bse, mk.Model("y ~ x", data).fit().bse, 1e-5)
    assert "s(g), s(x,g) is estimated as zero" in str(fit.summary())


def test_the_slope_may_have_any_unit_and_origin():
    fit, wild = gam(SMOOTH), mk.Model(SMOOTH, DATA.assign(x=1e9 + 1e5 * DATA["x"])).fit()
    assert_close(wild.fittedvalues, fit.fittedvalues, 0, 1e-6)
    assert_close(1e10 * wild.variances["s(x,id)"], fit.variances["s(x,id)"], 1e-5)


@pytest.mark.parametrize("family", ["negbin", "gamma", "quasipoisson"])
def test_a_correlation_fits_better_than_none_and_ignores_the_origin(family):
    data = DATA.assign(v=DATA["count"] * DATA["w"] + 1)
    fits = [
        mk.Model(f"v ~ s(t, k = 4) + x + {bar}", data, family=family, link="log").fit()
        for bar in ("(x | id)", "(I(x - 3) | id)", "(x || id)")
    ]
    assert all(fit.converged for fit in fits)
    assert_close(fits[0].fittedvalues, fits[1].fittedvalues, 1e-5)
    assert fits[0].criterion < fits[2].criterion


def test_the_summary_has_the_correlation_and_anova_counts_it():
    data = mk.datasets.load("sleepstudy")
    apart, together = (mk.Model(f"Reaction ~ Days + (Days {bar} Subject)", data, "gam").fit() for bar in ("||", "|"))
    lines = [
        "                Variance Std.Dev. Corr",
        "s(Subject)        612.09   24.740     ",
        "s(Days,Subject)    35.07    5.922 0.07",
        "Residual          654.94   25.592     ",
        "Number of obs: 180, groups:  Subject, 18",
    ]
    assert_prints(together.summary(), lines)
    assert_close(mk.anova(apart, together).to_frame()[["Df", "Chisq"]].iloc[1], [1, 0.0639], 1e-3)  # as lme4 has them
    assert_close(np.diag(apart.cov_re["Subject"]), apart.variances)
    assert_close(apart.random_effects["Subject"]["Days"], apart.effect("Days")["fit"])
    assert [ax.get_xlabel() for ax in together.plot().axes] == ["s(Subject)", "s(Days,Subject)"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (SMOOTH, {"method": "EM"}, "correlated, which method='EM' does not fit. Use method='REML'"),
        (SMOOTH, {"method": "GCV"}, "correlated, which method='GCV' does not fit"),
        (SMOOTH, {"method": "INLA"}, "correlated, which method='INLA' does not fit. Use method='MCMC'"),
        ("y ~ (school | id)", {}, "school is constant within each level of id"),
        ("y ~ (x + I(2 * x) | id)", {}, "is a combination of the effects before it"),
        ("y ~ (factor(t) | id)", {}, "more than 200 rows can tell apart"),
        ("y ~ (x | id) + (1 | id)", {}, r"both hold the term s\(id\)"),
        ("y ~ (x | id) + f(id, model = 'rw1')", {}, r"both hold the term s\(id\)"),
    ],
)
def test_refusals_name_their_cause(formula, options, message):
    with pytest.raises(mk.ModelError, match=message):
        gam(formula, **options)
