"""Pictures of a series, its correlations and its forecasts."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.plots.diagnostics import normal_qq
from modelkit.plots.style import BLUE, GREY, MOST_POINTS, RED, band, label_axes, panels, reference_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def series_line(ax: "Axes", times: NDArray[Any], values: FloatArray, color: str = BLUE) -> None:
    """A line that breaks at NaN, with a dot for a value that stands alone. A long one is drawn by its extremes."""
    if len(values) > MOST_POINTS:
        rows = _extremes(values)
        times, values = times[rows], values[rows]
    missing = np.isnan(np.concatenate([[np.nan], values, [np.nan]]))
    alone = np.flatnonzero(missing[:-2] & missing[2:] & ~missing[1:-1]).tolist()
    ax.plot(times, values, color=color, linewidth=1, marker="." if alone else "", markevery=alone or None)
    if times.dtype.kind == "M":
        from matplotlib import dates

        formatter: Any = dates.ConciseDateFormatter
        ax.xaxis.set_major_formatter(formatter(ax.xaxis.get_major_locator()))


def _extremes(values: FloatArray) -> IntArray:
    """The rows of the least and the greatest value in each of some thousand stretches."""
    width = -(-len(values) // 2000)
    stretches = np.append(values, np.full(-len(values) % width, np.nan)).reshape(-1, width)
    lowest = np.where(np.isnan(stretches), np.inf, stretches).argmin(axis=1)
    highest = np.where(np.isnan(stretches), -np.inf, stretches).argmax(axis=1)
    return np.unique(np.arange(0, len(values), width) + np.array([lowest, highest]))


def correlogram_spikes(ax: "Axes", lags: IntArray, values: FloatArray, limit: float, label: str, title: str) -> None:
    """A spike at each lag, between dashed lines at ±limit."""
    ax.vlines(lags, 0, values, color=BLUE)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for side in (-limit, limit):
        ax.axhline(side, color=GREY, linewidth=0.8, linestyle="--")
    ax.locator_params(axis="x", integer=True)
    label_axes(ax, "Lag", label, title)


def residual_panels(
    times: NDArray[Any], time_name: str, residuals: FloatArray, acf: FloatArray, pacf: FloatArray, limit: float
) -> "Figure":
    """Standardised residuals over time and against normal quantiles, and their correlations from lag 1."""
    figure, (first, second, third, fourth) = panels(4)
    series_line(first, times, residuals)
    reference_line(first)
    label_axes(first, time_name, "Standardised residuals", "Residuals over time")
    normal_qq(second, residuals[~np.isnan(residuals)])
    label_axes(second, "Normal quantiles", "Standardised residuals", "Normal Q-Q")
    lags = np.arange(1, len(acf) + 1)
    correlogram_spikes(third, lags, acf, limit, "ACF", "Autocorrelations")
    correlogram_spikes(fourth, lags, pacf, limit, "Partial ACF", "Partial autocorrelations")
    return figure


def draw_forecast(
    ax: "Axes", times: NDArray[Any], values: FloatArray, ahead: pd.DataFrame, labels: tuple[str, str, str]
) -> None:
    """A series and its forecasts, a frame of `fit`, `lwr` and `upr` on the times predicted."""
    future, fit, lower, upper = ahead.index.to_numpy(), *(ahead[name].to_numpy() for name in ("fit", "lwr", "upr"))
    series_line(ax, times, values)
    if len(future) > 1:
        rows = _extremes(fit) if len(fit) > MOST_POINTS else slice(None)
        band(ax, future[rows], lower[rows], upper[rows], RED)
    else:
        ax.vlines(future, lower, upper, color=RED, alpha=0.4)
    series_line(ax, future, fit, RED)
    label_axes(ax, *labels)
