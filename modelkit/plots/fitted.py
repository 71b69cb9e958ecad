"""The data with the fitted line and its bands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import PALETTE, band, plain, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class FittedGroup:
    """One group's points, and its `fit`, `lwr` and `upr` at the values `grid`."""

    label: str
    x: NDArray[Any]
    y: FloatArray
    grid: NDArray[Any]
    mean: Mapping[str, FloatArray]
    observation: Mapping[str, FloatArray] | None


def draw_curves(ax: "Axes", groups: Sequence[FittedGroup], level: str) -> None:
    """Lines with confidence bands, and dashed prediction limits. Many groups get lines alone."""
    for j, group in enumerate(groups):
        colour, alone = PALETTE[j % len(PALETTE)], len(groups) == 1
        scatter(ax, group.x, group.y, colour)
        ax.plot(group.grid, group.mean["fit"], color=colour, label="fit" if alone else plain(group.label))
        if len(groups) <= len(PALETTE):
            name = f"{level} confidence" if alone else None
            band(ax, group.grid, group.mean["lwr"], group.mean["upr"], colour, label=name)
        if alone and group.observation:
            limits = np.column_stack([group.observation["lwr"], group.observation["upr"]])
            ax.plot(group.grid, limits, color=colour, linestyle="--", linewidth=0.8)[0].set_label(f"{level} prediction")


def draw_means(ax: "Axes", groups: Sequence[FittedGroup], level: str, names: Sequence[str]) -> None:
    """Means with confidence intervals over the levels `names`, whose numbers are the groups' x."""
    width = 0.6 / len(groups)
    for j, group in enumerate(groups):
        colour, shift = PALETTE[j % len(PALETTE)], (j - (len(groups) - 1) / 2) * width
        jitter = (np.arange(len(group.x)) * 0.618 % 1 - 0.5) * 0.4 * width  # even, and the same every time
        scatter(ax, group.x + shift - 0.3 * width + jitter, group.y, colour)
        label = f"fit, {level} confidence" if len(groups) == 1 else plain(group.label)
        ax.plot(group.grid + shift + 0.1 * width, group.mean["fit"], "D", color=colour, label=label)
        ax.vlines(group.grid + shift + 0.1 * width, group.mean["lwr"], group.mean["upr"], color=colour)
    ax.set_xticks(range(len(names)), map(plain, names), rotation=90 if sum(map(len, names)) > 60 else 0)
