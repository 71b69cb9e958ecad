"""Each move keeps the posterior of kriging from a few sites. The exact draws use dense matrices and rejection."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from modelkit.families.family import Outcome, make_family
from modelkit.spatial import Exponential
from modelkit.spatial.laplace import Counts, LaplaceLikelihood
from modelkit.spatial.likelihood import ExactLikelihood, Observations
from modelkit.spatial.parameters import CovarianceParameters
from modelkit.spatial.posterior import CovariancePrior, KrigingTarget, Posterior, non_centred
from modelkit.spatial.sites import Sites
from tests.invariance import MOVES, accepted, assert_walker_invariant
from tests.support import assert_close

EAST, NORTH = np.array([[0, 1, 0.3], [0, 0.2, 0.9]])
SITES, ONES, Y = Sites.at(np.array([EAST, NORTH]), False), np.ones((3, 1)), np.array([0.0, 1, 3])
COUNTS = Counts(SITES, ONES, np.array([0.5, -0.3, 0.4]), make_family("poisson", None), Outcome(Y, np.ones(3)))
LIMITS, DRAWS = {"nugget": (0.05, 1), "psill": (0.2, 3), "range": (0.3, 3)}, 1000


def prior_of(model):
    parameters = CovarianceParameters(model, 1.0, SITES.corners())
    middle = np.array([{"nugget": 0.2, "ratio": -0.5}.get(key.name, 0) for key in parameters.keys])
    return CovariancePrior(parameters, LIMITS, middle)


def from_the_prior(count, turned, rng):
    """Each parameter's draws, and the covariance matrices."""
    drawn = {
        name: np.exp(rng.normal(np.log(a * b) / 2, np.log(b / a) / 3.92, count)) for name, (a, b) in LIMITS.items()
    }
    drawn["angle"] = turned * rng.uniform(-np.pi / 2, np.pi / 2, count)
    drawn["ratio"] = rng.uniform(1e-3, 1, count) if turned else np.ones(count)
    nugget, psill, reach, angle, ratio = (values[:, None, None] for values in drawn.values())
    east, north = EAST[:, None] - EAST, NORTH[:, None] - NORTH
    along, across = east * np.sin(angle) + north * np.cos(angle), east * np.cos(angle) - north * np.sin(angle)
    return drawn, psill * np.exp(-np.hypot(along, across / ratio) / reach) + nugget * np.eye(3)


def in_its_coordinates(posterior, drawn, kept):
    target, units = KrigingTarget.around_peak(posterior), posterior.prior.parameters.units
    phi = [drawn[key.name] if key.name == "angle" else np.log(drawn[key.name] / unit) for key, unit in units.items()]
    return target, np.logaddexp(np.transpose(phi)[kept], target.shift)


@cache
def gaussian():
    rng = np.random.default_rng(1)
    drawn, covariances = from_the_prior(20_000, True, rng)
    precisions = np.linalg.inv(covariances)
    information = precisions.sum(axis=(1, 2))
    mean = precisions.sum(axis=1) @ Y / information
    squares = precisions @ Y @ Y - information * mean**2
    kept = accepted((np.linalg.slogdet(precisions)[1] - np.log(information) - squares) / 2, DRAWS, rng)
    likelihood = ExactLikelihood(Observations(SITES, ONES, Y), True)
    posterior = Posterior(prior_of(Exponential(anisotropy=(None, None))), likelihood)
    return *in_its_coordinates(posterior, drawn, kept), rng.normal(mean, information**-0.5)[kept, None]


def working(model):
    return LaplaceLikelihood(COUNTS, True).approximate(model)[1]


@cache
def poisson():
    rng, count = np.random.default_rng(1), 200_000
    drawn, covariances = from_the_prior(count, False, rng)
    x = np.column_stack([rng.uniform(-7, 7, count), rng.normal(size=(count, 3))])  # as good as flat for β
    eta = COUNTS.offset + x[:, :1] + (np.linalg.cholesky(covariances) @ x[:, 1:, None])[:, :, 0]
    kept = accepted(stats.poisson.logpmf(Y, np.exp(eta)).sum(axis=1), DRAWS, rng)
    likelihood = ExactLikelihood(working(Exponential(psill=1, range=1, nugget=0.2)), True)
    return *in_its_coordinates(Posterior(prior_of(Exponential()), likelihood, COUNTS), drawn, kept), x[kept]


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("exact_draws", [gaussian, poisson])
def test_each_move_keeps_the_posterior(exact_draws, move):
    with np.errstate(all="ignore"):
        target, u, x = exact_draws()
        assert_walker_invariant(target.given, target.reference, u, x, move, 8 if exact_draws is gaussian else 3)


def test_the_remainder_of_many_draws_and_its_slope_agree_with_that_of_one():
    model, z = Exponential(psill=1, range=1, nugget=0.2), np.random.default_rng(0).normal(size=4)
    given, steps = non_centred(COUNTS, working(model), model), 1e-5 * np.eye(4)
    assert_close(given.remainders(z[None]), given.field(z).remainder)
    assert_close(given.slope(given.field(z)), (given.remainders(z + steps) - given.remainders(z - steps)) / 2e-5, 1e-5)
