"""Square roots R = LL' of correlation matrices. L⁻¹ turns correlated errors into independent ones.

Each root uses the form of its matrix, so that none is written out for more than one small group. `columns` is always
an n-by-k array with its rows in the panel's order, and is quickest in Fortran order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from modelkit.correlation.panel import Panel, TimeLags
from modelkit.numerics import arma
from modelkit.numerics.arma_gaps import Gaps
from modelkit.numerics.arrays import FloatArray, IntArray


class CorrelationRoot(ABC):
    """The whitening interface. A LinAlgError says that the matrix is not positive definite."""

    @abstractmethod
    def whiten(self, columns: FloatArray) -> tuple[FloatArray, float]:
        """L⁻¹·columns, and log |R|."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: int) -> FloatArray:
        """A column of the `n` errors, normal with variance 1 and the correlation R."""


class IdentityRoot(CorrelationRoot):
    def whiten(self, columns: FloatArray) -> tuple[FloatArray, float]:
        return columns, 0.0

    def draw(self, rng: np.random.Generator, n: int) -> FloatArray:
        return rng.standard_normal((n, 1))


@dataclass(frozen=True)
class TriangularRoot(CorrelationRoot):
    """The Cholesky factor of a matrix that the user wrote out."""

    lower: FloatArray

    def whiten(self, columns: FloatArray) -> tuple[FloatArray, float]:
        white = linalg.solve_triangular(self.lower, columns, lower=True, check_finite=False)
        return white, 2 * float(np.log(np.diag(self.lower)).sum())

    def draw(self, rng: np.random.Generator, n: int) -> FloatArray:
        return self.lower @ rng.standard_normal((n, 1))


@dataclass(frozen=True)
class MarkovRoot(CorrelationRoot):
    """eᵢ = rᵢ·eᵢ₋₁ + √(1 − rᵢ²)·zᵢ, where rᵢ depends on the gap before row i and is 0 where a group starts."""

    gaps: TimeLags
    by_gap: FloatArray

    def _by_row(self) -> tuple[FloatArray, FloatArray]:
        r, of_row = np.append(self.by_gap, 0), self.gaps.of_row
        return r[of_row], np.sqrt(1 - r**2)[of_row]

    def whiten(self, columns: FloatArray) -> tuple[FloatArray, float]:
        r, spread = self._by_row()
        white = np.array(columns, order="F")
        white[1:] -= r[1:, None] * columns[:-1]
        white /= spread[:, None]
        return white, float(self.gaps.counts @ np.log1p(-(self.by_gap**2)))

    def draw(self, rng: np.random.Generator, n: int) -> FloatArray:
        return self.accumulate(self._by_row()[1][:, None] * rng.standard_normal((n, 1)))

    def accumulate(self, columns: FloatArray) -> FloatArray:
        """sᵢ = xᵢ + rᵢ·sᵢ₋₁, which is Σ Rᵢⱼxⱼ over j ≤ i."""
        band = np.ones((2, len(columns)), order="F")
        band[1, :-1] = np.append(-self.by_gap, 0)[self.gaps.of_row[1:]]
        return np.asarray(lapack.dtbtrs(band, columns, uplo="L", diag="U")[0])


@dataclass(frozen=True)
class ExchangeableRoot(CorrelationRoot):
    """The symmetric root. R stretches the mean of a group of m by 1 + (m − 1)ρ, and deviations from it by 1 − ρ."""

    panel: Panel
    rho: float

    def _power(self, columns: FloatArray, power: float) -> FloatArray:
        sizes = self.panel.sizes
        of_mean, of_deviations = (1 + (sizes - 1) * self.rho) ** power, np.float64(1 - self.rho) ** power
        shifts = self.panel.totals(columns).T * ((of_mean - of_deviations) / sizes)
        result = np.repeat(shifts, sizes, axis=1).T
        result += of_deviations * columns
        return result

    def whiten(self, columns: FloatArray) -> tuple[FloatArray, float]:
        others = self.panel.sizes - 1
        log_det = np.log1p(others * self.rho).sum() + others.sum() * np.log1p(-self.rho)
        return self._power(columns, -0.5), float(log_det)

    def draw(self, rng: np.random.Generator, n: int) -> FloatArray:
        return self._power(rng.standard_normal((n, 1)), 0.5)


