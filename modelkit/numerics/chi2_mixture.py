"""The upper tail of a weighted sum of independent χ² variables."""

import math

import numpy as np

from modelkit.numerics.arrays import FloatArray

BENDS = (0.5, 0.15, 0, -0.15, -0.5)  # of the path; which way the integrand dies out depends on the weights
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

    candidates = 0.5 / (1 + np.exp(np.linspace(-18, 12, 300)))  # between the pole at 0 and the branch point at 1/2
    saddle = candidates[np.argmin(log_integrand(candidates))]
    width = 1 / math.sqrt(np.sum(2 * (weights / (1 - 2 * saddle * weights)) ** 2) + 1 / saddle**2)
    u = np.arange(0, 40, STEP)

    def along(bend: float) -> tuple[float, float]:
        """The error of the integral on one hyperbola, judged by the rule of twice the step; and the integral."""
        path = saddle + width * (1j * np.sinh(u) + bend * (np.cosh(u) - 1))
        slope = width * (1j * np.cosh(u) + bend * np.sinh(u))
        with np.errstate(all="ignore"):
            terms = (np.exp(log_integrand(path)) * slope).imag * STEP / np.pi
            terms[0] /= 2
            error = abs(terms[::2].sum() - terms[1::2].sum()) + 1e-15 * np.abs(terms).sum()
            return (float(error), float(terms.sum())) if np.isfinite(error) else (math.inf, math.nan)

    tried = []
    for bend in BENDS:
        tried.append(along(bend))
        if tried[-1][0] < 1e-9 * tried[-1][1]:
            break
    return float(np.clip(min(tried)[1], 0, 1))
