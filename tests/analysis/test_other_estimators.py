"""Functions of fits on estimators that have no sums of squares, a plug-in among them."""

from dataclasses import dataclass

import numpy as np
import pytest

import modelkit as mk
from modelkit.plugins import Estimator, RegressionResults
from tests.analysis.cases import R, assert_table, fit
from tests.support import assert_close, frame

PANEL = frame(R["plots"]).assign(visit=np.tile(np.arange(1, 7), 8))
WANTED = R["others"]


def serial(formula="y ~ x + group * dose", **options):
    return fit(formula, "gls", PANEL, correlation="ar1", groups="id", time="visit", **options)


def test_gls_as_nlme():
    model = serial()
    assert_table(mk.anova(model), WANTED["gls"], atol=1e-3)  # nlme's optimiser stops early
    assert_table(mk.drop1(serial(method="ML")), WANTED["gls_drop1"], atol=1e-5)
    structures = mk.anova(fit(model.formula, "gls", PANEL), model)
    assert_table(structures, {"columns": WANTED["gls_structures"]["columns"]})


def test_gls_with_a_known_covariance_has_the_f_tests_of_weighted_least_squares():
    known = [fit(formula, "gls", cov="w") for formula in ("y ~ x", "y ~ x + a")]
    weighted = [fit(model.formula, weights=1 / model.augment()["w"]) for model in known]
    assert_close(mk.anova(*known).to_frame(), mk.anova(*weighted).to_frame())
    with pytest.raises(mk.ModelError):
        mk.anova(fit("y ~ x", "gls", cov="z"), known[1])


def test_reml_compares_only_equal_fixed_effects():
    for other in (serial("y ~ x"), serial(contrasts={"dose": "sum"}), serial(method="ML")):
        for function in (mk.anova, mk.compare):
            with pytest.raises(mk.ModelError, match="method='ML'"):
                function(serial(), other)
    with pytest.raises(mk.ModelError, match="method='ML'"):
        mk.step(serial())
    assert mk.drop1(serial()).to_frame().loc["x", "p-value"] == pytest.approx(serial().pvalues["x"])


def test_more_terms_against_more_structure_is_not_nesting():
    with pytest.raises(mk.ModelError, match="not nested"):
        mk.anova(serial("y ~ x", method="ML"), fit("y ~ x + kind", data=PANEL))


@pytest.mark.filterwarnings("ignore:.*clusters:modelkit.ModelWarning")
def test_gee_as_geepack():
    model = fit("y ~ x + kind + dose", "gee", PANEL, groups="id", correlation="exchangeable")
    small = mk.update(model, ". ~ x")
    assert_table(mk.anova(model), WANTED["gee"])
    assert_table(mk.anova(small, model).to_frame()[1:], {"columns": WANTED["gee_nested"]["columns"]})
    with pytest.warns(mk.ModelWarning, match="dispersion of 4.19, fit 1 ranks first"):
        table = mk.compare(small, model).to_frame()
    assert table["QIC"].tolist() == [small.qic, model.qic]


def test_rlm_and_quantreg_as_car_and_quantreg():
    assert_close(mk.anova(fit("y ~ a * b + x", "rlm"), type=2).to_frame()["F"], WANTED["rlm"]["columns"]["F"], 1e-6)
    table = mk.anova(fit("y ~ x", "quantreg"), fit("y ~ x + z + w", "quantreg")).to_frame()
    assert_close(table.iloc[1, 2:], [WANTED["quantreg"]["columns"][name] for name in ("Tn", "pvalue")], 1e-6)


def test_gam_as_mgcv():
    model = fit("t ~ a + s(x)")
    terms = mk.anova(model, type=3).to_frame()
    assert_close(terms.loc["a"], list(WANTED["gam"]["columns"].values()), 1e-5)
    assert terms.loc["s(x)", "Pr(>F)"] == pytest.approx(model.smooths.loc["s(x)", "pvalue"], rel=1e-9)
    assert_table(mk.influence(model)[:12], WANTED["gam_influence"], atol=1e-6)
    with pytest.raises(mk.ModelError, match="not nested"):
        mk.anova(fit("t ~ z"), model)


def test_nested_gams_as_mgcv():
    assert_table(mk.anova(fit("t ~ a + x"), fit("t ~ a + s(x)")), WANTED["gam_nested"], atol=1e-4)


def test_marginal_means_average_over_a_smooth():
    model = fit("t ~ a + s(x)")
    wanted = [model.predict(model.augment().assign(a=level)).mean() for level in "pqr"]
    assert_close(mk.marginal_means(model, "a").to_frame()["emmean"], wanted)
    with pytest.raises(mk.ModelError, match="does not average to zero"):
        mk.marginal_means(fit("t ~ a + s(x, by = z)"), "a")


def test_arima_has_its_terms_after_its_own_coefficients():
    model = fit("y ~ x + z", "arima", order=(1, 0, 0))
    assert_close(mk.anova(model, type=2).to_frame().iloc[:, -1], model.pvalues[["x", "z"]])
    assert mk.wald_test(model, "ar1").pvalue == pytest.approx(model.pvalues["ar1"])
    with pytest.raises(mk.ModelError, match=r"60 .* 59"):
        mk.compare(model, mk.update(model, order=(1, 1, 0)))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Projection(Estimator):
    def fit(self, design):
        basis = design.basis()
        coef = basis.Q.T @ design.y
        scale = np.sum((design.y - basis.Q @ coef) ** 2) / (design.n - len(coef))
        return RegressionResults.from_basis(design, self, basis, coef, scale * np.eye(len(coef)), scale=scale)


def test_a_plug_in_gets_what_its_covariance_allows():
    own, lm = fit("y ~ a * gap + x", Projection()), fit("y ~ a * gap + x")
    for call in (lambda f: mk.anova(f, type=3, test="Wald"), lambda f: mk.marginal_means(f, "a", by="gap").pairs()):
        assert_close(*(call(model).to_frame().select_dtypes("number") for model in (own, lm)), atol=1e-12)
    for function in (mk.step, mk.compare, mk.influence):
        with pytest.raises(mk.ModelError, match=r"likelihood|hat matrix"):
            function(own)


class Posterior(RegressionResults):
    dic = property(lambda self: 100 * self.scale)
    waic = property(lambda self: self.dic + 1)
    p_dic = property(lambda self: len(self.params))


class Bayesian(Projection):
    def fit(self, design):
        return Posterior(**vars(super().fit(design)))


def test_a_fit_with_dic_is_compared_by_it_and_gets_no_p_values():
    small, big = fit("y ~ x", Bayesian()), fit("y ~ x + a", Bayesian())
    table, gap = mk.compare(small, big).to_frame(), small.dic - big.dic
    assert list(table) == ["df", "DIC", "dDIC", "WAIC", "dWAIC"]
    assert_close(table, [[2, small.dic, gap, small.waic, gap], [4, big.dic, 0, big.waic, 0]])
    with pytest.raises(mk.ModelError, match="posterior intervals"):
        mk.anova(small, big)
    with pytest.warns(mk.ModelWarning, match="No one criterion"):
        mk.compare(small, fit("y ~ x"))
