"""The upper tail of a weighted sum of independent χ² variables."""

import math

import numpy as np

from modelkit.numerics.arrays import FloatArray

STEP = 0.05  # of the trapezoid rule, whose error falls exponentially with 1 / STEP


def mixture_pvalue(statistic: float, weights: FloatArray, df: float = math.inf) -> float:
    """P(Σ wᵢχ²₁ > statistic·χ²_df/df), for positive weights; with infinite `df`, P(Σ wᵢχ²₁ > statistic).

    The tail is the integral of M(s)/(2πi·s) along a path from c − i∞ to c + i∞, where M is the moment generating
    function of the difference. Through the saddle point nothing cancels, so a tiny tail keeps its digits.
    """
    if not (statistic > 0 and weights.size):
        return math.nan if math.isnan(statistic) else 1.0
    if math.isinf(statistic):
        return 0.0
    bound, weights = statistic / weights.max(), weights / weights.max()

    def log_integrand(s: np.ndarray) -> np.ndarray:
        right = s * bound if math.isinf(df) else df / 2 * np.log1p(2 * s * bound / df)
        return np.asarray(-np.log1p(-2 * np.outer(s, weights)).sum(axis=1) / 2 - right - np.log(s))

    candidates = 0.5 / (1 + np.exp(np.linspace(-18, 12, 1000)))  # between the pole at 0 and the branch point at 1/2
    saddle = candidates[np.argmin(log_integrand(candidates))]
    width = 1 / math.sqrt(np.sum(2 * (weights / (1 - 2 * saddle * weights)) ** 2) + 1 / saddle**2)
    u = np.arange(STEP / 2, 40, STEP)
    path = saddle + width * (1j * np.sinh(u) + (np.cosh(u) - 1) / 2)  # bent to the right, where exp(−s·bound) dies out
    slope = width * (1j * np.cosh(u) + np.sinh(u) / 2)
    return float(np.clip(np.sum(np.exp(log_integrand(path)) * slope).imag * STEP / np.pi, 0, 1))
