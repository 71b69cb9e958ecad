"""The sum of a kernel over a sample: term by term, or on a grid when there are too many terms."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from modelkit.estimators.density.kernels import Kernel
from modelkit.numerics.arrays import BLOCK_VALUES, FloatArray, IntArray, require_memory

EXACT_TERMS = 2e7
BINNED_REACH = 8.0  # bandwidths, at which the Gaussian kernel has fallen to 1e-14 of its peak


@dataclass(frozen=True)
class ShortLine:
    """The real line without the stretches that are far from every value, so that outliers cost a grid little."""

    starts: FloatArray  # the least value of each run of values
    ends: FloatArray  # and its greatest
    offsets: FloatArray  # where each run's least value lies on the short line
    margin: float

    @staticmethod
    def of(ordered: FloatArray, margin: float) -> "ShortLine":
        breaks = np.flatnonzero(np.diff(ordered) > 2 * margin)
        starts, ends = ordered[np.append(0, breaks + 1)], ordered[np.append(breaks, -1)]
        lengths = ends - starts + 2 * margin
        return ShortLine(starts, ends, np.cumsum(lengths) - lengths + margin, margin)

    @property
    def length(self) -> float:
        return float(self.offsets[-1] + (self.ends[-1] - self.starts[-1]) + self.margin)

    def position(self, points: FloatArray) -> FloatArray:
        """Where the points lie on the short line; −1 for those in a stretch that is left out."""
        run = np.maximum(np.searchsorted(self.starts - self.margin, points, "right") - 1, 0)
        along = points - self.starts[run]
        is_near = (along >= -self.margin) & (points - self.ends[run] <= self.margin)
        return np.where(is_near, along + self.offsets[run], -1)


def linear_bins(positions: FloatArray, size: int) -> FloatArray:
    """Counts at 0, 1, …, size − 1. Each value is shared by its two neighbours, the nearer getting more."""
    below = positions.astype(np.intp)
    share = positions - below
    return np.asarray(np.bincount(below, 1 - share, size) + np.bincount(below + 1, share, size), dtype=float)


def kernel_density(ordered: FloatArray, points: FloatArray, kernel: Kernel, h: float) -> FloatArray:
    """Σᵢ K((x − xᵢ)/h) / (nh) at each point x, for a sorted sample."""
    by_size = np.argsort(points)  # searching is several times quicker in order
    rising = points[by_size]
    first, counts = _windows(ordered, rising, kernel.reach * h)
    if not kernel.binning_error:
        sums: FloatArray = counts * kernel(np.zeros(1))
    elif counts.sum() <= EXACT_TERMS:
        sums = _exact_sums(ordered, rising, first, counts, kernel, h)
    else:
        line = ShortLine.of(ordered, (min(kernel.reach, BINNED_REACH) + 0.1) * h)
        if counts.sum() <= 10 * line.length / h * kernel.bins:  # a bandwidth so small that the grid is no shorter
            sums = _exact_sums(ordered, rising, first, counts, kernel, h)
        else:
            sums = np.where(counts > 0, _binned_sums(ordered, rising, line, kernel, h), 0)
    density = np.empty(len(points))
    density[by_size] = sums / (len(ordered) * h)
    return density


def binning_bound(ordered: FloatArray, kernel: Kernel, h: float) -> float:
    """The most by which a binned density can be off: each term within reach of a point may be."""
    width = 2 * (min(kernel.reach, BINNED_REACH) + 0.1) * h
    most = int((np.searchsorted(ordered, ordered + width, "right") - np.arange(len(ordered))).max())
    return kernel.binning_error * float(kernel(np.zeros(1))[0]) / h * most / len(ordered)


def _windows(ordered: FloatArray, points: FloatArray, reach: float) -> tuple[IntArray, IntArray]:
    """For each point, the first value within reach and the number of them."""
    reaches = np.maximum(reach, np.spacing(np.abs(points)))  # or rounding hides a far outlier from itself
    first = np.searchsorted(ordered, points - reaches, "right")
    return first, np.searchsorted(ordered, points + reaches, "left") - first


def _exact_sums(
    ordered: FloatArray, points: FloatArray, first: IntArray, counts: IntArray, kernel: Kernel, h: float
) -> FloatArray:
    sums, before = np.zeros(len(points)), np.cumsum(counts) - counts
    edges = np.append(np.flatnonzero(np.diff(before // BLOCK_VALUES, prepend=-1)), len(points))
    for block in map(slice, edges[:-1], edges[1:]):
        point = np.repeat(np.arange(block.stop - block.start), counts[block])
        value = np.arange(len(point)) + (first[block] - (before[block] - before[block.start]))[point]
        terms = kernel((points[block][point] - ordered[value]) / h)
        sums[block] = np.bincount(point, terms, block.stop - block.start)
    return sums


def _binned_sums(ordered: FloatArray, points: FloatArray, line: ShortLine, kernel: Kernel, h: float) -> FloatArray:
    step, half = h / kernel.bins, math.ceil(min(kernel.reach, BINNED_REACH) * kernel.bins)
    size = int(line.length / step) + 2
    require_memory(8 * size, f"The grid for a bandwidth of {h:.3g}", "Use a larger one, or predict fewer rows.")
    counts = linear_bins(line.position(ordered) / step, size)
    weights, padded = kernel(np.arange(-half, half + 1) / kernel.bins), fft.next_fast_len(size + 2 * half, real=True)
    on_grid = fft.irfft(fft.rfft(counts, padded) * fft.rfft(weights, padded), padded)[half : half + size]
    return np.asarray(np.interp(line.position(points) / step, np.arange(size), np.maximum(on_grid, 0), 0, 0))
