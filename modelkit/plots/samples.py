"""Box plots, the normal QQ plot with its band, and histograms of bootstrap replicates."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from modelkit.numerics.arrays import FloatArray
from modelkit.plots.diagnostics import normal_qq
from modelkit.plots.style import BLUE, GREY, RED, band, label_axes, one_panel, plain, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def qq_with_band(values: FloatArray, name: str, alpha: float, ax: "Axes | None") -> "Figure":
    """The i-th smallest of n uniform values is Beta(i, n + 1 − i), which gives the band about the line."""
    figure, ax = one_panel(ax)
    n, quantiles = len(values), np.sort(normal_qq(ax, values))
    from_below = np.geomspace(1, (n + 1) / 2, 200).round().astype(int)
    ranks = np.unique([from_below, n + 1 - from_below])
    lower, upper = (special.ndtri(special.betaincinv(ranks, n + 1 - ranks, p)) for p in (alpha / 2, 1 - alpha / 2))
    first, third = np.quantile(values, [0.25, 0.75])
    centre, slope = (first + third) / 2, (third - first) / (2 * special.ndtri(0.75))
    band(ax, quantiles[ranks - 1], centre + slope * lower, centre + slope * upper, GREY, zorder=0)
    label_axes(ax, "Normal quantiles", name, f"Normal Q-Q, with a pointwise {100 * (1 - alpha):g}% band")
    return figure


def boxes(samples: Sequence[FloatArray], names: Sequence[str], x_name: str, y_name: str, ax: "Axes | None") -> "Figure":
    figure, ax = one_panel(ax)
    ax.bxp(
        [_box(values) | {"label": plain(name)} for values, name in zip(samples, names, strict=True)],
        patch_artist=True,
        widths=0.6,
        boxprops={"facecolor": (BLUE, 0.2), "edgecolor": BLUE},
        medianprops={"color": RED, "linewidth": 1.8},
        whiskerprops={"color": BLUE},
        capprops={"color": BLUE},
        flierprops={"markeredgecolor": BLUE, "markersize": 4},
    )
    if len(names) * (max(map(len, names)) + 1) > 66:  # about the characters that fit across
        ax.tick_params(axis="x", labelrotation=90, labelsize=min(10, 380 / len(names)))
    label_axes(ax, x_name, y_name)
    return figure


def _box(values: FloatArray) -> dict[str, Any]:
    """The hinges are the medians of the two halves, both of which hold the middle value if there is one."""
    ordered, half = np.sort(values), (len(values) + 1) // 2
    low, high = np.median(ordered[:half]), np.median(ordered[-half:])
    inside = (ordered >= low - 1.5 * (high - low)) & (ordered <= high + 1.5 * (high - low))
    outliers = ordered[~inside]
    return {
        "med": np.median(ordered),
        "q1": low,
        "q3": high,
        "whislo": ordered[inside][0],
        "whishi": ordered[inside][-1],
        "fliers": outliers[thinned(outliers)],
    }


def replicate_histogram(
    ax: "Axes", values: FloatArray, weights: FloatArray | None, marks: Mapping[str, Sequence[float]], name: str
) -> None:
    """The share of resamples in each bin, with vertical lines for the estimate and the interval."""
    shares = np.full(len(values), 1 / len(values)) if weights is None else weights
    values, shares = values[shares > 1e-4 * shares.max()], shares[shares > 1e-4 * shares.max()]
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= 60 or np.ptp(values) <= 1e-12 * np.abs(values).max():  # a median takes few values
        ax.vlines(distinct, 0, np.bincount(codes, shares), color=BLUE, linewidth=2.5, alpha=0.7)
    else:
        bins = int(np.clip(np.sqrt(len(values)), 10, 50)) if weights is None else 50
        ax.hist(values, bins, weights=shares, color=BLUE, alpha=0.6)
    for (label, places), (colour, style) in zip(marks.items(), ((RED, "-"), (GREY, "--")), strict=True):
        lines = [ax.axvline(place, color=colour, linestyle=style, linewidth=1.2) for place in places]
        lines[0].set_label(label)
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
    ax.legend(frameon=True, edgecolor="none", framealpha=0.9, fontsize="small", ncols=2, loc="upper center")
    label_axes(ax, name, "Share of resamples")
