import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from tests.analysis.cases import DATA, assert_table, fit, fit_of, stored
from tests.support import assert_close, assert_prints


@stored("terms")
@pytest.mark.parametrize("kind", [1, 2, 3])
def test_terms_as_in_r_and_car(case, kind):
    table, wanted = mk.anova(fit_of(case), type=kind), case[f"type{kind}"]
    assert_table(table, wanted)
    if "printed" in wanted and case["family"] != "negbin":
        assert_prints(table, wanted["printed"])


@stored("aliased")
def test_empty_cells_aliased_columns_and_zero_weights(case):
    model = fit_of(case)
    assert_table(mk.anova(model), case["type1"])
    assert_table(mk.anova(model, type=2), case["type2"])
    assert_table(mk.anova(model, type=3).to_frame()[1:-1], case["type3"])


@pytest.mark.parametrize("formula", ["y ~ a * gap + x", "y ~ x + a + twice", "y ~ a * b * x", "y ~ 0 + a + a:x"])
@pytest.mark.parametrize("kind", [2, 3])
def test_wald_tests_of_a_linear_model_are_its_f_tests(formula, kind):
    model = fit(formula, weights="w")
    squares, wald = (mk.anova(model, type=kind, test=test).to_frame() for test in ("F", "Wald"))
    assert_close(wald, squares[["Df", "F value", "Pr(>F)"]][:-1], 1e-7)


@pytest.mark.parametrize("formula", ["y ~ a * b", "y ~ a * gap"])
def test_type_3_does_not_depend_on_contrasts_or_the_order_of_levels(formula):
    wanted = mk.anova(fit(formula), type=3).to_frame()
    reordered = DATA.assign(a=pd.Categorical(DATA.a, ["r", "p", "q"]))
    for other in (fit(formula, data=reordered), fit(formula, contrasts={"a": "helmert"})):
        assert_close(mk.anova(other, type="III").to_frame(), wanted)


@pytest.mark.parametrize("formula", ["y ~ a * x + b", "y ~ a * gap + x"])
@pytest.mark.parametrize("test", ["F", "Wald"])
def test_units_and_origins_do_not_matter(formula, test):
    data = DATA.assign(x=np.round(DATA.x * 64) / 64)
    moved = data.assign(x=data.x + 1e9, y=data.y * 1e-12)
    tables = [mk.anova(fit(formula, data=frame), type=2, test=test).to_frame()["Pr(>F)"] for frame in (moved, data)]
    assert_close(*tables, 1e-4)


def test_a_factor_of_many_levels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(0, 300, 2000), "x": rng.normal(size=2000), "y": rng.normal(size=2000)})
    model = fit("y ~ factor(g) + x", data=data)
    last = [
        mk.anova(fit(text, data=data)).to_frame()["Sum Sq"].iloc[1] for text in ("y ~ x + factor(g)", model.formula)
    ]
    for kind in (2, 3):
        assert_close(mk.anova(model, type=kind).to_frame()["Sum Sq"][:2], last)


@stored("nested")
def test_nested_fits_as_in_r(case):
    big = fit_of(case)
    small, middle = (mk.update(big, formula) for formula in case["smaller"])
    assert_table(mk.anova(small, middle, big), case["up"])
    assert_table(mk.anova(big, small), case["down"])
    assert_prints(mk.anova(small, middle, big), [line for line in case["up"]["printed"][5:] if "~" not in line])


@stored("robust")
def test_a_robust_fit_is_tested_with_its_covariance(case):
    model = fit_of(case, cov_type="HC3")
    for kind in (2, 3):
        got = mk.anova(model, type=kind).to_frame()
        wanted = {name: values[: len(got)] for name, values in case[f"type{kind}"]["columns"].items()}
        assert_table(got, {"columns": wanted}, atol=1e-7)  # scoring stops about 1e-7 standard errors from the maximum
    table = mk.anova(mk.update(model, ". ~ . - a - a:b"), model)
    assert_table(table, case["nested"])
    assert "Covariance: HC3" in str(table)
    with pytest.raises(mk.ModelError, match="tested with the covariance"):
        mk.anova(model, test="LRT")


