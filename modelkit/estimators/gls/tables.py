"""The tables of nlme's summary."""

from collections.abc import Sequence

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.report.layouts import number_column
from modelkit.report.numbers import format_numbers, rounded, zap_small
from modelkit.report.table import Column, Table

SHORT_NAME = 6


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
