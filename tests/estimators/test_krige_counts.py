from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import modelkit as mk
from modelkit.estimators.krige import bayesian
from modelkit.spatial import Exponential, Gaussian
from tests.support import assert_close, frame, r_answers

R, XY, NO_NUGGET = r_answers("krige"), ["x", "y"], Exponential(nugget=0)
PLOTS, COUNTS, HITS = frame(R["plots"]), "count ~ u + offset(log(area))", "cbind(hits, 6 - hits) ~ u"


def krige(formula=COUNTS, data=PLOTS, family="poisson", covariance=NO_NUGGET, coords=XY, **options):
    model = mk.Model(formula, data, "krige", coords=coords, family=family, covariance=covariance, **options)
    return model.fit(progress=False)


CALLS = {
    "poisson": {"method": "ML"},
    "restricted": {},
    "binomial": {"formula": HITS, "family": "binomial", "method": "ML"},
    "probit": {"formula": HITS, "family": "binomial", "link": "probit", "method": "ML"},
    "nugget": {"formula": "rough ~ 1", "covariance": "exponential", "method": "ML"},
}


@cache
def fitted(case):
    return krige(**CALLS[case])


@pytest.mark.parametrize("case", CALLS)
def test_laplace_fits_are_glmmtmbs(case):
    fit, wanted = fitted(case), R["laplace"][case]
    assert_close([fit.covariance.psill, fit.covariance.range, fit.covariance.nugget], wanted["covariance"], rtol=1e-4)
    assert_close(fit.params, wanted["coef"], rtol=0, atol=1e-5)
    assert_close(fit.llf, wanted["llf"])
    assert_close(fit.bse, wanted["se"], rtol=0.05)  # glmmTMB's also allow for the covariance being estimated
    if case != "nugget":  # where glmmTMB predicts each row's noise too
        assert_close(fit.predict(scale="link")[:10], wanted["eta"], rtol=0, atol=1e-4)


