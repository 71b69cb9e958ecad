import pandas as pd
import pytest

import modelkit as mk
from tests.partitioned.frames import N, assert_same_fit, assert_same_table, both, rows, split
from tests.support import assert_close

FEW = (0, 0, 901, 1000, N)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g + s(x) + s(z, bs = 'cr', k = 6)", {}),
        ("y ~ x + s(x, bs = 'ps') + s(w, bs = 'cc') + s(z, bs = 'trunc', sp = 2)", {"weights": "some", "method": "ML"}),
        ("y ~ flag + s(x, by = flag, bs = 'cr') + s(day, by = z, k = 5)", {"method": "GCV"}),
        ("y ~ 0 + te(x, z, bs = c('tp', 'cr')) + offset(w)", {}),
        ("y ~ s(k, site, k = 8) + s(x, k = 3)", {}),
        ("y ~ x + g", {}),
        ("event ~ g + s(x, bs = 'cr')", {"family": "binomial"}),
        ("count ~ s(x, bs = 'cr') + offset(log(w))", {"family": "quasipoisson", "method": "GCV"}),
        ("size ~ s(x, bs = 'cr') + z", {"family": "gamma", "link": "log", "weights": "w"}),
    ],
)
def test_gam_is_the_fit_in_memory(formula, options):
    got, wanted = both(formula, "gam", edges=FEW, **options)
    assert_same_fit(got, wanted, rtol=1e-6)
    pd.testing.assert_frame_equal(got.smooths.drop(columns="sp"), wanted.smooths.drop(columns="sp"), rtol=1e-5)
    assert_close(got.variances, wanted.variances, 1e-4)
    for term in wanted.smooths.index:
        pd.testing.assert_frame_equal(got.effect(term), wanted.effect(term), rtol=1e-5, atol=1e-7)


def test_negative_binomial():
    formula = "count ~ s(x, bs = 'cr', sp = 10) + offset(log(w))"
    got, wanted = both(formula, data=rows()[:800], edges=(0, 300, 800), family="negbin")
    assert_close(got.null_deviance, wanted.null_deviance, 1e-5)  # a fit of its own, at the estimated θ
    assert_close([got.family.theta, got.criterion], [wanted.family.theta, wanted.criterion], 1e-6)


def test_a_given_smoothing_parameter_means_the_same_in_blocks_of_a_large_frame(monkeypatch):
    monkeypatch.setattr("modelkit.smooths.term.MOST_ROWS_FOR_UNIT", 100)
    monkeypatch.setattr("modelkit.partitioned.latent.ROWS_AT_ONCE", 700)
    assert_same_fit(*both("y ~ s(z, k = 6, sp = 50)", edges=FEW))


def test_values_for_each_row_and_tests_between_fits():
    (small, got), (in_memory, wanted) = (
        [mk.Model(formula, data).fit() for formula in ("y ~ x + g", "y ~ g + s(x, bs = 'cr')")]
        for data in (split(rows(), FEW), rows())
    )
    pd.testing.assert_series_equal(got.resid.compute(), wanted.resid, atol=1e-8)
    pd.testing.assert_frame_equal(got.predict_interval(split(rows())).compute(), wanted.predict_interval(rows()))
    assert_same_table(mk.anova(got), mk.anova(wanted))
    assert_same_table(mk.anova(small, got), mk.anova(in_memory, wanted))


def test_knots_among_many_distinct_values_are_close_and_marked(monkeypatch):
    monkeypatch.setattr("modelkit.partitioned.summaries.MOST_DISTINCT", 500)
    got, wanted = both("y ~ s(x, bs = 'cr') + s(z, bs = 'ps') + s(site, bs = 'cr')", edges=FEW)
    assert "Note: The knots of 's(x)' lie at approximate quantiles" in str(got.summary())
    assert (got.fittedvalues.compute() - wanted.fittedvalues).abs().max() < 0.1 * wanted.predict_interval()["se"].min()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x) + (1 | g)", {}, r"no spline.*\.compute\(\)"),
        ("y ~ s(day, bs = 'rw1')", {}, r"no spline.*\.compute\(\)"),
        ("y ~ s(x)", {"method": "MCMC"}, r"MCMC.*\.compute\(\)"),
        ("y ~ s(x)", {"method": "EM"}, "'REML' gives the same"),
    ],
)
def test_other_terms_and_methods_are_refused_without_reading(formula, options, message):
    reads = []
    with pytest.raises(mk.ModelError, match=message):
        mk.Model(formula, split(rows(), reads=reads), **options)
    assert not reads
