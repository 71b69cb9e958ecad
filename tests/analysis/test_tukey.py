import contextlib

import numpy as np
import pytest

import modelkit as mk
from tests.analysis.cases import DATA, fit, stored
from tests.support import assert_close


@stored("tukey")
def test_as_in_r(case):
    is_balanced = case["formula"].count("+") == 0
    with contextlib.nullcontext() if is_balanced else pytest.warns(mk.ModelWarning, match="not balanced"):
        got = mk.tukey_hsd(fit(case["formula"], "aov"), case["term"], 0.1).to_frame()
    wanted = case["table"]
    assert list(got.index) == wanted["rows"]
    assert_close(got.T, list(wanted["columns"].values()), atol=1e-6)  # R's quantile has about seven digits


def test_two_levels_give_the_t_interval_on_the_fits_own_covariance():
    for model in (fit("y ~ b"), fit("y ~ b + x", weights="w", cov_type="HC3"), fit("k ~ b + x", family="poisson")):
        wanted = [model.params["bv"], *model.conf_int().loc["bv"], model.pvalues["bv"]]
        assert_close(mk.tukey_hsd(model).to_frame(), wanted)


def test_levels_that_a_function_makes():
    data = DATA.assign(third=np.digitize(DATA.z, [2, 4], right=True))
    tables = [
        mk.tukey_hsd(fit(f"k ~ {term}", data=data, family="poisson")) for term in ("cut(z, c(0, 2, 4, 6))", "C(third)")
    ]
    assert_close(*(table.to_frame() for table in tables))


def test_the_plot_has_a_line_for_each_pair():
    table = mk.tukey_hsd(fit("y ~ a", data=DATA.assign(a=DATA.a.cat.rename_categories({"p": "$p$"}))))
    (ax,) = table.plot().axes
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"q-\$p\$", r"r-\$p\$", "r-q"]
    lines = sorted((line[0, 1], *line[:, 0]) for part in ax.collections[::2] for line in part.get_segments())
    assert_close(np.array(lines)[:, 1:], table.to_frame()[["lwr", "upr"]])


@pytest.mark.parametrize(("term", "message"), [("x", "x is numeric"), ("A", "Did you mean 'a'"), (None, "Say which")])
def test_refusals(term, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.tukey_hsd(fit("y ~ a + b + x"), term)
