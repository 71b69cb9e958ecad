"""Pictures of the groups' effects."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from modelkit.errors import ModelError, check_choice, collect_warnings
from modelkit.estimators.mixed.effects import find_effects
from modelkit.estimators.mixed.prediction import MixedResponse
from modelkit.estimators.mixed.solution import MixedSolution
from modelkit.formula.frame import as_factor
from modelkit.numerics.distributions import critical_value
from modelkit.plots.diagnostics import normal_qq
from modelkit.plots.effects import caterpillar
from modelkit.plots.style import BLUE, GREY, label_axes, one_panel, panels, plain, scatter
from modelkit.results.sections import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 24
MOST_GROUPS = 36


def effect_panels(
    solution: MixedSolution,
    name: str | None,
    draw: "Callable[[Axes, MixedSolution, int, int], None]",
    ax: "Axes | None",
) -> "Figure":
    """A panel for each effect that goes by the `name`, or for all."""
    shown = find_effects(solution, name)
    if len(shown) == 1:
        figure, only = one_panel(ax)
        axes = [only]
    elif ax is not None or len(shown) > MOST_PANELS:
        label = solution.problem.terms[shown[0][0]].labels[shown[0][1]]
        raise ModelError(f"There are {len(shown)} random effects. Name the one to draw, such as {label!r}.")
    else:
        figure, axes = panels(len(shown), columns=2 if len(shown) <= 4 else 3)
    for (j, k), panel in zip(shown, axes, strict=True):
        draw(panel, solution, j, k)
    return figure


def draw_caterpillar(ax: "Axes", solution: MixedSolution, j: int, k: int) -> None:
    term, modes = solution.problem.terms[j], solution.modes[j][k]
    margin = critical_value(0.05, math.inf) * np.sqrt(np.maximum(solution.conditional_variances(j)[k], 0))
    caterpillar(ax, np.array(term.groups.levels), modes, modes - margin, modes + margin)
    label_axes(ax, term.names[k], term.bar.group_name)


def draw_normal(ax: "Axes", solution: MixedSolution, j: int, k: int) -> None:
    term = solution.problem.terms[j]
    normal_qq(ax, solution.modes[j][k])
    label_axes(ax, "Normal quantiles", term.names[k], term.bar.group_name)


def group_panels(response: MixedResponse, x: str | None, group: str | None) -> "Figure":
    """Each group's data and fitted line, beside the population's. Of many groups, an even share is drawn."""
    own, population = (response.treating(random).predictor for random in ("new", "population"))
    design = response.design
    groupings = {term.bar.group_name.strip("`"): term for term in own.solution.problem.terms}
    term = groupings[next(iter(groupings)) if group is None else check_choice("group", group, groupings)]
    levels, y = term.groups.levels, response.observed
    section = Section.of(design, x, None)
    if section.x in map(str, term.bar.groups):
        raise ModelError(
            f"{section.x} names the groups, so it does not vary within them. For their effects, use plot()."
        )
    shown = np.unique(np.linspace(0, len(levels) - 1, MOST_GROUPS).round().astype(int))
    figure, axes = panels(len(shown), columns=6 if len(shown) > 12 else 4, size=(1.7, 1.6))
    for code, ax in zip(shown, axes, strict=True):
        members = np.flatnonzero(term.groups.codes == code)
        (values, rows), seen = (
            replace(section, design=design.take(members)).grid(np.arange(len(members))),
            section.column(section.x)[members],
        )
        if section.is_categorical:
            names = section.factor(section.x).levels
            values, seen = (as_factor(column).recoded(names).codes for column in (values, seen))
            ax.set_xticks(range(len(names)), map(plain, names), rotation=90 if sum(map(len, names)) > 15 else 0)
        scatter(ax, np.asarray(seen), y[members], "black")
        for predictor, colour, style, label in ((population, GREY, "--", "population"), (own, BLUE, "-", "group")):
            with collect_warnings():
                mean = rows.spread(predictor.mean(rows))
            ax.plot(np.asarray(values), mean, style, color=colour, marker="_" if len(mean) == 1 else "", label=label)
        ax.set_title(plain(levels[code]), fontsize="small")
        ax.tick_params(labelsize="x-small", labelleft=ax.get_subplotspec().is_first_col())  # type: ignore[union-attr]
        if ax is not axes[0]:
            ax.sharex(axes[0])
            ax.sharey(axes[0])
    for ax in axes:
        ax.autoscale()
    some = f", {len(shown)} of {len(levels)}" if len(shown) < len(levels) else ""
    figure.legend(
        handles=axes[0].lines[::-1],
        title=plain(term.bar.group_name + some),
        loc="outside upper center",
        ncols=2,
        frameon=False,
    )
    figure.supxlabel(plain(section.x), fontsize="medium")
    figure.supylabel(plain(design.response_name), fontsize="medium")
    return figure
