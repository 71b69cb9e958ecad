import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modelkit as mk
from tests.support import assert_close

SLEEP, CBPP = mk.datasets.load("sleepstudy"), mk.datasets.load("cbpp")
HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"


@pytest.fixture(scope="module")
def slopes():
    return mk.Model("Reaction ~ Days + (Days | Subject)", SLEEP).fit()


@pytest.fixture(scope="module")
def herds():
    return mk.Model(HERDS, CBPP, family="binomial").fit()


@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        (HERDS, {"family": "binomial"}, "mixed"),
        (HERDS, {"family": "binomial", "method": "ml"}, "mixed"),
        (HERDS, {"family": "binomial", "method": "REML"}, "gam"),
        (HERDS, {"family": "quasibinomial"}, "gam"),
        (HERDS, {"family": "binomial", "method": "INLA", "estimator": "mixed"}, "gam"),
        ("size ~ (1 | herd)", {"method": "REML"}, "mixed"),
        ("size ~ (1 | herd)", {"method": "EM"}, "gam"),
        ("size ~ s(herd, bs = 're')", {}, "gam"),
    ],
)
def test_which_estimator_fits_a_bar(formula, options, name):
    assert mk.Model(formula, CBPP, **options).fit().estimator.name == name


def test_update_changes_the_estimator_where_it_must(slopes, herds):
    assert mk.update(slopes, ". ~ Days").estimator.name == "lm"
    assert mk.update(slopes, ". ~ s(Days, k = 4) + (1 | Subject)").estimator.name == "gam"
    assert "mgcv's Laplace approximation" in str(mk.update(herds, method="REML").summary())


def test_a_linear_model_agrees_with_gam():
    fit, additive = (mk.Model("Reaction ~ Days + (Days || Subject)", SLEEP, name).fit() for name in ("mixed", "gam"))
    for name in ("variances", "criterion", "deviance", "df_resid", "deviance_explained", "rsquared_adj", "bse"):
        assert_close(getattr(fit, name), getattr(additive, name), rtol=1e-4)
    pd.testing.assert_frame_equal(fit.smooths[["edf", "sp"]], additive.smooths[["edf", "sp"]], rtol=1e-4)
    assert_close(fit.trace.iloc[-1], additive.trace.iloc[-1], rtol=1e-4)
    new = pd.DataFrame({"Days": [3, 12, 5], "Subject": ["308", "309", None]})
    for question in (
        lambda one: one.effect("s(Days,Subject)"),
        lambda one: one.effect("s(Subject)", new[["Subject"]]),
        lambda one: one.predict_interval(new),
        lambda one: one.predict_interval(new.assign(Subject=["308", "x", "y"]), "prediction", random="new"),
        lambda one: one.predict_interval(new[["Days"]], "prediction", random="population"),
    ):
        pd.testing.assert_frame_equal(question(fit).iloc[:, :-2], question(additive).iloc[:, :-2], rtol=1e-4)


def test_errors_of_prediction_are_those_of_hendersons_equations(slopes):
    X, G = slopes.design.X, np.kron(np.eye(18), slopes.cov_re["Subject"])
    C = np.hstack([X, np.kron(np.eye(18), X[:10])])
    covariance = np.linalg.inv(C.T @ C / slopes.scale + np.pad(np.linalg.inv(G), (2, 0)))
    assert_close(slopes.predict_interval()["se"] ** 2, np.sum(C @ covariance * C, axis=1))
    at_zero = slopes.predict_interval({"Days": [0]}, random="population")
    assert_close(at_zero[["lwr", "upr"]], slopes.conf_int().iloc[0], rtol=1e-6)
    with pytest.raises(mk.ModelError, match=r"has not seen: 'x'.*random='new'"):
        slopes.predict({"Days": [0], "Subject": ["x"]})


def test_a_new_groups_mean_has_the_exact_interval_of_a_balanced_design():
    fit = mk.Model("Reaction ~ (1 | Subject)", SLEEP).fit()
    means, within = SLEEP.groupby("Subject", observed=True).Reaction.mean(), fit.scale
    parts = np.array([means.var() * (1 + 1 / 18), -within / 10])
    margin = stats.t.ppf(0.975, parts.sum() ** 2 / np.sum(parts**2 / [17, 162])) * parts.sum() ** 0.5
    assert_close(fit.predict_interval({"Subject": ["x"]}, random="new")["upr"], [means.mean() + margin], rtol=1e-5)


