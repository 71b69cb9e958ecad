"""Geweke's joint test: with parameters and data drawn from the model, each move must keep their joint distribution."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

from modelkit.estimators.dpm import gibbs
from modelkit.numerics.normal_mixture import Normals
from tests.invariance import assert_invariant

ROWS, COUNT, DRAWS = 5, 4, 1500
PRIOR = gibbs.MixturePrior(
    np.array([1.0, -1]), np.array([[1, -0.5], [-0.5, 2]]), 4.0, np.array([[2, 1.2], [1.2, 3]]), (2, 1.5), COUNT, False
)


@cache
def joint_draws(common):
    rng, states = np.random.default_rng(1), []
    wishart = stats.invwishart(PRIOR.df, PRIOR.scatter).rvs((DRAWS, COUNT), rng)
    means = rng.multivariate_normal(PRIOR.mean, PRIOR.mean_covariance, (DRAWS, COUNT))
    for alpha, mu, sigma in zip(rng.gamma(2, 1 / 1.5, DRAWS), means, wishart, strict=True):
        sigma = sigma[[0] * COUNT] if common else sigma
        weights = -np.diff([1, *np.cumprod(rng.beta(alpha, 1, COUNT - 1)), 0])
        labels = rng.choice(COUNT, ROWS, p=weights)
        points = mu[labels] + (np.linalg.cholesky(sigma[labels]) @ rng.normal(size=(ROWS, 2, 1)))[:, :, 0]
        mixture = {"weights": weights, "means": mu, "covariances": sigma}
        states.append({"alpha": alpha, "labels": labels, "points": points, **mixture})
    return states


def figures(alpha, weights, means, covariances, labels, points, with_weights):
    own = labels[0]
    misfit = points[0] - means[own]
    distance = misfit @ np.linalg.solve(covariances[own], misfit)
    of_sticks = [weights[own], weights[0]] * with_weights
    return [alpha, own, labels.sum(), len(set(labels)), *of_sticks, *means[own], *covariances[own].flat[1:], distance]


def sizes(state):
    return np.bincount(state["labels"], minlength=COUNT)


def order(state, prior, rng):
    for first in (0, 1, 0):
        new = gibbs._swap_neighbours(sizes(state), state["alpha"], first, rng)
        state = state | {"labels": new[state["labels"]]} | {name: state[name][new] for name in ("means", "covariances")}
    return state


def concentration(state, prior, rng):
    return {"alpha": gibbs._draw_concentration(sizes(state), state["alpha"], *prior.concentration, rng)}


def weights(state, prior, rng):
    return {"weights": gibbs._draw_weights(sizes(state), state["alpha"], rng)}


def covariances(state, prior, rng):
    deviations = state["points"] - state["means"][state["labels"]]
    return {"covariances": gibbs._draw_covariances(deviations, state["labels"], sizes(state), prior, rng)}


def means(state, prior, rng):
    sums = np.eye(COUNT)[state["labels"]].T @ state["points"]
    return {"means": gibbs._draw_means(sums, sizes(state), state["covariances"], prior, rng)}


def labels(state, prior, rng):
    normals = Normals(state["weights"], state["means"], state["covariances"])
    return {"labels": gibbs._draw_labels(state["points"], normals, rng)[0]}


def sweep(state, prior, rng):
    first = rng.integers(2)
    new, draw = gibbs.sweep(state["points"], state["labels"], state["means"], state["alpha"], prior, first, rng)
    mixture = {"weights": draw.normals.weights, "means": draw.normals.means, "covariances": draw.normals.covariances}
    return {"labels": new, "alpha": draw.concentration, **mixture}


@pytest.mark.parametrize(
    ("move", "common"),
    [(move, False) for move in (order, concentration, weights, covariances, means, labels, sweep)]
    + [(covariances, True), (sweep, True)],
)
def test_each_move_keeps_the_joint_distribution(move, common):
    rng, prior, before = np.random.default_rng(2), replace(PRIOR, common=common), joint_draws(common)
    with np.errstate(divide="ignore"):
        after = [state | move(state, prior, rng) for state in before]
    with_weights = move not in (order, concentration)  # those two moves have the sticks integrated out
    assert_invariant(*([figures(**state, with_weights=with_weights) for state in side] for side in (before, after)))
