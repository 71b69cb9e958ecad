"""The Gaussian likelihood of y = Xβ + field + noise, with β at its generalised least-squares estimate.

    −log L = ½ [m·log 2π + log|Σ| + r'Σ⁻¹r],  r = y − Xβ̂

ML has m = n. REML has m = n − p, and adds ½·log|X'Σ⁻¹X|.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from modelkit.numerics.aliasing import triangular_inverse
from modelkit.numerics.arrays import FloatArray, IntArray, row_blocks
from modelkit.spatial.covariances import NUGGET, CovarianceModel
from modelkit.spatial.parameters import CovarianceParameters
from modelkit.spatial.search import Score
from modelkit.spatial.sites import Lags, Sites

LEAST_PIVOT = 1e-13  # a site's variance given the earlier ones, as a share of its own; below that it is rounding


@dataclass(frozen=True, eq=False)
class Observations:
    """Values at sites, with the columns of their trend (none, if it is known and has been subtracted)."""

    sites: Sites
    X: FloatArray
    y: FloatArray
    error_variance: FloatArray | float = 0.0  # known, and on top of the nugget

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: IntArray) -> "Observations":
        errors = self.error_variance[rows] if isinstance(self.error_variance, np.ndarray) else self.error_variance
        return Observations(self.sites[rows], self.X[rows], self.y[rows], errors)

    def sample(self, size: int) -> "Observations":
        rows, X = pilot_sample(self.sites, self.X, size)
        return replace(self.take(rows), X=X)


def pilot_sample(sites: Sites, X: FloatArray, size: int) -> tuple[IntArray, FloatArray]:
    """Scattered sites, each with its two nearest, which tell of long and of short distances alike; and their trend."""
    scattered = np.random.default_rng(0).choice(len(sites), size // 3, replace=False)
    rows = np.unique(sites.nearest(sites[scattered], 3))
    vectors, lengths, _ = np.linalg.svd(X[rows], full_matrices=False)  # a rare level may be absent from them
    return rows, vectors[:, lengths > 1e-6 * lengths.max(initial=0)][:, : len(rows) // 3]


class Whitening(Protocol):
    """A matrix W with W'W = Σ⁻¹."""

    @property
    def log_det(self) -> float:
        """log|Σ|"""

    def whiten(self, values: FloatArray) -> FloatArray:
        """W times a matrix."""


@dataclass(frozen=True, eq=False)
class Trend:
    """Generalised least squares: WX = QR, and β̂ = R⁻¹Q'Wy with covariance R⁻¹R⁻ᵀ."""

    whitening: Whitening
    Q: FloatArray
    root: FloatArray  # R⁻¹
    coef: FloatArray
    residuals: FloatArray  # W(y − Xβ̂)

    @staticmethod
    def fit(whitening: Whitening, data: Observations) -> "Trend":
        whitened = whitening.whiten(np.column_stack([data.X, data.y]))
        Q, R = np.linalg.qr(whitened[:, :-1])
        root, effects = triangular_inverse(R), Q.T @ whitened[:, -1]
        return Trend(whitening, Q, root, root @ effects, whitened[:, -1] - Q @ effects)

    def minus_log_likelihood(self, restricted: bool) -> float:
        n, p = self.Q.shape
        value = n * math.log(2 * math.pi) + self.whitening.log_det + self.residuals @ self.residuals
        if restricted:
            value -= p * math.log(2 * math.pi) + 2 * np.log(np.abs(np.diag(self.root))).sum()
        return float(value) / 2


def panels(sites: Sites) -> Iterator[tuple[slice, Lags]]:
    """The upper triangle of all pairs in pieces that fit the cache: some rows, from the diagonal to the right."""
    for rows in row_blocks(len(sites), 2 * len(sites), least=16):
        yield rows, Lags(sites[rows], sites[rows.start :])


def covariance_triangle(model: CovarianceModel, sites: Sites, noise: FloatArray | float) -> FloatArray:
    """The matrix as LAPACK wants it: column by column, and filled in only on and below the diagonal."""
    matrix = np.zeros((len(sites), len(sites)))
    for rows, lags in panels(sites):
        matrix[rows, rows.start :] = model._at(lags)
    matrix[np.diag_indices(len(sites))] += noise
    return matrix.T


