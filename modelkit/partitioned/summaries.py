"""Summaries of a column that add up over partitions."""

from dataclasses import dataclass

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.results.response import Quartiles

MOST_DISTINCT = 100_000  # values that a tally holds


@dataclass(frozen=True)
class Moments:
    """Σw, Σwx and Σw(x − mean)². The squares of parts add up, with those between the parts' means."""

    weight: float
    total: float
    squares: float

    @staticmethod
    def of(x: FloatArray, weights: FloatArray | None = None) -> "Moments":
        weight, total = (len(x), x.sum()) if weights is None else (weights.sum(), np.sum(weights * x))
        deviations = (x - total / (weight or 1)) ** 2
        return Moments(
            float(weight), float(total), float(np.sum(deviations if weights is None else weights * deviations))
        )

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, gap = self.weight + other.weight, self.mean - other.mean
        between = gap * gap * self.weight * other.weight / weight
        return Moments(weight, self.total + other.total, self.squares + other.squares + between)

    @property
    def mean(self) -> float:
        return self.total / self.weight

    def about(self, centre: float) -> float:
        """Σw(x − centre)²"""
        gap = self.mean - centre
        return self.squares + self.weight * gap * gap


@dataclass(frozen=True)
class Tally:
    """The distinct values (or rows of values) in rising order, and how often each occurs.

    Beyond MOST_DISTINCT values it is thinned to even steps in rank, and each value that goes is counted with the next
    that stays. The least and the greatest always stay, and no rank is out by more than `slack`.
    """

    values: FloatArray
    counts: FloatArray
    slack: float = 0.0
    may_thin: bool = True

    @staticmethod
    def of(values: FloatArray, may_thin: bool = True) -> "Tally":
        ordered = np.sort(values) if values.ndim == 1 else values[_order(values)]
        return Tally(ordered, np.ones(len(values)), 0.0, may_thin)._compacted()

    def __add__(self, other: "Tally") -> "Tally":
        values, counts = np.concatenate([self.values, other.values]), np.concatenate([self.counts, other.counts])
        order = _order(values)
        return Tally(values[order], counts[order], self.slack + other.slack, self.may_thin)._compacted()

    def _compacted(self) -> "Tally":
        if not len(self.values):
            return self
        differs = (self.values[1:] != self.values[:-1]).reshape(len(self.values) - 1, self.values[0].size).any(axis=1)
        tally = self._keeping(np.flatnonzero(np.append(differs, True)), 0.0)
        if len(tally.values) <= MOST_DISTINCT or not self.may_thin:
            return tally
        # A value with very many ties is one step, so that it does not crowd out all the others.
        ranks = np.cumsum(np.minimum(tally.counts, tally.size / MOST_DISTINCT))
        step = float(ranks[-1]) / (MOST_DISTINCT - 2)
        stays = np.diff(np.floor(ranks / step), prepend=-1) > 0
        stays[-1] = True
        return tally._keeping(np.flatnonzero(stays), step)

    def _keeping(self, positions: np.ndarray, slack: float) -> "Tally":
        counts = np.diff(np.cumsum(self.counts)[positions], prepend=0)
        return Tally(self.values[positions], counts, self.slack + slack, self.may_thin)

    @property
    def size(self) -> float:
        return float(self.counts.sum())

    @property
    def is_exact(self) -> bool:
        return not self.slack

    def evened(self) -> "Tally":
        """If it has been thinned, a tenth as many values whose steps in rank are even, and not only about so."""
        if self.is_exact:
            return self
        ranks = np.cumsum(np.minimum(self.counts, 10 * self.size / MOST_DISTINCT))
        wanted = np.linspace(ranks[0], ranks[-1], MOST_DISTINCT // 10 + 1)
        return self._keeping(np.unique(np.searchsorted(ranks, wanted)), 0.0)

    def within(self, low: float, high: float) -> "Tally":
        inside = (self.values >= low) & (self.values <= high)
        return Tally(self.values[inside], self.counts[inside], self.slack)

    def at(self, ranks: FloatArray) -> FloatArray:
        """The values at ranks from 0, interpolated as in R's quantile."""
        ends = np.cumsum(self.counts)
        below, above = (self.values[np.searchsorted(ends, side(ranks), side="right")] for side in (np.floor, np.ceil))
        return np.where(above > below, below + ranks % 1 * (above - below), below)

    def quartiles(self) -> Quartiles:
        return Quartiles(self.quantiles(np.linspace(0, 1, 5)), self.is_exact)

    def quantiles(self, probs: FloatArray) -> FloatArray:
        return self.at(probs * (self.size - 1))


def _order(values: FloatArray) -> np.ndarray:
    return np.argsort(values, kind="stable") if values.ndim == 1 else np.lexsort(values.T[::-1])
