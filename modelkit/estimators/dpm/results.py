"""The posterior of a Dirichlet-process mixture."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from modelkit.estimators.mixture.results import frame_table
from modelkit.estimators.mixture.sample import component_frame
from modelkit.numerics.arrays import BLOCK_VALUES, FloatArray, IntArray, row_blocks
from modelkit.numerics.chains import split_rhat
from modelkit.numerics.normal_mixture import Normals, exponentials
from modelkit.numerics.threads import map_blocks
from modelkit.report.layouts import named_values
from modelkit.report.numbers import format_number
from modelkit.results.base import Parts
from modelkit.results.density import DensityWithBand

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CONTOUR_DRAWS = 100
BLOCK_POINTS = 256


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DpmResults(DensityWithBand):
    """Draws of a random density. `predict` is their mean, and `predict_interval` adds a pointwise credible band."""

    _normals: Normals  # the components of all draws, one draw after another
    _sizes: IntArray  # draws × components
    _concentrations: FloatArray
    _llfs: FloatArray

    @property
    def draws(self) -> pd.DataFrame:
        """For each draw, the number of `clusters` (components that hold a row), the `concentration` and `llf`."""
        columns = {"clusters": np.count_nonzero(self._sizes, axis=1), "concentration": self._concentrations}
        return pd.DataFrame({**columns, "llf": self._llfs}, copy=True)

    @property
    def clusters(self) -> "pd.Series[float]":
        """The posterior probability of each number of clusters."""
        return self.draws["clusters"].value_counts(normalize=True).sort_index().rename("probability")

    @property
    def components(self) -> pd.DataFrame:
        """The clusters of one draw: of those with the commonest number of clusters, the one of greatest likelihood.

        Components have no identity from one draw to the next, so they cannot be averaged.
        """
        draws = self.draws
        chosen = int(np.where(draws["clusters"] == self.clusters.idxmax(), self._llfs, -np.inf).argmax())
        normals = self._normals.take(chosen * self._sizes.shape[1] + np.flatnonzero(self._sizes[chosen]))
        normals = normals.take(np.argsort(normals.means[:, 0]))
        return component_frame(normals.weights / normals.weights.sum(), normals.means, normals.sds, self._variables)

    def tidy(self) -> pd.DataFrame:
        """The posterior mean and sd of the number of clusters and the concentration. There is nothing to test."""
        draws = self.draws.drop(columns="llf")
        moments = {"estimate": draws.mean().to_numpy(), "std_error": (draws - draws.iloc[0]).std().to_numpy()}
        return pd.DataFrame({"term": draws.columns, **moments, "statistic": math.nan, "pvalue": math.nan})

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The posterior mean density over the data: with its 95% band for one variable, as contours for pairs."""
        step = 1 if len(self._variables) == 1 else max(len(self._sizes) // CONTOUR_DRAWS, 1)
        components = np.arange(self._sizes.size).reshape(self._sizes.shape)[::step].ravel()
        thinned = replace(self, _normals=self._normals.take(components), _sizes=self._sizes[::step])
        return DensityWithBand.plot(thinned, ax=ax)

    def _density(self, points: FloatArray, columns: list[int]) -> FloatArray:
        return np.concatenate([np.empty(0), *(block.mean(axis=0) for block in self._by_draw(points, columns))])

    def _interval(self, points: FloatArray, alpha: float) -> dict[str, FloatArray]:
        figures = [np.empty((4, 0))]
        for block in self._by_draw(points, self._all_columns):
            ends = np.quantile(block, [alpha / 2, 1 - alpha / 2], axis=0)
            figures.append(np.vstack([block.mean(axis=0), block.std(axis=0, ddof=1), ends]))
        return dict(zip(("fit", "se", "lwr", "upr"), np.hstack(figures), strict=True))

    def _by_draw(self, points: FloatArray, columns: list[int]) -> Iterator[FloatArray]:
        """For each block of points, every draw's density (in the rows) at those points."""
        (draws, count), normals = self._sizes.shape, self._normals.marginal(columns)
        components = np.arange(draws * count).reshape(draws, count)
        batches = row_blocks(draws, count * len(columns) * BLOCK_POINTS, least=1)
        mixtures = [normals.take(components[batch].ravel()) for batch in batches]

        def of_block(rows: slice) -> FloatArray:
            terms = (exponentials(mixture.log_terms(points[rows])) for mixture in mixtures)
            return np.vstack([term.reshape(-1, count, term.shape[1]).sum(axis=1) for term in terms])

        return map_blocks(of_block, row_blocks(len(points), BLOCK_VALUES, least=BLOCK_POINTS))

    def _brief_parts(self) -> Parts:
        shown = self.clusters[self.clusters >= 0.01 * self.clusters.max()]
        heading = "Posterior probability of the number of clusters:"
        return [named_values(map(str, shown.index), shown.round(3), heading=heading)]

    def _summary_parts(self) -> Parts:
        alpha = self._concentrations
        mean, low, high = (format_number(x, 3) for x in (alpha.mean(), *np.quantile(alpha, [0.025, 0.975])))
        concentration = f"{mean} (95% interval {low} to {high})" if np.ptp(alpha) else f"{mean} (fixed)"
        lines = [
            f"Concentration: {concentration}",
            f"{self.nobs} observations, {len(alpha)} draws, truncated at {self._sizes.shape[1]} components",
            *self._deleted(),
            f"Split R-hat of the log likelihood: {split_rhat(self._llfs):.2f}",
        ]
        components = frame_table(self.components, "The likeliest draw with the commonest number of clusters:")
        return [*self._brief_parts(), "", components, "", "\n".join(lines)]

    def _glance_figures(self) -> dict[str, Any]:
        means = self.draws.mean()
        return {"clusters": means["clusters"], "concentration": means["concentration"], "rhat": split_rhat(self._llfs)}
