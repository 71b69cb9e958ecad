"""How uncertain the covariance Φ = RR' of the coefficients is, for tests in linear mixed models.

To first order, Φ is off by R·(Σ zₘEₘ)·R', where the zₘ are independent with variance 1. Satterthwaite's degrees of
freedom take the `errors` Eₘ from the observed information. Kenward and Roger (1997, Biometrics 53, 983-997) take them
from the expected information, and also correct Φ for its bias.
"""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy import sparse

from modelkit.latent.grouped.effects import Effects
from modelkit.latent.grouped.linear import LinearPoint
from modelkit.latent.grouped.search import At, SearchPoint
from modelkit.numerics.arrays import FloatArray, row_blocks

STEP = 1e-3  # in standard errors


def error_slopes(point: SearchPoint[At], function: Callable[[SearchPoint[At]], FloatArray]) -> Iterator[FloatArray]:
    """How a function of the estimates changes with each of the independent errors of θ."""
    for move in STEP * point.errors.T:
        yield (function(point.moved(point.theta + move)) - function(point.moved(point.theta - move))) / (2 * STEP)


def satterthwaite_errors(point: SearchPoint[LinearPoint]) -> FloatArray:
    """σ² is at its best for each θ, so Φ moves with θ, and independently with the error of σ² given θ."""
    at, inverse_root = point.at, np.linalg.inv(point.at.unscaled_root)

    def relative(moved: SearchPoint[LinearPoint]) -> FloatArray:
        root = inverse_root @ moved.at.unscaled_root
        return np.asarray(root @ root.T * (moved.at.scale / at.scale))

    return np.array([*error_slopes(point, relative), np.sqrt(2 / at.model.df) * np.eye(at.model.rank)])


def kenward_roger(point: SearchPoint[LinearPoint]) -> tuple[FloatArray, FloatArray]:
    """The `errors`, and the matrix A that makes RAR' the adjusted covariance.

    V is linear in the entries of Ψ and in σ². The derivatives used are ZDⱼZ' for the entries, and V itself.
    """
    at, effects, rank = point.at, point.at.rows.effects, point.at.model.rank
    directions = point.basis @ effects.directions @ point.basis.T
    pulls = effects.mixed(at.root.inverse.T, at.fixed_modes)  # Z'V⁻¹XR
    moved = np.array([effects.mixed(direction, pulls) for direction in directions])
    slopes = moved @ pulls.T  # R⁻¹(∂Φ)R⁻ᵀ
    flat = moved.reshape(-1, effects.size)
    bends = at.projected(flat).reshape(len(moved), rank, len(moved), rank)

    # Twice the information is tr(P·∂ᵢV·P·∂ⱼV), with P = V⁻¹ − V⁻¹XΦX'V⁻¹.
    singles, pairs = _traces(at, directions)
    singles -= np.einsum("iaa->i", slopes)
    pairs -= 2 * np.einsum("iaja->ij", bends) + np.einsum("iab,jab->ij", slopes, slopes)
    information = np.block([[pairs, singles[:, None]], [singles, at.model.df]]) / 2
    sizes = np.sqrt(np.maximum(np.diag(information), 1e-6))
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    root = vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]) / sizes[:, None]
    errors = np.tensordot(root.T, [*slopes, np.eye(rank)], 1)
    return errors, np.eye(rank) + 2 * np.einsum("ij,iajb->ab", root[:-1] @ root[:-1].T, bends)


def kenward_roger_test(errors: FloatArray) -> tuple[float, float]:
    """The denominator's df and the multiplier of F, from the `errors` within an orthonormal basis of the hypothesis."""
    q, a1, a2 = errors.shape[1], float(np.sum(np.einsum("maa->m", errors) ** 2)), float(np.sum(errors**2))
    if a1 > q * a2 * (1 - 1e-9):  # one variance scales them all, and F is exact
        return 2 * q / a2, 1.0
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    rho = (1 + c1 * b) / (1 - c3 * b) * ((1 - a2 / q) / (1 - c2 * b)) ** 2 / q
    df = float(4 + (q + 2) / (q * rho - 1))
    return df, df * (1 - a2 / q) / (df - 2)


def _traces(at: LinearPoint, directions: FloatArray) -> tuple[FloatArray, FloatArray]:
    """tr(DᵢK) and tr(DᵢKDⱼK), for K = Z'V⁻¹Z."""
    effects = at.rows.effects
    singles, pairs = np.zeros(len(directions)), np.zeros((len(directions),) * 2)

    def times(vectors: FloatArray) -> FloatArray:
        return at.factor.discounted(effects.apply(at.rows.products, vectors))

    for probes in _probes(effects):
        images = times(probes)
        turned = np.array([effects.mixed(direction, images).ravel() for direction in directions])
        singles += turned @ probes.ravel()
        for i, direction in enumerate(directions):
            if (own := effects.mixed(direction, probes)).any():
                pairs[i] += turned @ times(own).ravel()
    return singles, pairs


def _probes(effects: Effects) -> Iterator[FloatArray]:
    """Vectors v whose v'Mv add up to tr M, if M is zero between groups that no chain of rows connects.

    Each is a sum of unit vectors, one from each connected set. Nested groups so need only a few.
    """
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([0, *(grouping.count for grouping in effects.groupings)])
    links = np.hstack([[starts[i] + c.first, starts[j] + c.second] for (i, j), c in effects.cells.items()])
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (starts[-1],) * 2)
    sets = connected_components(graph, directed=False)[1]
    for j, grouping in enumerate(effects.groupings):
        own = sets[starts[j] : starts[j + 1]]
        order, ranks = np.argsort(own, kind="stable"), np.empty(len(own), dtype=int)
        ranks[order] = np.arange(len(own)) - np.searchsorted(own[order], own[order])
        for effect, part in product(range(grouping.width), row_blocks(ranks.max() + 1, effects.size, least=8)):
            probes = np.zeros((part.stop - part.start, effects.size))
            list(effects.split(probes))[j][:, effect] = ranks == np.arange(part.start, part.stop)[:, None]
            yield probes
