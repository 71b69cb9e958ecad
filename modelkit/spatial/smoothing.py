"""Kernel estimators of the variogram: γ(h) = ½ Σ K((d − h)/b)·Δ² / Σ K((d − h)/b) over the pairs.

d is a pair's distance and Δ its difference. The bandwidth b is a constant, or else at each lag h the least that
takes in a given number of pairs.
"""

import math
from collections.abc import Callable

import numpy as np

from modelkit.errors import ModelError
from modelkit.numerics.arrays import FloatArray
from modelkit.spatial.pairs import SitePairs

# Each kernel with K(0) = 1, and the number of bandwidths beyond which it is 0.
KERNELS: dict[str, tuple[Callable[[FloatArray], FloatArray], float]] = {
    "box": (np.ones_like, 1),
    "epanechnikov": (lambda t: np.maximum(1 - t**2, 0), 1),
    "gaussian": (lambda t: np.exp(-(t**2) / 2), 8),
}
MOST_SITES_LISTED = 2000  # the pairs of more sites are first gathered in narrow bins
NARROW_BINS = 2**15
STRATA = 24  # of equal weight, whose mean distances stand for those in a window


def smoothed(pairs: SitePairs, lags: FloatArray, kernel: str, bandwidth: float, neighbors: int | None) -> FloatArray:
    """Rows over the lags: the sum of the weights, the weighted sum of Δ², the bandwidth, and the strata's distances."""
    too_few = ModelError(f"There are fewer pairs than neighbors={neighbors}. Ask for fewer.")
    if neighbors and neighbors > math.comb(len(pairs.sites), 2):
        raise too_few
    weigh, support = KERNELS[kernel]
    widest = 2 * float(pairs.sites.corners().distance.max())
    reach, bandwidths = min(lags[-1] + support * bandwidth, widest), np.full(len(lags), bandwidth)
    counts, distance, squares = _by_distance(pairs, reach)
    while neighbors:
        bandwidths = np.array([_taking_in(neighbors, lag, distance, counts) for lag in lags])
        if reach >= widest or (lags + support * bandwidths).max() <= reach:
            break
        reach = min(2 * reach, widest)
        counts, distance, squares = _by_distance(pairs, reach)
    if np.isinf(bandwidths).any():
        raise too_few
    sums = []
    for lag, b in zip(lags, bandwidths, strict=True):
        margin = support * b + 1e-12 * (lag + b)  # the window is closed at both ends, whatever the rounding
        window = slice(*np.searchsorted(distance, [lag - margin, lag + margin]))
        weights = weigh((distance[window] - lag) / (b or 1.0))
        shares = weights * counts[window]
        sums.append([shares.sum(), weights @ squares[window], b, *_strata(distance[window], shares)])
    return np.transpose(sums)


def _strata(distance: FloatArray, weights: FloatArray) -> FloatArray:
    """The mean of the rising distances in each of STRATA parts of equal weight."""
    below, moments = np.cumsum(np.append(0, weights)), np.cumsum(np.append(0, weights * distance))
    return np.asarray(np.diff(np.interp(np.linspace(0, below[-1], STRATA + 1), below, moments)) * STRATA / below[-1])


def _by_distance(pairs: SitePairs, reach: float) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Numbers of pairs, their distances and their sums of Δ², by rising distance."""
    if len(pairs.sites) > MOST_SITES_LISTED:
        sums = pairs.binned(reach, reach / NARROW_BINS)
        counts, distances, squares = sums[:, sums[0] > 0]
        return counts, distances / counts, squares
    _, distance, squares = pairs.listed(reach)
    order = np.argsort(distance)
    return np.ones(len(order)), distance[order], squares[order]


def _taking_in(neighbors: int, lag: float, distance: FloatArray, counts: FloatArray) -> float:
    """How far from `lag` the distance of the k-th nearest pair lies; infinite if there are fewer pairs."""
    middle = int(np.searchsorted(distance, lag))
    around = slice(max(middle - neighbors, 0), middle + neighbors)
    gaps = np.abs(distance[around] - lag)
    order = np.argsort(gaps)
    enough = np.searchsorted(np.cumsum(counts[around][order]), neighbors)
    return float(gaps[order[enough]]) if enough < len(order) else np.inf
