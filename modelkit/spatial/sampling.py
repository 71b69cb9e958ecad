"""Draws of a field given counts, in standardised coordinates (Christensen, Roberts and Sköld 2006).

Take the working response as Gaussian data. Under that approximation the coefficients are centre + root·z with z
standard normal, for any covariance. The true density of z is the normal one times exp(remainder), where the remainder
is the log likelihood less its quadratic approximation. It is nearly flat, and so z and the covariance are nearly
independent: both can be moved in long steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from modelkit.families.family import Outcome
from modelkit.latent.model import LatentModel
from modelkit.numerics.arrays import FloatArray
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.laplace import UNIT_PRECISION, Counts
from modelkit.spatial.likelihood import Observations

MOST_STEPS = 20


@dataclass(frozen=True, eq=False)
class Standardised:
    """The way from z to the linear predictor, at one covariance. Each column of z is one draw."""

    counts: Counts
    latent: LatentModel
    response: FloatArray  # the working response and its weights, as columns
    weights: FloatArray
    centre: FloatArray
    root: FloatArray
    log_marginal: float  # with the normal density in place of the true one, and without the saturated likelihood

    @staticmethod
    def at(counts: Counts, working: Observations, model: CovarianceModel) -> "Standardised":
        latent, weights = counts.latent_model(counts.root(model)), 1 / np.asarray(working.error_variance)
        mode = latent.quadratic(np.zeros(latent.layout.size), working.y, weights).mode(UNIT_PRECISION)
        log_marginal = -(mode.penalised_deviance + mode.factor.log_det) / 2
        columns = working.y[:, None], weights[:, None], mode.coef[:, None]
        return Standardised(counts, latent, *columns, mode.factor.low_rank[0], log_marginal)

    def coefficients(self, z: FloatArray) -> FloatArray:
        """β, and then those of the field."""
        return self.centre + self.root @ z

    def predictor(self, z: FloatArray) -> FloatArray:
        """η less the offset."""
        return self.latent.columns @ self.coefficients(z)

    def remainder(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The remainder of each draw, and its slopes in η."""
        eta, outcome = self.predictor(z), self.counts.outcome
        repeated = Outcome(
            np.broadcast_to(outcome.y[:, None], eta.shape), np.broadcast_to(outcome.weights[:, None], eta.shape)
        )
        terms, misfit = self.counts.family.row_terms(repeated, eta + self.counts.offset[:, None]), self.response - eta
        remainder = np.sum(self.weights * misfit**2 - terms.deviances, axis=0) / 2
        return np.where(np.isfinite(remainder), remainder, -np.inf), terms.scores - self.weights * misfit

    def _force(self, z: FloatArray) -> tuple[float, FloatArray]:
        remainder, slopes = self.remainder(z)
        return float(remainder[0]), self.root.T @ self.latent.columns.transpose_times(slopes[:, 0])[:, None]


@dataclass
class FieldChain:
    """Hamiltonian Monte Carlo for z. The normal part of the motion is a rotation, which is taken exactly."""

    z: FloatArray
    remainder: float
    step: float = 0.5

    @staticmethod
    def start(given: Standardised) -> "FieldChain":
        z = np.zeros((given.root.shape[1], 1))
        return FieldChain(z, float(given.remainder(z)[0][0]))

    def move(self, given: Standardised, rng: np.random.Generator, tune: bool) -> None:
        """About a quarter turn, after which z would be independent if there were no remainder."""
        count = min(math.ceil(math.pi / 2 / self.step), MOST_STEPS)
        angle = min(self.step, math.pi / 2 / count) * rng.uniform(0.8, 1.2)
        z, momentum, force = self.z, rng.standard_normal(self.z.shape), given._force(self.z)[1]
        energy = float(np.sum(z**2 + momentum**2)) / 2 - self.remainder
        for _ in range(count):
            momentum = momentum + angle / 2 * force
            z, momentum = (
                math.cos(angle) * z + math.sin(angle) * momentum,
                math.cos(angle) * momentum - math.sin(angle) * z,
            )
            remainder, force = given._force(z)
            momentum = momentum + angle / 2 * force
        gain = energy - (float(np.sum(z**2 + momentum**2)) / 2 - remainder)
        chance = math.exp(min(gain, 0)) if math.isfinite(gain) else 0.0
        if rng.random() < chance:
            self.z, self.remainder = z, remainder
        if tune:
            self.step = min(self.step * math.exp(0.1 * (chance - 0.85)), 0.8)
