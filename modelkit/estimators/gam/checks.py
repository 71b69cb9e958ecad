"""What to tell the user about a fit: warnings of trouble, and notes on answers that need a word."""

import math
from typing import NamedTuple

import numpy as np

from modelkit.errors import counted, warn
from modelkit.estimators.gam.results import GamResults
from modelkit.families.family import Binomial, NegativeBinomial, Poisson
from modelkit.families.irls import Working
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import chi2_pvalue
from modelkit.smooths.basis import Spline
from modelkit.smooths.term import Inputs, Term


class Evidence(NamedTuple):
    """The sums over rows that the warnings rest on."""

    extreme: int  # rows whose mean is numerically at an end of its range
    size: float  # Σ Wη²
    pearson: float
    cells: dict[str, FloatArray]  # for each spline


def gather_evidence(fit: GamResults, working: Working, whole: Inputs) -> Evidence:
    """From the rows of the fit's design. If those are a part, `whole` must have the extremes of all."""
    extreme, inputs = 0, fit.design.inputs
    if isinstance(fit.family, Binomial | Poisson):
        distance = np.minimum(working.mu, 1 - working.mu) if isinstance(fit.family, Binomial) else working.mu
        extreme = int(np.count_nonzero((distance < 1e-10) & fit.response.counted))
    size, pearson = (float(np.einsum("i,i,i->", working.weights, x, x)) for x in (working.eta, working.residuals))
    splines = [term for term in fit._structure.terms if isinstance(term.basis, Spline)]
    return Evidence(extreme, size, pearson, {term.label: _cell_sums(term, inputs, whole, working) for term in splines})


def warn_of_problems(fit: GamResults, evidence: Evidence, searched: FloatArray) -> None:
    """`searched` is θ where the search ended."""
    if isinstance(fit.family, NegativeBinomial) and fit.family.theta > 1e5:
        warn(
            "The counts vary no more than Poisson counts do, so theta is unbounded. Use family='poisson'.",
            "no-overdispersion",
        )
    if problem := _degeneracy(fit, evidence):
        warn(problem, "degenerate-fit")
    else:
        _warn_of_bounds(fit, searched)
        _warn_of_small_k(fit, evidence)


def _degeneracy(fit: GamResults, evidence: Evidence) -> str | None:
    if evidence.extreme:
        edge = "0 or 1" if isinstance(fit.family, Binomial) else "0"
        return (
            f"The fitted mean is numerically {edge} in {counted(evidence.extreme, 'row')}. If a term separates the "
            "responses, its estimates and tests are not reliable."
        )
    if not fit.family.scale_is_known and (fit.deviance <= 1e-26 * evidence.size or fit.df_resid < 0.01):
        return "The fit passes through its data, so the scale is near zero, and tests and intervals are not reliable."
    return None


def _warn_of_bounds(fit: GamResults, searched: FloatArray) -> None:
    structure = fit._structure
    start, lower, upper = structure.layout.search_range(fit._mode.gram)
    for k in np.flatnonzero((lower < upper) & structure.layout.are_weights):
        term, is_zero = structure.terms[structure.penalty_terms[k]], fit._at_zero[k]
        if term.penalised is not None:  # a spline at either bound is simply free, or fully penalised
            continue
        if searched[k] < lower[k] + 0.1:
            warn(
                f"The noise is too slight beside {term.label} for their variances to be told apart reliably.",
                "variance-undetermined",
            )
        elif searched[k] > upper[k] - 0.1 and not is_zero:
            warn(
                f"{term.label} is as smooth as rounding allows on so many points, and the data ask for a smoother "
                "one. Use a spline, or fewer time points.",
                "variance-undetermined",
            )
        elif is_zero and searched[k] < start[k] + 1:
            warn(
                f"The data say nothing of the variance of {term.label}, since other terms span it. Drop one of them.",
                "variance-undetermined",
            )


def _warn_of_small_k(fit: GamResults, evidence: Evidence) -> None:
    dispersion = evidence.pearson / fit.df_resid
    for term, edf, most in zip(fit._structure.terms, fit._edf, fit._sizes, strict=True):
        level = 0.01 if edf > 0.8 * most else 1e-4  # a pattern much too fine for the basis leaves the edf low
        if (
            isinstance(term.basis, Spline)
            and _pattern_pvalue(term, edf, evidence.cells[term.label], dispersion) < level
        ):
            warn(
                f"k may be too small for {term.label}: it uses {edf:.1f} of its {most} degrees of freedom, and the "
                "residuals still follow its variables. Try twice the k.",
                "basis-size",
            )


def _cell_sums(term: Term, inputs: Inputs, whole: Inputs, working: Working) -> FloatArray:
    """The scores, their squares and the information, in each cell of a grid about three times as fine as the basis."""
    variables, multiplier = term.basis.numbers(term.values(inputs)), term.multiplier(inputs)
    steps = math.ceil((3 * term.basis.size) ** (1 / len(variables)))
    cells = np.zeros(len(working.eta), dtype=np.intp)
    for x, every in zip(variables, term.basis.numbers(term.values(whole)), strict=True):
        cells = cells * steps + ((x - every.min()) * ((steps - 1e-6) / np.ptp(every))).astype(np.intp)
    scores: FloatArray = working.weights * working.residuals
    information = working.weights
    if multiplier is not None:
        scores, information = scores * multiplier, information * multiplier**2
    return np.array([np.bincount(cells, x, steps ** len(variables)) for x in (scores, scores**2, information)])


def _pattern_pvalue(term: Term, edf: float, cells: FloatArray, dispersion: float) -> float:
    """A test that the residuals have the same mean in each cell."""
    scores, squares, information = cells
    # The larger of the expected and the observed variance keeps unequal variances from raising false alarms.
    variances = np.maximum(dispersion * information, squares)
    filled = variances > 0
    if filled.sum() <= term.basis.size:
        return 1.0
    totals, variances = scores[filled], variances[filled]
    chi2 = np.sum(totals**2 / variances) - totals.sum() ** 2 / variances.sum()  # about their common mean
    return float(chi2_pvalue(chi2, len(totals) - edf))
