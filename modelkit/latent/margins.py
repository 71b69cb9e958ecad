"""The posterior of each hyperparameter alone, and coordinates in which their joint posterior is nearly normal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from modelkit.latent.hyperposterior import LEAST_CURVATURE, Hyperposterior, Point
from modelkit.numerics.arrays import FloatArray

FINE_POINTS = 1000
LONGEST_STEP = 1.0  # in a log precision; a gamma prior's cliff is about as wide
MOST_STEPS = 60
SCORES = np.linspace(-3.2, 3.2, 129)


@dataclass(frozen=True)
class Margin:
    """The distribution of one log precision, as probabilities on a fine and even grid."""

    points: FloatArray
    probabilities: FloatArray

    @staticmethod
    def through(posterior: Hyperposterior, k: int, psi: FloatArray, log_density: FloatArray) -> "Margin":
        """From the log density of ψₖ at some rising values. The prior is known, so only the rest is interpolated."""
        from scipy.interpolate import CubicSpline

        points = np.linspace(psi[0], psi[-1], FINE_POINTS)
        logs = CubicSpline(psi, log_density - posterior.log_priors(psi, k))(points) + posterior.log_priors(points, k)
        return Margin(points, special.softmax(logs))

    def quantiles(self, probabilities: FloatArray) -> FloatArray:
        return np.interp(probabilities, self._below, self.points)

    def moved(self, score: float) -> "Margin":
        """The distribution under which this one's normal score has the mean `score` instead of 0."""
        tilted = self.probabilities * np.exp(score * special.ndtri(np.clip(self._below, 1e-9, 1 - 1e-9)))
        return Margin(self.points, tilted / tilted.sum())

    @property
    def _below(self) -> FloatArray:
        return np.cumsum(self.probabilities) - self.probabilities / 2

    def variance_moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of exp(−ψ)."""
        variances = np.exp(-self.points)
        mean = float(self.probabilities @ variances)
        return mean, mean * math.sqrt(self.probabilities @ (variances / mean - 1) ** 2)


def profile_margin(peaks: Sequence[Point], k: int) -> Margin:
    """Follow the posterior's ridge along ψₖ, past all peaks, and integrate across it by Laplace's method."""
    peak, covariance = peaks[0], peaks[0].covariance
    path = [(peak.theta[k], _across(peak, k))]
    for sign in (-1, 1):
        point, step = peak, sign * min(1.2 * math.sqrt(covariance[k, k]), LONGEST_STEP)
        move = covariance[k] / covariance[k, k] * step
        for _ in range(MOST_STEPS):
            trial = peak.posterior.try_at(point.theta + move, point.laplace.mode.coef)
            if trial is None:
                break
            trial = trial.climb(held=k, tolerance=0.01).point
            point, move = trial, trial.theta - point.theta
            path.append((point.theta[k], _across(point, k)))
            if not point.matters_beside(peak) and all(sign * (point.theta[k] - other.theta[k]) > 0 for other in peaks):
                break
    return Margin.through(peak.posterior, k, *np.transpose(sorted(path)))


def _across(point: Point, k: int) -> float:
    """The log of the posterior's integral over all but ψₖ, up to a constant, from a point near the ridge."""
    others = np.arange(len(point.theta)) != k
    values, vectors = np.linalg.eigh(point.hessian[others][:, others])
    curvatures = np.maximum(values, LEAST_CURVATURE)
    return float(np.sum((point.gradient[others] @ vectors) ** 2 / curvatures - np.log(curvatures)) / 2 - point.value)


@dataclass(frozen=True)
class NormalScores:
    """Coordinates u that have standard normal margins: ψₖ is the quantile of its margin at Φ(uₖ).

    Between the tabulated scores and beyond them the map is linear.
    """

    margins: tuple[Margin, ...]
    correlation: FloatArray  # of u, judged by the curvature at the peak

    @staticmethod
    def around(peaks: Sequence[Point]) -> "NormalScores":
        covariance = peaks[0].covariance
        sd = np.sqrt(np.diag(covariance))
        return NormalScores(tuple(profile_margin(peaks, k) for k in range(len(sd))), covariance / np.outer(sd, sd))

    @cached_property
    def _table(self) -> FloatArray:
        return np.reshape([margin.quantiles(special.ndtr(SCORES)) for margin in self.margins], (-1, len(SCORES)))

    def psi(self, u: FloatArray) -> tuple[FloatArray, float]:
        """ψ, and log|∂ψ/∂u|."""
        cells, each = np.searchsorted(SCORES[1:-1], u), np.arange(len(u))
        left = self._table[each, cells]
        slopes = (self._table[each, cells + 1] - left) / (SCORES[1] - SCORES[0])
        return left + slopes * (u - SCORES[cells]), float(np.log(slopes).sum())
