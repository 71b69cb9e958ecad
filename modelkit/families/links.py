"""Link functions: η = g(μ)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from modelkit.numerics.arrays import FloatArray

TINY = float(np.finfo(float).eps)

Slopes = tuple[FloatArray | float, FloatArray | float]  # of a function: the first derivative, and the second


class Tails(NamedTuple):
    """A probability μ in logarithms, which stay exact where μ itself would round to 0 or 1."""

    log_success: FloatArray  # log μ
    log_failure: FloatArray  # log(1 − μ)
    rise: FloatArray  # d log μ / dη
    fall: FloatArray  # −d log(1 − μ) / dη


@dataclass(frozen=True)
class Link:
    """g, its inverse, and the inverse's derivative μ' = dμ/dη. A link onto (0, 1) also has its tails."""

    name: str
    link: Callable[[FloatArray], FloatArray] = field(repr=False)
    inverse: Callable[[FloatArray], FloatArray] = field(repr=False)
    slope: Callable[[FloatArray], FloatArray] = field(repr=False)
    bends: Callable[[FloatArray, FloatArray], Slopes] = field(repr=False)  # the slopes of log|μ'| in η, from η and μ
    tails: Callable[[FloatArray], Tails] | None = field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_name, (self.name,)


def _by_name(name: str) -> Link:
    return LINKS[name]


def _probability_link(
    name: str,
    quantile: Callable[..., Any],
    cdf: Callable[..., Any],
    pdf: Callable[..., Any],
    bends: Callable[[FloatArray, FloatArray], Slopes],
    tails: Callable[[FloatArray], Tails],
) -> Link:
    """A probability stays a rounding error away from 0 and 1, so that weights and logs stay finite."""
    return Link(
        name,
        quantile,
        lambda eta: np.clip(cdf(eta), TINY, 1 - TINY),
        lambda eta: np.maximum(pdf(eta), TINY),
        bends,
        tails,
    )


def _logit_tails(eta: FloatArray) -> Tails:
    odds = np.exp(-np.abs(eta))  # of the less likely outcome
    log_success, likelier = np.minimum(eta, 0) - np.log1p(odds), 1 / (1 + odds)
    return Tails(
        log_success, log_success - eta, likelier * np.maximum(odds, eta < 0), likelier * np.maximum(odds, eta > 0)
    )


def _probit_tails(eta: FloatArray) -> Tails:
    log_smaller = special.log_ndtr(-np.abs(eta))
    log_larger = np.log1p(-np.exp(log_smaller))
    log_success, log_failure = np.where(eta < 0, log_smaller, log_larger), np.where(eta < 0, log_larger, log_smaller)
    log_density = -(eta**2 + np.log(2 * np.pi)) / 2
    return Tails(log_success, log_failure, np.exp(log_density - log_success), np.exp(log_density - log_failure))


def _cloglog_tails(eta: FloatArray) -> Tails:
    hazard = np.exp(np.clip(eta, -300, 300))
    success = -np.expm1(-hazard)
    return Tails(np.log(success) + np.minimum(eta + 300, 0), -hazard, hazard * np.exp(-hazard) / success, hazard)


def _cauchit_tails(eta: FloatArray) -> Tails:
    success, failure, density = np.arctan2(1, -eta) / np.pi, np.arctan2(1, eta) / np.pi, 1 / (np.pi * (1 + eta**2))
    return Tails(np.log(success), np.log(failure), density / success, density / failure)


def _logistic_density(eta: FloatArray) -> FloatArray:
    tail = np.exp(-np.abs(eta))
    return np.asarray(tail / (1 + tail) ** 2)


def _positive_exp(eta: FloatArray) -> FloatArray:
    return np.exp(np.maximum(eta, -300))


def _power_bends(power: float) -> Callable[[FloatArray, FloatArray], Slopes]:
    """For μ = η^power."""
    return lambda eta, mu: ((power - 1) / eta, (1 - power) / eta**2)


LINKS = {
    link.name: link
    for link in (
        Link("identity", np.positive, np.positive, np.ones_like, lambda eta, mu: (0, 0)),
        Link("log", np.log, _positive_exp, _positive_exp, lambda eta, mu: (1, 0)),
        Link("inverse", np.reciprocal, np.reciprocal, lambda eta: -1 / eta**2, _power_bends(-1)),
        Link(
            "1/mu^2",
            lambda mu: 1 / mu**2,
            lambda eta: 1 / np.sqrt(eta),
            lambda eta: -0.5 / eta**1.5,
            _power_bends(-0.5),
        ),
        Link("sqrt", np.sqrt, lambda eta: np.where(eta < 0, np.nan, eta**2), lambda eta: 2 * eta, _power_bends(2)),
        _probability_link(
            "logit",
            special.logit,
            lambda eta: 1 / (1 + np.exp(-np.maximum(eta, -300))),
            _logistic_density,
            lambda eta, mu: (1 - 2 * mu, -2 * mu * (1 - mu)),
            _logit_tails,
        ),
        _probability_link(
            "probit",
            special.ndtri,
            special.ndtr,
            lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
            lambda eta, mu: (-eta, -1),
            _probit_tails,
        ),
        _probability_link(
            "cloglog",
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: -np.expm1(-np.exp(np.minimum(eta, 300))),
            lambda eta: np.exp(eta - np.exp(np.minimum(eta, 300))),
            lambda eta, mu: (1 - np.exp(np.minimum(eta, 300)), -np.exp(np.minimum(eta, 300))),
            _cloglog_tails,
        ),
        _probability_link(
            "cauchit",
            lambda mu: np.tan(np.pi * (mu - 0.5)),
            lambda eta: np.arctan2(1, -eta) / np.pi,
            lambda eta: 1 / (np.pi * (1 + eta**2)),
            lambda eta, mu: (-2 * eta / (1 + eta**2), 2 * (eta**2 - 1) / (1 + eta**2) ** 2),
            _cauchit_tails,
        ),
    )
}
IDENTITY = LINKS["identity"]
