"""The blocked Gibbs sampler for a truncated stick-breaking mixture of normals (Ishwaran and James 2001).

πₖ = vₖ·Π(1 − vⱼ) over j < k, with vₖ ~ Beta(1, α) and the last v = 1. Given each row's label, the sticks, means and
covariances have standard distributions. The order of the components and α are updated with the sticks integrated out,
since given the sticks they hardly move.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from modelkit.estimators.mixture.sample import k_means, label_means, label_sums
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.normal_mixture import Normals, stick_weights
from modelkit.runtime import progress_bar, repeatably

FIRST_CLUSTERS = 6


@dataclass(frozen=True)
class MixturePrior:
    """μₖ ~ N(mean, mean_covariance), Σₖ ~ inverse Wishart(df, scatter), and α fixed or Gamma(shape, rate)."""

    mean: FloatArray
    mean_covariance: FloatArray
    df: float
    scatter: FloatArray
    concentration: float | tuple[float, float]
    truncation: int
    common: bool  # one Σ for all components


@dataclass(frozen=True)
class Draw:
    normals: Normals
    sizes: IntArray  # the number of rows with each label
    concentration: float
    llf: float


def sample_posterior(
    points: FloatArray, prior: MixturePrior, draws: int, burnin: int, rng: np.random.Generator
) -> list[Draw]:
    count = prior.truncation
    labels = k_means(points, min(FIRST_CLUSTERS, count), rng)
    means = label_means(points, labels, count)
    alpha = prior.concentration if isinstance(prior.concentration, float) else 1.0
    kept = []
    with repeatably(), progress_bar(burnin + draws, "Gibbs") as advance:
        for step in range(burnin + draws):
            labels, draw = sweep(points, labels, means, alpha, prior, step % 2, rng)
            means, alpha = draw.normals.means, draw.concentration
            if step >= burnin:
                kept.append(draw)
            advance(1)
    return kept


def sweep(
    points: FloatArray,
    labels: IntArray,
    means: FloatArray,
    alpha: float,
    prior: MixturePrior,
    first_swapped: int,
    rng: np.random.Generator,
) -> tuple[IntArray, Draw]:
    """Each move in turn. Returns the new labels too."""
    count = prior.truncation
    order = _swap_neighbours(np.bincount(labels, minlength=count), alpha, first_swapped, rng)
    labels, means = order[labels], means[order]
    sizes = np.bincount(labels, minlength=count)
    if not isinstance(prior.concentration, float):
        alpha = _draw_concentration(sizes, alpha, *prior.concentration, rng)
    covariances = _draw_covariances(points - means[labels], labels, sizes, prior, rng)
    means = _draw_means(label_sums(points, labels, count), sizes, covariances, prior, rng)
    weights = _draw_weights(sizes, alpha, rng)
    labels, llf = _draw_labels(points, Normals(weights, means, covariances), rng)
    return labels, Draw(Normals(weights, means, covariances), sizes, alpha, llf)  # anew, without its factorisations


def _later(sizes: IntArray) -> IntArray:
    """For each component, the number of rows in those after it."""
    return np.asarray(sizes.sum() - sizes.cumsum())


def _swap_neighbours(sizes: IntArray, alpha: float, first: int, rng: np.random.Generator) -> IntArray:
    """A Metropolis step for every other pair of neighbours but the last. The permutation is its own inverse."""
    order, k = np.arange(len(sizes)), np.arange(first, len(sizes) - 2, 2)
    beyond = alpha + _later(sizes)[k + 1]
    k = k[rng.random(len(k)) * (beyond + sizes[k]) < beyond + sizes[k + 1]]
    order[k], order[k + 1] = k + 1, k
    return order


def _draw_concentration(sizes: IntArray, alpha: float, shape: float, rate: float, rng: np.random.Generator) -> float:
    """Metropolis steps for log α. The labels have probability Π α·B(1 + nₖ, α + Σ nⱼ over j > k)."""
    own, later = 1 + sizes[:-1], _later(sizes)[:-1]

    def log_posterior(alpha: float) -> float:
        return (shape + len(own)) * math.log(alpha) - rate * alpha + float(special.betaln(own, alpha + later).sum())

    current = log_posterior(alpha)
    for _ in range(2):
        proposal = alpha * math.exp(2 * rng.normal() / math.sqrt(shape + np.count_nonzero(sizes)))
        if proposal > 1e-300 and (proposed := log_posterior(proposal)) > current - rng.exponential():
            alpha, current = proposal, proposed
    return alpha


def _draw_weights(sizes: IntArray, alpha: float, rng: np.random.Generator) -> FloatArray:
    """vₖ ~ Beta(1 + nₖ, α + Σ nⱼ over j > k)"""
    return stick_weights(rng.beta(1 + sizes[:-1], alpha + _later(sizes)[:-1]))


def _draw_covariances(
    deviations: FloatArray, labels: IntArray, sizes: IntArray, prior: MixturePrior, rng: np.random.Generator
) -> FloatArray:
    """Σₖ ~ inverse Wishart(df + nₖ, scatter + Σ (x − μₖ)(x − μₖ)'), by Bartlett's decomposition."""
    count, d = len(sizes), deviations.shape[1]
    if prior.common:
        squares, df = (deviations.T @ deviations)[None], np.array([prior.df + len(labels)])
    else:
        rows = [label_sums(deviations * column[:, None], labels, count) for column in deviations.T]
        squares, df = np.stack(rows, axis=1), prior.df + sizes
    triangles = np.tril(rng.standard_normal(squares.shape), -1)
    triangles[:, range(d), range(d)] = np.sqrt(rng.chisquare(df[:, None] - np.arange(d)))
    roots = np.linalg.solve(triangles, np.linalg.cholesky(prior.scatter + squares).mT)
    return np.broadcast_to(roots.mT @ roots, (count, d, d))


def _draw_means(
    sums: FloatArray, sizes: IntArray, covariances: FloatArray, prior: MixturePrior, rng: np.random.Generator
) -> FloatArray:
    """μₖ is normal, with precision P = P₀ + nₖΣₖ⁻¹ and mean P⁻¹(P₀·m + Σₖ⁻¹·Σ x)."""
    prior_precision, of_a_row = np.linalg.inv(prior.mean_covariance), np.linalg.inv(covariances)
    precisions = prior_precision + sizes[:, None, None] * of_a_row
    noise = np.linalg.cholesky(precisions) @ rng.standard_normal((*sums.shape, 1))
    pull = (prior_precision @ prior.mean)[:, None] + of_a_row @ sums[:, :, None]
    return np.linalg.solve(precisions, pull + noise)[:, :, 0]


def _draw_labels(points: FloatArray, normals: Normals, rng: np.random.Generator) -> tuple[IntArray, float]:
    """Each row's component, and the log likelihood of the mixture."""
    labels, uniforms, llf = np.empty(len(points), dtype=np.intp), rng.random(len(points)), 0.0
    for rows in normals.blocks(len(points)):
        probabilities, log_density = normals.membership(points[rows])
        labels[rows] = np.count_nonzero(probabilities[:-1].cumsum(axis=0) < uniforms[rows], axis=0)
        llf += float(log_density.sum())
    return labels, llf
