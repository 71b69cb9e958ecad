"""All that a term may learn from a column of numbers."""

from typing import Any, TypeAlias

import numpy as np

from modelkit.errors import ModelError
from modelkit.numerics.arrays import FloatArray

Memory: TypeAlias = dict[str, Any]


class Known:
    """Statistics of the values that are not missing."""

    def __init__(self, x: FloatArray) -> None:
        self._values = x[~np.isnan(x)]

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

    def recurrence(self, degree: int) -> dict[str, Any]:
        """formulaic's state for the orthogonal polynomials in (x − mean)/sd. Left empty, formulaic fills it in."""
        return {}

    def mean(self) -> float:
        return self.total() / self.count()

    def variance(self, ddof: int) -> float:
        return self.squares(self.mean()) / (self.count() - ddof or np.nan)


def known(memory: Memory, x: FloatArray) -> Known:
    """What there is to learn from. If `x` is only a part of the column, the memory holds a Known for the whole."""
    whole: Known = memory.pop("known", None) or Known(x)
    if not whole.count():
        raise ModelError("all of the column's values are missing.")
    return whole
