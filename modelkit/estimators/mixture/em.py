"""The EM algorithm for a mixture of normals.

E-step: γᵢₖ = P(component k | xᵢ). M-step: πₖ, μₖ and Σₖ are the share, mean and covariance of the rows weighted by γ.
The likelihood grows without bound when a component shrinks onto a few rows, so a run that heads there is abandoned.
Both steps also take a stack of mixtures.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.normal_mixture import Normals
from modelkit.numerics.threads import map_blocks
from modelkit.runtime import progress_bar

LEAST_VARIANCE_RATIO = 1e-8  # of a component to the pooled one, in any direction


class Effort(NamedTuple):
    tolerance: float  # for the log likelihood that is still to be gained, per row
    iterations: int


COMPARISON, FINAL = Effort(1e-6, 300), Effort(1e-11, 20_000)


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
        deviations = points[rows].T - normals.means[..., None]
        weighted = deviations * gamma[..., None, :]
        return ComponentSums(gamma.sum(axis=-1), weighted.sum(axis=-1), weighted @ deviations.mT, log_density.sum(-1))

    blocks = normals.blocks(len(points))
    parts = map_blocks(of_block, blocks, fewest=16)
    return ComponentSums(*(np.add.reduce(sums) for sums in zip(*parts, strict=True)))


def m_step(moments: ComponentSums, means: FloatArray, common: bool) -> tuple[Normals, BoolArray]:
    """The next mixture, and whether it is sound: not so if a component has collapsed."""
    d = means.shape[-1]
    sizes = np.maximum(moments.sizes, 0.1)
    weights, shifts = sizes / sizes.sum(axis=-1, keepdims=True), moments.sums / sizes[..., None]
    covariances = moments.squares / sizes[..., None, None] - shifts[..., :, None] * shifts[..., None, :]
    pooled = np.einsum("...k,...kij->...ij", weights, covariances)[..., None, :, :]
    if common:
        covariances = np.broadcast_to(pooled, covariances.shape)
    rounding = 1e-24 + 1e-14 * pooled.trace(axis1=-2, axis2=-1)
    margins = np.linalg.eigvalsh(covariances - LEAST_VARIANCE_RATIO * pooled)[..., 0] - rounding
    is_sound = ((margins > 0) & (sizes >= (0.5 if common else d + 0.5))).all(axis=-1)
    return Normals(weights, means + shifts, covariances), np.asarray(is_sound)


def climb(points: FloatArray, run: Run, common: bool, effort: Effort) -> Run | None:
    """Go on with a run until little is left to gain. None if a component collapses."""
    path, llfs = list(run.path), list(run.llfs[:-1])
    with progress_bar(effort.iterations, "EM") as advance:
        for iteration in range(effort.iterations + 1):
            moments = e_step(points, path[-1])
            llfs.append(float(moments.llf))
            following, is_sound = m_step(moments, path[-1].means, common)
            if not is_sound:
                return None
            converged = bool(gain_left(np.array(llfs[-3:])) <= effort.tolerance * len(points))
            if converged or iteration == effort.iterations:
                break
            path.append(following)
            advance(1)
    return Run(tuple(path), tuple(llfs), converged)


def gain_left(llfs: FloatArray) -> FloatArray:
    """Aitken's estimate: EM's gains shrink geometrically, and a small gain alone does not show that the top is near."""
    if len(llfs) < 3:
        return np.full(llfs.shape[1:], np.inf)
    before, last = llfs[-2] - llfs[-3], llfs[-1] - llfs[-2]
    return np.where(last <= 0, 0, np.where(last < before, last * before / np.maximum(before - last, 1e-300), np.inf))


def by_rising_mean(run: Run) -> Run:
    """The components numbered by the final mean of the first variable."""
    order = np.argsort(run.path[-1].means[:, 0], kind="stable")
    return replace(run, path=tuple(normals.take(order) for normals in run.path))
