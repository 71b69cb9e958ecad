"""anova takes fits that are nested, in either order, and refuses those that are not."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modelkit as mk
from modelkit.correlation import ARMA
from modelkit.variance import ByGroup, Exp, Power
from tests.support import assert_close


def make_data(n=96):
    rng = np.random.default_rng(7)
    data = pd.DataFrame({"id": np.arange(n) // 4, "t": np.arange(n) % 4, "g": np.repeat(list("abc"), n // 3)})
    data = data.assign(x=rng.uniform(1, 5, n), z=rng.normal(size=n), e=rng.uniform(0, 10, n), w=rng.uniform(1, 10, n))
    y = 10 + data.x + np.sin(data.e / 2) + rng.normal(size=n)[data.id] + rng.normal(size=n)
    return data.assign(y=y, c=rng.poisson(np.exp(0.4 * data.x)), h=data.g == "a", pair=data.id // 2)


DATA = make_data()
W = np.eye(len(DATA)) + np.equal.outer(DATA.id.to_numpy(), DATA.id.to_numpy())


def model(formula="y ~ x", estimator=None, **options):
    return lambda: mk.Model(formula, DATA, estimator, **options).fit()


def gls(formula="y ~ x", **options):
    return model(formula, "gls", method="ML", **options)


def within(correlation, formula="y ~ x", **options):
    return gls(formula, correlation=correlation, groups="id", time="t", **options)


def arima(order, **options):
    return model("y ~ 1", "arima", order=order, **options)


def krige(formula, covariance):
    return model(formula, "krige", coords=["e", "w"], method="ML", covariance=covariance)


@pytest.mark.parametrize(
    ("small", "big", "df"),
    [
        (model(), within("ar1"), 1),
        (within("ar1"), within("arma", "y ~ x + z"), 2),
        (within("exchangeable"), within("unstructured"), 5),
        (gls(variance=ByGroup("h")), gls(variance=ByGroup("g")), 1),
        (gls(variance=Exp("t")), gls(variance=ByGroup("t")), 2),
        (gls(cov=W), within("exchangeable"), 1),
        (gls(cov="x"), gls(variance=Power("x")), 1),
        (arima((1, 0, 0)), arima((1, 0, 0), seasonal=(1, 0, 0, 4)), 1),
        (arima((0, 0, 0), seasonal=(1, 0, 0, 4)), arima((4, 0, 0)), 3),
        (krige("y ~ x", "exponential"), krige("y ~ x + z", "exponential"), 1),
    ],
)
def test_nested_likelihoods(small, big, df):
    fits = small(), big()
    wanted = stats.chi2.sf(2 * (fits[1].llf - fits[0].llf), df)
    assert_close([mk.anova(*order).to_frame()["p-value"].iloc[1] for order in (fits, fits[::-1])], [wanted, wanted])


@pytest.mark.filterwarnings("ignore::modelkit.ModelWarning")
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (within("exchangeable"), within(ARMA(2, 0))),
        (gls(correlation="exchangeable", groups="pair"), within("unstructured")),
        (within("ar1"), model("y ~ x + z + e")),
        (gls(variance=Power("x")), gls(variance=ByGroup("g"))),
        (gls(cov=W), within("ar1")),
        (gls(cov="w"), gls(variance=Power("x"))),
        (model(), gls("y ~ x + z", cov=W)),
        (arima((0, 0, 1)), arima((2, 0, 0))),
        (arima((1, 0, 0)), arima((1, 1, 1))),
        (arima((0, 0, 0), seasonal=(1, 0, 0, 4)), arima((3, 0, 0))),
        (krige("y ~ x", "exponential"), krige("y ~ x + z", "gaussian")),
        (model("y ~ x", "quantreg", tau=0.3), model("y ~ x + z", "quantreg", tau=0.5)),
        (model("c ~ x", family="negbin"), model("c ~ x + z + g", family="poisson")),
        (model("y ~ s(e)"), model("y ~ s(x) + g")),
        (model("y ~ e"), model("y ~ s(e, by=x)")),
        (model("y ~ s(e)"), model("y ~ s(e, by=x)")),
        (model("y ~ g + s(e)"), model("y ~ s(e, by=g)")),
        (model("y ~ e"), model("y ~ s(e, bs='cc')")),
        (model("y ~ I(e > 5)"), model("y ~ s(e)")),
    ],
)
def test_fits_that_are_not_nested(first, second):
    fits = first(), second()
    for order in (fits, fits[::-1]):
        with pytest.raises(mk.ModelError, match="Fits 1 and 2 are not nested"):
            mk.anova(*order)


@pytest.mark.parametrize(
    ("small", "big"),
    [("1", "s(e)"), ("x", "s(e, by=x)"), ("g + s(e)", "g + s(e, by=g) + x"), ("s(t, k=3)", "factor(t)")],
)
def test_nested_smooths_get_an_f_test(small, big):
    fits = model(f"y ~ {small}")(), model(f"y ~ {big}")()
    table, reverse = mk.anova(*fits).to_frame(), mk.anova(*fits[::-1]).to_frame()
    fall = np.sum(fits[0].resid ** 2) - np.sum(fits[1].resid ** 2)
    assert_close([table["F"].iloc[1], reverse["F"].iloc[1]], 2 * [fall / table["Df"].iloc[1] / fits[1].scale])


def test_three_fits():
    fits = [each() for each in (gls(), within("ar1"), within("unstructured"))]
    assert_close(mk.anova(*fits).to_frame()["L.Ratio"][1:], 2 * np.diff([fit.llf for fit in fits]))


def test_a_known_covariance_has_an_exact_f_test_under_ml():
    X, y = (np.linalg.solve(np.linalg.cholesky(W), v) for v in (np.c_[np.ones(96), DATA.x, DATA.z], DATA.y))
    without, full = (np.linalg.lstsq(X[:, :p], y)[1][0] for p in (2, 3))
    big = gls("y ~ x + z", cov=W)()
    for table in (mk.anova(gls(cov=W)(), big), mk.anova(big), mk.drop1(big)):
        assert_close(table.to_frame().iloc[-1, -2], (without - full) / (full / 93))


@pytest.mark.parametrize("kind", [2, 3])
def test_a_gamma_fit_without_an_intercept(kind):
    full, *smaller = (model(f"y ~ 0 + {terms}", family="gamma")() for terms in ("g + x", "x", "g"))
    deviances = np.array([fit.deviance for fit in smaller])
    assert_close(mk.anova(full, type=kind).to_frame()["Sum Sq"][:2], deviances - full.deviance, 1e-6)
    assert_close(mk.drop1(full).to_frame()["Deviance"][1:], deviances, 1e-6)


def test_a_larger_model_with_fewer_degrees_of_freedom_points_to_drop1():
    x = np.linspace(0, 1, 100)
    data = {"x": x, "jump": x > 0.5, "y": x + 3 * (x > 0.5) + np.random.default_rng(1).normal(0, 0.3, 100)}
    small, big = (mk.Model(formula, data).fit() for formula in ("y ~ s(x)", "y ~ jump + s(x)"))
    assert big.df_resid > small.df_resid  # the spline no longer has to imitate the jump
    table = mk.anova(small, big)
    assert np.isnan(table.to_frame()["Pr(>F)"].iloc[1]) and "Use drop1" in str(table)
    assert mk.drop1(big).to_frame().loc["jump"].iloc[-1] < 1e-10


def test_a_spline_that_is_a_line_is_no_better_than_the_line():
    x = np.repeat(np.arange(20.0), 2)
    data = {"x": x, "y": x + np.tile([-1, 1], 20)}
    table = mk.anova(*(mk.Model(formula, data).fit() for formula in ("y ~ x", "y ~ s(x)")))
    assert not table.to_frame()["Pr(>F)"].iloc[1] < 0.9
