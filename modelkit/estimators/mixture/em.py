"""The EM algorithm for a mixture of normals.

E-step: γᵢₖ = P(component k | xᵢ). M-step: πₖ, μₖ and Σₖ are the share, mean and covariance of the rows weighted by γ.
The likelihood grows without bound when a component shrinks onto a few rows, so a run that heads there is abandoned.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from modelkit.estimators.mixture.sample import k_means, label_means
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.normal_mixture import Normals
from modelkit.numerics.threads import map_blocks
from modelkit.runtime import progress_bar, run_tasks

SEARCH_ROWS = 3000  # starts are compared on a sample of this size
LEAST_VARIANCE_RATIO = 1e-8  # of a component to the pooled one, in any direction


class Effort(NamedTuple):
    tolerance: float  # for the log likelihood that is still to be gained, per row
    iterations: int


SEARCH, COMPARISON, FINAL = Effort(1e-5, 60), Effort(1e-6, 300), Effort(1e-11, 20_000)


class ComponentSums(NamedTuple):
    """Sums over the rows of γ, γ·(x − μ) and γ·(x − μ)(x − μ)' for each component, and of the log density."""

    sizes: FloatArray
    sums: FloatArray
    squares: FloatArray
    llf: FloatArray


@dataclass(frozen=True)
class Run:
    """The mixtures that EM went through, and their log likelihoods."""

    path: tuple[Normals, ...]
    llfs: tuple[float, ...] = ()
    converged: bool = False


def e_step(points: FloatArray, normals: Normals) -> ComponentSums:
    def of_block(rows: slice) -> ComponentSums:
        gamma, log_density = normals.membership(points[rows])
        deviations = points[rows].T - normals.means[:, :, None]
        weighted = deviations * gamma[:, None, :]
        squares = weighted @ deviations.transpose(0, 2, 1)
        return ComponentSums(gamma.sum(axis=1), weighted.sum(axis=2), squares, log_density.sum())

    blocks = normals.blocks(len(points))
    parts = map_blocks(of_block, blocks, fewest=16)
    return ComponentSums(*(np.add.reduce(sums) for sums in zip(*parts, strict=True)))


def m_step(moments: ComponentSums, means: FloatArray, common: bool) -> Normals | None:
    """None if a component has collapsed."""
    sizes, d = moments.sizes, means.shape[1]
    if not sizes.min() >= (0.5 if common else d + 0.5):
        return None
    weights, shifts = sizes / sizes.sum(), moments.sums / sizes[:, None]
    covariances = moments.squares / sizes[:, None, None] - shifts[:, :, None] * shifts[:, None, :]
    pooled = np.einsum("k,kij->ij", weights, covariances)
    if common:
        covariances = np.broadcast_to(pooled, covariances.shape)
    least = LEAST_VARIANCE_RATIO * pooled + (1e-24 + 1e-14 * pooled.trace()) * np.eye(d)
    return Normals(weights, means + shifts, covariances) if np.linalg.eigvalsh(covariances - least).min() > 0 else None


def climb(points: FloatArray, run: Run, common: bool, effort: Effort) -> Run | None:
    """Go on with a run until little is left to gain. None if a component collapses."""
    path, llfs = list(run.path), list(run.llfs[:-1])
    with progress_bar(effort.iterations, "EM") as advance:
        for iteration in range(effort.iterations + 1):
            moments = e_step(points, path[-1])
            llfs.append(float(moments.llf))
            following = m_step(moments, path[-1].means, common)
            if following is None:
                return None
            converged = _gain_left(llfs) <= effort.tolerance * len(points)
            if converged or iteration == effort.iterations:
                break
            path.append(following)
            advance(1)
    return Run(tuple(path), tuple(llfs), converged)


def _gain_left(llfs: list[float]) -> float:
    """Aitken's estimate: EM's gains shrink geometrically, and a small gain alone does not show that the top is near."""
    if len(llfs) < 3:
        return np.inf
    before, last = llfs[-2] - llfs[-3], llfs[-1] - llfs[-2]
    return 0.0 if last <= 0 else last * before / (before - last) if last < before else np.inf


def promising_runs(points: FloatArray, count: int, common: bool, seeds: list[int]) -> Iterator[Run]:
    """Short runs from one start for each seed, the most likely first, each carried on far enough to compare models."""
    rows = np.linspace(0, len(points) - 1, min(len(points), max(SEARCH_ROWS, 30 * count * points.shape[1])))
    for sample in [points] if len(rows) == len(points) else [np.asfortranarray(points[rows.astype(int)]), points]:
        starts = list(enumerate(seeds if count > 1 else seeds[:1]))
        runs = filter(None, run_tasks(partial(_short_run, sample, count, common), starts, "starts"))
        for short in sorted(runs, key=lambda run: -round(run.llfs[-1], 6)):
            run = climb(sample, short, common, COMPARISON)
            if run and sample is not points:
                run = climb(points, Run(run.path[-1:]), common, COMPARISON._replace(iterations=30))
            if run:
                yield run


def _short_run(points: FloatArray, count: int, common: bool, start: tuple[int, int]) -> Run | None:
    """The first start cuts the first principal component into equal shares; the others are random."""
    number, seed = start
    if number:
        labels = k_means(points, count, np.random.default_rng(seed), far_apart=number % 2 == 1)
    else:
        axis = np.linalg.eigh(points.T @ points)[1][:, -1]
        scores = points @ (axis * np.copysign(1, axis[0]))
        labels = np.argsort(np.argsort(scores, kind="stable")) * count // len(points)
    first = _from_labels(points, labels, count)
    return climb(points, Run((first,)), common, SEARCH) if first else None


def _from_labels(points: FloatArray, labels: IntArray, count: int) -> Normals | None:
    """The clusters' shares and means, with their pooled covariance."""
    sizes = np.bincount(labels, minlength=count).astype(float)
    means = label_means(points, labels, count)
    deviations = points - means[labels]
    squares = np.multiply.outer(sizes / len(points), deviations.T @ deviations)
    return m_step(ComponentSums(sizes, np.zeros_like(means), squares, np.zeros(())), means, common=True)


def by_rising_mean(run: Run) -> Run:
    """The components numbered by the final mean of the first variable."""
    order = np.argsort(run.path[-1].means[:, 0], kind="stable")
    return replace(run, path=tuple(normals.take(order) for normals in run.path))
