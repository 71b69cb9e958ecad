"""The posterior of a covariance's parameters, by the chains of `numerics/sampling.py`.

β has a flat prior and is integrated out, and so is the field, exactly or in non-centred form. The prior is stated for
φ, which is θ with the nugget on the log scale too.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelkit.latent.noncentred import NonCentred
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.optimise import hessian, minimise
from modelkit.numerics.sampling import FieldValue, Student, Walker
from modelkit.spatial.covariances import NUGGET, CovarianceModel, Key
from modelkit.spatial.laplace import UNIT_PRECISION, Counts
from modelkit.spatial.likelihood import ExactLikelihood, Observations
from modelkit.spatial.parameters import CovarianceParameters
from modelkit.spatial.vecchia import VecchiaLikelihood

# The middle 95% of each log-normal prior: variances as shares of the data's, and the range of the sites' extent.
DEFAULT_PRIORS = {"psill": (0.02, 10.0), "nugget": (0.002, 2.0), "range": (0.01, 1.0), "kappa": (0.25, 4.0)}
PROPOSAL_DF = 4


@dataclass(frozen=True, eq=False)
class CovariancePrior:
    """Log-normal for variances, ranges and κ, and uniform for the angle and the ratio of anisotropy."""

    parameters: CovarianceParameters
    given: Mapping[str, tuple[float, float]]
    middle: FloatArray  # a θ: angles stay within a quarter turn of it

    def limits(self, key: Key) -> tuple[float, float]:
        """The middle 95% of a log-normal prior, in the data's units."""
        low, high = DEFAULT_PRIORS[key.name]
        return self.given.get(key.name, (low * self.parameters.units[key], high * self.parameters.units[key]))

    def _has_name(self, *names: str) -> BoolArray:
        return np.array([key.name in names for key in self.parameters.keys], dtype=bool)

    @cached_property
    def _normal(self) -> FloatArray:
        """Means and standard deviations of φ; the uniform priors have 0 and ∞."""
        rows = []
        for key in self.parameters.keys:
            low, high = np.log(self.limits(key)) if key.name in DEFAULT_PRIORS else (0, 0)
            rows.append(((low + high) / 2 - math.log(self.parameters.units[key]), (high - low) / 3.92 or math.inf))
        return np.reshape(rows, (-1, 2)).T

    @cached_property
    def is_nugget(self) -> BoolArray:
        return self._has_name(NUGGET.name)

    def theta(self, phi: FloatArray) -> FloatArray:
        return np.where(self.is_nugget, np.exp(phi), phi)

    def start(self) -> FloatArray:
        """φ at `middle`, moved to where the prior has weight."""
        (mean, sd), (low, high) = self._normal, self.parameters.bounds
        phi = np.clip(np.where(self.is_nugget, np.log(self.middle), self.middle), mean - 2 * sd, mean + 2 * sd)
        return np.where(self.is_nugget, phi, np.clip(phi, low + 0.1, high - 0.1))

    def log_density(self, phi: FloatArray) -> float:
        (mean, sd), (low, high), theta = self._normal, self.parameters.bounds, self.theta(phi)
        turned = np.abs(phi - self.middle)[self._has_name("angle")]
        if (theta < low).any() or (theta > high).any() or (turned > math.pi / 2).any():
            return -math.inf
        return float(phi[self._has_name("ratio")].sum() - np.sum(((phi - mean) / sd) ** 2) / 2)


def non_centred(counts: Counts, working: Observations, model: CovarianceModel) -> NonCentred:
    """β and the field, about kriging of the working response. `log_marginal` lacks the saturated likelihood."""
    latent, weights = counts.latent_model(counts.root(model)), 1 / np.asarray(working.error_variance)
    mode = latent.quadratic(np.zeros(latent.layout.size), working.y, weights).mode(UNIT_PRECISION)
    log_marginal = -(mode.penalised_deviance + mode.factor.log_det) / 2
    return NonCentred(latent, mode, log_marginal, (working.y + counts.offset, weights))


@dataclass(frozen=True, eq=False)
class NormalTrend:
    """For Gaussian data, β given φ is N(coef, root·root')."""

    coef: FloatArray
    root: FloatArray
    log_marginal: float

    is_normal = True

    @property
    def noise_size(self) -> int:
        return len(self.coef)

    def field(self, z: FloatArray) -> FieldValue:
        return FieldValue(z, self.coef + self.root @ z)

    def slope(self, field: FieldValue) -> FloatArray:
        return np.zeros(self.noise_size)


