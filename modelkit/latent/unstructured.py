"""The precision of groups that each have q correlated effects, with one covariance matrix for all groups.

θ holds log λ for each effect, whose variance is φ/λ. Then, for each pair a > b, it holds the logit of (1 + r)/2, where
r is their correlation given the effects before b. Every θ gives a valid matrix (Lewandowski, Kurowicka and Joe 2009,
Journal of Multivariate Analysis 100, 1989-2001).
"""

import math
from collections.abc import Callable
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
        return [Repeated(slope, self.groups) for slope in _slopes(self._of_group, theta)]

    def log_det(self, theta: FloatArray) -> float:
        return self.groups * float(theta[: self.width].sum() + 2 * np.log(np.cosh(theta[self.width :] / 2)).sum())

    def traces(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        root = self.root(theta)
        shares = root.T @ _slopes(self._of_group, theta) @ root
        return self.groups * np.einsum("kaa->k", shares), self.groups * np.einsum("jab,kab->jk", shares, shares)

    def bends(self, theta: FloatArray, gradient: FloatArray, indirect: FloatArray) -> FloatArray:
        """The indirect part is taken to be linear in the covariance, as it is where a variance nears zero."""
        unit = np.where(self.are_weights, 0, theta)  # the λ cancel
        return _bends(self._of_group, unit, gradient - indirect) + _bends(self._covariance, unit, indirect)

    def search_range(self, information: FloatArray) -> FloatArray:
        each = DiagonalPrecision(np.tile(np.eye(self.width), self.groups)).search_range(information)
        return np.vstack([each, np.tile([0, -WIDEST_LOGIT, WIDEST_LOGIT], (math.comb(self.width, 2), 1))])

    def _of_group(self, theta: FloatArray) -> FloatArray:
        """Ω"""
        inverse = np.linalg.inv(self.root(theta * ~self.are_weights)) * np.exp(theta[..., None, : self.width] / 2)
        return np.asarray(inverse.mT @ inverse)

    def _covariance(self, theta: FloatArray) -> FloatArray:
        root = self.root(theta)
        return root @ root.mT


def _slopes(matrix: Callable[[FloatArray], FloatArray], theta: FloatArray) -> FloatArray:
    """By a step in the imaginary direction, which has no rounding error."""
    return matrix(theta[..., None, :] + COMPLEX_STEP * 1j * np.eye(theta.shape[-1])).imag / COMPLEX_STEP


def _bends(matrix: Callable[[FloatArray], FloatArray], theta: FloatArray, gradient: FloatArray) -> FloatArray:
    """The Hessian of the linear function of a symmetric matrix that has this gradient in θ."""
    slopes = _slopes(matrix, theta)
    a, b = np.nonzero(np.tri(slopes.shape[-1]))
    in_entries = np.linalg.solve(slopes[:, a, b], gradient)
    ahead, behind = (_slopes(matrix, theta + step * np.eye(len(theta))) for step in (REAL_STEP, -REAL_STEP))
    return np.asarray((ahead - behind)[..., a, b] @ in_entries / (2 * REAL_STEP))
