"""Kriging of a Gaussian response, with the covariance given or estimated by REML, ML or WLS."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy.linalg import lapack

from modelkit.errors import ModelError, warn
from modelkit.estimators.krige.intervals import Estimates
from modelkit.estimators.krige.results import FieldLikelihood, FieldResults, common_fields
from modelkit.estimators.krige.survey import Survey
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.likelihood import Cholesky, ExactLikelihood, Observations
from modelkit.spatial.parameters import Parameters, free_keys, identified
from modelkit.spatial.search import Optimum, estimate, hessian
from modelkit.spatial.surface import Surface, likelihood_of
from modelkit.spatial.variograms import default_cutoff, fit_to_residuals, is_more_than_rounding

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

    # Local kriging does not use the trend of all sites, so it is computed only when it is asked for.
    _coef: FloatArray = field(init=False, default=cast(Any, cached_property(_overall_coef)))
    _cov: Covariance = field(init=False, default=cast(Any, cached_property(_overall_cov)))

    @property
    def _test_df(self) -> float:
        """With all variances given, the tests are exact z tests."""
        return self.df_resid if any(key.name in ("psill", "nugget") for key in free_keys(self._given)) else math.inf


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LikelihoodKrigingResults(KrigingResults, FieldLikelihood):
    """Kriging with a likelihood, which is Vecchia's approximation if there are `neighbors`."""

    @property
    def llf(self) -> float:
        units = self._survey.log_det / 2 if self._is_restricted else 0
        return -self._trend.minus_log_likelihood(self._is_restricted) - units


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
        return likelihood.score(parameters, theta).hessian[np.ix_(free, free)]
    return hessian(likelihood, parameters, theta, free)


def free_parameters(survey: Survey, data: Observations, given: CovarianceModel) -> Parameters:
    parameters = survey.parameters(given, float(np.mean(data.y**2)))
    if parameters.keys and not is_more_than_rounding(data.y, survey.design.y):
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
            model, converged = fit_to_residuals(given, design, data.sites, data.y, cutoff)
        else:
            best = maximise(data, parameters, restricted, neighbors)
            model, converged = parameters.model(best.theta), best.converged
            estimates = Estimates(parameters, best.theta, partial(_curvature, data, restricted, neighbors, parameters))
            survey.warn_of_extremes(model, parameters, exact_repeats=True)
    if not model.noise_variance:
        survey.refuse_repeats()
    surface = Surface(model, data, neighbors)
    if neighbors is None:
        _check_condition(surface)
    fields = common_fields(options, survey, surface, given)
    if options.method == "WLS":
        return KrigingResults(**fields, converged=converged)
    return LikelihoodKrigingResults(**fields, converged=converged, _estimates=estimates)


def _check_condition(surface: Surface) -> None:
    factor, model = cast(Cholesky, surface.trend.whitening), surface.model
    if model.noise_variance < 1e-9 * model.field_variance:
        largest_row_sum = float((factor.L @ factor.L.sum(axis=0)).max())
        if lapack.dpocon(factor.L, largest_row_sum, uplo="L")[0] < 1e-14:
            warn(
                "The covariance matrix is nearly singular, so rounding may spoil the predictions. "
                "Give the covariance a small nugget, or use a rougher shape."
            )
