"""A fitted generalised linear model, with R's print-outs."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from modelkit.families.family import NegativeBinomial
from modelkit.families.irls import irls
from modelkit.families.theta import ThetaLikelihood
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.least_squares import least_squares
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.report.display import Display
from modelkit.report.layouts import named_values, quartile_table
from modelkit.report.numbers import format_number, format_numbers, rounded
from modelkit.results.base import Likelihood, Parts
from modelkit.results.generalised import GeneralisedResults, log_likelihood, null_deviance
from modelkit.results.linear import LeastSquaresResults


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GlmResults(LeastSquaresResults, GeneralisedResults, Likelihood):
    """A generalised linear model. A quasi family has no likelihood, so its `llf`, `aic` and `bic` are NaN."""

    _iterations: int

    @property
    def nobs(self) -> int:
        """The number of rows used, without those of zero weight or with no trials."""
        return int(self.df_resid) + self._rank

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only the intercept, if there is one, and the offset."""
        return null_deviance(self.family, self._outcome, self.design)

    @cached_property
    def llf(self) -> float:
        return log_likelihood(self.family, self._outcome, self._mu, self.deviance)

    @property
    def n_params(self) -> float:
        return self._rank + (self.family.name in ("gaussian", "gamma", "inverse_gaussian", "negbin"))

    def _deviance_of(self, matrix: ModelMatrix) -> tuple[float, int]:
        """The deviance and the rank of other columns on the same rows, with the same family (and the same θ)."""
        with np.errstate(all="ignore"):
            fit = irls(
                self.family,
                self._outcome,
                lambda z, w: least_squares(matrix, z, w),
                matrix.__matmul__,
                offset=self.design.offset,
            )
        return fit.working.deviance, fit.solution.rank

    @property
    def _working_weights(self) -> FloatArray:
        return self._working.weights

    @property
    def _df_null(self) -> int:
        return self.nobs - self.design.formula.intercept

    def _diagnostics(self) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        residuals, standardised, _ = GeneralisedResults._diagnostics(self)
        return residuals, standardised / np.sqrt(1 - self._leverage), self._leverage

    def _glance_figures(self) -> dict[str, Any]:
        figures = {"deviance": self.deviance, "null_deviance": self.null_deviance, "df_null": self._df_null}
        theta = {"theta": self.family.theta} if isinstance(self.family, NegativeBinomial) else {}
        return figures | super()._glance_figures() | theta

    def _summary_parts(self) -> Parts:
        name = self.family.printed_name
        if isinstance(self.family, NegativeBinomial):
            name += f"({format_number(float(rounded(self.family.theta, 4)), 15)})"
        dispersion = f"(Dispersion parameter for {name} family taken to be {format_number(self.scale)})"
        return [
            self._residual_part(),
            "",
            self._coefficient_table() if self._names else "No Coefficients",
            "",
            dispersion,
            "",
            "\n".join(self._deviance_lines()),
            "",
            f"Number of Fisher Scoring iterations: {self._iterations}",
            *self._theta_parts(),
            *(part for line in self._event_lines() for part in ("", line)),
        ]

    def _residual_part(self) -> Display:
        with np.errstate(all="ignore"):
            residuals, heading = self._residuals("deviance"), "Deviance Residuals: "
        if self.df_resid > 5:
            return quartile_table(residuals, heading)
        return named_values(map(str, self.design.index), residuals, 4, heading=heading)

    def _deviance_lines(self) -> list[str]:
        deviances = format_numbers([self.null_deviance, self.deviance], 5)
        dfs = [str(self._df_null), str(self.df_resid)]
        lines = [
            f"{label:>8} deviance: {deviance:>{max(map(len, deviances))}}  on {df:>{len(dfs[0])}}  degrees of freedom"
            for label, deviance, df in zip(("Null", "Residual"), deviances, dfs, strict=True)
        ]
        return [*lines, *self._deleted(), f"AIC: {format_number(self.aic, 5, 'NA')}"]

    def _theta_parts(self) -> Parts:
        if not isinstance(self.family, NegativeBinomial):
            return []
        theta = self.family.theta
        _, information = ThetaLikelihood(self._outcome).derivatives(theta, self._mu)
        error = 1 / math.sqrt(information) if information > 0 else math.nan
        decimals = max(2 - math.floor(math.log10(error)), 0) if information > 0 else 0
        estimate = f"              Theta:  {theta:.{decimals}f} \n          Std. Err.:  {error:.{decimals}f} "
        return ["", "", estimate, "", f" 2 x log-likelihood:  {2 * self.llf:.{decimals}f} "]

    def _brief_parts(self) -> Parts:
        null, residual, aic = (
            format_number(float(f"{value:.4g}"), missing="NA")
            for value in (self.null_deviance, self.deviance, self.aic)
        )
        lines = [
            f"Degrees of Freedom: {self._df_null} Total (i.e. Null);  {self.df_resid} Residual",
            *self._deleted(),
            f"Null Deviance:\t    {null} ",
            f"Residual Deviance: {residual} \tAIC: {aic}",
            *self._event_lines(),
        ]
        return [*super()._brief_parts(), "", "\n".join(lines)]
