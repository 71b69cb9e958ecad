"""Exponential families: Var(y) = φ·V(μ)/w, with a deviance, a likelihood and a sampler each."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from modelkit.errors import ModelError, check_choice, listing
from modelkit.families.links import LINKS, TINY, Link, Slopes
from modelkit.numerics.arrays import FloatArray


@dataclass(frozen=True)
class OutcomeTotals:
    """What is known of an `Outcome` without its rows. The totals of different rows add up."""

    count: int  # of the rows whose weight is not zero
    weight: float
    total: float  # Σ wy
    largest: float
    event: str | None

    def __add__(self, other: "OutcomeTotals") -> "OutcomeTotals":
        sums = self.count + other.count, self.weight + other.weight, self.total + other.total
        return OutcomeTotals(*sums, max(self.largest, other.largest), self.event)

    @property
    def mean(self) -> float:
        return self.total / self.weight


@dataclass(frozen=True)
class Outcome:
    """A response as a family reads it. A binomial `y` is a proportion, and its weights include the trials."""

    y: FloatArray
    weights: FloatArray
    trials: FloatArray | None = None  # the totals of cbind(successes, failures)
    event: str | None = None  # the level of a two-level response that counts as 1

    def take(self, rows: slice | np.ndarray) -> "Outcome":
        return Outcome(self.y[rows], self.weights[rows], None if self.trials is None else self.trials[rows], self.event)

    def count(self) -> int:
        """The number of rows whose weight is not zero."""
        return int(np.count_nonzero(self.weights))

    def mean(self) -> float:
        return self.totals.mean

    @cached_property
    def totals(self) -> OutcomeTotals:
        weight, total = float(self.weights.sum()), float(np.sum(self.y * self.weights))
        return OutcomeTotals(self.count(), weight, total, float(self.y.max()), self.event)


class RowTerms(NamedTuple):
    """What each row adds to the deviance, to the score and to the information, at a dispersion of 1."""

    deviances: FloatArray  # w·d(y, μ); infinite if μ is outside its range
    scores: FloatArray  # ∂ℓ/∂η = w·(y − μ)·μ'/V(μ), where μ' = dμ/dη
    weights: FloatArray  # w·μ'²/V(μ)


@dataclass(frozen=True)
class Family(ABC):
    """A distribution for the response, with a link."""

    link: Link

    name: ClassVar[str]
    printed_name: ClassVar[str]  # R's
    links: ClassVar[tuple[str, ...]]  # the default first
    canonical_link: ClassVar[str | None]  # the one under which μ'/V(μ) is a constant,
    canonical_ratio: ClassVar[float] = 1  # and that constant
    mean_range: ClassVar[tuple[float, float]] = (0, np.inf)  # open at both ends
    scale_is_known: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "variance" in vars(cls) and not {"variance_slopes", "canonical_link"} <= vars(cls).keys():
            raise TypeError(f"{cls.__name__} has its own variance, so it needs variance_slopes and canonical_link too.")

    @abstractmethod
    def variance(self, mu: FloatArray) -> FloatArray:
        """V(μ)"""

    @abstractmethod
    def variance_slopes(self, mu: FloatArray) -> Slopes:
        """V'(μ) and V''(μ)"""

    @abstractmethod
    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        """Each row's deviance at weight 1."""

    @abstractmethod
    def log_density(self, outcome: Outcome, mu: FloatArray, scale: float) -> FloatArray:
        """Each row's log likelihood with all constants. Rows of zero weight must have been taken out."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mu: FloatArray, weights: FloatArray, scale: float) -> FloatArray:
        """A random response with mean `mu`."""

    def start(self, outcome: Outcome) -> FloatArray:
        """Means near the data, inside the range."""
        return outcome.y

    def deviance(self, outcome: Outcome, mu: FloatArray) -> float:
        """Σ w·d(y, μ); infinite if a mean is outside its range."""
        low, high = self.mean_range
        if not (low < mu.min() and mu.max() < high):
            return np.inf
        return float(np.sum(outcome.weights * self.unit_deviance(outcome.y, mu)))

    def row_terms(self, outcome: Outcome, eta: FloatArray) -> RowTerms:
        """The rows' shares of the likelihood at the linear predictor η."""
        mu, slope, (low, high) = self.link.inverse(eta), self.link.slope(eta), self.mean_range
        deviances = outcome.weights * self.unit_deviance(outcome.y, mu)
        factor = outcome.weights * (slope / self.variance(mu))
        terms = RowTerms(deviances, factor * (outcome.y - mu), factor * slope)
        if not (low < mu.min() and mu.max() < high):
            deviances[~((low < mu) & (mu < high))] = np.inf
            for values in terms:
                values[outcome.weights == 0] = 0  # a row that does not count sets no bounds
        return terms

    def scores(self, outcome: Outcome, eta: FloatArray) -> FloatArray:
        """∂ℓ/∂η alone, which is a multiple of w·(y − μ) under the canonical link."""
        if self.is_canonical:
            return self.canonical_ratio * outcome.weights * (outcome.y - self.link.inverse(eta))
        return self.row_terms(outcome, eta).scores

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected one, so that Fisher scoring is Newton's method."""
        return self.link.name == self.canonical_link

    @property
    def has_edge(self) -> bool:
        """Whether some values of η give no valid mean, as under Poisson's identity link."""
        low, high = self.mean_range
        if self.link.name == "log":
            return high < np.inf
        return self.link.tails is None and not (self.link.name == "identity" and low == -np.inf)


