"""Rules that choose a bandwidth from a sorted sample. All are derived for the Gaussian kernel, as in R."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermeval

from modelkit.errors import warn
from modelkit.estimators.density.histogram import Bins
from modelkit.estimators.density.kernels import KERNELS
from modelkit.estimators.density.sums import ShortLine, linear_bins
from modelkit.numerics.arrays import FloatArray
from modelkit.timeseries.correlogram import lagged_products

EXACT_VALUES = 500  # up to which every pair is kept
MOST_BINS = 2**21
LOWEST, HIGHEST = 0.01, 8.0  # the bandwidths that are searched, as multiples of nrd0
GAUSSIAN = KERNELS["gaussian"]


@dataclass(frozen=True)
class PairDistances:
    """The distances between the values, in units of nrd0: in rising order, each with its number of ordered pairs."""

    n: int
    distances: FloatArray
    counts: FloatArray
    candidates: FloatArray  # rising bandwidths that these distances resolve

    @staticmethod
    def of(ordered: FloatArray, unit: float) -> "PairDistances":
        n, values = len(ordered), (ordered - ordered[len(ordered) // 2]) / unit
        if n <= EXACT_VALUES:
            distances, counts = np.unique(np.subtract.outer(values, values)[np.tril_indices(n, -1)], return_counts=True)
            return PairDistances(n, distances, 2.0 * counts, np.geomspace(LOWEST, HIGHEST, 70))
        line = ShortLine.of(values, 5 * HIGHEST)
        step = max(LOWEST / 4, line.length / MOST_BINS)
        positions, lags = line.position(values) / step, int(10 * HIGHEST / step)
        products = lagged_products(linear_bins(positions, int(line.length / step) + 2), lags)
        split = float(np.sum(positions % 1 * (1 - positions % 1)))
        products[:2] -= [n - 2 * split, split]  # what each value gives with itself
        products[1:] *= 2
        return PairDistances(n, step * np.arange(lags + 1), products, np.geomspace(4 * step, HIGHEST, 70))

    def total(self, h: float, derivative: int = 0) -> float:
        """Σ φₕ(xᵢ − xⱼ) over i ≠ j, or the same of an even derivative of the normal density φₕ."""
        near = np.searchsorted(self.distances, 12 * h)
        return float(self.counts[:near] @ _normal(self.distances[:near], h, derivative))

    def total_with_self(self, h: float, derivative: int = 0) -> float:
        return self.total(h, derivative) + self.n * float(_normal(np.zeros(1), h, derivative)[0])


def _normal(x: FloatArray, h: float, derivative: int) -> FloatArray:
    return np.asarray(hermeval(x / h, [0] * derivative + [1]) * GAUSSIAN.shape(x / h) / h ** (derivative + 1))


def spread(ordered: FloatArray, normal_iqr: float = 1.34) -> float:
    """The lesser of the standard deviation and IQR/1.34; the former if half the values are the same."""
    size, (lower, upper) = float(ordered[-1] - ordered[0]), np.quantile(ordered, [0.25, 0.75])
    sd = size * float(np.std((ordered - lower) / size, ddof=1))  # scaled, so that the squares cannot overflow
    return min(sd, float(upper - lower) / normal_iqr) or sd


def rule_of_thumb(ordered: FloatArray) -> float:
    """Silverman's 0.9·spread·n^(−1/5), R's nrd0."""
    return 0.9 * spread(ordered) * math.pow(len(ordered), -1 / 5)


def sheather_jones(ordered: FloatArray) -> float:
    """The h that solves h⁵ = ‖K‖² / (n‖f''‖²), with ‖f''‖² estimated at a pilot bandwidth that depends on h."""
    from scipy.optimize import brentq

    n, unit = len(ordered), rule_of_thumb(ordered)
    pairs, scale = PairDistances.of(ordered, unit), spread(ordered, 1.349) / unit

    def roughness(pilot: float, order: int) -> float:
        """The squared norm of the density's derivative of this order."""
        return (-1.0) ** order * pairs.total_with_self(pilot, 2 * order) / (n * (n - 1))

    ratio = roughness(1.24 * scale * n ** (-1 / 7), 2) / roughness(1.23 * scale * n ** (-1 / 9), 3)

    def excess(h: float) -> float:
        pilot = 1.357 * ratio ** (1 / 7) * h ** (5 / 7)
        return h - math.pow(GAUSSIAN.roughness / (n * roughness(pilot, 2)), 1 / 5)

    upper = HIGHEST
    for lower in pairs.candidates[-2::-1]:
        if excess(lower) < 0 <= excess(upper):
            return unit * brentq(excess, lower, upper, xtol=1e-12)
        upper = lower
    warn(
        "The Sheather-Jones equation has no solution here, perhaps because of ties. The bandwidth is nrd0's instead.",
        "bandwidth-replaced",
    )
    return unit