@dataclass(frozen=True, eq=False)
class Cholesky:
    """Σ = LL', so that W = L⁻¹."""

    L: FloatArray

    @staticmethod
    def of(model: CovarianceModel, data: Observations) -> "Cholesky":
        matrix = covariance_triangle(model, data.sites, model.noise_variance + data.error_variance)
        least = LEAST_PIVOT * np.diag(matrix)
        L, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failed or not (np.diag(L) ** 2 > least).all():
            raise np.linalg.LinAlgError("the covariance matrix is singular")
        return Cholesky(L)

    @cached_property
    def log_det(self) -> float:
        return 2 * float(np.log(np.diag(self.L)).sum())

    def whiten(self, values: FloatArray, overwrite: bool = False) -> FloatArray:
        return np.asarray(blas.dtrsm(1.0, self.L, values, lower=True, overwrite_b=overwrite))

    def transpose_times(self, values: FloatArray) -> FloatArray:
        """W' times a matrix."""
        return np.asarray(blas.dtrsm(1.0, self.L, values, lower=True, trans_a=True))

    def inverse_triangle(self) -> FloatArray:
        """Σ⁻¹ on and above the diagonal, and zeros below."""
        return np.asarray(lapack.dpotri(self.L, lower=True)[0]).T


@dataclass(frozen=True, eq=False)
class ExactLikelihood:
    """−log L from the Cholesky factor of the whole n-by-n matrix."""

    data: Observations
    restricted: bool

    def trend(self, model: CovarianceModel) -> Trend:
        return Trend.fit(Cholesky.of(model, self.data), self.data)

    def value(self, parameters: CovarianceParameters, theta: FloatArray) -> float:
        return self.trend(parameters.model(theta)).minus_log_likelihood(self.restricted)

    def score(self, parameters: CovarianceParameters, theta: FloatArray, skew: FloatArray | None = None) -> Score:
        """With Σ̇ a derivative, a = Σ⁻¹r and P = Σ⁻¹ − GG' (G = W'Q; under ML, P = Σ⁻¹):

        the gradient is ½ [tr(PΣ̇) − a'Σ̇a], and the average information ½ (Σ̇a)'P(Σ̇a). The working response of
        counts moves with the parameters, which adds skew'PΣ̇a to the gradient.
        """
        model = parameters.model(theta)
        factor = Cholesky.of(model, self.data)
        trend = Trend.fit(factor, self.data)
        vectors = factor.transpose_times(np.column_stack([trend.residuals, *([trend.Q] if self.restricted else [])]))
        traces, products = slope_products(model, parameters, self.data.sites, factor.inverse_triangle(), vectors)
        gradient = (traces - np.einsum("jik,ik->j", products, vectors)) / 2
        whitened = factor.whiten(products[:, :, 0].T)
        whitened -= trend.Q @ (trend.Q.T @ whitened)
        if skew is not None:
            gradient += whitened.T @ factor.whiten(skew[:, None])[:, 0]
        return Score(theta, trend.minus_log_likelihood(self.restricted), gradient, whitened.T @ whitened / 2)


def slope_products(
    model: CovarianceModel, parameters: CovarianceParameters, sites: Sites, triangle: FloatArray, vectors: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """tr(AΣ̇) and Σ̇·vectors for the derivative Σ̇ by each parameter. A is symmetric, with this upper triangle."""
    traces, products = np.zeros(len(parameters.keys)), np.zeros((len(parameters.keys), *vectors.shape))
    has_nugget, diagonal = NUGGET in parameters.keys, np.diag(triangle)
    if has_nugget:
        traces[0], products[0] = parameters.variance * diagonal.sum(), parameters.variance * vectors
    for rows, lags in panels(sites):
        for j, slope in enumerate(model._slopes(lags, parameters.field_keys)[1], start=has_nugget):
            traces[j] += 2 * np.einsum("ij,ij->", slope, triangle[rows, rows.start :]) - np.diag(slope) @ diagonal[rows]
            products[j, rows] += slope @ vectors[rows.start :]
            products[j, rows.stop :] += slope[:, len(slope) :].T @ vectors[rows]
    return traces, products
