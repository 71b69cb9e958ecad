"""The input rules for data."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import modelkit as mk
from tests.support import assert_close

DATA = mk.testing.example_data()[["y", "x", "g", "count", "w"]]


def params(formula, data, **options):
    return mk.Model(formula, data, **options).fit().params


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.DataFrame(d.to_dict("list"), nan_to_null=True),
        lambda d: pl.from_pandas(d).with_columns(pl.col("g").cast(pl.Enum(["a", "b", "c"]))),
        lambda d: pl.from_pandas(d).with_columns(pl.col("g").cast(pl.Categorical)),
        pa.Table.from_pandas,
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"g": "string[pyarrow]", "count": "int8"}),
        lambda d: d.assign(count=[decimal.Decimal(int(k)) for k in d["count"]]),
        lambda d: {name: d[name].to_numpy() for name in d},
    ],
)
def test_every_kind_of_frame_gives_the_same_fit(convert):
    holed = DATA.assign(x=DATA.x.mask(DATA.index == 3))
    formula = "y ~ x + g + I(count^5)"
    pd.testing.assert_series_equal(params(formula, convert(holed)), params(formula, DATA.drop(3)))


@pytest.mark.parametrize("as_objects", [False, True])
def test_dates_count_days_since_1970(as_objects):
    days = np.arange(120) * 3 + 18_000
    dates = [datetime.date(1970, 1, 1) + datetime.timedelta(int(day)) for day in days]
    got = params("y ~ t", DATA.assign(t=dates if as_objects else pd.to_datetime(dates)))
    assert_close(got, params("y ~ t", DATA.assign(t=days)))


def test_one_mask_serves_terms_weights_and_offset_and_unused_levels_go_after_it():
    data = DATA.assign(w=DATA.w.mask(DATA.g == "a"), o=DATA.x.mask(DATA.index == 119))
    fit = mk.Model("y ~ g", data, weights="w", offset="o").fit()
    assert list(fit.params.index) == ["(Intercept)", "gc"]
    assert_close(fit.params, params("I(y - o) ~ g", data.dropna(), weights="w"))
    assert f"({120 - len(data.dropna())} observations deleted" in str(fit.summary())


def test_a_series_is_aligned_by_its_index_and_an_array_by_position():
    wanted = params("y ~ x", DATA, weights="w")
    assert_close(params("y ~ x", DATA, weights=DATA.w[::-1]), wanted)
    assert_close(params("y ~ x", DATA.set_axis([0] * 120), weights=DATA.w.tolist()), wanted)


@pytest.mark.parametrize(
    ("formula", "data", "options", "words"),
    [
        ("y ~ x", DATA.assign(x=DATA.x.mask(DATA.index == 5, np.inf)), {}, "x is infinite in 1 row .*labelled 5"),
        ("y ~ log(count)", DATA, {}, "log of 0"),
        ("y ~ g", DATA[DATA.g == "a"], {}, "g has only one level"),
        ("y ~ x", DATA.assign(w=DATA.w - 1), {"weights": "w"}, "weights are negative"),
        ("y ~ x", DATA, {"weights": [1, 2]}, "2 values, but the data has 120"),
        ("y ~ x", DATA, {"weights": DATA.w[5:]}, "cannot be aligned"),
        ("y ~ x", DATA.assign(x=np.nan), {}, "No rows are left.*x is missing"),
        ("y ~ x", DATA[:0], {}, "no rows"),
        ("g ~ x", DATA, {}, "response g must be numbers"),
        ("y ~ log(g)", DATA, {}, "g is a factor or text"),
        ("y ~ x", pd.concat([DATA, DATA.x], axis=1), {}, "2 columns named 'x'"),
        ("y ~ x", DATA.to_numpy(), {}, "pandas or Polars frame"),
        ("y ~ x", {"y": [1, 2, 3], "x": [1, 2]}, {}, "differ in length"),
        ("y ~ x", DATA.assign(x=1j), {}, "complex"),
        ("y ~ cuont", DATA, {}, "Did you mean 'count'"),
        ("y ~ lgo(x)", DATA, {}, "Did you mean 'log'"),
        ("y ~ x", DATA, {"contrasts": {"x": "sum"}}, "not a factor in the formula"),
        ("y ~ x + s(w)", DATA, {"estimator": "lm"}, "Use 'gam'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, data, options, words):
    with pytest.raises(mk.ModelError, match=words):
        mk.Model(formula, data, **options).fit()


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ sqrt(x - 1)", "undefined in"),
        ("y ~ I(g == 'A' | x > 1)", "not one of the levels"),
    ],
)
def test_a_likely_slip_warns_at_the_users_line_and_in_the_summary(formula, words):
    with pytest.warns(mk.ModelWarning, match=words) as caught:
        fit = mk.Model(formula, DATA).fit()
    assert caught[0].filename == __file__
    assert " ".join(str(caught[0].message).split()) in " ".join(str(fit.summary()).split())


def test_new_data_is_read_as_the_fit_read_its_own():
    fit = mk.Model("y ~ g + factor(count > 2) + x", DATA).fit()
    new = DATA[:4].assign(g=pd.Categorical(DATA.g[:4], ["c", "b", "a", "unused"]), x=[DATA.x[0], None, 1, 2])
    assert_close(fit.predict(new)[:2], [fit.fittedvalues[0], np.nan])
    with pytest.raises(mk.ModelError, match=r"has not seen: 'd'"):
        fit.predict(new.assign(g="d"))
    with pytest.raises(mk.ModelError, match="held numbers in the fit"):
        fit.predict(new.assign(x="1,5"))


def test_own_functions_get_copies_and_are_called_on_new_data():
    def cube(x):
        x **= 3
        return x

    fit = mk.Model("y ~ cube(x) + x", DATA, functions={"cube": cube}).fit()
    assert_close(fit.predict(DATA[:3]), mk.Model("y ~ I(x^3) + x", DATA).fit().fittedvalues[:3])


def test_a_series_may_lack_the_rows_that_are_dropped_anyway():
    holed = DATA.assign(x=DATA.x.mask(DATA.index == 3))
    fit = mk.Model("y ~ x", holed, weights=DATA.w.drop(3), offset=DATA["count"].drop(3)).fit()
    assert_close(fit.params, params("y ~ x", DATA.drop(3), weights="w", offset="count"))
    with pytest.raises(mk.ModelError, match="weights cannot be aligned"):
        mk.update(fit, ". ~ g")
    with pytest.raises(mk.ModelError, match="weights cannot be aligned"):
        mk.Model("y ~ x", holed, weights=DATA.w.drop([3, 4]), offset=DATA["count"].drop([3, 4]))
