import pytest

import modelkit as mk
from tests.support import assert_close

DATA = mk.testing.example_data().assign(one="a", two=lambda d: d.t % 2, line=lambda d: 2 * d.x)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("(1 | id)", "s(factor(id), bs = 're')"),
        ("f(id)", "(1 | id)"),
        ("sx(id, bs = 're')", "(1 | id)"),
        ("f(id, x, model = 'iid')", "(0 + x | id)"),
        ("(x || id)", "(1 | id) + (x - 1 | id)"),
        ("(1 | g/id)", "(1 | g) + (1 | g:id)"),
        ("sx(z)", "s(z, bs = 'ps')"),
        ("sx(day, bs = 'rw1', a = 1, b = 0.0005)", "s(day, bs = 'rw1')"),
        ("f(day, model = 'seasonal', season.length = 4, param = c(1, 0.1))", "s(day, bs = 'season', period = 4)"),
        ("s(z, sp = 0)", "s(z, fx = TRUE)"),
        ("s(z, sp = -1, k = -1)", "s(z)"),
    ],
)
def test_other_spellings(written, meant):
    fits = [mk.Model(f"y ~ {term}", DATA, "gam").fit() for term in (written, meant)]
    assert_close(*(fit.predict_interval() for fit in fits), rtol=1e-6)


def test_priors_are_kept_and_said_to_be_unused():
    fit = mk.Model("y ~ sx(x, a = 2) + f(id, param = c(1, 0.5)) + s(z)", DATA).fit()
    assert [block.prior for block in fit._structure.layout.blocks[1::3]] == [(2, 0.001), (1, 0.5), None]
    assert "REML uses no priors. Those of s(x), s(id)" in str(fit.summary())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("(g || id)", r"write \(1 \| id:g\)"),
        ("(0 | id)", "needs an intercept or slopes"),
        ("(1 | id | g)", "more than one bar"),
        ("(1 | one)", "only one level"),
        ("(1 | day)", "each group has one row"),
        ("(1 | id) + (x || id)", r"both hold the term s\(id\)"),
        ("s(id, bs = 're')", r"write factor\(id\)"),
        ("s()", "variables must come first"),
        ("s(g)", "g must be numbers"),
        ("s(two)", "only 2 distinct values"),
        ("s(t, k = 5)", "k is 5, but t has only 4"),
        ("s(x, k = 2)", "at least 3"),
        ("s(x, k = 4.5)", "whole number"),
        ("s(x, kk = 4)", "Did you mean 'k'"),
        ("s(x, bs = 'cubic')", "is not one of"),
        ("s(x, bs = 'cr', m = 3)", "no argument 'm'"),
        ("s(x, z, bs = 'cr')", r"use te\(\)"),
        ("s(x, line)", "collinear"),
        ("s(x, z, m = 1)", "above half the number"),
        ("s(x, fx = TRUE, sp = 1)", "cannot go with sp"),
        ("s(x, bs = 'cc', knots = c(1, 2))", "covers the data"),
        ("s(x, bs = 'cr', knots = c(3, 2, 1))", "must rise"),
        ("s(x, bs = 'ps', k = 1e9)", "GB of memory"),
        ("te(x, z, sp = 1)", "one value for each penalty"),
        ("te(x, z, k = c(3, 4, 5))", "one for each of the 2"),
        ("s(day, bs = 'rw1', k = 5)", "no argument 'k'"),
        ("s(day, bs = 'rw1', sp = 0)", "undetermined"),
        ("s(t, bs = 'season')", "needs more than 11"),
        ("f(day, model = 'ar1')", "is not one of"),
        ("f(id, param = 1)", "shape, rate"),
        ("sx(id, bs = 're', a = 0)", "above 0"),
        ("s(g, bs = 'mrf', xt = list(nb = nb))", "neighbors="),
    ],
)
def test_a_bad_term_is_refused_with_its_cause(term, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.Model(f"y ~ {term}", DATA, "gam").fit()
