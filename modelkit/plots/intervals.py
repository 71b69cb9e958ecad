"""Estimates with their intervals, one to a line."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import BLUE, GREY, RED, label_axes, one_panel, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LABELS = 80


def interval_plot(
    names: Sequence[str], figures: FloatArray, labels: tuple[str, str, str], null: float | None, ax: "Axes | None"
) -> "Figure":
    """`figures` has the columns estimate, lower and upper. Intervals that miss `null` stand out."""
    figure, axes = one_panel(ax)
    if ax is None:
        figure.set_figheight(max(1.3 + 0.2 * min(len(names), MOST_LABELS), 2.6))
    estimate, lower, upper = figures.T
    lines = np.arange(len(names))
    apart = np.zeros(len(names), dtype=bool) if null is None else (lower > null) | (upper < null)
    for chosen, colour in ((~apart, BLUE), (apart, RED)):
        axes.hlines(lines[chosen], lower[chosen], upper[chosen], color=colour, linewidth=1.5)
        axes.scatter(estimate[chosen], lines[chosen], s=18, color=colour)
    if null is not None:
        axes.axvline(null, color=GREY, linewidth=0.8, linestyle=":")
    shown = lines[:: -(-len(names) // MOST_LABELS)]
    axes.set_yticks(shown, [plain(names[line]) for line in shown])
    axes.set_ylim(len(names) - 0.5, -0.5)
    label_axes(axes, *labels)
    return figure
