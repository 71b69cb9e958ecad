import numpy as np
import pytest

import modelkit as mk
from tests.support import assert_close, assert_prints, frame, r_answers

R = r_answers("mixed")
DATA = frame(R["data"])


@pytest.mark.parametrize(("number", "options"), list(enumerate([{}, {"method": "ML"}, {}, {}, {"weights": "w"}])))
def test_lmers_estimates_effects_and_print_out(number, options):
    wanted = R["fits"][number]
    fit, (params, bse, df, _, _) = mk.Model(wanted["formula"], DATA, **options).fit(), np.transpose(wanted["table"])
    assert_close([fit.params, fit.bse, fit.parameters.each_df], [params, bse, df], rtol=2e-4)
    assert_close([fit.llf, fit.aic, fit.bic], wanted["criteria"])
    assert_close(fit.fittedvalues, wanted["fitted"], atol=1e-4)
    assert_close(fit.predict(DATA), fit.fittedvalues)
    assert list(fit.random_effects) == list(fit.cov_re) == wanted["groups"]
    group = wanted["groups"][0]
    assert list(fit.random_effects[group].index) == wanted["levels"]
    assert_close(fit.random_effects[group], wanted["effects"], atol=1e-4)
    if wanted["variances"]:
        assert_close(fit.conditional_variances[group], wanted["variances"], rtol=1e-4)
    assert_close(sorted(fit.ranova().to_frame()["LRT"].iloc[1:]), sorted(wanted["ratios"]), atol=1e-5)
    assert_prints(fit.summary(), wanted["printed"])


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("wanted", R["tables"], ids=["slopes", "nested"])
def test_tables_of_terms_and_marginal_means(wanted, df):
    fit, wanted = mk.Model(wanted["formula"], DATA, df=df).fit(), wanted[df]
    assert_close(np.c_[fit.bse, fit.parameters.each_df], wanted["coefficients"], rtol=2e-4)
    for kind, table in enumerate(wanted["tables"], start=1):
        assert_close(mk.anova(fit, type=kind).to_frame().iloc[:, -4:], np.array(table)[:, 2:], rtol=5e-4, atol=1e-6)
    assert_close(mk.marginal_means(fit, "g").to_frame()[["emmean", "SE", "df"]], wanted["means"], rtol=2e-4)


@pytest.mark.parametrize(
    ("name", "term", "options"),
    [
        ("ar1", "(t | id)", {"correlation": "ar1", "time": "t"}),
        ("nested", "(1 | school/id)", {"correlation": "car1", "time": "t", "method": "ML"}),
        (
            "arma",
            "(1 | id)",
            {"correlation": mk.correlation.ARMA(0, 2), "time": "t", "variance": mk.variance.Power("x")},
        ),
        ("by_group", "(t | id)", {"variance": mk.variance.ByGroup("g")}),
        ("fitted", "(t | id)", {"variance": "exp"}),
        ("weighted", "(t | id)", {"correlation": "ar1", "time": "t", "weights": "w"}),
    ],
)
def test_lmes_errors_within_groups(name, term, options):
    fit, wanted = mk.Model(f"y ~ x + g + {term}", DATA.sample(frac=1, random_state=0), **options).fit(), R["lme"][name]
    assert_close([fit.llf, fit.aic], wanted["criteria"], atol=1e-3 if name == "fitted" else 1e-5)
    assert_close(
        [*fit.params, *fit.bse, fit.scale**0.5], [*wanted["params"], *wanted["bse"], wanted["sigma"]], atol=1e-3
    )
    assert_close(sorted([*fit.correlation_params, *fit.variance_params]), sorted(wanted["errors"]), atol=1e-3)
    assert_close(fit.residuals("normalized").sort_index(), wanted["normalized"], atol=2e-3)


def test_glmers_laplace_approximation():
    fit, wanted = mk.Model("count ~ x + offset(log(w)) + (t | id)", DATA, family="poisson").fit(), R["counts"]
    assert_close(np.c_[fit.params, fit.bse], wanted["table"], rtol=2e-4)
    assert_close([fit.llf, *fit.cov_re["id"].to_numpy().ravel()], [wanted["llf"], *wanted["cov"]], atol=1e-5)
    assert_close(mk.drop1(fit, test="LRT").to_frame()["LRT"].iloc[1], wanted["ratio"], rtol=1e-5)
    assert_prints(fit.summary(), wanted["printed"])


def test_glmers_quadrature():
    fit = mk.Model("cbind(b, 5 - b) ~ x + (1 | id)", DATA, family="binomial", link="probit", quadrature=15).fit()
    assert_close([*np.c_[fit.params, fit.bse].ravel(), *fit.variances], np.append(*R["probit"].values()), rtol=2e-4)


def test_profile_intervals():
    counts = mk.Model("count ~ x + (1 | id)", DATA, family="poisson").fit()
    slopes = mk.Model("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy")).fit()
    for fit, wanted, order in ((counts, R["profiles"]["counts"], [0]), (slopes, R["profiles"]["slopes"], [1, 0, 2, 3])):
        others = fit.intervals(method="profile").to_frame()[["lower", "upper"]].iloc[order]
        assert_close(np.vstack([others, fit.conf_int(method="profile")]), wanted, rtol=1e-4, atol=1e-4)


def test_the_sleep_study_prints_as_in_lmertest_and_has_walds_intervals():
    fit = mk.Model("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy")).fit()
    assert_prints(fit.summary(), R["sleep"]["printed"])
    assert_prints(mk.anova(fit, type=3), R["sleep"]["anova"])
    assert_close(fit.intervals().to_frame(), R["sleep"]["wald"], rtol=1e-4)


@pytest.mark.parametrize("seed", r_answers("mixed_random"))
def test_no_likelihood_is_below_rs_on_random_designs(seed):
    wanted = r_answers("mixed_random")[seed]
    fit = mk.Model(wanted["formula"], frame(wanted["data"]), **wanted["options"]).fit()
    assert fit.converged and -1e-6 < fit.llf - wanted["llf"] < 1e-3
    assert_close(fit.params, wanted["params"], atol=1e-3)
    if "df" in wanted:
        assert fit.singular == wanted["singular"]
        assert_close([fit.bse, fit.parameters.each_df], [wanted["bse"], wanted["df"]], rtol=5e-3)
    if "kenward_roger" in wanted:
        table = mk.anova(mk.update(fit, df="kenward-roger"), type=3).to_frame()
        assert_close(table.loc["f", ["DenDF", "F value"]], wanted["kenward_roger"], rtol=2e-3)
