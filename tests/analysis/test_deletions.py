import pytest

import modelkit as mk
from tests.analysis.cases import assert_table, fit, fit_of, stored
from tests.support import assert_close, assert_prints


@stored("terms")
def test_as_in_r(case):
    model = fit_of(case)
    if case["family"] == "negbin":  # R's AIC counts θ in the fit, but not in this table
        assert mk.drop1(model).to_frame()["AIC"].iloc[0] == model.aic
        wanted = case["drop1"]["columns"]
        assert_table(mk.drop1(model), {"columns": wanted | {"AIC": [aic + 2 for aic in wanted["AIC"]]}})
        return
    assert_table(mk.drop1(model), case["drop1"])
    assert_table(mk.drop1(model, test="Chisq"), case["drop1_chisq"])
    assert_prints(mk.drop1(model), [line for line in case["drop1"]["printed"][4:] if "~" not in line])


def test_named_terms_in_any_spelling():
    model = fit("y ~ a * b + factor(m)")
    assert list(mk.drop1(model, ["b : a", "m"]).to_frame().index) == ["<none>", "a:b", "factor(m)"]
    with pytest.raises(mk.ModelError, match="no term 'x'"):
        mk.drop1(model, "x")


def test_a_robust_fit_gets_wald_tests():
    model = fit("y ~ x + z", cov_type="HC2")
    assert_close(mk.drop1(model).to_frame()["Pr(>F)"], model.pvalues[1:])
