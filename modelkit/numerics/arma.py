"""The arithmetic of ARMA processes, in R's signs:

    xₜ = φ₁xₜ₋₁ + … + φₚxₜ₋ₚ + eₜ + θ₁eₜ₋₁ + … + θ_q eₜ₋q,    Var eₜ = 1.

`ar` holds the φ and `ma` the θ, as arrays that may be empty. Time runs down the first axis.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from modelkit.numerics.arrays import FloatArray, IntArray

SETTLED = 2e-15  # a column of the Cholesky factor that is this near its limit stands for all later ones
LARGEST_PARTIAL = 1 - 1e-7  # which keeps the roots of a moving average outside the unit circle


# Polynomials


def from_partials(partials: FloatArray) -> FloatArray:
    """The φ of the autoregression that has these partial autocorrelations (Durbin and Levinson's recursion).

    Partials in (−1, 1) give every stationary φ exactly once, and θ = −φ is then every invertible θ. So an optimiser
    may roam freely over the arguments of `from_partials(np.tanh(free))`.
    """
    ar = np.array(partials, dtype=float)
    for k in range(1, len(ar)):
        ar[:k] -= ar[k] * ar[k - 1 :: -1]
    return ar


def to_partials(ar: FloatArray) -> FloatArray:
    """The inverse of `from_partials`. If φ is not stationary, some of the result is NaN or not inside (−1, 1)."""
    partials = np.array(ar, dtype=float)
    with np.errstate(all="ignore"):
        for k in range(len(partials) - 1, 0, -1):
            partials[:k] = (partials[:k] + partials[k] * partials[k - 1 :: -1]) / (1 - partials[k] ** 2)
    return partials


def stationary(free: FloatArray) -> FloatArray:
    """A stationary φ from any numbers."""
    return from_partials(np.tanh(free)) if len(free) else free


def invertible(free: FloatArray) -> FloatArray:
    """An invertible θ from any numbers.

    A likelihood falls without bound towards an autoregressive unit root, but often peaks at a moving-average one. A
    sine gets there in finite time, which tanh does not.
    """
    return -from_partials(LARGEST_PARTIAL * np.sin(free)) if len(free) else free


def to_free(ar: FloatArray, ma: FloatArray) -> FloatArray:
    """The arguments of `stationary` and `invertible` for φ and θ, with the roots moved a little off the unit circle."""
    of_ar, of_ma = (to_partials(c * 0.9995 ** np.arange(1, len(c) + 1)).clip(-0.99999, 0.99999) for c in (ar, -ma))
    return np.append(np.arctanh(of_ar), np.arcsin(of_ma))


def is_stationary(ar: FloatArray) -> bool:
    """Whether all roots of 1 − φ₁z − … − φₚzᵖ lie outside the unit circle. θ is invertible if −θ passes."""
    return bool((np.abs(to_partials(ar)) < 1).all())


def with_leading_one(coefficients: FloatArray) -> FloatArray:
    """The polynomial 1 + c₁z + c₂z² + …"""
    return np.concatenate([[1.0], coefficients])


# Filters, which take the values before the first as zero


def moving_sum(ma: FloatArray, values: FloatArray) -> FloatArray:
    """yₜ = xₜ + θ₁xₜ₋₁ + … + θ_q xₜ₋q"""
    total = np.array(values, dtype=float, order="F")
    for lag in ma.nonzero()[0] + 1:  # a seasonal polynomial is mostly zeros
        total[lag:] += ma[lag - 1] * values[:-lag]
    return total


def recursive_sum(ar: FloatArray, values: FloatArray) -> FloatArray:
    """yₜ = xₜ + φ₁yₜ₋₁ + … + φₚyₜ₋ₚ"""
    return _solve_lower(_constant_band(with_leading_one(-ar), len(values)), values)


# Moments


def psi_weights(ar: FloatArray, ma: FloatArray, lags: int) -> FloatArray:
    """ψ₀ = 1, ψ₁, …, ψ_lags in xₜ = Σ ψⱼeₜ₋ⱼ."""
    return recursive_sum(ar, _padded(with_leading_one(ma), lags + 1))


def autocovariances(ar: FloatArray, ma: FloatArray, lags: int) -> FloatArray:
    """γ(0), …, γ(lags) of a stationary process. They solve γ(h) − Σ φⱼγ(|h − j|) = Σ θⱼψⱼ₋ₕ."""
    return _autocovariances(ar, _noise_covariances(ar, ma), lags)


def _noise_covariances(ar: FloatArray, ma: FloatArray) -> FloatArray:
    """Cov(xₜ, θ(B)eₜ₊ₕ) = Σ θⱼψⱼ₋ₕ for h = 0, …, q."""
    return np.correlate(with_leading_one(ma), psi_weights(ar, ma, len(ma)), "full")[len(ma) :]


def _autocovariances(ar: FloatArray, noise: FloatArray, lags: int) -> FloatArray:
    p = len(ar)
    right = _padded(noise, max(lags, p) + 1)
    weights = with_leading_one(-ar)[None].repeat(p + 1, axis=0)
    equations = np.bincount(_folded_places(p), weights.ravel()).reshape(p + 1, p + 1)
    _, _, solution, failed = lapack.dgesv(equations, right[: p + 1])
    if failed:
        raise np.linalg.LinAlgError("the autoregression has a unit root")
    first = np.asarray(solution)
    if lags <= p:
        return first[: lags + 1]
    right[: p + 1] = moving_sum(-ar, first)  # so that the recursion starts by giving `first` back
    return recursive_sum(ar, right)


@lru_cache(maxsize=16)
def _folded_places(p: int) -> IntArray:
    """For each h and j up to p, where the entry [h, |h − j|] stands in a flattened matrix."""
    h = np.arange(p + 1)
    return np.asarray(h[:, None] * (p + 1) + np.abs(h[:, None] - h)).ravel()


# Whitening


def whiten(
    ar: FloatArray, ma: FloatArray, columns: FloatArray, position: IntArray | None = None
) -> tuple[FloatArray, float]:
    """L⁻¹·columns and log |Γ|, where Γ = LL' is the covariance matrix of the stationary process. Exact, in O(n).

    Γ is for Var eₜ = 1; the correlation matrix is Γ/γ(0). The rows are consecutive times. For several independent
    series, one below the other, `position` counts 0, 1, 2, … within each. A LinAlgError says that φ is not
    stationary, or too nearly so.
    """
    white, deviations = innovations(ar, ma, columns, position)
    return white, 2 * float(np.log(deviations).sum())


def innovations(
    ar: FloatArray, ma: FloatArray, columns: FloatArray, position: IntArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Each value's error of prediction from those before it, over its standard deviation; and those deviations.

    Ansley (1979): keep the first p values and replace the others by φ(B)xₜ. That changes neither the errors nor the
    determinant, and what is left is a moving average, whose covariance matrix is banded.
    """
    n = len(columns)
    factor = _settled_factor(ar, ma, n if position is None else int(position.max()) + 1)
    if position is None:
        band = _continued(factor, n)
    else:
        band = factor.T.take(position, axis=0, mode="clip").T
        for lag in range(1, min(len(band), n)):
            band[lag, :-lag] *= position[lag:] >= lag  # nothing reaches into the next series
    return _solve_lower(band, ansley_filter(ar, columns, position)), band[0]


def colour(ar: FloatArray, ma: FloatArray, noise: FloatArray) -> FloatArray:
    """The inverse of `whiten`: one series of standard normal noise becomes a draw of the stationary process."""
    n, p = len(noise), len(ar)
    band, filtered = _continued(_settled_factor(ar, ma, n), n), np.zeros(n)
    for lag, diagonal in enumerate(band[:n]):
        filtered[lag:] += (diagonal * noise)[: n - lag]
    filtered[:p] = moving_sum(-ar, filtered[:p])
    return recursive_sum(ar, filtered)


def ansley_filter(ar: FloatArray, columns: FloatArray, position: IntArray | None = None) -> FloatArray:
    """w = (x₁, …, xₚ, φ(B)xₚ₊₁, …, φ(B)xₙ)"""
    filtered = moving_sum(-ar, columns)
    first = slice(len(ar)) if position is None else position < len(ar)
    filtered[first] = columns[first]
    return filtered


def filtered_covariance(ar: FloatArray, ma: FloatArray, n: int) -> FloatArray:
    """The covariances of `ansley_filter`'s w, as LAPACK stores a band: [h, t] is Cov(wₜ, wₜ₊ₕ)."""
    p, q, theta = len(ar), len(ma), with_leading_one(ma)
    depth = max(p, q + 1)
    band = _constant_band(_padded(np.correlate(theta, theta, "full")[q:], depth), n)
    if p:
        noise = _noise_covariances(ar, ma)
        gamma = _autocovariances(ar, noise, p - 1)
        if not gamma[0] > 0:
            raise np.linalg.LinAlgError("the autoregression is not stationary")
        both_kept = np.add.outer(np.arange(depth), np.arange(min(p, n))) < p
        band[:, :p] = np.where(both_kept, _padded(gamma, depth)[:, None], _padded(noise, depth)[:, None])
    return band


def _settled_factor(ar: FloatArray, ma: FloatArray, n: int) -> FloatArray:
    """The banded Cholesky factor, as far as its columns change: they tend to (1, θ) if θ is invertible."""
    depth = max(len(ar), len(ma) + 1)
    limit, rows = _padded(with_leading_one(ma), depth), 200 + 4 * depth
    while True:
        rows = n if 2 * rows > n else rows
        factor, failed = lapack.dpbtrf(filtered_covariance(ar, ma, rows), lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the ARMA covariance matrix is not positive definite")
        if rows == n:
            return np.asarray(factor)
        if np.abs(factor[:, rows - depth] - limit).max() < SETTLED:
            return np.asarray(factor[:, : rows - depth + 1])
        rows *= 5


def _continued(band: FloatArray, n: int) -> FloatArray:
    """A band with its last column repeated, to `n` columns."""
    if band.shape[1] == n:
        return band
    whole = _constant_band(band[:, -1], n)
    whole[:, : band.shape[1]] = band
    return whole


def _constant_band(column: FloatArray, n: int) -> FloatArray:
    """One column n times, in LAPACK's layout. Copying long runs is much quicker than copying short columns."""
    run = column[None].repeat(min(n, 256), axis=0)
    if n <= 256:
        return run.T
    return run.reshape(1, -1).repeat(n // 256 + 1, axis=0).reshape(-1, len(column))[:n].T


def _solve_lower(band: FloatArray, values: FloatArray) -> FloatArray:
    if not values.size:
        return np.array(values, dtype=float)
    solution, _ = lapack.dtbtrs(band, values.reshape(len(values), -1), uplo="L")
    return np.asarray(solution).reshape(values.shape)


def _padded(values: FloatArray, length: int) -> FloatArray:
    """`values` cut, or filled with zeros, to `length`."""
    padded = np.zeros(length)
    padded[: len(values)] = values[:length]
    return padded
