"""Maximise an ARIMA likelihood, and find the covariance of the estimates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from modelkit.numerics.aliasing import triangular_inverse
from modelkit.numerics.arma_peaks import rival_peaks
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.optimise import LocalMinimum, gauss_newton, hessian, jacobian, log_squares, minimise_squares
from modelkit.timeseries.likelihood import ArimaLikelihood, ArmaProfile
from modelkit.timeseries.order import Order, multiplied_out

TOLERANCE = 1e-9  # the gain in log likelihood that is not worth another step
ROUGH = 1e-2  # the same, for a starting point
LONG = 100  # values for each lag
HESSIAN_STEP = 2e-4


@dataclass(frozen=True)
class Estimate:
    """The maximum of the likelihood for one order."""

    likelihood: ArimaLikelihood
    order: Order
    coef: FloatArray  # φ, θ, Φ, Θ
    profile: ArmaProfile
    converged: bool
    gain_by_scan: float = 0.0  # in log likelihood, over the peak that the usual starts lead to

    @property
    def llf(self) -> float:
        return self.likelihood.log_likelihood(self.profile)

    @property
    def aicc(self) -> float:
        return corrected_aic(self.llf, self.order.count + self.likelihood.rank + 1, self.likelihood.n)


def corrected_aic(llf: float, k: float, n: int) -> float:
    """−2 log L + 2k·n/(n − k − 1)"""
    return -2 * llf + 2 * k * n / (n - k - 1) if n > k + 1 else math.inf


def maximise(likelihood: ArimaLikelihood, order: Order, tolerance: float = TOLERANCE, scan: bool = True) -> Estimate:
    """The highest peak found from white noise, from the conditional least-squares estimate, and by a `scan`."""
    n, zero = likelihood.n, np.zeros(order.count)

    def profile(free: FloatArray) -> ArmaProfile:
        return likelihood.profile(*order.multiplied_out(order.from_free(free)))

    def exact(free: FloatArray) -> FloatArray:
        return likelihood.scaled_residuals(profile(free))

    def conditional(free: FloatArray) -> FloatArray:
        return likelihood.conditional_residuals(*order.multiplied_out(order.from_free(free)))

    def handicapped(peak: LocalMinimum) -> float:
        """Unit roots of φ and θ that cancel can raise any likelihood a little, without being a peak."""
        return peak.value + (order.nearest_roots(order.from_free(peak.point))[0] < 1.0001)

    def higher(peak: LocalMinimum, other: LocalMinimum) -> LocalMinimum:
        return other if handicapped(other) < handicapped(peak) - 1e-5 else peak

    def with_pair(parts: list[FloatArray], pair: int, ar: FloatArray, ma: FloatArray) -> FloatArray:
        """The residuals with two of the four polynomials exchanged, for ones of any degree."""
        polynomials = multiplied_out([*parts[:pair], ar, ma, *parts[pair + 2 :]], order.period)
        return likelihood.scaled_residuals(likelihood.profile(*polynomials))

    if not order.count:
        return Estimate(likelihood, order, zero, profile(zero), True)
    starts = [zero]
    is_long = n > LONG * (10 + order.reach)
    if is_long or (order.q + order.Q and n > 2 * order.reach + order.count):
        starts.append(np.clip(gauss_newton(conditional, zero, n, ROUGH).point, -3, 3))
    if is_long:  # the two criteria then differ too little to lead to different peaks
        del starts[0]
    best = minimise_squares(exact, starts[0], n, tolerance)
    if len(starts) > 1 and np.abs(starts[1] - best.point).max() > 0.02:
        best = higher(best, minimise_squares(exact, starts[1], n, tolerance))
    usual = best.value
    for pair in (0, 2) if scan else ():  # φ and θ, then Φ and Θ
        parts = order.split(order.from_free(best.point))
        for rival in rival_peaks(partial(with_pair, parts, pair), n, (parts[pair], parts[pair + 1])):
            start = order.to_free(np.concatenate([*parts[:pair], *rival, *parts[pair + 2 :]]))
            best = higher(best, minimise_squares(exact, start, n, tolerance))
    return Estimate(
        likelihood, order, order.from_free(best.point), profile(best.point), best.converged, usual - best.value
    )


def covariance_root(estimate: Estimate) -> FloatArray | None:
    """L such that LL' is the inverse Hessian of −log L in (φ, θ, Φ, Θ, β); None if the peak is not curved.

    With V the inverse Hessian of the profile likelihood and D the slope of β in the ARMA coefficients, the inverse of
    the whole Hessian has the blocks V, DV and σ²(X'Γ⁻¹X)⁻¹ + DVD'. So β needs no differences.
    """
    likelihood, order = estimate.likelihood, estimate.order
    k, rank = order.count, likelihood.rank

    def profile(point: FloatArray) -> ArmaProfile:
        return likelihood.profile(*order.multiplied_out(order.from_half_free(point)))

    def height(point: FloatArray) -> float:
        return log_squares(lambda at: likelihood.scaled_residuals(profile(at)), point, likelihood.n)[0]

    root = np.zeros((k + rank, k + rank))
    sigma = math.sqrt(likelihood.variance(estimate.profile)) / likelihood.unit
    root[k:, k:] = sigma * triangular_inverse(np.triu(estimate.profile.triangle))
    if k:
        # Steps may cross a unit root of θ, where the likelihood is smooth, but not one of φ.
        peak = order.to_half_free(estimate.coef)
        try:
            spread = _inverse_hessian_root(height, peak)
            root[:k, :k] = jacobian(order.from_half_free, peak) @ spread
            if rank:
                root[k:, :k] = jacobian(lambda point: profile(point).coef, peak) @ spread
        except np.linalg.LinAlgError:
            return None
    return np.vstack([root[:k], likelihood.beta_change(root[k:])]) if np.isfinite(root).all() else None


def _inverse_hessian_root(height: Callable[[FloatArray], float], peak: FloatArray) -> FloatArray:
    """On a narrow ridge the steep direction's error swamps the flat one, so measure again along the ridge's axes."""
    matrix, axes = hessian(height, peak, HESSIAN_STEP), np.eye(len(peak))
    curvatures, directions = np.linalg.eigh(matrix)
    if not curvatures[0] > curvatures[-1] / 1000:
        axes = directions / np.sqrt(np.maximum(np.abs(curvatures), 1))
        matrix = hessian(lambda move: height(peak + axes @ move), np.zeros(len(peak)), 0.005)
    return axes @ triangular_inverse(np.linalg.cholesky(matrix).T)
