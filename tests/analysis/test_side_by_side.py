import numpy as np

import modelkit as mk
from tests.analysis.cases import DATA, fit
from tests.support import assert_close


def test_each_number_is_the_fits_own():
    line, counts = fit("y ~ x + twice"), fit("k ~ z + x", family="quasipoisson")
    table = mk.side_by_side(line, counts, names=["line", "counts"]).to_frame()
    assert_close(table.loc["x"], [line.params["x"], counts.params["x"]])
    assert_close(table.loc["z (SE)"], [np.nan, counts.bse["z"]])
    assert_close(table.loc[["n", "R²", "AIC"]], [60, 60, line.rsquared, np.nan, line.aic, np.nan])


def test_a_small_coefficient_keeps_its_digits():
    model = fit("y ~ I(x * 10000)")
    assert f"({model.bse.iloc[1]:.6f})" in str(mk.side_by_side(model))


def test_stars_can_be_left_out():
    assert "***" in str(mk.side_by_side(fit("y ~ x")))
    assert "*" not in str(mk.side_by_side(fit("y ~ x"), stars=False))


def test_names_stay_text_in_every_format():
    name = "<b>x</b> & 50%_$"
    table = mk.side_by_side(fit(f"y ~ `{name}`", data=DATA.rename(columns={"x": name})), names=[name])
    assert name in str(table)
    assert "<b>" not in table.to_html() + table.to_markdown()
    assert table.to_latex().count(r"\& 50\%\_\$") == 4
