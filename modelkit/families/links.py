"""Link functions: η = g(μ)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from modelkit.numerics.arrays import FloatArray

TINY = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Link:
    """g, its inverse, and the inverse's derivative dμ/dη."""

    name: str
    link: Callable[[FloatArray], FloatArray] = field(repr=False)
    inverse: Callable[[FloatArray], FloatArray] = field(repr=False)
    slope: Callable[[FloatArray], FloatArray] = field(repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_name, (self.name,)


def _by_name(name: str) -> Link:
    return LINKS[name]


def _probability_link(
    name: str, quantile: Callable[..., Any], cdf: Callable[..., Any], pdf: Callable[..., Any]
) -> Link:
    """A probability stays a rounding error away from 0 and 1, so that weights and logs stay finite."""
    return Link(name, quantile, lambda eta: np.clip(cdf(eta), TINY, 1 - TINY), lambda eta: np.maximum(pdf(eta), TINY))


def _logistic_density(eta: FloatArray) -> FloatArray:
    tail = np.exp(-np.abs(eta))
    return np.asarray(tail / (1 + tail) ** 2)


def _positive_exp(eta: FloatArray) -> FloatArray:
    return np.exp(np.maximum(eta, -300))


LINKS = {
    link.name: link
    for link in (
        Link("identity", np.positive, np.positive, np.ones_like),
        Link("log", np.log, _positive_exp, _positive_exp),
        Link("inverse", np.reciprocal, np.reciprocal, lambda eta: -1 / eta**2),
        Link("1/mu^2", lambda mu: 1 / mu**2, lambda eta: 1 / np.sqrt(eta), lambda eta: -0.5 / eta**1.5),
        Link("sqrt", np.sqrt, lambda eta: np.where(eta < 0, np.nan, eta**2), lambda eta: 2 * eta),
        _probability_link(
            "logit", special.logit, lambda eta: 1 / (1 + np.exp(-np.maximum(eta, -300))), _logistic_density
        ),
        _probability_link(
            "probit", special.ndtri, special.ndtr, lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
        ),
        _probability_link(
            "cloglog",
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: -np.expm1(-np.exp(np.minimum(eta, 300))),
            lambda eta: np.exp(eta - np.exp(np.minimum(eta, 300))),
        ),
        _probability_link(
            "cauchit",
            lambda mu: np.tan(np.pi * (mu - 0.5)),
            lambda eta: np.arctan2(1, -eta) / np.pi,
            lambda eta: 1 / (np.pi * (1 + eta**2)),
        ),
    )
}
IDENTITY = LINKS["identity"]
