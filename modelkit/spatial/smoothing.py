"""Kernel estimators of the variogram: γ(h) = ½ Σ K((d − h)/b)·Δ² / Σ K((d − h)/b) over the pairs.

d is a pair's distance and Δ its difference. The bandwidth b is a constant, or else at each lag h the least that
takes in a given number of pairs.
"""

from collections.abc import Callable

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.spatial.pairs import Pairs

# Each kernel with K(0) = 1, and the number of bandwidths beyond which it is 0.
KERNELS: dict[str, tuple[Callable[[FloatArray], FloatArray], float]] = {
    "box": (np.ones_like, 1),
    "epanechnikov": (lambda t: np.maximum(1 - t**2, 0), 1),
    "gaussian": (lambda t: np.exp(-(t**2) / 2), 8),
}
MOST_SITES_LISTED = 2000  # the pairs of more sites are first gathered in narrow bins
NARROW_BINS = 2**15


def smoothed(pairs: Pairs, lags: FloatArray, kernel: str, bandwidth: float, neighbors: int | None) -> FloatArray:
    """Three rows over the lags: the sum of the weights, the weighted sum of Δ², and the bandwidth."""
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
    sums = []
    for lag, b in zip(lags, bandwidths, strict=True):
        margin = support * b + 1e-12 * (lag + b)  # the window is closed at both ends, whatever the rounding
        window = slice(*np.searchsorted(distance, [lag - margin, lag + margin]))
        weights = weigh((distance[window] - lag) / (b or 1.0))
        sums.append([weights @ counts[window], weights @ squares[window], b])
    return np.transpose(sums)


def _by_distance(pairs: Pairs, reach: float) -> tuple[FloatArray, FloatArray, FloatArray]:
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
