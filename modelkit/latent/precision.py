"""The prior precision S(θ) of a block of coefficients, in units of 1/φ, where φ is the response's scale.

For a penalty, θ = log λ, and the term's variance is φ/λ. S has full rank: what a penalty leaves free is a block of its
own, with a flat prior.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import sparse

from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray

Sparse: TypeAlias = "sparse.csr_array[Any, tuple[int, int]]"
Entries: TypeAlias = tuple[IntArray, IntArray, FloatArray]  # the rows, columns and values of a lower triangle

NEGLIGIBLE = 1e-8  # degrees of freedom. λ is searched until the data, or the penalty, count for no more than this.
LARGEST_RATIO = 3e12  # of a sparse penalty to the data; beyond it, the data are lost in the rounding of their sum


@dataclass(frozen=True)
class Diagonal:
    """A diagonal matrix."""

    values: FloatArray

    def __matmul__(self, other: FloatArray) -> FloatArray:
        return np.asarray((self.values * other.T).T)

    def entries(self) -> Entries:
        index = np.arange(len(self.values))
        return index, index, self.values


@dataclass(frozen=True)
class Squared:
    """λD'D. Multiplying by D first keeps the digits of small differences between large neighbours."""

    source: "SparsePrecision"
    weight: float

    def __matmul__(self, other: FloatArray) -> FloatArray:
        return np.asarray(self.weight * (self.source.transposed @ (self.source.root @ other)))

    def entries(self) -> Entries:
        rows, columns, values = self.source.entries
        return rows, columns, self.weight * values


@dataclass(frozen=True)
class Repeated:
    """One small matrix, several times along the diagonal."""

    block: FloatArray
    times: int

    def __matmul__(self, other: FloatArray) -> FloatArray:
        if other.ndim == 1:
            return np.ravel(other.reshape(self.times, -1) @ self.block)
        return np.reshape(self.block @ other.reshape(self.times, len(self.block), other.shape[1]), other.shape)

    def entries(self) -> Entries:
        rows, columns = np.nonzero(np.tri(len(self.block)))
        starts = len(self.block) * np.arange(self.times)[:, None]
        return np.ravel(starts + rows), np.ravel(starts + columns), np.tile(self.block[rows, columns], self.times)


Symmetric: TypeAlias = FloatArray | Diagonal | Squared | Repeated


class Precision(ABC):
    """S(θ). A subclass that returns dense arrays may depend on θ in any smooth way."""

    is_sparse: ClassVar[bool] = False  # whether `matrix` has `entries`, in fixed places
    knows_bends: ClassVar[bool] = False  # whether `bends` is exact

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of hyperparameters, which may be 0."""

    @property
    def are_weights(self) -> BoolArray:
        """Which of θ are a log λ. The slopes in those add up to S."""
        return np.ones(self.count, dtype=bool)

    def bends(self, theta: FloatArray, gradient: FloatArray, indirect: FloatArray) -> FloatArray:
        """What ∂²S adds to the Hessian of a criterion with this gradient. As written here, for S = Σ exp(θₖ)·Sₖ.

        `indirect` is the part of the gradient that comes from the change of the working weights.
        """
        return np.diag(gradient * self.knows_bends)

    @abstractmethod
    def matrix(self, theta: FloatArray) -> Symmetric:
        """S(θ)"""

    @abstractmethod
    def slopes(self, theta: FloatArray) -> list[Symmetric]:
        """Sₖ = ∂S/∂θₖ"""

    @abstractmethod
    def log_det(self, theta: FloatArray) -> float:
        """log|S(θ)|"""

    @abstractmethod
    def traces(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """tr(S⁻¹Sₖ), and tr(S⁻¹SⱼS⁻¹Sₖ) for each pair."""

    @abstractmethod
    def search_range(self, information: FloatArray) -> FloatArray:
        """A row for each hyperparameter: its start, lowest and highest value. `information` is diag(X'WX)."""


@dataclass(frozen=True)
class DiagonalPrecision(Precision):
    """Σ λₖ·diag(dₖ): a random effect, a spline in its penalty's eigenvectors, or a tensor product of such splines."""

    diagonals: FloatArray  # one row for each λ

    is_sparse = knows_bends = True

    @property
    def count(self) -> int:
        return len(self.diagonals)

    def matrix(self, theta: FloatArray) -> Diagonal:
        return Diagonal(np.einsum("k,ki->i", np.exp(theta), self.diagonals))

    def slopes(self, theta: FloatArray) -> list[Symmetric]:
        return [Diagonal(row) for row in np.exp(theta)[:, None] * self.diagonals]

    def log_det(self, theta: FloatArray) -> float:
        return float(np.log(self.matrix(theta).values).sum())

    def traces(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        shares = np.exp(theta)[:, None] * self.diagonals / self.matrix(theta).values
        return shares.sum(axis=1), np.einsum("ji,ki->jk", shares, shares)

    def search_range(self, information: FloatArray) -> FloatArray:
        ranges = []
        for diagonal in self.diagonals:
            both = (diagonal > 0) & (information > 0)
            balanced = information[both] / diagonal[both] if both.any() else np.ones(1)  # each coefficient's even λ
            ends = balanced.min() * NEGLIGIBLE / 1000, balanced.sum() / NEGLIGIBLE
            ranges.append([np.log(balanced).mean(), *np.log(ends)])
        return np.array(ranges)


@dataclass(frozen=True)
class SparsePrecision(Precision):
    """λD'D, where each row of D is one difference, or one sum, of a few coefficients."""

    root: Sparse
    unit_log_det: float  # log|D'D|

    is_sparse = knows_bends = True

    @property
    def count(self) -> int:
        return 1

    @cached_property
    def transposed(self) -> Sparse:
        return sparse.csr_array(self.root.T)

    @cached_property
    def entries(self) -> Entries:
        lower = sparse.tril(self.transposed @ self.root, format="coo")
        return lower.row.astype(np.intp), lower.col.astype(np.intp), lower.data

    def matrix(self, theta: FloatArray) -> Squared:
        return Squared(self, float(np.exp(theta[0])))

    def slopes(self, theta: FloatArray) -> list[Symmetric]:
        return [self.matrix(theta)]

    def log_det(self, theta: FloatArray) -> float:
        return self.unit_log_det + self.root.shape[1] * float(theta[0])

    def traces(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        size = float(self.root.shape[1])
        return np.array([size]), np.array([[size]])

    def search_range(self, information: FloatArray) -> FloatArray:
        balanced = information.sum() / np.sum(self.root.data**2) or 1.0
        return np.log([[10 * balanced, balanced * NEGLIGIBLE, balanced * LARGEST_RATIO]])
