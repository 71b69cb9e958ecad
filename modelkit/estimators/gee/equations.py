"""Solve Σ Dᵢ'Vᵢ⁻¹(yᵢ − μᵢ) = 0 over the clusters i, where Dᵢ = ∂μᵢ/∂β and Vᵢ = Aᵢ^½·R(α)·Aᵢ^½, Aᵢ = diag(V(μ)/w).

A step is that of a glm, with the weighted rows whitened by R(α) before the regression. α and the scale are moment
estimates from the residuals, renewed at every step (Liang and Zeger 1986).
"""

from dataclasses import dataclass

import numpy as np

from modelkit.correlation.panel import Panel
from modelkit.correlation.structures import Correlation, MomentEstimate
from modelkit.errors import ModelError
from modelkit.families.family import Family, Outcome
from modelkit.families.irls import Working, halved_steps, linearise
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.least_squares import LeastSquares, least_squares

MAX_ITERATIONS = 200
TOLERANCE = 1e-8  # the length of the last step, in standard errors
SINGULAR = 1e-8  # a working correlation with a smaller margin is repaired,
REPAIRED = 0.05  # to this one; nearer to singular, a few contrasts would decide the fit


@dataclass(frozen=True)
class GeeStep:
    """The equations linearised at one β."""

    scale: float
    moments: MomentEstimate
    white: FloatArray  # the columns, then the residuals: weighted, and whitened within each cluster
    solution: LeastSquares  # the step, and the bread (Σ D'V⁻¹D)⁻¹


@dataclass(frozen=True)
class GeeSolution:
    shift: FloatArray  # from the start
    step: GeeStep
    floor: float
    converged: bool


@dataclass(frozen=True)
class Equations:
    """All arrays have their rows in the panel's order."""

    family: Family
    outcome: Outcome
    columns: FloatArray
    panel: Panel
    correlation: Correlation

    def scale(self, working: Working) -> float:
        """The mean of (y − μ)²/V(μ), weighted if there are weights."""
        return float(np.sum(working.weights * working.residuals**2) / self.outcome.weights.sum())

    def _is_valid(self, working: Working) -> bool:
        return bool(np.isfinite(working.deviance + working.weights.sum() + self.scale(working)))

    def step(self, working: Working, floor: float) -> GeeStep:
        weights, root_weights, scale = self.outcome.weights, np.sqrt(working.weights), self.scale(working)
        joined = np.empty((self.panel.n, self.columns.shape[1] + 1), order="F")
        np.multiply(self.columns, root_weights[:, None], out=joined[:, :-1])
        joined[:, -1] = root_weights * working.residuals
        standardised = joined[:, -1] / np.sqrt(weights * scale)
        moments = self.correlation.match_moments(self.panel, standardised, weights / weights.mean(), floor)
        white, _ = self.correlation.root(moments.free, self.panel).whiten(joined)
        return GeeStep(scale, moments, white, least_squares(white[:, :-1], white[:, -1]))

    def solve(self, eta: FloatArray) -> GeeSolution:
        """From the linear predictor of the fit under independence."""

        def at(shift: FloatArray) -> Working:
            return linearise(self.family, self.outcome, eta + self.columns @ shift)

        shift: FloatArray = np.zeros(self.columns.shape[1])
        working = linearise(self.family, self.outcome, eta)
        floor, share, last_move = SINGULAR, 1.0, 0 * shift
        for _ in range(MAX_ITERATIONS):
            step = self.step(working, floor)
            if step.moments.margin < SINGULAR == floor:  # the floor stays up, or the steps would cycle across it
                floor = REPAIRED
                step = self.step(working, floor)
            move, variance = step.solution.coef, step.scale * self.outcome.weights.mean()
            rounding = 1e-28 * np.sum(working.weights * working.eta**2) / max(step.moments.margin, floor)
            if np.sum((step.white[:, :-1] @ move) ** 2) <= TOLERANCE**2 * variance + rounding:
                return GeeSolution(shift, step, floor, not step.solution.aliased.any())
            if move @ last_move < -0.7 * (last_move @ last_move):  # the steps swing about the solution
                share = max(share / 2, 0.1)
            trials = halved_steps(shift, share * move, at)
            valid = next(((ahead, trial) for _, ahead, trial in trials if self._is_valid(trial)), None)
            if valid is None:
                break
            (shift, working), last_move = valid, move
        return GeeSolution(shift, self.step(working, floor), floor, False)


def cluster_scores(white: FloatArray, panel: Panel) -> FloatArray:
    """Dᵢ'Vᵢ⁻¹eᵢ, a row for each cluster."""
    return panel.totals(white[:, :-1] * white[:, -1:])


def bias_reduced_scores(white: FloatArray, panel: Panel, bread: Covariance) -> FloatArray:
    """The same with (I − Hᵢ)⁻¹eᵢ for eᵢ, where Hᵢ is cluster i's block of the hat matrix (Mancl and DeRouen 2001)."""
    orthonormal, corrected = white[:, :-1] @ bread.full_root(), white.copy(order="F")
    for block in panel.blocks():
        rows = orthonormal[block.rows].reshape(-1, block.size, orthonormal.shape[1])
        directions, lengths, _ = np.linalg.svd(rows, full_matrices=False)
        leverages = lengths**2
        if (leverages > 1 - 1e-9).any():
            raise ModelError(
                "One cluster alone determines a coefficient, so the bias-reduced covariance does not exist. "
                "Drop that term, or merge the levels that occur in a single cluster."
            )
        along = np.einsum("gij,gi->gj", directions, white[block.rows, -1].reshape(-1, block.size))
        corrected[block.rows, -1] += np.einsum("gij,gj->gi", directions, along * leverages / (1 - leverages)).ravel()
    return cluster_scores(corrected, panel)
