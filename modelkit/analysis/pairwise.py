"""Means with a covariance, their pairwise differences, and adjustments for making many comparisons."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modelkit.analysis.fits import as_fit, as_testable
from modelkit.errors import ModelError
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, require_memory, row_blocks
from modelkit.numerics.distributions import critical_value, two_sided_pvalue
from modelkit.numerics.satterthwaite import single_df
from modelkit.numerics.studentized_range import range_critical_value, range_pvalue
from modelkit.results.anova_tables import ErrorTerms
from modelkit.results.hypotheses import coefficient_positions, is_estimable, on_coefficients

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none")


class Estimates(NamedTuple):
    """NaN where the data do not determine one."""

    values: FloatArray
    se: FloatArray
    df: FloatArray

    def with_df(self, df: FloatArray) -> "Estimates":
        return self._replace(df=np.where(np.isnan(self.values), np.nan, df))


def error_terms(fit: object, caller: str) -> ErrorTerms:
    """The fit, and its covariance by stratum; a fit without Error() has one."""
    results = as_fit(fit, caller)
    if hasattr(results, "_error_terms"):
        terms: ErrorTerms = results._error_terms()
        return terms
    regression = as_testable(results, caller)
    return ErrorTerms(regression, [(regression._cov, regression._test_df)])


@dataclass(frozen=True)
class Means:
    """Linear predictors L·β + offset, where each row of L has a weight for each column of the model matrix."""

    errors: ErrorTerms
    rows: FloatArray
    offset: FloatArray

    def estimates(self) -> Estimates:
        fit, shares = self.errors
        if (coefficient_positions(fit) < 0).any():
            raise ModelError("The fit has no level, as after differencing, so it has no means. Use tukey_hsd.")
        rows = on_coefficients(fit, self.rows)
        variances = [share.transformed(rows).variances() for share, _ in shares]
        means = self._combined(rows @ np.nan_to_num(fit._coef) + self.offset, variances, is_estimable(fit, self.rows))
        if fit._cov_errors is None:
            return means
        return means.with_df(single_df(fit._cov.transformed(rows).root, fit._cov_errors))

    def differences(self, first: IntArray, second: IntArray) -> Estimates:
        """Each `first` mean less its `second`, with variance Vᵢᵢ + Vⱼⱼ − 2Vᵢⱼ."""
        fit, shares = self.errors
        used = np.union1d(first, second)
        rows = self.rows[used] - self.rows[used[0]]  # what the means share would only cost digits
        i, j = np.searchsorted(used, first), np.searchsorted(used, second)
        combinations = on_coefficients(fit, rows)
        values = combinations @ np.nan_to_num(fit._coef) + self.offset[used]
        covariances = (share.transformed(combinations).to_array() for share, _ in shares)
        variances = [np.maximum(v[i, i] + v[j, j] - 2 * v[i, j], 0) for v in covariances]
        alone = is_estimable(fit, rows)
        known, doubtful = alone[i] & alone[j], np.flatnonzero(~alone[i] & ~alone[j])
        for block in row_blocks(len(doubtful), rows.shape[1]):
            known[doubtful[block]] = is_estimable(fit, rows[i[doubtful[block]]] - rows[j[doubtful[block]]])
        differences = self._combined(values[i] - values[j], variances, known)
        if fit._cov_errors is None:
            return differences
        roots = fit._cov.transformed(combinations).root
        parts = [single_df(roots[i[k]] - roots[j[k]], fit._cov_errors) for k in row_blocks(len(i), roots.shape[1])]
        return differences.with_df(np.concatenate(parts).round(1))  # each distinct value costs a quantile

    def _combined(self, values: FloatArray, variances: list[FloatArray], known: BoolArray) -> Estimates:
        """The strata's variances add up, with Satterthwaite's df; rounded, so that one stratum gives its own."""
        total, dfs = np.sum(variances, axis=0), [df for _, df in self.errors.shares]
        df = np.full(len(values), dfs[0], dtype=float)
        if len(dfs) > 1:
            with np.errstate(all="ignore"):
                df = np.round(1 / (np.reciprocal(dfs) @ (variances / total) ** 2), 8)
        return Estimates(*(np.where(known, figures, np.nan) for figures in (values, np.sqrt(total), df)))


def all_pairs(count: int) -> tuple[IntArray, IntArray]:
    """Each earlier position with each later one."""
    require_memory(60 * count**2, f"A table of all pairs of {count:,} means", "Compare fewer levels.")
    earlier, later = np.triu_indices(count, 1)
    return earlier, later


def adjusted(differences: Estimates, means: int, method: str, alpha: float) -> tuple[FloatArray, FloatArray]:
    """P-values and the half-widths of intervals for one family of differences among `means` means.

    Holm's method has no intervals of its own, and gets Bonferroni's. As in R, a difference that the data do not
    determine still counts in the family.
    """
    values, se, df = differences
    pvalues, margins = np.full((2, len(values)), np.nan)
    known = ~np.isnan(values) & (se > 0)
    count = 1 if method == "none" else len(values)
    for each in np.unique(df[known]):
        same = known & (df == each)
        t = values[same] / se[same]
        if method == "tukey":
            pvalues[same] = range_pvalue(math.sqrt(2) * np.abs(t), means, each)
            margins[same] = range_critical_value(alpha, means, each) / math.sqrt(2) * se[same]
        else:
            pvalues[same], margins[same] = two_sided_pvalue(t, each), critical_value(alpha / count, each) * se[same]
    if method == "holm":
        _step_down(pvalues, known)
    return np.minimum(pvalues * (count if method == "bonferroni" else 1), 1), margins


def _step_down(pvalues: FloatArray, known: BoolArray) -> None:
    """In place: multiply the i-th smallest of m by m − i + 1, and keep them in order."""
    order = np.flatnonzero(known)[np.argsort(pvalues[known])]
    pvalues[order] = np.maximum.accumulate(pvalues[order] * (len(pvalues) - np.arange(len(order))))
