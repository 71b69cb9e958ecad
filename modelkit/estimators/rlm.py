"""Robust linear models by M-estimation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, listing, warn
from modelkit.formula.design import Design
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.least_squares import least_squares
from modelkit.plots.style import label_axes, scatter
from modelkit.report.layouts import quartile_table
from modelkit.report.numbers import format_number
from modelkit.results.base import Parts
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.parameters import Parameters
from modelkit.results.regression import RegressionResults
from modelkit.results.response import by_row
from modelkit.results.sandwich import sandwich

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["RobustRegression"]

NORMAL_MAD = 0.6745  # the median of |z|, to the four digits that are customary
MAX_ITERATIONS = 1000
TOLERANCE = 1e-10  # the change in the residuals, in units of their scale, at which the iteration stops

# The first two give 95% efficiency at the normal distribution.
HUBER, BISQUARE, HAMPEL = 1.345, 4.685, (2.0, 4.0, 8.0)


class Psi(NamedTuple):
    """An influence function ψ, as the weight ψ(u)/u and the slope ψ'(u). Both take |u|."""

    weight: Callable[[FloatArray], FloatArray]
    slope: Callable[[FloatArray], FloatArray]


def _bisquare_slope(u: FloatArray) -> FloatArray:
    squared = np.minimum(u / BISQUARE, 1) ** 2
    return np.asarray((1 - squared) * (1 - 5 * squared))


def _hampel_weight(u: FloatArray) -> FloatArray:
    a, b, c = HAMPEL
    return np.asarray(a / np.maximum(u, a) * np.clip((c - u) / (c - b), 0, 1))


def _hampel_slope(u: FloatArray) -> FloatArray:
    a, b, c = HAMPEL
    return np.select([u <= a, u <= b, u <= c], [1.0, 0.0, -a / (c - b)], 0.0)


