"""Tests between nested fits, each against the one before it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import numpy as np
import pandas as pd

from modelkit.analysis.comparable import (
    counted_rows,
    is_nested,
    offset_difference,
    require_comparable_likelihoods,
    require_same_data,
    same_weights,
)
from modelkit.analysis.compare import describe_fits
from modelkit.analysis.fits import covariance_note, family_of, has_likelihood, require_errors, tested_by
from modelkit.analysis.mixed import is_mixed, marginal_figures, mixed_table
from modelkit.analysis.significance import choose_test, scaled_tests
from modelkit.errors import ModelError
from modelkit.families.family import Gaussian
from modelkit.families.links import IDENTITY
from modelkit.formula.nodes import Chain, names_in
from modelkit.numerics.distributions import chi2_pvalue
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table
from modelkit.results.base import Likelihood
from modelkit.results.hypotheses import column_space, on_coefficients, wald_statistic
from modelkit.results.linear import LeastSquaresResults
from modelkit.results.regression import RegressionResults
from modelkit.results.term_tests import wald_columns


def nested_table(fits: Sequence[RegressionResults], test: str | None) -> Table:
    require_same_data(fits)
    largest = max(fits, key=_size)
    require_errors(largest, "anova")
    bases = {tested_by(fit) for fit in fits}
    if "wald" in bases and len({covariance_note(fit) for fit in fits}) > 1:
        raise ModelError("The fits have different kinds of covariance. Give each the same estimator and cov_type.")
    for number, pair in enumerate(pairwise(fits), start=1):
        small, big = sorted(pair, key=_marginal_size if any(map(is_mixed, pair)) else _size)
        _require_nested(small, big, number)
    if any(map(is_mixed, fits)):
        return mixed_table(fits, test, f"Likelihood ratio tests\n\n{describe_fits(fits)}")
    chosen = choose_test(largest, test)
    if chosen == "Wald":
        return _wald_table(fits, largest)
    if bases <= {"squares", "deviance"} and all(_same_deviance(fit, largest) for fit in fits):
        return _deviance_table(fits, largest, chosen)
    if "wald" in bases or not all(map(has_likelihood, fits)) or (test is not None and chosen == "F"):
        raise ModelError(
            "The fits differ in more than their terms (in family or estimator), so only a likelihood-ratio "
            "test could compare them, for which each needs a likelihood. Fit them in the same way."
        )
    return _likelihood_table(fits)


def _size(fit: RegressionResults) -> tuple[float, float]:
    return -fit.df_resid, fit.n_params if isinstance(fit, Likelihood) and has_likelihood(fit) else 0


def _marginal_size(fit: RegressionResults) -> tuple[float, float]:
    """A mixed model's edf may fall when a predictor takes over from the random effects."""
    return (marginal_figures(fit)["npar"], 0) if has_likelihood(fit) else (fit._rank, -fit.df_resid)


def _require_nested(small: RegressionResults, big: RegressionResults, number: int) -> None:
    families = {
        family.name.replace("negbin", "poisson") if (family := family_of(f)) else "gaussian" for f in (small, big)
    }
    if small._link.name != big._link.name or len(families) > 1:
        cause = "they have different families or links"
    elif not same_weights(small, big):
        cause = "they have different weights"
    elif not _has_terms_of(big, small):
        cause = f"{small.formula} is not a special case of {big.formula}"
    elif tested_by(big) == "likelihood" and _further_parameters(small) > _further_parameters(big):
        cause = "one has more terms, and the other more parameters for the errors"
    else:
        return
    raise ModelError(f"Fits {number} and {number + 1} are not nested: {cause}. Use compare, which ranks them by AIC.")


def _has_terms_of(big: RegressionResults, small: RegressionResults) -> bool:
    """A spline can stand in for many terms, so with one only the predictors are checked."""
    formulas = small.design.formula, big.design.formula
    if all(isinstance(node, Chain) for formula in formulas for node in formula.smooths):  # as in (1 | g), or none
        return is_nested(small, big) and _random_labels(small) <= _random_labels(big)
    inner, outer = ({name for node in (*f.variables.values(), *f.smooths) for name in names_in(node)} for f in formulas)
    return inner & small.design.used_columns <= outer


def _random_labels(fit: RegressionResults) -> set[frozenset[str]]:
    """The variables of each random effect, from labels such as s(x,g)."""
    labels = getattr(fit, "variances", pd.Series()).index if is_mixed(fit) else ()
    return {frozenset(label[2:-1].split(",")) for label in labels}


def _further_parameters(fit: RegressionResults) -> float:
    return fit.n_params - column_space(fit).rank if isinstance(fit, Likelihood) else 0


