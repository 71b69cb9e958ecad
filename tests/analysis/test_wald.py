import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from tests.analysis.cases import DATA, fit, fit_of, stored
from tests.support import assert_close


@stored("robust")
def test_as_cars_linear_hypothesis(case):
    test = mk.wald_test(fit_of(case, cov_type="HC3"), ["aq - 2*ar = 0.5", "x"])
    assert_close([test.statistic, test.pvalue], case["hypothesis"], 1e-6)
    assert (test.statistic_name, test.df) == (("Chisq", 2) if case["family"] else ("F", (2, 53)))


@pytest.mark.parametrize(
    "arguments",
    [
        [["x = 1", "z = 2*w"]],
        ["2 * (x - 1) == 0, z/2 - w"],
        [["-x = -1", "z = w*2", "x + z = 1 + 2*w"]],
        [[[0, 1, 0, 0], [0, 0, 1, -2]], [1, 0]],
        [(np.array([[0, 1, 0, 0], [0, 0, 1, -2]]), [1, 0])],
        [pd.DataFrame({"w": [0, -2], "z": [0, 1], "x": [1, 0]}), [1, 0]],
    ],
)
def test_each_spelling_gives_the_f_test_of_the_restricted_fit(arguments):
    big, small = fit("y ~ x + z + w"), fit("y ~ I(2 * z + w) + offset(x)")
    test = mk.wald_test(big, *arguments)
    assert test.statistic == pytest.approx((small.deviance - big.deviance) / 2 / big.scale)
    assert test.df == (2, 56)


def test_every_name_can_be_written_as_the_summary_shows_it():
    data = DATA.assign(age=DATA.a.cat.rename_categories(["0-39", "40 - 79", "80+"]), **{"my x": DATA.t})
    model = fit("y ~ age * x + factor(m) + poly(z, 2) + I(w^2) + `my x` + I(k >= 4) + cut(s, 2)", data=data)
    for name, pvalue in model.pvalues.items():
        assert mk.wald_test(model, f"2*{name}=0").pvalue == pytest.approx(pvalue)


def test_with_aliased_columns_only_what_is_estimable_is_tested():
    model = fit("y ~ x + twice")
    assert mk.wald_test(model, "x + 2*twice").pvalue == pytest.approx(model.pvalues["x"])
    with pytest.raises(mk.ModelError, match="'twice', which is aliased"):
        mk.wald_test(model, "x = twice")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["zz = 0"], "Did you mean 'z'"),
        (["x * z = 0"], "linear equation"),
        (["x > 0"], "linear equation"),
        (["x / 0"], "linear equation"),
        (["1e300 * 1e300 * x"], "not finite"),
        ([""], "linear equation"),
        ([[]], "equations as text"),
        (["x = x"], "says nothing"),
        ([["x = 1", "2*x = 1"]], "contradict"),
        ([[[1, 0]]], "each of the 3 coefficients"),
        ([[[0, 1, 0]], [1, 2]], "1 rows"),
        (["x", 1], "goes with a matrix"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.wald_test(fit("y ~ x + z"), *arguments)
