"""Three ways to take the trend out of a series."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Legendre
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_choice, check_count, counted
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.timeseries.inputs import read_series

OPTIONS = {"polynomial": ("degree",), "moving_average": ("window",), "difference": ("lag", "differences")}


def detrend(
    series: ArrayLike,
    method: str = "polynomial",
    *,
    degree: int | None = None,
    window: int | None = None,
    lag: int | None = None,
    differences: int | None = None,
) -> "pd.Series[Any]":
    """The series less its trend, on its own index; so the trend is `series - detrend(series)`.

    method="polynomial": the residuals from a polynomial in time of `degree` (1).
    method="moving_average": less the centred mean of `window` values. An even window has one more value and halves
        the two at its ends, so that it removes a season of that length. NaN where the window is not complete.
    method="difference": xₜ − xₜ₋lag, with `lag` 1, taken `differences` (1) times. The first values are NaN.

    >>> detrend([1, 4, 9, 16], "difference", differences=2).tolist()
    [nan, nan, 2.0, 2.0]
    """
    values, method = read_series(series), check_choice("method", method, OPTIONS)
    given = {"degree": degree, "window": window, "lag": lag, "differences": differences}
    for owner, options in OPTIONS.items():
        if owner != method and (unused := [option for option in options if given[option] is not None]):
            raise ModelError(f"{unused[0]} belongs to method={owner!r}, and method is {method!r}.")
    if method == "polynomial":
        return values - _polynomial(values.to_numpy(), check_count("degree", 1 if degree is None else degree, least=0))
    if method == "moving_average":
        width = check_count("window", window, least=2)
        _require_values(len(values), width // 2 * 2 + 1, f"a moving average of {width}")
        return values - centred_average(values.to_numpy(), width)
    step, times = (check_count(name, 1 if given[name] is None else given[name]) for name in OPTIONS[method])
    _require_values(len(values), step * times + 1, "these differences")
    for _ in range(check_count("differences", times, most=1000)):  # each can double the values, and 2¹⁰²⁴ overflows
        values = values.diff(step)
    return values


def centred_average(values: FloatArray, window: int) -> FloatArray:
    """The moving average, NaN at both ends and next to gaps."""
    trailing = pd.Series(values).rolling(window).mean()
    if window % 2 == 0:
        trailing = (trailing + trailing.shift(1)) / 2
    return trailing.shift(-(window // 2)).to_numpy()


def _polynomial(values: FloatArray, degree: int) -> FloatArray:
    times, known = np.arange(len(values)), ~np.isnan(values)
    _require_values(int(known.sum()), degree + 2, f"a polynomial of degree {degree}")
    require_memory(3 * len(values) * degree, f"A polynomial of degree {degree:,}", "Lower the degree.")
    curve, (_, rank, _, _) = Legendre.fit(times[known], values[known], degree, full=True)
    if rank != degree + 1:
        raise ModelError(f"degree={degree} is more than {known.sum()} evenly spaced values can determine. Lower it.")
    return np.asarray(curve(times))


def _require_values(count: int, least: int, purpose: str) -> None:
    if count < least:
        raise ModelError(f"The series is too short for {purpose}: it has {counted(count, 'value')}, and needs {least}.")
