"""A fitted generalised linear model, with R's print-outs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_alpha, check_choice, listing, warn
from modelkit.estimators.glm.profile import profile_limits
from modelkit.families.family import Family, NegativeBinomial, RowTerms
from modelkit.families.theta import ThetaLikelihood
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.distributions import critical_value
from modelkit.numerics.least_squares import LeastSquares
from modelkit.report.display import Display
from modelkit.report.layouts import named_values
from modelkit.report.numbers import format_number, format_numbers, rounded
from modelkit.results.abilities import Deviance, Leverages, Scores, Simulates, Submodels
from modelkit.results.assumptions import Assumptions
from modelkit.results.base import Likelihood, Parts
from modelkit.results.generalised import FamilyResponse, is_binary, log_likelihood
from modelkit.results.linear import hat_values
from modelkit.results.predictor import LinearPredictor, Predictor
from modelkit.results.regression import RegressionResults
from modelkit.results.robust import coefficient_parts
from modelkit.results.storage import storage_of
from modelkit.runtime import progress_bar


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GlmResponse(FamilyResponse):
    """Its scores and deviances come from the family's own row terms, which stay exact in the tails."""

    solution: LeastSquares

    @cached_property
    def _terms(self) -> RowTerms:
        with np.errstate(all="ignore"):
            return self.family.row_terms(self.outcome, self.eta)

    @cached_property
    def deviance_residuals(self) -> FloatArray:
        return np.copysign(np.sqrt(np.abs(self._terms.deviances)), self.observed - self.mu)

    def residuals(self, kind: str = "response") -> FloatArray:
        return self.deviance_residuals if kind == "deviance" else super().residuals(kind)

    def scores(self) -> FloatArray:
        return self._terms.scores

    def leverages(self) -> FloatArray:
        return hat_values(self.solution, self.design.matrix, self._terms.weights)

    def submodel(self, columns: BoolArray) -> tuple[int, float]:
        """The rank and the deviance of some of the columns, with the same family (and the same θ)."""
        try:
            with np.errstate(all="ignore"):
                maximum = replace(self.scoring, matrix=self.scoring.matrix.select(columns)).maximise()
        except ModelError:  # these columns give no valid means, as none at all do under the inverse link
            warn("A smaller model has no valid means under this link, so its deviance is missing.", "edge")
            return int((columns & ~self.solution.aliased).sum()), math.nan
        if not maximum.converged:
            warn("The fit of a smaller model did not converge, so its deviance may be too large.", "not-converged")
        return maximum.solution.rank, maximum.deviance


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GlmResults(RegressionResults, Likelihood):
    """A generalised linear model. A quasi family has no likelihood, so its `llf`, `aic` and `bic` are NaN."""

    family: Family
    deviance: float
    _solution: LeastSquares
    _iterations: int
    _runaway: BoolArray  # the coefficients that separation leaves with no finite estimate

    @cached_property
    def predictor(self) -> Predictor:
        return LinearPredictor.of(self.parameters, self.family)

    @cached_property
    def response(self) -> GlmResponse:
        return GlmResponse(design=self.design, predictor=self.predictor, scale=self.scale, solution=self._solution)

    @property
    def assumptions(self) -> Assumptions:
        usual = self.response.with_weights(super().assumptions)
        return replace(usual, tests="wald" if usual.robust else "deviance", separated=bool(self._runaway.any()))

    @property
    def abilities(self) -> tuple[object, ...]:
        response = self.response
        return (
            Scores(self._solution, response.scores),
            Leverages(response.leverages),
            Deviance(self.deviance, response.measure, lambda: self.df_resid),
            Submodels(response.submodel),
            *[Simulates(response.draw)] * self.family.has_likelihood,
        )

    @property
    def nobs(self) -> int:
        """The number of rows used, without those of zero weight or with no trials."""
        return int(self.df_resid) + self._solution.rank

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only the intercept, if there is one, and the offset."""
        return self.response.null_deviance(self.design.formula.intercept)

    @cached_property
    def llf(self) -> float:
        outcome, is_exact = self.response.outcome, not (self.df_resid or self.family.scale_is_known)
        if is_binary(self.family, outcome):
            return -self.deviance / 2  # the saturated model has likelihood 1
        return log_likelihood(self.family, outcome, self.response.mu, 0 if is_exact else self.deviance, outcome.totals)

    @property
    def n_params(self) -> float:
        return self.parameters.rank + (self.family.name in ("gaussian", "gamma", "inverse_gaussian", "negbin"))

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Intervals of level 1 − alpha, in columns `lwr` and `upr`: "wald", or "profile" as R's confint gives.

        A profile interval holds the values that the likelihood ratio test accepts, and may be unbounded on one side.
        """
        if check_choice("method", method, ("wald", "profile")) == "wald":
            return super().conf_int(alpha)
        storage_of(self.design).require_rows("A profile interval")
        if self.assumptions.robust:
            raise ModelError("A profile interval trusts the likelihood, which cov_type does not. Use method='wald'.")
        if not (self.converged or (self._runaway.any() and self.family.scale_is_known)):
            raise ModelError("The fit did not converge, so there is no maximum to profile from. Try a simpler model.")
        rise = self.scale * critical_value(check_alpha(alpha), math.inf) ** 2
        if not rise > 1e-12 * self.deviance:  # no dispersion to go by
            return super().conf_int(alpha)
        limits = np.full((len(self.parameters), 2), np.nan)
        with np.errstate(all="ignore"), progress_bar(self.parameters.rank, "profile") as advance:
            for j in np.flatnonzero(~self.parameters.aliased).tolist():
                limits[j] = profile_limits(self.response.problem, self._solution, j, self._runaway, self.deviance, rise)
                advance(1)
        if failed := [
            self.parameters.names[j] for j in np.flatnonzero(np.isnan(limits).any(axis=1) & ~self.parameters.aliased)
        ]:
            warn(
                f"A limit for {listing(failed)} is NaN: on the way there the fit meets the edge of the valid means, "
                "or does not converge. Use method='wald', or another link.",
                "edge",
            )
        return pd.DataFrame(limits, self.parameters.names, ["lwr", "upr"])

    @property
    def _df_null(self) -> int:
        return self.nobs - self.design.formula.intercept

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
            *coefficient_parts(self),
            "",
            dispersion,
            "",
            "\n".join(self._deviance_lines()),
            "",
            f"Number of Fisher Scoring iterations: {self._iterations}",
            *self._theta_parts(),
            *(part for line in self.response.event_lines() for part in ("", line)),
        ]

    def _residual_part(self) -> Display:
        heading = "Deviance Residuals: "
        if self.df_resid > 5 or not storage_of(self.design).in_memory:
            return self.response.quartiles.table(heading, gap=2)
        return named_values(map(str, self.design.index), self.response.deviance_residuals, 4, heading=heading, gap=2)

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
        information = storage_of(self.design).add_up(
            self, lambda fit: ThetaLikelihood(fit.response.outcome).derivatives(theta, fit.response.mu)[1]
        )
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
            *self.response.event_lines(),
        ]
        return [*super()._brief_parts(), "", "\n".join(lines)]