def test_rows_at_one_site_add_up():
    halves = pd.concat([PLOTS.assign(count=PLOTS["count"] // 2), PLOTS.assign(count=(PLOTS["count"] + 1) // 2)])
    split, whole = krige(data=halves.assign(area=halves.area / 2)), fitted("restricted")
    assert_close(split.predict_interval(PLOTS), whole.predict_interval(PLOTS), rtol=1e-4)


def test_a_row_without_trials_says_nothing():
    data, formula = PLOTS.assign(misses=6 - PLOTS.hits), "cbind(hits, misses) ~ u"
    data.loc[0, ["hits", "misses"]] = 0
    model = Gaussian(psill=1, range=0.3, nugget=0)
    full, rest = (krige(formula, rows, "binomial", model) for rows in (data, data[1:]))
    assert_close([full.nobs, full.llf, *full.predict(data)], [69, rest.llf, *rest.predict(data)], rtol=1e-6)


def test_totals_may_be_given_as_weights():
    fit = krige("I(hits / 6) ~ u", family="binomial", method="ML", weights=np.full(70, 6))
    assert_close([fit.llf, *fit.params], [fitted("binomial").llf, *fitted("binomial").params], rtol=1e-6)


def test_a_field_that_separates_the_outcomes_is_pointed_out():
    with pytest.warns(mk.ModelWarning, match="separates the 0s from the 1s"):
        krige("I(x > 0.5) ~ 1", family="binomial", covariance=Exponential(range=2), method="ML")


def test_single_trials_have_no_nugget():
    fit = krige("I(hits > 3) ~ u", family="binomial", covariance="exponential")
    assert fit.covariance.nugget == 0
    assert "cannot show a nugget" in str(fit.summary())


def test_leave_one_out_is_close_to_refitting():
    fit = fitted("restricted")
    table = fit.loo()
    for row in range(3):
        eta = krige(data=PLOTS.drop(row), covariance=fit.covariance).predict_interval(
            PLOTS[row : row + 1], scale="link"
        )
        assert_close(table["fit"][row], np.exp(eta["fit"] + eta["se"] ** 2 / 2), rtol=0.03)
    assert 0.7 < table["zscore"].std() < 1.3


def test_simulated_counts_match_the_prediction_interval():
    fit, places = fitted("nugget"), PLOTS[:3].assign(x=0.5)
    draws, wanted = fit.simulate(places, 20_000, seed=1, kind="prediction"), fit.predict_interval(places, "prediction")
    assert (draws % 1 == 0).all(axis=None)
    assert_close(draws.std(axis=1), wanted["se"], rtol=0.06)
    assert_close(draws.quantile(0.975, axis=1), wanted["upr"], rtol=0.1)


def test_the_summary_and_the_plot():
    fit = fitted("binomial")
    assert "binomial family, logit link" in str(fit.summary())
    assert "ML (Laplace's approximation)" in str(fit.summary())
    assert 0 < fit.plot().axes[2].collections[0].get_array().min() < 0.5


# Three counts, whose field can be integrated out on a grid.

TINY = pd.DataFrame({"x": [0, 1, 2.5], "count": [0, 1, 9]})
CORRELATION = np.exp(-np.abs(np.subtract.outer(TINY.x.to_numpy(), TINY.x.to_numpy())))
PRECISION, STEP = np.linalg.inv(CORRELATION), 0.2
AXES = np.arange(-16, 3, STEP), np.arange(-8, 3, STEP), np.arange(-0.6, 3.6, STEP)
ETA = np.stack(np.meshgrid(*AXES), axis=-1).reshape(-1, 3)
CHANCE = stats.poisson.pmf(TINY["count"].to_numpy(), np.exp(ETA)).prod(axis=1)
SQUARES, LINEAR = np.sum(ETA @ PRECISION * ETA, axis=1), ETA @ PRECISION.sum(axis=1)


def joint(mean, psill):
    """The probability of the counts and of each cell of η."""
    form = SQUARES - 2 * mean * LINEAR + mean**2 * PRECISION.sum()
    return CHANCE * np.exp(-form / (2 * psill)) * STEP**3 / np.sqrt(np.linalg.det(2 * np.pi * psill * CORRELATION))


def tiny(**options):
    return krige("count ~ 1", TINY, coords="x", covariance=Exponential(range=1, nugget=0), **options)


def test_monte_carlo_likelihood_agrees_with_quadrature():
    best = optimize.minimize(lambda at: -np.log(joint(at[0], np.exp(at[1])).sum()), [0, 1], method="Nelder-Mead")
    mean, psill = best.x[0], np.exp(best.x[1])
    fit = tiny(method="MCML", draws=3000, seed=1)
    assert_close([fit.params.iloc[0], np.log(fit.covariance.psill)], best.x, rtol=0, atol=0.03)
    assert_close(fit.llf, -best.fun, rtol=0, atol=0.01)
    assert_close(fit.predict(scale="link"), np.average(ETA, 0, joint(mean, psill)), rtol=0, atol=0.07)


def test_mcmc_agrees_with_quadrature(monkeypatch):
    monkeypatch.setattr(bayesian, "COMPONENTS", 700)  # so that the prediction uses every draw
    sills = np.geomspace(0.05, 40, 40)
    prior = stats.norm.pdf(np.log(sills), 0, np.log(16) / 3.92)
    form = SQUARES - LINEAR**2 / PRECISION.sum()  # with the mean integrated out
    weights = prior[:, None] * CHANCE * np.exp(-form / (2 * sills[:, None])) / sills[:, None]
    of_eta = weights.sum(axis=0) / weights.sum()
    fit = tiny(method="MCMC", priors={"psill": (0.25, 4)}, chains=2, draws=700, burnin=100, seed=1)
    got, mean = fit.predict_interval(scale="link"), of_eta @ ETA
    assert_close(fit.params, of_eta @ LINEAR / PRECISION.sum(), rtol=0, atol=0.1)
    assert_close(
        np.log(fit.draws["Partial sill"]).mean(), np.average(np.log(sills), None, weights.sum(axis=1)), 0, 0.08
    )
    assert_close(got["fit"], mean, rtol=0, atol=0.13)
    assert_close(got["se"], np.sqrt(of_eta @ (ETA - mean) ** 2), rtol=0.12)


@pytest.mark.filterwarnings("ignore::modelkit.ModelWarning")  # the chains are short
@pytest.mark.parametrize("options", [{"method": "MCML"}, {"method": "MCMC", "chains": 1}], ids=str)
def test_simulation_agrees_with_laplace_on_large_counts(options):
    data = PLOTS[:30].assign(count=10 * PLOTS.rough[:30] + 20)
    model = Exponential(range=0.2, nugget=0)
    laplace = krige("count ~ u", data, covariance=model, method="ML" if options["method"] == "MCML" else "REML")
    fit = krige("count ~ u", data, covariance=model, draws=400, burnin=50, seed=2, **options)
    assert np.abs((fit.params - laplace.params) / laplace.bse).max() < 0.2
    assert_close([fit.covariance.psill, *fit.bse], [laplace.covariance.psill, *laplace.bse], rtol=0.12)
    assert_close(fit.predict(data), laplace.predict(data), rtol=0.04)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "gamma"}, "not one of"),
        ({"link": "sqrt"}, "not one of 'log'"),
        ({"neighbors": 10}, "Gaussian response"),
        ({"method": "WLS"}, "Gaussian response"),
        ({"family": "gaussian", "method": "MCML"}, "exact"),
        ({"seed": 1}, "seed is for method='MCMC' or 'MCML'"),
        ({"method": "MCML", "chains": 2}, "chains is for method='MCMC'"),
        ({"formula": "u ~ 1"}, "negative"),
        ({"formula": "count ~ I(count == 0)"}, "no finite estimate"),
    ],
)
def test_bad_calls_are_refused(options, words):
    with pytest.raises(mk.ModelError, match=words):
        krige(**options)
