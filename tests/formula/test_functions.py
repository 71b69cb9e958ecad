"""The arguments of the formula functions: each is honoured as in R, or refused."""

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.formula.design import Design
from modelkit.formula.frame import Frame
from modelkit.formula.recipe import Recipe
from modelkit.formula.terms import read_formula
from tests.support import assert_close, frame, r_answers

R = dict(r_answers("arguments"))
DATA = frame(R.pop("data"))
DATA["t"] = pd.to_datetime(DATA.stamp).dt.tz_localize("Europe/Berlin")


def design_of(term, data=DATA):
    return Design.build(Recipe(read_formula(f"y ~ {term}", list(data))), Frame.of(data))


@pytest.mark.parametrize("term", R)
def test_arguments_mean_what_they_do_in_r_and_replay_on_new_data(term):
    design = design_of(term)
    assert all("count as missing" in message for message in design.warnings)
    assert_close(design.X, R[term]["X"], atol=1e-30 if "sinpi" in term else 1e-11)
    if "contr.treatment(" not in term and "base = 2)" not in term:  # R then names the columns by number
        assert design.names == R[term]["names"]
    assert_close(design.new_rows(DATA.iloc[design.positions[-2:]]).X, design.X[-2:], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "value"),
    [
        ("np.min(x, 0)", DATA.x.min()),
        ("np.mean(x, axis=0)", DATA.x.mean()),
        ("np.std(x)", DATA.x.std(ddof=0)),
        ("np.var(x, ddof=1)", DATA.x.var()),
        ("np.round(np.median(x), decimals=1)", DATA.x.median().round(1)),
    ],
)
def test_numpys_spellings_have_numpys_arguments(call, value):
    assert_close(design_of(f"I(x - {call})").X[:, 1], DATA.x - value, atol=1e-12)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("I(x - mean(m, na.rm = FALSE))", "na.rm = TRUE"),
        ("I(x - sd(m, FALSE))", "na.rm = TRUE"),
        ("I(x - mean(x, z))", "share to trim"),
        ("I(x - sd(x, z))", "must be TRUE or FALSE"),
        ("I(x - median(x, 3))", "must be TRUE or FALSE"),
        ("I(x - var(x, 1))", "another column"),
        ("I(x - np.max(x, z))", "axis"),
        ("I(x - quantile(x, 0.5, type = 6))", r"It takes \(x, probs, na.rm\)"),
        ("pnorm(x, 1, 2)", r"It takes \(x\)"),
        ("cut(x, seq(0, 9, 3, 2))", "only two of"),
        ("cut(x, seq(0, 9, length = 3, length.out = 4))", "twice"),
        ("cut(x, 3, right = 'FALSE')", "must be TRUE or FALSE"),
        ("poly(x, 2, degree = 3)", "twice"),
        ("poly(x, 2, raw = a)", "must be TRUE or FALSE"),
        ("scale(x, a)", "TRUE, FALSE or one number"),
        ("C(b, treatment, 2)", "how.many"),
        ("C(b, contr.sum(4))", "has 3 levels"),
        ("C(b, contr.poly(3, scores = c(1, 2, 9)))", "scores"),
        ("ifelse(x > 2, c('u', 'v'), 'w')", "one value"),
        ("as.Date(european)", "not a date in the format"),
        ("as.Date(iso, origin = '2000-01-01')", "only a count of days"),
        ("as.Date(t, origin = '2000-01-01')", "no origin"),
    ],
)
def test_an_argument_that_cannot_be_honoured_is_refused(term, words):
    with pytest.raises(mk.ModelError, match=words):
        design_of(term)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("bs(x, df = 7, knots = 2)", "df is not used"),
        ("ns(x, 4, knots = 2)", "df is not used"),
        ("factor(k, NULL, NULL, TRUE)", "fourth argument"),
        ("as.Date(european, '%m.%d.%y')", "undefined in 11 rows"),
    ],
)
def test_an_argument_that_may_not_do_what_was_meant_warns(term, words):
    with pytest.warns(mk.ModelWarning, match=words):
        mk.Model(f"y ~ {term}", DATA).fit()


def test_a_high_power_gives_every_subset_once():
    labels = read_formula("y ~ .^13", list("yabcdefghijklm")).labels
    assert np.bincount([label.count(":") for label in set(labels)])[[0, 1, 6, 12]].tolist() == [13, 78, 1716, 1]
    assert len(labels) == 2**13 - 1
