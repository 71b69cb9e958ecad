"""Markov chains for hyperparameters u and the coefficients x that they govern, in non-centred form.

Given u, a normal approximation to the posterior of x writes it as m(u) + M(u)·z, where z is white noise. Then

    p(u, z, y) = p̃(u, y) · N(z; 0, I) · exp R(x),

where p̃ is the approximation's marginal density, and the remainder R is what it leaves out of the log likelihood. R is
nearly flat, so u and z are nearly independent, and both can take long steps (Christensen, Roberts and Sköld 2006). u
moves with z held, so that the coefficients follow it. z moves by Hamiltonian Monte Carlo, or is drawn afresh if R = 0.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import special

from modelkit.numerics.arrays import FloatArray

HYPER_ACCEPTANCE, FIELD_ACCEPTANCE = 0.35, 0.8
MOST_LEAPS = 25


class FieldValue(NamedTuple):
    z: FloatArray
    x: FloatArray
    remainder: float = 0.0  # R
    row_slopes: FloatArray = np.zeros(0)  # ∂R/∂η, for the linear predictor η


class Conditional(Protocol):
    """The posterior of x at one u."""

    @property
    def log_marginal(self) -> float:
        """log p̃(u, y)"""

    @property
    def noise_size(self) -> int:
        """The length of z."""

    @property
    def is_normal(self) -> bool:
        """Whether R = 0."""

    def field(self, z: FloatArray) -> FieldValue: ...

    def slope(self, field: FieldValue) -> FloatArray:
        """∂R/∂z"""


Given = TypeVar("Given", bound=Conditional)


def metropolis(log_ratio: float, rng: np.random.Generator) -> tuple[bool, float]:
    """Metropolis and Hastings's rule: whether a proposal is accepted, and the chance that it had."""
    chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))
    return rng.random() < chance, chance


def tuning_rate(step: int) -> float:
    """How far the burn-in's `step` may change the log of a step size (Robbins and Monro's falling gains)."""
    return 2 / math.sqrt(step + 15)


@dataclass(frozen=True)
class Student:
    """A multivariate t distribution, to propose from."""

    centre: FloatArray
    scatter: FloatArray
    df: float

    @cached_property
    def _roots(self) -> tuple[FloatArray, FloatArray, float]:
        """L with LL' = scatter, its inverse, and the log density at the centre."""
        root, half = np.linalg.cholesky(self.scatter), len(self.centre) / 2
        constant = math.lgamma(self.df / 2 + half) - math.lgamma(self.df / 2) - half * math.log(self.df * math.pi)
        return root, np.linalg.inv(root), constant - float(np.log(np.diag(root)).sum())

    def log_density(self, u: FloatArray) -> float:
        return self._roots[2] - (self.df + len(u)) / 2 * math.log1p(self._distance(u) / self.df)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self.centre + self._noise(rng) * math.sqrt(self.df / rng.chisquare(self.df))

    def step(self, u: FloatArray, share: float, rng: np.random.Generator) -> FloatArray:
        """A reversible move that keeps this distribution. With a share of 1 it forgets u, and near 0 it is a walk."""
        if share >= 1:
            return self.draw(rng)
        spread = math.sqrt((self.df + self._distance(u)) / rng.chisquare(self.df + len(u)))
        return self.centre + math.sqrt(1 - share**2) * (u - self.centre) + share * spread * self._noise(rng)

    def aimed_at(self, path: FloatArray) -> "Student":
        """With the mean and covariance of a chain's path. This scatter counts as 15 draws for each dimension."""
        trust, deviations = len(path) / (len(path) + 15 * path.shape[1]), path - path.mean(axis=0)
        scatter = trust * deviations.T @ deviations / len(path) + (1 - trust) * self.scatter
        return replace(self, centre=path.mean(axis=0), scatter=scatter)

    def _noise(self, rng: np.random.Generator) -> FloatArray:
        return self._roots[0] @ rng.standard_normal(len(self.centre))

    def _distance(self, u: FloatArray) -> float:
        white = self._roots[1] @ (u - self.centre)
        return float(white @ white)


@dataclass
class QuarterTurn:
    """Split Hamiltonian Monte Carlo for z (Shahbaba and others 2014, Statistics and Computing 24, 339-349).

    Without R the motion is a rotation, which is taken exactly, and a quarter turn gives an independent draw.
    R's gradient steers it, in leapfrog steps of about `angle`.
    """

    angle: float = math.pi / 4
    widest: float = 0.8  # that tuning may make it; longer steps are cheaper, but stick in a heavy tail

    def move(self, given: Conditional, start: FieldValue, rng: np.random.Generator, tuning: float = 0) -> FieldValue:
        leaps = math.ceil(math.pi / 2 / (self.angle * rng.uniform(0.4, 1.2)))
        angle, trial, velocity = math.pi / 2 / leaps, start, rng.standard_normal(len(start.z))
        before = _energy(start, velocity)
        cos, sin, kick = math.cos(angle), math.sin(angle), angle / 2 * given.slope(trial)
        for _ in range(min(leaps, MOST_LEAPS)):
            z, velocity = trial.z, velocity + kick
            trial = given.field(cos * z + sin * velocity)
            kick = angle / 2 * given.slope(trial)
            velocity = cos * velocity - sin * z + kick
        accepted, chance = metropolis(before - _energy(trial, velocity), rng)
        self.angle = min(self.angle * math.exp(tuning * (chance - FIELD_ACCEPTANCE)), self.widest)
        return trial if accepted else start


