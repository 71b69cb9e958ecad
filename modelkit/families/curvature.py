"""How the log likelihood bends in η, beyond the expected information that scoring uses.

With t = μ'/V(μ), a row's score is w·(y − μ)·t. Writing a = μ''/μ' and b = t'/t = a − μ'V'/V,

    expected information    W = w·t·μ'                   W' = W·(a + b)
    observed information    W·(1 − r·b)                  W·(a + 2b − r·(b² + b')),    where r = (y − μ)/μ'.

Under the canonical link b = 0, and the two are the same. A link brings a and a', and a family V' and V''.
"""

from typing import NamedTuple

from modelkit.families.family import Family, RowTerms
from modelkit.families.irls import Working
from modelkit.families.links import TINY
from modelkit.numerics.arrays import FloatArray


class Curvature(NamedTuple):
    observed: FloatArray  # the observed information of each row
    observed_slope: FloatArray  # its derivative in η
    expected_slope: FloatArray  # that of the working weights


def curvature(family: Family, working: Working) -> Curvature:
    weights, residuals = working.weights, working.residuals
    a, a_slope = family.link.bends(working.eta, working.mu)
    if family.is_canonical:
        return Curvature(weights, weights * a, weights * a)
    slope, variance = family.link.slope(working.eta), family.variance(working.mu)
    first, second = family.variance_slopes(working.mu)
    growth = slope * first / variance
    b = a - growth
    b_slope = a_slope - a * growth - slope**2 * second / variance + growth**2
    # Where a probability is held off 0 or 1 by rounding, the formulas no longer describe it, and the row is flat.
    bends = weights * (slope != TINY) * (variance > 2 * TINY * (family.mean_range == (0, 1)))
    return Curvature(
        weights - bends * residuals * b, bends * (a + 2 * b - residuals * (b**2 + b_slope)), bends * (a + b)
    )


def observed_information(family: Family, terms: RowTerms, eta: FloatArray) -> FloatArray:
    """W − score·b from a family's `row_terms`. Like those, it stays exact far out in a probability's tails."""
    link, mu = family.link, family.link.inverse(eta)
    if link.tails:
        tails = link.tails(eta)
        growth = tails.rise - tails.fall
    else:
        growth = link.slope(eta) * family.variance_slopes(mu)[0] / family.variance(mu)
    return terms.weights - terms.scores * (link.bends(eta, mu)[0] - growth)