def test_a_new_groups_count_is_covered():
    rng, g = np.random.default_rng(0), np.arange(3000) // 5
    fit = mk.Model(
        "y ~ (1 | g)", {"y": rng.poisson(np.exp(2 + rng.normal(size=600)[g])), "g": g}, family="poisson"
    ).fit()
    low, high = fit.predict_interval({"g": [-1]}, "prediction", random="new").iloc[0, 2:]
    new = rng.poisson(np.exp(rng.normal(2, 1, 10_000)))
    assert 0.95 < np.mean((low <= new) & (new <= high)) < 0.99


def test_shares_of_the_variance(slopes, herds):
    X = slopes.design.X
    parts = np.array(
        [np.var(X @ slopes.params, ddof=1), np.mean(np.sum(X @ slopes.cov_re["Subject"].to_numpy() * X, 1))]
    )
    shares = [parts[1] / (parts[1] + slopes.scale), *parts.cumsum() / (parts.sum() + slopes.scale)]
    assert_close([slopes.icc, slopes.rsquared_marginal, slopes.rsquared_conditional], shares)
    assert herds.icc == pytest.approx(herds.variances.sum() / (herds.variances.sum() + np.pi**2 / 3))


@pytest.mark.parametrize("options", [{}, {"family": "gamma"}, {"family": "negbin"}], ids=str)
def test_units_and_origins_do_not_matter(options):
    data = SLEEP.assign(Reaction=SLEEP.Reaction.round())
    wild = data.assign(Days=data.Days * 1e3 + 1e12, Reaction=data.Reaction * (1 if "negbin" in str(options) else 1e-9))
    usual, fit = (mk.Model("Reaction ~ Days + (Days | Subject)", d, **options).fit() for d in (data, wild))
    assert fit.converged and not fit.singular
    assert_close([fit.tvalues["Days"], fit.icc], [usual.tvalues["Days"], usual.icc], rtol=1e-5)


def test_a_singular_fit_says_why():
    rng, g, x = np.random.default_rng(0), np.arange(60) // 6, np.tile([-1.0, 1], 30)
    noise = rng.normal(size=(10, 3, 2))
    data = {"g": g, "x": x, "e": (noise - noise.mean(axis=1, keepdims=True)).ravel(), "b": rng.normal(size=10)[g]}
    for formula, cause in (
        ("e ~ (1 | g)", "levels of g is 0"),
        ("I(e + b * (2 + x)) ~ (x | g)", "perfectly correlated"),
    ):
        fit = mk.Model(formula, data).fit()
        assert fit.converged and fit.singular and cause in " ".join(str(fit.summary()).split())
        assert fit.intervals().to_frame().iloc[0].isna().any()
    fit = mk.Model("e ~ (1 | g)", data).fit()
    assert fit.smooths["pvalue"].iloc[0] == 1 and fit.intervals(method="profile").to_frame()["lower"].iloc[0] == 0


def test_the_outer_term_is_tested_against_the_inner():
    rng, a, b = np.random.default_rng(4), np.repeat(np.arange(6), 12), np.repeat(np.arange(18), 4)
    y = rng.normal(size=6)[a] + rng.normal(size=18)[b] + rng.normal(size=72)
    means = y.reshape(6, 3, 4).mean(axis=2)
    f = 3 * means.mean(axis=1).var(ddof=1) / means.var(axis=1, ddof=1).mean()
    ratio = 17 * np.log((5 * f + 12) / 17) - 5 * np.log(f)  # REML's, in terms of the exact F
    test = mk.Model("y ~ (1 | a/b)", {"y": y, "a": a, "b": b}).fit().smooths.loc["s(a)"]
    assert_close(test[["statistic", "pvalue"]], [ratio, stats.chi2.sf(ratio, 1) / 2], rtol=1e-6)


def test_the_bootstrap_draws_new_effects():
    fit = mk.Model("Reaction ~ Days + (1 | Subject)", SLEEP).fit()
    limits = fit.conf_int(0.2, method="bootstrap", B=150, seed=1)
    assert_close(limits["upr"] - limits["lwr"], 2 * 1.28 * fit.bse, rtol=0.2)
    sigma = fit.intervals(0.2, method="bootstrap", B=150, seed=1).to_frame().loc["sigma", ["lower", "upper"]]
    assert_close(sigma, np.sqrt(fit.scale * stats.chi2.ppf([0.1, 0.9], 161) / 161), rtol=0.02)
    spreads = [fit.simulate(200, 1, random=random).var(axis=1).mean() for random in ("known", "new")]
    assert_close(spreads, [fit.scale, fit.scale + fit.variances.sum()], rtol=0.1)


