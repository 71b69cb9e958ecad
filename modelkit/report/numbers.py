"""Numbers as R prints them."""

import math
import sys
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from modelkit.numerics.arrays import FloatArray

EPSILON = sys.float_info.epsilon


def format_numbers(values: Iterable[float], digits: int = 7, missing: str = "NA") -> list[str]:
    """One notation for a whole column, with just enough decimals to show every value to `digits` significant digits.

    Fixed notation is used unless the scientific one is narrower.
    """
    numbers = [float(value) + 0.0 for value in values]  # adding 0 turns -0 into 0
    decimals, whole_width, significant, exponent_width, sign_width = 0, 1, 1, 4, 0
    for number in filter(math.isfinite, numbers):
        mantissa, _, power = f"{abs(number):.{digits - 1}e}".partition("e")
        needed, exponent = max(len(mantissa.rstrip("0")) - 1, 1), int(power)
        decimals = max(decimals, needed - exponent - 1)
        whole_width = max(whole_width, max(exponent + 1, 1) + (number < 0))
        significant = max(significant, needed)
        exponent_width = max(exponent_width, len(power) + 1)
        sign_width = max(sign_width, number < 0)
    fixed_width = whole_width + decimals + (decimals > 0)
    scientific_width = sign_width + significant + (significant > 1) + exponent_width
    style = f".{decimals}f" if fixed_width <= scientific_width else f".{significant - 1}e"
    return [format(number, style) if math.isfinite(number) else _word(number, missing) for number in numbers]


def _word(number: float, missing: str) -> str:
    return missing if math.isnan(number) else "Inf" if number > 0 else "-Inf"


def format_number(value: float, digits: int = 7, missing: str = "NaN") -> str:
    """One number to at most `digits` significant digits."""
    return format_numbers([value], digits, missing)[0]


def format_general(value: float, digits: int) -> str:
    """C's %g in a field of digits + 1 characters, as in R's lines for R² and F."""
    return (f"{value:.{digits}g}" if math.isfinite(value) else _word(value, "NaN")).rjust(digits + 1)


def rounded(values: ArrayLike, decimals: int) -> FloatArray:
    """R's rounding: the nearer of the two neighbours as floats, and only a true tie goes to the even one."""
    numbers = np.asarray(values, dtype=float)
    with np.errstate(all="ignore"):
        unit = np.float64(10) ** decimals
        steps = np.floor(numbers * unit)
        down, up = steps / unit, np.ceil(numbers * unit) / unit
        below, above = numbers - down, up - numbers
        nearest = np.where((below < above) | ((below == above) & (steps % 2 == 0)), down, up)
        return np.where(np.abs(steps) < 1e15, nearest, numbers)


def zap_small(values: Iterable[float], digits: int) -> list[float]:
    """Round so that the largest value keeps about `digits` digits, which turns rounding noise into 0."""
    numbers = [float(value) for value in values]
    largest = max(map(abs, filter(math.isfinite, numbers)), default=0.0)
    decimals = max(0, math.floor(digits - math.log10(largest) + 0.5)) if largest else digits
    return list(rounded(numbers, decimals).tolist())


def format_pvalues(values: Iterable[float], digits: int = 3, missing: str = "NA", floor: float = EPSILON) -> list[str]:
    """P-values in three groups: ordinary ones, those below 0.0001, and those below `floor`, shown as a bound."""
    pvalues = [float(value) for value in values]
    cells = [missing] * len(pvalues)
    boundary = 1e-4 if digits > 1 else 1e-3
    widest = 0
    for low, high in ((max(boundary, floor), math.inf), (floor, boundary)):
        group = [i for i, p in enumerate(pvalues) if low <= p < high]
        for i, cell in zip(group, format_numbers([pvalues[i] for i in group], digits) if group else (), strict=True):
            cells[i], widest = cell, max(widest, len(cell))

    if not any(p < floor for p in pvalues):
        return cells
    bound_digits = max(1, digits - 2)
    if widest and bound_digits + 6 > widest:  # the bound should not widen the column
        bound_digits = max(1, widest - 7)
    bound = ("<" if bound_digits == 1 and widest <= 6 else "< ") + format_number(floor, bound_digits)
    return [bound if p < floor else cell for p, cell in zip(pvalues, cells, strict=True)]


def stars(pvalue: float) -> str:
    """The significance code of a p-value."""
    return next((code for cut, code in ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, ".")) if pvalue <= cut), " ")
