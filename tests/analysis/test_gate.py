"""Every kind of fit through every function of fits. Each pair is refused by the gate, or its answer is checked.

The checks use only new Models, the fits' plain results, and textbook formulas.
"""

import re
import warnings

import numpy as np
import pytest
from scipy import linalg, stats

import modelkit as mk
from modelkit.analysis.gate import RULES, Lack, Refusal, findings
from modelkit.plugins import RegressionResults
from tests.support import assert_close
from tests.walk import CASES, DATA, fit_of, whole_fit

approx = pytest.approx


def without(case, term):
    formula = CASES[case][1]
    return fit_of(
        case, formula.replace(f" + {term}", "") if f" + {term}" in formula else formula.replace(f"{term} + ", "")
    )


def option(case, name):
    return CASES[case][2].get(name)


def weights(case):
    return DATA[option(case, "weights")].to_numpy(float) if option(case, "weights") else np.ones(len(DATA))


def has_groups(case):
    return "|" in CASES[case][1]


def is_plain_glm(case):
    return CASES[case][0] == "glm" and not option(case, "cov_type")


def deviance_pvalue(fit, small):
    change = (small.deviance - fit.deviance) / fit.scale
    return stats.chi2.sf(change, 1) if fit.family.scale_is_known else stats.f.sf(change, 1, fit.df_resid)


def ratio_pvalue(fit, small):
    return stats.chi2.sf(2 * (fit.llf - small.llf), 1)


def check_update(case, fit):
    assert_close(mk.update(fit, data=DATA[:100]).predict(), fit_of(case, data=DATA[:100]).predict())


def check_side_by_side(case, fit):
    assert mk.side_by_side(fit).to_frame().loc[["z", "z (SE)"], "(1)"].tolist() == [fit.params["z"], fit.bse["z"]]


def check_anova(case, fit):
    table = mk.anova(fit).to_frame()
    if "Error" in case:
        within = mk.Model("y ~ factor(id) + g + x + z", DATA).fit()
        assert table.loc[("Within", "z"), "Pr(>F)"] == approx(within.pvalues["z"])
    else:
        wanted = deviance_pvalue(fit, without(case, "z")) if is_plain_glm(case) else fit.pvalues["z"]
        assert table.loc["z"].iloc[-1] == approx(wanted, rel=1e-3 if has_groups(case) else 1e-6)


def check_anova_of_nested_fits(case, fit):
    small = without(case, "z")
    if "gls, REML" in case:
        with pytest.raises(mk.ModelError, match="method='ML'"):
            mk.anova(small, fit)
        return
    last = mk.anova(small, fit).to_frame().iloc[1]
    if "splines" in case:
        assert last["Deviance"] == approx(small.deviance - fit.deviance)
    elif has_groups(case):
        fits = [fit_of(case, one.formula, method="ML") for one in (small, fit)]
        assert last["Chisq"] == approx(2 * (fits[0].criterion - fits[1].criterion))
    elif is_plain_glm(case):
        assert last.iloc[-1] == approx(deviance_pvalue(fit, small))
    else:
        by_ratio = "ML" in case or "arima" in case
        assert last.iloc[-1] == approx(ratio_pvalue(fit, small) if by_ratio else fit.pvalues["z"], rel=1e-5)


def check_drop1(case, fit):
    row = mk.drop1(fit).to_frame().loc["z"]
    if is_plain_glm(case):
        assert row["Deviance"] == approx(without(case, "z").deviance)
    else:
        by_ratio = ", ML" in case or "arima" in case
        assert row.iloc[-1] == approx(ratio_pvalue(fit, without(case, "z")) if by_ratio else fit.pvalues["z"], rel=1e-3)


def check_wald_test(case, fit):
    both = ["x", "z"]
    difference = fit.params[both] - [0.5, 0]
    statistic = difference @ np.linalg.solve(fit.cov_params().loc[both, both], difference)
    test = mk.wald_test(fit, ["x = 0.5", "z"])
    assert test.statistic == approx(statistic / (2 if test.statistic_name == "F" else 1))


