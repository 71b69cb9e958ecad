"""Kriging of counts and proportions, by Laplace's approximation or by Monte Carlo maximum likelihood."""

from functools import partial

import numpy as np

from modelkit.errors import ModelError, listing, warn
from modelkit.estimators.glm.separation import find_separation
from modelkit.estimators.krige.gaussian import PILOT_SITES
from modelkit.estimators.krige.intervals import CovarianceEstimates
from modelkit.estimators.krige.options import KrigingOptions
from modelkit.estimators.krige.prediction import FieldPredictor
from modelkit.estimators.krige.results import FieldLikelihood, common_fields, has_single_trials
from modelkit.estimators.krige.survey import Survey
from modelkit.families.family import Family, Outcome
from modelkit.families.scoring import Problem
from modelkit.formula.design import Design
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.results.parameters import Parameters
from modelkit.runtime import generator
from modelkit.spatial.covariances import CovarianceModel, Key
from modelkit.spatial.laplace import Counts, LaplaceLikelihood
from modelkit.spatial.monte_carlo import maximise_by_simulation
from modelkit.spatial.parameters import CovarianceParameters
from modelkit.spatial.search import Optimum, estimate, hessian
from modelkit.spatial.surface import Surface

SEPARATING_SILL = 100  # on the link's scale, so that nearly all probabilities are 0 or 1


def trend_without_field(design: Design, family: Family, outcome: Outcome) -> FloatArray:
    """The plain glm's coefficients. Where those do not exist, neither do a kriging fit's."""
    problem = Problem(family, design.matrix, outcome, design.offset)
    maximum = problem.maximise()
    eta = design.plus_offset(design.matrix @ maximum.solution.coef)
    if separation := find_separation(problem, maximum, family.row_terms(outcome, eta).deviances):
        names = listing(name for name, involved in zip(design.names, separation.columns, strict=True) if involved)
        raise ModelError(
            f"There is no finite estimate of {names}: the trend predicts {design.formula.response} exactly in some "
            "rows (separation), as when a level has only zeros. Merge levels, or drop the term."
        )
    return maximum.solution.coef


def read_counts(
    survey: Survey, family: Family, outcome: Outcome, given: CovarianceModel
) -> tuple[Counts, CovarianceParameters]:
    base = survey.base(survey.design)
    counts = Counts(survey.sites, survey.X, base[survey.order], family, outcome.take(survey.order))
    if given.nugget is None and has_single_trials(family, outcome):
        given = given.with_nugget(0.0)
    variance = float(np.mean((family.link.link(family.start(outcome)) - base) ** 2))
    return counts, survey.parameters(given, float(np.clip(variance, 1e-6, 4)))


def maximise_laplace(counts: Counts, parameters: CovarianceParameters, restricted: bool) -> Optimum:
    is_large = len(counts.sites) > 1.5 * PILOT_SITES
    pilot = LaplaceLikelihood(counts.sample(PILOT_SITES) if is_large else counts, True)
    likelihood = LaplaceLikelihood(counts, restricted)
    return estimate(likelihood, parameters, pilot if is_large or not restricted else None, hurry=is_large)


def _curvature(
    counts: Counts, restricted: bool, parameters: CovarianceParameters, theta: FloatArray, free: BoolArray
) -> FloatArray:
    return hessian(LaplaceLikelihood(counts, restricted), parameters, theta, free)


def fit_counts(options: KrigingOptions, survey: Survey, family: Family, outcome: Outcome) -> FieldLikelihood:
    counts, parameters = read_counts(survey, family, outcome, options.model)
    restricted = options.method == "REML"
    best = maximise_laplace(counts, parameters, restricted)
    theta, converged, name = best.theta, best.converged, f"{options.method} (Laplace's approximation)"
    if options.method == "MCML":
        draws, burnin = options.draws or 2000, 200 if options.burnin is None else options.burnin
        found = maximise_by_simulation(counts, parameters, theta, draws, burnin, generator(options.seed))
        theta, coef, working, llf = found.theta, found.coef, found.working, found.log_likelihood
        converged, name = found.converged, f"Monte Carlo ({found.effective_draws:.0f} draws count at the maximum)"
    else:
        approximation, working, coef = LaplaceLikelihood(counts, restricted).approximate(parameters.model(theta))
        llf = -approximation.laplace.value - (survey.log_det / 2 if restricted else 0)
    surface = Surface(parameters.model(theta), working, coef=coef)
    survey.warn_of_extremes(surface.model, parameters)
    if (
        has_single_trials(family, outcome)
        and Key("psill") in parameters.keys
        and surface.model.field_variance > SEPARATING_SILL
    ):
        warn(
            "The field all but separates the 0s from the 1s, so its variance is poorly determined and Laplace's "
            "approximation is rough. Give the psill, or use method='MCMC'.",
            "rough-approximation",
        )
    estimates = CovarianceEstimates(parameters, theta, partial(_curvature, counts, restricted, parameters))
    predictor = FieldPredictor(**options.for_predictor(survey), surface=surface)
    cov, tested = survey.covariance(surface.trend.root), not survey.trend_is_known
    return FieldLikelihood(
        **common_fields(options, predictor, parameters.given, outcome.count()),
        converged=converged,
        parameters=Parameters.of(survey.design, survey.coefficients(coef), cov, are_tested=tested),
        _estimates=estimates if parameters.keys else None,
        _llf=llf,
        _method_name=name,
    )
