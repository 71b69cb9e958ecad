"""A latent model's coefficients as a function of white noise, for the chains of `numerics/sampling.py`.

x = m + M·z, where m is the mode of a linear model and M comes from its structured Cholesky factor, so every draw keeps
the constraints. For other families that is a working linear model, and R is the log likelihood less the working one.
"""

import math
from dataclasses import dataclass

import numpy as np

from modelkit.families.family import Outcome
from modelkit.latent.model import LatentModel, Mode
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.sampling import FieldValue


@dataclass(frozen=True, eq=False)
class NonCentred:
    model: LatentModel
    mode: Mode
    log_marginal: float
    working: tuple[FloatArray, FloatArray] | None  # the working response and weights, unless the model is linear
    scale: float = 1.0

    @property
    def noise_size(self) -> int:
        return self.mode.factor.noise_size

    @property
    def is_normal(self) -> bool:
        return self.working is None

    def field(self, z: FloatArray) -> FieldValue:
        x = self.mode.coef + math.sqrt(self.scale) * self.mode.factor.correlate(z)
        if self.is_normal:
            return FieldValue(z, x)
        remainder, row_slopes = self._remainder(self.model.outcome, self.model.eta(x))
        return FieldValue(z, x, float(remainder), row_slopes)

    def slope(self, field: FieldValue) -> FloatArray:
        return self.mode.factor.slope_in_noise(self.model.columns.transpose_times(field.row_slopes))

    def remainders(self, z: FloatArray) -> FloatArray:
        """R for each row of z."""
        model = self.model
        eta = model.eta(self.mode.coef) + (model.columns @ self.mode.factor.correlate(z.T)).T
        repeated = Outcome(
            np.broadcast_to(model.outcome.y, eta.shape), np.broadcast_to(model.outcome.weights, eta.shape)
        )
        return self._remainder(repeated, eta)[0]

    def _remainder(self, outcome: Outcome, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        assert self.working is not None
        response, weights = self.working
        terms, pulls = self.model.family.row_terms(outcome, eta), weights * (response - eta)
        remainder = (np.vecdot(pulls, response - eta) - terms.deviances.sum(axis=-1)) / 2
        return np.where(np.isfinite(remainder), remainder, -np.inf), terms.scores - pulls
