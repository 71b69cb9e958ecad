"""Mixtures of multivariate normal distributions."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelkit.numerics.arrays import FloatArray, IntArray, row_blocks


@dataclass(frozen=True)
class Normals:
    """Σ πₖ·N(μₖ, Σₖ), with K components in d dimensions. A stack of mixtures has one more axis, in front."""

    weights: FloatArray  # K
    means: FloatArray  # K × d
    covariances: FloatArray  # K × d × d

    @property
    def sds(self) -> FloatArray:
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))

    @staticmethod
    def stack(mixtures: "list[Normals]") -> "Normals":
        parts = zip(*((each.weights, each.means, each.covariances) for each in mixtures), strict=True)
        return Normals(*map(np.array, parts))

    def take(self, components: IntArray | np.intp) -> "Normals":
        """Some components; of a stack, some of its mixtures."""
        return Normals(self.weights[components], self.means[components], self.covariances[components])

    def marginal(self, columns: list[int]) -> "Normals":
        """The mixture of some of the variables."""
        return Normals(self.weights, self.means[:, columns], self.covariances[:, columns][:, :, columns])

    @cached_property
    def _whitening(self) -> tuple[FloatArray, FloatArray]:
        """For each component L⁻¹, where LL' = Σ, and the log of π times the normal's constant."""
        roots, d = np.linalg.cholesky(self.covariances), self.means.shape[-1]
        log_root_det = np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)
        return np.linalg.inv(roots), np.log(self.weights) - log_root_det - d / 2 * math.log(2 * math.pi)

    def log_terms(self, points: FloatArray) -> FloatArray:
        """log πₖ·N(xᵢ; μₖ, Σₖ), with a row for each component and a column for each point."""
        inverse_roots, log_constants = self._whitening
        deviations = np.ascontiguousarray(points.T) - self.means[..., None]
        white = inverse_roots * deviations if points.shape[1] == 1 else inverse_roots @ deviations
        terms: FloatArray = np.einsum("...dn,...dn->...n", white, white)
        terms *= -0.5
        terms += log_constants[..., None]
        return terms

    def membership(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Bayes's rule: P(component k | xᵢ), laid out as `log_terms`, and the log density at each point."""
        terms = self.log_terms(points)
        largest = terms.max(axis=-2)
        terms -= largest[..., None, :]
        np.exp(np.maximum(terms, -700, out=terms), out=terms)  # an exponential that underflows is slow
        totals = terms.sum(axis=-2)
        terms /= totals[..., None, :]
        return terms, largest + np.log(totals)

    def blocks(self, n: int) -> list[slice]:
        """Blocks of points whose terms stay in the cache."""
        return list(row_blocks(n, self.means.size, least=64))

    def density(self, points: FloatArray) -> FloatArray:
        density = np.empty(len(points))
        for rows in self.blocks(len(points)):
            density[rows] = exponentials(self.log_terms(points[rows])).sum(axis=0)
        return density


def exponentials(logs: FloatArray) -> FloatArray:
    """exp, without the slow arithmetic of numbers that underflow."""
    return np.asarray(np.exp(logs, out=np.zeros_like(logs), where=logs > -700))


def stick_weights(shares: FloatArray) -> FloatArray:
    """The pieces of a stick of length 1, when each share in turn is broken off what is left. The rest comes last."""
    return np.asarray(np.append(shares, 1) * np.append(1, np.cumprod(1 - shares)))
