"""Markov chains for a latent Gaussian model, which move each variance together with its coefficients.

Given ψ, a linear model has x = m(ψ) + M(ψ)·z, where z is white noise and M comes from the structured Cholesky factor,
so every draw keeps the constraints. The chain moves on ψ with x integrated out, and then draws x in one block.

For other families, m and M are those of a working linear model from IWLS, and the posterior of ψ and z is

    p̃(ψ, y) · N(z; 0, I) · exp R(x),    where R is the log likelihood less that of the working model.

ψ moves with z held, so that the coefficients follow their variances. z is proposed from the working model, in steps
that R's gradient steers (split Hamiltonian Monte Carlo; Shahbaba and others 2014, Statistics and Computing 24,
339-349). Metropolis and Hastings's rule makes both moves exact.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from modelkit.families.irls import Working
from modelkit.latent.hyperposterior import Hyperposterior, Point
from modelkit.latent.margins import NormalScores
from modelkit.latent.model import LatentModel, Mode, Quadratic
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.marginals import Marginals
from modelkit.runtime import current_settings, progress_bar, run_tasks

KEPT_VALUES = 10_000_000  # of x over all draws, which is 80 MB
FEWEST_KEPT = 200  # draws of x, however long it is
HYPER_ACCEPTANCE, FIELD_ACCEPTANCE = 0.35, 0.8
MOST_LEAPS = 25
AVERAGINGS = 8
WIDEST_AVERAGE = 3.0  # a variance of η; over a wider normal, exp(η) would be averaged far out in its tail
EXTRA_MOVES = 3
BRIDGE_DRAWS = 2000


class Student:
    """A multivariate t distribution, a little wider in its tails than the posterior of u is expected to be."""

    def __init__(self, centre: FloatArray, covariance: FloatArray) -> None:
        self.centre, self.root, self.df = centre, np.linalg.cholesky(covariance), 12 + len(centre)
        self._whiten, half = np.linalg.inv(self.root), len(centre) / 2
        self._constant = math.lgamma(self.df / 2 + half) - math.lgamma(self.df / 2) - half * math.log(self.df * math.pi)
        self._constant -= float(np.log(np.diag(self.root)).sum())

    def log_density(self, u: FloatArray) -> float:
        return self._constant - (self.df + len(u)) / 2 * math.log1p(self._distance(u) / self.df)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self.centre + self._noise(rng) * math.sqrt(self.df / rng.chisquare(self.df))

    def step(self, u: FloatArray, share: float, rng: np.random.Generator) -> FloatArray:
        """A reversible move that keeps this distribution. With a share of 1 it forgets u, and near 0 it is a walk."""
        if share >= 1:
            return self.draw(rng)
        spread = math.sqrt((self.df + self._distance(u)) / rng.chisquare(self.df + len(u)))
        return self.centre + math.sqrt(1 - share**2) * (u - self.centre) + share * spread * self._noise(rng)

    def _noise(self, rng: np.random.Generator) -> FloatArray:
        return self.root @ rng.standard_normal(len(self.centre))

    def _distance(self, u: FloatArray) -> float:
        white = self._whiten @ (u - self.centre)
        return float(white @ white)


class State(NamedTuple):
    u: FloatArray  # ψ in normal scores
    point: Point
    log_hyper: float  # log p̃(u, y)
    z: FloatArray = np.zeros(0)
    x: FloatArray = np.zeros(0)
    remainder: float = 0.0  # R
    row_slopes: FloatArray = np.zeros(0)  # ∂R/∂η

    @property
    def log_target(self) -> float:
        """The log density of u, z and y, less that of z as white noise."""
        return self.log_hyper + self.remainder


@dataclass(frozen=True)
class Target:
    """The posterior in the coordinates u and z."""

    posterior: Hyperposterior  # with a quadratic deviance
    scores: NormalScores
    working: tuple[FloatArray, FloatArray] | None  # the working response and weights, unless the model is linear
    noise_size: int

    @staticmethod
    def around(peaks: Sequence[Point]) -> "Target":
        posterior, mode, scores = peaks[0].posterior, peaks[0].laplace.mode, NormalScores.around(peaks)
        if mode.working is None:
            return Target(posterior, scores, None, mode.factor.noise_size)
        quadratic, response, weights = _averaged_working_model(posterior.model, mode, mode.working)
        return Target(replace(posterior, quadratic=quadratic), scores, (response, weights), mode.factor.noise_size)

    def state(self, u: FloatArray, z: FloatArray) -> State | None:
        """None where ψ is out of reach. A linear model needs no x to judge u, and is spared it."""
        psi, log_slope = self.scores.psi(u)
        point = self.posterior.try_at(psi)
        state = State(u, point, log_slope - point.value) if point else None
        return self.with_noise(state, z) if state and self.working else state

    def with_noise(self, state: State, z: FloatArray) -> State:
        mode, model = state.point.laplace.mode, self.posterior.model
        x = mode.coef + math.sqrt(state.point.scale) * mode.factor.correlate(z)
        if self.working is None:
            return state._replace(z=z, x=x)
        (response, weights), eta = self.working, model.eta(x)
        terms, pulls = model.family.row_terms(model.outcome, eta), weights * (response - eta)
        remainder = float(pulls @ (response - eta) - terms.deviances.sum()) / 2
        return State(*state[:3], z, x, remainder if math.isfinite(remainder) else -math.inf, terms.scores - pulls)

    def slope(self, state: State) -> FloatArray:
        """∂R/∂z"""
        in_x = self.posterior.model.columns.transpose_times(state.row_slopes)
        return state.point.laplace.mode.factor.slope_in_noise(in_x)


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


class _Walker:
    """One chain's state, and the sizes of its steps, which are tuned during the burn-in only."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng = target, rng
        centre = np.zeros(len(target.scores.margins))
        self.reference, self.share, self.angle = Student(centre, target.scores.correlation), 2.0, math.pi / 4
        state = target.state(self.reference.draw(rng), self._noise())
        if not (state and math.isfinite(state.log_target)):
            state = target.state(centre, np.zeros(target.noise_size))
        assert state is not None
        self.state = state

    def _noise(self) -> FloatArray:
        return self.rng.standard_normal(self.target.noise_size)

    def _decide(self, trial: State, log_ratio: float) -> float:
        """Metropolis and Hastings's rule. Returns the chance that the trial had."""
        chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))
        if self.rng.random() < chance:
            self.state = trial
        return chance

    def advance(self, tuning: float) -> None:
        is_held_back = self.target.working is not None and self.share < 1  # by z, so that one move goes a short way
        for _ in range(1 + EXTRA_MOVES * is_held_back if len(self.state.u) else 0):
            self.share = min(self.share * math.exp(tuning * (self._move_variances() - HYPER_ACCEPTANCE)), 3.0)
        if self.target.working is None:
            self.state = self.target.with_noise(self.state, self._noise())
        else:
            self.angle = min(self.angle * math.exp(tuning * (self._move_field() - FIELD_ACCEPTANCE)), 2.5)

    def _move_variances(self) -> float:
        state, reference = self.state, self.reference
        trial = self.target.state(reference.step(state.u, self.share * self.rng.uniform(0.5, 1.5), self.rng), state.z)
        if trial is None:
            return 0.0
        log_ratio = trial.log_target - state.log_target
        return self._decide(trial, log_ratio + reference.log_density(state.u) - reference.log_density(trial.u))

    def _move_field(self) -> float:
        """A quarter turn of z towards fresh noise, which without R would be an independent draw."""
        leaps = math.ceil(math.pi / 2 / (self.angle * self.rng.uniform(0.4, 1.2)))
        angle, target, trial, velocity = math.pi / 2 / leaps, self.target, self.state, self._noise()
        before = float(trial.z @ trial.z + velocity @ velocity) / 2 - trial.remainder
        cos, sin, kick = math.cos(angle), math.sin(angle), angle / 2 * target.slope(trial)
        for _ in range(min(leaps, MOST_LEAPS)):
            z, velocity = trial.z, velocity + kick
            trial = target.with_noise(trial, cos * z + sin * velocity)
            kick = angle / 2 * target.slope(trial)
            velocity = cos * velocity - sin * z + kick
        return self._decide(trial, before - float(trial.z @ trial.z + velocity @ velocity) / 2 + trial.remainder)

    def adapt(self, path: FloatArray) -> None:
        """If independent proposals fare badly, aim them at where the chain has been."""
        if self.share < 1.5:
            trust, deviations = len(path) / (len(path) + 15 * path.shape[1]), path - path.mean(axis=0)
            covariance = trust * deviations.T @ deviations / len(path) + (1 - trust) * self.target.scores.correlation
            self.reference = Student(path.mean(axis=0), covariance)


