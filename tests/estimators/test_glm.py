import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import modelkit as mk
from modelkit import Model, ModelError, ModelWarning
from tests.support import assert_close, assert_prints, frame, r_answers

R = r_answers("glm")
DATA = frame(R["data"]).astype({"z": float})


def fit_of(case, data=DATA):
    return Model(case["formula"], data, **case["options"]).fit()


@pytest.mark.parametrize("name", R["cases"])
def test_agrees_with_r(name):
    case = R["cases"][name]
    fit = fit_of(case)
    assert fit.converged
    assert_close(fit.params, case["coef"], rtol=1e-5, atol=1e-7)
    assert_close(fit.bse.dropna(), case["se"], rtol=1e-5)
    assert_close(fit.pvalues.dropna(), case["p"], rtol=1e-3)
    assert_close([fit.deviance, fit.null_deviance, fit.aic, fit.df_resid, fit.scale], case["figures"], rtol=1e-6)
    for kind, wanted in case["residuals"].items():
        assert_close(fit.residuals(kind)[:6], wanted, rtol=1e-5, atol=1e-6)
    assert_close(fit.predict_interval(DATA[:3])[["fit", "se"]].T, case["predicted"], rtol=1e-5)
    if case["theta"]:
        assert_close(fit.family.theta, case["theta"], rtol=1e-6)


@pytest.mark.parametrize("case", R["prints"], ids=lambda case: case["options"]["family"])
def test_prints_and_profiles_as_r(case):
    fit = fit_of(case)
    count = next(i for i, line in enumerate(case["summary"]) if line.startswith("Number of Fisher"))
    assert_prints(fit.summary(), case["summary"][:count])
    if fit.family.name == "negbin":
        assert_prints(fit.summary(), case["summary"][count + 1 :])
    assert_prints(fit, case["brief"])
    limits = fit.conf_int(method="profile")
    assert_close(limits, case["profile"], rtol=0, atol=2e-3 * fit.bse.max())  # R interpolates a coarse grid


def test_every_spelling_of_a_binomial_response_gives_one_fit():
    wanted = Model("b ~ x", DATA, family="binomial").fit().params
    words = DATA.b.map({0: "no", 1: "yes"})
    for response in (DATA.b == 1, words, words.astype("category")):
        assert_close(Model("b ~ x", DATA.assign(b=response), family="binomial").fit().params, wanted)
    turned = Model("b ~ x", DATA.assign(b=pd.Categorical(words, ["yes", "no"])), family="binomial").fit()
    assert_close(turned.params, -wanted)
    assert "The event is b = no." in str(turned.summary())


def test_rows_with_no_trials_or_no_weight_count_for_nothing():
    emptied = DATA.assign(s=DATA.s * (DATA.w0 > 0), m=DATA.m * (DATA.w0 > 0))
    pairs = [
        ("cbind(s, m - s) ~ x", {"family": "binomial"}),
        ("y ~ x", {"family": "gaussian", "weights": "w0"}),
        ("over ~ x", {"family": "negbin", "weights": "w0"}),
    ]
    for formula, options in pairs:
        whole, part = (Model(formula, data, **options).fit() for data in (emptied, emptied[4:]))
        assert_close(whole.glance().astype(float), part.glance().astype(float), rtol=1e-6)
        assert_close(whole.bse, part.bse, rtol=1e-6)


def test_the_offset_option_is_read_again_from_new_data():
    fit = Model("k ~ 1", DATA.assign(o=np.log(DATA.e)), family="poisson", offset="o").fit()
    assert_close(fit.predict({"o": np.log([1, 10])}), DATA.k.sum() / DATA.e.sum() * np.array([1, 10]))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(k - 5) ~ x", {"family": "poisson"}, "negative in"),
        ("k ~ x", {"family": "binomial"}, r"outside \[0, 1\]"),
        ("cbind(s, 3 - s) ~ x", {"family": "binomial"}, "negative in"),
        ("b ~ x", {"family": "gamma"}, "zero or negative"),
        ("g ~ x", {"family": "binomial"}, "needs two levels"),
        ("y ~ x", {"family": "poison"}, "Did you mean 'poisson'"),
        ("y ~ x", {"family": "gamma", "link": "logit"}, "does not take the logit link"),
        ("k ~ 0 + z", {"family": "poisson", "link": "identity"}, "keep the poisson means valid"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ModelError, match=message):
        Model(formula, DATA, **options).fit()


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_units_of_the_response_and_of_the_weights_do_not_matter(factor):
    for family in ("gamma", "inverse_gaussian", "quasipoisson"):
        fits = [
            Model("y ~ x", data, family=family, link="log", weights="w").fit()
            for data in (DATA, DATA.assign(y=DATA.y * factor), DATA.assign(w=DATA.w * factor))
        ]
        assert_close([fit.tvalues["x"] for fit in fits], [fits[0].tvalues["x"]] * 3, rtol=1e-6)