class KrigingDraws(NamedTuple):
    """One chain."""

    theta: FloatArray  # one draw to a row
    coef: FloatArray
    predictors: dict[int, FloatArray]  # for counts: η less the offset, at the draws that are kept for prediction


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of Gaussian data, or with `counts` of those; the likelihood's data are then their working response."""

    prior: CovariancePrior
    likelihood: ExactLikelihood | VecchiaLikelihood
    counts: Counts | None = None

    def given(self, phi: FloatArray, log_jacobian: float = 0.0) -> NormalTrend | NonCentred | None:
        """The posterior of β, and for counts of the field too. None where φ is out of reach."""
        log_prior = self.prior.log_density(phi) + log_jacobian
        if not math.isfinite(log_prior):
            return None
        model = self.prior.parameters.model(self.prior.theta(phi))
        try:
            if self.counts:
                field = non_centred(self.counts, self.likelihood.data, model)
                return replace(field, log_marginal=log_prior + field.log_marginal)
            trend = self.likelihood.trend(model)
        except np.linalg.LinAlgError:
            return None
        return NormalTrend(trend.coef, trend.root, log_prior - trend.minus_log_likelihood(restricted=True))

    def peak(self) -> tuple[FloatArray, FloatArray]:
        """The mode of φ, and the covariance of the normal approximation there."""

        def objective(phi: FloatArray) -> float:
            return -given.log_marginal if (given := self.given(phi)) else math.inf

        best = minimise(objective, self.prior.start(), tolerance=1e-4, max_iterations=50)
        if not math.isfinite(best.value):
            raise np.linalg.LinAlgError("the covariance matrix is singular")
        curvature = hessian(objective, best.point, 0.02) if len(best.point) else np.zeros((0, 0))
        known = np.isfinite(np.diag(curvature))  # not so at a bound
        curvature = np.where(np.isfinite(curvature), curvature, np.diag(np.where(known, 0, 10.0)))
        values, vectors = np.linalg.eigh(curvature)
        return best.point, (vectors / np.maximum(values, 0.3)) @ vectors.T


@dataclass(frozen=True, eq=False)
class KrigingTarget:
    """The posterior of u, which is φ with log(nugget + its mode) in place of log(nugget).

    The data cannot tell one small nugget from another, so its logarithm has a long tail, in which a chain would stick.
    """

    posterior: Posterior
    shift: FloatArray  # the log of the nugget's mode, and −∞ for the other parameters
    reference: Student

    @staticmethod
    def around_peak(posterior: Posterior) -> "KrigingTarget":
        (mode, covariance), is_nugget = posterior.peak(), posterior.prior.is_nugget
        shift, slopes = np.where(is_nugget, mode, -np.inf), np.where(is_nugget, 0.5, 1)
        reference = Student(np.logaddexp(mode, shift), covariance * np.outer(slopes, slopes), PROPOSAL_DF)
        return KrigingTarget(posterior, shift, reference)

    def phi(self, u: FloatArray) -> FloatArray:
        return np.asarray(u + np.log1p(-np.exp(self.shift - u)))

    def given(self, u: FloatArray) -> NormalTrend | NonCentred | None:
        if (u <= self.shift).any():  # a negative nugget
            return None
        phi = self.phi(u)
        return self.posterior.given(phi, log_jacobian=float(np.sum(u - phi)))  # dφ/du = exp(u − φ)

    def chain(
        self, draws: int, burnin: int, keep_every: int, rng: np.random.Generator, advance: Callable[[int], object]
    ) -> KrigingDraws:
        walker, width = Walker.start(self.given, self.reference, rng), self.posterior.likelihood.data.X.shape[1]
        path, coefs, predictors = np.empty((draws, len(self.shift))), np.empty((draws, width)), {}
        for draw in walker.walk(draws, burnin, advance, is_rough=True):
            path[draw], coefs[draw] = walker.u, walker.field.x[:width]
            if isinstance(walker.given, NonCentred) and draw % keep_every == 0:
                predictors[draw] = walker.given.model.columns @ walker.field.x
        return KrigingDraws(self.posterior.prior.theta(self.phi(path)), coefs, predictors)
