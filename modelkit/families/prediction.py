"""Limits for a new observation.

Its variance is the family's plus that of the estimated mean. The limits are quantiles of a distribution of the
family's shape with that larger variance. For counts it is the negative binomial: a Poisson whose mean is uncertain.
"""

import numpy as np
from scipy import special

from modelkit.families.family import Family, Gamma, Gaussian, Poisson
from modelkit.numerics.arrays import FloatArray


def prediction_limits(family: Family, mu: FloatArray, variance: FloatArray, critical: float) -> FloatArray:
    """The lower limits and the upper ones, with the tail areas that a normal has beyond ±`critical`."""
    if isinstance(family, Gaussian):
        return mu + np.outer([-critical, critical], np.sqrt(variance))
    from scipy import stats

    if isinstance(family, Poisson):
        size = mu**2 / np.maximum(variance - mu, 1e-10 * mu)
        shape = stats.nbinom(size, size / (size + mu))
    elif isinstance(family, Gamma):
        shape = stats.gamma(mu**2 / variance, scale=variance / mu)
    else:
        shape = stats.invgauss(variance / mu**2, scale=mu**3 / variance)
    tail = special.ndtr(-critical)
    return np.array([shape.ppf(tail), shape.isf(tail)])
