"""mgcv's and lme4's answers, from tests/r/gam.R."""

import numpy as np
import pytest

import modelkit as mk
from tests.support import assert_close, assert_prints, frame, r_answers

R = r_answers("gam")
DATA = frame(R["data"])
NEW = DATA[:5].assign(x=R["new_x"])


def fitted(name):
    neighbors = {"neighbors": R["neighbors"]} if "mrf" in name else {}
    return mk.Model(R[name]["formula"], DATA, "gam", **R[name]["options"], **neighbors).fit()


@pytest.mark.parametrize("name", R["names"])
def test_mgcv(name):
    fit, wanted = fitted(name), R[name]
    smooths, predicted = fit.smooths, fit.predict_interval(NEW, scale="link")
    assert fit.converged
    assert list(smooths.index) == wanted["labels"]
    for figure in ("params", "bse", "scale", "rsquared_adj", "deviance_explained"):
        assert_close(getattr(fit, figure), wanted[figure], rtol=3e-4, atol=1e-6)
    for figure in ("fit", "se"):
        assert_close(predicted[figure], wanted[figure], rtol=3e-4, atol=1e-6)
    assert_close(fit.criterion, wanted["criterion"], rtol=1e-6)
    assert_close(smooths["edf"], wanted["edf"], atol=1e-3)
    assert_close(smooths["ref_df"], wanted["ref_df"], atol=2e-3)

    tested = slice(1) if name == "re" else slice(None)  # among several random effects, the statistic differs
    assert_close(smooths["statistic"][tested], wanted["statistic"][tested], rtol=1e-3)
    assert_close(smooths["pvalue"][tested], wanted["pvalue"][tested], rtol=1e-3, atol=2e-5)  # mgcv's own accuracy
    if name != "fixed":
        finite = fit.variances.to_numpy() > 0
        assert_close(np.hstack(list(smooths["sp"]))[finite], np.array(wanted["sp"][-len(finite) :])[finite], rtol=1e-3)
    if fit.family.has_likelihood and name != "inverse_gaussian":  # mgcv's is not the likelihood at any one scale
        assert_close(fit.llf, wanted["n_params"][0] - wanted["aic"][0] / 2, rtol=1e-5)
    is_linear = (fit.family.name, fit.family.link.name) == ("gaussian", "identity")
    exact = wanted["options"]["method"] == "GCV" or (is_linear and wanted["options"]["method"] == "REML")
    assert_close(fit.n_params, wanted["n_params"], atol=5e-3 if exact else 0.2)


@pytest.mark.parametrize("wanted", R["mixed"], ids=lambda case: case["formula"] + case["method"])
def test_lme4(wanted):
    fit = mk.Model(wanted["formula"], DATA, "gam", method=wanted["method"]).fit()
    for figure in ("params", "bse", "scale", "criterion"):
        assert_close(getattr(fit, figure), wanted[figure], rtol=1e-5)
    assert_close(np.sort(fit.variances), wanted["variances"], rtol=1e-4, atol=1e-10)
    assert_close(fit.fittedvalues[:5], wanted["fitted"], rtol=1e-5)
    assert_close(fit.predict(NEW[["x", "u"]], random="population"), wanted["population"], rtol=1e-5)


def test_mixed_models_are_tested_as_in_lmertest():
    small, big = (mk.Model(f, DATA, "gam").fit() for f in ("y ~ x + (1 | id)", "y ~ x + half + (1 | id) + (1 | item)"))
    table, wanted = np.reshape(R["between"]["table"], (3, 5)), R["between"]
    assert_close(big.pvalues, table[:, 4], rtol=2e-3)
    assert_close(mk.drop1(big).to_frame()["DenDF"], table[1:, 2], rtol=1e-3)
    assert_close(mk.marginal_means(big, "half").to_frame().select_dtypes("number"), wanted["means"], rtol=1e-3)
    assert_close(mk.anova(small, big).to_frame(), wanted["anova"], rtol=1e-4)
    assert_close(mk.compare(small, big).to_frame()["mAIC"], wanted["anova"][1::8], rtol=1e-6)


def test_step_keeps_a_predictor_that_random_effects_could_stand_in_for():
    data = DATA.assign(y=DATA.y + 3 * (DATA.half == "1"))
    assert "half" in mk.step(mk.Model("y ~ half + w + (1 | id)", data, "gam").fit()).formula


@pytest.mark.parametrize("method", R["anova"])
def test_nested_fits_are_compared_as_in_mgcv(method):
    fits = [mk.Model(formula, DATA, method=method).fit() for formula in ("y ~ s(x)", "y ~ s(x) + s(z)")]
    assert_close(mk.anova(*fits).to_frame().T, R["anova"][method], rtol=1e-3)


def test_the_summary_reads_as_mgcv_s():
    summary, lines = mk.Model("count ~ g + s(x) + s(z)", DATA, family="poisson").fit().summary(), R["summary"]
    smooth = lines.index("Approximate significance of smooth terms:")
    assert_prints(summary, lines[1:3])
    assert_prints(summary, lines[lines.index("Parametric coefficients:") : smooth + 1])
    assert_prints(summary, [lines[smooth + 2][:24]])  # up to the p-value, which mgcv finds only to about 1e-5
    assert_prints(summary, lines[-2:])


@pytest.mark.parametrize("name", ["tp", "te", "re", "logit", "gamma"])
def test_em_reaches_the_reml_answer_and_never_goes_back(name):
    fit = mk.Model(R[name]["formula"], DATA, **{**R[name]["options"], "method": "EM"}).fit(progress=False)
    assert fit.converged
    assert_close(fit.smooths["edf"], R[name]["edf"], atol=5e-3)
    assert list(fit.trace.columns) == ["criterion", *fit.variances.index, "scale"]
    assert (np.diff(fit.trace["criterion"]) < 1e-7).all()
    assert_close(fit.trace["criterion"].iloc[-1], R[name]["criterion"], rtol=1e-6)
