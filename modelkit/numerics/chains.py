"""Whether Markov chains have mixed: Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021, Bayesian Analysis 16).

Each function takes the draws of one quantity, a chain to a row. Chains are cut in halves, so that a drift shows as a
difference between chains, and values are replaced by the normal scores of their ranks, so that heavy tails do no harm.
"""

import math

import numpy as np
from scipy import special

from modelkit.numerics.arrays import FloatArray


def split_rhat(draws: FloatArray) -> float:
    """Near 1 if the half chains agree in both location and spread."""
    halves = _halves(draws)
    return float(np.fmax(_rhat(_normal_scores(halves)), _rhat(_normal_scores(np.abs(halves - np.median(draws))))))


def bulk_size(draws: FloatArray) -> float:
    """The number of independent draws that would locate the middle of the distribution as well."""
    return _effective_size(_normal_scores(_halves(draws)))


def tail_size(draws: FloatArray) -> float:
    """The same for the 5% and the 95% point, whichever is worse."""
    halves = _halves(draws)
    low, high = (_effective_size(1.0 * (halves <= point)) for point in np.quantile(draws, [0.05, 0.95]))
    return float(np.fmin(low, high))


def _halves(draws: FloatArray) -> FloatArray:
    chains = np.atleast_2d(draws)
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(values: FloatArray) -> FloatArray:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2  # ties share their mean rank
    return np.asarray(special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[which].reshape(values.shape))


def _variances(chains: FloatArray) -> tuple[float, float]:
    """The variance within chains, and an estimate of the target's that errs on the large side until they have mixed."""
    within = float(chains.var(axis=1, ddof=1).mean())
    return within, within * (1 - 1 / chains.shape[1]) + float(chains.mean(axis=1).var(ddof=1))


def _rhat(chains: FloatArray) -> float:
    within, total = _variances(chains)
    return math.sqrt(total / within) if within else math.inf if total else math.nan


def _effective_size(chains: FloatArray) -> float:
    """Geyer's estimate: sum the autocorrelations in pairs, for as long as the pairs are positive, and made to fall."""
    length, (within, total) = chains.shape[1], _variances(chains)
    if not total:
        return math.nan
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum.mean(axis=0))[: length - length % 2] / length
    correlations = np.append(1, 1 - (within - covariances[1:]) / total)
    pairs = np.minimum.accumulate(correlations.reshape(-1, 2).sum(axis=1))
    return chains.size / max(2 * float(pairs[pairs > 0].sum()) - 1, 1 / math.log10(chains.size))
