"""The criteria against a dense marginal likelihood, and their derivatives against differences."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, stats

import modelkit as mk
from modelkit.estimators.gam.structure import assemble
from modelkit.families.family import FAMILIES, Outcome, make_family
from modelkit.latent.blocks import Block
from modelkit.latent.laplace import Laplace
from modelkit.latent.model import LatentModel, find_mode
from modelkit.latent.precision import Precision
from modelkit.latent.search import CRITERIA, first_quadratic, search
from modelkit.numerics.indexed import Indexed
from modelkit.smooths.reading import read_terms
from tests.support import assert_close

DATA = mk.testing.example_data().assign(size=lambda d: 3 + np.exp(d.y / 4), hits=lambda d: 2 + d.event + (d.y > 3))
RESPONSES = {"binomial": "cbind(hits, 8 - hits)", "poisson": "I(count + 4)", "negbin": "I(count + 4)"}
LINKS = [(name, link) for name, family in FAMILIES.items() if family.has_likelihood for link in family.links]


def latent_model(formula, family="gaussian", link=None):
    design = mk.Model(formula, DATA, "gam")._design
    return assemble(design, read_terms(design.formula), make_family(family, link))[1]


def differences(function, theta, step=1e-3):
    return [(function(theta + h) - function(theta - h)) / (2 * step) for h in step * np.eye(len(theta))]


def criterion_and_start(model, method):
    start = model.layout.search_range(first_quadratic(model).gram)[0] + 1
    coef = find_mode(model, start).coef
    return lambda theta: CRITERIA[method](model, find_mode(model, theta, coef)), start


@pytest.mark.parametrize("method", CRITERIA)
def test_a_linear_model_has_exact_derivatives(method):
    model = latent_model("y ~ te(x, z, k = 3) + s(day, bs = 'rw2') + s(day, bs = 'season', period = 3) + (1 | g)")
    assert model.layout.width > 0
    at, theta = criterion_and_start(model, method)
    assert_close(at(theta).gradient, differences(lambda t: at(t).value, theta), rtol=1e-5, atol=1e-6)
    assert_close(at(theta).hessian, differences(lambda t: at(t).gradient, theta), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("family", "link"), LINKS)
def test_the_gradient_is_exact_for_every_family_and_link(family, link):
    model = latent_model(f"{RESPONSES.get(family, 'size')} ~ s(z, k = 5) + (1 | id)", family, link)
    for method in ("REML", "GCV"):
        at, theta = criterion_and_start(model, method)
        assert_close(at(theta).gradient, differences(lambda t, at=at: at(t).value, theta, 0.02), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("method", CRITERIA)
def test_the_gradient_is_exact_with_a_band_and_changing_weights(method):
    model = latent_model("count ~ x + s(day, bs = 'rw1') + (1 | g)", "poisson")
    assert model.layout.width == 1
    at, theta = criterion_and_start(model, method)
    assert_close(at(theta).gradient, differences(lambda t: at(t).value, theta, 0.01), rtol=1e-3, atol=1e-4)


@dataclass(frozen=True)
class Exponential(Precision):
    """The inverse of exp(−θ₀ − distance/exp θ₁): dense, and not linear in anything."""

    distances: np.ndarray
    count = 2

    def covariance(self, theta):
        return np.exp(-theta[0] - self.distances / np.exp(theta[1]))

    def matrix(self, theta):
        return np.linalg.inv(self.covariance(theta))

    def slopes(self, theta):
        precision = self.matrix(theta)
        return [precision, -precision @ (self.covariance(theta) * self.distances / np.exp(theta[1])) @ precision]

    def log_det(self, theta):
        return -np.linalg.slogdet(self.covariance(theta))[1]

    def traces(self, theta):
        shares = np.array([self.covariance(theta) @ slope for slope in self.slopes(theta)])
        return np.einsum("kii->k", shares), np.einsum("jab,kba->jk", shares, shares)

    def search_range(self, information):
        return np.array([[0.0, -10, 10], [0, -5, 5]])


def test_a_dense_precision_gives_the_normal_likelihood_and_its_maximum():
    rng, sites = np.random.default_rng(5), np.repeat(np.arange(25), 2)
    field = Exponential(np.abs(np.subtract.outer(np.arange(25.0), np.arange(25))))
    y = rng.multivariate_normal(np.ones(25), field.covariance([-1, 1.5]))[sites] + rng.normal(size=50)
    blocks, designs = [Block(1), Block(25, field)], [np.ones((50, 1)), Indexed.indicators(sites, 25)]
    model = LatentModel.build(blocks, designs, make_family("gaussian"), Outcome(y, np.ones(50)))

    def dense(parameters):
        *theta, mean, log_scale = parameters
        covariance = np.exp(log_scale) * (field.covariance(theta)[np.ix_(sites, sites)] + np.eye(50))
        return -stats.multivariate_normal.logpdf(y, np.full(50, mean), covariance)

    mode = find_mode(model, np.array([0.3, 0.7]))
    given = Laplace(model, mode, restricted=False, given_scale=2.0)
    assert_close(given.value, dense([0.3, 0.7, mode.coef[model.layout.positions[0][0]], np.log(2)]))
    found, best = search(model, "ML"), optimize.minimize(dense, np.zeros(4))
    assert found.converged
    assert_close(found.point.theta, best.x[:2], atol=1e-3)
