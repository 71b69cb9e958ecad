"""R's standard tables: how each kind rounds its columns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.report.numbers import format_numbers, format_pvalues, rounded, stars, zap_small
from modelkit.report.table import Column, NamedValues, Table, pad


def number_column(name: str, values: Iterable[float], digits: int = 7, missing: str = "NA") -> Column:
    numbers = list(values)
    return Column(name, numbers, format_numbers(numbers, digits, missing))


def text_column(name: str, values: Iterable[object], left: bool = True) -> Column:
    items = list(values)
    return Column(name, items, [str(item) for item in items], left)


def number_table(
    row_names: Sequence[str], columns: Mapping[str, Iterable[float]], digits: int = 7, **layout: Any
) -> Table:
    """A matrix as R prints it: each column in a notation of its own. `layout` is passed on to Table."""
    return Table(row_names, [number_column(name, values, digits) for name, values in columns.items()], **layout)


def named_values(names: Iterable[str], values: Iterable[float], digits: int = 7, **layout: Any) -> NamedValues:
    """A named vector as R prints it."""
    numbers = list(values)
    parts = zip(names, numbers, format_numbers(numbers, digits), strict=True)
    return NamedValues([""], [Column(name, [number], [cell]) for name, number, cell in parts], **layout)


def five_numbers(values: FloatArray) -> FloatArray:
    """The least value, the three quartiles and the greatest."""
    ordered = np.sort(values)  # twice as fast as a partition at several ranks
    positions = [quarter * (len(values) - 1) / 4 for quarter in range(5)]
    ends = [(float(ordered[math.floor(at)]), float(ordered[math.ceil(at)]), at % 1) for at in positions]
    return np.array([below + share * (above - below) for below, above, share in ends])


def quartile_table(values: FloatArray, heading: str) -> NamedValues:
    """The five-number summary that R prints for residuals."""
    return five_number_table(five_numbers(values), heading)


def five_number_table(numbers: FloatArray, heading: str, digits: int = 4, **layout: Any) -> NamedValues:
    shown = zap_small(numbers, digits + 1)
    return named_values(["Min", "1Q", "Median", "3Q", "Max"], shown, digits, heading=heading, **layout)


def coefficient_table(
    row_names: Sequence[str], columns: Mapping[str, Iterable[float]], digits: int = 4, **layout: Any
) -> Table:
    """Columns of estimates, standard errors, a test statistic and, if there is a fourth, p-values.

    Estimates and errors share their decimals and width. A row whose estimate is NaN is aliased, and reads NA.
    """
    names, values = list(columns), [[float(value) for value in column] for column in columns.values()]
    count, together = len(row_names), values[0] + values[1]
    smallest = min((abs(value) for value in together if math.isfinite(value) and value), default=1.0)
    decimals = max(1, digits - 1 - math.floor(math.log10(smallest)))
    shared = pad(format_numbers(rounded(together, decimals), digits, "NaN"))
    cells = [shared[:count], shared[count:], *(_statistic_cells(column, digits, "NaN") for column in values[2:3])]
    cells += [format_pvalues(column, _test_digits(digits), "NaN") for column in values[3:]]
    aliased = [math.isnan(estimate) for estimate in values[0]]
    cells = [["NA" if gone else cell for gone, cell in zip(aliased, column, strict=True)] for column in cells]
    shown = [Column(*parts) for parts in zip(names, values, cells, strict=True)]
    return Table(row_names, shown, stars=star_codes(values[3]) if len(values) > 3 else (), **layout)


def anova_table(
    row_names: Sequence[str], columns: Mapping[str, Iterable[float]], digits: int = 5, **layout: Any
) -> Table:
    """A table of sums of squares, deviances or tests. Its column names choose the rounding, and NaN is left blank."""
    shown, codes = [], []
    for name, column in columns.items():
        values = [float(value) for value in column]
        if name.startswith(("Pr(", "P(", "p-value")):
            cells, codes = format_pvalues(values, _test_digits(digits), ""), star_codes(values)
        elif name in ("F value", "F-value", "F", "Chisq", "Cp"):
            cells = _statistic_cells(values, digits, "")
        else:
            cells = format_numbers(zap_small(values, digits), digits, "")
        shown.append(Column(name, values, cells))
    return Table(row_names, shown, stars=codes, **layout)


def star_codes(pvalues: Sequence[float]) -> list[str]:
    """Each row's stars, or none at all if no p-value is below 0.1."""
    return [stars(p) for p in pvalues] if any(p < 0.1 for p in pvalues) else []


def _test_digits(digits: int) -> int:
    return max(1, min(5, digits - 1))


def _statistic_cells(values: list[float], digits: int, missing: str) -> list[str]:
    return format_numbers(rounded(values, _test_digits(digits)), digits, missing)