def test_profiles_that_have_no_end():
    data = SLEEP.assign(k=SLEEP.Days == 3, late=(SLEEP.Reaction > 300) & (SLEEP.Days != 3))
    with pytest.warns(mk.ModelWarning, match="Partial separation"):
        fit = mk.Model("late ~ Days + k + (1 | Subject)", data, family="binomial").fit()
    low, high = fit.conf_int(method="profile").loc["kTRUE"]
    held = mk.update(fit, ". ~ . - k", data=data, offset=high * data.k.to_numpy())
    assert low == -np.inf and 2 * (fit.llf - held.llf) == pytest.approx(3.8415, abs=1e-3)
    rng, g = np.random.default_rng(1), np.arange(100) // 10
    data = {"y": rng.negative_binomial(12, 12 / (12 + np.exp(rng.normal(1.5, 0.5, 10)))[g]), "g": g}
    counts = mk.Model("y ~ (1 | g)", data, family="negbin").fit()
    is_poisson = 2 * (counts.llf - mk.update(counts, family="poisson").llf) < 3.84
    assert is_poisson and counts.intervals(method="profile").to_frame().loc["theta", "upper"] == np.inf


def test_comparisons_use_the_marginal_likelihood_by_ml(slopes):
    fewer, by_ml = mk.update(slopes, ". ~ . - Days"), mk.update(slopes, method="ML")
    assert mk.compare(slopes, fewer).to_frame()["AIC"].iloc[0] == pytest.approx(by_ml.aic)
    assert mk.anova(fewer, slopes).to_frame()["logLik"].iloc[1] == pytest.approx(by_ml.llf)
    assert mk.step(slopes).formula == slopes.formula
    with pytest.raises(mk.ModelError, match="not nested"):
        mk.anova(slopes, mk.update(slopes, ". ~ Days + (Days + I(Days^2) || Subject)"))


def test_rows_of_zero_weight_count_for_nothing():
    weights = np.where((SLEEP.Subject == "308") | (SLEEP.index % 7 == 0), 0, 1.0)
    for options in ({"df": "kenward-roger"}, {"family": "gamma"}):
        fit = mk.Model("Reaction ~ Days + (Days | Subject)", SLEEP, weights=weights, **options).fit()
        fewer = mk.Model(fit.formula, SLEEP[weights > 0], **options).fit()
        assert_close([fit.llf, fit.icc, *fit.bse], [fewer.llf, fewer.icc, *fewer.bse], rtol=1e-4)


