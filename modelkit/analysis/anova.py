"""Analysis of variance and of deviance: tests of a fit's terms, or between nested fits."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from modelkit.analysis.fits import (
    as_fit,
    as_regression,
    as_testable,
    covariance_note,
    family_of,
    tested_by,
)
from modelkit.analysis.nested import nested_table
from modelkit.analysis.significance import choose_test, scaled_tests
from modelkit.analysis.submodels import Deviances, containing_terms, squares_gain
from modelkit.errors import ModelError
from modelkit.families.family import NegativeBinomial
from modelkit.formula.columns import INTERCEPT
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.least_squares import MANY_LEVELS
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table
from modelkit.results.anova_tables import StrataTable, f_table
from modelkit.results.base import Results
from modelkit.results.hypotheses import coefficient_positions
from modelkit.results.linear import LeastSquaresResults, LinearResults
from modelkit.results.regression import RegressionResults
from modelkit.results.term_tests import Gain, later_terms, refit, wald_tests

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
        regressions = [as_regression(fit, "anova") for fit in fits]
        return nested_table([as_testable(f, "anova") if tested_by(f) == "nothing" else f for f in regressions], test)
    results = as_fit(fits[0], "anova")
    if hasattr(results, "_strata_table"):
        if kind != 1 or test not in (None, "F"):
            raise ModelError("A fit with Error() has only sequential F tests. Leave out type and test.")
        table: StrataTable = results._strata_table()
        return table
    return _terms_table(as_regression(results, "anova"), kind, test)


def _terms_table(fit: RegressionResults, kind: int, test: str | None) -> Table:
    basis = tested_by(fit)
    if basis != "squares" or kind != 1 or test is not None:  # sequential sums exist even without an error term
        as_testable(fit, "anova")
    chosen = choose_test(fit, test)
    if kind == 3:
        fit = _with_sum_contrasts(fit)
    if isinstance(fit, LinearResults) and chosen == "F":
        return _squares_table(fit, kind)
    if isinstance(fit, LeastSquaresResults) and chosen != "Wald":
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
    return refit(fit, design.with_formula(design.formula, treated)) if treated else fit


def _absent_terms(fit: RegressionResults, kind: int, with_intercept: bool) -> dict[str, list[str]]:
    """For each term, those that are left out while it is tested."""
    formula = fit.design.formula
    if kind == 2:
        return containing_terms(formula)
    labels = formula.labels
    if kind == 3 and any(coding.contrast == "treatment" for coding in fit.design.layout.codings.values()):
        with_intercept = False  # it is not the grand mean
    if with_intercept and formula.intercept and coefficient_positions(fit)[0] >= 0:
        labels = [INTERCEPT, *labels]
    return later_terms(labels) if kind == 1 else {label: [] for label in labels}


def _columns(gains: Mapping[str, Gain]) -> tuple[FloatArray, FloatArray]:
    df, amounts = np.array(list(gains.values()), dtype=float).reshape(-1, 2).T
    return df, amounts


def _heading(title: str, fit: RegressionResults, kind: int) -> str:
    return f"{title} (Type {NUMERALS[kind]} tests)\n\nResponse: {fit.design.formula.response}"


def _footer(fit: RegressionResults, kind: int, *notes: str) -> str:
    if kind > 1 and fit._aliased.any():
        notes += ("Some coefficients are aliased, so each row tests only what the data determine.",)
    if isinstance(family_of(fit), NegativeBinomial):
        notes += ("Theta is held at its estimate in the full model.",)
    return "\n".join(filter(None, notes))


def _squares_table(fit: LinearResults, kind: int) -> Table:
    if kind == 1:
        heading = f"Analysis of Variance Table\n\nResponse: {fit.design.formula.response}"
        footer = "" if fit.df_resid else "There are no residual degrees of freedom, and so no tests."
        return f_table(fit._sequential_sums(), fit.df_resid, fit.deviance, heading=heading, footer=footer)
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


def _sequential_deviances(fit: LeastSquaresResults, test: str) -> Table:
    labels, deviances, family = fit.design.formula.labels, Deviances(fit), family_of(fit)
    rank, deviance = np.array([deviances.without(labels[first:]) for first in range(len(labels) + 1)]).T
    df = np.diff(rank, prepend=np.nan)
    change = np.where(df == 0, 0, np.maximum(-np.diff(deviance, prepend=np.nan), 0))
    statistic, pvalue = scaled_tests(fit, test, df, change)
    columns = {"Df": df, "Deviance": change, "Resid. Df": fit.df_resid + fit._rank - rank, "Resid. Dev": deviance}
    columns |= {"F": statistic, "Pr(>F)": pvalue} if test == "F" else {"Pr(>Chi)": pvalue}
    heading = (
        f"Analysis of Deviance Table\n\nModel: {family.printed_name if family else 'gaussian'}, link: {fit._link.name}"
        f"\n\nResponse: {fit.design.formula.response}\n\nTerms added sequentially (first to last)\n\n"
    )
    return anova_table(["NULL", *labels], columns, heading=heading, footer=_footer(fit, 1))


def _marginal_deviances(fit: LeastSquaresResults, kind: int, test: str) -> Table:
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
    refits = kind == 1 and tested_by(fit) == "wald"
    absent, smooths = _absent_terms(fit, kind, not refits and not fit.design.formula.smooths), _smooth_tests(fit)
    columns = wald_tests(fit, absent, refits)
    for figures in smooths.values():
        if "DenDF" in columns:
            figures.insert(1, round(fit.df_resid))
        for column, figure in zip(columns.values(), figures, strict=True):
            column.append(figure)
    notes = [covariance_note(fit)]
    if "DenDF" in columns:
        notes.append("The fixed terms' denominator degrees of freedom are Satterthwaite's.")
    elif math.isfinite(fit._test_df):
        notes.append(f"Denominator degrees of freedom: {fit._test_df:g}{' in the full model' if refits else ''}")
    if fit.design.formula.smooths:
        notes.append("Every test allows for the smooth terms, whose own tests are approximate.")
    heading = _heading("Wald tests of terms", fit, kind)
    return anova_table([*absent, *smooths], columns, heading=heading, footer=_footer(fit, kind, *notes))


def _smooth_tests(fit: RegressionResults) -> dict[str, list[float]]:
    smooths, names = getattr(fit, "smooths", None), ["ref_df", "statistic", "pvalue"]
    if not isinstance(smooths, pd.DataFrame) or not set(names) <= set(smooths.columns):
        return {}
    return dict(zip(smooths.index, smooths[names].to_numpy().tolist(), strict=True))
