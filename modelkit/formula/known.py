"""All that a term may learn from a column of numbers."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from modelkit.errors import ModelError
from modelkit.numerics.arrays import FloatArray

Memory: TypeAlias = dict[str, Any]


class Known:
    """Statistics of the values that are not missing."""

    def __init__(self, x: FloatArray) -> None:
        self._values = x[~np.isnan(x)]
        self.has_missing = len(self._values) < len(x)

    def add_up(self, work: Callable[[FloatArray], Any]) -> Any:
        """`work(values)`, for a sum over the values."""
        return work(self._values)

    def count(self) -> int:
        return len(self._values)

    def total(self) -> float:
        return float(self._values.sum())

    def squares(self, centre: float) -> float:
        """Σ (x − centre)²"""
        return float(np.sum((self._values - centre) ** 2))

    def ends(self) -> FloatArray:
        """The least and the greatest."""
        return np.array([self._values.min(), self._values.max()])

    def distinct(self, enough: int) -> int:
        """The number of distinct values, which need not be counted beyond `enough`."""
        at_first = len(np.unique(self._values[:1000]))
        return at_first if at_first >= enough else len(np.unique(self._values))

    def quantiles(self, probs: FloatArray, low: float = -np.inf, high: float = np.inf) -> FloatArray:
        """Of the values from `low` to `high`."""
        return np.asarray(np.quantile(self._values[(self._values >= low) & (self._values <= high)], probs))

    def recurrence(self, degree: int) -> tuple[FloatArray, FloatArray]:
        """That of the orthonormal polynomials in (x − mean)/sd."""
        standard = (self._values - self.mean()) / np.sqrt(self.variance(0))
        return lanczos(standard, np.ones(len(standard)), degree + 1)

    def mean(self) -> float:
        return self.total() / self.count()

    def trimmed_mean(self, share: float) -> float:
        """Without this share of the values at each end. Clipped, each of those adds the nearest value that stays."""
        count = self.count()
        cut = min(int(count * share), (count - 1) // 2)
        if cut == 0:
            return self.mean()
        low, high = self.quantiles(np.array([cut, count - 1 - cut]) / (count - 1))
        return float((self.add_up(lambda x: np.clip(x, low, high).sum()) - cut * (low + high)) / (count - 2 * cut))

    def variance(self, ddof: float) -> float:
        return self.squares(self.mean()) / (self.count() - ddof if self.count() > ddof else np.nan)


def known(memory: Memory, x: FloatArray) -> Known:
    """What there is to learn from. If `x` is a part of a column, the memory lends a Known for each whole in turn."""
    whole: Known = memory["lent"].pop(0) if memory.get("lent") else Known(np.atleast_1d(x))
    if not whole.count():
        raise ModelError("all of the column's values are missing.")
    return whole


def lanczos(points: FloatArray, weights: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
    """α and β in x·pₖ = βₖ₋₁pₖ₋₁ + αₖpₖ + βₖpₖ₊₁, for the first `size` orthonormal polynomials."""
    basis, alpha, beta = np.empty((size, len(points))), np.zeros(size), np.empty(size - 1)
    basis[0] = np.sqrt(weights / weights.sum())
    for k in range(size):
        left = points * basis[k]
        alpha[k] = left @ basis[k]
        if k + 1 < size:
            for _ in range(2):  # once more, for what rounding left
                left -= basis[: k + 1] @ left @ basis[: k + 1]
            beta[k] = np.linalg.norm(left)
            basis[k + 1] = left / beta[k]
    return alpha, beta
