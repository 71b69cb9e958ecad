"""The search for the highest of a mixture's many local maxima.

Short runs of EM race each other from several starts. Then the winner's neighbours race: in each, one component is
removed and another is split in two, which is a change that EM cannot make (after Ueda and others 2000, Neural
Computation 12, 2109-2128). The runs of a race take their steps together, as one stack of mixtures.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from modelkit.estimators.mixture.em import COMPARISON, ComponentSums, Effort, Run, climb, e_step, gain_left, m_step
from modelkit.estimators.mixture.sample import k_means, label_means
from modelkit.numerics.arrays import BLOCK_VALUES, FloatArray, IntArray
from modelkit.numerics.normal_mixture import Normals
from modelkit.runtime import run_tasks

SEARCH_ROWS = 3000  # starts are compared on a sample of this size
MOST_ROUNDS = 4  # of neighbours; they end with the first that gains nothing
HOPELESS = 0.1  # a run ends when its log likelihood for each row is this far behind after a lap
FEW_VALUES = 5000  # rows × components × variables; up to here a step costs little, and the search is thorough


class Rules(NamedTuple):
    laps: tuple[int, ...]  # steps of EM; after each lap at most half of the runs go on
    tolerance: float  # for the log likelihood that is still to be gained, per row
    starts_to_a_neighbour: int


THOROUGH, BRISK = Rules((25, 50, 150), 1e-6, 1), Rules((8, 16, 36), 1e-5, 4)


def promising_runs(points: FloatArray, count: int, common: bool, seeds: list[int]) -> Iterator[Run]:
    """Runs with `count` components, the most likely first, each carried on far enough to compare models."""
    rows = np.linspace(0, len(points) - 1, min(len(points), max(SEARCH_ROWS, 30 * count * points.shape[1])))
    for sample in [points] if len(rows) == len(points) else [np.asfortranarray(points[rows.astype(int)]), points]:
        for start in _ranked_starts(sample, count, common, seeds if count > 1 else seeds[:1]):
            run = climb(sample, Run((start,)), common, COMPARISON)
            if run and sample is not points:
                run = climb(points, Run(run.path[-1:]), common, Effort(COMPARISON.tolerance, 30))
            if run:
                yield run


def _ranked_starts(points: FloatArray, count: int, common: bool, seeds: list[int]) -> list[Normals]:
    sphered = points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T
    labels = (_first_labels(points, sphered, count, number, seed) for number, seed in enumerate(seeds))
    starts = list(filter(None, (_from_labels(points, each, count) for each in labels)))
    rules = THOROUGH if points.size * count <= FEW_VALUES else BRISK
    entries, rng = _race(points, starts, common, rules), np.random.default_rng(seeds)
    for _ in range(MOST_ROUNDS if entries and len(seeds) > 1 else 0):
        llf, _, best = entries[0]
        neighbours = _neighbours(best, len(seeds) // rules.starts_to_a_neighbour, common, rng)
        others = _race(points, neighbours, common, rules, llf)
        if not others or others[0][0] < llf + 50 * rules.tolerance * len(points):
            break
        entries = others[:1] + entries
    return [start for _, start, _ in entries]


def _race(
    points: FloatArray, starts: list[Normals], common: bool, rules: Rules, record: float = -math.inf
) -> list[tuple[float, Normals, Normals]]:
    """The log likelihood, start and end of each run that has not collapsed, the most likely first."""
    if not starts:
        return []
    ends, llfs, running = list(starts), np.zeros(len(starts)), np.arange(len(starts))
    size = max(BLOCK_VALUES // (len(points) * starts[0].means.size), 1)
    for steps in rules.laps:
        stacks = [Normals.stack([ends[j] for j in running[k : k + size]]) for k in range(0, len(running), size)]
        run_lap = partial(_lap, points, common, steps, rules.tolerance)
        laps = [lap for laps in run_tasks(run_lap, stacks, "starts") for lap in laps]
        for j, (llf, end, _) in zip(running, laps, strict=True):
            llfs[j], ends[j] = round(llf, 6), end
        has_hope = llfs[running] > max(record, llfs.max()) - HOPELESS * len(points)
        unfinished = running[has_hope & [is_climbing for _, _, is_climbing in laps]]
        running = unfinished[np.argsort(-llfs[unfinished], kind="stable")][: math.ceil(len(running) / 2)]
        if not len(running):
            break
    return [(llfs[j], starts[j], ends[j]) for j in np.argsort(-llfs, kind="stable") if llfs[j] > -math.inf]


def _lap(
    points: FloatArray, common: bool, steps: int, tolerance: float, stack: Normals
) -> list[tuple[float, Normals, bool]]:
    """For each mixture: its log likelihood (−∞ if it collapses), where it ends, and whether it is still climbing."""
    numbers, ended = np.arange(len(stack.weights)), {}
    llfs = np.empty((steps, len(numbers)))
    for step in range(steps):
        sums = e_step(points, stack)
        llfs[step, numbers] = sums.llf
        stack, is_sound = m_step(sums, stack.means, common)
        goes_on = is_sound & (gain_left(llfs[: step + 1][-3:, numbers]) > tolerance * len(points))
        for j in np.flatnonzero(~goes_on | (step == steps - 1)):
            ended[numbers[j]] = float(sums.llf[j]) if is_sound[j] else -math.inf, stack.take(j), bool(goes_on[j])
        if not goes_on.any():
            break
        stack, numbers = stack.take(np.flatnonzero(goes_on)), numbers[goes_on]
    return [ended[number] for number in sorted(ended)]


def _first_labels(points: FloatArray, sphered: FloatArray, count: int, number: int, seed: int) -> IntArray:
    """The first start cuts the first principal component into equal shares; the others are random.

    Half of them measure distances after the correlations are removed, so that clusters side by side are told apart.
    """
    if number:
        return k_means(sphered if number % 4 > 1 else points, count, np.random.default_rng(seed), number % 2 == 1)
    axis = np.linalg.eigh(points.T @ points)[1][:, -1]
    scores = points @ (axis * np.copysign(1, axis[0]))
    return np.argsort(np.argsort(scores, kind="stable")) * count // len(points)


def _from_labels(points: FloatArray, labels: IntArray, count: int) -> Normals | None:
    """The clusters' shares and means, with their pooled covariance."""
    sizes = np.bincount(labels, minlength=count).astype(float)
    means = label_means(points, labels, count)
    deviations = points - means[labels]
    squares = np.multiply.outer(sizes / len(points), deviations.T @ deviations)
    normals, is_sound = m_step(ComponentSums(sizes, np.zeros_like(means), squares, np.zeros(())), means, common=True)
    return normals if is_sound else None


def _neighbours(normals: Normals, most: int, common: bool, rng: np.random.Generator) -> list[Normals]:
    """Mixtures with one component given up for half of another. The halves lie side by side, or one in the other."""
    (count, d), neighbours = normals.means.shape, []
    pairs = rng.permutation(np.argwhere(~np.eye(count, dtype=bool)))
    for number, (removed, split) in enumerate(np.resize(pairs, (most, 2))):
        twinned = normals.take(np.where(np.arange(count) == removed, split, np.arange(count)))
        weights, means, covariances = twinned.weights, twinned.means, twinned.covariances
        direction, share = rng.standard_normal(d), rng.uniform(0.1, 0.5)
        shift = np.linalg.cholesky(covariances[split]) @ direction / np.linalg.norm(direction)
        weights[[removed, split]] *= share, 1 - share
        means[[removed, split]] += np.outer([1 - share, -share], shift) * rng.uniform(0.5, 2.5)
        if not common and (number + number // len(pairs)) % 2:
            covariances[removed] *= 0.15
        neighbours.append(Normals(weights / weights.sum(), means, covariances))
    return neighbours
