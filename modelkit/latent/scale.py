"""The scale φ: the part of the likelihood that depends on it alone, and its estimates."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammaln

from modelkit.families.family import Family, Gamma, Gaussian, InverseGaussian, Outcome
from modelkit.families.irls import Working
from modelkit.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Saturated:
    """lₛ(φ), the log likelihood where μ = y. Any fit's log likelihood is lₛ(φ) − deviance/(2φ)."""

    family: Family
    n: int  # the rows whose weight is not zero
    constant: float  # the part that is free of φ
    weights: FloatArray  # for the gamma family, the distinct ones
    counts: FloatArray  # and how often each occurs

    @staticmethod
    def of(family: Family, outcome: Outcome) -> "Saturated":
        n = outcome.count()
        rows = outcome if n == len(outcome.y) else outcome.take(outcome.weights > 0)
        weights, counts = np.unique(rows.weights if isinstance(family, Gamma) else [], return_counts=True)
        return Saturated(family, n, _constant(family, rows) if n else 0.0, weights, counts.astype(float))

    def log_likelihood(self, scale: float) -> float:
        """For a quasi family, the extended quasi-likelihood."""
        if isinstance(self.family, Gamma):
            shape = self.weights / scale
            return self.constant + float(self.counts @ (shape * np.log(shape) - shape - gammaln(shape)))
        return self.constant - self.n * math.log(scale) / 2

    def best_scale(self, penalised_deviance: float, integrated: int) -> float:
        """The φ that maximises the marginal likelihood, with `integrated` flat coefficients integrated out."""
        if self.family.scale_is_known:
            return 1.0
        scale = max(penalised_deviance / (self.n - integrated), 1e-300)
        if isinstance(self.family, Gamma) and scale > 1e-8:  # below that, the gamma is normal
            for _ in range(50):
                shape = self.weights / scale
                scale = penalised_deviance / (
                    2 * float(self.counts @ (shape * (np.log(shape) - digamma(shape)))) - integrated
                )
        return scale


def _constant(family: Family, rows: Outcome) -> float:
    if family.scale_is_known:
        return float(family.log_density(rows, rows.y, 1.0).sum())
    if isinstance(family, Gamma):
        return -float(np.log(rows.y).sum())
    if family.has_likelihood and not isinstance(family, Gaussian | InverseGaussian):
        raise NotImplementedError(f"How the {family.name} likelihood depends on its scale is not written here.")
    jacobian = -1.5 * np.log(rows.y).sum() if isinstance(family, InverseGaussian) else 0
    normaliser = len(rows.y) * math.log(2 * math.pi) if family.has_likelihood else 0
    return float(np.log(rows.weights).sum() - normaliser) / 2 + float(jacobian)


def pearson_sums(family: Family, outcome: Outcome, working: Working) -> tuple[float, float]:
    """Pearson's χ², and Σ V'·(y − μ)/V over the rows that count."""
    residuals, variance = outcome.y - working.mu, family.variance(working.mu)
    skew = np.sum((family.variance_slopes(working.mu)[0] * residuals / variance)[outcome.weights > 0])
    return float(np.sum(outcome.weights * residuals**2 / variance)), float(skew)


def fletcher_scale(pearson: float, skew: float, n: int, df_resid: float) -> float:
    """Pearson's estimate, with the correction for skewness of Fletcher (2012, Biometrika 99, 230-237)."""
    return pearson / df_resid / (1 + max(skew / n, -0.9))
