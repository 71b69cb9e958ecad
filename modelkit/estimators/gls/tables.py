"""The tables of nlme's summary."""

from collections.abc import Sequence

import numpy as np

from modelkit.correlation.structures import Unstructured
from modelkit.estimators.gls.likelihood import ErrorModel
from modelkit.formula.factor import Factor
from modelkit.numerics.arrays import FloatArray
from modelkit.report.layouts import named_values, number_column
from modelkit.report.numbers import format_numbers, rounded, zap_small
from modelkit.report.table import Column, Table
from modelkit.results.base import Parts
from modelkit.results.parameters import Parameters

SHORT_NAME = 6
MOST_CORRELATIONS = 12  # coefficients whose correlations a summary prints


def t_table(names: Sequence[str], figures: Sequence[FloatArray], heading: str) -> Table:
    """Estimates, standard errors and t values to seven digits, and p-values to four decimals."""
    *numbers, pvalues = figures
    headers = ("Value", "Std.Error", "t-value")
    columns = [Column(header, values, _cells(values)) for header, values in zip(headers, numbers, strict=True)]
    shown = rounded(pvalues, 4)
    cells = [f"{p:.4f}" for p in shown] if 0 < np.nanmax(shown) < 1e-3 else format_numbers(shown)
    return Table(names, [*columns, Column("p-value", pvalues, cells)], heading=heading)


def _cells(values: FloatArray) -> list[str]:
    """With the decimals of the largest value, unless a small one would lose its leading digits."""
    tidied = np.array(zap_small(values, 7))
    return format_numbers(values if (np.abs(tidied - values) > 0.01 * np.abs(values)).any() else tidied)


def lower_triangle(names: Sequence[str], matrix: FloatArray, heading: str) -> Table:
    """Correlations to three decimals, each shown once."""
    below = np.tri(len(matrix), k=-1, dtype=bool)
    width = 5 + bool((rounded(matrix[below], 3) < 0).any())
    columns = []
    for j, name in enumerate(names[:-1]):
        values = np.where(below[1:, j], matrix[1:, j], np.nan)
        cells = ["" if np.isnan(value) else f"{value + 0.0:{width}.3f}" for value in rounded(values, 3)]
        columns.append(Column(_shortened(name), values, cells, left=True))
    return Table(names[1:], columns, heading=heading)


def _shortened(name: str) -> str:
    """Without its last lower-case vowels, and then consonants, as far as needed. The rows spell the names out."""
    letters = list(name)
    for is_spare in ("aeiou".__contains__, str.islower):
        for position in range(len(letters) - 1, 0, -1):
            if len(letters) > SHORT_NAME and is_spare(letters[position]) and letters[position - 1] != " ":
                del letters[position]
    return "".join(letters)


def criteria_table(aic: float, bic: float, llf: float) -> Table:
    return Table([" "], [number_column(name, [value]) for name, value in (("AIC", aic), ("BIC", bic), ("logLik", llf))])


def correlation_parts(parameters: Parameters, heading: str) -> Parts:
    """The correlations of the estimates, if there are a few."""
    if not 1 < parameters.rank <= MOST_CORRELATIONS:
        return []
    kept = np.flatnonzero(~parameters.aliased)
    root = parameters.cov.full_root()[kept] / parameters.se[kept, None]
    return ["", lower_triangle([parameters.names[j] for j in kept], root @ root.T, heading)]


def structure_parts(structure: ErrorModel, free: FloatArray) -> Parts:
    """The correlation structure and the variance function."""
    correlation, variance, panel = structure.correlation, structure.function, structure.panel
    (of_correlation, of_variance), own = structure.series(free), structure.split(free)[0]
    parts: Parts = []
    if len(of_correlation):
        form = f"~{panel.time_name or 1}" + (f" | {panel.group_name}" if panel.group_name else "")
        heading = f"Correlation Structure: {correlation.title}\n Formula: {form} \n Parameter estimate(s):"
        if isinstance(correlation, Unstructured):
            numbers = [str(number + 1) for number in range(len(panel.visit_times))]
            table = lower_triangle(numbers, correlation.matrix(own, panel), f"{heading}\n Correlation: ")
        else:
            table = named_values(of_correlation.index, of_correlation, heading=heading)
        parts += [table, *correlation.notes(own, panel)]
    if variance is not None:
        names, values, form = list(of_variance.index), of_variance.tolist(), variance.column or "fitted(.)"
        if isinstance(structure.covariate, Factor):
            names, values, form = list(structure.covariate.levels), [1, *values], f"1 | {form}"
        heading = f"Variance function:\n Structure: {variance.title}\n Formula: ~{form} \n Parameter estimates:"
        parts.append(named_values(names, values, heading=heading))
    return parts
