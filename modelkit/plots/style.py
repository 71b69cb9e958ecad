"""The one look of all figures, set on each figure rather than in matplotlib's global state."""

from typing import TYPE_CHECKING, Any

import numpy as np

from modelkit.errors import ModelError
from modelkit.numerics.arrays import FloatArray, IntArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN = PALETTE[:3]
GREY = "#777777"
COLOUR_MAP = "viridis"
MOST_POINTS = 10_000


def panels(count: int, columns: int = 2, size: tuple[float, float] = (4.6, 3.5)) -> "tuple[Figure, list[Axes]]":
    """A new figure with `count` panels, each `size` inches."""
    try:
        from modelkit.plots.figure import new_figure
    except ImportError:
        raise ModelError(
            "Plots need matplotlib. Install modelkit's 'notebook' extra: pip install '.[notebook]' in its folder."
        ) from None
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure(size[0] * columns, size[1] * rows)
    axes = [figure.add_subplot(rows, columns, position + 1) for position in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_prop_cycle(color=PALETTE)
    return figure, axes


def one_panel(ax: "Axes | None") -> "tuple[Figure, Axes]":
    """The user's axes and their figure, or new ones."""
    if ax is None:
        figure, (ax,) = panels(1, size=(6.4, 4.2))
        return figure, ax
    if not hasattr(ax, "set_xlabel"):
        raise ModelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    root: Any = ax.figure.figure
    return root, ax


def plain(text: object) -> str:
    """Users' text as matplotlib must be given it: not as mathematics, and not hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def label_axes(ax: "Axes", x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(plain(x))
    ax.set_ylabel(plain(y))
    if title:
        ax.set_title(plain(title), fontsize="medium")


def thinned(*coordinates: FloatArray) -> IntArray:
    """The rows to draw: all of a small set; of a large one an even share, and the extremes in each coordinate."""
    n = len(coordinates[0])
    if n <= MOST_POINTS:
        return np.arange(n)
    edge = MOST_POINTS // 20
    ends = [np.argpartition(values, [edge, n - edge])[np.r_[:edge, n - edge : n]] for values in coordinates]
    return np.unique(np.concatenate([np.linspace(0, n - 1, MOST_POINTS).astype(int), *ends]))


def scatter(ax: "Axes", x: FloatArray, y: FloatArray, color: str = BLUE, label: str | None = None) -> None:
    """Points, smaller and fainter the more there are."""
    rows = thinned(x, y)
    size, alpha = (18, 0.7) if len(rows) < 1000 else (5, 0.3)
    ax.scatter(x[rows], y[rows], s=size, color=color, alpha=alpha, linewidths=0, label=label and plain(label))


def band(ax: "Axes", x: FloatArray, lower: FloatArray, upper: FloatArray, color: str = BLUE, **style: Any) -> None:
    """A shaded interval along x."""
    ax.fill_between(x, lower, upper, **{"color": color, "alpha": 0.2, "linewidth": 0, **style})


def reference_line(ax: "Axes", y: float = 0) -> None:
    ax.axhline(y, color=GREY, linewidth=0.8, linestyle=":")
