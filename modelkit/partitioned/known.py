"""What a term may learn from a partitioned column. All of it is exact.

One pass gives the moments and a tally. If the tally had to be thinned, quantiles and polynomials take a second.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from modelkit.errors import ModelError
from modelkit.formula.known import Known, lanczos
from modelkit.numerics.arrays import FloatArray
from modelkit.partitioned.summaries import Moments, Tally


class PartitionedKnown(Known):
    """`add_up(work)` is a pass that adds up `work(values)`, for each partition's values that are not missing."""

    def __init__(self, moments: Moments, tally: Tally, missing: int, add_up: Callable[..., Any]) -> None:
        self._moments, self._tally, self.has_missing, self._add_up = moments, tally, missing > 0, add_up

    def add_up(self, work: Callable[[FloatArray], Any]) -> Any:
        return self._add_up(work)

    def count(self) -> int:
        return int(self._moments.weight)

    def total(self) -> float:
        return self._moments.total

    def squares(self, centre: float) -> float:
        return self._moments.about(centre)

    def ends(self) -> FloatArray:
        return self._tally.values[[0, -1]]

    def distinct(self, enough: int) -> int:
        return len(self._tally.values)

    def quantiles(self, probs: FloatArray, low: float = -np.inf, high: float = np.inf) -> FloatArray:
        """The tally brackets each quantile, and the second pass brings the few values in the bracket."""
        if not ((probs >= 0) & (probs <= 1)).all():
            raise ModelError("the probabilities must lie between 0 and 1.")
        tally = self._tally.within(low, high)
        if tally.is_exact or not probs.size:
            return tally.quantiles(probs)
        ranks, margin = probs * (tally.size - 1), 3 * tally.slack + 2
        edges = np.concatenate([[low], tally.values, [high]])
        ends = np.concatenate([[0], np.cumsum(tally.counts)])
        lower, upper = (edges[np.searchsorted(ends, ranks + side * margin, side="right")] for side in (-1, 1))

        def bracketed(values: FloatArray) -> tuple[int, np.ndarray, tuple[Tally, ...]]:
            ordered = np.sort(values[(values >= low) & (values <= high)])
            starts, stops = np.searchsorted(ordered, lower), np.searchsorted(ordered, upper, side="right")
            inside = (Tally.of(ordered[a:b], may_thin=False) for a, b in zip(starts, stops, strict=True))
            return len(ordered), starts, tuple(inside)

        count, below, brackets = self.add_up(bracketed)
        return np.array([near.at(rank) for near, rank in zip(brackets, probs * (count - 1) - below, strict=True)])

    def recurrence(self, degree: int) -> tuple[FloatArray, FloatArray]:
        """Gauss's rule of degree + 1 points has all the moments that matter, so it can stand for a partition."""
        centre, spread = self.mean(), np.sqrt(self.variance(0))
        if self._tally.is_exact:
            points, weights = (self._tally.values - centre) / spread, self._tally.counts
        else:
            points, weights = np.hstack(self.add_up(lambda x: [_gauss_rule((x - centre) / spread, degree + 1)]))
        return lanczos(points, weights, degree + 1)


def _gauss_rule(x: FloatArray, size: int) -> FloatArray:
    """A row of points and a row of weights (Golub and Welsch)."""
    points, counts = np.unique(x, return_counts=True)
    if len(points) <= size:
        return np.array([points, counts])
    nodes, vectors = eigh_tridiagonal(*lanczos(points, counts.astype(float), size))
    return np.array([nodes, len(x) * vectors[0] ** 2])
