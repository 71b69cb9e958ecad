"""An id is a label: none passes through a float."""

import decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import modelkit as mk
from modelkit.formula.factor import Factor
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:.*(clusters|count as missing)")

BASE = 10**18
CODES = [*np.repeat(range(6), 6).tolist(), None]
RNG = np.random.default_rng(1)
PLAIN = {"x": RNG.normal(size=37), "y": RNG.normal(size=37) + 3 * np.arange(37) // 6}
SHORT = pd.DataFrame({**PLAIN, "id": CODES})


def ids(base=BASE):
    return [None if code is None else base + code for code in CODES]


COLUMNS = {
    "list": ids,
    "list with nan": lambda: [*ids()[:-1], np.nan],
    "objects": lambda: pd.Series(ids(), dtype=object),
    "decimals": lambda: [k and decimal.Decimal(k) for k in ids()],
    "nullable": lambda: pd.array(ids(), dtype="Int64"),
    "unsigned": lambda: pd.array(ids(10**19), dtype="UInt64"),
    "25 digits": lambda: ids(10**24),
    "negative": lambda: ids(-BASE),
    "categorical": lambda: pd.Series(ids(), dtype="Int64").astype("category"),
    "arrow dtype": lambda: pd.array(ids(), dtype="int64[pyarrow]"),
    "polars series": lambda: pl.Series(ids()),
    "arrow array": lambda: pa.array(ids()),
    "masked": lambda: np.ma.masked_equal([k or 0 for k in ids()], 0),
}
FRAMES = {
    **{name: lambda make=make: {**PLAIN, "id": make()} for name, make in COLUMNS.items()},
    "polars": lambda: pl.DataFrame({**PLAIN, "id": ids()}),
    "polars, 128 bits": lambda: pl.DataFrame({**PLAIN, "id": pl.Series(ids(10**24), dtype=pl.Int128)}),
    "arrow": lambda: pa.table({**PLAIN, "id": ids()}),
    "arrow batch": lambda: pa.record_batch({**PLAIN, "id": ids()}),
    "arrow, a name twice": lambda: pa.table([PLAIN["y"], ids(), CODES, CODES], names=["y", "id", "k", "k"]),
    "arrow dictionary": lambda: pa.table({**PLAIN, "id": pa.array(ids()).dictionary_encode()}),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_long_ids_are_distinct_in_the_fit_and_in_new_data(kind):
    fit = mk.Model("y ~ factor(id)", FRAMES[kind]()).fit()
    assert_close(fit.predict(FRAMES[kind]()), SHORT.groupby("id").y.transform("mean"))
    assert fit.augment()["id"].nunique() == 6


@pytest.mark.parametrize("kind", COLUMNS)
def test_long_ids_given_as_an_option_are_distinct(kind):
    got, wanted = (
        mk.Model("y ~ x", SHORT, cov_type="cluster", groups=groups).fit().bse for groups in (COLUMNS[kind](), "id")
    )
    assert_close(got, wanted)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | id)", {}),
        ("y ~ x + s(factor(id), bs = 're')", {}),
        ("y ~ x", {"estimator": "gee", "groups": "id", "correlation": "exchangeable"}),
        ("y ~ x", {"estimator": "gls", "groups": "id", "correlation": "exchangeable"}),
        ("y ~ C(id, sum) + x", {}),
        ("y ~ interaction(id, x > 0)", {}),
        ("y ~ factor(I(id)) + x", {}),
    ],
)
def test_long_ids_give_the_fit_of_short_ones(formula, options):
    data = FRAMES["polars"]()
    got, wanted = (mk.Model(formula, each, **options).fit() for each in (data, SHORT))
    assert_close(got.bse, wanted.bse, rtol=1e-6)
    assert_close(got.predict(data[30:]), wanted.predict(SHORT[30:]), rtol=1e-6)


@pytest.mark.parametrize("wrap", [list, pd.Categorical, lambda values: pd.Series(values, dtype=object)])
def test_one_new_id_is_its_own_group(wrap):
    fit = mk.Model("y ~ factor(id)", FRAMES["list"]()).fit()
    assert_close(fit.predict({"id": wrap([BASE + 3])}), SHORT.y[SHORT.id == 3].mean())
    with pytest.raises(mk.ModelError, match=str(BASE + 7)):
        fit.predict({"id": wrap([BASE + 7])})


@pytest.mark.parametrize(
    ("base", "term", "short"),
    [
        (BASE, f"I(id == {BASE + 1})", "I(id == 1)"),
        (BASE, f"I(id != '{BASE}')", "I(id != 0)"),
        (-BASE, f"I(id == {1 - BASE})", "I(id == 1)"),
        (BASE, f"I(id %in% c({BASE + 1}, {BASE + 2}))", "I(id %in% 1:2)"),
        (BASE, f"factor(id, c({BASE + 4}, {BASE + 2}))", "factor(id, c(4, 2))"),
    ],
)
def test_an_id_in_a_formula_is_exact(base, term, short):
    got = mk.Model(f"y ~ {term}", {**PLAIN, "id": ids(base)}).fit()
    assert_close(got.params, mk.Model(f"y ~ {short}", SHORT).fit().params)


def test_long_whole_numbers_are_still_numbers():
    fit = mk.Model("y ~ k", {**PLAIN, "k": [code and code * BASE for code in CODES]}).fit()
    assert_close(fit.fittedvalues, mk.Model("y ~ id", SHORT).fit().fittedvalues)


def test_ids_that_came_as_floats_warn():
    with pytest.warns(mk.ModelWarning, match="may have been rounded"):
        mk.Model("y ~ factor(id)", SHORT.assign(id=SHORT.id * 100 + BASE)).fit()
    fit = mk.Model("y ~ factor(id)", FRAMES["list"]()).fit()
    with pytest.warns(mk.ModelWarning, match="may have been rounded"):
        fit.predict({"id": [float(BASE + 3)]})


@pytest.mark.parametrize("kind", ["nullable", "objects", "arrow dtype"])
def test_long_ids_in_partitions(kind):
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        fit = mk.Model("y ~ factor(id)", dd.from_pandas(pd.DataFrame(FRAMES[kind]()), npartitions=3)).fit()
        assert_close(fit.params, mk.Model("y ~ factor(id)", SHORT).fit().params)


@pytest.mark.parametrize(
    "values", [[0], [3, 1, 3, 1], np.repeat([1000, 0, 9, 10, 101, 99], 200), [-1, 0, 2], [5, 10**9]]
)
def test_whole_numbers_are_labelled_in_rising_order(values):
    factor = Factor.from_sortable(np.array(values))
    assert factor.levels == tuple(map(str, sorted(set(values))))
    assert [factor.levels[code] for code in factor.codes] == list(map(str, values))
