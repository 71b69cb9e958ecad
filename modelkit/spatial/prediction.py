"""The kriging predictor and its variance, from all sites or from the nearest.

With c the covariances between a target and the sites, and x the target's row of the trend:

    prediction = x'β̂ + c'Σ⁻¹(y − Xβ̂)
    variance   = psill − c'Σ⁻¹c + d'(X'Σ⁻¹X)⁻¹d,  d = x − X'Σ⁻¹c

Both are for the surface; a new observation has the nugget on top. `values` has a column for each y to predict from.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from modelkit.numerics.arrays import FloatArray, IntArray, row_blocks
from modelkit.numerics.threads import map_blocks
from modelkit.spatial.batches import backward, batches, factorise, forward
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.likelihood import Cholesky, Observations, Trend
from modelkit.spatial.sites import Sites

Prediction = tuple[FloatArray, FloatArray]  # a row of means for each target, and a variance

BLOCK_VALUES = 2**21  # enough for BLAS to run at full speed
DEPENDENT = 1e-6  # a column of the local trend of which less remains, given the earlier ones, is left out


@dataclass(frozen=True, eq=False)
class GlobalKriging:
    """Prediction from all sites, through one Cholesky factor."""

    model: CovarianceModel
    sites: Sites
    factor: Cholesky
    Q: FloatArray
    root: FloatArray
    coef: FloatArray  # β̂ for each column of values
    weights: FloatArray  # Σ⁻¹(y − Xβ̂)

    @staticmethod
    def of(
        model: CovarianceModel, sites: Sites, trend: Trend, values: FloatArray, coef: FloatArray | None
    ) -> "GlobalKriging":
        """With `coef`, that stands in for the generalised least-squares estimate."""
        factor = trend.whitening
        assert isinstance(factor, Cholesky)
        whitened = factor.whiten(values)
        effects = trend.Q.T @ whitened if coef is None else np.linalg.solve(trend.root, coef[:, None])
        weights = factor.transpose_times(whitened - trend.Q @ effects)
        return GlobalKriging(model, sites, factor, trend.Q, trend.root, trend.root @ effects, weights)

    @property
    def block_size(self) -> int:
        return int(np.clip(BLOCK_VALUES // len(self.sites), 256, 1024))

    def predict(self, targets: Sites, X: FloatArray, with_variance: bool) -> Prediction:
        covariances = np.empty((len(targets), len(self.sites)))
        for rows in row_blocks(len(targets), 2 * len(self.sites), least=1):
            covariances[rows] = self.model._between(targets[rows], self.sites)
        # numpy and scipy each have their own BLAS threads, which would compete if the two took turns here.
        means = X @ self.coef + blas.dgemm(1.0, covariances.T, self.weights, trans_a=True)
        if not with_variance:
            return means, np.zeros(len(targets))
        whitened = self.factor.whiten(covariances.T, overwrite=True)
        unmatched = X @ self.root - blas.dgemm(1.0, whitened, self.Q, trans_a=True)
        variance = self.model.field_variance - np.einsum("ij,ij->j", whitened, whitened)
        return means, np.maximum(variance, 0) + np.einsum("ij,ij->i", unmatched, unmatched)

    def left_out(self) -> Prediction:
        """Each observation's error and its variance, when it is predicted from all the others (Dubrule 1983).

        With P = Σ⁻¹ − Σ⁻¹X(X'Σ⁻¹X)⁻¹X'Σ⁻¹, they are (Py)ᵢ/Pᵢᵢ and 1/Pᵢᵢ. NaN where the trend needs that row.
        """
        inverse = np.diag(self.factor.inverse_triangle())
        precision = inverse - np.sum(self.factor.transpose_times(self.Q) ** 2, axis=1)
        variance = np.where(precision > 1e-10 * inverse, 1 / precision, np.nan)
        return self.weights * variance[:, None], variance


@dataclass(frozen=True, eq=False)
class LocalKriging:
    """Prediction from the nearest sites, with the trend estimated from those alone.

    Where they do not determine the trend at the target, the answer is NaN. With an `overall` trend (β̂ for each column
    of values, and the root of its covariance), that one is used everywhere instead.
    """

    model: CovarianceModel
    data: Observations
    neighbors: int
    values: FloatArray
    overall: tuple[FloatArray, FloatArray] | None = None

    @property
    def block_size(self) -> int:
        return 16 * int(self._batches(2**20)[0].stop)

    def _batches(self, count: int) -> list[slice]:
        return batches(count, self.neighbors + 1, 2 * self.data.X.shape[1] + self.values.shape[1])

    def predict(self, targets: Sites, X: FloatArray, with_variance: bool = True) -> Prediction:
        sites = self.data.sites
        sites.tree  # noqa: B018  (built once, before the threads need it)

        def batch(rows: slice) -> Prediction:
            return self._from_neighbours(sites.nearest(targets[rows], self.neighbors), targets[rows], X[rows])

        return stacked(list(map_blocks(batch, self._batches(len(targets)))))

    def left_out(self, rows: IntArray) -> Prediction:
        """The surface at these sites, each from its nearest others."""
        sites, k = self.data.sites, self.neighbors

        def batch(part: slice) -> Prediction:
            own = rows[part]
            near = sites.nearest(sites[own], k + 1)
            others = np.take_along_axis(near, np.argsort(near == own, axis=0, kind="stable"), axis=0)[:k]
            return self._from_neighbours(others, sites[own], self.data.X[own])

        return stacked(list(map_blocks(batch, self._batches(len(rows)))))

    def _from_neighbours(self, near: IntArray, targets: Sites, X: FloatArray) -> Prediction:
        data, k = self.data, self.neighbors
        groups = Sites(np.hstack([data.sites[near].points, targets.points[:, None]]), targets.geographic)
        noise = np.zeros((k + 1, len(targets)))
        noise[:k] = self.model.noise_variance + np.broadcast_to(data.error_variance, len(data))[near]
        R = factorise(self.model, groups, noise)
        whitened, variance = R[:k, k], R[k, k] ** 2  # R⁻ᵀc, and the variance of simple kriging
        columns = forward(R, data.X[near].transpose(0, 2, 1))
        unmatched = X.T - np.einsum("kpb,kb->pb", columns, whitened)
        if self.overall is None:
            correction = _least_correction(columns, unmatched, X.T)
            whitened, variance, from_trend = whitened + correction, variance + np.sum(correction**2, axis=0), 0.0
        else:
            coef, root = self.overall
            variance, from_trend = variance + np.sum((root.T @ unmatched) ** 2, axis=0), unmatched.T @ coef
        return np.einsum("kb,kbr->br", backward(R, whitened), self.values[near]) + from_trend, variance


def _least_correction(columns: FloatArray, unmatched: FloatArray, x: FloatArray) -> FloatArray:
    """The shortest v with columns'·v = unmatched, which makes the predictor unbiased; NaN if there is none.

    Gram and Schmidt's method, with each step applied to the target's entries as well.
    """
    correction, unmatched = np.zeros((len(columns), columns.shape[2])), unmatched.copy()
    lengths = np.sqrt(np.einsum("kpb,kpb->pb", columns, columns))
    # A column that is 0 in a neighbourhood but for rounding must count as 0, so the largest column sets the scale.
    least, size = DEPENDENT * lengths.max(axis=0, initial=0), np.abs(x).max(axis=0, initial=0)
    for j in range(len(unmatched)):
        length = np.sqrt(np.einsum("kb,kb->b", columns[:, j], columns[:, j]))
        usable = length > least
        reciprocal = np.where(usable, 1 / length, 0)
        unit, amount = columns[:, j] * reciprocal, unmatched[j] * reciprocal
        correction += unit * np.where(usable | (np.abs(unmatched[j]) <= 100 * DEPENDENT * size), amount, np.nan)
        shares = np.einsum("kpb,kb->pb", columns[:, j + 1 :], unit)
        columns[:, j + 1 :] -= unit[:, None] * shares
        unmatched[j + 1 :] -= shares * amount
    return correction


def stacked(pieces: list[Prediction]) -> Prediction:
    return np.concatenate([means for means, _ in pieces]), np.concatenate([variance for _, variance in pieces])