class Chain(NamedTuple):
    """A row for each draw; of `latent`, for each draw that is kept."""

    u: FloatArray
    psi: FloatArray
    log_targets: FloatArray
    parametric: FloatArray  # the coefficients of block 0
    latent: FloatArray
    mean: FloatArray  # of x over all draws


@dataclass(frozen=True)
class Sampler:
    target: Target
    draws: int
    burnin: int
    thinning: int

    def __call__(self, rng: np.random.Generator, advance: Callable[[int], object] = int) -> Chain:
        walker, layout, path = _Walker(self.target, rng), self.target.posterior.model.layout, []
        for step in range(1, self.burnin + 1):
            walker.advance(tuning=2 / math.sqrt(step + 15))
            path.append(walker.state.u)
            if step >= 40 and step in (self.burnin // 3, 2 * self.burnin // 3):
                walker.adapt(np.array(path[step // 4 :]))
            advance(1)
        records, latent, total = [], np.empty((-(-self.draws // self.thinning), layout.size)), np.zeros(layout.size)
        for step in range(self.draws):
            walker.advance(tuning=0)
            state = walker.state
            records.append((state.u, state.point.theta, state.log_target, state.x[layout.positions[0]]))
            total += state.x
            if step % self.thinning == 0:
                latent[step // self.thinning] = state.x
            advance(1)
        u, psi, log_targets, parametric = map(np.array, zip(*records, strict=True))
        return Chain(u, psi, log_targets, parametric, latent, total / self.draws)


def run_chains(target: Target, rngs: Sequence[np.random.Generator], draws: int, burnin: int) -> tuple[list[Chain], int]:
    """A chain for each generator, and the number of draws for each x that is kept."""
    kept = max(KEPT_VALUES // target.posterior.model.layout.size, FEWEST_KEPT)
    sampler = Sampler(target, draws, burnin, -(-len(rngs) * draws // kept))
    if current_settings()[1] is not None:
        return run_tasks(sampler, rngs, "Chains"), sampler.thinning
    with progress_bar(len(rngs) * (burnin + draws), "Sampling") as advance:
        return [sampler(rng, advance) for rng in rngs], sampler.thinning


@dataclass(frozen=True)
class Bridge:
    """log p(y) by bridge sampling (Meng and Wong 1996, Statistica Sinica 6, 831-860), when it is first asked for.

    The bridge leads from the chains' draws to fresh ones, with u from a t distribution and z from white noise.
    """

    target: Target
    u: FloatArray
    log_targets: FloatArray
    seed: int

    @cached_property
    def estimate(self) -> tuple[float, float]:
        """The logarithm, and a rough standard error that takes the draws to be independent."""
        rng, centre = np.random.default_rng(self.seed), self.u.mean(axis=0)
        covariance = ((self.u - centre).T @ (self.u - centre) + self.target.scores.correlation) / len(self.u)
        reference = Student(centre, covariance)
        states = (
            self.target.state(reference.draw(rng), rng.standard_normal(self.target.noise_size))
            for _ in range(BRIDGE_DRAWS)
        )
        fresh = np.array([s.log_target - reference.log_density(s.u) if s else -math.inf for s in states])
        own = self.log_targets - np.array([reference.log_density(u) for u in self.u])
        return _balance(own, fresh)


def _balance(own: FloatArray, fresh: FloatArray) -> tuple[float, float]:
    """The constant at which as many draws of each sample would be taken for the other's, given their log ratios."""
    from scipy.optimize import brentq

    def excess(cut: float) -> float:
        return float(special.expit(fresh - cut).sum() - special.expit(cut - own).sum())

    ratios = np.concatenate([own, fresh[np.isfinite(fresh)]])
    cut = float(brentq(excess, own.min() - 50, ratios.max() + 50))
    overlap = float(special.expit(ratios - cut) @ special.expit(cut - ratios))
    variance = 1 / max(overlap, 1e-300) - 1 / len(own) - 1 / len(fresh)
    return cut + math.log(len(own) / len(fresh)), math.sqrt(max(variance, 0))
