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
        return np.array([mu - critical * np.sqrt(variance), mu + critical * np.sqrt(variance)])
    from scipy import stats

    levels = special.ndtr(np.array([[-critical], [critical]]))
    if isinstance(family, Poisson):
        size = mu**2 / np.maximum(variance - mu, 1e-10 * mu)
        return np.asarray(stats.nbinom.ppf(levels, size, size / (size + mu)))
    if isinstance(family, Gamma):
        return np.asarray(stats.gamma.ppf(levels, mu**2 / variance, scale=variance / mu))
    return np.asarray(stats.invgauss.ppf(levels, variance / mu**2, scale=mu**3 / variance))
