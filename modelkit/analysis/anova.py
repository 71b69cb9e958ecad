"""Analysis of variance and of deviance: tests of a fit's terms, or between nested fits."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from modelkit.analysis.gate import ability, admit, admit_regression
from modelkit.analysis.nested import nested_table
from modelkit.analysis.significance import choose_test, scaled_tests
from modelkit.analysis.submodels import Deviances, Gain, containing_terms, squares_gain
from modelkit.errors import ModelError
from modelkit.families.family import NegativeBinomial
from modelkit.formula.columns import INTERCEPT
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.least_squares import MANY_LEVELS
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table
from modelkit.results.abilities import Smooths, Strata, Submodels, TermTable
from modelkit.results.anova_tables import StrataTable, f_table
from modelkit.results.base import Results
from modelkit.results.linear import SumsOfSquares
from modelkit.results.regression import RegressionResults
from modelkit.results.term_tests import further_tests, later_terms, term_tests, unseen_refit, wald_columns

__all__ = ["anova"]

NUMERALS = {1: "I", 2: "II", 3: "III"}


def anova(*fits: Results, type: int | str = 1, test: str | None = None) -> Table | StrataTable:
    """Test each term of one fit, or each of several nested fits against the one before it.

    type: 1 tests each term after those before it; 2 after all that do not contain it; 3 after all others, with
        sum-to-zero contrasts whatever the fit used.
    test: "F", "LRT" (or "Chisq") or "Wald". By default sums of squares and deviances get F if the dispersion is
        estimated and χ² if not, other likelihoods a ratio test between fits, and all else a Wald test, as does any
        fit with a robust covariance.

    >>> import modelkit as mk
    >>> fit = mk.Model("Sepal.Length ~ Petal.Length + Species", mk.datasets.load("iris")).fit()
    >>> mk.anova(fit, type=2).to_frame()["F value"].round(1).tolist()
    [194.9, 34.3, nan]
    """
    kind = next((k for k, numeral in NUMERALS.items() if str(type) in (str(k), numeral)), None)
    if kind is None:
        raise ModelError(f"type must be 1, 2 or 3, not {type!r:.60}.")
    if not fits or any(isinstance(fit, int | str) for fit in fits):
        raise ModelError("anova takes fits, and its options by name: anova(fit, type=2) or anova(small, big).")
    if len(fits) > 1:
        if kind != 1:
            raise ModelError("type chooses the tests of one fit's terms. Leave it out to compare nested fits.")
        return nested_table([admit_regression(fit, "anova of nested fits", "anova") for fit in fits], test)
    results = admit(fits[0], "anova")
    if strata := results.find(Strata):
        if kind != 1 or test not in (None, "F"):
            raise ModelError("A fit with Error() has only sequential F tests. Leave out type and test.")
        return strata.table()
    is_plain = kind == 1 and test is None  # any other table is of tests that drop1 could make, with the same needs
    return _terms_table(admit_regression(results, "anova" if is_plain else "drop1", "anova"), kind, test)


def _terms_table(fit: RegressionResults, kind: int, test: str | None) -> Table:
    chosen = choose_test(fit, test)
    if (own := fit.find(TermTable)) and str(test).upper() != "LRT" and (table := own.table(kind)):
        return table
    if kind == 3:
        fit = _with_sum_contrasts(fit)
    if fit.find(SumsOfSquares) and chosen == "F":
        return _squares_table(fit, kind)
    if fit.find(Submodels) and chosen != "Wald":
        return _sequential_deviances(fit, chosen) if kind == 1 else _marginal_deviances(fit, kind, chosen)
    if test is not None and test.upper() == "LRT":
        raise ModelError(
            f"The terms of one {fit.estimator.name} fit get Wald tests. For a likelihood ratio, give anova two fits."
        )
    return _wald_table(fit, kind)


def _with_sum_contrasts(fit: RegressionResults) -> RegressionResults:
    """Only then is a main effect an average over the other factors' levels.

    A large factor that is in no interaction stays as it is: that changes no term's test, and keeps the fit fast.
    """
    design = fit.design
    crossed = {label for term in design.formula.terms if len(term) > 1 for label in term}
    treated = {
        label: "sum"
        for label, coding in design.layout.codings.items()
        if coding.contrast == "treatment" and (label in crossed or len(coding.levels) <= MANY_LEVELS)
    }
    return unseen_refit(fit, design.with_formula(design.formula, treated)) if treated else fit


def _absent_terms(fit: RegressionResults, kind: int, with_intercept: bool) -> dict[str, list[str]]:
    """For each term, those that are left out while it is tested."""
    formula = fit.design.formula
    if kind == 2:
        return containing_terms(formula)
    labels = formula.labels
    if kind == 3 and any(coding.contrast == "treatment" for coding in fit.design.layout.codings.values()):
        with_intercept = False  # it is not the grand mean
    if with_intercept and formula.intercept and fit.parameters.positions[0] >= 0:
        labels = [INTERCEPT, *labels]
    return later_terms(labels) if kind == 1 else {label: [] for label in labels}


def _columns(gains: Mapping[str, Gain]) -> tuple[FloatArray, FloatArray]:
    df, amounts = np.array(list(gains.values()), dtype=float).reshape(-1, 2).T
    return df, amounts


def _heading(title: str, fit: RegressionResults, kind: int) -> str:
    return f"{title} (Type {NUMERALS[kind]} tests)\n\nResponse: {fit.design.formula.response}"


def _footer(fit: RegressionResults, kind: int, *notes: str) -> str:
    if kind > 1 and fit.parameters.aliased.any():
        notes += ("Some coefficients are aliased, so each row tests only what the data determine.",)
    if isinstance(fit.predictor.family, NegativeBinomial):
        notes += ("Theta is held at its estimate in the full model.",)
    return "\n".join(filter(None, notes))


def _squares_table(fit: RegressionResults, kind: int) -> Table:
    if kind == 1:
        heading = f"Analysis of Variance Table\n\nResponse: {fit.design.formula.response}"
        footer = "" if fit.df_resid else "There are no residual degrees of freedom, and so no tests."
        squares = ability(fit, SumsOfSquares)
        return f_table(squares.sequential(), fit.df_resid, squares.rss, heading=heading, footer=footer)
    gains = {label: squares_gain(fit, label, absent) for label, absent in _absent_terms(fit, kind, True).items()}
    return _marginal_f_table(fit, gains, _heading("Anova Table", fit, kind), _footer(fit, kind))


def _marginal_f_table(fit: RegressionResults, gains: Mapping[str, Gain], heading: str, footer: str) -> Table:
    df, squares = _columns(gains)
    f, pvalue = scaled_tests(fit, "F", df, squares)
    columns = {
        "Sum Sq": [*np.where(df > 0, squares, np.nan), fit.scale * fit.df_resid],
        "Df": [*df, fit.df_resid],
        "F value": [*f, np.nan],
        "Pr(>F)": [*pvalue, np.nan],
    }
    return anova_table([*gains, "Residuals"], columns, heading=heading, footer=footer)


def _sequential_deviances(fit: RegressionResults, test: str) -> Table:
    labels, deviances, family = fit.design.formula.labels, Deviances(fit), fit.predictor.family
    rank, deviance = np.array([deviances.without(labels[first:]) for first in range(len(labels) + 1)]).T
    df = np.diff(rank, prepend=np.nan)
    change = np.where(df == 0, 0, np.maximum(-np.diff(deviance, prepend=np.nan), 0))
    statistic, pvalue = scaled_tests(fit, test, df, change)
    columns = {
        "Df": df,
        "Deviance": change,
        "Resid. Df": fit.df_resid + fit.parameters.rank - rank,
        "Resid. Dev": deviance,
    }
    columns |= {"F": statistic, "Pr(>F)": pvalue} if test == "F" else {"Pr(>Chi)": pvalue}
    heading = (
        f"Analysis of Deviance Table\n\nModel: {family.printed_name if family else 'gaussian'}"
        f", link: {fit.predictor.link.name}\n\nResponse: {fit.design.formula.response}"
        "\n\nTerms added sequentially (first to last)\n\n"
    )
    return anova_table(["NULL", *labels], columns, heading=heading, footer=_footer(fit, 1))


def _marginal_deviances(fit: RegressionResults, kind: int, test: str) -> Table:
    deviances = Deviances(fit)
    gains = {label: deviances.gain(label, absent) for label, absent in _absent_terms(fit, kind, False).items()}
    heading, footer = _heading("Analysis of Deviance Table", fit, kind), _footer(fit, kind)
    if test == "F":
        return _marginal_f_table(fit, gains, f"{heading}\nError estimate based on Pearson residuals \n", footer)
    df, change = _columns(gains)
    statistic, pvalue = scaled_tests(fit, test, df, change)
    columns = {"LR Chisq": statistic, "Df": df, "Pr(>Chisq)": pvalue}
    return anova_table(list(gains), columns, heading=heading, footer=footer)


def _wald_table(fit: RegressionResults, kind: int) -> Table:
    """Without a likelihood the covariance does not say what a smaller model would estimate, so type 1 fits each."""
    refits = kind == 1 and fit.assumptions.tests == "wald"
    parameters, absent = fit.parameters, _absent_terms(fit, kind, not refits and not fit.design.formula.smooths)
    tests, smooths = term_tests(fit, absent, refits) | further_tests(fit), fit.find(Smooths)
    columns, of_smooths = wald_columns(parameters, tests.values()), smooths.tests() if smooths else pd.DataFrame()
    for figures in of_smooths.to_numpy().tolist():
        if parameters.freedom:
            figures.insert(1, round(fit.df_resid))
        for column, figure in zip(columns.values(), figures, strict=True):
            column.append(figure)
    notes = [fit.assumptions.covariance_note]
    if parameters.freedom:
        notes.append(parameters.freedom.note.replace("The degrees", "The fixed terms' denominator degrees"))
    elif math.isfinite(parameters.df):
        notes.append(f"Denominator degrees of freedom: {parameters.df:g}{' in the full model' if refits else ''}")
    if kind != 2 and any(block.terms for block in parameters.blocks[1:]):
        notes.append("Terms outside the mean get type II tests.")
    if smooths:
        notes.append("Every test allows for the smooth terms, whose own tests are approximate.")
    heading = _heading("Wald tests of terms", fit, kind)
    return anova_table([*tests, *of_smooths.index], columns, heading=heading, footer=_footer(fit, kind, *notes))