PSI = {
    "huber": Psi(lambda u: HUBER / np.maximum(u, HUBER), lambda u: np.where(u <= HUBER, 1.0, 0.0)),
    "bisquare": Psi(lambda u: (1 - np.minimum(u / BISQUARE, 1) ** 2) ** 2, _bisquare_slope),
    "hampel": Psi(_hampel_weight, _hampel_slope),
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RobustResults(RegressionResults):
    """An M-estimate. `scale` is the square of the robust residual standard error s."""

    _weights: FloatArray
    _description: str

    @property
    def weights(self) -> "pd.Series[Any]":
        """The final weights ψ(u)/u: 1 for a row that counts fully, and less for an outlier."""
        return by_row(self.design, self._weights, "weight")

    def plot(self) -> "Figure":
        """Residuals against fitted values, a normal QQ plot, scale-location, and the weight of each row."""
        figure = super().plot()
        ax = figure.axes[3]
        ax.clear()
        scatter(ax, self.design.positions.astype(float), self._weights)
        ax.set_ylim(-0.05, 1.05)
        label_axes(ax, "Position in the data", "Weight", "Final weights")
        return figure

    def _summary_parts(self) -> Parts:
        sigma = format_number(math.sqrt(self.scale), 4)
        lines = [f"Residual standard error: {sigma} on {self.df_resid} degrees of freedom", *self._deleted()]
        lines += [self._description, f"Weights below 0.5: {np.count_nonzero(self._weights < 0.5)} of {self.nobs}"]
        residuals = quartile_table(self.response.residuals(), "Residuals:")
        return [residuals, "", self.parameters.table(), "", "\n".join(lines)]

    def _glance_figures(self) -> dict[str, Any]:
        return {"sigma": math.sqrt(self.scale)} | super()._glance_figures()

    def _row_figures(self) -> dict[str, Any]:
        return super()._row_figures() | {"weight": self._weights}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RobustRegression(Estimator):
    """M-estimation: β solves Σ ψ(uᵢ)·xᵢ = 0, where uᵢ = (yᵢ − xᵢ'β)/s and s = median |yᵢ − xᵢ'β| / 0.6745.

    psi: "huber" (the default) bounds the pull of an outlier; "bisquare" and "hampel" take it down to zero.
    cov_type: "classical" (the default) for Huber's multiple of (X'X)⁻¹, as in MASS; "sandwich" for J⁻¹IJ⁻¹ with
        J = Σ ψ'(uᵢ)·xᵢxᵢ'/s and I = Σ ψ(uᵢ)²·xᵢxᵢ', which also holds if the spread of the errors depends on x.

    >>> import modelkit as mk
    >>> mk.Model("stack.loss ~ .", mk.datasets.load("stackloss"), "rlm").fit().params.round(3).tolist()
    [-41.026, 0.829, 0.926, -0.128]
    """

    psi: str = "huber"
    cov_type: str = "classical"

    name = "rlm"
    abilities = Abilities(examples=(("y ~ x + z + g", {}), ("y ~ x * g", {"psi": "bisquare", "cov_type": "sandwich"})))

    def check_options(self) -> None:
        self._choose("psi", PSI)
        self._choose("cov_type", ("classical", "sandwich"))

    def fit(self, design: Design) -> RobustResults:
        start = least_squares(design.matrix, design.y)
        if not 0 < start.rank < design.n:
            raise ModelError(
                f"rlm needs at least one coefficient and more rows than coefficients; {design.formula} has "
                f"{start.rank} for {design.n} rows. Change the terms, or use more data."
            )
        psi = PSI[self.psi]
        coef, residuals, s, converged = _reweight(design, start.coef, ~start.aliased, psi)
        if s == 0:
            warn(
                "The fit passes through at least half of the rows, so the robust scale is zero and no standard errors "
                "can be estimated. Use fewer terms, or for a response with many ties, 'quantreg'.",
                "exact-fit",
            )
            weights, cov = np.where(residuals == 0, 1.0, 0.0), start.unscaled.scaled(math.nan)
        else:
            u = np.abs(residuals / s)
            weights, slopes = psi.weight(u), psi.slope(u)
            if self.cov_type == "sandwich":
                cov = _sandwich(design, weights * residuals, slopes)
            else:
                cov = start.unscaled.scaled(_huber_variance(weights * residuals, slopes, start.rank))
        return RobustResults(
            design=design,
            estimator=self,
            converged=converged,
            df_resid=design.n - start.rank,
            scale=s**2,
            parameters=Parameters.of(design, np.where(start.aliased, np.nan, coef), cov, design.n - start.rank),
            _weights=weights,
            _description=f"Psi function: {self.psi},  standard errors: {self.cov_type}",
        )


class _Solution(NamedTuple):
    coef: FloatArray
    residuals: FloatArray
    s: float
    converged: bool


def _reweight(design: Design, start: FloatArray, estimated: BoolArray, psi: Psi) -> _Solution:
    """Iteratively reweighted least squares from `start`, with the scale estimated anew at each step."""
    matrix, y, coef = design.matrix.select(estimated), design.y, start.copy()
    residuals, refreshed_at = y - design.matrix @ coef, math.inf
    rounding = 1e-14 * float(np.median(np.abs(y[y != 0]))) if y.any() else 0.0
    for _ in range(MAX_ITERATIONS):
        s = float(np.median(np.abs(residuals))) / NORMAL_MAD
        if s < 1e-3 * refreshed_at:  # updated residuals keep the rounding errors of the scale they started from
            residuals = y - design.matrix @ coef
            s = refreshed_at = float(np.median(np.abs(residuals))) / NORMAL_MAD
        if s <= rounding:
            return _Solution(coef, np.where(np.abs(residuals) <= 1e3 * max(s, rounding), 0, residuals), 0.0, True)
        bounded = np.clip(residuals, -1e4 * s, 1e4 * s)  # ψ is level out there, and a wild value would cost digits
        step = least_squares(matrix, bounded, psi.weight(np.abs(bounded / s)))
        change = matrix @ step.coef
        coef[estimated] += step.coef
        residuals = residuals - change
        if converged := bool(np.abs(change).max() <= TOLERANCE * s):
            break
    if step.aliased.any():
        names = np.array(design.names)[estimated][step.aliased]
        warn(
            f"All rows that determine {listing(names)} have weight zero, so it is arbitrary. Use psi='huber'.",
            "not-estimable",
        )
    return _Solution(coef, y - design.matrix @ coef, s, converged)


def _huber_variance(scores: FloatArray, slopes: FloatArray, rank: int) -> float:
    """κ²·Σ (sψ)²/(n − p) / (mean ψ')², where κ corrects for the number of coefficients."""
    n, mean_slope = len(scores), slopes.mean()
    kappa = 1 + rank * slopes.var(ddof=1) / (n * mean_slope**2)
    return float(np.sum(scores**2) / (n - rank) * (kappa / mean_slope) ** 2)


def _sandwich(design: Design, scores: FloatArray, slopes: FloatArray) -> Covariance:
    """J⁻¹IJ⁻¹, from the scores sψ(u) and the slopes ψ'(u)."""
    basis = design.basis()
    J = (basis.Q.T * slopes) @ basis.Q
    if np.linalg.eigvalsh(J)[0] < 1e-12:
        raise ModelError(
            "cov_type='sandwich' needs rows with small residuals for every coefficient, and one (of a rare "
            "level, say) rests on outliers alone. Use cov_type='classical'."
        )
    bread = Covariance.from_matrix(np.linalg.inv(J))
    return sandwich(bread, basis.Q * scores[:, None]).transformed(basis.transform)
