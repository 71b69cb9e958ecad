"""Files as spreadsheets save them, read with pandas' defaults."""

import io

import pandas as pd
import pytest

import modelkit as mk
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


@pytest.mark.parametrize("twin", ["Früh", " früh\xa0", "früh.", "fru\u0308h", "ｆrüh", "\u200bfrüh"])
def test_levels_typed_in_two_ways_warn(twin):
    with pytest.warns(mk.ModelWarning, match="differ only in case, spaces"):
        mk.Model("waiting ~ g", DATA.assign(g=["früh", twin, "spät", "spät"] * 10)).fit()


@pytest.mark.parametrize("name", ["Umfang (cm)", "Volumen m³", "a-b", "2nd dose"])
def test_a_name_without_its_backticks_is_pointed_out(name):
    with pytest.raises(mk.ModelError, match="needs backticks"):
        mk.Model(f"y ~ {name}", {"y": [1, 2, 4], name: [1, 2, 3]})


def test_a_column_named_like_an_expression_does_not_hide_it():
    assert mk.Model("y ~ log(x)", {"y": [1, 2, 4], "x": [1, 2, 3], "log(x)": [0, 0, 0]}).fit().params["log(x)"] > 0
