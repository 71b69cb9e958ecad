"""The posterior of a covariance's parameters, by Metropolis and Hastings's method.

β has a flat prior and is integrated out, and so is the field, exactly or through its standardised coordinates. The
chain moves on φ, which is θ with the nugget on the log scale too. Proposals take turns: a random walk, and two
independent draws from a t distribution, all shaped like the posterior.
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
class CovariancePrior:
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

    prior: CovariancePrior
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
        posterior = self.posterior
        proposal = first = _Proposal.around(self.centre, self.covariance, posterior.prior.is_nugget)
        phi, _ = proposal.draw(self.centre, False, rng)
        if not math.isfinite((state := posterior.state(phi)).log_density):
            phi, state = self.centre, posterior.state(self.centre)
        field = FieldChain.start(state.field) if state.field else None
        path, coefs, predictors = [], [], {}
        with progress_bar(self.burnin + self.draws, "Sampling") as advance:
            for iteration in range(-self.burnin, self.draws):
                if len(phi):
                    phi, state = self._metropolis(phi, state, field, proposal, iteration % 3 == 0, rng)
                if field and state.field:
                    field.move(state.field, rng, tune=iteration < 0)
                    coefs.append(state.field.coefficients(field.z)[: state.field.counts.X.shape[1], 0])
                    if iteration >= 0 and iteration % self.keep_every == 0:
                        predictors[iteration] = state.field.predictor(field.z)[:, 0]
                else:
                    coefs.append(state.coef + state.root @ rng.standard_normal(len(state.coef)))
                path.append(phi)
                if iteration < 0 and len(path) >= 100 and iteration % 100 == 99:
                    proposal = first.adapted(np.array(path[len(path) // 5 :]))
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
        ahead, log_ratio = proposal.draw(phi, walk, rng)
        trial = self.posterior.state(ahead)
        log_ratio += trial.log_density - state.log_density
        remainder = float(trial.field.remainder(field.z)[0][0]) if field and trial.field else 0.0
        if not -rng.exponential() < log_ratio + remainder - (field.remainder if field else 0):
            return phi, state
        if field:
            field.remainder = remainder
        return ahead, trial


@dataclass(frozen=True, eq=False)
class _Proposal:
    """Shaped like the posterior of ψ, which is φ with log(nugget + its mode) in place of log(nugget).

    The data cannot tell one small nugget from another, so its logarithm has a long tail, in which a chain would stick.
    """

    shift: FloatArray  # the log of the nugget's mode, and −∞ for the other parameters
    centre: FloatArray
    covariance: FloatArray

    @staticmethod
    def around(mode: FloatArray, covariance: FloatArray, is_nugget: BoolArray) -> "_Proposal":
        shift, slopes = np.where(is_nugget, mode, -np.inf), np.where(is_nugget, 0.5, 1)
        return _Proposal(shift, np.logaddexp(mode, shift), covariance * np.outer(slopes, slopes))

    def adapted(self, path: FloatArray) -> "_Proposal":
        """The path's own mean and covariance, with these counting as 50 draws."""
        path = np.logaddexp(path, self.shift)
        share, deviations = len(path) / (len(path) + 50), path - path.mean(axis=0)
        covariance = share * deviations.T @ deviations / len(path) + (1 - share) * self.covariance
        return _Proposal(self.shift, share * path.mean(axis=0) + (1 - share) * self.centre, covariance)

    @cached_property
    def _root(self) -> FloatArray:
        return np.linalg.cholesky(self.covariance)

    def draw(self, phi: FloatArray, walk: bool, rng: np.random.Generator) -> tuple[FloatArray, float]:
        """A new φ, with NaN for a negative nugget, and log q(old | new) − log q(new | old)."""
        old, step = np.logaddexp(phi, self.shift), self._root @ rng.standard_normal(len(phi))
        if walk:
            new, log_ratio = old + 2.2 / math.sqrt(len(phi)) * step, 0.0
        else:
            new = self.centre + step / math.sqrt(rng.chisquare(T_DF) / T_DF)
            log_ratio = self._log_density(old) - self._log_density(new)
        ahead = new + np.log1p(-np.exp(self.shift - new))
        return ahead, log_ratio + float(np.sum((phi - old) - (ahead - new)))  # the Jacobians: dψ/dφ = exp(φ − ψ)

    def _log_density(self, psi: FloatArray) -> float:
        distance = np.linalg.solve(self._root, psi - self.centre)
        return -(T_DF + len(psi)) / 2 * math.log1p(float(distance @ distance) / T_DF)
