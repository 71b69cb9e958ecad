"""Pictures of an estimated density over its data."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import BLUE, COLOUR_MAP, GREY, band, label_axes, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TICKS = 1000


def padded_grid(values: FloatArray, count: int, margin: float = 0.15) -> FloatArray:
    """Even steps over the values' range and a share of it to either side."""
    extra = margin * np.ptp(values)
    return np.linspace(values.min() - extra, values.max() + extra, count)


def density_curve(
    ax: "Axes",
    values: FloatArray,
    name: str,
    grid: FloatArray,
    density: FloatArray,
    bounds: tuple[FloatArray, FloatArray] | None = None,
    histogram: bool = True,
) -> None:
    """The curve and its band, over a histogram and a rug of the data."""
    if histogram:
        heights, edges = np.histogram(values, int(np.clip(np.sqrt(len(values)) * 1.5, 5, 100)), density=True)
        ax.stairs(heights, edges, fill=True, color=GREY, alpha=0.2)
    if len(values) <= MOST_TICKS:
        ax.plot(values, np.full(len(values), 0.015), "|", color=GREY, alpha=0.6, transform=ax.get_xaxis_transform())
    if bounds is not None:
        band(ax, grid, *bounds)
    ax.plot(grid, density, color=BLUE)
    ax.set_ylim(bottom=0)
    label_axes(ax, name, "Density")


def density_contours(
    ax: "Axes", points: FloatArray, names: Sequence[str], density: Callable[[FloatArray], FloatArray]
) -> None:
    """Contours of a density of two variables, over the data."""
    x, y = np.meshgrid(padded_grid(points[:, 0], 70), padded_grid(points[:, 1], 70))
    scatter(ax, points[:, 0], points[:, 1], color=GREY)
    heights = density(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    ax.contour(x, y, heights, levels=8, cmap=COLOUR_MAP, linewidths=1)
    label_axes(ax, names[0], names[1])
