"""Tests between nested fits, each against the one before it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from modelkit.analysis.comparable import (
    counted_rows,
    offset_difference,
    require_comparable_likelihoods,
    require_same_data,
)
from modelkit.analysis.compare import describe_fits
from modelkit.analysis.gate import ability, admit
from modelkit.analysis.mixed import is_mixed, mixed_table
from modelkit.analysis.nesting import in_nested_order, size
from modelkit.analysis.significance import choose_test, scaled_tests
from modelkit.errors import ModelError
from modelkit.numerics.distributions import chi2_pvalue
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table
from modelkit.results.abilities import Deviance
from modelkit.results.base import likelihood_of
from modelkit.results.estimator import options_of
from modelkit.results.hypotheses import WaldTest, wald
from modelkit.results.regression import RegressionResults
from modelkit.results.storage import storage_of
from modelkit.results.term_tests import wald_columns

Pairs: TypeAlias = Sequence[tuple[RegressionResults, RegressionResults]]  # the special case first

LEAST_DF = 0.5  # a smaller difference between penalised fits is tested on one degree of freedom


def nested_table(fits: Sequence[RegressionResults], test: str | None) -> Table:
    require_same_data(fits)
    admit(max(fits, key=size), "drop1", "anova")
    bases = {fit.assumptions.tests for fit in fits}
    if "wald" in bases and len({fit.assumptions.covariance for fit in fits}) > 1:
        raise ModelError("The fits have different kinds of covariance. Give each the same estimator and cov_type.")
    pairs = [in_nested_order(*pair, number) for number, pair in enumerate(pairwise(fits), start=1)]
    largest = max((big for _, big in pairs), key=size)
    if any(map(is_mixed, fits)):
        return mixed_table(fits, test, f"Likelihood ratio tests\n\n{describe_fits(fits)}")
    chosen = choose_test(largest, test)
    if chosen == "Wald":
        return _wald_table(fits, pairs, largest)
    if bases <= {"squares", "deviance"} and len({ability(fit, Deviance).measure for fit in fits}) == 1:
        return _deviance_table(fits, pairs, largest, chosen)
    if "wald" in bases or not all(map(likelihood_of, fits)) or (test is not None and chosen == "F"):
        raise ModelError(
            "The fits differ in more than their terms (in family or estimator), so only a likelihood-ratio "
            "test could compare them, for which each needs a likelihood. Fit them in the same way."
        )
    return _likelihood_table(fits)


def _same_options(first: RegressionResults, second: RegressionResults) -> bool:
    if type(first.estimator) is not type(second.estimator):
        return False
    one, other = options_of(first.estimator), options_of(second.estimator)
    names = set(one) - {"contrasts", "missing", "functions", "seed", "offset", "weights"}
    return all(np.array_equal(one[name], other[name]) for name in names)


def _numbers(fits: Sequence[RegressionResults]) -> list[str]:
    return [str(number + 1) for number in range(len(fits))]


def _deviance_table(fits: Sequence[RegressionResults], pairs: Pairs, largest: RegressionResults, test: str) -> Table:
    df, deviance = np.array([(each.df(), each.value) for each in (ability(fit, Deviance) for fit in fits)], float).T
    df_change, change = -np.diff(df, prepend=np.nan), -np.diff(deviance, prepend=np.nan)
    grows = np.array([np.nan, *(1 if big is after else -1 for (_, big), after in zip(pairs, fits[1:], strict=True))])
    added, notes = df_change * grows, []
    if any(fit.design.formula.smooths for fit in fits):
        notes = ["With smooth or random terms, the tests are only approximate."]
        if ((added > 0) & (added < LEAST_DF)).any():
            notes.append(f"Fits that differ by less than {LEAST_DF} degrees of freedom are tested on 1.")
        if (added < 0).any():
            notes.append("Where the larger model has fewer degrees of freedom there is no test. Use drop1 on it.")
        added = np.where(added < 0, np.nan, np.where((added > 0) & (added < LEAST_DF), 1, added))
    statistic, pvalue = scaled_tests(largest, test, added, change * grows)
    title, names = "Deviance", ("Resid. Df", "Resid. Dev", "Df", "Deviance")
    if largest.assumptions.tests == "squares":
        title, names = "Variance", ("Res.Df", "RSS", "Df", "Sum of Sq")
    columns = dict(zip(names, (df, deviance, df_change, change), strict=True))
    columns |= {"F": statistic, "Pr(>F)": pvalue} if test == "F" else {"Pr(>Chi)": pvalue}
    heading = f"Analysis of {title} Table\n\n{describe_fits(fits)}"
    return anova_table(_numbers(fits), columns, heading=heading, footer="\n".join(notes))


def _likelihood_table(fits: Sequence[RegressionResults]) -> Table:
    require_comparable_likelihoods(fits)
    likelihoods = filter(None, map(likelihood_of, fits))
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


def _wald_table(fits: Sequence[RegressionResults], pairs: Pairs, largest: RegressionResults) -> Table:
    """Each pair is tested with the covariance of its larger fit."""
    if not all(_same_options(fit, largest) and not fit.design.formula.smooths for fit in fits):
        raise ModelError(
            "A Wald test compares fits that differ only in their ordinary terms. "
            "Give each the same estimator and options, as update does."
        )
    tested = wald_columns(largest.parameters, [_nested_test(*pair) for pair in pairs])
    counts = next(iter(tested.values()))
    counts[:] = [n if big is after else -n for n, (_, big), after in zip(counts, pairs, fits[1:], strict=True)]
    columns = {"Res.Df": [fit.df_resid for fit in fits]} | {name: [np.nan, *each] for name, each in tested.items()}
    heading = f"Wald tests\n\n{describe_fits(fits)}"
    return anova_table(_numbers(fits), columns, heading=heading, footer=largest.assumptions.covariance_note)


def _nested_test(small: RegressionResults, big: RegressionResults) -> WaldTest:
    """The test of the big fit's linear predictor being one that the small model can have."""
    storage_of(big.design).require_rows("A Wald test between nested fits")
    inner, outer = (fit.design.basis().Q[counted_rows(fit)] for fit in (small, big))
    beyond = outer @ np.linalg.svd(outer.T @ inner)[0][:, inner.shape[1] :]
    rows = big.parameters.from_columns(beyond.T @ big.design.X[counted_rows(big)])
    return wald(big, rows, beyond.T @ offset_difference(small, big))
