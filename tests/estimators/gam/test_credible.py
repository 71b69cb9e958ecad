"""What a Bayesian fit offers, how it runs, and what it refuses."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest

import modelkit as mk
from modelkit.latent import mcmc
from tests.support import assert_close

DATA = mk.testing.example_data()
SHORT = {"method": "MCMC", "chains": 2, "draws": 40, "burnin": 10, "seed": 3}
WALK = "count ~ x + s(day, bs = 'rw1', a = 1, b = 0.01)"

pytestmark = pytest.mark.filterwarnings("ignore:The chains")


def inla(formula, data=DATA, **options):
    return mk.Model(formula, data, **{"method": "INLA", **options}).fit()


@cache
def walk():
    return mk.Model(WALK, DATA, family="poisson", **SHORT).fit()


def test_draws_are_by_chain_and_draw_and_keep_the_constraint():
    fit, draws = walk(), walk().draws
    assert {name: values.shape for name, values in draws.items()} == {
        "(Intercept)": (2, 40),
        "x": (2, 40),
        "s(day)": (2, 40),
        "effect of s(day)": (2, 40, 120),
    }
    assert np.abs(draws["effect of s(day)"].sum(axis=2)).max() < 1e-10
    eta = draws["(Intercept)"][..., None] + draws["x"][..., None] * DATA.x.to_numpy() + draws["effect of s(day)"]
    assert_close(fit.fittedvalues, np.exp(eta).mean(axis=(0, 1)))
    assert_close(fit.effect("day", alpha=0.2)["upr"], np.quantile(draws["effect of s(day)"], 0.9, axis=(0, 1)))
    assert_close(fit.conf_int(0.5).loc["x"], np.quantile(draws["x"], [0.25, 0.75]))
    draws["x"][:] = 0
    assert fit.draws["x"].all()


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_a_seed_gives_the_same_draws_on_any_executor(kind):
    model = mk.Model(WALK, DATA, family="poisson", **SHORT)
    if kind == "dask":
        distributed = pytest.importorskip("distributed")
        with distributed.Client(
            processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as client:
            fit = model.fit(executor=client.get_executor())
    else:
        pool = (
            ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        )
        with pool:
            fit = model.fit(executor=pool)
    assert_close(fit.draws["effect of s(day)"], walk().draws["effect of s(day)"], atol=1e-9)
    assert not np.array_equal(*fit.draws["x"])


def test_the_bar_counts_iterations(capsys):
    mk.Model("y ~ x", DATA, **SHORT).fit(progress=True)
    assert "/100" in capsys.readouterr().err


def test_the_draws_of_a_large_field_are_thinned_but_its_mean_is_not(monkeypatch):
    whole = walk()
    monkeypatch.setattr(mcmc, "KEPT_VALUES", 122 * 20)
    monkeypatch.setattr(mcmc, "FEWEST_KEPT", 10)
    thinned = mk.Model(WALK, DATA, family="poisson", **SHORT).fit()
    assert "use 20 draws" in str(thinned.summary())
    assert list(thinned.draws) == list(whole.posterior.index)
    assert thinned.posterior.equals(whole.posterior)
    assert_close(thinned.effect("day")["fit"], whole.effect("day")["fit"], atol=1e-12)


def test_poor_chains_are_reported():
    with pytest.warns(mk.ModelWarning, match="did not converge: R-hat is"):
        assert not mk.Model(WALK, DATA, family="poisson", **{**SHORT, "draws": 10, "burnin": 0}).fit().converged
    with pytest.warns(mk.ModelWarning, match=r"worth only \d+ independent draws"):
        assert mk.Model("y ~ 1", DATA, **{**SHORT, "draws": 60}).fit().converged


def test_the_summary_lists_the_priors_in_force():
    fit = inla("y ~ x + I(2 * x) + s(z, sp = 1) + f(id, a = 2, b = 0.5)", coef_prior=(1, 5))
    summary = str(fit.summary())
    assert (
        "Priors:\n"
        "  Parametric coefficients: Normal(mean 1, sd 5)\n"
        "  Unpenalised part of s(z): flat\n"
        "  1/variance of s(id): Gamma(shape 2, rate 0.5)\n"
        "  1/scale: Gamma(shape 0.001, rate 0.001)\n"
        "  Variance of s(z): fixed by sp\n"
    ) in summary
    assert "(1 not defined because of singularities)" in summary
    assert f"DIC = {fit.dic:.1f}  pD = {fit.p_dic:.1f}" in summary
    assert list(fit.posterior.index) == ["(Intercept)", "x", "s(id)", "scale"]
    assert fit.conf_int().loc["I(2 * x)"].isna().all() and fit.pvalues.isna().all()


def test_with_sp_given_the_posterior_mean_is_the_penalised_fit_and_forecasts_widen_alike():
    formula, ahead = "y ~ x + s(day, bs = 'rw1', sp = 20)", {"x": [1, 1], "day": [119, 150]}
    fit, penalised = inla(formula), mk.Model(formula, DATA).fit()
    assert_close(fit.fittedvalues, penalised.fittedvalues)
    assert_close(fit.variances / fit.scale, 4 / 20)  # sp is in units of the penalty's norm, 4
    growth, wanted = (
        np.diff(each.predict_interval(ahead)["se"] ** 2) / each.variances.item() for each in (fit, penalised)
    )
    assert_close([growth, wanted], [31, 31], rtol=2e-3)


def test_a_row_of_zero_weight_counts_for_nothing():
    fit, without = inla("y ~ x + (1 | id)", weights=np.r_[0, np.ones(119)]), inla("y ~ x + (1 | id)", DATA[1:])
    assert_close(*([each.nobs, each.dic, each.waic, each.log_marginal] for each in (fit, without)), rtol=1e-5)


def test_a_coefficient_may_be_called_scale():
    assert list(inla("y ~ scale", DATA.assign(scale=DATA.x)).posterior.index) == ["(Intercept)", "scale", ".scale"]


def test_plots_of_the_posterior():
    fit = walk()
    assert [ax.get_ylabel() for ax in fit.plot_trace().axes[::2]] == list(fit.posterior.index)
    assert_close(fit.plot_trace("x").axes[0].lines[1].get_ydata(), fit.draws["x"][1])
    x, density = inla("y ~ x").plot_posterior("scale").axes[0].lines[0].get_data()
    assert_close(np.trapezoid(density, x), 1, rtol=0.01)
    assert fit.plot().axes and fit.plot_fit("x").axes and fit.plot_posterior().axes
    with pytest.raises(mk.ModelError, match=r"Did you mean 's\(day\)'"):
        fit.plot_trace(["day"])


def test_functions_of_fits_work_or_refuse():
    fit = inla("y ~ x + g + (1 | id)")
    small = mk.update(fit, ". ~ . - g")
    assert_close(mk.compare(fit, small).to_frame()[["DIC", "WAIC"]], [[f.dic, f.waic] for f in (fit, small)])
    assert mk.side_by_side(fit, small).to_frame().loc["x (SE)"].iloc[0] == fit.bse["x"]
    assert pickle.loads(pickle.dumps(walk())).log_marginal == walk().log_marginal
    plain, lm = inla("y ~ x"), mk.Model("y ~ x", DATA).fit()
    assert_close(*(mk.cross_validate(each, seed=1).error for each in (plain, lm)))
    assert_close(*(mk.bootstrap(each, B=20, seed=1).bse for each in (plain, lm)))
    assert_close(mk.bootstrap(plain, B=60, kind="parametric", seed=1).bse, lm.bse, rtol=0.2)
    calls = [
        (mk.anova,),
        (mk.anova, small),
        (mk.drop1,),
        (mk.step,),
        (mk.wald_test, ["x = 0"]),
        (mk.marginal_means, "g"),
    ]
    for function, *arguments in calls:
        with pytest.raises(mk.ModelError, match="compare"):
            function(fit, *arguments)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x + (1 | id)", {**SHORT, "draws": 150}), ("count ~ x + s(z)", {"method": "INLA", "family": "poisson"})],
)
def test_the_contract_of_estimators(formula, options):
    mk.testing.check_estimator("gam", formula, **options)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("I(y / 1000) ~ x", "holds the scale above"),
        ("y ~ s(I(1000 * z))", "holds the variance of s"),
        ("y ~ (1 | g)", "hardly bound the variance of s"),
    ],
)
def test_a_prior_that_decides_the_answer_is_reported(formula, words):
    with pytest.warns(mk.ModelWarning, match=words):
        inla(formula)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"family": "gamma"}, "does not fit the gamma family"),
        ("count ~ x", {"family": "poisson", "link": "identity"}, "with the identity link"),
        ("count ~ x", {"family": "poisson", "scale_prior": (1, 1)}, "no error variance"),
        ("y ~ x", {"seed": 1}, "seed is for method='MCMC'"),
        ("y ~ s(x)", {"method": "REML", "coef_prior": (0, 1)}, "coef_prior is for method='MCMC' or 'INLA'"),
        ("y ~ x", {"coef_prior": 10}, r"two numbers, \(mean, sd\)"),
        ("y ~ x", {"coef_prior": (0, 0)}, "sd in coef_prior"),
        ("y ~ x", {"scale_prior": (0, 1)}, "shape in scale_prior"),
        ("y ~ x", {"method": "MCMC", "draws": 3}, "at least 10"),
        ("y ~ x", {"method": "MCMC", "draws": 10**8}, "Ask for fewer"),
        ("y ~ 0 + s(x)", {"coef_prior": (0, 1)}, "formula has none"),
        ("y ~ s(x, sp = 1, a = 2)", {}, "sp fixes the variance"),
        ("y ~ g + (1 | g)", {}, "no upper bound on the variance of s"),
        ("I(x > 2) ~ x", {"family": "binomial"}, "separation.*coef_prior"),
        ("I(count * (g != 'a')) ~ g", {"family": "poisson"}, "separation"),
    ],
)
def test_bad_calls_are_refused(formula, options, words):
    with pytest.raises(mk.ModelError, match=words):
        inla(formula, **options)