def cross_validated(ordered: FloatArray) -> float:
    """The h that minimises ∫ f̂² − (2/n) Σ f̂₋ᵢ(xᵢ), an unbiased estimate of the integrated squared error + const."""
    from scipy.optimize import minimize_scalar

    n, unit = len(ordered), rule_of_thumb(ordered)
    pairs, tied = PairDistances.of(ordered, unit), _tied_pairs(ordered)

    def criterion(h: float) -> float:
        return pairs.total_with_self(math.sqrt(2) * h) / n**2 - 2 * pairs.total(h) / (n * (n - 1))

    # As h falls to 0, only ties are left in the sums, and the criterion runs to −∞ if they outweigh the rest.
    collapses = (n + tied) / math.sqrt(2) / n**2 < 2 * tied / (n * (n - 1))
    best = _lowest_dip(pairs.candidates, criterion, collapses)
    if best is None:
        return unit
    bounds = pairs.candidates[best - 1], pairs.candidates[best + 1]
    return unit * float(minimize_scalar(criterion, bounds=bounds, options={"xatol": 1e-9}).x)


def reference_width(ordered: FloatArray) -> float:
    """The bin width that is best for normal data, 3.49·spread·n^(−1/3) (Scott's rule, with nrd0's spread)."""
    return 3.49 * spread(ordered) * math.pow(len(ordered), -1 / 3)


def cross_validated_width(ordered: FloatArray, origin: float) -> float:
    """The bin width of least cross-validation criterion, among 300 from 1/30 to 4 times the reference width."""
    n, reference = len(ordered), reference_width(ordered)
    widths = reference * np.geomspace(1 / 30, 4, 300)
    if (n + 1) * (n + _tied_pairs(ordered)) > 2 * n**2:
        warn(
            "Ties drive the cross-validated bin width to zero, so it is that of bandwidth='nrd0' instead.",
            "bandwidth-replaced",
        )
        return reference
    return float(min(widths, key=lambda width: Bins(origin, width, ordered[0]).cross_validation(ordered)))


def _tied_pairs(ordered: FloatArray) -> float:
    runs = np.diff(np.flatnonzero(np.diff(ordered)), prepend=-1, append=len(ordered) - 1).astype(float)
    return float(runs @ (runs - 1))


def _lowest_dip(candidates: FloatArray, criterion: Callable[[float], float], collapses: bool) -> int | None:
    """The local minimum to use. One far below nrd0 often comes from a few close pairs, and so is the last resort."""
    scores = np.array([criterion(h) for h in candidates])
    dips = np.flatnonzero((scores[1:-1] < scores[:-2]) & (scores[1:-1] <= scores[2:])) + 1
    if collapses or not len(dips):
        cause = "Ties drive the cross-validated bandwidth to zero" if collapses else "Cross-validation has no minimum"
        instead = "the largest local minimum" if len(dips) else "that of nrd0"
        warn(f"{cause}, so the bandwidth is {instead} instead. Check the plot, or give a number.", "bandwidth-replaced")
        return int(dips[-1]) if len(dips) else None
    usual = dips[candidates[dips] > 0.1]
    dips = usual if len(usual) else dips
    return int(dips[scores[dips].argmin()])


RULES = {"nrd0": rule_of_thumb, "sj": sheather_jones, "ucv": cross_validated}