def check_step(case, fit):
    chosen = mk.step(fit, lower="~ g + x")
    if option(case, "cov_type") in ("HC0", "HC3", "HAC", "cluster"):
        keeps = fit.tvalues["z"] ** 2 > 2
    elif has_groups(case):
        keeps = (
            fit_of(case, without(case, "z").formula, method="ML").criterion > fit_of(case, method="ML").criterion + 1
        )
    else:
        keeps = fit.aic < without(case, "z").aic
    assert ("z" in chosen.params) == keeps


def check_compare(case, fit):
    row = mk.compare(fit).to_frame().iloc[0]
    if "gee" in case or "Bayesian" in case:
        assert row["QIC" if "gee" in case else "DIC"] == (fit.qic if "gee" in case else fit.dic)
    else:
        assert row["AIC"] == approx(2 * fit.n_params - 2 * fit.llf)


def check_bayes_factor(case, fit):
    small = without(case, "z")
    assert mk.bayes_factor(fit, small, log=True) == approx(fit.log_marginal - small.log_marginal)


def coefficients(case, fit):
    """Unbalanced strata get the means of their mixed model."""
    return fit_of("gam, random effects") if "Error" in case else fit


def check_marginal_means(case, fit):
    table, fit = mk.marginal_means(fit, "g").to_frame(), coefficients(case, fit)
    names = ["intercept" if "arima" in case else "(Intercept)", "gb", "gc", "x", "z"]
    rows = np.column_stack([np.ones(3), np.eye(3)[:, 1:], np.tile(DATA[["x", "z"]].mean(), (3, 1))])
    assert_close(table["emmean"], rows @ fit.params[names], 1e-6)
    assert_close(table["SE"] ** 2, np.diag(rows @ fit.cov_params().loc[names, names].to_numpy() @ rows.T), 1e-6)


def check_tukey_hsd(case, fit):
    difference = mk.tukey_hsd(fit, "g").to_frame().loc["b-a", "diff"]
    means = DATA.groupby("g")["y"].mean()  # as in R, an unweighted linear model compares these
    assert difference == approx(
        means["b"] - means["a"] if case in ("lm", "aov") else coefficients(case, fit).params["gb"]
    )


def check_vif(case, fit):
    classical = {"cov_type": None, "groups": None, "lags": None} if CASES[case][0] in ("lm", "glm") else {}
    names = ["gb", "gc", "x", "z"]
    cov = fit_of(case, **classical).cov_params().loc[names, names].to_numpy()
    assert mk.vif(fit).loc["z", "GVIF"] == approx(cov[-1, -1] * np.linalg.inv(cov)[-1, -1])


def check_influence(case, fit):
    hat = mk.influence(fit)["hat"]
    if "gam," in case or "mixed" in case:
        assert hat.sum() == approx(fit.nobs - fit.df_resid)
        return
    mu = fit.fittedvalues.to_numpy()
    working = {"binomial": mu * (1 - mu), "poisson": mu, "quasipoisson": mu}.get(option(case, "family"), 1)
    basis = np.linalg.qr(fit.design.X * np.sqrt(working * weights(case))[:, None])[0]
    assert_close(hat, (basis**2).sum(axis=1), 1e-5)


def white_residuals(case, fit):
    kind = {"gls": "normalized", "krige": "loo", "quantreg": "response"}.get(CASES[case][0], "pearson")
    kind = "normalized" if "correlated errors" in case else kind
    scaled = fit.residuals(kind) * (np.sqrt(weights(case)) if "quantreg" in case else 1)
    if case == "gee":
        correlation = np.eye(4) + fit.correlation_params.item() * (1 - np.eye(4))
        return np.linalg.solve(linalg.sqrtm(correlation), scaled.to_numpy().reshape(-1, 4).T).ravel()
    return scaled.to_numpy()["differenced" in case :]