@pytest.mark.parametrize("order", range(20))  # each order of the rows rounds differently
def test_an_ill_conditioned_polynomial_is_fitted_like_the_orthogonal_one(order):
    data = mk.testing.example_data().sample(frac=1, random_state=order)
    raw = Model("event ~ poly(x + 5, 10, raw = TRUE)", data, family="binomial").fit()
    assert_close(raw.deviance, Model("event ~ poly(x, 10)", data, family="binomial").fit().deviance, rtol=1e-6)


@pytest.mark.parametrize(("link", "log_cdf"), [("logit", special.log_expit), ("probit", special.log_ndtr)])
def test_a_row_far_on_the_wrong_side_has_its_full_pull(link, log_cdf):
    rng = np.random.default_rng(1)
    x = np.append(rng.normal(size=5000), 300)
    y = np.append(rng.random(5000) < special.expit(x[:-1]), False)
    fit = Model("y ~ 0 + x", {"x": x, "y": y}, family="binomial", link=link).fit()
    best = optimize.minimize_scalar(lambda b: -2 * log_cdf(np.where(y, b * x, -b * x)).sum(), (0, 0.5), tol=1e-10)
    assert fit.converged
    assert_close([fit.params["x"], fit.deviance], [best.x, best.fun], rtol=1e-6)


def test_counts_without_extra_variance_have_no_finite_theta():
    with pytest.warns(ModelWarning, match="theta has no finite estimate"):
        fit = Model("b ~ x", DATA, family="negbin").fit()
    poisson = Model("b ~ x", DATA, family="poisson").fit()
    assert_close([*fit.bse, fit.llf], [*poisson.bse, poisson.llf], rtol=1e-5)


def test_an_exact_fit_warns_only_where_it_leaves_no_dispersion():
    table = {"a": list("xxyy"), "b": list("uvuv"), "k": [10, 20, 1, 4_000_000]}
    assert_close(Model("k ~ a * b", table, family="poisson").fit().fittedvalues, table["k"])
    assert Model("cbind(k, k + 3) ~ a * b", table, family="binomial").fit().converged
    with pytest.warns(ModelWarning, match="as many coefficients as rows"):
        Model("k ~ a * b", table, family="quasipoisson").fit()
    with pytest.warns(ModelWarning, match="essentially perfect"):
        Model("exp(x) ~ x", DATA, family="gamma", link="log").fit()


# Separation


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
def test_complete_separation(link):
    with pytest.warns(ModelWarning, match="Complete separation.*'x'"):
        fit = Model("I(x > 0.5) ~ x", DATA, family="binomial", link=link).fit()
    assert not fit.converged


@pytest.mark.parametrize(
    ("response", "family", "level", "named"),
    [
        ("b", "binomial", "c", "of 'gc'[.]"),
        ("b", "binomial", "a", r"of '\(Intercept\)', 'gb', 'gc'[.]"),
        ("k", "poisson", "b", "of 'gb'[.]"),
        ("over", "negbin", "c", "of 'gc'[.]"),
    ],
)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_partial_separation_names_its_coefficients_and_spares_the_others(response, family, level, named, unit):
    data = DATA.assign(r=DATA[response] * (DATA.g != level), x=DATA.x * unit)
    with pytest.warns(ModelWarning, match=f"Partial separation.* {(DATA.g == level).sum()} rows.*{named}"):
        fit = Model("r ~ g + x", data, family=family).fit()
    without = Model("r ~ g + x", data[data.g != level], family=family).fit()
    assert_close([fit.params["x"], fit.bse["x"]], [without.params["x"], without.bse["x"]], rtol=1e-5)


def test_separation_is_found_exactly_when_a_linear_programme_finds_it():
    rng, verdicts = np.random.default_rng(5), []
    for _ in range(40):
        x = rng.integers(-2, 3, (14, 3)).astype(float)
        y = rng.random(14) < special.expit(x @ [1, -1, 0.5])
        signed = np.where(y, 1, -1)[:, None] * np.column_stack([np.ones(14), x])
        best = optimize.linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(14), bounds=(-1, 1))
        model = Model("y ~ .", pd.DataFrame(x, columns=list("abc")).assign(y=y), family="binomial")
        verdicts.append(best.fun < -1e-7)
        if verdicts[-1]:
            with pytest.warns(ModelWarning, match="separation"):
                model.fit()
        else:
            assert not model.fit().warnings
    assert 10 < sum(verdicts) < 30


def test_probabilities_of_nearly_0_and_1_are_no_separation():
    x = np.append(np.linspace(-1, 1, 20), [-500, 500])
    y = np.append((np.arange(20) % 4 == 0) ^ (x[:20] > 0), [False, True])
    assert not Model("y ~ x", {"x": x, "y": y}, family="binomial").fit().warnings


def test_rare_events_are_no_separation():
    x = np.linspace(-1, 1, 41)
    data = {"x": x, "k": x == x[25], "w": np.where(x == x[25], 1, 1e7)}  # one event in 400 million
    assert not Model("k ~ x", data, family="binomial", weights="w").fit().warnings


