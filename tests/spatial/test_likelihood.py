import numpy as np
import pytest
from scipy.spatial.distance import cdist

from modelkit.numerics.optimise import jacobian
from modelkit.spatial import Exponential, Gaussian, Matern, PoweredExponential, Spherical
from modelkit.spatial.likelihood import ExactLikelihood, Observations
from modelkit.spatial.parameters import CovarianceParameters
from modelkit.spatial.sites import Sites
from modelkit.spatial.vecchia import VecchiaLikelihood, earlier_neighbours
from tests.support import assert_close


def observations(n, dimensions=2):
    rng = np.random.default_rng(n)
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    return Observations(Sites(rng.uniform(size=(dimensions, n))), X, rng.normal(size=n))


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize(
    "model",
    [
        Spherical(anisotropy=(None, None)),
        Matern(),
        Matern(kappa=2.5),
        PoweredExponential(nugget=0.3),
        (Exponential() + Gaussian()) * Spherical(anisotropy=(20, None)),
    ],
    ids=repr,
)
def test_gradients_are_the_slopes_of_the_values(model, restricted):
    data = observations(40, 3)
    parameters = CovarianceParameters(model, 1.3, data.sites.corners())
    theta = parameters.guess(0.6, 0.3, 30) + 0.1
    for likelihood in (ExactLikelihood(data, restricted), VecchiaLikelihood(data, restricted, 6)):
        slopes = jacobian(lambda at, of=likelihood: np.array([of.value(parameters, at)]), theta)
        assert_close(likelihood.score(parameters, theta).gradient, slopes, rtol=1e-5, atol=1e-6)


def test_the_gradient_is_right_across_panels():
    data = observations(300)
    parameters, likelihood = CovarianceParameters(Exponential(), 1, data.sites.corners()), ExactLikelihood(data, True)
    theta = parameters.guess(0.3, 0.5, 0)
    slopes = jacobian(lambda at: np.array([likelihood.value(parameters, at)]), theta)
    assert_close(likelihood.score(parameters, theta).gradient, slopes, rtol=1e-6)


@pytest.mark.parametrize("restricted", [True, False])
def test_vecchia_with_all_neighbours_is_exact(restricted):
    data = observations(25)
    parameters = CovarianceParameters(Exponential(), 1, data.sites.corners())
    theta = parameters.guess(0.5, 0.2, 0)
    exact = ExactLikelihood(data, restricted).score(parameters, theta)
    approximate = VecchiaLikelihood(data, restricted, 24).score(parameters, theta)
    assert_close([approximate.value, *approximate.gradient], [exact.value, *exact.gradient])


@pytest.mark.parametrize("k", [1, 7, 30])
def test_neighbours_are_the_nearest_earlier_sites(k):
    sites = observations(400).sites
    distance = cdist(sites.cartesian, sites.cartesian)
    distance[np.triu_indices(400)] = np.inf
    groups = earlier_neighbours(sites, k)
    assert groups[:k].T.tolist() == np.argsort(distance[k:])[:, :k].tolist()
    assert groups[k].tolist() == list(range(k, 400))
