"""The precision of groups that each have q correlated effects, with one covariance matrix for all groups.

θ holds log λ for each effect, whose variance is φ/λ. Then, for each pair a > b, it holds the logit of (1 + r)/2, where
r is their correlation given the effects before b. Every θ gives a valid matrix (Lewandowski, Kurowicka and Joe 2009,
Journal of Multivariate Analysis 100, 1989-2001).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelkit.latent.precision import DiagonalPrecision, Precision, Repeated, Symmetric
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray

WIDEST_LOGIT = 6.0  # a correlation of 0.995; a search that wants more must turn the effects' axes
COMPLEX_STEP, REAL_STEP = 1e-30, 1e-5


@dataclass(frozen=True)
class Unstructured(Precision):
    """I ⊗ Ω(θ): the coefficients of one group stand together."""

    groups: int
    width: int  # q

    is_sparse = knows_bends = True

    @property
    def count(self) -> int:
        return self.width * (self.width + 1) // 2

    @property
    def are_weights(self) -> BoolArray:
        return np.arange(self.count) < self.width

    @cached_property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """a and b"""
        rows, columns = np.tril_indices(self.width, -1)
        return rows, columns

    def root(self, theta: FloatArray) -> FloatArray:
        """The lower triangular L with LL' = Ω⁻¹. Leading axes of θ are kept."""
        shape, half, (a, b) = (*theta.shape[:-1], self.width, self.width), theta[..., self.width :] / 2, self.pairs
        shares, left = np.ones(shape, theta.dtype) * np.eye(self.width), np.ones(shape, theta.dtype)
        shares[..., a, b], left[..., a, b + 1] = np.tanh(half), 1 / np.cosh(half)
        return np.asarray(np.exp(-theta[..., : self.width, None] / 2) * shares * np.cumprod(left, axis=-1))

    def matrix(self, theta: FloatArray) -> Repeated:
        return Repeated(self._of_group(theta), self.groups)

    def slopes(self, theta: FloatArray) -> list[Symmetric]:
        return [Repeated(slope, self.groups) for slope in self._slopes(theta)]

    def log_det(self, theta: FloatArray) -> float:
        return self.groups * float(theta[: self.width].sum() + 2 * np.log(np.cosh(theta[self.width :] / 2)).sum())

    def traces(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        root = self.root(theta)
        shares = root.T @ self._slopes(theta) @ root
        return self.groups * np.einsum("kaa->k", shares), self.groups * np.einsum("jab,kab->jk", shares, shares)

    def bends(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """The slopes span all symmetric matrices, so each second derivative is a combination of them."""
        unit, lower = np.where(self.are_weights, 0, theta), np.tril_indices(self.width)  # in which the λ cancel
        in_entries = np.linalg.solve(self._slopes(unit)[:, *lower], gradient)
        ahead, behind = (self._slopes(unit + step * np.eye(self.count)) for step in (REAL_STEP, -REAL_STEP))
        return np.asarray((ahead - behind)[..., *lower] @ in_entries / (2 * REAL_STEP))

    def search_range(self, information: FloatArray) -> FloatArray:
        each = DiagonalPrecision(np.tile(np.eye(self.width), self.groups)).search_range(information)
        return np.vstack([each, np.tile([0, -WIDEST_LOGIT, WIDEST_LOGIT], (math.comb(self.width, 2), 1))])

    def _of_group(self, theta: FloatArray) -> FloatArray:
        """Ω"""
        inverse = np.linalg.inv(self.root(theta * ~self.are_weights)) * np.exp(theta[..., None, : self.width] / 2)
        return np.asarray(inverse.mT @ inverse)

    def _slopes(self, theta: FloatArray) -> FloatArray:
        """∂Ω/∂θₖ by a step in the imaginary direction, which has no rounding error."""
        stepped = theta[..., None, :] + COMPLEX_STEP * 1j * np.eye(self.count)
        return self._of_group(stepped).imag / COMPLEX_STEP
