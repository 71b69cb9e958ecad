import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.plugins import Simulates
from tests.support import assert_close

DATA = mk.testing.example_data()
SLEEP = mk.datasets.load("sleepstudy")


@pytest.fixture(scope="module")
def mixed():
    return mk.Model("Reaction ~ Days + (Days || Subject)", SLEEP, "gam").fit()


def test_drivers_has_more_coefficients_than_rows_and_a_variance_at_zero():
    formula = "sqrt(y) ~ belt + s(trend, bs = 'rw1') + s(seasonal, bs = 'season')"
    fit = mk.Model(formula, mk.datasets.load("Drivers")).fit()
    assert fit.converged
    assert fit._structure.layout.size == 386
    # The restricted likelihood maximised directly.
    got = [fit.params["belt"], fit.bse["belt"], fit.scale, *fit.variances]
    assert_close(got, [-4.293457, 1.094808, 1.601075, 0.202566, 0], rtol=1e-4)
    assert "Note: The variance of s(seasonal) is estimated as zero" in str(fit.summary())


def test_one_em_step_is_the_textbook_s():
    trace = mk.Model("Reaction ~ Days + (1 | Subject)", SLEEP, method="EM").fit().trace
    _, variance, scale = trace.iloc[0]
    design = np.column_stack([np.ones(180), SLEEP.Days, pd.get_dummies(SLEEP.Subject)])
    covariance = np.linalg.inv(design.T @ design / scale + np.diag([0, 0] + [1 / variance] * 18))
    effects = (covariance @ design.T @ SLEEP.Reaction / scale)[2:]
    expected_square = np.mean(effects**2 + np.diag(covariance)[2:])
    assert_close(trace["s(Subject)"][1] / trace["scale"][1], expected_square / scale)


def test_without_smooth_terms_it_is_lm_or_glm():
    for formula, options in (("y ~ x + g", {"weights": "w"}), ("count ~ x + g", {"family": "poisson"})):
        fit, plain = mk.Model(formula, DATA, "gam", **options).fit(), mk.Model(formula, DATA, **options).fit()
        assert_close(fit.tidy().iloc[:, 1:], plain.tidy().iloc[:, 1:], rtol=1e-6)
        assert_close(fit.aic, plain.aic)


def test_a_row_of_zero_weight_does_not_count():
    formula, kept = "y ~ x + (1 | id)", DATA.day % 7 > 0
    weighted, fewer = (
        mk.Model(formula, DATA, "gam", weights=kept * 1.0).fit(),
        mk.Model(formula, DATA[kept], "gam").fit(),
    )
    assert_close(weighted.glance(), fewer.glance(), rtol=1e-6)
    assert_close(weighted.smooths, fewer.smooths, rtol=1e-5)


def test_an_offset_may_be_an_option():
    inside = mk.Model("count ~ s(z) + offset(log(w))", DATA, family="poisson").fit()
    outside = mk.Model("count ~ s(z)", DATA.assign(o=np.log(DATA.w)), family="poisson", offset="o").fit()
    assert_close(outside.predict({"z": [1], "o": [np.log(3)]}), inside.predict({"z": [1], "w": [3]}))


def test_aliased_columns_are_dropped_from_the_later_term():
    alone, both = mk.Model("y ~ s(z)", DATA).fit(), mk.Model("y ~ z + I(2 * z) + s(z)", DATA).fit()
    assert both.params.isna().tolist() == [False, False, True]
    assert_close(both.predict_interval(), alone.predict_interval(), rtol=1e-5)
    assert_close(both.smooths["edf"], alone.smooths["edf"] - 1, rtol=1e-5)


@pytest.mark.parametrize("shift", [0, 1e6])
def test_a_very_close_fit_keeps_its_digits(shift):
    noise = DATA.y - DATA.y.mean()
    rough = mk.Model("y ~ x + s(z)", DATA.assign(y=noise)).fit()
    close = mk.Model("y ~ x + s(z)", DATA.assign(y=shift + 1e3 * DATA.x + 1e-4 * noise)).fit()
    assert_close([close.scale * 1e8, *close.smooths["edf"]], [rough.scale, *rough.smooths["edf"]], rtol=1e-5)


def test_the_effects_add_up_to_the_prediction():
    fit = mk.Model("y ~ s(z) + s(x, by = w) + (1 | id) + s(day, bs = 'rw2')", DATA).fit()
    parts = {name: fit.effect(name, DATA[[name]])["fit"] for name in ("z", "x", "id", "day")}
    total = fit.params.iloc[0] + parts["z"] + parts["x"] * DATA.w + parts["id"] + parts["day"]
    assert_close(total, fit.fittedvalues)
    assert_close([parts["z"].sum(), parts["day"].sum()], [0, 0], atol=1e-8)
    assert fit.effect("z", {"z": [1, None]})["se"].isna().tolist() == [False, True]


def test_a_term_is_found_by_label_spelling_or_variable(mixed):
    assert list(mixed.effect("Days").columns) == ["Days", "Subject", "fit", "se", "lwr", "upr"]
    assert mixed.effect("s(Days, Subject)").equals(mixed.effect("Days"))
    with pytest.raises(mk.ModelError, match="could be any of"):
        mixed.effect("Subject")
    with pytest.raises(mk.ModelError, match=r"Did you mean 's\(Subject\)'"):
        mixed.effect("s(Subjet)")


