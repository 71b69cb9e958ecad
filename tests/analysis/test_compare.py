import numpy as np
import pytest

import modelkit as mk
from tests.analysis.cases import DATA, fit
from tests.support import assert_close


def test_one_row_for_each_fit():
    fits = [fit("t ~ x"), fit("t ~ x + a", family="gamma", link="log")]
    table = mk.compare(*fits, names=["line", "gamma"])
    llf, df = np.array([model.llf for model in fits]), np.array([3, 5])
    aic, bic = -2 * llf + 2 * df, -2 * llf + np.log(60) * df
    assert list(table.to_frame()) == ["df", "logLik", "AIC", "dAIC", "BIC", "dBIC"]
    assert_close(table.to_frame().T, [df, llf, aic, aic - aic.min(), bic, bic - bic.min()])
    assert 'gamma: t ~ x + a, glm(family = "gamma", link = "log")' in str(table)


def test_one_response_in_two_spellings_and_rows_under_other_labels():
    data = DATA.assign(one=(DATA.b == "v").astype(int)).dropna().reset_index(drop=True)
    table = mk.compare(fit("b ~ holed", family="binomial"), fit("one ~ holed", data=data, family="binomial"))
    assert_close(table.to_frame()["dAIC"], [0, 0], atol=1e-9)


def test_probabilities_against_densities_warn():
    with pytest.warns(mk.ModelWarning, match="density"):
        mk.compare(fit("k ~ x"), fit("k ~ x", family="poisson"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mk.compare(fit("y ~ x"), fit("y ~ holed")), "60 in fit 1 and 58 in fit 2"),
        (lambda: mk.compare(fit("t ~ x"), fit("log(t) ~ x")), r"t and log\(t\)"),
        (lambda: mk.compare(fit("k ~ x", family="quasipoisson")), "no likelihood"),
        (lambda: mk.compare(fit("k ~ x", family="poisson"), fit("k ~ x", family="poisson", weights="w")), "weights"),
        (lambda: mk.compare([fit("y ~ x")]), "one by one"),
        (lambda: mk.compare(fit("y ~ x"), names=["a", "b"]), "one for each fit"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mk.ModelError, match=message):
        call()
