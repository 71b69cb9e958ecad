"""Means with a covariance, their pairwise differences, and adjustments for making many comparisons."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modelkit.analysis.fits import as_fit, as_testable, coefficient_positions, on_coefficients
from modelkit.analysis.hypotheses import is_estimable
from modelkit.errors import ModelError
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, require_memory, row_blocks
from modelkit.numerics.distributions import critical_value, two_sided_pvalue
from modelkit.numerics.studentized_range import range_critical_value, range_pvalue
from modelkit.results.anova_tables import ErrorTerms

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none")


class Estimates(NamedTuple):
    """NaN where the data do not determine one."""

    values: FloatArray
    se: FloatArray
    df: FloatArray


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
        if (coefficient_positions(self.errors.fit) < 0).any():
            raise ModelError("The fit has no level, as after differencing, so it has no means. Use tukey_hsd.")
        return self._estimates(self.rows, self.offset)

    def differences(self, first: IntArray, second: IntArray) -> Estimates:
        """Each `first` mean less its `second`."""
        parts = [
            self._estimates(
                self.rows[first[block]] - self.rows[second[block]],
                self.offset[first[block]] - self.offset[second[block]],
            )
            for block in row_blocks(len(first), self.rows.shape[1])
        ]
        return Estimates(*map(np.concatenate, zip(*parts, strict=True)))

    def _estimates(self, rows: FloatArray, offset: FloatArray) -> Estimates:
        fit, shares = self.errors
        known = np.where(is_estimable(fit, rows), 1, np.nan)
        rows = on_coefficients(fit, rows)
        variances = np.array([share.transformed(rows).variances() for share, _ in shares])
        df = np.full(len(rows), shares[0][1], dtype=float)
        if len(shares) > 1:  # Satterthwaite's; rounded so that a single stratum gives its own
            with np.errstate(all="ignore"):
                df = np.round(1 / (np.reciprocal([d for _, d in shares]) @ (variances / variances.sum(axis=0)) ** 2), 8)
        return Estimates(
            (rows @ np.nan_to_num(fit._coef) + offset) * known, np.sqrt(variances.sum(axis=0)) * known, df * known
        )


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
