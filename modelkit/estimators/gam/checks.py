"""What to tell the user about a fit: warnings of trouble, and notes on answers that need a word."""

import math
from typing import TYPE_CHECKING

import numpy as np

from modelkit.errors import counted, warn
from modelkit.families.family import Binomial, NegativeBinomial, Poisson
from modelkit.families.irls import Working
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import chi2_pvalue
from modelkit.smooths.basis import Spline
from modelkit.smooths.term import Inputs, Term

if TYPE_CHECKING:
    from modelkit.estimators.gam.results import GamResults

NEARLY_FULL = 0.9  # the share of a spline's coefficients at which its penalty has almost stopped mattering


def warn_of_problems(fit: "GamResults", working: Working) -> None:
    family, weights = fit.family, fit._outcome.weights
    if isinstance(family, Binomial | Poisson):
        distance = np.minimum(working.mu, 1 - working.mu) if isinstance(family, Binomial) else working.mu
        if extreme := int(np.count_nonzero((distance < 1e-10) & (weights > 0))):
            warn(
                f"The fitted mean is numerically {'0 or 1' if isinstance(family, Binomial) else '0'} in "
                f"{counted(extreme, 'row')}. If a term separates the responses, its estimates are not reliable."
            )
    if isinstance(family, NegativeBinomial) and family.theta > 1e5:
        warn("The counts vary no more than Poisson counts do, so theta is unbounded. Use family='poisson'.")
    size = float(np.einsum("i,i,i->", working.weights, working.eta, working.eta))
    if not family.scale_is_known and (working.deviance <= 1e-26 * size or fit.df_resid < 0.01):
        warn("The fit passes through its data, so the scale is near zero, and tests and intervals are not reliable.")
        return
    dispersion = float(np.einsum("i,i,i->", working.weights, working.residuals, working.residuals)) / fit.df_resid
    for term, edf, most in zip(fit._structure.terms, fit._edf, fit._sizes, strict=True):
        if isinstance(term.basis, Spline):
            level = 0.01 if edf > 0.8 * most else 1e-4
            if _pattern_pvalue(term, edf, fit.design.inputs, working, dispersion) < level:
                warn(
                    f"k may be too small for {term.label}: it uses {edf:.1f} of its {most} degrees of freedom, and the "
                    "residuals still follow its variables. Try twice the k."
                )


def _pattern_pvalue(term: Term, edf: float, inputs: Inputs, working: Working, dispersion: float) -> float:
    """A test that the residuals have mean zero in each cell of a grid about three times as fine as the basis."""
    variables, multiplier = term.basis.numbers(term.values(inputs)), term.multiplier(inputs)
    steps = math.ceil((3 * term.basis.size) ** (1 / len(variables)))
    cells = np.zeros(len(working.eta), dtype=np.intp)
    for x in variables:
        cells = cells * steps + ((x - x.min()) * ((steps - 1e-6) / np.ptp(x))).astype(np.intp)
    scores: FloatArray = working.weights * working.residuals
    information = working.weights
    if multiplier is not None:
        scores, information = scores * multiplier, information * multiplier**2
    # The larger of the expected and the observed variance keeps unequal variances from raising false alarms.
    variances = np.maximum(dispersion * np.bincount(cells, information), np.bincount(cells, scores**2))
    filled = variances > 0
    if filled.sum() <= term.basis.size:
        return 1.0
    return float(chi2_pvalue(np.sum(np.bincount(cells, scores)[filled] ** 2 / variances[filled]), filled.sum() - edf))


def notes(fit: "GamResults") -> list[str]:
    """Sentences for the summary."""
    lines, terms, variances = [], fit._structure.terms, fit.variances
    if zero := list(variances.index[variances == 0]):
        lines.append(
            f"The variance of {', '.join(zero)} is estimated as zero: only what its penalty leaves free remains."
        )
    full = [
        term.label
        for term, edf, most in zip(terms, fit._edf, fit._sizes, strict=True)
        if isinstance(term.basis, Spline)
        and term.units.size
        and not term.spec.sp
        and most > 3
        and edf > NEARLY_FULL * most
    ]
    if full:
        lines.append(f"k limits {', '.join(full)}, which uses nearly all its degrees of freedom. Try a larger k.")
    if with_prior := [term.label for term in terms if term.spec.prior]:
        lines.append(f"{fit._method} uses no priors. Those of {', '.join(with_prior)} count with MCMC and INLA.")
    return lines