def test_a_dropped_row_leaves_a_gap_in_time():
    data = SLEEP.assign(Reaction=SLEEP.Reaction.mask(SLEEP.index % 7 == 3), half=SLEEP.Days // 5)
    by_rows, by_time = (
        mk.Model("Reaction ~ Days + (1 | Subject/half)", data, correlation="ar1", time=time).fit()
        for time in (None, "Days")
    )
    assert by_rows.llf == pytest.approx(by_time.llf) and "~1 | half:Subject" in str(by_rows.summary())
    assert_close(pickle.loads(pickle.dumps(by_rows)).pvalues, by_time.pvalues, rtol=1e-3)


def test_pictures(slopes, herds):
    intercepts, effects = slopes.plot().axes[0], slopes.random_effects["Subject"]
    assert_close(intercepts.lines[0].get_xdata(), np.sort(effects["(Intercept)"]))
    assert_close(slopes.plot_normal("Days").axes[0].collections[0].get_offsets()[:, 1], effects["Days"])
    population, own = slopes.plot_groups().axes[1].lines
    assert_close(own.get_ydata(), slopes.fittedvalues[10:20])
    assert_close(population.get_ydata(), slopes.predict(random="population")[:10])
    assert len(herds.plot_groups().axes) == 15 and len(herds.plot("residuals").axes) == 4


MORE = SLEEP.assign(row=range(180), one=1, age=SLEEP.Subject.cat.codes, late=SLEEP.Days > 4, twin=SLEEP.Subject)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("(1 | row)", {}, "as many groups as rows"),
        ("(1 | one)", {}, "one has only one level"),
        ("(age | Subject)", {}, "age is constant within each level of Subject"),
        ("(one | Subject)", {}, "one is a combination of the effects before it"),
        ("(factor(Days) | Subject)", {}, "10 effects for each of 18 groups are more than 180 rows"),
        ("(1 | Subject) + (0 + late | Subject)", {}, "cannot tell apart all the variances"),
        ("(1 | Subject) + (Days | Subject)", {}, "both hold the term"),
        ("Days", {}, "has no random term"),
        ("s(Days) + (1 | Subject)", {}, "Use 'gam'"),
        ("(1 | Subject) + (1 | Days)", {"correlation": "ar1"}, "Subject is crossed with Days"),
        ("(1 | Subject)", {"time": "Days"}, "time has no effect"),
        ("(1 | Subject)", {"quadrature": 5}, "quadrature has no meaning in a linear model"),
        ("(Days | Subject)", {"quadrature": 5, "family": "gamma"}, "needs a single term"),
        ("(1 | Subject)", {"correlation": "ar1", "family": "gamma"}, "correlation has no meaning"),
        ("(1 | Subject)", {"method": "REML", "family": "gamma"}, "no REML version"),
        ("(1 | Subject)", {"method": "ML", "df": "kenward-roger"}, "rests on REML"),
        ("(1 | Subject)", {"method": "MCMC", "correlation": "ar1"}, "correlation is for method='REML' or 'ML'"),
        ("(1 | Subject)", {"seed": 1}, "seed is for a Bayesian fit"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.Model(f"Reaction ~ {right}", MORE, "mixed", **options).fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Reaction ~ (age || Subject)", {}, "age is constant within"),
        ("Reaction ~ (1 | Subject) + (1 | twin)", {}, "cannot tell apart"),
        ("Reaction ~ Subject + (1 | Subject)", {}, "the fixed effects span it"),
        ("Reaction ~ (1 | Subject)", {"correlation": "exchangeable"}, "is an exchangeable correlation already"),
        ("age ~ (1 | Subject)", {}, "passes through its data"),
        ("one ~ (1 | Subject)", {}, "passes through its data"),
        ("age > 8 ~ (1 | Subject)", {"family": "binomial"}, "no group has both outcomes"),
        ("late ~ (1 | row)", {"family": "binomial"}, "as many groups as trials"),
        (
            "Days > age / 2 ~ Days + (1 | Subject)",
            {"family": "binomial"},
            "Within the groups, the predictors all but separate",
        ),
        ("I((age > 3) * late) ~ (1 | Subject)", {"family": "poisson", "link": "identity"}, "edge of what the identity"),
        ("Reaction ~ Days + (1 | Subject)", {"weights": MORE.row.isin([0, 1, 10]) * 1.0}, "too few rows"),
        ("late ~ (1 | Subject)", {"family": "negbin"}, "theta is unbounded"),
    ],
)
def test_warnings(formula, options, message):
    with pytest.warns(mk.ModelWarning, match=message):
        mk.Model(formula, MORE, **options).fit()


def test_a_link_that_leaves_no_room_for_effects():
    with pytest.raises(mk.ModelError, match="Use the logit link"):
        mk.Model("Reaction > 260 ~ Days + (1 | Subject)", SLEEP, family="binomial", link="log").fit()


def test_leverages_are_the_diagonal_of_the_hat_matrix(slopes):
    X = slopes.design.X
    V = np.kron(np.eye(18), X[:10] @ slopes.cov_re["Subject"].to_numpy() @ X[:10].T) + slopes.scale * np.eye(180)
    precision = np.linalg.inv(V)
    contrasts = precision - precision @ X @ np.linalg.solve(X.T @ precision @ X, X.T @ precision)
    assert_close(mk.influence(slopes)["hat"], 1 - slopes.scale * np.diag(contrasts))


def test_slight_noise_is_estimated_as_far_as_rounding_allows():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(30), rng.integers(1, 9, 30))
    (x, noise), (intercepts, slopes) = rng.normal(size=(2, len(g))), rng.normal(size=(2, 30))

    def fit(sd):
        return mk.Model("y ~ x + (x | g)", {"y": intercepts[g] + slopes[g] * x + sd * noise, "x": x, "g": g}).fit()

    assert fit(1e-5).scale == pytest.approx(fit(1e-3).scale * 1e-4, rel=1e-4)
    with pytest.warns(mk.ModelWarning, match="noise is too slight"):
        fit(1e-7)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_tables_of_terms_have_the_columns_of_gams(family):
    fit, additive = (
        mk.Model("Reaction ~ Days + (1 | Subject)", SLEEP, name, family=family).fit() for name in ("mixed", "gam")
    )
    for table in (mk.anova, lambda one: mk.drop1(one, test="Chisq"), lambda one: mk.drop1(one, test="F")):
        wanted = table(additive).to_frame().loc["Days"].drop("Pr(>F)")
        assert_close(table(fit).to_frame().loc["Days", wanted.index], wanted, rtol=0.05)
