"""The negative binomial's θ by maximum likelihood, with the means held fixed."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from modelkit.families.family import Outcome
from modelkit.numerics.arrays import FloatArray

LARGEST_RATIO = 1e6  # of θ to the largest mean; beyond it the counts are Poisson to six digits


class ThetaLikelihood:
    """The log likelihood as a function of θ. Its gamma functions are evaluated once for each distinct count."""

    def __init__(self, outcome: Outcome) -> None:
        self._y, self._weights = outcome.y, outcome.weights
        self._counts, positions = np.unique(outcome.y, return_inverse=True)
        self._frequencies = np.bincount(positions, outcome.weights)

    def derivatives(self, theta: float, mu: FloatArray) -> tuple[float, float]:
        """The score ∂ℓ/∂θ and the observed information −∂²ℓ/∂θ²."""
        first, second = _gamma_differences(self._counts, theta)
        excess = (self._y - mu) / (theta + mu)
        score = self._frequencies @ first + np.sum(self._weights * (np.log1p(excess) - excess))
        curvature = self._frequencies @ second + np.sum(self._weights * excess**2 / (theta + self._y))
        return float(score), -float(curvature)

    def maximise(self, mu: FloatArray, start: float | None = None) -> float:
        start = start or rough_theta(self.excess(mu) / float(self._weights.sum()))
        return best_theta(lambda theta: self.derivatives(theta, mu), largest_theta(mu), start)

    def excess(self, mu: FloatArray) -> float:
        """Σ w·(y/μ − 1)²"""
        return float(self._weights @ (self._y / mu - 1) ** 2)


def rough_theta(excess: float) -> float:
    """A start, from the excess for each unit of weight."""
    return 1 / max(excess, 1e-3)


def best_theta(derivatives: Callable[[float], tuple[float, float]], largest: float, start: float) -> float:
    """Newton's method on log θ inside a shrinking bracket. It stops at `largest` if ℓ rises that far."""
    low, high = math.log(1e-10), math.log(largest)
    position = min(max(math.log(start), low), high)
    for _ in range(200):
        theta = math.exp(position)
        score, information = derivatives(theta)
        low, high = (position, high) if score > 0 else (low, position)
        curvature = theta * information - score
        step = min(max(score / curvature, -2), 2) if curvature > 0 else math.copysign(2, score)
        if abs(step) < 1e-7:
            return math.exp(position + step)
        if high - low < 1e-10:
            break
        position = position + step if low < position + step < high else (low + high) / 2
    return math.exp(position)


def largest_theta(mu: FloatArray) -> float:
    """The θ that stands for infinity."""
    return LARGEST_RATIO * max(float(mu.max()), 1.0)


def _gamma_differences(y: FloatArray, theta: float) -> tuple[FloatArray, FloatArray]:
    """f(y + θ) − f(θ) for f(x) = ψ(x) − log x, and for its derivative. For large θ a series avoids cancellation."""
    if theta < 1000:
        first = special.digamma(y + theta) - special.digamma(theta) - np.log1p(y / theta)
        return first, special.polygamma(1, y + theta) - special.polygamma(1, theta) + y / (theta * (y + theta))

    def difference(power: int) -> FloatArray:
        return np.asarray(np.expm1(-power * np.log1p(y / theta)) / theta**power)

    first = -difference(1) / 2 - difference(2) / 12 + difference(4) / 120
    return first, difference(2) / 2 + difference(3) / 6 - difference(5) / 30
