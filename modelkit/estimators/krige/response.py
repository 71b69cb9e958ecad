"""The observations of a kriging fit: about the trend, left out in turn, and drawn anew."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, warn
from modelkit.estimators.krige.prediction import FieldPredictor
from modelkit.estimators.krige.survey import explaining_singularity
from modelkit.families.family import Binomial
from modelkit.formula.design import Rows
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.results.generalised import FamilyResponse
from modelkit.results.parameters import Parameters
from modelkit.results.predictor import Band
from modelkit.results.response import frame_by_row
from modelkit.spatial.simulation import draw_field


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FieldResponse(FamilyResponse):
    """g(E y) = Xβ + offset + S(site) + noise. The noise, whose variance is the nugget, is not in the surface."""

    predictor: FieldPredictor
    parameters: Parameters

    @property
    def kinds(self) -> tuple[str, ...]:
        return (*(("response",) if self.is_linear else super().kinds), "trend", "loo")

    def residuals(self, kind: str = "response") -> FloatArray:
        if kind == "trend":  # on the link's scale, with counts moved off the ends of their range
            return self.family.link.link(self.family.start(self.outcome)) - self.trend
        return self.white_residuals() if kind == "loo" else super().residuals(kind)

    def white_residuals(self) -> FloatArray:
        return np.asarray(self.loo()["zscore"])

    @property
    def trend(self) -> FloatArray:
        return self.design.plus_offset(self.design.matrix @ self.parameters.values)

    def loo(self) -> pd.DataFrame:
        fit, se = map(self.predictor.survey.unsorted, self.left_out(np.arange(self.design.n)))
        if np.isnan(fit).any():
            label = self.design.index[np.isnan(fit)][0]
            message = f"The trend cannot be estimated without the row labelled {label}, so its prediction is NaN."
            warn(message, "not-estimable")
        observed = self.observed
        return frame_by_row(self.design, {"observed": observed, "fit": fit, "se": se, "zscore": (observed - fit) / se})

    def left_out(self, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """These of the survey's observations predicted from the others, and the standard errors.

        Counts are predicted from their working response, which is held as it is with all rows.
        """
        survey, surface = self.predictor.survey, self.predictor.surface
        with self.predictor.running():
            means, variance = surface.left_out(rows)
        eta = survey.base(self.design)[survey.order[rows]] + means[:, 0]
        if self.is_linear:
            return eta, np.sqrt(variance)
        spread = np.sqrt(np.maximum(variance - np.asarray(surface.data.error_variance)[rows], 0))
        nodes, weights = np.polynomial.hermite_e.hermegauss(24)
        means, weights = self.family.link.inverse(eta[:, None] + spread[:, None] * nodes), weights / weights.sum()
        mean, trials = means @ weights, self.weights[survey.order[rows]]
        of_count = self.family.variance(means) @ weights / np.where(trials > 0, trials, np.nan)
        return mean, np.sqrt(of_count + (means - mean[:, None]) ** 2 @ weights)

    def prediction_band(self, rows: Rows, alpha: float, on_link: bool) -> Band:
        is_refused = not self.is_linear and (on_link or isinstance(self.family, Binomial))
        return (
            super().prediction_band(rows, alpha, on_link)
            if is_refused
            else self.predictor.observation_band(rows, alpha)
        )

    def observe(self, eta: FloatArray, rows: Rows, rng: np.random.Generator) -> FloatArray:
        """New observations of each column of linear predictors, which have the nugget's noise in them.

        A binomial draw is a proportion of the row's trials, and at a new row of one trial.
        """
        if self.is_linear:
            return eta
        mu, trials = self.family.link.inverse(eta), (self.weights if rows is self.design else np.ones(rows.n))[:, None]
        if not mu.max() < 1e18:
            raise ModelError("Some simulated means are too large for counts. Simulate closer to the data.")
        return np.where(trials > 0, self.family.draw(rng, mu, np.maximum(trials, 1), 1.0), np.nan)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """From the trend and a fresh field."""
        survey, model = self.predictor.survey, self.predictor.surface.model
        with explaining_singularity():
            field = survey.unsorted(draw_field(model, survey.sites, 1, rng)[:, 0])
        eta = self.trend + field + math.sqrt(model.noise_variance) * rng.standard_normal(self.design.n)
        return self.observe(eta[:, None], self.design, rng)[:, 0]
