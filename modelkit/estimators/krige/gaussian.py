"""Kriging of a Gaussian response, with the covariance given or estimated by REML, ML or WLS."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from modelkit.errors import ModelError, check_alpha, warn
from modelkit.estimators.krige.intervals import Estimates, values_table
from modelkit.estimators.krige.results import FieldResults
from modelkit.estimators.krige.survey import Survey, explaining_singularity
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.numerics.covariance import Covariance
from modelkit.report.display import Display
from modelkit.report.layouts import named_values, number_table
from modelkit.results.base import Likelihood, Parts
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.likelihood import Cholesky, ExactLikelihood, Observations, Trend
from modelkit.spatial.parameters import Parameters, free_keys, identified
from modelkit.spatial.search import Optimum, estimate, hessian
from modelkit.spatial.surface import Surface, Targets, likelihood_of
from modelkit.spatial.variograms import default_cutoff, of_residuals

if TYPE_CHECKING:
    from modelkit.estimators.krige.estimator import Kriging

PILOT_SITES = 300
MOST_SCANNED = 5000  # sites; with more, the profile of a spherical range is too sharp to have rival optima


def _overall_coef(fit: "KrigingResults") -> FloatArray:
    return fit._survey.coefficients(fit._trend.coef)


def _overall_cov(fit: "KrigingResults") -> Covariance:
    """After ML, the variance is corrected for the trend's degrees of freedom, as in gls."""
    is_biased = fit._method == "ML" and math.isfinite(fit._test_df)
    return fit._survey.covariance(fit._trend.root).scaled(fit.nobs / fit.df_resid if is_biased else 1)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class KrigingResults(FieldResults):
    """y = Xβ + S(site) + ε. The fitted values are the kriged surface, and `scale` is the nugget."""

    _surface: Surface
    _method: str
    _given: CovarianceModel
    # Local kriging does not use the trend of all sites, so it is computed only when it is asked for.
    _coef: FloatArray = field(init=False, default=cast(Any, cached_property(_overall_coef)))
    _cov: Covariance = field(init=False, default=cast(Any, cached_property(_overall_cov)))

    def loo(self) -> pd.DataFrame:
        """Each observation predicted from the others, with the covariance held: `observed`, `fit`, `se`, `zscore`."""
        fit, se = map(self._survey.unsorted, self._left_out(np.arange(self.nobs)))
        if np.isnan(se).any():
            labels = self.design.index[np.isnan(se)]
            warn(f"The trend cannot be estimated without the row labelled {labels[0]}, so its prediction is NaN.")
        return self._frame_by_row(
            {"observed": self._observed, "fit": fit, "se": se, "zscore": (self._observed - fit) / se}
        )

    def _left_out(self, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        with self._running():
            means, variance = self._surface.left_out(rows)
        return self._survey.base(self.design)[self._survey.order[rows]] + means[:, 0], np.sqrt(variance)

    @property
    def _trend(self) -> Trend:
        with explaining_singularity():
            return self._surface.trend

    def _kriged(self, targets: Targets, with_variance: bool) -> tuple[FloatArray, FloatArray]:
        means, variance = self._surface.predict(targets, with_variance)
        return means[:, 0], variance

    def _conditional_draws(self, targets: Targets, count: int, rng: np.random.Generator) -> FloatArray:
        return self._surface.simulate(targets, count, rng)

    @property
    def _test_df(self) -> float:
        """With all variances given, the tests are exact z tests."""
        return self.df_resid if any(key.name in ("psill", "nugget") for key in free_keys(self._given)) else math.inf

    @cached_property
    def _inference(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        if self._survey.trend_is_known:
            return np.zeros(len(self._coef)), np.full(len(self._coef), np.nan), np.full(len(self._coef), np.nan)
        return super()._inference

    @property
    def _residual_kinds(self) -> tuple[str, ...]:
        return ("response", "trend", "loo")

    def _residuals(self, kind: str) -> FloatArray:
        if kind == "loo":
            return self._white_residuals()
        return self._observed - (self._trend_values if kind == "trend" else self._mu)

    def _white_residuals(self) -> FloatArray:
        return np.asarray(self.loo()["zscore"])

    def _plotted_residuals(self, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        fit, se = self._left_out(rows)
        own = self._survey.order[rows]
        return self._residuals("trend")[own], (self._observed[own] - fit) / se

    def _row_figures(self) -> dict[str, Any]:
        return super()._row_figures() | {"trend": self._trend_values}

    @property
    def _kind(self) -> str:
        if self._survey.trend_is_known or not self._names:
            return "Simple"
        return "Universal" if self.design.terms else "Ordinary"

    def _trend_part(self) -> Display | str:
        if not self._names:
            return "No trend: the mean is 0"
        if self._survey.trend_is_known:
            return named_values(self._names, self._coef, 4, heading="Trend (given):", gap=2)
        return self._coefficient_table("Trend:")

    def _covariance_parts(self) -> Parts:
        free = free_keys(self._given)
        how = "by weighted least squares on the variogram" if free else "given"
        return [values_table(f"Covariance: {self.covariance._title}, {how}", self.covariance, free)]

    def _summary_parts(self) -> Parts:
        lines = "\n".join(self._site_lines(self._surface.neighbors))
        return [f"{self._kind} kriging", "", self._trend_part(), "", *self._covariance_parts(), "", lines]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LikelihoodKrigingResults(KrigingResults, Likelihood):
    """Kriging with a likelihood, which is Vecchia's approximation if there are `neighbors`."""

    _estimates: Estimates | None

    @property
    def llf(self) -> float:
        units = self._survey.log_det / 2 if self._is_restricted else 0
        return -self._trend.minus_log_likelihood(self._is_restricted) - units

    @property
    def n_params(self) -> float:
        return self.nobs - self.df_resid + len(free_keys(self._given))

    def covariance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """The covariance's parameters with Wald intervals on the log scale; NaN where given or at a bound."""
        if self._estimates is None:
            raise ModelError("All parameters of the covariance were given, so they have no intervals.")
        with self._running():
            return self._estimates.intervals(check_alpha(alpha))

    @property
    def _is_restricted(self) -> bool:
        return self._method == "REML"

    @property
    def _bic_rows(self) -> int:
        return max(int(self.df_resid), 1) if self._is_restricted else self.nobs

    def _covariance_parts(self) -> Parts:
        method = self._method + " (Vecchia's approximation)" * bool(self._surface.neighbors)
        parts = super()._covariance_parts()
        if self._estimates:
            with self._running():
                parts = [self._estimates.table(f"Covariance: {self.covariance._title}, by {method}")]
        return [*parts, "", likelihood_table(self, method)]


def likelihood_table(fit: Likelihood, method: str) -> Display:
    return number_table(
        [""], {"AIC": [fit.aic], "BIC": [fit.bic], "logLik": [fit.llf]}, heading=f"Likelihood: {method}"
    )


def _curvature(
    data: Observations,
    restricted: bool,
    neighbors: int | None,
    parameters: Parameters,
    theta: FloatArray,
    free: BoolArray,
) -> FloatArray:
    """The observed information; under Vecchia's approximation the expected, which takes one pass over the data."""
    likelihood = likelihood_of(data, restricted, neighbors)
    if neighbors:
        return likelihood.score(parameters, theta).information[np.ix_(free, free)]
    return hessian(likelihood, parameters, theta, free)


def free_parameters(survey: Survey, data: Observations, given: CovarianceModel) -> Parameters:
    variance = float(np.mean(data.y**2))
    parameters = survey.parameters(given, variance)
    if not variance > 1e-27 * np.mean(survey.design.y**2):
        raise ModelError(
            f"{survey.design.formula.response} does not vary about its trend, so no covariance can be estimated."
        )
    return parameters


def maximise(data: Observations, parameters: Parameters, restricted: bool, neighbors: int | None) -> Optimum:
    size = PILOT_SITES * (2 if neighbors else 1)
    pilot = ExactLikelihood(data.sample(size), restricted) if len(data) > 1.5 * size else None
    scan = neighbors is None or len(data) <= MOST_SCANNED
    return estimate(likelihood_of(data, restricted, neighbors), parameters, pilot, scan)


def fit_gaussian(options: "Kriging", survey: Survey, given: CovarianceModel, neighbors: int | None) -> KrigingResults:
    design, data, restricted = survey.design, survey.observations(survey.design.y), options.method == "REML"
    model, converged, estimates = identified(given), True, None
    if free_keys(given):
        parameters = free_parameters(survey, data, given)
        if options.method == "WLS":
            cutoff = default_cutoff(design, survey.coords, options.geographic)
            turned = any(part.anisotropy for part in given.parts)
            model, converged = of_residuals(design, data.sites, data.y, cutoff, turned)._fit(given)
        else:
            best = maximise(data, parameters, restricted, neighbors)
            model, converged = parameters.model(best.theta), best.converged
            estimates = Estimates(parameters, best.theta, partial(_curvature, data, restricted, neighbors, parameters))
            survey.warn_of_extremes(model, parameters, exact_repeats=True)
    if not model._noise:
        survey.refuse_repeats()
    surface = Surface(model, data, neighbors)
    if neighbors is None:
        _check_condition(surface)
    fields: dict[str, Any] = {"design": design, "estimator": options, "converged": converged, "covariance": model}
    fields |= {"df_resid": design.n - data.X.shape[1], "scale": model._noise, "_survey": survey, "_surface": surface}
    fields |= {"_method": options.method, "_given": given}
    if options.method == "WLS":
        return KrigingResults(**fields)
    return LikelihoodKrigingResults(**fields, _estimates=estimates)


def _check_condition(surface: Surface) -> None:
    factor, model = cast(Cholesky, surface.trend.whitening), surface.model
    if model._noise < 1e-9 * model._variance:
        largest_row_sum = float((factor.L @ factor.L.sum(axis=0)).max())
        if lapack.dpocon(factor.L, largest_row_sum, uplo="L")[0] < 1e-14:
            warn(
                "The covariance matrix is nearly singular, so rounding may spoil the predictions. "
                "Give the covariance a small nugget, or use a rougher shape."
            )
