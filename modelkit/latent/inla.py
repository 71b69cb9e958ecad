"""Integrated nested Laplace approximations (Rue, Martino and Chopin 2009, J. Royal Statistical Society B 71, 319-392).

The posterior of x is a mixture of its Gaussian approximations at some values of ψ: a grid if ψ is short, and otherwise
a central composite design. With the log likelihood's third derivatives t in η, and the rows' variances v, each
approximation is moved by ½Σ·X'(t∘v), and a combination a'x gets the third cumulant Σᵢ tᵢ·(xᵢ'Σa)³.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from modelkit.latent.columns import Columns
from modelkit.latent.hyperposterior import Hyperposterior, Point
from modelkit.latent.laplace import AtMode
from modelkit.latent.margins import LONGEST_STEP, Margin, NormalScores
from modelkit.latent.model import Mode
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.marginals import Marginals
from modelkit.runtime import progress_bar

GRID_STEPS = (1.0, 0.75, 1.0, 1.6)  # by the length of ψ, in conditional standard deviations
RADIUS = 1.1  # of the composite design, in units of √dimension
MOST_ROWS_FOR_SKEW = 5000  # the skewness of a prediction costs a pass over the data


class _Node(NamedTuple):
    psi: FloatArray
    log_weight: float
    mode: FloatArray
    mean: FloatArray
    variances: FloatArray  # of the watched coefficients


@dataclass(frozen=True)
class Mixture:
    """The posterior of x, with a row of `psi`, `modes` and `means` for each component."""

    posterior: Hyperposterior
    weights: FloatArray
    psi: FloatArray
    modes: FloatArray
    means: FloatArray

    @property
    def mean(self) -> FloatArray:
        return np.asarray(self.weights @ self.means)

    def marginals(self, columns: Columns) -> Marginals:
        """Of X·x in each row."""
        scales, model = self.posterior.theta_and_scale(self.psi)[1][:, 0], self.posterior.model
        variances = [scale * columns.row_variances(self._at(j).observed_factor) for j, scale in enumerate(scales)]
        skewness = None
        if not model.is_linear and model.columns.n <= MOST_ROWS_FOR_SKEW:
            heaviest = self._at(int(self.weights.argmax()))
            blocks = row_blocks(columns.n, max(model.columns.n, model.layout.size), least=64)
            skewness = np.hstack([[], *(_skewness(heaviest, columns.take(rows).to_array().T) for rows in blocks)])
        return Marginals(self.weights, (columns @ self.means.T).T, np.array(variances), skewness)

    def draw(self, rng: np.random.Generator) -> tuple[FloatArray, float]:
        """One x, with its φ."""
        j = int(rng.choice(len(self.weights), p=self.weights))
        scale = float(self.posterior.theta_and_scale(self.psi[j])[1][0])
        return self.means[j] + math.sqrt(scale) * self._at(j).observed_factor.draw(rng), scale

    def _at(self, j: int) -> AtMode:
        """Component j. Its factor is made anew, since all of them together may not fit in memory."""
        posterior, model = self.posterior, self.posterior.model
        theta = (posterior.origin + posterior.loadings @ self.psi[j])[:-1]
        if posterior.quadratic:
            working, gram = None, posterior.quadratic.gram
        else:
            working = model.linearised(self.modes[j])
            gram = model.columns.cross_products(working.weights)
        penalty = model.layout.penalty(theta)
        return AtMode(model, Mode(theta, self.modes[j], math.nan, penalty, gram, penalty.factor(gram), working))


@dataclass(frozen=True)
class Integral:
    latent: Mixture
    margins: tuple[Margin, ...]  # of ψ
    coefficients: Marginals  # the watched ones
    covariance: Covariance
    log_marginal: float
    design: str


def integrate(peaks: Sequence[Point], transform: FloatArray) -> Integral:
    """The watched coefficients are `transform` times those of block 0."""
    peak, posterior = peaks[0], peaks[0].posterior
    design = _Grid(peaks) if len(peak.theta) < len(GRID_STEPS) else _Composite(peaks)
    positions, nodes = posterior.model.layout.positions[0], []
    within = np.zeros((len(positions), len(positions)))
    with progress_bar(design.size, "INLA") as advance:
        for point, log_weight in design:
            at_mode = point.laplace
            root = math.sqrt(point.scale) * at_mode.observed_factor.low_rank[0][positions]
            within += math.exp(log_weight + peak.value) * root @ root.T
            variances = Covariance(transform @ root).variances()
            nodes.append(_Node(point.theta, log_weight, at_mode.mode.coef, _corrected_mean(at_mode), variances))
            advance(1)
    psi, log_weights, modes, means, variances = (np.array(part) for part in zip(*nodes, strict=True))
    weights, total = special.softmax(log_weights), float(special.logsumexp(log_weights))
    between = (means[:, positions] - weights @ means[:, positions]) * np.sqrt(weights)[:, None]
    covariance = Covariance.from_matrix(within / math.exp(total + peak.value) + between.T @ between)
    combinations = np.zeros((posterior.model.layout.size, len(transform)))
    combinations[positions] = transform.T
    skewness = None if posterior.model.is_linear else _skewness(peak.laplace, combinations)
    return Integral(
        Mixture(posterior, weights, psi, means if posterior.model.is_linear else modes, means),
        design.margins,
        Marginals(weights, means @ combinations, variances, skewness),
        covariance.transformed(transform),
        total,
        design.name,
    )


def _corrected_mean(at: AtMode) -> FloatArray:
    if at.curvature is None:
        return at.mode.coef
    columns, factor = at.in_memory.columns, at.observed_factor
    by_row = at.curvature.observed_slope * columns.row_variances(factor)
    return at.mode.coef - factor.solve(columns.transpose_times(by_row)) / 2


def _skewness(at: AtMode, combinations: FloatArray) -> FloatArray:
    """Of a'x for each column a."""
    assert at.curvature is not None
    solved, columns = at.observed_factor.solve(combinations), at.in_memory.columns
    solved /= np.sqrt(np.maximum(np.einsum("ij,ij->j", solved, combinations), 1e-300))
    skewness = np.zeros(solved.shape[1])
    for rows in row_blocks(columns.n, len(skewness)):
        covariances = columns.take(rows) @ solved
        skewness -= at.curvature.observed_slope[rows] @ (covariances * covariances * covariances)
    return skewness


