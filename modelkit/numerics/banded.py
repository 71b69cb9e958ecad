"""The Cholesky factor of a banded matrix, and the parts of its inverse that lie in the band.

A symmetric band is stored as LAPACK does: band[d, j] is the entry in row j + d and column j.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from modelkit.numerics.arrays import FloatArray

SMALLEST_TILE = 16  # smaller tiles mean more turns of a Python loop


def band_times(band: FloatArray, values: FloatArray) -> FloatArray:
    """The symmetric band times a vector or a matrix."""
    if len(band) == 1 or not values.size:
        return np.asarray((band[0] * values.T).T)
    if values.ndim == 1:
        return np.asarray(blas.dsbmv(len(band) - 1, 1.0, band, values, lower=1))
    return np.column_stack([band_times(band, column) for column in values.T])


def band_trace(first: FloatArray, second: FloatArray) -> float:
    """tr(AB) for two symmetric bands of one width."""
    return float(np.einsum("j,j->", first[0], second[0]) + 2 * np.einsum("dj,dj->", first[1:], second[1:]))


class BandFactor:
    """A = LL' for a positive definite band. A diagonal matrix is a band of width 0."""

    def __init__(self, band: FloatArray) -> None:
        self.width, self.size = len(band) - 1, band.shape[1]
        self._diagonal: FloatArray = band[0]
        self._lower: FloatArray
        self._lower, failed = lapack.dpbtrf(band, lower=1) if self.width else (np.sqrt(np.maximum(band, 0)), 0)
        if failed or not (self._lower[0] > 0).all():
            raise np.linalg.LinAlgError("a banded matrix is not positive definite")

    @cached_property
    def log_det(self) -> float:
        return 2 * float(np.log(self._lower[0]).sum())

    def solve(self, values: FloatArray) -> FloatArray:
        """A⁻¹ times a vector or a matrix."""
        if not self.width or not values.size:
            return np.asarray((values.T / self._diagonal).T)
        return np.asarray(lapack.dpbtrs(self._lower, values, lower=1)[0])

    def correlate(self, noise: FloatArray, transposed: bool = False) -> FloatArray:
        """L⁻ᵀz, which has covariance A⁻¹ if z is white noise; or L⁻¹z."""
        if not self.width:
            return np.asarray((noise.T / self._lower[0]).T)
        return np.asarray(lapack.dtbtrs(self._lower, noise, uplo="L", trans="N" if transposed else "T")[0])

    @cached_property
    def inverse_band(self) -> FloatArray:
        """The entries of A⁻¹ that lie in the band."""
        if not self.width:
            return 1 / self._diagonal[None]
        _, gains = self._recursion
        below = np.zeros_like(gains)
        below[:-1] = -self._inverse_tiles[1:] @ gains[:-1]
        rows, columns = self._band_in_panel
        entries = np.concatenate([self._inverse_tiles, below], axis=1)[:, rows, columns]
        return np.asarray(entries.transpose(1, 0, 2).reshape(self.width + 1, -1)[:, : self.size])

    def product_traces(self, bands: Sequence[FloatArray]) -> FloatArray:
        """tr(A⁻¹SⱼA⁻¹Sₖ) for all pairs of bands: minus the second derivatives of log|A + Σ tⱼSⱼ| at t = 0."""
        if not self.width:
            ratios = np.array([band[0] / self._diagonal for band in bands])
            return np.asarray(np.einsum("ji,ki->jk", ratios, ratios))
        variances, _ = self._recursion
        changes = [self._pivot_changes(band) for band in bands]
        traces = np.empty((len(bands), len(bands)))
        for j, (pivots, couplings) in enumerate(changes):
            within = variances @ pivots @ variances
            between = self._inverse_tiles[1:] @ couplings[:-1] @ variances[:-1]
            traces[j] = [np.sum(within * other) + 2 * np.sum(between * below[:-1]) for other, below in changes]
        return traces

    # Cut into square tiles, A is block tridiagonal, with Dₖ on the diagonal and Eₖ below it. Block elimination has the
    # pivots Pₖ₊₁ = Dₖ₊₁ − GₖEₖ', where Gₖ = EₖPₖ⁻¹.

    @property
    def _tile(self) -> int:
        return max(self.width, SMALLEST_TILE)

    @property
    def _band_in_panel(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the band lies in a tile stacked on the tile below it."""
        columns = np.arange(self._tile)
        return np.arange(self.width + 1)[:, None] + columns, columns

    def _tiles(self, band: FloatArray, padding: float) -> tuple[FloatArray, FloatArray]:
        """The lower triangles of the diagonal tiles, and the tiles below them."""
        tile, count = self._tile, -(-self.size // self._tile)
        padded = np.zeros((self.width + 1, count * tile))
        padded[:, : self.size], padded[0, self.size :] = band, padding
        panels = np.zeros((count, 2 * tile, tile))
        rows, columns = self._band_in_panel
        panels[:, rows, columns] = padded.reshape(-1, count, tile).transpose(1, 0, 2)
        return panels[:, :tile], panels[:, tile:]

    @cached_property
    def _recursion(self) -> tuple[FloatArray, FloatArray]:
        """Pₖ⁻¹ and Gₖ."""
        triangles, below = self._tiles(self._lower, padding=1)
        inverses = np.linalg.inv(triangles)
        return inverses.mT @ inverses, below @ inverses

    @cached_property
    def _inverse_tiles(self) -> FloatArray:
        """The diagonal tiles of A⁻¹, from the last backwards: Σₖ = Pₖ⁻¹ + Gₖ'Σₖ₊₁Gₖ."""
        variances, gains = self._recursion
        tiles = variances.copy()
        for k in reversed(range(len(tiles) - 1)):
            tiles[k] += gains[k].T @ tiles[k + 1] @ gains[k]
        return tiles

    def _pivot_changes(self, band: FloatArray) -> tuple[FloatArray, FloatArray]:
        """dPₖ and dEₖ − Gₖ·dPₖ, when A changes by `band`."""
        _, gains = self._recursion
        triangles, below = self._tiles(band, padding=0)
        pivots = triangles + np.tril(triangles, -1).mT
        mixed = below[:-1] @ gains[:-1].mT
        pivots[1:] -= mixed + mixed.mT
        for k in range(len(pivots) - 1):
            pivots[k + 1] += gains[k] @ pivots[k] @ gains[k].T
        return pivots, below - gains @ pivots
