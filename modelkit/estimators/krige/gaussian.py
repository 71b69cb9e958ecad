"""Kriging of a Gaussian response, with the covariance given or estimated by REML, ML or WLS."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from scipy.linalg import lapack

from modelkit.errors import ModelError, warn
from modelkit.estimators.krige.intervals import CovarianceEstimates
from modelkit.estimators.krige.options import KrigingOptions
from modelkit.estimators.krige.prediction import FieldPredictor
from modelkit.estimators.krige.results import FieldLikelihood, FieldResults, common_fields
from modelkit.estimators.krige.survey import Survey, explaining_singularity
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.results.parameters import MEAN, ParameterBlock, Parameters
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.likelihood import Cholesky, ExactLikelihood, Observations
from modelkit.spatial.parameters import CovarianceParameters, free_keys, identified
from modelkit.spatial.search import Optimum, estimate, hessian
from modelkit.spatial.surface import Surface, likelihood_of
from modelkit.spatial.variograms import default_cutoff, fit_to_residuals, is_more_than_rounding

PILOT_SITES = 300
MOST_SCANNED = 5000  # sites; with more, the profile of a spherical range is too sharp to have rival optima


def _trend_coef(own: "_TrendParameters") -> FloatArray:
    with explaining_singularity():
        return own.survey.coefficients(own.surface.trend.coef)


def _trend_cov(own: "_TrendParameters") -> Covariance:
    with explaining_singularity():
        return own.survey.covariance(own.surface.trend.root).scaled(own.inflation)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _TrendParameters(Parameters):
    """Local kriging does not use the trend of all sites, so it is computed only when it is asked for."""

    survey: Survey
    surface: Surface
    inflation: float
    estimates: FloatArray = field(init=False, default=cast(Any, cached_property(_trend_coef)))
    cov: Covariance = field(init=False, default=cast(Any, cached_property(_trend_cov)))


def _curvature(
    data: Observations,
    restricted: bool,
    neighbors: int | None,
    parameters: CovarianceParameters,
    theta: FloatArray,
    free: BoolArray,
) -> FloatArray:
    """The observed information; under Vecchia's approximation the expected, which takes one pass over the data."""
    likelihood = likelihood_of(data, restricted, neighbors)
    if neighbors:
        return likelihood.score(parameters, theta).hessian[np.ix_(free, free)]
    return hessian(likelihood, parameters, theta, free)


def free_parameters(survey: Survey, data: Observations, given: CovarianceModel) -> CovarianceParameters:
    parameters = survey.parameters(given, float(np.mean(data.y**2)))
    if parameters.keys and not is_more_than_rounding(data.y, survey.design.y):
        raise ModelError(
            f"{survey.design.formula.response} does not vary about its trend, so no covariance can be estimated."
        )
    return parameters


def maximise(data: Observations, parameters: CovarianceParameters, restricted: bool, neighbors: int | None) -> Optimum:
    size = PILOT_SITES * (2 if neighbors else 1)
    pilot = ExactLikelihood(data.sample(size), restricted) if len(data) > 1.5 * size else None
    scan = neighbors is None or len(data) <= MOST_SCANNED
    return estimate(likelihood_of(data, restricted, neighbors), parameters, pilot, scan)


def fit_gaussian(
    options: KrigingOptions, survey: Survey, given: CovarianceModel, neighbors: int | None
) -> FieldResults:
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
            estimates = CovarianceEstimates(
                parameters, best.theta, partial(_curvature, data, restricted, neighbors, parameters)
            )
            survey.warn_of_extremes(model, parameters, exact_repeats=True)
    if not model.noise_variance:
        survey.refuse_repeats()
    surface = Surface(model, data, neighbors)
    if neighbors is None:
        _check_condition(surface)
    df_resid = design.n - survey.X.shape[1]
    is_exact = not any(key.name in ("psill", "nugget") for key in free_keys(given))  # then the tests are z tests
    trend = _TrendParameters(
        blocks=(ParameterBlock(MEAN, design.layout),),
        df=math.inf if is_exact else df_resid,
        are_tested=not survey.trend_is_known,
        survey=survey,
        surface=surface,
        inflation=design.n / df_resid if options.method == "ML" and not is_exact else 1,  # as in gls
    )
    predictor = FieldPredictor(**options.for_predictor(survey), surface=surface, df=trend.df)
    fields = common_fields(options, predictor, given, design.n)
    fields.update(parameters=trend, converged=converged)
    if options.method == "WLS":
        return FieldResults(**fields)
    name = options.method + " (Vecchia's approximation)" * bool(neighbors)
    return FieldLikelihood(**fields, _estimates=estimates, _llf=None, _method_name=name)


def _check_condition(surface: Surface) -> None:
    factor, model = cast(Cholesky, surface.trend.whitening), surface.model
    if model.noise_variance < 1e-9 * model.field_variance:
        largest_row_sum = float((factor.L @ factor.L.sum(axis=0)).max())
        if lapack.dpocon(factor.L, largest_row_sum, uplo="L")[0] < 1e-14:
            warn(
                "The covariance matrix is nearly singular, so rounding may spoil the predictions. "
                "Give the covariance a small nugget, or use a rougher shape.",
                "singular-covariance",
            )
