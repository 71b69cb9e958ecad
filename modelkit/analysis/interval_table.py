"""A table of estimates with intervals, which can draw them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from modelkit.numerics.arrays import FloatArray
from modelkit.plots.intervals import interval_plot
from modelkit.report.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IntervalTable(Table):
    """Estimates with confidence intervals."""

    _names: list[str]
    _figures: FloatArray  # estimate, lower, upper
    _labels: tuple[str, str, str]  # of the plot's axes, and its title
    _null: float | None = None

    def to_frame(self) -> pd.DataFrame:
        """The values at full precision, under R's row and column names."""
        frame = super().to_frame()
        return frame if any(self.row_names) else frame.reset_index(drop=True)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The intervals, one to a line. Differences that are significant have a colour of their own."""
        return interval_plot(self._names, self._figures, self._labels, self._null, ax)