def test_new_groups_and_the_population(mixed):
    new = pd.DataFrame({"Days": [4, 4], "Subject": [308, 1]})
    with pytest.raises(mk.ModelError, match=r"not seen: '1'.*random='new'"):
        mixed.predict(new)
    either, level = (
        mixed.predict_interval(new, random="new"),
        mixed.predict_interval(new[["Days"]], random="population"),
    )
    assert_close(either.iloc[0], mixed.predict_interval().iloc[4])
    assert_close([either["fit"][1], level["fit"][1]], [mixed.params @ [1, 4]] * 2)
    fixed, between = [1, 4] @ mixed.cov_params() @ [1, 4], mixed.variances @ [1, 16]
    assert_close([level["se"][1] ** 2, either["se"][1] ** 2], [fixed, fixed + between])
    for random in ("new", "population"):
        observed = mixed.predict_interval(new, "prediction", random=random)
        assert_close(observed["se"][1] ** 2, fixed + between + mixed.scale)
    assert_close(mixed.predict(random="population")[4], level["fit"][0])


def test_new_responses_vary_between_groups_as_the_model_says(mixed):
    rng = np.random.default_rng(1)
    draws = (
        np.array([mixed.find(Simulates).draw_anew(rng) for _ in range(200)])
        - mixed.predict(random="population").to_numpy()
    )
    assert_close(np.mean(draws[:, SLEEP.Days == 9] ** 2), mixed.variances @ [1, 81] + mixed.scale, rtol=0.08)


@pytest.mark.parametrize(
    ("terms", "dependence"),
    [("s(x)", "none"), ("(1 | g/id)", "clusters"), ("(1 | g) + (1 | id)", "other"), ("s(day, bs = 'rw1')", "other")],
)
def test_how_rows_may_be_resampled(terms, dependence):
    assert mk.Model(f"y ~ {terms}", DATA, "gam").fit().assumptions.dependence == dependence


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(t)", {}, "only 4 distinct values, so k is 4 instead of 10"),
        ("I(sin(6 * x) + y / 20) ~ s(x, k = 6)", {}, r"k may be too small for s\(x\)"),
        ("I(2 * x) ~ s(x)", {}, "passes through its data"),
        ("I(id + y / 1e7) ~ (1 | id)", {}, "noise is too slight"),
        ("y ~ g + (1 | g)", {}, "other terms span it"),
        ("I(0 * count) ~ s(x)", {"family": "poisson"}, "numerically 0"),
        ("event ~ s(x)", {"family": "negbin"}, "theta is unbounded"),
    ],
)
def test_trouble_is_reported(formula, options, message):
    with pytest.warns(mk.ModelWarning, match=message):
        fit = mk.Model(formula, DATA, "gam", **options).fit()
    assert "Warning:" in str(fit.summary())


def test_a_walk_that_cannot_be_made_smooth_enough_says_so():
    t = np.arange(6000)
    with pytest.warns(mk.ModelWarning, match="as smooth as rounding allows"):
        mk.Model("y ~ s(t, bs = 'rw2')", {"t": t, "y": (-1.0) ** t}).fit()


def test_refusals():
    with pytest.raises(mk.ModelError, match="3 coefficients without a penalty, and only 3 rows"):
        mk.Model("y ~ s(x, k = 3) + s(z, k = 3)", DATA[:3]).fit()
    with pytest.raises(mk.ModelError, match="the formula has none"):
        mk.Model("y ~ s(x)", DATA, neighbors={"a": []})
    fit = mk.Model("y ~ s(x, by = g)", DATA).fit()
    with pytest.raises(mk.ModelError, match="not seen: 'q'"):
        fit.predict({"x": [1], "g": ["q"]})
    with pytest.raises(mk.ModelError, match="the fit has none"):
        fit.predict(random="population")


def test_each_kind_of_term_has_its_picture():
    data = DATA.assign(when=pd.date_range("2020-01-01", periods=120), g=DATA.g.replace("a", "$a$"))
    fit = mk.Model("y ~ s(z) + te(east, north, x, k = 3) + (1 | g) + s(when, bs = 'rw1')", data).fit()
    curve, surface, groups, walk, _colour_bar = fit.plot().axes
    assert_close(curve.lines[0].get_ydata(), fit.effect("z")["fit"])
    assert (curve.get_xlabel(), curve.get_ylabel(), walk.get_xlabel()) == ("z", "s(z)", "when")
    assert surface.get_title().startswith("te(east,north,x), x = ")
    assert_close(groups.lines[0].get_xdata(), np.sort(fit.effect("g")["fit"]))
    assert r"\$a\$" in [label.get_text() for label in groups.get_yticklabels()]
    assert fit.plot("z", ax=curve) is curve.figure
    assert len(fit.plot("residuals").axes) == 4
    with pytest.raises(mk.ModelError, match="Name the one to draw"):
        fit.plot(ax=curve)


def test_an_interpolating_fit_has_no_negative_variance():
    with pytest.warns(mk.ModelWarning):
        fit = mk.Model('y ~ g + s(x) + s(z, bs="cr") + (1 | id)', mk.testing.example_data()[:7], weights="w").fit()
    assert 0 <= fit.scale < 1e-6
    assert "passes through its data" in str(fit.summary())
