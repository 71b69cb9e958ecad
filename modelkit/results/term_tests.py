"""Wald tests of a fit's terms, and the smaller models that they need."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from modelkit.errors import warn
from modelkit.formula.columns import INTERCEPT
from modelkit.formula.design import Design
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.distributions import f_pvalue
from modelkit.results.hypotheses import SingularCovariance, columns_hypothesis, columns_test, denominator_df
from modelkit.results.regression import RegressionResults


class Gain(NamedTuple):
    df: int
    amount: float


def columns_of(design: Design, labels: Collection[str]) -> BoolArray:
    """The columns of these terms, among which the intercept may be."""
    chosen = np.zeros(design.matrix.p, dtype=bool)
    for label in labels:
        chosen[0 if label == INTERCEPT else design.terms[label]] = True
    return chosen


def without_terms(design: Design, labels: Collection[str]) -> Design:
    """The design less these terms' columns. The other columns stay as they are, where a new formula would recode."""
    formula, layout = design.formula, design.layout
    stays = [label not in labels for label in design.terms]
    terms = tuple(term for term, kept in zip(formula.terms, stays, strict=True) if kept)
    parts = tuple(part for part, kept in zip(layout.parts, stays, strict=True) if kept)
    formula = replace(formula, terms=terms, text=f"{formula} - {' - '.join(labels)}")
    return replace(
        design,
        matrix=design.matrix.select(~columns_of(design, labels)),
        layout=replace(layout, parts=parts),
        recipe=replace(design.recipe, formula=formula),
    )


def refit(fit: RegressionResults, design: Design) -> RegressionResults:
    """A fit on which a table rests but which the user never sees, so that its failure must be told."""
    other = fit._refit(design)
    if not other.converged:
        warn(f"The fit of {design.formula} did not converge, so the figures that rest on it are not reliable.")
    return other


def wald_gain(fit: RegressionResults, label: str, absent: Sequence[str] = ()) -> Gain:
    """The Wald statistic; NaN, with a warning, if the covariance cannot support it."""
    tested = columns_of(fit.design, [label])
    try:
        return Gain(*columns_test(fit, tested, columns_of(fit.design, absent)))
    except SingularCovariance as error:
        warn(f"{label} is not tested. {error}")
        return Gain(int(tested.sum()), np.nan)


def wald_columns(fit: RegressionResults, df: ArrayLike, statistic: ArrayLike) -> dict[str, FloatArray]:
    """Wald statistics as F where the fit has t tests, and as χ² where it has z tests."""
    counts = np.asarray(df, dtype=float)
    tested = np.where(counts != 0, np.abs(counts), np.nan)
    f = np.asarray(statistic) / tested
    figures = (counts, f * tested if math.isinf(fit._test_df) else f, f_pvalue(f, tested, fit._test_df))
    return dict(zip(fit._wald_headers, figures, strict=True))


def wald_tests(
    fit: RegressionResults, absent: Mapping[str, Sequence[str]], refits: bool = False
) -> dict[str, list[float]]:
    """The columns of a table that tests each term without its `absent` ones: in a new fit, or by this covariance."""
    columns: dict[str, list[float]] = {name: [] for name in fit._wald_headers}
    for label, others in absent.items():
        tested = refit(fit, without_terms(fit.design, others)) if refits and others else fit
        for name, figure in wald_columns(tested, *wald_gain(tested, label, () if refits else others)).items():
            columns[name].append(float(figure))
    if fit._cov_errors is None:
        return columns
    df, f, _ = columns.values()
    denominators = [
        denominator_df(fit, *columns_hypothesis(fit, columns_of(fit.design, [label]), columns_of(fit.design, others)))
        for label, others in absent.items()
    ]
    pvalues = [float(f_pvalue(*test)) for test in zip(f, df, denominators, strict=True)]
    return {"Df": df, "DenDF": denominators, "F": f, "Pr(>F)": pvalues}


def later_terms(labels: Sequence[str]) -> dict[str, list[str]]:
    """For each term, those after it, which a sequential test leaves out."""
    return {label: list(labels[position + 1 :]) for position, label in enumerate(labels)}
