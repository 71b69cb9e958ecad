"""Linear models by least squares."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from modelkit.formula.design import Design
from modelkit.numerics.least_squares import LeastSquares, least_squares
from modelkit.report.display import Display, Paragraph
from modelkit.report.layouts import named_values
from modelkit.report.numbers import format_general, format_number, format_pvalues
from modelkit.results.base import Parts
from modelkit.results.estimator import Abilities
from modelkit.results.linear import LinearResults, sum_of_squares, warn_if_exact
from modelkit.results.parameters import Parameters
from modelkit.results.robust import coefficient_parts, doubt_about_joint_test, robust_parameters
from modelkit.results.sandwich import SandwichEstimator
from modelkit.results.storage import storage_of


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LmResults(LinearResults):
    """A linear model, with R's summary."""

    def _summary_parts(self) -> Parts:
        sigma = format_number(float(f"{math.sqrt(self.scale):.4g}"))
        lines = [f"Residual standard error: {sigma} on {self.df_resid} degrees of freedom", *self._deleted()]
        if self.df_model:
            r2, adjusted = (format_general(x, 4) for x in (self.rsquared, self.rsquared_adj))
            lines += [f"Multiple R-squared:  {r2},\tAdjusted R-squared:  {adjusted} ", self._f_line()]
        parts: Parts = [self._residual_part(), "", *coefficient_parts(self), "", "\n".join(lines)]
        doubt = doubt_about_joint_test(self.parameters, self.df_model)
        return [*parts, Paragraph(f"Note: {doubt}")] if doubt and not math.isnan(self.fvalue) else parts

    def _f_line(self) -> str:
        is_robust = self.assumptions.robust
        label = "Wald F-statistic" if is_robust else "F-statistic"
        if is_robust and math.isnan(self.fvalue):
            return f"{label}: none, as the robust covariance of the {self.df_model} coefficients is singular"
        f, pvalue = format_general(self.fvalue, 4), format_pvalues([self.f_pvalue], 4)[0]
        return f"{label}: {f} on {self.df_model} and {self.df_resid} DF,  p-value: {pvalue}"

    def _residual_part(self) -> Display | str:
        storage = storage_of(self.design)
        weights = storage.example(self).design.weights
        heading = "Weighted Residuals:" if weights is not None and np.ptp(weights) else "Residuals:"
        if self.df_resid > 5 or not storage.in_memory:
            return self.response.quartiles.table(heading)
        if self.df_resid > 0:
            return named_values(map(str, self.design.index), self.response.residuals("pearson"), 4, heading=heading)
        return f"{heading}\nALL {self.parameters.rank} residuals are 0: no residual degrees of freedom!"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LinearModel(SandwichEstimator):
    """Least squares: β = (X'WX)⁻¹X'Wy, with covariance σ²(X'WX)⁻¹ and σ² = Σ wᵢeᵢ² / (n − p).

    weights: a column's name or an array; row i has variance σ²/wᵢ.
    offset: a column's name or an array, added to Xβ with no coefficient.
    cov_type: None, or a sandwich covariance: "HC0" to "HC3", "cluster" with `groups`, or "HAC" with `lags`.

    >>> import modelkit as mk
    >>> mk.Model("eruptions ~ waiting", mk.datasets.load("faithful")).fit().params.round(4).tolist()
    [-1.874, 0.0756]
    """

    weights: str | ArrayLike | None = None
    offset: str | ArrayLike | None = None

    name = "lm"
    abilities = Abilities(
        offsets=True,
        examples=(("y ~ x + z + g", {}), ("y ~ x * g", {"weights": "w", "cov_type": "cluster", "groups": "id"})),
    )
    _results: ClassVar[type[LinearResults]] = LmResults

    def fit(self, design: Design) -> LinearResults:
        y, weights = design.y_less_offset, design.weights
        solution = least_squares(design.matrix, y, weights)
        rss = sum_of_squares(solution.residuals(design.matrix, y), weights)
        return self.conclude(design, solution, rss, sum_of_squares(y, weights))

    def conclude(self, design: Design, solution: LeastSquares, rss: float, squares: float) -> LinearResults:
        """The results, from the sums of squares of the residuals and of the response."""
        df_resid = design.nobs - solution.rank
        scale = rss / df_resid if df_resid else math.nan
        warn_if_exact(design.nobs, solution.rank, rss <= 1e-29 * squares)
        fit = self._results(
            design=design,
            estimator=self,
            df_resid=df_resid,
            scale=scale,
            parameters=Parameters.of(design, solution.estimates, solution.unscaled.scaled(scale), df_resid),
            deviance=rss,
            _solution=solution,
        )
        return replace(fit, parameters=robust_parameters(fit, self)) if self.cov_type else fit
