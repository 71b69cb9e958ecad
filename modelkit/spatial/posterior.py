"""The posterior of a covariance's parameters, by Metropolis and Hastings's method.

β has a flat prior and is integrated out, and so is the field, exactly or through its standardised coordinates. The
chain moves on φ, which is θ with the nugget on the log scale too. Proposals take turns: a random walk, and independent
draws from a t distribution, both shaped like the posterior.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.optimise import hessian, minimise
from modelkit.runtime import progress_bar
from modelkit.spatial.covariances import NUGGET, CovarianceModel, Key
from modelkit.spatial.laplace import Counts
from modelkit.spatial.likelihood import ExactLikelihood
from modelkit.spatial.parameters import Parameters
from modelkit.spatial.sampling import FieldChain, Standardised
from modelkit.spatial.vecchia import VecchiaLikelihood

# The middle 95% of each log-normal prior: variances as shares of the data's, and the range of the sites' extent.
DEFAULT_PRIORS = {"psill": (0.02, 10.0), "nugget": (0.002, 2.0), "range": (0.01, 1.0), "kappa": (0.25, 4.0)}
T_DF = 4


@dataclass(frozen=True, eq=False)
class Prior:
    """Log-normal for variances, ranges and κ, and uniform for the angle and the ratio of anisotropy."""

    parameters: Parameters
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

    def theta(self, phi: FloatArray) -> FloatArray:
        return np.where(self._has_name(NUGGET.name), np.exp(phi), phi)

    def start(self) -> FloatArray:
        """φ at `middle`, moved to where the prior has weight."""
        (mean, sd), (low, high) = self._normal, self.parameters.bounds
        is_nugget = self._has_name(NUGGET.name)
        phi = np.clip(np.where(is_nugget, np.log(self.middle), self.middle), mean - 2 * sd, mean + 2 * sd)
        return np.where(is_nugget, phi, np.clip(phi, low + 0.1, high - 0.1))

    def log_density(self, phi: FloatArray) -> float:
        (mean, sd), (low, high), theta = self._normal, self.parameters.bounds, self.theta(phi)
        turned = np.abs(phi - self.middle)[self._has_name("angle")]
        if (theta < low).any() or (theta > high).any() or (turned > math.pi / 2).any():
            return -math.inf
        return float(phi[self._has_name("ratio")].sum() - np.sum(((phi - mean) / sd) ** 2) / 2)


class State(NamedTuple):
    """What a chain knows at one φ. `log_density` leaves out the remainder of a field of counts."""

    log_density: float
    coef: FloatArray = np.zeros(0)  # for Gaussian data, β given φ is N(coef, root·root')
    root: FloatArray = np.zeros((0, 0))
    field: Standardised | None = None


class Chain(NamedTuple):
    theta: FloatArray  # one draw to a row
    coef: FloatArray
    predictors: dict[int, FloatArray]  # for counts: η less the offset, at the draws that are kept for prediction


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of Gaussian data, or with `counts` of those; the likelihood's data are then their working response."""

    prior: Prior
    likelihood: ExactLikelihood | VecchiaLikelihood
    counts: Counts | None = None

    def model(self, phi: FloatArray) -> CovarianceModel:
        return self.prior.parameters.model(self.prior.theta(phi))

    def state(self, phi: FloatArray) -> State:
        log_prior = self.prior.log_density(phi)
        if not math.isfinite(log_prior):
            return State(-math.inf)
        try:
            if self.counts:
                field = Standardised.at(self.counts, self.likelihood.data, self.model(phi))
                return State(log_prior + field.log_marginal, field=field)
            trend = self.likelihood.trend(self.model(phi))
        except np.linalg.LinAlgError:
            return State(-math.inf)
        return State(log_prior - trend.minus_log_likelihood(restricted=True), trend.coef, trend.root)

    def peak(self) -> tuple[FloatArray, FloatArray]:
        """The mode of φ, and the covariance of the normal approximation there."""

        def objective(phi: FloatArray) -> float:
            return -self.state(phi).log_density

        best = minimise(objective, self.prior.start(), tolerance=1e-4, max_iterations=50)
        if not math.isfinite(best.value):
            raise np.linalg.LinAlgError("the covariance matrix is singular")
        curvature = hessian(objective, best.point, 0.02) if len(best.point) else np.zeros((0, 0))
        known = np.isfinite(np.diag(curvature))  # not so at a bound
        curvature = np.where(np.isfinite(curvature), curvature, np.diag(np.where(known, 0, 10.0)))
        values, vectors = np.linalg.eigh(curvature)
        return best.point, (vectors / np.maximum(values, 0.3)) @ vectors.T


