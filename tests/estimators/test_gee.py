"""gee against geepack, and against its equations written out cluster by cluster."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import modelkit as mk
from modelkit.estimators.gee.results import _quasi_likelihood
from modelkit.families.family import FAMILIES, make_family
from tests.support import assert_close, assert_prints, frame, r_answers

R = r_answers("gee")
DATA = frame(R["data"])
TIMED = {"groups": "id", "time": "t"}


def gee(formula, data=DATA, **options):
    return mk.Model(formula, data, "gee", **TIMED | options).fit()


@pytest.mark.parametrize("r", R["cases"], ids=lambda r: f"{r['family']}-{r['link']}-{r['correlation']}")
def test_estimates_are_geepacks(r):
    data = (DATA[DATA.gappy] if r["gaps"] else DATA).sample(frac=1, random_state=0)
    options = {name: r[name] for name in ("family", "link", "correlation")}
    fit = gee(
        r["formula"], data.assign(id="p" + data.id.astype(str)), weights="w" if r["weighted"] else None, **options
    )
    assert_close([*fit.params, *fit.bse, fit.scale], [*r["params"], *r["robust"], r["scale"]], rtol=1e-6)
    assert_close(fit.correlation_params, r["alpha"], rtol=1e-6)
    # geepack's naive covariance changes with the unit of the weights, and its QIC leaves them out.
    mean_weight = fit.response.outcome.weights.mean()
    assert_close(mk.update(fit, cov_type="naive").bse, np.sqrt(mean_weight) * np.array(r["naive"]), rtol=1e-6)
    if mean_weight == 1 and r["family"] != "Gamma":
        assert_close(fit.qic, r["qic"], rtol=1e-6)


def test_wald_tests_and_the_summary_are_geepacks():
    fit = gee("resp ~ age * smoke", mk.datasets.load("ohio"), family="binomial", correlation="ar1", time="age")
    assert_close(mk.anova(fit).to_frame()["X2"], R["terms"], rtol=1e-6)
    assert_close(mk.anova(mk.update(fit, ". ~ age"), fit).to_frame()["X2"].iloc[1], R["nested"], rtol=1e-6)
    first = R["summary"].index(" Coefficients:")
    assert_prints(fit.summary(), R["summary"][first : first + 8])
    assert_prints(fit.summary(), R["summary"][-1:])


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [("size", "inverse_gaussian", "log"), ("count", "negbin", None), ("count", "quasipoisson", "sqrt")],
)
def test_the_equations_and_all_covariances_written_out(response, family, link):
    data = DATA.assign(t=DATA.t**1.5)
    fit = gee(f"{response} ~ x + g", data, family=family, link=link, correlation="car1", weights="w")
    eta, mu = fit.predict(scale="link").to_numpy(), fit.fittedvalues.to_numpy()
    D, e = fit.design.X * fit.family.link.slope(eta)[:, None], fit.resid.to_numpy()
    sd, t, alpha = (
        np.sqrt(fit.family.variance(mu) / data.w.to_numpy()),
        data.t.to_numpy(),
        fit.correlation_params.iloc[0],
    )
    clusters = list(data.groupby("id").indices.values())
    left = [D[i].T @ np.linalg.inv(np.outer(sd[i], sd[i]) * alpha ** abs(t[i, None] - t[i])) for i in clusters]
    bread = np.linalg.inv(sum(a @ D[i] for a, i in zip(left, clusters, strict=True)))
    scores = np.array([a @ e[i] for a, i in zip(left, clusters, strict=True)])
    corrected = np.array(
        [a @ np.linalg.solve(np.eye(len(i)) - D[i] @ bread @ a, e[i]) for a, i in zip(left, clusters, strict=True)]
    )
    assert_close(bread @ scores.sum(axis=0), np.zeros(4), atol=1e-8)
    assert_close(fit.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-6)
    assert_close(mk.update(fit, cov_type="bias_reduced").cov_params(), bread @ corrected.T @ corrected @ bread, 1e-6)
    assert_close(mk.update(fit, cov_type="naive").cov_params(), bread * np.mean((e / sd) ** 2), rtol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_quasi_likelihood_is_the_integral_of_the_score(name):
    family = make_family(name)
    ends = _quasi_likelihood(family, np.full(2, 0.4), np.array([0.2, 0.7]))
    assert_close(ends[1] - ends[0], quad(lambda mu: (0.4 - mu) / family.variance(np.array(mu)), 0.2, 0.7)[0])


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1", "unstructured"])
def test_a_zero_weight_is_a_missed_visit(correlation):
    weighted = gee("y ~ x", correlation=correlation, weights=DATA.gappy * 1.0, time=None)
    dropped = gee("y ~ x", DATA[DATA.gappy], correlation=correlation)
    assert weighted.nobs == dropped.nobs
    assert_close([*weighted.params, *weighted.bse, weighted.qic], [*dropped.params, *dropped.bse, dropped.qic])


def test_aliased_columns_and_the_offset_option():
    data, options = DATA.assign(copy=3 * DATA.x), {"family": "poisson", "correlation": "exchangeable"}
    fit = gee("count ~ x + copy", data, offset=np.log(DATA.exposure), **options)
    assert np.isnan(fit.params["copy"])
    assert_close(fit.bse.dropna(), gee("count ~ x + offset(log(exposure))", **options).bse)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1", "unstructured"])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_invalid_working_correlation_is_shrunk_and_reported(correlation, sign):
    """Wide pairs among many quiet single rows give products of standardised residuals far beyond ±1."""
    rng = np.random.default_rng(0)
    wide = 10 * rng.normal(size=20)
    y = np.concatenate([np.column_stack([wide, sign * wide]).ravel(), np.zeros(200)]) + rng.normal(size=240)
    data = pd.DataFrame({"y": y, "id": np.r_[np.arange(40) // 2, 20:220]})
    with pytest.warns(mk.ModelWarning, match="not positive definite"):
        fit = gee("y ~ 1", data, correlation=correlation, time=None)
    assert fit.converged and "not positive definite" in " ".join(str(fit.summary()).split())
    assert_close(fit.correlation_params, [0.95 * sign])


def test_few_clusters_warn():
    with pytest.warns(mk.ModelWarning, match="only 12 clusters.*bias_reduced"):
        gee("y ~ x", DATA[DATA.id <= 12])


def test_a_coefficient_that_rests_on_one_cluster_is_reported():
    with pytest.warns(mk.ModelWarning, match="sandwich covariance is singular"):
        gee("y ~ x + I(id == 1)")
    with pytest.raises(mk.ModelError, match="One cluster alone"):
        gee("y ~ x + I(id == 1)", cov_type="bias_reduced")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"groups": None}, "needs groups="),
        ("y ~ x", {"groups": np.ones(len(DATA)), "time": None}, "single cluster"),
        ("y ~ x", {"correlation": "arma"}, "no ARMA"),
        ("y ~ x", {"cov_type": "HC1"}, "bias_reduced"),
        ("y ~ x", {"time": "g"}, "g = . is repeated .* within id"),
        ("y ~ x", {"correlation": "unstructured", "time": np.arange(len(DATA))}, "times that the groups share"),
        ("y ~ x", {"family": "binomial"}, "outside"),
        ("I(2 * x) ~ x", {}, "exactly"),
    ],
)
def test_refusals_name_the_cause(formula, options, message):
    with pytest.raises(mk.ModelError, match=message):
        gee(formula, **options)


def test_it_offers_nothing_that_needs_a_distribution():
    fit = gee("count ~ x", family="poisson")
    assert not hasattr(fit, "llf")
    for attempt in (fit.simulate, lambda: fit.predict_interval(kind="prediction")):
        with pytest.raises(mk.ModelError, match="gee"):
            attempt()


def test_prediction_intervals_do_not_depend_on_the_unit_of_the_weights():
    first, second = (gee("y ~ x", weights=DATA.w * unit).predict_interval(kind="prediction") for unit in (1, 50))
    assert_close(first, second)
    assert len(gee("y ~ x", weights="w").plot().axes) == 4