def _energy(field: FieldValue, velocity: FloatArray) -> float:
    return float(field.z @ field.z + velocity @ velocity) / 2 - field.remainder


@dataclass
class Walker(Generic[Given]):
    """One chain's state, and the sizes of its steps, which are tuned during the burn-in only."""

    target: Callable[[FloatArray], Given | None]  # None where u is out of reach
    reference: Student
    rng: np.random.Generator
    u: FloatArray
    given: Given
    field: FieldValue
    turn: QuarterTurn
    share: float = 2.0  # of the reference's step

    @staticmethod
    def start(
        target: Callable[[FloatArray], Given | None], reference: Student, rng: np.random.Generator
    ) -> "Walker[Given]":
        """At a random point, so that chains that agree have found the posterior; failing that, at the centre."""
        given = target(u := reference.draw(rng))
        field = given.field(rng.standard_normal(given.noise_size)) if given else None
        if not (given and field and math.isfinite(field.remainder)):
            given = target(u := reference.centre)
            assert given is not None
            field = given.field(np.zeros(given.noise_size))
        return Walker(target, reference, rng, u, given, field, QuarterTurn())

    @property
    def log_target(self) -> float:
        """The log density of u, z and y, less that of z as white noise."""
        return self.given.log_marginal + self.field.remainder

    def move_hyperparameters(self, tuning: float = 0) -> None:
        """Where R = 0, u is judged without x, which is out of date until the field moves."""
        u = self.reference.step(self.u, self.share * self.rng.uniform(0.5, 1.5), self.rng)
        given, chance = self.target(u), 0.0
        if given:
            field = self.field if given.is_normal else given.field(self.field.z)
            hastings = self.reference.log_density(self.u) - self.reference.log_density(u)
            accepted, chance = metropolis(given.log_marginal + field.remainder - self.log_target + hastings, self.rng)
            if accepted:
                self.u, self.given, self.field = u, given, field
        self.share = min(self.share * math.exp(tuning * (chance - HYPER_ACCEPTANCE)), 3.0)

    def move_field(self, tuning: float = 0) -> None:
        if self.given.is_normal:
            self.field = self.given.field(self.rng.standard_normal(self.given.noise_size))
        else:
            self.field = self.turn.move(self.given, self.field, self.rng, tuning)

    def walk(
        self, draws: int, burnin: int, advance: Callable[[int], object], most_moves: int = 1, is_rough: bool = False
    ) -> Iterator[int]:
        """Yield the number of each draw while the walker stands there.

        Where z holds u back, so that one move goes a short way, u makes `most_moves` for each of z. The burn-in aims
        the reference at the chain's path if independent proposals fare badly, or if it `is_rough` to begin with.
        """
        first, path = self.reference, []
        for step in range(1, burnin + draws + 1):
            tuning = tuning_rate(step) if step <= burnin else 0
            is_held_back = not self.given.is_normal and self.share < 1
            for _ in range((most_moves if is_held_back else 1) if len(self.u) else 0):
                self.move_hyperparameters(tuning)
            self.move_field(tuning)
            advance(1)
            if step > burnin:
                yield step - burnin - 1
                continue
            path.append(self.u)
            if step % max(burnin // 5, 40) == 0 and (is_rough or self.share < 1.5):
                self.reference = first.aimed_at(np.array(path[step // 5 :]))


def bridge(own: FloatArray, fresh: FloatArray) -> tuple[float, float]:
    """The log of a density's integral, by bridge sampling (Meng and Wong 1996, Statistica Sinica 6, 831-860).

    The arguments are its log ratios to a reference distribution, at its `own` draws and at `fresh` ones from the
    reference. The estimate is the constant at which as many draws of each sample would be taken for the other's.
    With it comes a rough standard error, which takes the draws to be independent.
    """
    from scipy.optimize import brentq

    def excess(cut: float) -> float:
        return float(special.expit(fresh - cut).sum() - special.expit(cut - own).sum())

    ratios = np.concatenate([own, fresh[np.isfinite(fresh)]])
    cut = float(brentq(excess, own.min() - 50, ratios.max() + 50))
    overlap = float(special.expit(ratios - cut) @ special.expit(cut - ratios))
    variance = 1 / max(overlap, 1e-300) - 1 / len(own) - 1 / len(fresh)
    return cut + math.log(len(own) / len(fresh)), math.sqrt(max(variance, 0))
