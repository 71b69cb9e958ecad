"""Principal component analysis."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_choice, check_count, check_flag
from modelkit.formula.design import Design, Rows
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.components import (
    PrincipalAxes,
    centre_in_place,
    cross_product_root,
    principal_axes,
    require_components,
)
from modelkit.plots.components import biplot, by_component
from modelkit.plots.style import one_panel, panels
from modelkit.report.display import LINE_WIDTH
from modelkit.report.layouts import number_table
from modelkit.report.numbers import format_numbers, rounded
from modelkit.report.table import Column, Table
from modelkit.results.base import Parts, Results
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.response import frame_by_row
from modelkit.results.variables import checked_variables, component_names, variable_names, variable_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PRINTED = 2000  # loadings


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PcaResults(Results):
    """Principal components, with the print-outs of R's prcomp."""

    components: int  # how many are kept
    _axes: PrincipalAxes

    @property
    def sdev(self) -> "pd.Series[Any]":
        """The standard deviation of every component, kept or not."""
        return pd.Series(self._sdev, component_names(len(self._sdev)))

    @property
    def loadings(self) -> pd.DataFrame:
        """The directions, of length 1, one to a column: R's `rotation`. Each one's largest entry is positive."""
        directions = self._axes.directions[:, : self.components]
        return pd.DataFrame(directions, variable_names(self.design), self._kept, copy=True)

    def predict(self, newdata: object = None) -> pd.DataFrame:
        """The scores of each row, centred and scaled as in the fit; NaN where a value is missing."""
        rows = self._rows(newdata)
        with np.errstate(all="ignore"):
            return frame_by_row(rows, dict(zip(self._kept, self._scores(rows).T, strict=True)))

    def tidy(self) -> pd.DataFrame:
        """One row for each component: its standard deviation as the estimate, and its share of the variance."""
        untested = dict.fromkeys(("std_error", "statistic", "pvalue"), np.nan)
        shares = {"proportion": self._axes.shares, "cumulative": self._axes.shares.cumsum()}
        return pd.DataFrame({"term": component_names(len(self._sdev)), "estimate": self._sdev, **untested, **shares})

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """A scree plot and a biplot of the first two components, or with kind="scree" or "biplot" only that one."""
        has_plane = self._axes.rank > 1
        if kind is not None:
            kinds = [check_choice("kind", kind, ("scree", "biplot"))]
        else:
            kinds = ["scree", "biplot"] if has_plane else ["scree"]
        if kinds == ["biplot"] and not has_plane:
            raise ModelError("A biplot needs two components, and the data vary in one direction only.")
        if len(kinds) == 1:
            figure, only = one_panel(ax)
            axes = [only]
        elif ax is None:
            figure, axes = panels(2, size=(5, 4.2))
        else:
            raise ModelError("One ax holds one picture. Say which: kind='scree' or kind='biplot'.")
        for name, panel in zip(kinds, axes, strict=True):
            (self._draw_scree if name == "scree" else self._draw_biplot)(panel)
        return figure

    def _draw_scree(self, ax: "Axes") -> None:
        kept = self.components if self.components < len(self._sdev) else None
        by_component(ax, self._sdev**2, 1, kept, ("Component", "Variance", "Scree plot"))
        ax.set_ylim(bottom=0)

    def _draw_biplot(self, ax: "Axes") -> None:
        directions = self._axes.directions[:, :2]
        scores = self._axes.standardised(variable_values(self.design)) @ directions
        labels = [f"PC{j + 1} ({100 * self._axes.shares[j]:.1f}%)" for j in range(2)]
        biplot(ax, scores, directions, variable_names(self.design), labels)

    def _scores(self, rows: Rows) -> FloatArray:
        return self._axes.standardised(variable_values(rows)) @ self._axes.directions[:, : self.components]

    @property
    def _kept(self) -> list[str]:
        return component_names(self.components)

    @property
    def _sdev(self) -> FloatArray:
        return np.asarray(self._axes.singular / np.sqrt(self.nobs - 1))

    def _summary_parts(self) -> Parts:
        k, total = self.components, len(self._sdev)
        which = "components" if k == total else f"first k={k} (out of {total}) components"
        figures = np.array([self._sdev, rounded(self._axes.shares, 5), rounded(self._axes.shares.cumsum(), 5)])
        exact = np.array([self._sdev, self._axes.shares, self._axes.shares.cumsum()])
        columns = [Column(name, exact[:, j], format_numbers(figures[:, j], 4)) for j, name in enumerate(self._kept)]
        rows = ["Standard deviation", "Proportion of Variance", "Cumulative Proportion"]
        return [Table(rows, columns, heading=f"Importance of {which}:"), *self._deleted()]

    def _brief_parts(self) -> Parts:
        loadings, deviations = self.loadings, _numbered_lines(format_numbers(self._sdev))
        heading = f"Rotation (n x k) = ({len(loadings)} x {self.components}):"
        parts: Parts = [f"Standard deviations (1, .., p={len(self._sdev)}):\n{deviations}", ""]
        if loadings.size > MOST_PRINTED:
            return [*parts, f"{heading} too large to print; see .loadings"]
        columns = {name: loadings[name].tolist() for name in self._kept}
        return [*parts, number_table(list(loadings.index), columns, heading=heading)]

    def _glance_figures(self) -> dict[str, Any]:
        return {"components": self.components, "cumulative": float(self._axes.shares[: self.components].sum())}

    def _row_figures(self) -> dict[str, Any]:
        return dict(zip(self._kept, self._scores(self.design).T, strict=True))


def _numbered_lines(cells: list[str]) -> str:
    """A vector without names, as R prints it: each line starts with the position of its first value."""
    width, margin = max(map(len, cells)) + 1, len(f"[{len(cells)}]")
    per_line = (LINE_WIDTH - margin) // width
    return "\n".join(
        f"[{start + 1}]".rjust(margin) + "".join(cell.rjust(width) for cell in cells[start : start + per_line])
        for start in range(0, len(cells), per_line)
    )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PrincipalComponents(Estimator):
    """The directions of greatest variance: X = UDV' for the centred variables, with loadings V and scores XV.

    scale: whether each variable is first divided by its standard deviation; False by default, as in R.
    components: how many to keep; by default all.

    >>> import modelkit as mk
    >>> mk.Model("~ . - Species", mk.datasets.load("iris"), "pca", scale=True).fit().sdev.round(4).tolist()
    [1.7084, 0.956, 0.3831, 0.1439]
    """

    scale: bool = False
    components: int | None = None

    name = "pca"
    abilities = Abilities(
        response=False, factors=False, examples=(("~ x + z + y", {}), ("~ x + z + y", {"scale": True, "components": 2}))
    )

    def check_options(self) -> None:
        self._set("scale", check_flag("scale", self.scale))
        if self.components is not None:
            self._set("components", check_count("components", self.components))

    def fit(self, design: Design) -> PcaResults:
        require_memory(4 * design.n * design.matrix.p, "The decomposition of these variables", "Use fewer.")
        values = checked_variables(design, "pca with scale=True" if self.scale else "pca", varying=self.scale)
        centre = centre_in_place(values)
        axes = principal_axes(cross_product_root(values), centre, design.n, self.scale)
        require_components(self.components or 1, axes, design.n)
        return PcaResults(design=design, estimator=self, components=self.components or len(axes.singular), _axes=axes)
