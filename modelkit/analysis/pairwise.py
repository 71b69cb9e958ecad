"""Means with a covariance, their pairwise differences, and adjustments for making many comparisons."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modelkit.analysis.gate import ability
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, require_memory, row_blocks
from modelkit.numerics.distributions import critical_value, two_sided_pvalue
from modelkit.numerics.studentized_range import range_critical_value, range_pvalue
from modelkit.results.abilities import LinearMeans, Smooths
from modelkit.results.base import Results
from modelkit.results.hypotheses import is_estimable
from modelkit.results.parameters import Parameters
from modelkit.results.predictor import Predictor
from modelkit.results.regression import RegressionResults

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none")
MOST_DISTINCT_DF = 50  # each costs a quantile of the studentized range, so beyond it they are rounded


class Estimates(NamedTuple):
    """NaN where the data do not determine one."""

    values: FloatArray
    se: FloatArray
    df: FloatArray


@dataclass(frozen=True)
class MeansBasis:
    """What a fit's means are made of: parameters, the predictor that takes them through the link, and notes."""

    fit: Results
    parameters: Parameters
    predictor: Predictor
    notes: list[str]

    @staticmethod
    def of(fit: Results) -> "MeansBasis":
        if own := fit.find(LinearMeans):
            parameters, predictor, note = own.basis()
        else:
            assert isinstance(fit, RegressionResults)
            parameters, predictor, note = fit.parameters, fit.predictor, ""
        freedom = parameters.freedom.note if parameters.freedom else ""
        return MeansBasis(fit, parameters, predictor, [*filter(None, [note, fit.assumptions.covariance_note, freedom])])

    def means(self, rows: FloatArray, offset: FloatArray, smooths: FloatArray | None = None) -> "Means":
        """Each of `rows` has a weight for each column of the model matrix, and `smooths` is what those terms add."""
        if smooths is None:
            return Means(self.fit, self.parameters, rows, self.parameters.from_columns(rows), offset)
        joined = ability(self.fit, Smooths).joined(smooths)
        return Means(self.fit, joined, rows, np.hstack([rows, np.eye(len(rows))]), offset)


@dataclass(frozen=True)
class Means:
    """Linear predictors L·θ + offset."""

    fit: Results
    parameters: Parameters
    rows: FloatArray  # their share in the model matrix's columns, which says whether the data determine them
    combinations: FloatArray  # L
    offset: FloatArray

    def estimates(self) -> Estimates:
        parameters, rows = self.parameters, self.combinations
        df = parameters.freedom.single(rows) if parameters.freedom else parameters.df
        variances = parameters.cov.transformed(rows).variances()
        return _where(is_estimable(self.fit, self.rows), rows @ parameters.values + self.offset, variances, df)

    def differences(self, first: IntArray, second: IntArray) -> Estimates:
        """Each `first` mean less its `second`, with variance Vᵢᵢ + Vⱼⱼ − 2Vᵢⱼ."""
        parameters, used = self.parameters, np.union1d(first, second)
        rows, combinations = (x[used] - x[used[0]] for x in (self.rows, self.combinations))  # to keep the digits
        i, j = np.searchsorted(used, first), np.searchsorted(used, second)
        values, v = (
            combinations @ parameters.values + self.offset[used],
            parameters.cov.transformed(combinations).to_array(),
        )
        alone = is_estimable(self.fit, rows)
        known, doubtful = alone[i] & alone[j], np.flatnonzero(~alone[i] & ~alone[j])
        for block in row_blocks(len(doubtful), rows.shape[1]):
            known[doubtful[block]] = is_estimable(self.fit, rows[i[doubtful[block]]] - rows[j[doubtful[block]]])
        df: FloatArray = np.array(parameters.df)
        if freedom := parameters.freedom:
            blocks = row_blocks(len(i), len(parameters))
            df = np.concatenate([freedom.single(combinations[i[k]] - combinations[j[k]]) for k in blocks])
            df = df.round(1) if len(np.unique(df)) > MOST_DISTINCT_DF else df
        return _where(known, values[i] - values[j], np.maximum(v[i, i] + v[j, j] - 2 * v[i, j], 0), df)


def _where(known: BoolArray, values: FloatArray, variances: FloatArray, df: FloatArray | float) -> Estimates:
    return Estimates(*(np.where(known, figures, np.nan) for figures in (values, np.sqrt(variances), df)))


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