@dataclass(frozen=True)
class PatternRoot(CorrelationRoot):
    """One Cholesky factor for each pattern of visits, applied to all groups of a size at once."""

    panel: Panel
    factors: list[FloatArray]  # for each size, a stack with one for each pattern

    @staticmethod
    def of(panel: Panel, between: Callable[[IntArray, IntArray], FloatArray]) -> "PatternRoot":
        """`between(a, b)` is the correlation of visits a and b."""
        matrices = (between(found.visits[:, :, None], found.visits[:, None, :]) for found in panel.patterns)
        return PatternRoot(panel, [np.linalg.cholesky(stack) for stack in matrices])

    def whiten(self, columns: FloatArray) -> tuple[FloatArray, float]:
        log_det = 0.0
        for found, stack in zip(self.panel.patterns, self.factors, strict=True):
            log_det += 2 * float(np.bincount(found.of_group) @ np.log(np.einsum("pii->pi", stack)).sum(axis=1))
        return self._times([np.linalg.inv(stack) for stack in self.factors], columns), log_det

    def draw(self, rng: np.random.Generator, n: int) -> FloatArray:
        return self._times(self.factors, rng.standard_normal((n, 1)))

    def slopes(self, white: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For f = (log |R| + Σ u'R⁻¹u)/2 over the columns u = L·white: ∂f/∂R by pair of visits, and ∂f/∂u = R⁻¹u."""
        count = len(self.panel.visit_times)
        inverses = [np.linalg.inv(stack) for stack in self.factors]
        solved, by_pair = self._times([stack.mT for stack in inverses], white), np.zeros(count**2)
        for found, inverse in zip(self.panel.patterns, inverses, strict=True):
            values = solved[found.block.rows].reshape(-1, found.block.size, white.shape[1])
            by_group = (inverse.mT @ inverse)[found.of_group] - values @ values.mT
            pairs = found.visits[:, :, None] * count + found.visits[:, None, :]
            by_pair += np.bincount(pairs[found.of_group].ravel(), by_group.ravel(), count**2)
        return by_pair.reshape(count, count) / 2, solved

    def _times(self, stacks: list[FloatArray], columns: FloatArray) -> FloatArray:
        width = columns.shape[1]
        result = np.empty((width, len(columns)))
        for found, stack in zip(self.panel.patterns, stacks, strict=True):
            rows = found.block.rows
            values = columns.T[:, rows].reshape(width, -1, found.block.size)  # column, group, visit
            if len(stack) == 1:
                product = values @ stack[0].T
            else:
                product = (stack[found.of_group] @ values.transpose(1, 2, 0)).transpose(2, 0, 1)
            result[:, rows] = product.reshape(width, -1)
        return result.T


@dataclass(frozen=True)
class ArmaRoot(CorrelationRoot):
    """The Cholesky factor for long series, in time that grows with their span and no faster."""

    panel: Panel
    ar: FloatArray
    ma: FloatArray

    @property
    def _variance(self) -> float:
        """Of the process, if its innovations have variance 1."""
        return float(arma.autocovariances(self.ar, self.ma, 0)[0])

    def _series(self) -> Iterator[tuple[IntArray, IntArray]]:
        """For each pattern: its times counted from 0, and its rows, with a column for each group."""
        for found in self.panel.patterns:
            rows = np.arange(found.block.rows.start, found.block.rows.stop).reshape(-1, found.block.size)
            for pattern, times in enumerate(self.panel.visit_times[found.visits]):
                yield np.rint(times - times[0]).astype(int), rows[found.of_group == pattern].T

    def whiten(self, columns: FloatArray) -> tuple[FloatArray, float]:
        if self.panel.gaps.lengths[-1] < 1.5:
            position = self.panel.position if len(self.panel.sizes) > 1 else None
            white, log_det = arma.whiten(self.ar, self.ma, columns, position)
        else:
            white, log_det = self._whiten_across_gaps(columns)
        return white * np.sqrt(self._variance), log_det - len(columns) * float(np.log(self._variance))

    def _whiten_across_gaps(self, columns: FloatArray) -> tuple[FloatArray, float]:
        white, log_det = np.empty_like(columns), 0.0
        for times, rows in self._series():
            side_by_side = columns[rows].reshape(len(times), -1)
            errors, of_one = Gaps.of(np.bincount(times) > 0).whiten(self.ar, self.ma, side_by_side)
            white[rows] = errors.reshape(*rows.shape, -1)
            log_det += rows.shape[1] * of_one
        return white, log_det

    def draw(self, rng: np.random.Generator, n: int) -> FloatArray:
        errors = np.empty((n, 1))
        for times, rows in self._series():
            for group in rows.T:
                errors[group, 0] = arma.colour(self.ar, self.ma, rng.standard_normal(times[-1] + 1))[times]
        return np.asarray(errors / np.sqrt(self._variance))
