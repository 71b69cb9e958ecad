"""Choose the picture for a term."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from modelkit.formula.design import Design
from modelkit.plots.effects import caterpillar, curve, date_axis, surface
from modelkit.plots.style import label_axes
from modelkit.smooths.basis import Spline
from modelkit.smooths.term import Term
from modelkit.smooths.walks import TimeEffect

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_term(ax: "Axes", term: Term, effect: pd.DataFrame, design: Design) -> None:
    """`effect` holds the term on its grid."""
    names = list(effect.columns[:-4])
    fit, lower, upper = (effect[column].to_numpy() for column in ("fit", "lwr", "upr"))
    if not isinstance(term.basis, Spline | TimeEffect):
        groups = effect[names].select_dtypes("category")
        labels = groups.iloc[:, 0].astype(str).str.cat(groups.iloc[:, 1:].astype(str), sep=":")
        caterpillar(ax, labels.to_numpy(), fit, lower, upper)
        label_axes(ax, term.label, ":".join(groups.columns))
        return
    multiplier = term.multiplier(design.inputs)
    observed = [x if multiplier is None else x[multiplier != 0] for x in term.basis.numbers(term.values(design.inputs))]
    for name, axis in zip(names, (ax.xaxis, ax.yaxis), strict=False):
        if effect[name].dtype.kind == "M" or isinstance(effect[name].dtype, pd.PeriodDtype):
            date_axis(axis)
    grid = term.basis.numbers(term.basis.grid(term.values(design.inputs)))
    if len(names) == 1:
        curve(ax, grid[0], fit, lower, upper, observed[0])
        label_axes(ax, names[0], term.label)
        return
    axes = [np.unique(values) for values in grid]
    middle = tuple(len(values) // 2 for values in axes[2:])  # further variables are held there
    heights = fit.reshape([len(values) for values in axes], order="F").T[middle[::-1]]
    surface(ax, axes[0], axes[1], heights, observed[0], observed[1])
    held = [f"{name} = {values[j]:.3g}" for name, values, j in zip(names[2:], axes[2:], middle, strict=True)]
    label_axes(ax, names[0], names[1], ", ".join([term.label, *held]))
