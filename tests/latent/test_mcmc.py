"""Each move keeps the posterior of three random effects, with gamma priors on the precisions.

The normal scores and the working model are spoilt on purpose. The moves must be exact with any, and good ones would
leave the Jacobian and the remainder so flat that an error in them could not be seen.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from modelkit.families.family import Outcome, make_family
from modelkit.latent.blocks import Block
from modelkit.latent.hyperposterior import Hyperposterior
from modelkit.latent.mcmc import Target
from modelkit.latent.model import LatentModel
from modelkit.latent.precision import DiagonalPrecision
from tests.invariance import MOVES, accepted, assert_walker_invariant

Y, TRIALS, OFFSET = np.array([0.0, 1, 3]), 3, np.array([0.5, -0.3, 0.4])
SHAPE, RATES = 3.0, np.array([2.0, 12])  # the second is for a Gaussian error


def kinked(margin):
    probabilities = margin.probabilities * np.where(margin.points > margin.quantiles(0.6), 3, 1)
    return replace(margin, probabilities=probabilities / probabilities.sum())


def target_of(family):
    outcome = Outcome(Y / TRIALS, np.full(3, 1.0 * TRIALS)) if family == "binomial" else Outcome(Y, np.ones(3))
    blocks, columns = [Block(0), Block(3, DiagonalPrecision(np.ones((1, 3))))], [np.zeros((3, 0)), np.eye(3)]
    model = LatentModel.build(blocks, columns, make_family(family, None), outcome, OFFSET)
    loadings = np.array([[1.0, -1], [0, -1]] if model.is_linear else [[1.0], [0]])
    shapes, rates = np.full(loadings.shape[1], SHAPE), RATES[: loadings.shape[1]]
    quadratic = model.least_squares() if model.is_linear else None
    target = Target.around(Hyperposterior(model, shapes, rates, np.zeros(2), loadings, quadratic).peaks()[0])
    target = replace(target, scores=replace(target.scores, margins=tuple(map(kinked, target.scores.margins))))
    if family != "binomial":
        return target
    crude = model.quadratic(np.zeros(3), -OFFSET, np.full(3, 0.5))
    return Target(replace(target.posterior, quadratic=crude), target.scores, (np.zeros(3), np.full(3, 0.5)))


@cache
def exact_draws(family):
    rng, target, count = np.random.default_rng(1), target_of(family), 200_000
    precisions = rng.gamma(SHAPE, 1 / RATES, (count, 2))[:, : 1 + (family == "gaussian")]
    x = rng.normal(size=(count, 3)) / np.sqrt(precisions[:, :1])
    if family == "gaussian":
        logs = stats.norm.logpdf(Y, x + OFFSET, precisions[:, 1:] ** -0.5)
    elif family == "poisson":
        logs = stats.poisson.logpmf(Y, np.exp(x + OFFSET))
    else:
        logs = stats.binom.logpmf(Y, TRIALS, special.expit(x + OFFSET))
    kept, grid = accepted(logs.sum(axis=1), 1000, rng), np.linspace(-12, 12, 481)
    tables = np.transpose([target.scores.psi(np.full(precisions.shape[1], u))[0] for u in grid])
    u = [np.interp(psi, table, grid) for psi, table in zip(np.log(precisions[kept]).T, tables, strict=True)]
    return target, np.transpose(u), x[kept]


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_each_move_keeps_the_posterior(family, move):
    target, u, x = exact_draws(family)
    assert_walker_invariant(target.given, target.reference, u, x, move, repeats=3)
