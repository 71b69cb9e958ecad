"""Pictures of samples."""

from typing import TYPE_CHECKING

from modelkit.errors import ModelError, check_alpha
from modelkit.plots.samples import boxes, qq_with_band
from modelkit.stats.residuals import sample_or_residuals
from modelkit.stats.samples import read

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_BOXES = 200


def qq_plot(x: object, data: object = None, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
    """A sample, "~ y" with data, or a fit's residuals against normal quantiles.

    The line passes through the quartiles. Each point of a normal sample stays in the band with probability 1 − alpha.
    """
    sample = sample_or_residuals(x, data, least=3)
    sample.require_spread()
    return qq_with_band(sample.values, sample.name, check_alpha(alpha), ax)


def box_plot(*samples: object, data: object = None, ax: "Axes | None" = None) -> "Figure":
    """Box plots side by side, of samples or of "y ~ group" with data.

    As in R, a box spans Tukey's hinges, and its whiskers reach the farthest values within 1.5 box lengths.
    """
    groups = read(*samples, data=data).groups(least=1)
    if groups.k > MOST_BOXES:
        raise ModelError(
            f"{groups.name} has {groups.k:,} groups, and at most {MOST_BOXES} boxes fit in a plot. "
            "Select some, or bin a numeric variable: y ~ cut(x, 8)."
        )
    response, factor = groups.axes or ("Value", "")
    return boxes(list(groups), groups.levels, factor, response, ax)
