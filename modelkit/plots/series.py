"""Pictures of a series, its correlations and its forecasts."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.plots.style import BLUE, GREY, MOST_POINTS, label_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def series_line(ax: "Axes", times: NDArray[Any], values: FloatArray, color: str = BLUE, label: str | None = None) -> None:
    """A line that breaks at NaN, with a dot for a value that stands alone. A long one is drawn by its extremes."""
    if len(values) > MOST_POINTS:
        rows = _extremes(values)
        times, values = times[rows], values[rows]
    missing = np.isnan(np.concatenate([[np.nan], values, [np.nan]]))
    alone = np.flatnonzero(missing[:-2] & missing[2:] & ~missing[1:-1]).tolist()
    ax.plot(times, values, color=color, linewidth=1, marker="." if alone else "", markevery=alone or None, label=label)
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


def correlogram_spikes(ax: "Axes", lags: IntArray, values: FloatArray, band: float, label: str, title: str) -> None:
    """A spike at each lag, between dashed lines at ±band."""
    ax.vlines(lags, 0, values, color=BLUE)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for side in (-band, band):
        ax.axhline(side, color=GREY, linewidth=0.8, linestyle="--")
    ax.locator_params(axis="x", integer=True)
    label_axes(ax, "Lag", label, title)
