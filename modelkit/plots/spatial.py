"""Variograms and maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import BLUE, GREY, PALETTE, RED, band, label_axes, one_panel, plain, scatter, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

MOST_CELLS = 4_000_000


@dataclass(frozen=True)
class VariogramCurve:
    """A model's semivariance, with a line for each direction's label."""

    distance: FloatArray
    lines: Mapping[str, FloatArray]
    nugget: float
    sill: float
    practical_range: float


def variogram_plot(
    ax: "Axes | None",
    points: Mapping[str, FloatArray],
    estimator: str,
    curve: VariogramCurve | None,
    axis: str,
    title: str,
) -> "Figure":
    """`points` holds distances, semivariances and numbers of pairs for each direction's label."""
    figure, ax = one_panel(ax)
    most = max((counts.max() for _, _, counts in points.values()), default=1)
    colours = dict(zip(points, cycle(PALETTE)))
    for label, (distance, gamma, counts) in points.items():
        if estimator == "cloud":
            scatter(ax, distance, gamma, colours[label], label or None)
        elif estimator == "kernel":
            ax.plot(distance, gamma, color=colours[label], label=label or None)
        else:
            ax.scatter(distance, gamma, s=10 + 40 * counts / most, color=colours[label], label=label or None, zorder=3)
    if curve:
        for (label, gamma), spare in zip(curve.lines.items(), cycle(PALETTE[::-1])):
            is_new = label and label not in colours
            colour = colours.get(label, spare) if label else RED if len(points) < 2 else "black"
            ax.plot(curve.distance, gamma, color=colour, linewidth=1.2, label=label if is_new else None)
    ax.set(xlim=(0, None), ylim=(0, 1.05 * ax.get_ylim()[1]))
    if curve:
        _mark_parameters(ax, curve)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(title="Direction", frameon=False, fontsize="small", title_fontsize="small", ncols=2, loc="best")
    label_axes(ax, axis, "Semivariance", title)
    return figure


def _mark_parameters(ax: "Axes", curve: VariogramCurve) -> None:
    """Dotted lines at the nugget, the sill and the practical range; one that lies far off is named at the edge."""
    right, top = ax.get_xlim()[1], ax.get_ylim()[1]
    top = max(top, 1.12 * curve.sill) if curve.sill < 1.5 * top else top
    ax.set(xlim=(0, right), ylim=(0, top))
    ax.hlines([curve.nugget, curve.sill], 0, right, color=GREY, linewidth=0.8, linestyle=":")
    ax.vlines(curve.practical_range, 0, top, color=GREY, linewidth=0.8, linestyle=":")

    def write(text: str, x: float, y: float, side: str) -> None:
        shift = (4 if side == "left" else -4, 3)
        ax.annotate(text, (x, y), shift, textcoords="offset points", ha=side, size="small", color="#444444")

    write(f"nugget {curve.nugget:.3g}", right, curve.nugget, "right")
    write(f"sill {curve.sill:.3g}" + (" ↑" if curve.sill > top else ""), 0, min(curve.sill, 0.93 * top), "left")
    reach = curve.practical_range
    text = f"practical range {reach:.4g}" + (" →" if reach > right else "")
    write(text, min(reach, right), min(curve.nugget + 0.08 * top, 0.5 * top), "left" if reach < right / 2 else "right")


def surface_map(ax: "Axes", points: FloatArray, values: FloatArray, label: str, colours: str) -> bool:
    """Values in the plane, with a colour bar. Returns whether they lie on a grid, and so make an image, not dots."""
    (xs, column), (ys, row) = (np.unique(axis, return_inverse=True) for axis in points)
    is_grid = min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= min(10 * len(values), MOST_CELLS) and len(values) > 30
    drawn: ScalarMappable
    if is_grid:
        image = np.full((len(ys), len(xs)), np.nan)
        image[row, column] = values
        drawn = ax.pcolormesh(xs, ys, image, cmap=colours, shading="nearest", rasterized=True)
    else:
        rows = thinned(*points)
        size = 22 if len(rows) < 1000 else 6
        drawn = ax.scatter(points[0, rows], points[1, rows], size, values[rows], cmap=colours, linewidths=0)
    ax.figure.colorbar(drawn, ax=ax, label=plain(label), shrink=0.8)
    return is_grid


def frame_map(ax: "Axes", names: Sequence[str], title: str, latitudes: FloatArray | None = None) -> None:
    """Labels and true proportions. A degree of longitude is shorter than one of latitude."""
    squeeze = 1.0 if latitudes is None else max(float(np.cos(np.radians(latitudes.mean()))), 0.1)
    width, height = squeeze * np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())
    if 1 / 20 < width / height < 20:
        ax.set_aspect(1 / squeeze)
    ax.locator_params(nbins=4)
    label_axes(ax, names[0], names[1], title)


def mark_sites(ax: "Axes", points: FloatArray) -> None:
    """Small dots at the sites, without moving the map's edges; none if they would hide it."""
    if points.shape[1] <= 2000:
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.scatter(points[0], points[1], s=6, color="white", edgecolors="black", linewidths=0.4)
        ax.set(**limits)


def transect(ax: "Axes", x: FloatArray, values: FloatArray, bounds: tuple[FloatArray, FloatArray] | None) -> None:
    """Values along a line, perhaps in a band."""
    rows = thinned(x, values)
    rows = rows[np.argsort(x[rows])]
    ax.plot(x[rows], values[rows], color=BLUE)
    if bounds:
        band(ax, x[rows], bounds[0][rows], bounds[1][rows])