def check_check_assumptions(case, fit):
    tests, residuals = mk.check_assumptions(fit).tests, white_residuals(case, fit)
    if "Normal errors" in tests:
        assert tests["Normal errors"].statistic == approx(stats.shapiro(residuals).statistic)
    elif "Dispersion" in tests:
        assert tests["Dispersion"].statistic == approx(np.sum(residuals**2))
    else:
        centred, n, lags = residuals - residuals.mean(), len(residuals), np.arange(1, 11)
        r = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
        assert tests["Independence"].statistic == approx(n * (n + 2) * np.sum(r**2 / (n - lags)))


def check_tests_of_residuals(case, fit):
    assert mk.stats.shapiro_test(fit).statistic == approx(stats.shapiro(white_residuals(case, fit)).statistic)


def check_durbin_watson_test(case, fit):
    residuals = fit.residuals("pearson").to_numpy()
    assert mk.stats.durbin_watson_test(fit).statistic == approx(np.sum(np.diff(residuals) ** 2) / np.sum(residuals**2))


def mean_loss(case, observed, predicted):
    errors, tau = observed - predicted, option(case, "tau") or 0.5
    return np.average(errors * (tau - (errors < 0)) if "quantreg" in case else errors**2, weights=weights(case))


def check_cross_validate(case, fit):
    result = mk.cross_validate(fit, 3, seed=1)
    rows = result.to_frame()
    held_out, how = rows["fold"] == 2, {"random": "new"} if has_groups(case) else {}
    assert_close(rows["fit"][held_out], fit_of(case, data=DATA[~held_out]).predict(DATA[held_out], **how), 1e-5)
    assert result.error == approx(mean_loss(case, rows["observed"], rows["fit"]))
    assert rows["fold"].groupby(DATA["id"]).nunique().max() == 1 or not (option(case, "groups") or has_groups(case))


def check_prediction_error(case, fit):
    result, how = mk.prediction_error(fit, B=30, seed=1), {"random": "population"} if has_groups(case) else {}
    apparent = mean_loss(case, DATA[fit.formula.split()[0]], fit.predict(**how))
    assert result.apparent == approx(apparent)
    assert 0 < result.optimism < 6 * len(fit.params) / fit.nobs * apparent  # for independent rows it is about 2p/n


def check_bootstrap(case, fit, kind):
    """The spread of a slope is near its standard error; for other fits, that of a column's mean."""
    if not isinstance(fit, RegressionResults):
        result = mk.bootstrap(fit, lambda again: again.augment()["x"].mean(), kind=kind, B=30, seed=1)
        assert result.bse == approx(DATA["x"].sem(), rel=0.5)
    else:
        result = mk.bootstrap(fit, lambda again: again.params["x"], kind=kind, B=30, seed=1)
        assert 0.5 < result.bse / fit.bse["x"] < 2


def check(case, function):
    fit = whole_fit(case)
    if function.endswith(" bootstrap"):
        return check_bootstrap(case, fit, function.split()[0])
    return globals()["check_" + function.replace(" ", "_")](case, fit)


def call(fit, function):
    if function.endswith(" bootstrap"):
        return mk.bootstrap(fit, kind=function.split()[0])
    more = {"anova of nested fits": [fit], "bayes_factor": [fit], "wald_test": ["x"], "marginal_means": ["g"]}
    name = "shapiro_test" if function == "tests of residuals" else function.split()[0]
    return getattr(mk if name in mk.__all__ else mk.stats, name)(fit, *more.get(function, []))


def test_the_walk_has_every_estimator():
    assert {name for name, _, _ in CASES.values()} == set(mk.estimators.CLASS_NAMES)


@pytest.mark.parametrize("function", RULES)
@pytest.mark.parametrize("case", CASES)
def test_an_answer_is_right_or_the_gate_gives_its_reason(case, function):
    fit, expected = whole_fit(case), set()
    for finding in findings(fit, function):
        if isinstance(finding, Lack):
            wording = f" needs {finding.need}, and this fit by {CASES[case][0]} {finding.fact}. {finding.remedy}"
            with pytest.raises(Refusal, match=re.escape(wording)):
                call(fit, function)
            return
        expected.add(finding.code)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", mk.ModelWarning)
        check(case, function)
    assert expected <= {warning.message.code for warning in raised}
