"""The exact minimiser of the check loss.

A small problem goes to the interior-point method, and from there by simplex steps to the optimal vertex. A large one
is first made small (Portnoy and Koenker 1997): a pilot fit shows which rows are surely above or below the plane, and
their loss is linear, so each side is merged into one row. The answer stands only if every merged row is on its side.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from modelkit.estimators.quantreg.interior import near_optimal_residuals, weighted_gram
from modelkit.estimators.quantreg.problem import CheckLossProblem, Vertex, typical_size
from modelkit.estimators.quantreg.simplex import descend, nearest_basis
from modelkit.numerics.arrays import BoolArray, FloatArray

FEW_ROWS = 3000
BAND_WIDTH = 3.5  # in standard errors of the pilot fit
LARGEST_SHARE = 0.3  # on each side; a wider band saves nothing
MOST_REPAIRS = 3


def minimise(problem: CheckLossProblem, tau: float, near: Vertex | None = None, share: float = 0.0) -> Vertex:
    """The optimal vertex.

    `near` is that of a similar problem, which saves the pilot fit. `share` bounds the share of rows between the two.
    """
    n, p = problem.X.shape
    rng = np.random.default_rng(1)
    if near and n > FEW_ROWS and (vertex := _solve_near(problem, tau, near, share + 4 * p / n, rng)):
        return vertex
    size = (p * n**2) ** (1 / 3)
    while (
        n > max(FEW_ROWS, 2 * size)
        and (share := sampling_share(tau * (1 - tau), p, size) + 4 * p / size) < LARGEST_SHARE
    ):
        pilot = _pilot(problem, tau, size, rng)
        if pilot and (vertex := _solve_near(problem, tau, pilot, share, rng)):
            return vertex
        size *= 2
    return _solve_directly(problem, tau, near.coef if near else _least_squares(problem))


def sampling_share(variance: float, p: int, rows: float) -> float:
    """A bound for the share of rows that a plane misplaces, if it is fitted to so many scores of this variance."""
    return BAND_WIDTH * math.sqrt(variance * p / rows)


def is_unique(problem: CheckLossProblem, tau: float, vertex: Vertex) -> bool:
    """Whether the minimisers with the least and the greatest tilt coincide."""
    if not vertex.flat:
        return True
    opposite = minimise(replace(problem, tilt=-problem.tilt), tau, vertex)
    return bool(np.linalg.norm(opposite.coef - vertex.coef) <= 10 * (opposite.noise + vertex.noise))


def _least_squares(problem: CheckLossProblem) -> FloatArray:
    return np.linalg.solve(weighted_gram(problem.X, problem.weights), (problem.weights * problem.y) @ problem.X)


def _solve_directly(problem: CheckLossProblem, tau: float, start: FloatArray) -> Vertex:
    return descend(problem, tau, nearest_basis(problem, near_optimal_residuals(problem, tau, start)))


def _pilot(problem: CheckLossProblem, tau: float, size: float, rng: np.random.Generator) -> Vertex | None:
    """The fit to a sample that favours rows of high weight or leverage, reweighted to stand for all."""
    importance = (problem.weights + problem.weights.mean()) * problem.norms
    chance = importance * (size / importance.sum())
    rows = np.flatnonzero(rng.random(len(chance)) < chance)
    sample = problem.take(rows, problem.weights[rows] / np.minimum(chance[rows], 1))
    try:
        return _solve_directly(sample, tau, _least_squares(sample))
    except np.linalg.LinAlgError:  # the sample missed a rare level
        return None


def _solve_near(
    problem: CheckLossProblem, tau: float, near: Vertex, share: float, rng: np.random.Generator
) -> Vertex | None:
    """The optimal vertex, if a band around `near`, or one three times as wide, holds it."""
    for width in (share, 3 * share):
        if width < LARGEST_SHARE:
            with suppress(np.linalg.LinAlgError):  # the band missed a rare level
                vertex = _solve_band(problem, tau, near, *_sure_sides(problem, tau, near, width, rng))
                if vertex and vertex.optimal:
                    return vertex
    return None


def _sure_sides(
    problem: CheckLossProblem, tau: float, near: Vertex, share: float, rng: np.random.Generator
) -> tuple[BoolArray, BoolArray]:
    """The rows far below and far above the plane. In between lies `share` of all rows on each side."""
    residuals = problem.residuals(near)
    tied = np.flatnonzero(residuals == 0)
    residuals[tied] = 1e-9 * typical_size(residuals) * problem.nudged_residuals(near, tied)
    distances = residuals / problem.norms  # the pilot's error at a row grows with its norm
    sample = rng.integers(len(distances), size=min(len(distances), 50_000))
    sample = sample[np.argsort(distances[sample])]
    weight_below = np.cumsum(problem.weights[sample])
    middle = np.searchsorted(weight_below, tau * weight_below[-1])
    reach = int(share * len(sample) + 3 * math.sqrt(tau * (1 - tau) * len(sample)))  # the middle is an estimate too
    first, last = middle - reach, middle + reach
    low = min(distances[sample[first]], 0) if first >= 0 else -np.inf
    high = max(distances[sample[last]], 0) if last < len(sample) else np.inf
    return distances < low, distances > high


def _solve_band(problem: CheckLossProblem, tau: float, near: Vertex, low: BoolArray, high: BoolArray) -> Vertex | None:
    """Solve with the `low` and `high` rows merged, and take back any that were misplaced. None if many were."""
    vertex = None
    for _ in range(MOST_REPAIRS):
        rows = np.flatnonzero(~(low | high))
        merged = _merged(problem, problem.take(rows), near, low, high)
        if vertex and len(near.coef) < 30:  # a few simplex steps, while they are cheap
            vertex = descend(merged, tau, np.searchsorted(rows, vertex.basis))
        else:
            vertex = _solve_directly(merged, tau, near.coef)
        if vertex.basis.max() >= len(rows):
            return None
        vertex = replace(vertex, basis=rows[vertex.basis])
        below = problem.below(vertex, problem.residuals(vertex))
        misplaced = (low & ~below) | (high & below)
        if not misplaced.any():
            return vertex
        if np.count_nonzero(misplaced) > len(rows):
            return None
        low, high = low & ~misplaced, high & ~misplaced
    return None


def _merged(
    problem: CheckLossProblem, band: CheckLossProblem, near: Vertex, low: BoolArray, high: BoolArray
) -> CheckLossProblem:
    """The band with one more row for each side: its weighted mean x, far enough away to stay on that side."""
    distance = 10 * max(float(np.abs(band.y - band.X @ near.coef).max()), 1e3 * near.noise) or 1.0
    sides = [(problem.weights * rows, sign) for rows, sign in ((low, -1), (high, 1)) if rows.any()]
    totals = np.array([weights.sum() for weights, _ in sides])
    X = np.reshape([problem.total(weights) for weights, _ in sides], (len(sides), len(near.coef))) / totals[:, None]
    return CheckLossProblem(
        X=np.vstack([band.X, X]),
        y=np.append(band.y, X @ near.coef + distance * np.array([sign for _, sign in sides])),
        weights=np.append(band.weights, totals),
        nudge=np.append(band.nudge, np.zeros(len(sides))),
        norms=np.append(band.norms, np.maximum(np.linalg.norm(X, axis=1), 1e-100)),
        tilt=problem.tilt,
    )
