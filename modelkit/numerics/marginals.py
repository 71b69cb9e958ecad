"""The posterior distributions of many quantities, each a mixture of normals that may be skewed or have no spread."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from modelkit.numerics.arrays import FloatArray, IntArray

NODES = 11  # of Gauss and Hermite's rule
LARGEST_SKEWNESS = 1.0  # beyond it, a component would end within three standard deviations of its mean
GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Marginals:
    """A row for each component and a column for each quantity. Draws are components of equal weight and variance 0.

    A skewed component is mean + sd·(exp(cz − c²/2) − 1)/√(exp(c²) − 1) for a normal z. Its skewness is about 3c.
    """

    weights: FloatArray  # of the components; they sum to 1
    means: FloatArray
    variances: FloatArray | None = None
    skewness: FloatArray | None = None

    @staticmethod
    def evenly(means: FloatArray, variances: FloatArray | None = None) -> "Marginals":
        return Marginals(np.full(len(means), 1 / len(means)), means, variances)

    @property
    def mean(self) -> FloatArray:
        return np.asarray(self.weights @ self.means)

    @property
    def sd(self) -> FloatArray:
        between = (self.means - self.mean) ** 2
        return np.asarray(np.sqrt(self.weights @ (between if self.variances is None else between + self.variances)))

    def shifted(self, offset: FloatArray) -> "Marginals":
        return replace(self, means=self.means + offset)

    def with_noise(self, variance: FloatArray) -> "Marginals":
        """With independent normal noise added."""
        if not variance.any():
            return self
        total = np.broadcast_to(variance if self.variances is None else self.variances + variance, self.means.shape)
        if self.skewness is None or self.variances is None:
            return replace(self, variances=total)
        return replace(self, variances=total, skewness=self.skewness * (self.variances / (total + 1e-300)) ** 1.5)

    def nodes(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Pairs of weights and values, such that E f = Σ weights @ f(values)."""
        if self.variances is None:
            yield self.weights, self.means
            return
        points, weights = np.polynomial.hermite_e.hermegauss(NODES)
        for z, weight in zip(points, weights / weights.sum(), strict=True):
            yield weight * self.weights, self._at(z)

    def quantiles(self, probabilities: FloatArray) -> FloatArray:
        """A row for each probability."""
        if self.variances is None:
            return np.asarray(np.quantile(self.means, probabilities, axis=0))
        return np.array([self._quantile(probability) for probability in probabilities])

    def spread_evenly(self, count: int) -> FloatArray:
        """`count` rows that stand for the distributions as draws would, but are the same each time."""
        if self.variances is None:
            return self.means
        steps = np.arange(count) + 0.5
        chosen = np.searchsorted(np.cumsum(self.weights), steps / count)
        return self.part(chosen, slice(None))._at(special.ndtri(steps * GOLDEN % 1)[:, None])

    def part(self, rows: IntArray | slice, columns: IntArray | slice) -> "Marginals":
        variances, skewness = (
            None if values is None else np.broadcast_to(values, self.means.shape)[rows, columns]
            for values in (self.variances, self.skewness)
        )
        return Marginals(self.weights[rows], self.means[rows, columns], variances, skewness)

    def _shape(self) -> tuple[FloatArray, FloatArray]:
        """c, and √(exp(c²) − 1) with its sign."""
        assert self.skewness is not None
        c = np.copysign(np.clip(np.abs(self.skewness), 1e-8, LARGEST_SKEWNESS) / 3, self.skewness)
        return c, np.copysign(np.sqrt(np.expm1(c**2)), c)

    def _at(self, z: FloatArray | float) -> FloatArray:
        """Each component's value at the normal score z."""
        assert self.variances is not None
        if self.skewness is not None:
            c, size = self._shape()
            z = np.expm1(c * z - c**2 / 2) / size
        return np.asarray(self.means + np.sqrt(self.variances) * z)

    def _cdf_and_density(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        assert self.variances is not None
        slope = 1 / np.sqrt(self.variances + 1e-300)
        z = (point - self.means) * slope
        if self.skewness is not None:
            c, size = self._shape()
            growth = np.maximum(size * z, 1e-15 - 1)
            z, slope = np.log1p(growth) / c + c / 2, slope * size / (c * (1 + growth))
        return self.weights @ special.ndtr(z), self.weights @ (slope * np.exp(-(z**2) / 2)) / math.sqrt(2 * math.pi)

    def _quantile(self, probability: float) -> FloatArray:
        """By Newton's method, with bisection where a step leaves the bracket."""
        own = self._at(float(special.ndtri(probability)))
        low, high, point = own.min(axis=0), own.max(axis=0), self.weights @ own
        enough, unsettled = 1e-7 * np.minimum(self.sd, high - low), np.arange(len(point))
        for _ in range(80):
            at = point[unsettled]
            below, density = self.part(slice(None), unsettled)._cdf_and_density(at)
            low, high = np.where(below < probability, at, low), np.where(below < probability, high, at)
            ahead = at - (below - probability) / np.maximum(density, 1e-300)
            point[unsettled] = np.where((low <= ahead) & (ahead <= high), ahead, (low + high) / 2)
            moving = np.abs(point[unsettled] - at) > enough[unsettled]
            unsettled, low, high = unsettled[moving], low[moving], high[moving]
            if not moving.any():
                break
        return np.asarray(point)