def _floored_log(values: FloatArray) -> FloatArray:
    """A logarithm that is finite at 0, for products such as y·log y."""
    return np.log(np.maximum(values, 1e-300))


def _log_ratio(y: FloatArray, mu: FloatArray) -> FloatArray:
    """log(y/μ), exact where the two are close, and finite at y = 0."""
    return np.log1p(np.maximum((y - mu) / mu, TINY - 1))


class Gaussian(Family):
    name = printed_name = "gaussian"
    links = ("identity", "log", "inverse")
    canonical_link = "identity"
    mean_range = (-np.inf, np.inf)

    def variance(self, mu: FloatArray) -> FloatArray:
        return np.ones_like(mu)

    def variance_slopes(self, mu: FloatArray) -> Slopes:
        return 0, 0

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return (y - mu) ** 2

    def log_density(self, outcome: Outcome, mu: FloatArray, scale: float) -> FloatArray:
        variance = scale / outcome.weights
        return np.asarray(-(np.log(2 * np.pi * variance) + (outcome.y - mu) ** 2 / variance) / 2)

    def draw(self, rng: np.random.Generator, mu: FloatArray, weights: FloatArray, scale: float) -> FloatArray:
        return rng.normal(mu, np.sqrt(scale / weights))

    def start(self, outcome: Outcome) -> FloatArray:
        y = outcome.y
        return np.where(np.isfinite(self.link.link(y)), y, np.abs(y).mean() / 10)


class Binomial(Family):
    name = printed_name = "binomial"
    links = ("logit", "probit", "cloglog", "cauchit", "log", "identity")
    canonical_link = "logit"
    mean_range = (0, 1)
    scale_is_known = True

    def variance(self, mu: FloatArray) -> FloatArray:
        return mu * (1 - mu)

    def variance_slopes(self, mu: FloatArray) -> Slopes:
        return 1 - 2 * mu, -2

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        if not (y * (1 - y)).any():  # 0/1 data need one logarithm instead of two
            return -2 * np.log(y * mu + (1 - y) * (1 - mu))
        return 2 * (xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / (1 - mu)))

    def row_terms(self, outcome: Outcome, eta: FloatArray) -> RowTerms:
        """From logarithms, so that a row far on the wrong side pulls on the fit as hard as it should."""
        if self.link.tails is None:
            return super().row_terms(outcome, eta)
        tails, successes = self.link.tails(eta), outcome.weights * outcome.y
        failures = outcome.weights - successes
        log_ratio = successes * tails.log_success + failures * tails.log_failure
        if (successes * failures).any():
            log_ratio -= successes * _floored_log(outcome.y) + failures * _floored_log(1 - outcome.y)
        # The floor keeps a column from looking aliased once all its rows are fitted exactly.
        weights = outcome.weights * np.maximum(tails.rise * tails.fall, 1e-20)
        return RowTerms(-2 * log_ratio, successes * tails.rise - failures * tails.fall, weights)

    def log_density(self, outcome: Outcome, mu: FloatArray, scale: float) -> FloatArray:
        trials = outcome.weights if outcome.trials is None else outcome.trials
        n, k = np.round(trials), np.round(trials * outcome.y)
        ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1) if n.max() > 1 else 0
        return outcome.weights / trials * (ways + xlogy(k, mu) + xlog1py(n - k, -mu))

    def draw(self, rng: np.random.Generator, mu: FloatArray, weights: FloatArray, scale: float) -> FloatArray:
        if (np.abs(weights - np.round(weights)) > 1e-8).any():
            raise ModelError("A binomial response can be simulated only if its weights are whole numbers of trials.")
        return rng.binomial(np.round(weights).astype(int), mu) / weights

    def start(self, outcome: Outcome) -> FloatArray:
        return (outcome.weights * outcome.y + 0.5) / (outcome.weights + 1)