def test_sequential_wald_tests_are_those_of_the_last_term_in_each_fit():
    table = mk.anova(fit("y ~ x + a + z", cov_type="HC1")).to_frame()
    assert table.loc["x", "F"] == pytest.approx(fit("y ~ x", cov_type="HC1").tvalues["x"] ** 2)
    assert table.loc["a", "Pr(>F)"] == pytest.approx(mk.wald_test(fit("y ~ x + a", cov_type="HC1"), "aq, ar").pvalue)


def test_more_restrictions_than_clusters_are_not_tested():
    with pytest.warns(mk.ModelWarning) as caught:
        table = mk.anova(fit("y ~ x + a", cov_type="cluster", groups="b"), type=2).to_frame()
    assert any("a is not tested" in str(warning.message) for warning in caught)
    assert table["F"].isna().tolist() == [False, True]


@pytest.mark.parametrize("small", ["y ~ I(x + z)", "y ~ z + offset(2 * x)", "y ~ 0 + x"])
def test_nesting_is_judged_by_the_columns_and_not_their_names(small):
    fits = fit(small), fit("y ~ x + z")
    assert mk.anova(*fits, test="Wald").to_frame()["F"].iloc[1] == pytest.approx(
        mk.anova(*fits).to_frame()["F"].iloc[1]
    )


def test_negative_binomial_fits_get_a_likelihood_ratio():
    small, big = fit("k ~ x", family="negbin"), fit("k ~ x + a", family="negbin")
    assert mk.anova(small, big).to_frame()["L.Ratio"].iloc[1] == pytest.approx(2 * (big.llf - small.llf))


def test_a_saturated_fit_has_sums_of_squares_but_no_tests():
    with pytest.warns(mk.ModelWarning):
        model = fit("y ~ a", data={"y": [1, 2, 6], "a": list("pqr")})
    assert mk.anova(model).to_frame().loc["a"].tolist() == pytest.approx([2, 14, 7])
    with pytest.raises(mk.ModelError, match="no residual degrees of freedom"):
        mk.anova(model, type=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mk.anova(fit("y ~ x"), fit("y ~ x + holed")), "60 in fit 1 and 58 in fit 2"),
        (lambda: mk.anova(fit("y ~ x", data=DATA[1:]), fit("y ~ x + z", data=DATA[:-1])), "not the same rows"),
        (lambda: mk.anova(fit("t ~ x"), fit("log(t) ~ x + z")), "different responses"),
        (lambda: mk.anova(fit("y ~ x"), fit("y ~ a + z")), "not nested"),
        (lambda: mk.anova(fit("y ~ offset(z)"), fit("y ~ x")), "not nested"),
        (lambda: mk.anova(fit("k ~ x"), fit("k ~ x + z", family="poisson")), "families or links"),
        (lambda: mk.anova(fit("y ~ x"), fit("y ~ x + z", weights="w")), "different weights"),
        (lambda: mk.anova(fit("y ~ x"), fit("y ~ x + z", cov_type="HC0")), "kinds of covariance"),
        (lambda: mk.anova(fit("y ~ x"), fit("y ~ x + z"), type=2), "Leave it out"),
        (lambda: mk.anova(fit("k ~ x", family="poisson"), test="F"), "dispersion is fixed"),
        (lambda: mk.anova(fit("y ~ x"), type=4), "1, 2 or 3"),
        (lambda: mk.anova(fit("y ~ x"), 2), "options by name"),
        (lambda: mk.anova(mk.Model("y ~ x", DATA)), r"Call \.fit\(\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mk.ModelError, match=message):
        call()


def test_chi_squared_tests_of_a_linear_model_are_those_of_the_gaussian_glm():
    tables = [mk.anova(fit("y ~ a * b + x", name, weights="w"), test="Chisq").to_frame() for name in ("lm", "glm")]
    assert_close(*tables)
