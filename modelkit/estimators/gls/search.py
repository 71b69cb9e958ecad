"""The ways to estimate the parameters of W."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from modelkit.correlation.serial import ARMA
from modelkit.correlation.structures import Unstructured
from modelkit.errors import ModelError
from modelkit.estimators.gls.likelihood import ErrorModel, GlsProfile
from modelkit.numerics.arma import to_free
from modelkit.numerics.arma_peaks import rival_peaks, warn_of_lower_peak
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.optimise import LocalMinimum, gauss_newton, minimise, minimise_squares
from modelkit.variance import Variance

MAX_ROUNDS = 200


@dataclass(frozen=True)
class Found:
    structure: ErrorModel
    free: FloatArray
    converged: bool


def maximise(profile: GlsProfile, structure: ErrorModel, start: FloatArray | None = None) -> Found:
    """REML or ML, whichever the profile is."""
    objective = partial(profile.objective, structure)
    is_first, start = start is None, min(structure.starts(), key=objective) if start is None else start
    if isinstance(structure.correlation, ARMA):
        minimum = _highest_arma_peak(profile, structure, structure.correlation, start, scan=is_first)
    else:
        is_unstructured = isinstance(structure.correlation, Unstructured)
        gradient = partial(profile.unstructured_gradient, structure) if is_unstructured else None
        minimum = minimise(objective, start, gradient=gradient, max_iterations=300 + 5 * len(start))
    return Found(structure, minimum.point, minimum.converged)


def _highest_arma_peak(
    profile: GlsProfile, structure: ErrorModel, arma: ARMA, start: FloatArray, scan: bool
) -> LocalMinimum:
    def residuals(free: FloatArray) -> FloatArray:
        return profile.scaled_residuals(structure.errors(free))

    def climb(point: FloatArray) -> LocalMinimum:
        """The ridge on which unit roots of φ and θ cancel has no end, so it is followed only while it rises."""
        found = gauss_newton(residuals, point, profile.df, 1e-11)
        if not found.converged and arma.is_at_edge(structure.split(found.point)[0], structure.panel):
            further = gauss_newton(residuals, found.point, profile.df, 1e-7)
            if further.value > found.value - 1e-3:
                return replace(further, converged=True)
        return found if found.converged else minimise_squares(residuals, found.point, profile.df, 1e-11)

    def with_polynomials(ar: FloatArray, ma: FloatArray) -> FloatArray:
        return profile.scaled_residuals(replace(errors, root=ARMA.root_of(ar, ma, structure.panel)))

    best = usual = climb(start)
    errors, (of_arma, of_variance) = structure.errors(best.point), structure.split(best.point)
    white_noise = np.zeros(arma.p), np.zeros(arma.q)
    for rival in rival_peaks(with_polynomials, profile.df, arma.polynomials(of_arma), [white_noise]) if scan else ():
        other = climb(np.append(to_free(*rival), of_variance))
        best = other if other.converged and other.value < best.value - 1e-5 else best
    warn_of_lower_peak(usual.value - best.value)
    return best


def maximise_with_fitted_values(profile: GlsProfile, structure: ErrorModel, variance: Variance, y: FloatArray) -> Found:
    """For a variance that depends on the mean: maximise with the fitted values held, update them, and repeat."""
    found, fitted, share, last_change = None, y - profile.residuals(), 1.0, np.inf
    for _ in range(MAX_ROUNDS):
        structure = structure.with_variance(variance, fitted)
        found = maximise(profile, structure, found.free if found else None)
        residuals = profile.residuals(profile.aitken(structure.errors(found.free)))
        move = y - residuals - fitted
        change = float(np.linalg.norm(move) / np.linalg.norm(residuals))
        if change < 1e-8 + 1e-14 * np.linalg.norm(y) / np.linalg.norm(residuals) or not found.converged:
            return found
        if change > last_change:  # the rounds swing about the solution
            share = max(share / 2, 0.1)
        fitted, last_change = fitted + share * move, change
    assert found is not None
    return replace(found, converged=False)


def prais_winsten(profile: GlsProfile, structure: ErrorModel, iterate: bool) -> Found:
    """AR(1)'s ρ = Σ eᵢeᵢ₋₁ / √(Σ eᵢ² · Σ eᵢ₋₁²) from the ordinary residuals, or iterated with the refitted ones."""
    gaps = structure.panel.gaps
    later = np.flatnonzero(np.append(np.rint(gaps.lengths) == 1, False)[gaps.of_row])
    if len(later) < 2:
        raise ModelError(
            "The twostep and prais methods need rows that are one unit of time apart, and there are not two such "
            "pairs. Number the times 1, 2, 3, …, or use method='REML'."
        )

    def from_neighbours(residuals: FloatArray) -> FloatArray:
        now, before = residuals[later], residuals[later - 1]
        rho = now @ before / (np.linalg.norm(now) * np.linalg.norm(before))
        if not abs(rho) < 1 - 1e-12:
            raise ModelError(
                "Neighbouring residuals are perfectly correlated, so no stationary AR(1) fits them. "
                "Add the missing trend to the formula, or difference the series."
            )
        return np.arctanh([rho])

    free = from_neighbours(profile.residuals())
    for _ in range(5 * MAX_ROUNDS if iterate else 0):
        before, free = free, from_neighbours(profile.residuals(profile.aitken(structure.errors(free))))
        if abs(free[0] - before[0]) < 1e-10:
            return Found(structure, free, True)
    return Found(structure, free, not iterate)
