"""The exact Gaussian likelihood of a regression with ARIMA errors, with β and σ² profiled out."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from modelkit.errors import ModelError
from modelkit.numerics import arma
from modelkit.numerics.aliasing import TOLERANCE, drop_aliased, triangular_inverse
from modelkit.numerics.arma_gaps import Gaps
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.model_matrix import ModelMatrix

FEW_GAPS = 40  # up to which a dummy regressor for each missing value is quicker than sparse elimination
NONE = np.zeros(0)


class ArmaProfile(NamedTuple):
    """Generalised least squares at given ARMA polynomials, in the likelihood's own basis and units."""

    residuals: FloatArray  # whitened
    log_det: float  # of the covariance matrix of the differences, at σ² = 1
    coef: FloatArray
    triangle: FloatArray  # R with R'R = X'Γ⁻¹X


class ArimaLikelihood:
    """y = Xβ + x, where the differences of x are a stationary ARMA process. Rows are the observed times, in order.

    Ordinary least squares on the differences comes first. What is searched afterwards is the likelihood of its
    residuals, scaled to variance 1, on orthonormal regressors; so units and origins cannot matter.
    """

    def __init__(self, y: FloatArray, matrix: ModelMatrix, gaps: Gaps, name: str) -> None:
        self.gaps, self.n = gaps, int(gaps.counted.sum())
        self._matrix, is_differenced = matrix, len(gaps.differencing) > 0
        self._origin = float(y.mean()) if matrix.intercept or is_differenced else 0.0
        values = np.column_stack([matrix.to_array(centred=True), y - self._origin])
        white, log_det = gaps.whiten(NONE, NONE, values)
        triangle = np.zeros((matrix.p + 1, matrix.p + 1))
        triangle[: len(white)] = np.linalg.qr(white, mode="r")
        if not np.isfinite(np.square(triangle).sum()) or 0 < np.abs(y).max() < 1e-140:
            raise ModelError("The values are too large or too small to be squared. Rescale the columns.")
        sizes = np.linalg.norm(values[:, :-1], axis=0) + np.abs(matrix.shift) * math.sqrt(len(y))
        reduced, self.aliased, _ = drop_aliased(triangle, sizes)
        self.rank = len(reduced)
        self._transform = np.zeros((matrix.p, self.rank))
        self._transform[~self.aliased] = triangular_inverse(reduced[:, :-1])
        self._ordinary = self._transform @ reduced[:, -1]

        less_fit = np.append(-self._ordinary, 1)
        self.unit = float(np.linalg.norm(white @ less_fit)) / math.sqrt(self.n)
        if self.n > self.rank + 1 and min(self.unit, np.ptp(white[:, -1])) <= TOLERANCE / 10 * np.abs(y).max():
            after = [step for step, used in (("differencing", is_differenced), ("regression", matrix.p > 1)) if used]
            when = f" after {' and '.join(after)}" if after and np.ptp(y) else ""
            raise ModelError(f"{name} is constant{when}, so there is nothing for an ARIMA model to explain.")
        self.columns = gaps.filled(np.column_stack([values[:, :-1] @ self._transform, values @ less_fit / self.unit]))
        self._prepare_dummies(log_det)

    def _prepare_dummies(self, white_log_det: float) -> None:
        """A missing value is as good as any value with a dummy of its own, integrated out."""
        unknowns = self.gaps.unknowns
        self._dummies = len(unknowns) if len(unknowns) <= FEW_GAPS else 0
        impulses = np.arange(len(self.columns))[:, None] == unknowns[: self._dummies]
        self._differences = self.gaps.differenced(np.column_stack([impulses, self.columns]))
        self._differences[:, : self._dummies] += 1e-100  # or filters decay into subnormal numbers, which are slow
        self._log_det_offset = 0.0
        if self._dummies:
            self._log_det_offset = white_log_det - self.profile(NONE, NONE).log_det

    def profile(self, ar: FloatArray, ma: FloatArray) -> ArmaProfile:
        """β by generalised least squares. A LinAlgError says that the polynomials cannot be used."""
        m = self._dummies
        if len(self.gaps.unknowns) > m:
            white, log_det = self.gaps.whiten(ar, ma, self.columns[self.gaps.observed])
        else:
            white, log_det = arma.whiten(ar, ma, self._differences)
        X, y = white[:, :-1], white[:, -1]
        if not X.size:
            return ArmaProfile(y, log_det, NONE, np.zeros((0, 0)))
        triangle, coef, failed = lapack.dposv(X.T @ X, y @ X)
        if failed:
            raise np.linalg.LinAlgError("the whitened regressors are collinear")
        if m:
            log_det += 2 * float(np.log(triangle.diagonal()[:m]).sum()) + self._log_det_offset
        return ArmaProfile(y - X @ coef, log_det, coef[m:], triangle[m:, m:])

    def scaled_residuals(self, profile: ArmaProfile) -> FloatArray:
        """Residuals whose sum of squares S makes up the whole likelihood: −log L = (n/2)·log S + a constant."""
        return profile.residuals * math.exp(profile.log_det / (2 * self.n))

    def conditional_residuals(self, ar: FloatArray, ma: FloatArray) -> FloatArray:
        """The eₜ if those before the first p differences are 0, at the ordinary β and with the gaps filled in."""
        return arma.recursive_sum(-ma, arma.moving_sum(-ar, self._differences[:, -1])[len(ar) :])

    # In the data's own units

    def variance(self, profile: ArmaProfile) -> float:
        """The maximum-likelihood estimate of σ²."""
        return self.unit**2 * float(profile.residuals @ profile.residuals) / self.n

    def log_likelihood(self, profile: ArmaProfile) -> float:
        return -(self.n * (math.log(2 * math.pi * self.variance(profile)) + 1) + profile.log_det) / 2

    def beta(self, profile: ArmaProfile) -> FloatArray:
        """The coefficients of the model matrix, 0 where aliased."""
        beta = self._uncentred(self._ordinary) + self.beta_change(profile.coef)
        if self._matrix.intercept and not self.aliased[0]:
            beta[0] += self._origin
        return beta

    def beta_change(self, change: FloatArray) -> FloatArray:
        """What a change of `ArmaProfile.coef` (or several, in columns) does to β."""
        return self._uncentred(self.unit * self._transform @ change)

    def _uncentred(self, centred: FloatArray) -> FloatArray:
        beta = centred.copy()
        if self._matrix.intercept and not self.aliased[0]:
            beta[0] -= self._matrix.shift @ centred
        return beta
