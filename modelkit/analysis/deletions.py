"""Tests of single terms, by leaving each out."""

from collections.abc import Sequence

import numpy as np

from modelkit.analysis.gate import ability, admit_regression
from modelkit.analysis.labels import find_label
from modelkit.analysis.mixed import is_integrated
from modelkit.analysis.significance import choose_test
from modelkit.analysis.submodels import Deviances, containing_terms, squares_gain
from modelkit.errors import ModelError
from modelkit.families.family import Gaussian
from modelkit.formula.terms import Formula
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import chi2_pvalue, f_pvalue
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table
from modelkit.results.abilities import Deviance, Submodels
from modelkit.results.base import Likelihood, Results, likelihood_of
from modelkit.results.linear import SumsOfSquares
from modelkit.results.regression import RegressionResults
from modelkit.results.term_tests import term_tests, unseen_refit, wald_columns, without_terms

__all__ = ["drop1"]


def drop1(fit: Results, terms: str | Sequence[str] | None = None, *, test: str | None = None) -> Table:
    """Test each term by leaving it out, and give the AIC without it where there is one.

    terms: by default all that no interaction contains.
    test: "F", "LRT" (or "Chisq") or "Wald", with the defaults of `anova`. A REML fit gets Wald tests, as
    does any mixed model unless "LRT" is asked for.

    >>> import modelkit as mk
    >>> fit = mk.Model("mpg ~ wt + hp", mk.datasets.load("mtcars")).fit()
    >>> mk.drop1(fit).to_frame()["F value"].round(1).to_dict()
    {'<none>': nan, 'wt': 37.6, 'hp': 12.4}
    """
    results = admit_regression(fit, "drop1")
    formula = results.design.formula
    labels = droppable(formula)
    if terms is not None:
        named = terms if isinstance(terms, list | tuple) else [terms]
        labels = list(dict.fromkeys(find_label(term, formula.labels, "term") for term in named))
    chosen, heading = choose_test(results, test), f"Single term deletions\n\nModel:\n{formula}"
    is_wald_chisq = is_integrated(results) and str(test).upper() == "CHISQ"
    if results.assumptions.restricted and chosen == "LRT" and test is not None and not is_wald_chisq:
        raise ModelError("REML likelihoods of different terms cannot be compared. Refit with method='ML'.")
    wants_ratio = is_integrated(results) and (str(test).upper() == "LRT" or results.assumptions.separated)
    if chosen == "Wald" or results.assumptions.restricted or (formula.smooths and not wants_ratio):
        return _wald_deletions(results, labels, heading, test)
    if results.find(SumsOfSquares):
        columns = _linear_deletions(results, labels, chosen)
    elif results.find(Submodels):
        columns = _deviance_deletions(results, labels, chosen)
    elif chosen == "LRT" and likelihood_of(results):
        columns = _likelihood_deletions(results, labels)
    else:
        return _wald_deletions(results, labels, heading, test)
    return anova_table(["<none>", *labels], columns, heading=heading)


def droppable(formula: Formula) -> list[str]:
    """The terms that no interaction contains."""
    return [label for label, containing in containing_terms(formula).items() if not containing]


def _tested(df: FloatArray, values: FloatArray) -> FloatArray:
    """Nothing is tested in the first row, or by a term that adds no rank."""
    return np.where(df > 0, np.maximum(values, 0), np.nan)


def _f_columns(df: FloatArray, deviance: FloatArray, df_resid: float) -> dict[str, FloatArray]:
    f = _tested(df, (deviance - deviance[0]) / df / (deviance[0] / df_resid))
    return {"F value": f, "Pr(>F)": f_pvalue(f, df, df_resid)}


@np.errstate(all="ignore")
def _linear_deletions(fit: RegressionResults, labels: list[str], test: str) -> dict[str, FloatArray]:
    """As in R, this AIC is n·log(RSS/n) + 2p, which lacks a constant."""
    df, squares = np.array([(np.nan, np.nan), *(squares_gain(fit, label) for label in labels)]).T
    rss, n = ability(fit, SumsOfSquares).rss + np.nan_to_num(squares), fit.nobs
    columns = {"Df": df, "Sum of Sq": squares, "RSS": rss}
    columns["AIC"] = n * np.log(rss / n) + 2 * (fit.parameters.rank - np.nan_to_num(df))
    if test == "F":
        return columns | _f_columns(df, rss, fit.df_resid)
    return columns | {"Pr(>Chi)": chi2_pvalue(_tested(df, n * np.log(rss / rss[0])), df)}


@np.errstate(all="ignore")
def _deviance_deletions(fit: RegressionResults, labels: list[str], test: str) -> dict[str, FloatArray]:
    deviances, family = Deviances(fit), fit.predictor.family
    df, change = np.array([(np.nan, 0), *(deviances.gain(label) for label in labels)]).T
    deviance = ability(fit, Deviance).value + change
    ratio = fit.nobs * np.log(deviance / deviance[0]) if isinstance(family, Gaussian) else change / fit.scale
    columns = {"Df": df, "Deviance": deviance}
    if likelihood := likelihood_of(fit):
        columns["AIC"] = likelihood.aic + ratio - 2 * np.nan_to_num(df)
    if test == "F":
        return columns | _f_columns(df, deviance, fit.df_resid)
    name = "LRT" if family and family.scale_is_known else "scaled dev."
    return columns | {name: _tested(df, ratio), "Pr(>Chi)": chi2_pvalue(_tested(df, ratio), df)}


def _likelihood_deletions(fit: RegressionResults, labels: list[str]) -> dict[str, FloatArray]:
    fits = [fit, *(unseen_refit(fit, without_terms(fit.design, [label])) for label in labels)]
    count, llf, aic = np.array([(one.n_params, one.llf, one.aic) for one in fits if isinstance(one, Likelihood)]).T
    df = np.append(np.nan, count[0] - count[1:])
    ratio = _tested(df, 2 * (llf[0] - llf))
    return {"Df": df, "AIC": aic, "LRT": ratio, "Pr(>Chi)": chi2_pvalue(ratio, df)}


def _wald_deletions(fit: RegressionResults, labels: list[str], heading: str, test: str | None) -> Table:
    if test is not None and test.upper() == "LRT":
        raise ModelError(f"The terms of this {fit.estimator.name} fit get Wald tests. Leave out test.")
    footer = "\n".join(filter(None, ["Wald tests", fit.assumptions.covariance_note]))
    columns = wald_columns(fit.parameters, term_tests(fit, dict.fromkeys(labels, ())).values())
    return anova_table(labels, columns, heading=heading, footer=footer)
