"""A fitted finite mixture."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from modelkit.errors import counted, warn
from modelkit.estimators.mixture.information import standard_errors
from modelkit.estimators.mixture.sample import component_frame
from modelkit.formula.design import Rows
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.normal_mixture import Normals
from modelkit.plots.density import padded_grid
from modelkit.plots.style import PALETTE
from modelkit.report.layouts import number_table
from modelkit.report.numbers import format_number
from modelkit.report.table import Table
from modelkit.results.base import Likelihood, Parts
from modelkit.results.density import DensityResults
from modelkit.results.response import frame_by_row
from modelkit.results.variables import variable_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def parameter_count(components: int, d: int, common: bool) -> int:
    """Free weights, means, and entries of the covariance matrices."""
    return components - 1 + components * d + (1 if common else components) * d * (d + 1) // 2


def frame_table(frame: pd.DataFrame, heading: str, digits: int = 4) -> Table:
    columns = {str(name): frame[name].tolist() for name in frame}
    return number_table([str(label) for label in frame.index], columns, digits, heading=heading)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixtureResults(DensityResults, Likelihood):
    """A mixture of normals, with its components numbered from 1 by the rising mean of the first variable."""

    _path: tuple[Normals, ...]
    _llfs: FloatArray
    _llf_by_count: dict[int, float]
    _common: bool

    @property
    def components(self) -> pd.DataFrame:
        """Each component's `weight`, `mean` and `sd`; with several variables, `mean_x` and `sd_x` for each x."""
        return component_frame(self._normals.weights, self._normals.means, self._normals.sds, self._variables)

    @property
    def covariances(self) -> pd.DataFrame:
        """The components' covariance matrices, one under another: `covariances.loc[1]` is the first."""
        index = pd.MultiIndex.from_product([self.components.index, self._variables], names=["component", None])
        return pd.DataFrame(np.concatenate(self._normals.covariances), index, self._variables)

    @property
    def trace(self) -> pd.DataFrame:
        """A row for each iteration of the run that was kept: `llf`, and the estimates under their names in `tidy()`."""
        rows = [np.column_stack([step.weights, step.means, step.sds]).ravel() for step in self._path]
        index = pd.RangeIndex(len(rows), name="iteration")
        return pd.DataFrame(np.column_stack([self._llfs, rows]), index, ["llf", *self._terms])

    @property
    def selection(self) -> pd.DataFrame:
        """`llf`, `n_params` and `bic` for each number of components that was fitted."""
        counts, llfs = pd.Index(self._llf_by_count, name="components"), np.array([*self._llf_by_count.values()])
        sizes = np.array([parameter_count(count, len(self._variables), self._common) for count in counts])
        return pd.DataFrame({"llf": llfs, "n_params": sizes, "bic": math.log(self.nobs) * sizes - 2 * llfs}, counts)

    @property
    def llf(self) -> float:
        return float(self._llfs[-1])

    @property
    def n_params(self) -> float:
        return parameter_count(len(self._normals.weights), len(self._variables), self._common)

    def membership(self, newdata: object = None) -> pd.DataFrame:
        """The probability that a row comes from each component, one to a column; NaN where a value is missing."""
        rows = self._rows(newdata)
        frame = frame_by_row(rows, {str(k): column for k, column in enumerate(self._probabilities(rows))})
        return frame.set_axis(self.components.index, axis=1)

    def tidy(self) -> pd.DataFrame:
        """Weights, means and standard deviations with their standard errors. There is no hypothesis to test."""
        estimates, errors = self.components.to_numpy().ravel(), self._standard_errors
        if errors is None:
            warn(
                "The likelihood is level in some direction, so there are no standard errors. Use fewer components.",
                "flat-likelihood",
            )
        columns = {"term": self._terms, "estimate": estimates, "std_error": math.nan if errors is None else errors}
        return pd.DataFrame({**columns, "statistic": math.nan, "pvalue": math.nan}, copy=True)

    @cached_property
    def _standard_errors(self) -> FloatArray | None:
        points = variable_values(self.design)
        centre = points.mean(axis=0)  # small steps in a mean would be lost far from the origin
        with np.errstate(all="ignore"):
            centred = replace(self._normals, means=self._normals.means - centre)
            errors = standard_errors(points - centre, centred, self._common)
        return None if errors is None else np.column_stack(errors).ravel()

    @property
    def _normals(self) -> Normals:
        return self._path[-1]

    @property
    def _terms(self) -> list[str]:
        components = self.components
        return [f"{name}[{k}]" for k in components.index for name in components]

    def _probabilities(self, rows: Rows) -> FloatArray:
        points, probabilities = variable_values(rows), np.empty((len(self._normals.weights), rows.n))
        with np.errstate(all="ignore"):
            for block in self._normals.blocks(rows.n):
                probabilities[:, block] = self._normals.membership(points[block])[0]
        return probabilities

    def _density(self, points: FloatArray, columns: list[int]) -> FloatArray:
        return self._normals.marginal(columns).density(points)

    def _draw_curve(self, ax: "Axes", values: FloatArray) -> None:
        super()._draw_curve(ax, values)
        grid = padded_grid(values, 400)
        for k, curve in enumerate(np.exp(self._normals.log_terms(grid[:, None]))):
            colour = PALETTE[1 + k % (len(PALETTE) - 1)]
            ax.plot(grid, curve, "--", color=colour, linewidth=1, label=f"component {k + 1}")
        ax.legend(frameon=False, fontsize="small")

    def _brief_parts(self) -> Parts:
        count, variances = counted(len(self._normals.weights), "component"), "common" if self._common else "separate"
        return [
            f"Normal mixture of {count} with {variances} variances",
            "",
            frame_table(self.components, "Components:"),
        ]

    def _summary_parts(self) -> Parts:
        llf, bic = format_number(self.llf, 6), format_number(self.bic, 6)
        lines = [f"Log likelihood: {llf} with {self.n_params} parameters,  BIC: {bic}"]
        lines += [f"{self.nobs} observations, {counted(len(self._path) - 1, 'EM iteration')}", *self._deleted()]
        choice: Parts = [frame_table(self.selection, "Chosen by the least BIC from:", 5), ""]
        return [*self._brief_parts(), "", *(choice if len(self._llf_by_count) > 1 else []), "\n".join(lines)]

    def _glance_figures(self) -> dict[str, Any]:
        return {"components": len(self._normals.weights), "n_params": self.n_params}

    def _row_figures(self) -> dict[str, Any]:
        probabilities = self._probabilities(self.design)
        likeliest = {"component": probabilities.argmax(axis=0) + 1, "probability": probabilities.max(axis=0)}
        return super()._row_figures() | likeliest
