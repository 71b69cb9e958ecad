import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from tests.partitioned.frames import EDGES, N, assert_same_fit, both, rows, split

LEARNERS = [
    "scale(x) + center(z) + I(w / sd(w) + var(z)) + I(x > median(x)) + I((k - min(k)) / max(k) * sum(w))",
    "poly(x, 4) + poly(z, w, degree = 2)",
    "bs(x, df = 6) + ns(z, 4) + ns(w, df = 3, Boundary.knots = c(0.6, 1.9))",
    "cut(x, 4) + cut(z, quantile(z, c(0, 0.3, 1)), include.lowest = TRUE) + cut(w, c(0, 1, 2))",
    "poly(scale(log(w)), 2) + bs(x, knots = quantile(x, c(0.2, 0.7)))",
    "I(x - max(-9, z, w)) + I(z / mean(z, 0.2)) + I(w - min(x, 1, z) * sum(w, x) / 1000)",
]


@pytest.mark.parametrize("terms", LEARNERS)
@pytest.mark.parametrize("most_distinct", [100_000, 400])
def test_centres_and_knots_are_exact(terms, most_distinct, monkeypatch):
    monkeypatch.setattr("modelkit.partitioned.summaries.MOST_DISTINCT", most_distinct)
    got, wanted = both(f"y ~ {terms}")
    pd.testing.assert_frame_equal(got.tidy(), wanted.tidy(), rtol=1e-8)
    pd.testing.assert_series_equal(got.predict(rows().iloc[::97]), wanted.predict(rows().iloc[::97]), rtol=1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "factor(k) + relevel(g, 'd')",
        "factor(k, labels = c('a', 'b', 'c', 'd', 'e', 'f')) + C(g, Treatment('c'))",
        "as.numeric(factor(k)) + as.numeric(grade) + I(grade > 'low')",
        "interaction(g, flag) + ordered(k)",
        "as.numeric(interaction(g, flag)) + as.numeric(factor(k):g)",
        "I(g == 'A') + ifelse(x > 3.5, 'far', g) + scale(ifelse(g == 'b', x, 0))",
        "as.character(k) + C(g, sum) + I(g == 'typo' | flag)",
        "log(z) + sqrt(x - 1) + I(pi * w)",
    ],
)
def test_levels_and_warnings_are_those_of_all_rows(terms):
    assert_same_fit(*both(f"y ~ {terms}"))


@pytest.mark.parametrize(("call", "words"), [("mean(z, na.rm = FALSE)", "na.rm = TRUE"), ("var(x, z)", "in memory")])
def test_an_argument_that_partitions_cannot_honour_is_refused(call, words):
    with pytest.raises(mk.ModelError, match=words):
        mk.Model(f"y ~ I(x - {call})", split(rows()))


def test_dates_in_a_formula_are_read_in_their_zone():
    data = rows().assign(day=lambda d: d.day.dt.tz_localize("Asia/Tokyo"), text=lambda d: d.day.dt.strftime("%d/%m/%Y"))
    assert_same_fit(*both("y ~ I(day >= '2020-06-01') + poly(as.Date(text, '%d/%m/%Y'), 2)", data=data))


def test_a_level_that_only_incomplete_rows_have_is_dropped():
    data = rows().assign(g=lambda d: d.g.mask(d.z.isna(), "0 gone"))
    got, wanted = both("y ~ z + g + factor(g):x", data=data)
    assert not any("gone" in name for name in got.params.index)
    assert_same_fit(got, wanted)


def test_partitions_may_each_have_their_own_categories():
    data = split(rows().dropna(), (0, 1000, 2800, 2843)).astype({"g": "category"})
    assert not data["g"].cat.known
    assert_same_fit(mk.Model("y ~ g", data).fit(), mk.Model("y ~ g", data.compute()).fit())


def test_parquet_files_and_nullable_types(tmp_path):
    dd.from_pandas(rows(), 5).to_parquet(tmp_path)
    for backend in ("numpy_nullable", "pyarrow"):
        data = dd.read_parquet(tmp_path, dtype_backend=backend)
        formula = "y ~ scale(z) + g + flag + day + factor(k)"
        assert_same_fit(mk.Model(formula, data).fit(), mk.Model(formula, rows()).fit())


def test_own_functions_of_each_row_work():
    functions = {"cube": lambda x: x**3, "initial": lambda g: g.str.upper(), "two": lambda: 2}
    assert_same_fit(*both("y ~ scale(cube(x)) + initial(g) + I(two() * z)", functions=functions))


@pytest.mark.parametrize(
    ("term", "function"),
    [
        ("own(x)", lambda x: x - x.mean()),
        ("own(year)", lambda x: x - x.mean()),  # which is 0 in every partition
        ("own(x)", np.cumsum),
        ("I(x * own(x))", np.mean),
        ("own(w)", lambda x: x > np.median(x)),
    ],
)
def test_own_functions_of_other_rows_are_refused(term, function):
    data = rows().assign(year=np.searchsorted(EDGES, np.arange(N), side="right"), w=lambda d: d.x + d.w)
    with pytest.raises(mk.ModelError, match=r"depends on other rows.*\.compute\(\)"):
        mk.Model(f"y ~ {term}", split(data), functions={"own": function})


@pytest.mark.parametrize(
    ("formula", "options", "message", "reads_nothing"),
    [
        ("y ~ X", {}, "no column 'X'.*differs only in case", True),
        ("y ~ lgo(x)", {}, "no function 'lgo'", True),
        ("y ~ x", {"weights": np.ones(N)}, "must be a column's name", True),
        ("y ~ x", {"cov_type": "HAC", "lags": 2}, r"HAC.*\.compute\(\)", True),
        ("y ~ x + Error(g)", {}, r"Error\(g\).*\.compute\(\)", True),
        ("y ~ z", {"missing": "raise"}, "z is missing in 18 rows .*first partition with the problem", False),
        ("y ~ I(1 / (k - 9))", {}, "is infinite", False),
        ("y ~ I(z + NA)", {}, "No rows are left.*missing in 3000 rows", False),
        ("y ~ x", {"weights": "z"}, "weights are negative", False),
        ("y ~ scale(g)", {}, "g is a factor or text", False),
        ("y ~ relevel(g, 'e')", {}, "not one of the levels, 'A', 'b', 'c', 'd'", False),
        ("y ~ poly(k, 6)", {}, "distinct values, 6", False),
        ("g ~ x", {}, "must be numbers", False),
    ],
)
def test_bad_input_is_explained(formula, options, message, reads_nothing):
    reads = []
    with pytest.raises(mk.ModelError, match=message):
        mk.Model(formula, split(rows(), reads=reads), **options).fit()
    assert (not reads) == reads_nothing


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ scale(x)"])
def test_data_without_rows(formula):
    with pytest.raises(mk.ModelError, match="no rows"):
        mk.Model(formula, split(rows(), (0, 0, 0)))


@pytest.mark.parametrize("edges", [(0, N), tuple(range(0, N + 1, 200))])
def test_a_factor_cannot_collect_the_data(edges, monkeypatch):
    monkeypatch.setattr("modelkit.partitioned.skeleton.MOST_LEVELS", 500)
    with pytest.raises(mk.ModelError, match=r"factor\(x\) has too many levels"):
        mk.Model("y ~ factor(x)", split(rows(), edges))


def test_data_that_changes_between_passes_is_noticed():
    data = rows().copy()
    model = mk.Model("y ~ x", split(data))
    data.loc[0, "y"] = np.nan
    with pytest.raises(mk.ModelError, match="has changed since the Model was made"):
        model.fit()