@dataclass(frozen=True, eq=False)
class Sampler:
    posterior: Posterior
    centre: FloatArray
    covariance: FloatArray
    draws: int
    burnin: int
    keep_every: int  # of the draws, for prediction

    def __call__(self, rng: np.random.Generator) -> Chain:
        posterior, proposal = self.posterior, _Proposal(self.centre, self.covariance)
        phi = proposal.independent(rng)
        if not math.isfinite((state := posterior.state(phi)).log_density):
            phi, state = self.centre, posterior.state(self.centre)
        field = FieldChain.start(state.field) if state.field else None
        path, coefs, predictors = [], [], {}
        with progress_bar(self.burnin + self.draws, "Sampling") as advance:
            for iteration in range(-self.burnin, self.draws):
                if len(phi):
                    phi, state = self._metropolis(phi, state, field, proposal, iteration % 2 == 0, rng)
                if field and state.field:
                    field.move(state.field, rng, tune=iteration < 0)
                    coefs.append(state.field.coefficients(field.z)[: state.field.counts.X.shape[1], 0])
                    if iteration >= 0 and iteration % self.keep_every == 0:
                        predictors[iteration] = state.field.predictor(field.z)[:, 0]
                else:
                    coefs.append(state.coef + state.root @ rng.standard_normal(len(state.coef)))
                path.append(phi)
                if iteration < 0 and len(path) >= 100 and iteration % 100 == 99:
                    proposal = self._adapted(np.array(path[len(path) // 5 :]))
                advance(1)
        theta = np.array([posterior.prior.theta(phi) for phi in path[self.burnin :]])
        return Chain(theta, np.array(coefs[self.burnin :]), predictors)

    def _metropolis(
        self,
        phi: FloatArray,
        state: State,
        field: FieldChain | None,
        proposal: "_Proposal",
        walk: bool,
        rng: np.random.Generator,
    ) -> tuple[FloatArray, State]:
        """One step in φ. A field of counts keeps its z."""
        ahead = proposal.walked(phi, rng) if walk else proposal.independent(rng)
        trial = self.posterior.state(ahead)
        log_ratio = trial.log_density - state.log_density
        if not walk:
            log_ratio += proposal.log_density(phi) - proposal.log_density(ahead)
        remainder = float(trial.field.remainder(field.z)[0][0]) if field and trial.field else 0.0
        if not -rng.exponential() < log_ratio + remainder - (field.remainder if field else 0):
            return phi, state
        if field:
            field.remainder = remainder
        return ahead, trial

    def _adapted(self, path: FloatArray) -> "_Proposal":
        """The path's own mean and covariance, with the normal approximation counting as 50 draws."""
        share, deviations = len(path) / (len(path) + 50), path - path.mean(axis=0)
        covariance = share * deviations.T @ deviations / len(path) + (1 - share) * self.covariance
        return _Proposal(share * path.mean(axis=0) + (1 - share) * self.centre, covariance)


class _Proposal:
    def __init__(self, centre: FloatArray, covariance: FloatArray) -> None:
        self.centre, self.root = centre, np.linalg.cholesky(covariance)

    def walked(self, phi: FloatArray, rng: np.random.Generator) -> FloatArray:
        return phi + 2.2 / math.sqrt(len(phi)) * self.root @ rng.standard_normal(len(phi))

    def independent(self, rng: np.random.Generator) -> FloatArray:
        return self.centre + self.root @ rng.standard_normal(len(self.centre)) / math.sqrt(rng.chisquare(T_DF) / T_DF)

    def log_density(self, phi: FloatArray) -> float:
        distance = np.linalg.solve(self.root, phi - self.centre)
        return -(T_DF + len(phi)) / 2 * math.log1p(float(distance @ distance) / T_DF)
