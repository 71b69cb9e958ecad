"""The covariance of estimates, kept as a square root."""

from dataclasses import dataclass

import numpy as np

from modelkit.errors import ModelError
from modelkit.numerics.arrays import FloatArray, require_memory, row_blocks
from modelkit.numerics.model_matrix import ModelMatrix


@dataclass(frozen=True)
class Covariance:
    """V = root · root' + diag(diagonal).

    A variance x'Vx taken as a sum of squares cannot be negative, and keeps its digits far from the origin. The
    diagonal part holds the levels of a large factor, which so need no p-by-p matrix.
    """

    root: FloatArray
    diagonal: FloatArray | None = None

    @staticmethod
    def from_matrix(matrix: FloatArray) -> "Covariance":
        """From a symmetric positive semi-definite matrix. One that is not finite gives NaN throughout."""
        if not np.isfinite(matrix).all():
            return Covariance(np.full(matrix.shape, np.nan))
        sd = np.sqrt(np.abs(np.diag(matrix)))
        sd[sd == 0] = 1
        values, vectors = np.linalg.eigh(matrix / np.outer(sd, sd))
        if values.size and values[0] < -1e-6:
            raise ModelError("The covariance of the estimates is not positive semi-definite. Try a simpler model.")
        return Covariance(sd[:, None] * vectors * np.sqrt(np.maximum(values, 0)))

    def scaled(self, factor: float) -> "Covariance":
        """factor · V"""
        return Covariance(self.root * np.sqrt(factor), None if self.diagonal is None else self.diagonal * factor)

    def transformed(self, matrix: FloatArray) -> "Covariance":
        """A V A', the covariance of the linear combinations in the rows of A."""
        if self.diagonal is None:
            return Covariance(matrix @ self.root)
        used = np.flatnonzero(matrix.any(axis=0) & (self.diagonal != 0))
        return Covariance(np.hstack([matrix @ self.root, matrix[:, used] * np.sqrt(self.diagonal[used])]))

    def variances(self) -> FloatArray:
        """The diagonal of V."""
        squares: FloatArray = np.einsum("ij,ij->i", self.root, self.root)
        return squares if self.diagonal is None else squares + self.diagonal

    def row_variances(self, matrix: ModelMatrix) -> FloatArray:
        """x'Vx for each row x of the matrix."""
        variances = np.zeros(matrix.n) if self.diagonal is None else matrix.squared_times(self.diagonal)
        for rows in row_blocks(matrix.n, self.root.shape[1], least=max(4096, matrix.p)):
            projected = matrix.take(rows) @ self.root
            variances[rows] += np.einsum("ij,ij->i", projected, projected)
        return variances

    def times(self, vector: FloatArray) -> FloatArray:
        """V times a vector."""
        product = self.root @ (self.root.T @ vector)
        return product if self.diagonal is None else product + self.diagonal * vector

    def full_root(self) -> FloatArray:
        """One matrix L with V = LL'."""
        if self.diagonal is None:
            return self.root
        self._require_square()
        return np.hstack([self.root, np.diag(np.sqrt(self.diagonal))[:, self.diagonal != 0]])

    def to_array(self) -> FloatArray:
        """V written out."""
        self._require_square()
        matrix = self.root @ self.root.T
        if self.diagonal is not None:
            matrix[np.diag_indices_from(matrix)] += self.diagonal
        return matrix

    def _require_square(self) -> None:
        p = len(self.root)
        require_memory(2 * p * p, f"The full covariance of {p:,} coefficients", "Use a factor with fewer levels.")
