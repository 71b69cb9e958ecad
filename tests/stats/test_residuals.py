import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modelkit as mk
from modelkit.stats import breusch_pagan_test, durbin_watson_test, ljung_box_test, shapiro_test
from modelkit.stats.residuals import _chance_of_negative
from tests.support import frame, r_answers

DATA = frame(r_answers("stats")["data"])[:40]
TESTS = [breusch_pagan_test, durbin_watson_test, ljung_box_test, shapiro_test]


@pytest.mark.parametrize(("m", "n", "ratio"), [(1, 1, 1), (1, 2, 1e-6), (5, 40, 0.01), (60, 3, 50), (90, 90, 0.05)])
def test_the_tail_of_a_quadratic_form_is_that_of_f_however_far_out(m, n, ratio):
    weights = np.r_[np.full(m, 1 / m), np.full(n, -ratio / n)]
    assert _chance_of_negative(weights) == pytest.approx(stats.f.cdf(ratio, m, n), rel=1e-10, abs=0)


def test_the_normal_approximation_is_near_the_exact_p_value():
    fit = mk.Model("y ~ x + g", DATA).fit()
    assert durbin_watson_test(fit, exact=False).pvalue == pytest.approx(durbin_watson_test(fit).pvalue, abs=0.01)


@pytest.mark.parametrize("test", TESTS[1:])
def test_a_weighted_fit_is_tested_as_the_whitened_one(test):
    weighted = mk.Model("y ~ x", DATA, weights="w").fit()
    whitened = mk.Model("I(y * w^0.5) ~ 0 + I(w^0.5) + I(x * w^0.5)", DATA).fit()
    assert test(weighted).pvalue == pytest.approx(test(whitened).pvalue)


@pytest.mark.parametrize("test", TESTS)
def test_zero_weights_aliased_columns_and_origins_change_nothing(test):
    odd = mk.Model("I(y * 1e-9) ~ I(x + 1e6) + I(2 * z) + z + h", DATA, weights=np.arange(40) % 5 > 0).fit()
    plain = mk.Model("y ~ x + z + h", DATA[np.arange(40) % 5 > 0]).fit()
    assert test(odd).pvalue == pytest.approx(test(plain).pvalue, rel=1e-7)


def test_breusch_pagan_s_regression_has_an_intercept_even_if_the_fit_has_none():
    fit = mk.Model("y ~ 0 + z", DATA).fit()
    assert breusch_pagan_test(fit).statistic == pytest.approx(40 * np.corrcoef(fit.resid**2, DATA.z)[0, 1] ** 2)


def test_breusch_pagan_sees_the_variable_of_a_smooth():
    x = np.linspace(0, 1, 200)
    data = {"x": x, "y": np.cos(6.3 * x) + x * np.random.default_rng(1).normal(size=200)}
    assert breusch_pagan_test(mk.Model("y ~ s(x)", data).fit()).pvalue < 1e-4


def test_ljung_box_takes_whitened_residuals_in_order_of_time_and_loses_the_fitted_df():
    data = DATA.assign(day=np.arange(40))
    ordered, shuffled = (
        mk.Model("y ~ x", rows, "gls", correlation="ar1", time="day").fit()
        for rows in (data, data.sample(frac=1, random_state=1))
    )
    wanted = ljung_box_test(ordered.residuals("normalized"), lags=6, fitdf=1)
    test = ljung_box_test(shuffled, lags=6)
    assert (test.df, test.pvalue) == (5, pytest.approx(wanted.pvalue, rel=1e-5))


def test_a_seasonal_model_is_tested_over_two_periods():
    fit = mk.Model("y ~ 1", mk.datasets.load("Drivers"), "arima", order=(0, 0, 0), seasonal=(1, 0, 0, 12)).fit()
    assert ljung_box_test(fit).df == 24 - 1


@pytest.mark.parametrize("test", [*TESTS, mk.check_assumptions])
def test_a_perfect_fit_and_an_unfitted_model_are_refused(test):
    model = mk.Model("I(0.1 * x + 0.3) ~ x", DATA)
    with pytest.warns(mk.ModelWarning, match="perfect"), pytest.raises(mk.ModelError, match="passes through"):
        test(model.fit())
    with pytest.raises(mk.ModelError, match=r"Call \.fit\(\)"):
        test(model)


def test_fits_that_a_test_does_not_suit_are_refused():
    with pytest.raises(mk.ModelError, match="no predictor"):
        breusch_pagan_test(mk.Model("y ~ 1", DATA).fit())
    with pytest.raises(mk.ModelError, match="Use ljung_box_test"):
        durbin_watson_test(mk.Model("y ~ x", DATA, "rlm").fit())
    with pytest.raises(mk.ModelError, match="not one series"):
        ljung_box_test(mk.Model("y ~ x", DATA, "gls", correlation="exchangeable", groups="g").fit())
    with pytest.raises(mk.ModelError, match="needs a fitted model"):
        durbin_watson_test(pd.Series([1.0, 2, 3]))
