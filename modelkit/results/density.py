"""What fits share whose prediction is a density, of one variable or several."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_alpha
from modelkit.numerics.arrays import FloatArray
from modelkit.plots.density import density_contours, density_curve, padded_grid
from modelkit.plots.style import one_panel, panels
from modelkit.results.base import Results
from modelkit.results.response import by_row, frame_by_row
from modelkit.results.variables import variable_names, variable_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PLOTTED = 4  # variables, which make six pairs


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DensityResults(Results):
    """An estimate of the joint density of the variables in a one-sided formula."""

    def predict(self, newdata: object = None) -> "pd.Series[Any]":
        """The density at each row; NaN where a value is missing."""
        rows = self._rows(newdata)
        with np.errstate(all="ignore"):
            return by_row(rows, self._density(variable_values(rows), self._all_columns))

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The density over the data: a curve for one variable, and contours for each pair among the first four."""
        names, points = self._variables, variable_values(self.design)
        pairs = [list(pair) for pair in combinations(self._all_columns[:MOST_PLOTTED], 2)]
        if len(pairs) > 1:
            if ax is not None:
                raise ModelError(f"The plot of {len(names)} variables has {len(pairs)} panels, so it takes no ax.")
            figure, axes = panels(len(pairs), columns=3)
        else:
            figure, only = one_panel(ax)
            axes = [only]
        with np.errstate(all="ignore"):
            if not pairs:
                self._draw_curve(axes[0], points[:, 0])
            for panel, pair in zip(axes, pairs, strict=False):
                density_contours(panel, points[:, pair], [names[j] for j in pair], partial(self._density, columns=pair))
        return figure

    # What a subclass fills in.

    @abstractmethod
    def _density(self, points: FloatArray, columns: list[int]) -> FloatArray:
        """The marginal density of the variables numbered `columns`, at points that have those coordinates only."""

    def _draw_curve(self, ax: "Axes", values: FloatArray) -> None:
        """The plot of one variable."""
        grid = padded_grid(values, 400)
        density_curve(ax, values, self._variables[0], grid, self._density(grid[:, None], [0]), self._plot_bounds(grid))

    def _plot_bounds(self, grid: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        return None

    def _row_figures(self) -> dict[str, Any]:
        return {"density": self.predict().to_numpy()}

    @property
    def _variables(self) -> list[str]:
        return variable_names(self.design)

    @property
    def _all_columns(self) -> list[int]:
        return list(range(len(self._variables)))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DensityWithBand(DensityResults):
    """A density that knows its own uncertainty."""

    def predict_interval(self, newdata: object = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The density with a pointwise interval of level 1 − alpha, in columns `fit`, `se`, `lwr` and `upr`."""
        rate, rows = check_alpha(alpha), self._rows(newdata)
        with np.errstate(all="ignore"):
            return frame_by_row(rows, self._interval(variable_values(rows), rate))

    @abstractmethod
    def _interval(self, points: FloatArray, alpha: float) -> dict[str, FloatArray]:
        """`fit`, `se`, `lwr` and `upr` at each point."""

    def _plot_bounds(self, grid: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        interval = self._interval(grid[:, None], 0.05)
        return interval["lwr"], interval["upr"]
