"""The coefficient table and the equation of an ARIMA fit."""

import math
from collections.abc import Sequence

from modelkit.numerics.arrays import FloatArray
from modelkit.report.equation import Equation
from modelkit.report.numbers import format_number, format_numbers, rounded
from modelkit.report.table import Column, Table, text_width
from modelkit.timeseries.order import Order

Written = tuple[str, str]  # as text and as LaTeX


def estimates_over_errors(names: Sequence[str], estimates: FloatArray, errors: FloatArray) -> Table:
    """R's table of two rows, to four decimals; to more where that would print an error as 0."""
    columns = []
    for name, estimate, error in zip(names, estimates.tolist(), errors.tolist(), strict=True):
        decimals = 1 - math.floor(math.log10(error)) if 0 < error < 5e-5 else 4
        cells = format_numbers(rounded([estimate, error], decimals))
        width = max(text_width(name), *map(len, cells)) + 1  # R leaves two spaces between these columns
        columns.append(Column(name, [estimate, error], [cell.rjust(width) for cell in cells]))
    return Table(["", "s.e."], columns, heading="Coefficients:")


def backshift_equation(order: Order, coef: FloatArray | None, series: Written) -> Written:
    """φ(B) Φ(Bˢ) (1 − B)ᵈ (1 − Bˢ)ᴰ series = θ(B) Θ(Bˢ) e, with symbols or with the estimates."""
    ar, ma, seasonal_ar, seasonal_ma = [None] * 4 if coef is None else order.split(coef)
    left = [
        _polynomial("phi", -1, order.p, 1, ar),
        _polynomial("Phi", -1, order.P, order.period, seasonal_ar),
        _difference(1, order.d),
        _difference(order.period, order.D),
        series,
    ]
    right = [_polynomial("theta", 1, order.q, 1, ma), _polynomial("Theta", 1, order.Q, order.period, seasonal_ma)]
    factors = [*left, ("=", "="), *right, ("error", r"\varepsilon")]
    text, latex = (" ".join(filter(None, form)) for form in zip(*factors, strict=True))
    return text, latex


def stacked(first: Equation, second: Written) -> Equation:
    """Two equations, one under the other."""
    return Equation(f"{first}\n{second[0]}", rf"\begin{{array}}{{l}} {first._latex} \\ {second[1]} \end{{array}}")


def _power(base: Written, exponent: int) -> Written:
    return base if exponent == 1 else (f"{base[0]}^{exponent}", f"{base[1]}^{{{exponent}}}")


def _difference(lag: int, count: int) -> Written:
    text, latex = _power(("B", "B"), lag)
    return _power((f"(1 - {text})", f"(1 - {latex})"), count) if count else ("", "")


def _polynomial(symbol: str, sign: int, degree: int, period: int, values: FloatArray | None) -> Written:
    text = latex = "(1"
    for j in range(1, degree + 1):
        if values is None:
            is_negative, size = sign < 0, (f"{symbol}{j}", rf"\{symbol}_{{{j}}}")
        else:
            number = format_number(abs(values[j - 1]), 4)
            is_negative, size = sign * values[j - 1] < 0, (number, number)
        operator, shift = "-" if is_negative else "+", _power(("B", "B"), j * period)
        text += f" {operator} {size[0]}*{shift[0]}"
        latex += rf" {operator} {size[1]}\,{shift[1]}"
    return (f"{text})", f"{latex})") if degree else ("", "")
