"""What a term may learn from a partitioned column. All of it is exact.

One pass gives the moments and a tally. If the tally had to be thinned, quantiles and polynomials take a second.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from modelkit.errors import ModelError
from modelkit.formula.known import Known
from modelkit.numerics.arrays import FloatArray
from modelkit.partitioned.summaries import Moments, Tally


class PartitionedKnown(Known):
    """`add_up(work)` is a pass that adds up `work(values)`, for each partition's values that are not missing."""

    def __init__(self, moments: Moments, tally: Tally, add_up: Callable[[Callable[[FloatArray], Any]], Any]) -> None:
        self._moments, self._tally, self._add_up = moments, tally, add_up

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

        count, below, brackets = self._add_up(bracketed)
        return np.array([near.at(rank) for near, rank in zip(brackets, probs * (count - 1) - below, strict=True)])

    def recurrence(self, degree: int) -> dict[str, Any]:
        """Gauss's rule of degree + 1 points has all the moments that matter, so it can stand for a partition."""
        centre, spread = self.mean(), np.sqrt(self.variance(0))
        if self._tally.is_exact:
            points, weights = (self._tally.values - centre) / spread, self._tally.counts
        else:
            points, weights = np.hstack(self._add_up(lambda x: [_gauss_rule((x - centre) / spread, degree + 1)]))
        alpha, beta = _lanczos(points, weights, degree + 1)
        return {"alpha": dict(enumerate(alpha)), "norms2": dict(enumerate(np.cumprod([self.count(), *beta**2])))}


def _gauss_rule(x: FloatArray, size: int) -> FloatArray:
    """A row of points and a row of weights (Golub and Welsch)."""
    points, counts = np.unique(x, return_counts=True)
    if len(points) <= size:
        return np.array([points, counts])
    nodes, vectors = eigh_tridiagonal(*_lanczos(points, counts.astype(float), size))
    return np.array([nodes, len(x) * vectors[0] ** 2])


def _lanczos(points: FloatArray, weights: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
    """α and β in x·pₖ = βₖ₋₁pₖ₋₁ + αₖpₖ + βₖpₖ₊₁, for the first `size` orthonormal polynomials."""
    basis, beta = np.empty((size, len(points))), np.empty(size - 1)
    basis[0] = np.sqrt(weights / weights.sum())
    for k in range(1, size):
        left = points * basis[k - 1]
        for _ in range(2):  # once more, for what rounding left
            left -= basis[:k] @ left @ basis[:k]
        beta[k - 1] = np.linalg.norm(left)
        basis[k] = left / beta[k - 1]
    return basis**2 @ points, beta
