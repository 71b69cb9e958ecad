"""The engine of mixed models, against the same quantities from dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

from modelkit.families.family import Outcome, make_family
from modelkit.latent.grouped.effects import Effects, Grouping
from modelkit.latent.grouped.elimination import Pattern
from modelkit.latent.grouped.generalised import GeneralisedMixed
from modelkit.latent.grouped.linear import LinearMixed
from modelkit.latent.grouped.profiles import Region
from modelkit.latent.grouped.search import Axes, SearchPoint, maximise, maximise_without_effects
from modelkit.latent.grouped.small_sample import kenward_roger, kenward_roger_test, satterthwaite_errors
from modelkit.numerics.optimise import jacobian
from modelkit.numerics.satterthwaite import single_df

N = 600
# Each term's number of groups, number of effects, and whether the first term is nested in it.
DESIGNS = {
    "intercepts": [(40, 1, True)],
    "slopes": [(40, 3, True)],
    "independent slopes": [(40, 1, True), (40, 2, True)],
    "dense crossing": [(30, 2, True), (8, 2, False), (5, 1, False)],
    "sparse crossing": [(150, 2, True), (120, 1, False)],
    "band": [(240, 1, True), (60, 2, True), (20, 1, True)],
    "band and border": [(240, 1, True), (120, 1, True), (6, 2, False)],
}


def random_effects(name, rng):
    count = DESIGNS[name][0][0]
    first = rng.permutation(np.append(np.arange(count), rng.integers(count, size=N - count)))
    return Effects.of(
        [
            Grouping(first * size // count if nests else rng.integers(size, size=N), size, rng.normal(1, 1, (width, N)))
            for size, width, nests in DESIGNS[name]
        ]
    )


def point_of(likelihood, rng, other):
    effects = likelihood.effects
    axes = Axes.of(effects, rng.normal(0, 0.3, (effects.width,) * 2) * effects.within_terms, likelihood.units)
    return SearchPoint.on(likelihood, axes, likelihood.at(axes.root, other, None))


def dense(effects, psi):
    """Z, and the covariance of b."""
    blocks = [
        np.kron(psi[place, place], np.eye(g.count)) for place, g in zip(effects.places, effects.groupings, strict=True)
    ]
    return effects.times(np.eye(effects.size)).T, linalg.block_diag(*blocks)


def linear(name, restricted=True):
    rng = np.random.default_rng(1)
    effects, columns = random_effects(name, rng), rng.normal(size=(4, N))
    columns[-1] += effects.times(rng.normal(0, 0.5, effects.size))
    return LinearMixed(effects, Pattern(effects), columns, restricted, rng.uniform(0.5, 2, N)), rng


def assert_gradient(point):
    wanted = jacobian(lambda theta: point.moved(theta).value, point.theta)
    np.testing.assert_allclose(point.gradient, wanted, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("name", DESIGNS)
def test_normal_likelihood_and_its_gradient(name, restricted):
    model, rng = linear(name, restricted)
    point = point_of(model, rng, np.zeros(0))
    Z, G = dense(model.effects, point.axes.factor @ point.axes.factor.T)
    V, X, y, df = np.diag(1 / model.weights) + Z @ G @ Z.T, model.columns[:-1].T, model.columns[-1], N - 3 * restricted
    information = X.T @ np.linalg.solve(V, X)
    r = y - X @ np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
    log_dets = np.linalg.slogdet(V)[1] + restricted * np.linalg.slogdet(information)[1]
    assert point.value == pytest.approx((log_dets + df * (1 + np.log(2 * np.pi * r @ np.linalg.solve(V, r) / df))) / 2)
    assert_gradient(point)
    assert_gradient(point_of(replace(model, profiled=False), rng, rng.normal(0, 0.1, 4)))


@pytest.mark.parametrize("name", DESIGNS)
def test_variances_of_rows_that_combine_groups_anew(name):
    model, rng = linear(name)
    point, effects = point_of(model, rng, np.zeros(0)), model.effects
    Z, G = dense(effects, point.axes.factor @ point.axes.factor.T)
    covariance = np.linalg.inv(np.linalg.inv(G) + Z.T * model.weights @ Z)
    rows = tuple(replace(g, codes=rng.permutation(g.codes)) for g in effects.groupings)
    for groupings in (effects.groupings, rows):
        z = replace(effects, groupings=groupings).times(np.eye(effects.size)).T
        np.testing.assert_allclose(point.at.factor.row_variances(groupings), np.sum(z @ covariance * z, axis=1), 1e-6)


def test_the_designs_take_every_way_of_elimination():
    patterns = {name: linear(name)[0].pattern for name in DESIGNS}
    assert patterns["dense crossing"].is_dense and not patterns["sparse crossing"].is_dense
    assert 0 < patterns["band and border"].split < patterns["band and border"].size and patterns["band"].split


@pytest.mark.parametrize("name", ["slopes", "dense crossing", "band"])
def test_kenward_and_rogers_covariance_and_degrees_of_freedom(name):
    model, rng = linear(name)
    point, effects, X = point_of(model, rng, np.zeros(0)), model.effects, model.columns[:-1].T
    Z, G = dense(effects, point.axes.factor @ point.axes.factor.T)
    slopes = [*(Z @ dense(effects, direction)[1] @ Z.T for direction in effects.directions), np.diag(1 / model.weights)]
    inverse = np.linalg.inv(slopes[-1] + Z @ G @ Z.T)
    phi = np.linalg.inv(X.T @ inverse @ X)
    P, A = inverse - inverse @ X @ phi @ X.T @ inverse, inverse @ X @ phi
    turned = np.array([P @ slope for slope in slopes])
    W = np.linalg.inv(np.einsum("iab,jba->ij", turned, turned) / 2)
    wanted = phi + 2 * np.einsum("ij,iap,jaq->pq", W, slopes @ A, turned @ A)
    errors, adjustment = kenward_roger(point)
    root, changes = point.at.unscaled_root, np.array([(A.T @ slope @ A)[0, 0] for slope in slopes])
    np.testing.assert_allclose(root @ adjustment @ root.T, wanted, 1e-7)
    assert single_df(root[:1], errors)[0] == pytest.approx(2 * phi[0, 0] ** 2 / (changes @ W @ changes), abs=1e-3)


def one_way(spread, groups=8, size=5):
    rng, codes = np.random.default_rng(3), np.repeat(np.arange(groups), size)
    y = rng.normal(size=(groups, size))
    y += spread * rng.normal(size=(groups, 1)) - (spread == 0) * y.mean(axis=1, keepdims=True)
    effects = Effects.of([Grouping(codes, groups, np.ones((1, len(codes))))])
    columns = np.array([np.ones(y.size), y.ravel() / y.std()])
    squares = y.var(axis=1, ddof=1).mean() / y.var(), size * y.mean(axis=1).var(ddof=1) / y.var()
    return LinearMixed(effects, Pattern(effects), columns, restricted=True), *squares


@pytest.mark.parametrize("spread", [1, 1e3, 1e6])
def test_a_balanced_design_gives_the_analysis_of_variance(spread):
    model, within, between = one_way(spread)
    found = maximise(model)
    assert found.converged and found.at.scale == pytest.approx(within, rel=1e-5)
    assert found.axes.factor[0, 0] ** 2 * found.at.scale == pytest.approx((between - within) / 5, rel=1e-5)
    assert single_df(found.at.unscaled_root, satterthwaite_errors(found.point))[0] == pytest.approx(7, abs=0.01)
    assert kenward_roger_test(kenward_roger(found.point)[0]) == pytest.approx((7, 1), rel=1e-4)


def test_a_variance_of_zero_is_reached_exactly():
    model = one_way(0)[0]
    found = maximise(model)
    assert found.converged and found.axes.lengths[0] == 0
    assert found.at.value == pytest.approx(maximise_without_effects(model, np.zeros(0)).value)


def test_the_ends_of_a_profile_lie_where_the_likelihood_has_fallen():
    model = replace(one_way(1)[0], restricted=False, profiled=False)
    best = maximise(model).point
    for side in (-1, 1):
        mean = Region(best, 1.96).end(lambda theta: theta[1], side)
        held = optimize.minimize(lambda x, mean=mean: best.moved(np.array([x[0], mean, x[1]])).value, best.theta[::2])
        assert side * (mean - best.theta[1]) > 0 and 2 * (held.fun - best.value) == pytest.approx(1.96**2, abs=1e-5)


FAMILIES = [
    ("binomial", "logit"),
    ("binomial", "cloglog"),
    ("poisson", "sqrt"),
    ("negbin", "log"),
    ("gamma", "log"),
    ("gamma", "inverse"),
    ("inverse_gaussian", "log"),
    ("gaussian", "log"),
]


def generalised(name, family, link, points=1):
    rng, family = np.random.default_rng(2), make_family(family, link)
    effects, columns = random_effects(name, rng), rng.normal(0, 0.2, (2, N))
    offset, weights = np.full(N, 4.0 if link in ("sqrt", "inverse") else 0.3), rng.integers(1, 4, N).astype(float)
    y = family.draw(rng, family.link.inverse(offset + effects.times(rng.normal(0, 0.1, effects.size))), weights, 0.3)
    start = np.array([0.1, -0.2, *([-1.0] if family.name == "negbin" or not family.scale_is_known else [])])
    model = GeneralisedMixed(effects, Pattern(effects), columns, family, Outcome(y, weights), offset, start, points)
    return point_of(model, rng, start)


@pytest.mark.parametrize(("family", "link"), FAMILIES)
@pytest.mark.parametrize(("name", "points"), [("dense crossing", 1), ("intercepts", 3)])
def test_gradient_of_laplace_and_of_quadrature(name, points, family, link):
    assert_gradient(generalised(name, family, link, points))


def test_quadrature_tends_to_the_integral():
    point = generalised("intercepts", "binomial", "cloglog", points=25)
    model, groups, sd = point.likelihood, point.likelihood.effects.groupings[0], point.axes.factor[0, 0]

    def density(u):
        p = 1 - np.exp(-np.exp(model.fixed_part(model.start) + sd * u * groups.values[0]))
        each = stats.binom.logpmf(np.rint(model.outcome.y * model.outcome.weights), model.outcome.weights, p)
        return np.exp(np.bincount(groups.codes, each)) * stats.norm.pdf(u)

    grid = np.linspace(-8, 8, 401)
    assert -point.value == pytest.approx(
        np.log(integrate.trapezoid([density(u) for u in grid], grid, axis=0)).sum(), abs=1e-7
    )