class _Grid:
    """Even steps along each element of ψ, spreading from the peaks for as long as the posterior matters.

    Iteration gives points with the logarithms of their shares of ∫p(ψ, y) dψ. After that, `margins` are known.
    """

    name = "a grid"
    size = 0  # not known in advance

    def __init__(self, peaks: Sequence[Point]) -> None:
        self.peaks, self.peak = peaks, peaks[0]
        curvatures = np.max([np.diag(peak.hessian) for peak in peaks], axis=0)
        self.steps = np.minimum(GRID_STEPS[len(curvatures)] / np.sqrt(np.abs(curvatures)), LONGEST_STEP)
        self.heights: dict[tuple[int, ...], float] = {}

    def __iter__(self) -> Iterator[tuple[Point, float]]:
        centre, log_volume = self.peak.theta, float(np.log(self.steps).sum())
        queue = deque((np.rint((p.theta - centre) / self.steps).astype(int), p.laplace.mode.coef) for p in self.peaks)
        directions = np.vstack([np.eye(len(centre), dtype=int), -np.eye(len(centre), dtype=int)])
        while queue:
            cell, start = queue.popleft()
            if (key := tuple(cell.tolist())) not in self.heights:
                point = self.peak.posterior.try_at(centre + cell * self.steps, start)
                self.heights[key] = -point.value if point else -math.inf
                if point and point.matters_beside(self.peak):
                    queue.extend((neighbour, point.laplace.mode.coef) for neighbour in cell + directions)
                    yield point, log_volume - point.value

    @property
    def margins(self) -> tuple[Margin, ...]:
        """From the sums over the grid's slices."""
        masses, margins = np.exp(np.array([*self.heights.values()]) + self.peak.value), []
        for k, cells in enumerate(np.array([*self.heights]).T):
            sums = np.bincount(cells - cells.min(), masses)
            filled = np.flatnonzero(sums)
            psi = self.peak.theta[k] + (filled + cells.min()) * self.steps[k]
            margins.append(Margin.through(self.peak.posterior, k, psi, np.log(sums[filled])))
        return tuple(margins)


class _Composite:
    """In normal scores: the centre, and on one sphere the ends of the axes and a fraction of a cube's corners.

    The weights give a normal distribution its exact variance, and are corrected by the posterior's ratio to it.
    """

    name = "a central composite design"

    def __init__(self, peaks: Sequence[Point]) -> None:
        self.peak, self.scores = peaks[0], NormalScores.around(peaks)
        count = len(self.peak.theta)
        axes = math.sqrt(count) * np.eye(count)
        self.points = RADIUS * np.vstack([np.zeros(count), axes, -axes, fractional_factorial(count)])
        self.size = len(self.points)
        self.visited: list[tuple[FloatArray, float]] = []

    def __iter__(self) -> Iterator[tuple[Point, float]]:
        values, vectors = np.linalg.eigh(self.scores.correlation)
        root, log_volume = (vectors * np.sqrt(values)) @ vectors.T, float(np.log(2 * math.pi * values).sum()) / 2
        for z in self.points:
            psi, log_slope = self.scores.psi(root @ z)
            if point := self.peak.posterior.try_at(psi, self.peak.laplace.mode.coef):
                weight = 1 / (RADIUS**2 * (self.size - 1)) if z.any() else 1 - 1 / RADIUS**2
                log_weight = math.log(weight) + log_volume + float(z @ z) / 2 + log_slope - point.value
                self.visited.append((root @ z, log_weight))
                yield point, log_weight

    @property
    def margins(self) -> tuple[Margin, ...]:
        """Their shapes come from the posterior's ridges, and their places from the design."""
        scores, log_weights = zip(*self.visited, strict=True)
        means = special.softmax(log_weights) @ np.array(scores)
        return tuple(margin.moved(mean) for margin, mean in zip(self.scores.margins, means, strict=True))


def fractional_factorial(count: int) -> FloatArray:
    """Rows of ±1 in which every product of up to four columns sums to zero (resolution V), from Walsh functions."""
    chosen: list[int] = []
    for _ in range(count):
        aliases = {a ^ b ^ c for a, b, c in combinations([0, 0, 0, *chosen], 3)}
        chosen.append(min(set(range(len(aliases) + 1)) - aliases))
    runs = np.arange(2 ** max(chosen).bit_length())
    return np.where(np.bitwise_count(runs[:, None] & chosen) % 2, -1.0, 1.0)
