"""Files as spreadsheets save them, read with pandas' defaults."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.formula.design import Design
from modelkit.formula.frame import Frame
from modelkit.formula.recipe import Recipe
from modelkit.formula.terms import read_formula
from tests.support import assert_close

DATA = mk.datasets.load("faithful")[:40]
FORMULA = "waiting ~ eruptions"
CSV, GERMAN = DATA.to_csv(index=False), DATA.to_csv(index=False, sep=";", decimal=",")
TITLE = "Old Faithful,\n"


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "options", "advice", "remedy"),
    [
        (GERMAN, {}, "sep=';'", {"sep": ";", "decimal": ","}),
        (GERMAN, {"sep": ";"}, "decimal=','", {"decimal": ","}),
        (CSV.replace(",", "\t"), {}, r"sep='\t'", {"sep": "\t"}),
        (TITLE + CSV, {}, "skiprows=", {"skiprows": 1}),
        ("Geysir;\n" + GERMAN, {"sep": ";"}, "skiprows=", {"skiprows": 1, "decimal": ","}),
        (CSV + "n.a.,50\n", {}, "na_values=", {"na_values": "n.a."}),
    ],
    ids=["semicolons", "decimal commas", "tabs", "title", "title and commas", "a word for missing"],
)
def test_the_advice_leads_to_the_right_fit(text, options, advice, remedy):
    with pytest.raises(mk.ModelError) as refusal:
        mk.Model(FORMULA, read(text, **options))
    assert advice in str(refusal.value)
    assert_close(mk.Model(FORMULA, read(text, **options | remedy)).fit().params, mk.Model(FORMULA, DATA).fit().params)


@pytest.mark.parametrize(
    ("name", "words"), [("\ufeffwaiting", "byte-order mark"), (" waiting", "spaces around"), ("Waiting", "case")]
)
def test_a_column_that_is_nearly_there_is_named(name, words):
    with pytest.raises(mk.ModelError, match=words):
        mk.Model(FORMULA, DATA.rename(columns={"waiting": name}))


@pytest.mark.parametrize(
    ("style", "words"), [("{:,}", "thousands"), ("${}", "signs other than digits"), ("{}", "to_numeric")]
)
def test_numbers_as_text_are_refused_unless_declared_a_factor(style, words):
    data = DATA.assign(k=[style.format(1000 * k) for k in DATA.waiting])
    with pytest.raises(mk.ModelError, match=words):
        mk.Model("eruptions ~ k", data)
    wanted = DATA.groupby("waiting").eruptions.transform("mean")
    assert_close(mk.Model("eruptions ~ factor(k)", data).fit().fittedvalues, wanted)
    assert_close(mk.Model("eruptions ~ k", data.astype({"k": "category"})).fit().fittedvalues, wanted)


def test_a_dot_does_not_take_in_saved_row_numbers():
    with pytest.raises(mk.ModelError, match="index_col=0"):
        mk.Model("waiting ~ .", read(DATA.to_csv()))


@pytest.mark.parametrize("twin", ["Früh", " früh\xa0", "früh.", "fru\u0308h", "ｆrüh", "\u200bfrüh", "<b>früh</b>"])
def test_levels_typed_in_two_ways_warn(twin):
    with pytest.warns(mk.ModelWarning, match="differ only in case, spaces"):
        mk.Model("waiting ~ g", DATA.assign(g=["früh", twin, "spät", "spät"] * 10)).fit()


@pytest.mark.parametrize("name", ["Umfang (cm)", "Volumen m³", "a-b", "2nd dose"])
def test_a_name_without_its_backticks_is_pointed_out(name):
    with pytest.raises(mk.ModelError, match="needs backticks"):
        mk.Model(f"y ~ {name}", {"y": [1, 2, 4], name: [1, 2, 3]})


def test_a_column_named_like_an_expression_does_not_hide_it():
    assert mk.Model("y ~ log(x)", {"y": [1, 2, 4], "x": [1, 2, 3], "log(x)": [0, 0, 0]}).fit().params["log(x)"] > 0


def warnings_of(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mk.Model(formula, data, **options).fit()
    return " ".join(str(warning.message) for warning in caught)


WIDE = DATA.assign(z=np.arange(40) % 7)


@pytest.mark.parametrize("ending", [",", ",,"])
@pytest.mark.parametrize("first", [np.arange(1, 41), np.arange(1981, 2021), DATA.waiting / 7, list("ab" * 20)])
def test_rows_that_end_in_a_comma_warn(first, ending):
    header, *rows = WIDE.assign(first=first, v=1, w=2)[["first", *WIDE, "v", "w"]].to_csv(index=False).splitlines()
    text = "\n".join([header, *(row + ending for row in rows)])
    assert "index_col=False" in warnings_of("eruptions ~ first", read(text))
    with pytest.raises(mk.ModelError, match="index_col=False"):
        mk.Model("eruptions ~ w", read(text))
    if ending == ",":
        assert_close(mk.Model(FORMULA, read(text, index_col=False)).fit().params, mk.Model(FORMULA, DATA).fit().params)


@pytest.mark.parametrize(
    "pick",
    [
        lambda d: d[5:],
        lambda d: d[d.z > 2],
        lambda d: d.sample(20, random_state=1),
        lambda d: d.sample(40, replace=True, random_state=1),
        lambda d: pd.concat([d, d]),
        lambda d: d.set_index("z"),
    ],
)
def test_an_empty_last_column_alone_does_not_warn(pick):
    assert not warnings_of(FORMULA, pick(WIDE.assign(notes=np.nan)))


@pytest.mark.parametrize("estimator", ["lm", "rlm", "gls"])
@pytest.mark.parametrize(
    "rows",
    [
        lambda d: [d, d.sum().to_frame().T],
        lambda d: [d.sum().to_frame().T, d],
        lambda d: [d, d.sum().to_frame().T, d[:2] * np.nan],
        lambda d: [d, pd.DataFrame({"waiting": [d.waiting.sum()], "eruptions": [d.eruptions.mean()]})],
        lambda d: [d, d.sum().round().to_frame().T.assign(name="TOTAL:", waiting=70)],
        lambda d: [d[:9], d[:9].sum().to_frame().T, d[9:], d[9:].sum().to_frame().T, d.sum().to_frame("Total").T],
    ],
    ids=["last", "first", "above blank rows", "of one column", "rounded", "with subtotals"],
)
def test_a_row_of_totals_warns(rows, estimator):
    assert "row of totals" in warnings_of(FORMULA, pd.concat(rows(DATA)), estimator=estimator)


@pytest.mark.parametrize(
    "x", [[1, 2, 3, 6], [1, 1, 1, 1, 1, 5], [1, 1, 2, 4, 8, 16, 32], [0, 0, 1, 0, 0, 0, 1], [0] * 6 + [1]]
)
def test_a_value_that_happens_to_be_a_sum_does_not_warn(x):
    assert not warnings_of("y ~ x", {"x": x, "y": np.cos(range(len(x)))})


DAYS = pd.date_range("2024-01-01", periods=20, freq="9D").repeat(2)


@pytest.mark.parametrize(
    "style", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%S", "%Y-%m", "%b %Y"]
)
def test_dates_left_as_text_warn_unless_declared_a_factor(style):
    data = DATA.assign(day=DAYS.strftime(style))
    assert "look like dates" in warnings_of("waiting ~ day", data)
    assert not warnings_of("waiting ~ factor(day)", data)


@pytest.mark.parametrize("term", ["day", "poly(day, 2)", "s(day)", "as.Date(day)"])
def test_dates_as_eight_digits_warn_and_the_advice_works(term):
    data = DATA.assign(day=DAYS.strftime("%Y%m%d").astype(int), date=DAYS)
    assert "format = '%Y%m%d'" in warnings_of(f"waiting ~ {term}", data)
    wanted = mk.Model("waiting ~ date", data).fit().params
    assert_close(mk.Model("waiting ~ as.Date(day, format = '%Y%m%d')", data).fit().params, wanted)
    assert not warnings_of("waiting ~ factor(day) + I(day > 20240301)", data)
    assert not warnings_of("waiting ~ day", data.assign(day=20_000_000 + 1237 * DATA.waiting))


@pytest.mark.parametrize("unit", [" kg", "cm", " °C", " m/s", " m2"])
def test_units_in_the_cells_are_named(unit):
    data = DATA.assign(x=[f"{value}{unit}" for value in DATA.eruptions])
    assert f"the unit {unit.strip()!r}" in warnings_of("waiting ~ x", data)
    with pytest.raises(mk.ModelError, match=f"the unit {unit.strip()!r}"):
        mk.Model("x ~ waiting", data).fit()


@pytest.mark.parametrize("levels", ["? 1 2 3", "- 1 2 3", "missing 1.5 2 3", "? a b c", "#DIV/0! a b c"])
def test_a_mark_for_missing_among_levels_warns(levels):
    data = DATA.assign(g=levels.split() * 10)
    assert f"na_values={levels.split()[:1]}" in warnings_of("waiting ~ g", data)
    assert not warnings_of("waiting ~ factor(g)", data)


@pytest.mark.parametrize(
    "levels",
    [
        "- + - +",
        "- 0 + 0",
        "NA EU AS AF",
        "0 1 2 3+",
        "01 02 03 04",
        "5mg 10mg 20mg 40mg",
        "1st 2nd 3rd 4th",
        "18-29 30-44 45-64 65-99",
        "2008-09 2009-10 2010-11 2011-12",
        "1.2.10 1.3.0 1.3.1 2.0.0",
    ],
)
def test_ordinary_levels_do_not_warn(levels):
    assert not warnings_of("waiting ~ g", DATA.assign(g=levels.split() * 10))


@pytest.mark.parametrize("name", mk.datasets.names())
def test_no_bundled_data_set_looks_badly_read(name):
    data = mk.datasets.load(name)
    as_text = data.astype({c: object for c in data.select_dtypes("category") if not str(data[c][0]).isdigit()})
    for each in (data, as_text[::-1], data[:7]):
        for column in (column for column in each if each[column].nunique() > 1):
            recipe = Recipe(read_formula(f"~ `{column}`"))
            assert Design.build(recipe, Frame.of(each)).warnings == ()


@pytest.mark.parametrize(
    ("odd", "words"),
    [("−1", "signs"), ("(1)", "signs"), ("1,5", "decimal"), ("about 2", "also holds"), ("Total", "totals")],
)
def test_one_odd_cell_among_a_few_numbers_warns(odd, words):
    assert words in warnings_of("waiting ~ k", DATA.assign(k=[odd, *"123" * 13]))


def test_a_classical_test_by_formula_warns_too():
    with pytest.warns(mk.ModelWarning, match="row of totals"):
        mk.stats.t_test("~ waiting", pd.concat([DATA, DATA.sum().to_frame().T]))
    with pytest.warns(mk.ModelWarning, match="na_values"):
        mk.stats.kruskal_test("waiting ~ g", DATA.assign(g=list("ab?c") * 10))
