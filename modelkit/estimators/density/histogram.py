"""The histogram as an estimate of a density."""

from dataclasses import dataclass

import numpy as np

from modelkit.numerics.arrays import FloatArray

FUZZ = 1e-7  # of a bin's width: 0.1 + 0.2 lies on the edge at 0.3


@dataclass(frozen=True)
class Bins:
    """Bin k is (origin + (k − 1)·width, origin + k·width].

    As in R, the first bin is closed on the left too. It starts at the origin, unless the least value is below that.
    """

    origin: float
    width: float
    least: float

    def number(self, points: FloatArray) -> FloatArray:
        position, lowest = ((x - self.origin) / self.width for x in (points, min(self.origin, self.least)))
        return np.where(np.abs(position - lowest) <= FUZZ, np.floor(lowest + FUZZ) + 1, np.ceil(position - FUZZ))

    def density(self, ordered: FloatArray, points: FloatArray) -> FloatArray:
        """The share of the sorted sample in each point's bin, over the width."""
        sample, asked = self.number(ordered), self.number(points)
        counts = np.searchsorted(sample, asked, "right") - np.searchsorted(sample, asked, "left")
        return counts / (len(ordered) * self.width)

    def outline(self, ordered: FloatArray) -> FloatArray:
        """Points just to either side of each edge of a bin that is not empty."""
        filled = np.unique(self.number(ordered))
        edges = np.union1d(filled - 1, filled)
        return np.asarray(self.origin + self.width * np.add.outer(edges, [-1e-3, 1e-3]).ravel())

    def cross_validation(self, ordered: FloatArray) -> float:
        """∫ f̂² − (2/n) Σ f̂₋ᵢ(xᵢ), which is (2 − (n + 1) Σ pₖ²) / ((n − 1)·width) for the bins' shares pₖ."""
        n, (first, last) = len(ordered), self.number(ordered[[0, -1]])
        if last - first < n:
            edges = self.origin + self.width * (np.arange(first, last) + FUZZ)
            below = np.searchsorted(ordered, edges, "right")
        else:
            below = np.flatnonzero(np.diff(self.number(ordered))) + 1
        shares = np.diff(below, prepend=0, append=n) / n
        return float(2 - (n + 1) * shares @ shares) / ((n - 1) * self.width)
