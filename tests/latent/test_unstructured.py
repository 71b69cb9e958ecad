"""The precision of correlated effects, its priors, and chains that sample it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import modelkit as mk
from modelkit.families.family import Outcome, make_family
from modelkit.latent.blocks import Block
from modelkit.latent.hyperposterior import Hyperposterior
from modelkit.latent.laplace import Laplace
from modelkit.latent.mcmc import Target
from modelkit.latent.model import LatentModel, find_mode
from modelkit.latent.unstructured import Unstructured
from modelkit.numerics.indexed import Indexed
from tests.invariance import MOVES, accepted, assert_walker_invariant
from tests.support import assert_close


def differences(function, at, step=1e-5):
    return np.array([(function(at + step * e) - function(at - step * e)) / (2 * step) for e in np.eye(len(at))])


@pytest.mark.parametrize("groups", [6, 150], ids=["dense", "banded"])
def test_the_likelihood_and_its_derivatives(groups):
    rng, n, precision = np.random.default_rng(0), 4 * groups, Unstructured(groups, 3)
    Z = Indexed(3 * rng.integers(groups, size=n) + np.arange(3)[:, None], rng.normal(size=(3, n)), 3 * groups)
    outcome, theta = Outcome(rng.normal(size=n), np.ones(n)), rng.normal(size=6)
    model = LatentModel.build([Block(Z.size, precision)], [Z], make_family("gaussian", None), outcome)
    assert bool(model.layout.split) == (groups > 6)

    def at(theta):
        return Laplace(model, find_mode(model, theta), given_scale=1.0)

    root = Z.to_array() @ np.kron(np.eye(groups), precision.root(theta))
    assert_close(-at(theta).value, stats.multivariate_normal.logpdf(outcome.y, cov=root @ root.T + np.eye(n)))
    assert_close(at(theta).gradient, differences(lambda theta: at(theta).value, theta), 1e-6, 1e-7)
    assert_close(at(theta).hessian, differences(lambda theta: at(theta).gradient, theta), 1e-6, 1e-7)


@cache
def exact_draws(family):
    """One group of three rows, with half-t(3) standard deviations and a uniform correlation."""
    rng, count = np.random.default_rng(1), 400_000
    Z, y = np.array([[1, -1.0], [1, 0.2], [1, 1]]), np.array([0.0, 1, 3])
    blocks, outcome = [Block(0), Block(2, Unstructured(1, 2))], Outcome(y, np.ones(3))
    model = LatentModel.build(blocks, [np.zeros((3, 0)), Z], make_family(family, None), outcome)
    quadratic, shapes = model.least_squares() if model.is_linear else None, np.array([1.5, 1.5, 1])
    posterior = Hyperposterior(model, shapes, shapes, np.zeros(4), np.eye(4, 3), quadratic, np.array([0.5, 0.5, 1]))
    target = Target.around(posterior.peaks()[0])
    sd, r, noise = np.abs(rng.standard_t(3, (count, 2))), rng.uniform(-1, 1, count), rng.normal(size=(2, count))
    x = sd * np.column_stack([noise[0], r * noise[0] + np.sqrt(1 - r**2) * noise[1]])
    eta = x @ Z.T
    logs = stats.norm.logpdf(y, eta) if model.is_linear else stats.poisson.logpmf(y, np.exp(np.minimum(eta, 50)))
    kept, grid = accepted(logs.sum(axis=1), 600, rng), np.linspace(-20, 20, 801)
    psi = np.column_stack([-2 * np.log(sd), 2 * np.arctanh(r)])[kept]
    tables = np.transpose([target.scores.psi(np.full(3, u))[0] for u in grid])
    return (
        target,
        np.transpose([np.interp(own, table, grid) for own, table in zip(psi.T, tables, strict=True)]),
        x[kept],
    )


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_each_move_keeps_the_posterior(family, move):
    target, u, x = exact_draws(family)
    assert_walker_invariant(target.given, target.reference, u, x, move, repeats=3)


def test_the_slopes_of_the_posterior_include_those_of_the_priors():
    posterior, psi = exact_draws("gaussian")[0].posterior, np.array([0.5, -1, 2])
    assert_close(posterior.at(psi).gradient, differences(lambda psi: posterior.at(psi).value, psi), 1e-6)
    assert_close(posterior.at(psi).hessian, differences(lambda psi: posterior.at(psi).gradient, psi), 1e-6, 1e-8)


def test_chains_agree_with_integration_over_the_stated_prior():
    """Three effects in a balanced design, whose likelihood is that of each group's vector of responses."""
    rng, groups, count = np.random.default_rng(2), 6, 150_000
    Z = np.column_stack([np.ones(5), [1.0, 2, 3, 4, 5], [0, 3, 1, 0, 2]])
    y = rng.normal(size=(groups, 3)) @ [[1, 0.4, 0], [0, 0.3, 0.3], [0, 0, 0.4]] @ Z.T + rng.normal(size=(groups, 5))
    data = pd.DataFrame(np.tile(Z[:, 1:], (groups, 1)), columns=["x", "z"]).assign(y=y.ravel(), g=np.arange(30) // 5)
    options = {"method": "MCMC", "scale_prior": (8, 8), "chains": 2, "draws": 2000, "seed": 1}
    fit = mk.Model("y ~ 0 + (x + z | g)", data, **options).fit()
    assert f"half-t(df 3, scale {y.std(ddof=1):.4g})" in str(fit.summary())

    r = rng.uniform(-1, 1, (count, 3))
    correlations = np.ones((count, 3, 3))
    correlations[:, [1, 2, 2], [0, 0, 1]] = correlations[:, [0, 0, 1], [1, 2, 2]] = r
    correlations = correlations[np.linalg.det(correlations) > 0]  # uniform on those that are valid
    sd = y.std(ddof=1) * np.abs(rng.standard_t(3, (len(correlations), 3)))
    axes = np.linalg.lstsq(Z, np.column_stack([Z[:, 0], stats.zscore(Z[:, 1:])]))[0]
    cov, scale = axes @ (correlations * sd[:, None] * sd[:, :, None]) @ axes.T, 1 / rng.gamma(8, 1 / 8, len(sd))
    V = Z @ cov @ Z.T + scale[:, None, None] * np.eye(5)
    logs = -(groups * np.linalg.slogdet(2 * np.pi * V)[1] + np.einsum("kab,ab->k", np.linalg.inv(V), y.T @ y)) / 2
    weights, variances = special.softmax(logs), np.einsum("kaa->ka", cov)
    exact = {"s(g)": variances[:, 0], "s(x,g)": variances[:, 1], "s(z,g)": variances[:, 2], "scale": scale}
    for name, a, b in (("x.(Intercept)", 1, 0), ("z.(Intercept)", 2, 0), ("z.x", 2, 1)):
        exact[f"cor_{name}|g"] = cov[:, a, b] / np.sqrt(variances[:, a] * variances[:, b])
    assert set(exact) == set(fit.posterior.index)
    assert 1 / np.sum(weights**2) > 2000
    assert fit.posterior["ess"].min() > 500
    for name, values in exact.items():
        below = [weights @ (values < point) for point in np.quantile(fit.draws[name], [0.1, 0.5, 0.9])]
        assert_close(below, [0.1, 0.5, 0.9], 0, 0.05)
    assert_close(fit.log_marginal, special.logsumexp(logs) - np.log(len(logs)), 0, 0.08)


def test_sleepstudy_mixes_well_and_predicts_new_subjects():
    options = {"method": "MCMC", "coef_prior": (0, 500), "chains": 2, "draws": 500, "seed": 1}
    fit = mk.Model("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"), **options).fit()
    draws, new = fit.draws, {"Days": [9], "Subject": ["new"]}
    assert fit.posterior["ess"].min() > 300
    covariance = draws["cor_Days.(Intercept)|Subject"] * np.sqrt(draws["s(Subject)"] * draws["s(Days,Subject)"])
    wanted = np.mean([[draws["s(Subject)"], covariance], [covariance, draws["s(Days,Subject)"]]], axis=(2, 3))
    assert_close(fit.cov_re["Subject"], wanted)
    assert_close(draws["effect of s(Days,Subject)"].mean(axis=(0, 1)), fit.random_effects["Subject"]["Days"])
    unseen, population = (fit.predict_interval(new, random=random)["se"] ** 2 for random in ("new", "population"))
    assert_close(unseen - population, [np.array([1, 9]) @ wanted @ [1, 9]], 1e-6)
    assert 28 < fit.p_dic < 35  # REML has 29 degrees of freedom, and a scale
