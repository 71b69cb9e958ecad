"""Tukey's honest significant differences."""

import itertools

import numpy as np

from modelkit.analysis.gate import admit
from modelkit.analysis.interval_table import IntervalTable
from modelkit.analysis.labels import find_label, predictor_name
from modelkit.analysis.pairwise import Estimates, MeansBasis, adjusted, all_pairs
from modelkit.analysis.reference_grid import ReferenceGrid, cell_codes
from modelkit.errors import ModelError, check_alpha, listing, warn
from modelkit.families.links import IDENTITY
from modelkit.formula.design import Design
from modelkit.formula.terms import Variables
from modelkit.numerics.arrays import FloatArray
from modelkit.report.layouts import number_column
from modelkit.report.numbers import format_numbers, rounded
from modelkit.report.table import Column
from modelkit.results.base import Results
from modelkit.results.linear import SumsOfSquares

__all__ = ["tukey_hsd"]


def tukey_hsd(fit: Results, term: str | None = None, alpha: float = 0.05) -> IntervalTable:
    """All differences between the means of a factor or an interaction, with intervals that hold all at once.

    Each is ȳᵢ − ȳⱼ ± q·√(σ²/2·(1/nᵢ + 1/nⱼ)), with q from the studentized range and σ² from the fit. Any fit but an
    unweighted linear one has its marginal means compared, on the link's scale and with its own covariance.
    The table's `plot()` draws the intervals.

    term: may be left out if the fit has only one factor term.
    alpha: the chance that any of the intervals misses.

    >>> import modelkit as mk
    >>> fit = mk.Model("breaks ~ wool + tension", mk.datasets.load("warpbreaks"), "aov").fit()
    >>> mk.tukey_hsd(fit, "tension").to_frame()["p adj"].round(4).to_dict()
    {'M-L': 0.0336, 'H-L': 0.0011, 'H-M': 0.4474}
    """
    basis, alpha = MeansBasis.of(admit(fit, "tukey_hsd")), check_alpha(alpha)
    design, link, squares = fit.design, basis.predictor.link, fit.find(SumsOfSquares)
    label, factors = _factor_term(design, term)
    levels = [design.layout.codings[factor].levels for factor in reversed(factors)]
    names = [":".join(reversed(cell)) for cell in itertools.product(*levels)]
    earlier, later = all_pairs(len(names))
    differences = basis.means(*ReferenceGrid.of(design).averaged_by_levels(factors)).differences(later, earlier)
    notes = list(basis.notes)
    plain = design.weights is None and design.offset is None
    if squares and plain and not fit.assumptions.robust:
        means, counts = _cell_means(squares, factors)
        se = np.sqrt(squares.rss / basis.parameters.df * (1 / counts[later] + 1 / counts[earlier]))
        marginal, differences = (
            differences,
            Estimates(means[later] - means[earlier], se, np.full(len(se), basis.parameters.df)),
        )
        if not (np.abs(np.subtract(marginal[:2], differences[:2])) <= 1e-6 * se)[:, ~np.isnan(se)].all():
            notes.append("The design is not balanced; marginal_means allows for all other terms.")
            warn(
                f"{label} is not balanced against the other terms, so these differences, which are R's, do not fully "
                "allow for them. marginal_means(...).pairs() does.",
                "unbalanced",
            )
    elif link is not IDENTITY:
        notes.append(f"Differences are on the {link.name} scale.")

    pvalues, margins = adjusted(differences, len(names), "tukey", alpha)
    figures = differences.values[:, None] + np.outer(margins, [0, -1, 1])
    pairs = [f"{names[i]}-{names[j]}" for i, j in zip(later, earlier, strict=True)]
    columns = [number_column(name, values) for name, values in zip(("diff", "lwr", "upr"), figures.T, strict=True)]
    level = f"{100 * (1 - alpha):g}% family-wise confidence level"
    call = f"{fit.estimator.name}(formula = {fit.formula})"
    return IntervalTable(
        pairs,
        [*columns, Column("p adj", pvalues, format_numbers(rounded(pvalues, 7)))],
        heading=f"  Tukey multiple comparisons of means\n    {level}\n\nFit: {call}\n\n${label}",
        footer="\n".join(filter(None, notes)),
        _names=pairs,
        _figures=figures,
        _labels=(f"Difference in {predictor_name(design, link)}", label, level),
        _null=0,
    )


def _factor_term(design: Design, term: str | None) -> tuple[str, Variables]:
    terms = dict(zip(design.formula.labels, design.formula.terms, strict=True))
    of_factors = [label for label, variables in terms.items() if set(variables) <= set(design.layout.codings)]
    if term is None and len(of_factors) != 1:
        raise ModelError(
            f"Say which term's means to compare. The fit's factor terms are: {listing(of_factors) or 'none'}."
        )
    label = of_factors[0] if term is None else find_label(term, list(terms), "term")
    if label not in of_factors:
        number = next(variable for variable in terms[label] if variable not in design.layout.codings)
        raise ModelError(
            f"{number} is numeric, so it has no levels to compare. If it names groups, fit factor({number})."
        )
    return label, terms[label]


def _cell_means(squares: SumsOfSquares, factors: Variables) -> tuple[FloatArray, FloatArray]:
    """R's means: what the intercept, the term and its margins each add to the fit in turn, averaged in each cell."""
    design = squares.design
    ends = [columns.stop for columns in design.terms.values()]
    counted = [set(term) <= set(factors) for term in design.formula.terms]
    part = np.zeros(design.n)
    for end, counts, next_counts in zip(
        [design.formula.intercept, *ends], [True, *counted], [*counted, False], strict=True
    ):
        if counts != next_counts and end:  # the sum telescopes
            part += (1 if counts else -1) * (design.matrix @ squares.submodel(np.arange(design.matrix.p) < end)[1])
    cell, count = cell_codes(design, design, factors)
    sizes = np.bincount(cell, minlength=count).astype(float)
    sizes[sizes == 0] = np.nan
    return np.bincount(cell, part, count) / sizes, sizes
