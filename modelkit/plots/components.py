"""Pictures of principal components."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import BLUE, GREY, RED, label_axes, plain, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ARROWS = 15


def by_component(ax: "Axes", values: FloatArray, first: int, kept: int | None, labels: tuple[str, str, str]) -> None:
    """A value for each number of components from `first`, with a line at the number that is kept."""
    ax.plot(np.arange(len(values)) + first, values, color=BLUE, marker="o" if len(values) <= 50 else "", markersize=4)
    if kept is not None:
        ax.axvline(kept, color=GREY, linewidth=0.8, linestyle="--")
    ax.locator_params(axis="x", integer=True)
    label_axes(ax, *labels)


def biplot(ax: "Axes", scores: FloatArray, arrows: FloatArray, names: Sequence[str], labels: Sequence[str]) -> None:
    """The rows' scores, and the longest of the variables' arrows, all stretched alike to fill the picture."""
    scatter(ax, scores[:, 0], scores[:, 1])
    tips = arrows * 0.8 * np.abs(scores).max() / np.abs(arrows).max()
    shown = np.argsort(-np.hypot(*tips.T))[:MOST_ARROWS]
    room, placed = 0.08 * np.abs(scores).max(), np.zeros((0, 2))
    for j in shown[np.argsort(tips[shown, 1])]:
        x, y = tips[j].tolist()
        ax.annotate("", (x, y), (0, 0), arrowprops={"arrowstyle": "->", "color": RED, "shrinkA": 0, "shrinkB": 0})
        beside = placed[np.abs(placed[:, 0] - x) < 6 * room, 1]
        height = max(y, beside.max(initial=-np.inf) + room)  # names must not cover each other
        ax.text(
            x, height, f" {plain(names[j])} ", color=RED, size="small", va="center", ha="left" if x > 0 else "right"
        )
        placed = np.vstack([placed, [x, height]])
    ax.update_datalim(placed * [1.7, 1.1])
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    label_axes(ax, labels[0], labels[1], "Biplot")
