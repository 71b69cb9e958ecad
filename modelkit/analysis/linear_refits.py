"""A least-squares fit solved again for many resamples at once.

Let the columns Z = √W·X·T be orthonormal, and e be the weighted residuals. A resample that holds row i cᵢ times has
the coefficients β + Tδ, where (Z'CZ)·δ = Z'Ce. Z'CZ is near the identity, whatever the units and the condition of X,
and is linear in the counts: one matrix product gives it for a whole batch of resamples.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from modelkit.analysis.resampling import Units
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.numerics.least_squares import LeastSquares, least_squares
from modelkit.results.base import Results
from modelkit.results.linear import SumsOfSquares
from modelkit.results.regression import RegressionResults

MOST_VALUES = 2**24  # in any one array: 128 MB
BATCH_VALUES = 2**20
LARGEST_INVERSE = 1e5  # of Z'CZ; beyond it a resample has all but lost a column, and needs a fit of its own
MANY_COLUMNS = 40  # from which each resample is cheaper solved by itself


class Solved(NamedTuple):
    """One row for each resample."""

    steps: FloatArray  # δ
    inverses: FloatArray | None  # (Z'CZ)⁻¹, unless there are many columns
    rss: FloatArray
    doubtful: BoolArray


def is_plain_least_squares(fit: Results) -> bool:
    """Whether the estimates are just those of least squares. A plug-in may well return LinearResults of other ones."""
    if not isinstance(fit, RegressionResults) or fit.find(SumsOfSquares) is None:
        return False
    design = fit.design
    plain = least_squares(design.matrix, design.y_less_offset, design.weights).estimates
    return np.array_equal(plain, fit.parameters.estimates, equal_nan=True)


@dataclass(frozen=True)
class LinearRefits:
    fit: RegressionResults
    solution: LeastSquares
    units: Units

    @staticmethod
    def of(fit: Results, units: Units) -> "LinearRefits | None":
        """None unless the fit is least squares and Z is small enough. Many levels are cheaper swept out, fit by fit."""
        squares = fit.find(SumsOfSquares)
        if not (squares and isinstance(fit, RegressionResults)) or squares.solution.unscaled.diagonal is not None:
            return None
        if not (fit.parameters.rank > 0 and fit.df_resid > 0 and fit.design.n * fit.parameters.rank <= MOST_VALUES):
            return None
        return LinearRefits(fit, squares.solution, units) if is_plain_least_squares(fit) else None

    @property
    def transform(self) -> FloatArray:
        """T"""
        return self.solution.unscaled.root

    @property
    def is_wide(self) -> bool:
        return self.solution.rank >= MANY_COLUMNS

    @cached_property
    def root_weights(self) -> FloatArray:
        weights = self.fit.design.weights
        return np.ones(len(self.units.rows)) if weights is None else np.sqrt(weights[self.units.rows])

    @cached_property
    def joined(self) -> FloatArray:
        """[Z e] on the units' rows."""
        columns = np.column_stack([self.fit.design.matrix @ self.transform, self.fit.response.residuals()])
        return columns[self.units.rows] * self.root_weights[:, None]

    @cached_property
    def _products(self) -> FloatArray | None:
        """For each row, the products of all pairs of columns of [Z e]; None if there are too many to keep."""
        n, width = self.joined.shape
        if self.is_wide or n * width * (width + 1) / 2 > MOST_VALUES:
            return None
        first, second = np.triu_indices(width)
        return self.joined[:, first] * self.joined[:, second]

    def batch_sizes(self, count: int) -> Iterator[int]:
        n, width = self.joined.shape
        size = max(BATCH_VALUES // max(n, width**2), 1)
        return (min(size, count - start) for start in range(0, count, size))

    def counts(self, draws: list[IntArray]) -> FloatArray:
        """How often each draw holds each of the units' rows."""
        counts = np.empty((len(draws), len(self.units.rows)))
        for row, draw in zip(counts, draws, strict=True):
            row[:] = self.units.times_drawn(draw)
        return counts

    def solve(self, counts: FloatArray) -> Solved:
        cross = self._cross_products(counts)
        if self.is_wide:
            steps, rss, doubtful = map(np.array, zip(*map(_solve_by_cholesky, cross), strict=True))
            return Solved(steps, None, rss, doubtful)
        gram, right, total = cross[:, :-1, :-1], cross[:, :-1, -1], cross[:, -1, -1]
        inverses = np.linalg.inv(gram + 1e-14 * np.eye(gram.shape[1]))  # a ridge as small as rounding, so none raises
        steps = np.einsum("bij,bj->bi", inverses, right)
        rss = total - np.einsum("bi,bi->b", steps, right)
        trusted = (np.abs(inverses).max(axis=(1, 2)) < LARGEST_INVERSE) & (rss > 1e-6 * total)
        return Solved(steps, inverses, rss, ~trusted)

    def _cross_products(self, counts: FloatArray) -> FloatArray:
        """[Z e]'C[Z e] for each row of counts."""
        width = self.joined.shape[1]
        cross = np.empty((len(counts), width, width))
        if self._products is not None:
            first, second = np.triu_indices(width)
            cross[:, first, second] = cross[:, second, first] = counts @ self._products
            return cross
        for matrix, count in zip(cross, counts, strict=True):
            rows = np.flatnonzero(count)
            drawn = self.joined.take(rows, axis=0)
            drawn *= np.sqrt(count[rows, None])
            np.matmul(drawn.T, drawn, out=matrix)
        return cross


def _solve_by_cholesky(cross: FloatArray) -> tuple[FloatArray, float, bool]:
    """δ, the residual sum of squares and whether they are doubtful, from the triangular factor of [Z e]'C[Z e]."""
    triangle, failed = lapack.dpotrf(cross)
    factor = np.asfortranarray(triangle[:-1, :-1])
    # Told that the matrix has norm 1, LAPACK's estimate of the reciprocal condition is 1/‖inverse‖.
    if failed or lapack.dpocon(factor, 1.0)[0] * LARGEST_INVERSE < 1:
        return np.zeros(len(factor)), 0.0, True
    return lapack.dtrtrs(factor, triangle[:-1, -1])[0], triangle[-1, -1] ** 2, False
