"""The four diagnostic panels of a regression."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import BLUE, GREY, RED, label_axes, panels, plain, reference_line, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def diagnostic_panels(
    fitted: FloatArray,
    residuals: FloatArray,
    standardised: FloatArray,
    labels: "pd.Index[Any]",
    leverage: FloatArray | None = None,
    fitted_name: str = "Fitted values",
) -> "Figure":
    """Residuals, normal QQ, scale-location, and leverage with Cook's distance (without leverages, a histogram)."""
    figure, (first, second, third, fourth) = panels(4)
    rank = 0.0 if leverage is None else float(leverage.sum())
    shown = np.isfinite(standardised)  # not so where the leverage is 1
    fitted, residuals, standardised, labels = fitted[shown], residuals[shown], standardised[shown], labels[shown]
    size = np.abs(standardised)

    _points_and_trend(first, fitted, residuals, labels, np.abs(residuals))
    reference_line(first)
    label_axes(first, fitted_name, "Residuals", "Residuals vs fitted")

    _mark_extremes(second, normal_qq(second, standardised), standardised, labels, size)
    label_axes(second, "Normal quantiles", "Standardised residuals", "Normal Q-Q")

    _points_and_trend(third, fitted, np.sqrt(size), labels, size)
    label_axes(third, fitted_name, "√|standardised residuals|", "Scale-location")

    if leverage is None:
        fourth.hist(standardised, bins=int(np.clip(np.sqrt(len(size)), 5, 60)), color=BLUE, alpha=0.7)
        label_axes(fourth, "Standardised residuals", "Rows", "Histogram")
    else:
        _leverage_panel(fourth, leverage[shown], standardised, labels, rank)
    return figure


def normal_qq(ax: "Axes", values: FloatArray) -> FloatArray:
    """Draw the values against normal quantiles, with the line through the quartiles. Returns each one's quantile."""
    n = len(values)
    offset = 3 / 8 if n <= 10 else 1 / 2
    quantiles = np.empty(n)
    quantiles[np.argsort(values)] = special.ndtri((np.arange(1, n + 1) - offset) / (n + 1 - 2 * offset))
    scatter(ax, quantiles, values)
    (x0, x1), (y0, y1) = special.ndtri([0.25, 0.75]), np.quantile(values, [0.25, 0.75])
    ax.axline((x0, y0), (x1, y1), color=GREY, linewidth=0.8, linestyle="--")
    return quantiles


def _leverage_panel(
    ax: "Axes", leverage: FloatArray, standardised: FloatArray, labels: "pd.Index[Any]", rank: float
) -> None:
    scatter(ax, leverage, standardised)
    _mark_extremes(ax, leverage, standardised, labels, standardised**2 * leverage / (1 - leverage))
    reference_line(ax)
    right = min(1.08 * float(leverage.max()), 1.0) or 1.0
    ax.set(xlim=(0, right), ylim=ax.get_ylim())
    ax.locator_params(axis="x", nbins=5)
    h = np.linspace(right / 200, right, 200)
    for distance, style in ((0.5, "--"), (1, "-")):
        bound = np.sqrt(distance * rank * (1 - h) / h)
        if bound[-1] < max(map(abs, ax.get_ylim())):
            ax.plot(h, bound, h, -bound, color=RED, linestyle=style, linewidth=0.8)[0].set_label(str(distance))
            ax.legend(title="Cook's distance", frameon=False, fontsize="small", title_fontsize="small")
    label_axes(ax, "Leverage", "Standardised residuals", "Residuals vs leverage")


def _points_and_trend(ax: "Axes", x: FloatArray, y: FloatArray, labels: "pd.Index[Any]", size: FloatArray) -> None:
    scatter(ax, x, y)
    if np.ptp(x) > 1e-10 * np.abs(x).max():
        ax.plot(*_local_mean(x, y), color=RED, linewidth=1.2)
    _mark_extremes(ax, x, y, labels, size)


def _local_mean(x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A Gaussian-kernel average of y along x, from 60 bins."""
    counts, edges = np.histogram(x, 60)
    sums, _ = np.histogram(x, edges, weights=y)
    kernel = np.exp(-0.5 * (np.subtract.outer(np.arange(60), np.arange(60)) / 7) ** 2)[counts > 0]
    return ((edges[1:] + edges[:-1]) / 2)[counts > 0], kernel @ sums / (kernel @ counts)


def _mark_extremes(ax: "Axes", x: FloatArray, y: FloatArray, labels: "pd.Index[Any]", size: FloatArray) -> None:
    middle = (x.min() + x.max()) / 2
    for row in np.argsort(size)[-3:]:
        side, step = ("right", -4) if x[row] > middle else ("left", 4)
        where = (float(x[row]), float(y[row]))
        ax.annotate(
            plain(labels[row]), where, (step, 0), textcoords="offset points", ha=side, va="center", size="small"
        )
