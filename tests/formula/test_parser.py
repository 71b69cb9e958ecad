import contextlib
import re

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import modelkit as mk
from modelkit.formula.parser import parse_formula
from modelkit.formula.terms import read_formula

DATA = pd.DataFrame({"y": [1.0, 3, 2, 5, 4, 7], "x": [1.0, 2, 3, 4, 5, 7], "g": list("ababab")})
PIECES = [*"xyg.01~+-*/:^()[],|!<>=&`'\" %#$\\\n", "%in%", "2.5", "1e999", "log(", "poly(", "C(", "s(", "TRUE", "NA"]
FUNCTIONS = ["log", "poly", "bs", "ns", "cut", "factor", "C", "scale", "relevel", "ifelse", "c", "cbind", "I", "seq"]
FUNCTIONS += ["round", "interaction", "offset", "mean", "quantile", "pmin", "as.numeric", "is.na", "as.Date", "ordered"]
OPERATORS = ["+", "-", "*", "/", ":", "^", "%in%", "%%", ">", "==", "&", "|"]

expressions = st.recursive(
    st.sampled_from(["x", "x", "g", "y", ".", "0", "1", "2", "0.5", "1e300", "'a'", "TRUE", "NA", "NULL", "Inf", "pi"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("{}({})".format, st.sampled_from(["", "-", "!"]), inner),
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), st.lists(inner, max_size=3).map(", ".join)),
    ),
    max_leaves=6,
)


@settings(max_examples=500)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
def test_any_text_is_a_formula_or_an_error_that_points_at_the_spot(text):
    for formula in (text, f"y ~ {text}"):
        try:
            left, right = parse_formula(formula)
        except mk.ModelError as error:
            assert 1 <= int(re.search(r"at character (\d+)", str(error))[1]) <= len(formula) + 1
            assert str(error).endswith("^")
        else:
            assert str(parse_formula(f"{left or ''} ~ {right}")[1]) == str(right)


@pytest.mark.filterwarnings("ignore::modelkit.ModelWarning")
@settings(max_examples=500)
@given(expressions)
@example("is.na(0)")
def test_any_expression_is_fitted_or_refused(expression):
    with contextlib.suppress(mk.ModelError):
        fit = mk.Model(f"y ~ {expression}", DATA).fit()
        assert len(fit.predict(DATA)) == len(DATA)


@pytest.mark.parametrize(
    ("formula", "spot", "words"),
    [
        ("y ~ x +", 8, "at the end"),
        ("y ~ my column", 8, "backticks"),
        ("y ~ log(x", 10, r"'\)' is missing"),
        ("y = x", 3, "has ~ between"),
        ("y ~ d$x", 6, "name alone"),
        ("y ~ x ~ g", 7, "only one ~"),
        ("y ~ `x", 5, "not closed"),
        ("y + x", 6, "needs a ~"),
    ],
)
def test_a_slip_is_explained_at_its_place(formula, spot, words):
    with pytest.raises(mk.ModelError, match=f"at character {spot}\\. .*{words}"):
        parse_formula(formula)


@pytest.mark.parametrize("term", ["__import__('os')", "eval('1')", "open('made', 'w')", "x.sum()", "np.load('made')"])
def test_a_formula_is_not_run_as_python(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mk.ModelError, match="no function"):
        mk.Model(f"y ~ {term}", DATA)
    assert not list(tmp_path.iterdir())


def test_the_callers_variables_are_not_seen():
    with pytest.raises(mk.ModelError, match="no column 'DATA'"):
        mk.Model("y ~ DATA", DATA)


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("x + " * 30_000 + "x", "limit is 100,000"),
        ("(" * 200 + "x" + ")" * 200, "nested"),
        ("-" * 5000 + "x", "nested"),
        ("*".join(f"x{j}" for j in range(40)), "too many terms"),
        ("poly(x, 100000, raw = TRUE)", "limited to degree"),
        ("bs(x, knots = 1:1e12)", "sequence"),
    ],
    ids=["length", "brackets", "signs", "terms", "degree", "sequence"],
)
def test_limits_are_refused(right, words):
    with pytest.raises(mk.ModelError, match=words):
        mk.Model(f"y ~ {right}", DATA)


@pytest.mark.parametrize(
    ("change", "result"),
    [(". ~ . + z", "y ~ x + g + z + x:g"), ("log(.) ~ . - x:g", "log(y) ~ x + g"), ("~ . - 1", "y ~ x + g + x:g - 1")],
)
def test_a_dot_in_an_update_is_the_old_side(change, result):
    assert str(read_formula("y ~ x * g").updated(change)) == result
