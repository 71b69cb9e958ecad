import numpy as np
import pytest

import modelkit as mk
from tests.support import assert_close

DATA = mk.testing.example_data()


@pytest.fixture(scope="module")
def fit():
    return mk.Model("y ~ x + g", DATA.assign(x=DATA.x.mask(DATA.index == 2))).fit()


def test_the_three_frames_agree_with_the_attributes(fit):
    assert_close(fit.tidy().set_index("term"), np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues]))
    assert_close(fit.glance()[["nobs", "rsquared", "aic"]], [119, fit.rsquared, fit.aic])
    rows = fit.augment()
    assert list(rows.columns) == ["y", "x", "g", "fitted", "resid"]
    assert rows.index.equals(DATA.index.drop(2))
    assert_close(rows.fitted + rows.resid, rows.y)


def test_changing_what_a_fit_returned_does_not_change_the_fit(fit):
    before = str(fit.summary())
    for values in (fit.params, fit.bse, fit.resid, fit.fittedvalues, fit.cov_params(), fit.predict()):
        values[:] = 0
    assert str(fit.summary()) == before


def test_the_se_belongs_to_the_kind_of_interval(fit):
    mean, new = (fit.predict_interval(DATA[:4], kind).se for kind in ("confidence", "prediction"))
    assert_close(new**2 - mean**2, [fit.scale] * 4)


def test_no_rows_in_give_no_rows_out(fit):
    assert fit.predict_interval(DATA[:0]).shape == (0, 4)


def test_a_confidence_level_given_as_alpha_warns(fit):
    with pytest.warns(mk.ModelWarning, match="pass alpha=0.05"):
        fit.conf_int(0.95)


def test_the_equation_with_symbols_and_with_estimates():
    fit = mk.Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit()
    assert str(fit.equation()) == "eruptions = b0 + b1*waiting + error"
    assert str(fit.equation(estimates=True)) == "E[eruptions] = - 1.874 + 0.07563*waiting"
