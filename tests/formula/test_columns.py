"""Model matrices against R's model.matrix."""

import numpy as np
import pytest

import modelkit as mk
from modelkit.formula import columns
from tests.support import assert_close, frame, r_answers

R = r_answers("formulas")
DATA, NEW = frame(R["data"]), frame(R["new"])

pytestmark = pytest.mark.filterwarnings("ignore::modelkit.ModelWarning")


def formulas(kind):
    return [key.removeprefix(f"{kind} ") for key in R if key.startswith(f"{kind} ")]


def assert_same_matrix(matrix, stored):
    assert_close(np.sin(np.arange(1, len(matrix) + 1) ** 2) @ matrix, stored["products"], atol=1e-9)


@pytest.mark.parametrize("written_out_up_to", [0, columns.SMALL_TERM], ids=["factors as codes", "as dummies"])
def test_random_formulas_give_the_columns_of_r(written_out_up_to, monkeypatch):
    monkeypatch.setattr(columns, "SMALL_TERM", written_out_up_to)
    assert len(formulas("random")) == 400
    for formula in formulas("random"):
        design, stored = mk.Model(formula, DATA)._design, R[f"random {formula}"]
        assert design.names == stored["names"], formula
        assert_same_matrix(design.X, stored)


@pytest.mark.parametrize("formula", formulas("called"))
def test_functions_give_the_columns_of_r_and_replay_on_new_data(formula):
    design, stored = mk.Model(formula, DATA)._design, R[f"called {formula}"]
    assert design.names == stored["fit"]["names"]
    assert_same_matrix(design.X, stored["fit"])
    assert_same_matrix(design.new_rows(NEW).X, stored["new"])


@pytest.mark.parametrize(
    "term", ["I(x - mean(x))", "I(x / sd(x))", "cut(x, 3)", "I(scale(x) + scale(z))", "I(x > median(x))", "poly(x, 3)"]
)
def test_one_new_row_gets_what_was_learnt_from_all(term):
    design = mk.Model(f"y ~ {term}", DATA)._design
    assert_close(design.new_rows(DATA[7:8]).X, design.X[7], atol=1e-12)


@pytest.mark.parametrize(
    ("python", "r"),
    [
        ("np.log(x) + I(x**2)", "log(x) + I(x^2)"),
        ("C(k)", "factor(k)"),
        ("Q('x')", "x"),
        ("C(b, Sum)", "C(b, sum)"),
        ("C(b, Treatment('v'))", "relevel(b, 'v')"),
        ("C(k, Treatment(reference=5))", "relevel(factor(k), '5')"),
        ("np.where(x > 4, 1, 0) + np.power(z, 2)", "ifelse(x > 4, 1, 0) + I(z^2)"),
        ("bs(x, knots=[3, 5])", "splines::bs(x, knots = c(3, 5))"),
    ],
)
def test_spellings_of_statsmodels(python, r):
    assert_close(mk.Model(f"y ~ {python}", DATA)._design.X, mk.Model(f"y ~ {r}", DATA)._design.X)


@pytest.mark.parametrize(
    "name", ["Sepal.Length", "yield", "Größe", "C", "I", "T", "scale", "Intercept", "pi", "lambda"]
)
def test_awkward_names_work_bare_and_inside_calls(name):
    fit = mk.Model(f"y ~ {name} + log({name}) + scale(z)", DATA.rename(columns={"x": name})).fit()
    assert_close(fit.params, mk.Model("y ~ x + log(x) + scale(z)", DATA).fit().params)
    assert list(fit.params.index[1:3]) == [name, f"log({name})"]


def test_the_contrasts_option_is_c_in_the_formula():
    chosen = mk.Model("y ~ b * x", DATA, contrasts={"b": "helmert"}).fit().params
    assert_close(chosen, mk.Model("y ~ C(b, helmert) * x", DATA).fit().params)
    assert list(chosen.index) == ["(Intercept)", "b1", "b2", "x", "b1:x", "b2:x"]


def test_text_levels_sort_as_in_r():
    words = R["sorted"]
    fit = mk.Model("y ~ 0 + g", {"g": sorted(words), "y": range(len(words))}).fit()
    assert list(fit.params.index) == [f"g{word}" for word in words]
