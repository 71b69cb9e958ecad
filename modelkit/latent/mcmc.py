"""Markov chains for a latent Gaussian model, which move each variance together with its coefficients.

The moves are those of `numerics/sampling.py`. The hyperparameters u are the normal scores of the log precisions ψ.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from modelkit.families.irls import Working
from modelkit.latent.hyperposterior import Hyperposterior, Point
from modelkit.latent.margins import NormalScores
from modelkit.latent.model import LatentModel, Mode, Quadratic
from modelkit.latent.noncentred import NonCentred
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.marginals import Marginals
from modelkit.numerics.sampling import Student, Walker, bridge
from modelkit.runtime import run_chains

KEPT_VALUES = 10_000_000  # of x over all draws, which is 80 MB
FEWEST_KEPT = 200  # draws of x, however long it is
AVERAGINGS = 8
WIDEST_AVERAGE = 3.0  # a variance of η; over a wider normal, exp(η) would be averaged far out in its tail
MOST_MOVES = 4  # of u for each of z, since a move of u takes only one pass over the rows
WIDEST_TURN = 2.5  # so that one leapfrog step may do, since each takes a pass over the rows too
BRIDGE_DRAWS = 2000


@dataclass(frozen=True)
class Target:
    """The posterior in the coordinates u and z."""

    posterior: Hyperposterior  # with a quadratic deviance
    scores: NormalScores
    working: tuple[FloatArray, FloatArray] | None  # the working response and weights, unless the model is linear

    @staticmethod
    def around(peaks: Sequence[Point]) -> "Target":
        posterior, mode, scores = peaks[0].posterior, peaks[0].laplace.mode, NormalScores.around(peaks)
        if not isinstance(mode.working, Working):
            return Target(posterior, scores, None)
        quadratic, response, weights = _averaged_working_model(posterior.model, mode, mode.working)
        return Target(replace(posterior, quadratic=quadratic), scores, (response, weights))

    def given(self, u: FloatArray) -> NonCentred | None:
        """None where ψ is out of reach."""
        psi, log_slope = self.scores.psi(u)
        if (point := self.posterior.try_at(psi)) is None:
            return None
        return NonCentred(self.posterior.model, point.laplace.mode, log_slope - point.value, self.working, point.scale)

    @property
    def reference(self) -> Student:
        """A little wider in its tails than the posterior of u is expected to be."""
        count = len(self.scores.margins)
        return Student(np.zeros(count), self.scores.correlation, 12 + count)


def _averaged_working_model(
    model: LatentModel, mode: Mode, working: Working
) -> tuple[Quadratic, FloatArray, FloatArray]:
    """IWLS whose scores and weights are averages over its own normal approximation, which makes R vary least.

    Returns the deviance, the response and the weights.
    """
    weights, weighted = working.weights, working.weights * (working.eta + working.residuals)
    for _ in range(AVERAGINGS):
        eta, variances = model.eta(mode.coef), np.minimum(model.columns.row_variances(mode.factor), WIDEST_AVERAGE)
        nodes = Marginals.evenly(eta[None], variances[None]).nodes()
        terms = ((share[0], model.family.row_terms(model.outcome, values[0])) for share, values in nodes)
        scores, information = sum((share * np.array(each[1:]) for share, each in terms), np.zeros((2, len(eta))))
        weights, weighted = (weights + information) / 2, (weighted + information * eta + scores) / 2  # half a step
        response = weighted / np.where(weights > 0, weights, 1)
        quadratic = model.quadratic(mode.coef, response - eta, weights)
        mode = quadratic.mode(mode.theta)
    return quadratic, response, weights


class LatentDraws(NamedTuple):
    """One chain, with a row for each draw; of `latent`, for each draw that is kept."""

    u: FloatArray
    psi: FloatArray
    log_targets: FloatArray
    parametric: FloatArray  # the coefficients of block 0
    latent: FloatArray
    mean: FloatArray  # of x over all draws


def sample_latent(
    target: Target, rngs: Sequence[np.random.Generator], draws: int, burnin: int
) -> tuple[list[LatentDraws], int]:
    """A chain for each generator, and the number of draws for each x that is kept."""
    kept = max(KEPT_VALUES // target.posterior.model.layout.size, FEWEST_KEPT)
    thinning = -(-len(rngs) * draws // kept)
    return run_chains(partial(_chain, target, draws, burnin, thinning), rngs, burnin + draws), thinning


def _chain(
    target: Target, draws: int, burnin: int, thinning: int, rng: np.random.Generator, advance: Callable[[int], object]
) -> LatentDraws:
    walker, layout = Walker.start(target.given, target.reference, rng), target.posterior.model.layout
    walker.turn.widest = WIDEST_TURN
    records, latent, total = [], np.empty((-(-draws // thinning), layout.size)), np.zeros(layout.size)
    for draw in walker.walk(draws, burnin, advance, MOST_MOVES):
        x = walker.field.x
        records.append((walker.u, target.scores.psi(walker.u)[0], walker.log_target, x[layout.positions[0]]))
        total += x
        if draw % thinning == 0:
            latent[draw // thinning] = x
    u, psi, log_targets, parametric = map(np.array, zip(*records, strict=True))
    return LatentDraws(u, psi, log_targets, parametric, latent, total / draws)


@dataclass(frozen=True)
class Bridge:
    """log p(y) by bridge sampling, when it is first asked for.

    The bridge leads from the chains' draws to fresh ones, with u from a t distribution and z from white noise.
    """

    target: Target
    u: FloatArray
    log_targets: FloatArray
    seed: int

    @cached_property
    def estimate(self) -> tuple[float, float]:
        """The logarithm, and a rough standard error."""
        rng, centre = np.random.default_rng(self.seed), self.u.mean(axis=0)
        scatter = ((self.u - centre).T @ (self.u - centre) + self.target.scores.correlation) / len(self.u)
        reference = replace(self.target.reference, centre=centre, scatter=scatter)

        def fresh_ratio() -> float:
            if (given := self.target.given(u := reference.draw(rng))) is None:
                return -math.inf
            z = rng.standard_normal(given.noise_size)
            return given.log_marginal + (0 if given.is_normal else given.field(z).remainder) - reference.log_density(u)

        own = self.log_targets - np.array([reference.log_density(u) for u in self.u])
        return bridge(own, np.array([fresh_ratio() for _ in range(BRIDGE_DRAWS)]))
