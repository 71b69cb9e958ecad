import numpy as np
import pytest

import modelkit as mk
from tests.analysis.cases import DATA, assert_table, fit, fit_of, stored
from tests.support import assert_close


@stored("diagnostics")
def test_as_in_r_and_car(case):
    model = fit_of(case)
    assert_table(mk.influence(model)[:12], {"columns": case["influence"]["columns"]})
    factors, wanted = mk.vif(model), case["vif"]
    assert list(factors.index) == wanted["rows"]
    assert_close(factors.T, list(wanted["columns"].values()), 1e-6)


def test_against_leaving_each_row_out():
    data = DATA[:15]
    model = fit("y ~ x + twice + z", data=data, weights="w0")
    table = mk.influence(model)
    assert table[data.w0 == 0].isna().sum().tolist() == [0, 2, 2, 2]
    for row in data.index[data.w0 > 0]:
        without = fit("y ~ x + z", data=data.drop(row), weights="w0")
        moved = without.predict(data) - model.fittedvalues
        assert table.cooks[row] == pytest.approx(np.sum(data.w0 * moved**2) / (3 * model.scale))
        assert table.rstudent[row] == pytest.approx(table.rstandard[row] * np.sqrt(model.scale / without.scale))


def test_a_row_of_leverage_1_warns():
    with pytest.warns(mk.ModelWarning, match="1 row of leverage 1"):
        table = mk.influence(fit("y ~ x + lone", data=DATA.assign(lone=DATA.index == 0)))
    assert_close(table.loc[0], [1, np.nan, np.nan, np.nan])


def test_vif_is_one_over_one_less_r_squared_in_any_units():
    model = fit("y ~ I(x + 1e8) + I(z * 1e-9) + w", cov_type="HC3")
    assert mk.vif(model).iloc[0] == pytest.approx(1 / (1 - fit("x ~ z + w").rsquared))


@pytest.mark.parametrize(("formula", "message"), [("y ~ a", "fewer than two"), ("y ~ x + twice", "aliased")])
def test_vif_refusals(formula, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.vif(fit(formula))
