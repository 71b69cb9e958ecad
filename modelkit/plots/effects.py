"""Pictures of one term of an additive model."""

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import BLUE, COLOUR_MAP, GREY, band, plain, reference_line, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MOST_NAMED = 30
TOO_FAR = 0.12  # from all data, as a share of the ranges; there a surface is left blank


def date_axis(axis: "Axis") -> None:
    """Label days since 1970 as dates."""
    dates: Any = importlib.import_module("matplotlib.dates")
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def curve(ax: "Axes", x: FloatArray, fit: FloatArray, lower: FloatArray, upper: FloatArray, rug: FloatArray) -> None:
    """A line in its band, with a tick at the foot for each observation."""
    band(ax, x, lower, upper)
    ax.plot(x, fit, color=BLUE, linewidth=1.5 if len(x) <= 200 else 0.8)
    reference_line(ax)
    ticks = np.unique(rug[thinned(rug)])
    ax.vlines(ticks, 0, 0.025, transform=ax.get_xaxis_transform(), color=GREY, linewidth=0.5)


def surface(
    ax: "Axes", x: FloatArray, y: FloatArray, heights: FloatArray, seen_x: FloatArray, seen_y: FloatArray
) -> None:
    """Filled contours of heights[row for y, column for x], with the observations as dots."""
    from scipy.spatial import KDTree

    rows, ranges = thinned(seen_x, seen_y), [np.ptp(x), np.ptp(y)]
    seen = np.column_stack([seen_x[rows], seen_y[rows]])
    distances, _ = KDTree(seen / ranges).query(np.stack(np.meshgrid(x, y), axis=-1) / ranges)
    filled = ax.contourf(x, y, np.ma.masked_where(distances > TOO_FAR, heights), levels=12, cmap=COLOUR_MAP)
    ax.figure.colorbar(filled, ax=ax)
    ax.scatter(seen[:, 0], seen[:, 1], s=4 if len(rows) < 1000 else 1, color="black", alpha=0.4, linewidths=0)


def caterpillar(ax: "Axes", names: np.ndarray, fit: FloatArray, lower: FloatArray, upper: FloatArray) -> None:
    """The groups from the lowest effect to the highest, each with its interval. Of many, an even share is drawn."""
    order = np.argsort(fit, kind="stable")
    ranks = np.unique(np.linspace(0, len(fit) - 1, 500).round().astype(int))
    shown, few = order[ranks], len(fit) <= MOST_NAMED
    ax.hlines(
        ranks + 1, lower[shown], upper[shown], color=BLUE, alpha=0.6 if few else 0.3, linewidth=1.2 if few else 0.6
    )
    ax.plot(fit[shown], ranks + 1, "o", color=BLUE, markersize=4 if few else 1.5)
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    if few:
        ax.set_yticks(
            ranks + 1, [plain(name) for name in names[shown]], fontsize="small" if len(fit) <= 15 else "x-small"
        )
