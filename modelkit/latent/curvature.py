"""How the log likelihood bends in η, beyond the expected information that scoring uses.

With t = μ'/V(μ), a row's score is w·(y − μ)·t. Writing a = μ''/μ' and b = t'/t = a − μ'V'/V,

    expected information    W = w·t·μ'                   W' = W·(a + b)
    observed information    W·(1 − r·b)                  W·(a + 2b − r·(b² + b')),    where r = (y − μ)/μ'.

Under the canonical link b = 0, and the two are the same.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from modelkit.families.family import Binomial, Family, Gamma, Gaussian, InverseGaussian, NegativeBinomial
from modelkit.families.irls import Working
from modelkit.numerics.arrays import FloatArray

Pair = tuple[FloatArray | float, FloatArray | float]

# a and a', from η and μ
_LINK_BENDS: dict[str, Callable[[FloatArray, FloatArray], Pair]] = {
    "identity": lambda eta, mu: (0, 0),
    "log": lambda eta, mu: (1, 0),
    "inverse": lambda eta, mu: (-2 / eta, 2 / eta**2),
    "1/mu^2": lambda eta, mu: (-1.5 / eta, 1.5 / eta**2),
    "sqrt": lambda eta, mu: (1 / eta, -1 / eta**2),
    "logit": lambda eta, mu: (1 - 2 * mu, -2 * mu * (1 - mu)),
    "probit": lambda eta, mu: (-eta, -1),
    "cloglog": lambda eta, mu: (1 - np.exp(eta), -np.exp(eta)),
    "cauchit": lambda eta, mu: (-2 * eta / (1 + eta**2), 2 * (eta**2 - 1) / (1 + eta**2) ** 2),
}


class Curvature(NamedTuple):
    observed: FloatArray  # the observed information of each row
    observed_slope: FloatArray  # its derivative in η
    expected_slope: FloatArray  # that of the working weights


def is_canonical(family: Family) -> bool:
    return family.link.name == family.links[0] and not isinstance(family, NegativeBinomial)


def variance_slopes(family: Family, mu: FloatArray) -> Pair:
    """V'(μ) and V''(μ)."""
    match family:
        case Gaussian():
            return 0, 0
        case Binomial():
            return 1 - 2 * mu, -2
        case NegativeBinomial(theta=theta):
            return 1 + 2 * mu / theta, 2 / theta
        case Gamma():
            return 2 * mu, 2
        case InverseGaussian():
            return 3 * mu**2, 6 * mu
    return 1, 0


def curvature(family: Family, working: Working) -> Curvature:
    weights, residuals = working.weights, working.residuals
    a, a_slope = _LINK_BENDS[family.link.name](working.eta, working.mu)
    if is_canonical(family):
        return Curvature(weights, weights * a, weights * a)
    slope, variance = family.link.slope(working.eta), family.variance(working.mu)
    first, second = variance_slopes(family, working.mu)
    growth = slope * first / variance
    b = a - growth
    b_slope = a_slope - a * growth - slope**2 * second / variance + growth**2
    # Where a probability is held off 0 or 1 by rounding, the formulas no longer describe it, and the row is flat.
    bends = (
        weights * (slope != np.finfo(float).eps) * (variance > 2 * np.finfo(float).eps * isinstance(family, Binomial))
    )
    return Curvature(
        weights - bends * residuals * b, bends * (a + 2 * b - residuals * (b**2 + b_slope)), bends * (a + b)
    )
