"""The structured Cholesky factor: a band with a dense border, under exact linear constraints.

    H = [A  B]      A is banded (or diagonal, or empty), and D is small.
        [B' D]

Think of x = (a, d) as Gaussian with precision H, given Cx = 0. The border d has the Schur complement as its
precision, and given d, a has precision A and a mean that is linear in d. So the covariance is

    Σ = A⁻¹ − UU' + RR'

where A⁻¹ is padded with zeros, U has a column for each constraint on the band, and R one for each free part of d.
H need only be positive definite where Cx = 0, but A must be so by itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from modelkit.numerics.aliasing import triangular_inverse
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.banded import BandFactor, band_times, band_trace


@dataclass(frozen=True)
class BorderedMatrix:
    """A symmetric matrix: the band A, and the columns of the border, B on top of D."""

    band: FloatArray
    border: FloatArray

    @property
    def split(self) -> int:
        """The size of the banded part."""
        return int(self.band.shape[1])

    def copy(self) -> "BorderedMatrix":
        return BorderedMatrix(self.band.copy(), self.border.copy(order="F"))

    def __add__(self, other: "BorderedMatrix") -> "BorderedMatrix":
        return BorderedMatrix(self.band + other.band, self.border + other.border)

    def scaled(self, factor: float) -> "BorderedMatrix":
        return BorderedMatrix(self.band * factor, self.border * factor)

    def diagonal(self) -> FloatArray:
        return np.concatenate([self.band[0], np.diag(self.border[self.split :])])

    def __matmul__(self, values: FloatArray) -> FloatArray:
        top, bottom = values[: self.split], values[self.split :]
        return np.concatenate([band_times(self.band, top) + self.border[: self.split] @ bottom, self.border.T @ values])

    def without(self, positions: IntArray) -> "BorderedMatrix":
        """With these rows and columns replaced by those of the identity."""
        kept = np.ones(len(self.border))
        kept[positions] = 0
        in_band, in_border = kept[: self.split], kept[self.split :]
        band = np.array([row * in_band * np.roll(in_band, -offset) for offset, row in enumerate(self.band)])
        border = self.border * kept[:, None] * in_border
        band[0] += 1 - in_band
        border[self.split :] += np.diag(1 - in_border)
        return BorderedMatrix(band, border)


@dataclass(frozen=True)
class Patch:
    """A symmetric matrix that is zero outside some rows and the same columns."""

    rows: IntArray
    times: Callable[[FloatArray], FloatArray]  # the part that is not zero, times a vector or matrix of that size
    band: FloatArray | None  # what of it lies in A, if anything

    def __matmul__(self, values: FloatArray) -> FloatArray:
        product = np.zeros(values.shape)
        product[self.rows] = self.times(values[self.rows])
        return product


class BorderedFactor:
    """The factor of H where Cx = 0. `log_det` is log|H| + log|CH⁻¹C'|, or its limit if H is singular."""

    def __init__(self, matrix: BorderedMatrix, constraints: FloatArray | None = None) -> None:
        self.split, self.size = matrix.split, len(matrix.border)
        constraints = np.zeros((0, self.size)) if constraints is None else constraints
        on_band = constraints[:, : self.split].any(axis=1)
        self.band = BandFactor(matrix.band)
        self.log_det = self.band.log_det
        cross = matrix.border[: self.split]
        self._slopes = self.band.solve(cross)  # E(a | d) = −slopes·d
        self._removed = self._checks = np.zeros((self.split, 0))
        schur = matrix.border[self.split :] - cross.T @ self._slopes
        if on_band.any():
            schur += self._constrain_band(constraints[on_band])
        self._border_root = self._factor_border(schur, constraints[~on_band, self.split :])

    def _constrain_band(self, constraints: FloatArray) -> FloatArray:
        """Condition a on the constraints. Returns the precision that d gains by them."""
        on_band, on_border = constraints[:, : self.split], constraints[:, self.split :]
        covariances = self.band.solve(on_band.T)
        whiten = self._inverse_root(on_band @ covariances)
        self._removed, self._checks = covariances @ whiten, on_band.T @ whiten
        misfit = whiten.T @ (on_border - on_band @ self._slopes)
        self._slopes = self._slopes + self._removed @ misfit
        return np.asarray(misfit.T @ misfit)

    def _factor_border(self, schur: FloatArray, constraints: FloatArray) -> FloatArray:
        """A square root of the covariance of d."""
        if not len(constraints):
            return self._inverse_root(schur)
        # Adding a multiple of C'C changes nothing where Cd = 0, and makes the matrix definite elsewhere.
        sizes = constraints**2 @ (1 / np.maximum(np.diag(schur), 1e-300))
        root = self._inverse_root(schur + (constraints.T / sizes) @ constraints)
        rotation, triangle = np.linalg.qr((constraints @ root).T, mode="complete")
        self.log_det += 2 * float(np.log(np.abs(np.diag(triangle))).sum())
        return np.asarray(root @ rotation[:, len(constraints) :])

    def _inverse_root(self, matrix: FloatArray) -> FloatArray:
        """R with RR' = matrix⁻¹. The matrix's determinant joins `log_det`."""
        if not matrix.size:
            return matrix
        triangle, failed = lapack.dpotrf(matrix)
        if failed or not np.isfinite(log_det := 2 * float(np.log(triangle.diagonal()).sum())):
            raise np.linalg.LinAlgError("the penalised cross-products are not positive definite")
        self.log_det += log_det
        return triangular_inverse(triangle)

    def solve(self, values: FloatArray) -> FloatArray:
        """Σ times a vector or a matrix: the x with Cx = 0 that minimises ½x'Hx − x'values."""
        top, bottom = values[: self.split], values[self.split :]
        border = self._border_root @ (self._border_root.T @ (bottom - self._slopes.T @ top))
        banded = self.band.solve(top) - self._slopes @ border
        if self._removed.size:
            banded -= self._removed @ (self._removed.T @ top)
        return np.concatenate([banded, border])

    def draw(self, rng: np.random.Generator, count: int | None = None) -> FloatArray:
        """A draw from N(0, Σ), or `count` of them in columns."""
        return self.correlate(rng.standard_normal(self.noise_size if count is None else (self.noise_size, count)))

    @property
    def noise_size(self) -> int:
        return int(self.split + self._border_root.shape[1])

    def correlate(self, noise: FloatArray) -> FloatArray:
        """Mz, for a matrix M of `noise_size` columns with MM' = Σ."""
        banded, border = self.band.correlate(noise[: self.split]), self._border_root @ noise[self.split :]
        return np.concatenate([banded - self._removed @ (self._checks.T @ banded) - self._slopes @ border, border])

    def slope_in_noise(self, slope: FloatArray) -> FloatArray:
        """M'g: the gradient in z of a function whose gradient in x = Mz is g."""
        top, bottom = slope[: self.split], slope[self.split :]
        banded = self.band.correlate(top - self._checks @ (self._removed.T @ top), transposed=True)
        return np.concatenate([banded, self._border_root.T @ (bottom - self._slopes.T @ top)])

    @cached_property
    def low_rank(self) -> tuple[FloatArray, FloatArray]:
        """L = [R U] and signs s, with Σ = A⁻¹ + L·diag(s)·L'. In the border's rows U is zero, so there Σ = LL'."""
        free, removed = self._border_root.shape[1], self._removed.shape[1]
        columns = np.zeros((self.size, free + removed))
        columns[: self.split, :free], columns[self.split :, :free] = (
            self._slopes @ -self._border_root,
            self._border_root,
        )
        columns[: self.split, free:] = self._removed
        return columns, np.repeat([1.0, -1.0], [free, removed])

    def variances(self) -> FloatArray:
        """The diagonal of Σ."""
        columns, signs = self.low_rank
        variances = columns**2 @ signs
        variances[: self.split] += self.band.inverse_band[0]
        return np.asarray(np.maximum(variances, 0))

    def traces(self, patches: Sequence[Patch]) -> tuple[FloatArray, FloatArray]:
        """tr(ΣSⱼ) for each patch, and tr(ΣSⱼΣSₖ) for each pair."""
        columns, signs = self.low_rank
        projected = np.empty((len(patches), len(signs), len(signs)))  # L'SⱼL
        banded, bands, tops = [], [], []
        for j, patch in enumerate(patches):
            own = np.take(columns, patch.rows, axis=0)
            product = patch.times(own)
            projected[j] = own.T @ product
            if patch.band is not None:
                banded.append(j)
                bands.append(patch.band)
                tops.append(self._top_rows(patch.rows, product))
        flat = projected.reshape(len(patches), len(signs) ** 2)
        singles = np.einsum("jcc,c->j", projected, signs)
        pairs = (flat * np.outer(signs, signs).ravel()) @ flat.T
        if banded:
            singles[banded] += [band_trace(self.band.inverse_band, band) for band in bands]
            mixed = [
                np.einsum("ic,ic->c", solved, top) @ signs for solved in map(self.band.solve, tops) for top in tops
            ]
            pairs[np.ix_(banded, banded)] += self.band.product_traces(bands) + 2 * np.reshape(mixed, (len(tops), -1))
        return singles, pairs

    def _top_rows(self, rows: IntArray, values: FloatArray) -> FloatArray:
        """The band's rows of the matrix that has `values` in `rows`."""
        if np.array_equal(rows, np.arange(self.split)):
            return values
        full = np.zeros((self.size, values.shape[1]))
        full[rows] = values
        return full[: self.split]
