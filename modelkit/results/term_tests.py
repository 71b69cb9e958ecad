"""Wald tests of a fit's terms, and the smaller models that they need."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from modelkit.errors import warn
from modelkit.formula.columns import INTERCEPT, Layout
from modelkit.formula.design import Design, Headings
from modelkit.numerics.arrays import BoolArray
from modelkit.results.base import refit
from modelkit.results.hypotheses import SingularCovariance, WaldTest, columns_test, wald
from modelkit.results.parameters import Parameters
from modelkit.results.regression import RegressionResults


def columns_of(design: Headings, labels: Collection[str]) -> BoolArray:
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


def unseen_refit(fit: RegressionResults, design: Design) -> RegressionResults:
    """A fit on which a table rests but which the user never sees, so that its failure must be told."""
    other = refit(fit, design)
    if not other.converged:
        message = f"The fit of {design.formula} did not converge, so the figures that rest on it are not reliable."
        warn(message, "not-converged")
    return other


def term_test(fit: RegressionResults, label: str, absent: Sequence[str] = ()) -> WaldTest:
    """The Wald test of a term without the `absent` ones; NaN, with a warning, if the covariance cannot support it."""
    tested = columns_of(fit.design, [label])
    try:
        return columns_test(fit, tested, columns_of(fit.design, absent))
    except SingularCovariance as error:
        warn(f"{label} is not tested. {error}", "singular-covariance")
        return WaldTest(int(tested.sum()), math.nan, fit.parameters.df)


def term_tests(
    fit: RegressionResults, absent: Mapping[str, Sequence[str]], refits: bool = False
) -> dict[str, WaldTest]:
    """Each term tested without its `absent` ones: in a new fit, or by this fit's covariance."""
    return {
        label: term_test(unseen_refit(fit, without_terms(fit.design, others)), label)
        if refits and others
        else term_test(fit, label, others)
        for label, others in absent.items()
    }


def further_tests(fit: RegressionResults) -> dict[str, WaldTest]:
    """The terms of further blocks of parameters, each tested after all others that do not contain it."""
    parameters, tests = fit.parameters, {}
    for block, own in parameters.slices()[1:]:
        parts = block.content.parts if isinstance(block.content, Layout) else ()
        variables = [{part.label for part in term} for term in parts]
        columns = [
            [own.start + j for j in term if not parameters.aliased[own.start + j]] for term in block.terms.values()
        ]
        for label, term, tested in zip(block.terms, variables, columns, strict=True):
            absent = [j for other, each in zip(variables, columns, strict=True) if term < other for j in each]
            tests[block.input_name(label)] = wald(fit, np.eye(len(parameters))[absent + tested], given=len(absent))
    return tests


def wald_columns(parameters: Parameters, tests: Iterable[WaldTest]) -> dict[str, list[float]]:
    """The columns of a table: F where the fit has t tests, and χ² where it has z tests."""
    rows = [(test.restrictions, test.df, test.shown, test.pvalue) for test in tests]
    counts, df, statistics, pvalues = np.array(rows, dtype=float).reshape(-1, 4).T.tolist()
    if parameters.freedom:
        return {"Df": counts, "DenDF": df, "F": statistics, "Pr(>F)": pvalues}
    usual = ("Df", "Chisq", "Pr(>Chisq)") if math.isinf(parameters.df) else ("Df", "F", "Pr(>F)")
    return dict(zip(parameters.wald_headers or usual, (counts, statistics, pvalues), strict=True))


def later_terms(labels: Sequence[str]) -> dict[str, list[str]]:
    """For each term, those after it, which a sequential test leaves out."""
    return {label: list(labels[position + 1 :]) for position, label in enumerate(labels)}
