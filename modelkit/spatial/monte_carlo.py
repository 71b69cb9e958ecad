"""Monte Carlo maximum likelihood (Geyer and Thompson 1992), which mends Laplace's approximation for small counts.

The likelihood is the Gaussian approximation's times E exp(remainder) over standard normal z, as in
`numerics/sampling.py`. So with draws of z given the data at parameters ψ₀,

    L(ψ) / L(ψ₀) = [Gaussian L(ψ) / Gaussian L(ψ₀)] · mean of exp(remainder at ψ − remainder at ψ₀).

That is maximised over ψ = (θ, β), and the draws are renewed if the maximum lies far from ψ₀.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from modelkit.latent.noncentred import NonCentred
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.optimise import minimise
from modelkit.numerics.sampling import QuarterTurn, bridge, tuning_rate
from modelkit.runtime import progress_bar
from modelkit.spatial.covariances import NUGGET
from modelkit.spatial.laplace import Approximation, Counts, LaplaceLikelihood
from modelkit.spatial.likelihood import Cholesky, ExactLikelihood, Observations
from modelkit.spatial.parameters import CovarianceParameters
from modelkit.spatial.posterior import non_centred

MOST_ROUNDS = 6
ENOUGH = 0.7  # the share of the draws that must still count after they have been weighted for the maximum


@dataclass(frozen=True, eq=False)
class MonteCarloMaximum:
    theta: FloatArray
    coef: FloatArray
    working: Observations  # kriging it about the trend gives the field's posterior mean
    log_likelihood: float
    effective_draws: float
    converged: bool


@dataclass(frozen=True, eq=False)
class _Round:
    """The likelihood near (θ₀, β₀). The working response stays as it is there."""

    counts: Counts
    parameters: CovarianceParameters
    theta: FloatArray
    coef: FloatArray
    working: Observations

    def given(self, theta: FloatArray, coef: FloatArray) -> NonCentred:
        about_trend = replace(self.working, y=self.working.y - self.counts.X @ coef)
        return non_centred(self.counts.with_trend(coef), about_trend, self.parameters.model(theta))

    def sample(self, draws: int, burnin: int, rng: np.random.Generator) -> FloatArray:
        given = self.given(self.theta, self.coef)
        turn, field, kept = QuarterTurn(), given.field(np.zeros(given.noise_size)), []
        with progress_bar(burnin + draws, "Sampling the field") as advance:
            for step in range(1, burnin + draws + 1):
                field = turn.move(given, field, rng, tuning_rate(step) if step <= burnin else 0)
                kept.append(field.z)
                advance(1)
        return np.array(kept[burnin:])

    def maximise(self, z: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, bool]:
        """θ, β and the draws' log weights at the maximum, and whether the search converged."""
        keys, gaussian = self.parameters.keys, ExactLikelihood(self.working, False)
        is_nugget = np.array([key == NUGGET for key in keys], dtype=bool)
        spread = gaussian.trend(self.parameters.model(self.theta)).root
        # The search runs on the nugget's root, which has no bound, and in units of about one standard error.
        centre = np.where(is_nugget, np.sqrt(np.abs(self.theta) + 1e-4), self.theta)
        stretch = np.where(is_nugget, 2 * centre, 1)
        information = gaussian.score(self.parameters, self.theta).hessian * np.outer(stretch, stretch)
        scale = np.linalg.inv(np.linalg.cholesky(information + np.diag(1 + 30.0 * is_nugget))).T
        reference = self.given(self.theta, self.coef).remainders(z)

        def unpack(point: FloatArray) -> tuple[FloatArray, FloatArray]:
            free = centre + scale @ point[: len(keys)]
            theta = np.clip(np.where(is_nugget, free**2, free), *self.parameters.bounds)
            return theta, self.coef + spread @ point[len(keys) :]

        def objective(point: FloatArray) -> float:
            try:
                given = self.given(*unpack(point))
            except np.linalg.LinAlgError:
                return math.inf
            return -given.log_marginal - float(logsumexp(given.remainders(z) - reference))

        best = minimise(objective, np.zeros(len(keys) + len(self.coef)), tolerance=1e-5, max_iterations=60)
        theta, coef = unpack(best.point)
        return theta, coef, self.given(theta, coef).remainders(z) - reference, best.converged

    def log_likelihood(self, z: FloatArray, rng: np.random.Generator) -> float:
        """At (θ₀, β₀), by bridge sampling between the draws and standard normal ones."""
        given = self.given(self.theta, self.coef)
        log_mean = bridge(given.remainders(z), given.remainders(rng.standard_normal(z.shape)))[0]
        return given.model.saturated.log_likelihood(1.0) + given.log_marginal + log_mean

    def matched(self, theta: FloatArray, coef: FloatArray, z: FloatArray) -> Observations:
        """The working response whose kriged field is the one at `z`: η + Σ⁻¹(η − Xβ)/W."""
        given, root = self.given(theta, coef), self.counts.root(self.parameters.model(theta))
        x = given.field(z).x
        pull = Cholesky(root).transpose_times(x[:, None])[:, 0] * self.working.error_variance
        return replace(self.working, y=self.counts.X @ coef + given.model.columns @ x + pull)


def maximise_by_simulation(
    counts: Counts,
    parameters: CovarianceParameters,
    theta: FloatArray,
    draws: int,
    burnin: int,
    rng: np.random.Generator,
) -> MonteCarloMaximum:
    """From Laplace's estimate `theta`."""
    _, working, coef = LaplaceLikelihood(counts, False).approximate(parameters.model(theta))
    for _ in range(MOST_ROUNDS):
        current = _Round(counts, parameters, theta, coef, working)
        z = current.sample(draws, burnin, rng)
        theta, coef, log_weights, converged = current.maximise(z)
        weights = softmax(log_weights)
        effective = 1 / float(weights @ weights)
        if effective > ENOUGH * draws:
            break
        found = Approximation.find(counts.with_trend(coef), counts.root(parameters.model(theta)), None).working
        working = replace(found, X=counts.X, y=found.y + counts.X @ coef)
    before, after = current.given(current.theta, current.coef), current.given(theta, coef)
    gain = after.log_marginal - before.log_marginal + float(logsumexp(log_weights)) - math.log(draws)
    matched = current.matched(theta, coef, weights @ z)
    log_likelihood = current.log_likelihood(z, rng) + gain
    return MonteCarloMaximum(theta, coef, matched, log_likelihood, effective, converged and effective > 0.3 * draws)