class Poisson(Family):
    name = printed_name = "poisson"
    links = ("log", "identity", "sqrt")
    canonical_link: ClassVar[str | None] = "log"
    scale_is_known = True

    def variance(self, mu: FloatArray) -> FloatArray:
        return mu

    def variance_slopes(self, mu: FloatArray) -> Slopes:
        return 1, 0

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return 2 * (y * _log_ratio(y, mu) - (y - mu))

    def log_density(self, outcome: Outcome, mu: FloatArray, scale: float) -> FloatArray:
        return outcome.weights * (xlogy(outcome.y, mu) - mu - gammaln(outcome.y + 1))

    def draw(self, rng: np.random.Generator, mu: FloatArray, weights: FloatArray, scale: float) -> FloatArray:
        return rng.poisson(mu).astype(float)

    def start(self, outcome: Outcome) -> FloatArray:
        return outcome.y + 0.1 * min(float(outcome.y.mean()) or 1.0, 1.0)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with variance μ + μ²/θ."""

    theta: float = 1.0

    name, printed_name = "negbin", "Negative Binomial"
    canonical_link = None

    def variance(self, mu: FloatArray) -> FloatArray:
        return mu + mu**2 / self.theta

    def variance_slopes(self, mu: FloatArray) -> Slopes:
        return 1 + 2 * mu / self.theta, 2 / self.theta

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return np.asarray(2 * (y * _log_ratio(y, mu) - (y + self.theta) * np.log1p((y - mu) / (mu + self.theta))))

    def log_density(self, outcome: Outcome, mu: FloatArray, scale: float) -> FloatArray:
        y, theta = outcome.y, self.theta
        ways = -betaln(theta, y + 1) - np.log(y + theta)
        return np.asarray(outcome.weights * (ways + xlogy(y, mu / (mu + theta)) - theta * np.log1p(mu / theta)))

    def draw(self, rng: np.random.Generator, mu: FloatArray, weights: FloatArray, scale: float) -> FloatArray:
        return rng.negative_binomial(self.theta, self.theta / (self.theta + mu)).astype(float)


class Gamma(Family):
    name, printed_name = "gamma", "Gamma"
    links = ("inverse", "log", "identity")
    canonical_link, canonical_ratio = "inverse", -1

    def variance(self, mu: FloatArray) -> FloatArray:
        return mu**2

    def variance_slopes(self, mu: FloatArray) -> Slopes:
        return 2 * mu, 2

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        ratio = y / mu
        return 2 * (ratio - 1 - np.log(ratio))

    def log_density(self, outcome: Outcome, mu: FloatArray, scale: float) -> FloatArray:
        """As in R, a weight counts a row that many times here, though it divides the variance elsewhere."""
        ratio = outcome.y / (mu * scale)
        return outcome.weights * (np.log(ratio) / scale - ratio - np.log(outcome.y) - gammaln(1 / scale))

    def draw(self, rng: np.random.Generator, mu: FloatArray, weights: FloatArray, scale: float) -> FloatArray:
        return rng.gamma(weights / scale, mu * scale / weights)


class InverseGaussian(Family):
    name, printed_name = "inverse_gaussian", "inverse.gaussian"
    links = ("1/mu^2", "inverse", "log", "identity")
    canonical_link, canonical_ratio = "1/mu^2", -0.5

    def variance(self, mu: FloatArray) -> FloatArray:
        return mu**3

    def variance_slopes(self, mu: FloatArray) -> Slopes:
        return 3 * mu**2, 6 * mu

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return (y - mu) ** 2 / (y * mu**2)

    def log_density(self, outcome: Outcome, mu: FloatArray, scale: float) -> FloatArray:
        y = outcome.y
        return np.asarray(-outcome.weights * (np.log(2 * np.pi * scale * y**3) + self.unit_deviance(y, mu) / scale) / 2)

    def draw(self, rng: np.random.Generator, mu: FloatArray, weights: FloatArray, scale: float) -> FloatArray:
        return rng.wald(mu, weights / scale)


class _Quasi(Family):
    """A mean and a variance with a free dispersion, but no distribution."""

    scale_is_known = has_likelihood = False

    def log_density(self, outcome: Outcome, mu: FloatArray, scale: float) -> FloatArray:
        return np.full(len(mu), np.nan)

    def draw(self, rng: np.random.Generator, mu: FloatArray, weights: FloatArray, scale: float) -> FloatArray:
        raise ModelError(f"The {self.name} family has no distribution to draw from. Use {self.name[5:]} or negbin.")


class QuasiBinomial(_Quasi, Binomial):
    name = printed_name = "quasibinomial"


class QuasiPoisson(_Quasi, Poisson):
    name = printed_name = "quasipoisson"


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, Binomial, Poisson, Gamma, InverseGaussian, QuasiBinomial, QuasiPoisson, NegativeBinomial)
}
_R_SPELLINGS = {"inverse.gaussian": "inverse_gaussian", "negative.binomial": "negbin", "nb": "negbin"}


def make_family(family: object, link: object = None) -> Family:
    """The family that the options `family` and `link` name."""
    kind = FAMILIES[check_choice("family", _R_SPELLINGS.get(str(family), family), FAMILIES)]
    name = kind.links[0] if link is None else check_choice("link", link, LINKS)
    if name not in kind.links:
        raise ModelError(f"The {kind.name} family does not take the {name} link. Its links are {listing(kind.links)}.")
    return kind(LINKS[name])
