"""A fitted generalised linear model, with R's print-outs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_alpha, check_choice, listing, warn
from modelkit.estimators.glm.profile import profile_limits
from modelkit.families.family import NegativeBinomial, RowTerms
from modelkit.families.scoring import Problem
from modelkit.families.theta import ThetaLikelihood
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.distributions import critical_value
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.report.display import Display
from modelkit.report.layouts import named_values, quartile_table
from modelkit.report.numbers import format_number, format_numbers, rounded
from modelkit.results.base import Likelihood, Parts
from modelkit.results.generalised import GeneralisedResults, is_binary, log_likelihood, null_deviance
from modelkit.results.linear import LeastSquaresResults
from modelkit.runtime import progress_bar


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GlmResults(LeastSquaresResults, GeneralisedResults, Likelihood):
    """A generalised linear model. A quasi family has no likelihood, so its `llf`, `aic` and `bic` are NaN."""

    _iterations: int
    _deviance_residuals: FloatArray
    _runaway: BoolArray  # the coefficients that separation leaves with no finite estimate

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
        if is_binary(self.family, self._outcome):
            return -self.deviance / 2  # the saturated model has likelihood 1
        is_exact = not (self.df_resid or self.family.scale_is_known)
        return log_likelihood(self.family, self._outcome, self._mu, 0.0 if is_exact else self.deviance)

    @property
    def n_params(self) -> float:
        return self._rank + (self.family.name in ("gaussian", "gamma", "inverse_gaussian", "negbin"))

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Intervals of level 1 − alpha, in columns `lwr` and `upr`: "wald", or "profile" as R's confint gives.

        A profile interval holds the values that the likelihood ratio test accepts, and may be unbounded on one side.
        """
        if check_choice("method", method, ("wald", "profile")) == "wald":
            return super().conf_int(alpha)
        if self._cov_note:
            raise ModelError("A profile interval trusts the likelihood, which cov_type does not. Use method='wald'.")
        if not (self.converged or (self._runaway.any() and self.family.scale_is_known)):
            raise ModelError("The fit did not converge, so there is no maximum to profile from. Try a simpler model.")
        rise = self.scale * critical_value(check_alpha(alpha), math.inf) ** 2
        if not rise > 1e-12 * self.deviance:  # no dispersion to go by
            return super().conf_int(alpha)
        limits = np.full((len(self._coef), 2), np.nan)
        with np.errstate(all="ignore"), progress_bar(self._rank, "profile") as advance:
            for j in np.flatnonzero(~self._aliased).tolist():
                limits[j] = profile_limits(self._problem, self._solution, j, self._runaway, self.deviance, rise)
                advance(1)
        if failed := [self._names[j] for j in np.flatnonzero(np.isnan(limits).any(axis=1) & ~self._aliased)]:
            warn(
                f"A limit for {listing(failed)} is NaN: on the way there the fit meets the edge of the valid means, "
                "or does not converge. Use method='wald', or another link."
            )
        return pd.DataFrame(limits, self._names, ["lwr", "upr"])

    @property
    def _problem(self) -> Problem:
        return Problem(self.family, self._outcome, self.design.matrix, self.design.offset)

    def _deviance_of(self, matrix: ModelMatrix) -> tuple[float, int]:
        """The deviance and the rank of other columns on the same rows, with the same family (and the same θ)."""
        with np.errstate(all="ignore"):
            maximum = replace(self._problem, matrix=matrix).maximise()
        if not maximum.converged:
            warn("The fit of a smaller model did not converge, so its deviance may be too large.")
        return maximum.deviance, maximum.solution.rank

    @cached_property
    def _terms(self) -> RowTerms:
        with np.errstate(all="ignore"):
            return self.family.row_terms(self._outcome, self._eta)

    @property
    def _working_weights(self) -> FloatArray:
        return self._terms.weights

    @property
    def _score_residuals(self) -> FloatArray:
        return self._terms.scores

    @property
    def _is_regular(self) -> bool:
        return super()._is_regular and not self._runaway.any()

    @property
    def _test_df(self) -> float:
        """A sandwich does not use the dispersion, so its tests are z tests."""
        return math.inf if self._cov_note else super()._test_df

    def _residuals(self, kind: str) -> FloatArray:
        return self._deviance_residuals if kind == "deviance" else super()._residuals(kind)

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
            *self._coefficient_parts(),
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
        residuals, heading = self._deviance_residuals, "Deviance Residuals: "
        if self.df_resid > 5:
            return quartile_table(residuals, heading, gap=2)
        return named_values(map(str, self.design.index), residuals, 4, heading=heading, gap=2)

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
        information = self._add_up(lambda fit: ThetaLikelihood(fit._outcome).derivatives(theta, fit._mu)[1])
        error = 1 / math.sqrt(information) if information > 0 else math.nan
        decimals = max(2 - math.floor(math.log10(error)), 0) if information > 0 else 0
        estimate = f"              Theta:  {theta:.{decimals}f} \n          Std. Err.:  {error:.{decimals}f} "
        return ["", "", estimate, "", f" 2 x log-likelihood:  {2 * self.llf:.3f} "]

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