def _same_deviance(first: RegressionResults, second: RegressionResults) -> bool:
    """Whether the two deviances are one function of the fitted means."""
    families = [family_of(fit) or Gaussian(IDENTITY) for fit in (first, second)]
    whitened = [tested_by(fit) == "squares" and not isinstance(fit, LeastSquaresResults) for fit in (first, second)]
    if any(whitened) and not _same_options(first, second):
        return False
    return families[0] == families[1]


def _same_options(first: RegressionResults, second: RegressionResults) -> bool:
    if type(first.estimator) is not type(second.estimator):
        return False
    names = set(first.estimator._option_names()) - {"contrasts", "missing", "functions", "seed", "offset", "weights"}
    pairs = [(getattr(first.estimator, name), getattr(second.estimator, name)) for name in names]
    return all(np.array_equal(*pair) for pair in pairs)


def _numbers(fits: Sequence[RegressionResults]) -> list[str]:
    return [str(number + 1) for number in range(len(fits))]


def _deviance_table(fits: Sequence[RegressionResults], largest: RegressionResults, test: str) -> Table:
    df = np.array([fit._df_between_fits for fit in fits], dtype=float)
    deviance = np.array([cast(LeastSquaresResults, fit).deviance for fit in fits])
    df_change, change = -np.diff(df, prepend=np.nan), -np.diff(deviance, prepend=np.nan)
    statistic, pvalue = scaled_tests(largest, test, df_change, change)
    title, names = "Deviance", ("Resid. Df", "Resid. Dev", "Df", "Deviance")
    if tested_by(largest) == "squares":
        title, names = "Variance", ("Res.Df", "RSS", "Df", "Sum of Sq")
    columns = dict(zip(names, (df, deviance, df_change, change), strict=True))
    columns |= {"F": statistic, "Pr(>F)": pvalue} if test == "F" else {"Pr(>Chi)": pvalue}
    smooth = any(fit.design.formula.smooths for fit in fits)
    footer = "With smooth or random terms, the tests are only approximate." if smooth else ""
    heading = f"Analysis of {title} Table\n\n{describe_fits(fits)}"
    return anova_table(_numbers(fits), columns, heading=heading, footer=footer)


def _likelihood_table(fits: Sequence[RegressionResults]) -> Table:
    require_comparable_likelihoods(fits)
    likelihoods = cast(Sequence[Likelihood], fits)
    df, aic, bic, llf = np.array([(fit.n_params, fit.aic, fit.bic, fit.llf) for fit in likelihoods]).T
    added = np.diff(df, prepend=np.nan)
    ratio = np.where(added != 0, 2 * np.diff(llf, prepend=np.nan) * np.sign(added), np.nan)
    if (ratio < -1e-3).any():
        raise ModelError(
            "A fit with more parameters has a lower likelihood than its neighbour, so they are not nested or one "
            "has not reached its maximum. Use compare, which ranks them by AIC."
        )
    ratio = np.maximum(ratio, 0)
    columns = {"df": df, "AIC": aic, "BIC": bic, "logLik": llf, "L.Ratio": ratio}
    columns["p-value"] = chi2_pvalue(ratio, np.abs(added))
    footer = "Fits with as many parameters as each other are not tested." if (added == 0).any() else ""
    heading = f"Likelihood ratio tests\n\n{describe_fits(fits)}"
    return anova_table(_numbers(fits), columns, heading=heading, footer=footer)


def _wald_table(fits: Sequence[RegressionResults], largest: RegressionResults) -> Table:
    """Each pair is tested with the covariance of its larger fit."""
    if not all(_same_options(fit, largest) and not fit.design.formula.smooths for fit in fits):
        raise ModelError(
            "A Wald test compares fits that differ only in their ordinary terms. "
            "Give each the same estimator and options, as update does."
        )
    rows = [dict.fromkeys(largest._wald_headers, np.nan)]
    for before, after in pairwise(fits):
        small, big = sorted((before, after), key=_size)
        df, statistic = _nested_test(small, big)
        figures = wald_columns(big, df if big is after else -df, statistic)
        rows.append({name: float(figure) for name, figure in figures.items()})
    columns = {"Res.Df": [fit.df_resid for fit in fits]} | {name: [row[name] for row in rows] for name in rows[0]}
    heading = f"Wald tests\n\n{describe_fits(fits)}"
    return anova_table(_numbers(fits), columns, heading=heading, footer=covariance_note(largest))


def _nested_test(small: RegressionResults, big: RegressionResults) -> tuple[int, float]:
    """The df and Wald statistic for the big fit's linear predictor being one that the small model can have."""
    inner, outer = (fit.design.basis().Q[counted_rows(fit)] for fit in (small, big))
    beyond = outer @ np.linalg.svd(outer.T @ inner)[0][:, inner.shape[1] :]
    rows = on_coefficients(big, beyond.T @ big.design.X[counted_rows(big)])
    return len(rows), wald_statistic(big, rows, beyond.T @ offset_difference(small, big))
