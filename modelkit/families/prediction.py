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


def mixed_count_limits(means: FloatArray, trials: FloatArray | None, alpha: float) -> FloatArray:
    """The limits of Poisson counts, or of proportions of `trials`, whose mean is any of the values in a column."""
    edges = np.unique(np.rint(special.ndtr(np.linspace(-4, 4, 101)) * len(means)).astype(int))
    sizes = np.diff(edges)  # of strata, which are finest in the tails
    means = np.add.reduceat(np.sort(means, axis=0), edges[:-1], axis=0) / sizes[:, None]
    whole = None if trials is None else np.rint(trials)
    limits = []
    for level in (alpha / 2, 1 - alpha / 2):
        low = np.full(means.shape[1], -1.0)
        high = np.ceil(np.minimum(1.01 * means[-1] + 10 * np.sqrt(means[-1]) + 20, 1e15)) if whole is None else whole
        while (is_open := high - low > 1).any():  # bisection for the first count at which the level is reached
            count = np.where(is_open, (low + high) // 2, high)
            below = special.pdtr(count, means) if whole is None else special.betaincc(count + 1, whole - count, means)
            reached = sizes @ below >= level * edges[-1]
            low, high = np.where(is_open & ~reached, count, low), np.where(reached, count, high)
        limits.append(high)
    return np.asarray(np.array(limits) / (1 if whole is None else whole))