def test_a_maximum_on_the_edge_warns():
    data = {"x": np.arange(8.0), "k": [0, 0, 0, 1, 3, 4, 7, 9]}
    with pytest.warns(ModelWarning, match="edge of what the identity link allows in 1 row"):
        fit = Model("k ~ x", data, family="poisson", link="identity").fit()
    assert_close(fit.params, [0, 24 / 28], atol=1e-6)
    with pytest.warns(ModelWarning, match="is NaN"):
        assert fit.conf_int(method="profile").loc["x"].isna().any()


# Profile intervals


@pytest.mark.parametrize(
    ("response", "options"),
    [("b", {"family": "binomial", "link": "cloglog"}), ("y", {"family": "inverse_gaussian", "link": "identity"})],
)
def test_at_a_profile_limit_the_deviance_has_risen_by_the_critical_value(response, options):
    fit = Model(f"{response} ~ x + I(2 * x) + g", DATA, **options).fit()
    limits = fit.conf_int(0.1, method="profile")
    assert limits.loc["I(2 * x)"].isna().all()
    for value in limits.loc["x"]:
        held = Model(f"{response} ~ g", DATA, offset=value * DATA.x, **options).fit()
        assert_close((held.deviance - fit.deviance) / fit.scale, stats.chi2.ppf(0.9, 1), rtol=1e-5)
    far = Model(f"{response} ~ x + g", DATA.assign(x=DATA.x + 1e6), **options).fit()
    assert_close(far.conf_int(0.1, method="profile").loc["x"], limits.loc["x"], rtol=1e-5)


def test_under_separation_a_profile_interval_has_one_end():
    with pytest.warns(ModelWarning, match="separation"):
        fit = Model("k ~ 0 + g", {"g": list("aaabbbbb"), "k": [2, 3, 1, 0, 0, 0, 0, 0]}, family="poisson").fit()
    upper = np.log(stats.chi2.ppf(0.95, 1) / (2 * 5))  # the deviance of five zeros is 2·5·μ
    assert_close(fit.conf_int(method="profile").loc["gb"], [-np.inf, upper], rtol=1e-5)


def test_a_robust_fit_has_no_profile():
    with pytest.raises(ModelError, match="trusts the likelihood"):
        Model("k ~ x", DATA, family="poisson", cov_type="HC0").fit().conf_int(method="profile")


EDGES = [("binomial", "log", -np.inf, 0), ("binomial", "identity", 0, 1)]
EDGES += [("poisson", "identity", 0, np.inf), ("poisson", "sqrt", 0, np.inf)]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("family", "link", "lowest", "highest"), EDGES)
def test_a_maximum_on_the_edge_is_that_of_a_constrained_search(family, link, lowest, highest, seed):
    rng = np.random.default_rng(seed)
    x, z = rng.random(30), rng.normal(0, 1.5, 30)
    y = rng.binomial(1, special.expit(1 + 2 * z)) if family == "binomial" else rng.poisson(np.exp(1.2 * z - 0.5))
    with pytest.warns(ModelWarning, match="on the edge"):
        fit = Model("y ~ x + z", {"x": x, "z": z, "y": y}, family=family, link=link).fit()
    X = np.column_stack([np.ones(30), x, z])

    def means(coef):
        mu = {"log": np.exp, "identity": np.positive, "sqrt": np.square}[link](X @ coef)
        return np.clip(mu, 1e-12, 1 - 1e-12 if family == "binomial" else np.inf)

    def deviance(coef):
        mu = means(coef)
        return 2 * np.sum(special.kl_div(y, mu) + (special.kl_div(1 - y, 1 - mu) if family == "binomial" else 0))

    def gradient(coef):
        mu = means(coef)
        slope = {"log": mu, "identity": 1, "sqrt": 2 * X @ coef}[link]
        return 2 * X.T @ (slope * (mu - y) / (mu * (1 - mu) if family == "binomial" else mu))

    valid, start = optimize.LinearConstraint(X, lowest, highest), [min(highest - 0.5, 0.5), 0, 0]
    best = optimize.minimize(deviance, start, method="SLSQP", jac=gradient, constraints=valid, tol=1e-12)
    assert fit.converged
    assert_close(fit.deviance, best.fun, 1e-6)
    assert_close(fit.params, best.x, atol=1e-4)
    assert np.isfinite([fit.aic, *fit.residuals("deviance"), *fit.residuals("pearson")]).all()


def test_an_edge_where_the_deviance_is_flat_warns_too():
    data = {"g": list("aaabbb"), "k": [0, 0, 0, 3, 4, 5]}
    with pytest.warns(ModelWarning, match="edge of what the sqrt link allows in 3 rows"):
        assert_close(Model("k ~ g", data, family="poisson", link="sqrt").fit().params, [0, 2], atol=1e-4)
