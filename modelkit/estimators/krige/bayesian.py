"""Bayesian kriging: the prediction is a mixture of kriging distributions, one for each of many posterior draws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from modelkit.errors import ModelError
from modelkit.estimators.krige.gaussian import free_parameters, maximise
from modelkit.estimators.krige.generalised import maximise_laplace, read_counts
from modelkit.estimators.krige.options import KrigingOptions
from modelkit.estimators.krige.prediction import COMPONENTS, MixturePredictor
from modelkit.estimators.krige.results import FieldResults, common_fields
from modelkit.estimators.krige.survey import Survey
from modelkit.families.family import Family, Outcome
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.report.numbers import format_number
from modelkit.results.assumptions import Assumptions
from modelkit.results.base import Parts
from modelkit.results.posterior import Bayesian, SampledParameters, parameter_names
from modelkit.runtime import generator, run_chains
from modelkit.spatial.laplace import Counts, LaplaceLikelihood
from modelkit.spatial.likelihood import ExactLikelihood, Observations
from modelkit.spatial.parameters import CovarianceParameters
from modelkit.spatial.posterior import DEFAULT_PRIORS, CovariancePrior, KrigingDraws, KrigingTarget, Posterior
from modelkit.spatial.surface import Surface, likelihood_of


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianKrigingResults(Bayesian, FieldResults):
    """`params` are posterior means, and `covariance` has the posterior medians."""

    parameters: SampledParameters
    _prior: CovariancePrior

    @property
    def assumptions(self) -> Assumptions:
        return replace(super().assumptions, tests="nothing", bayesian=True)

    def _summary_parts(self) -> Parts:
        tables = self.parameters.tables("Trend:", f"Covariance: {self.covariance.title}")
        footer = [self.parameters.chain_line, *self._site_lines()]
        return [self._heading, "", *tables, "\n".join(self._prior_lines()), "", "\n".join(footer)]

    def _prior_lines(self) -> list[str]:
        lines = [] if self._field.survey.trend_is_known else ["  Trend: flat"]
        for key in self._prior.parameters.keys:
            shape = "uniform"
            if key.name in DEFAULT_PRIORS:
                low, high = (format_number(limit, 3) for limit in self._prior.limits(key))
                shape = f"log-normal, 95% between {low} and {high}"
            lines.append(f"  {self.covariance.label(key)}: {shape}")
        return ["Priors:", *lines]


def _prior(options: KrigingOptions, parameters: CovarianceParameters, theta: FloatArray) -> CovariancePrior:
    for name in options.priors or {}:
        if name not in [key.name for key in parameters.keys]:
            raise ModelError(f"priors names {name!r}, which this covariance does not estimate. Leave it out.")
    return CovariancePrior(parameters, options.priors or {}, theta)


def _sample(options: KrigingOptions, posterior: Posterior, components: int) -> list[KrigingDraws]:
    chains, draws, burnin = (
        options.chains or 4,
        options.draws or 1000,
        500 if options.burnin is None else options.burnin,
    )
    width = len(posterior.prior.parameters.keys) + posterior.likelihood.data.X.shape[1]
    require_memory(
        chains * (burnin + draws) * (6.0 * width + 60), f"{chains:,} chains of {draws:,} draws", "Ask for fewer."
    )
    chain = partial(KrigingTarget.around_peak(posterior).chain, draws, burnin, max(chains * draws // components, 1))
    return run_chains(chain, generator(options.seed).spawn(chains), burnin + draws)


def _results(
    options: KrigingOptions,
    survey: Survey,
    prior: CovariancePrior,
    chains: list[KrigingDraws],
    data_at: Callable[[FloatArray], Observations],
    components: Sequence[Surface],
    rows: int,
) -> BayesianKrigingResults:
    """`data_at(θ)` gives what is kriged, and `rows` is the number of observations that count."""
    parameters = prior.parameters
    theta, coef = np.array([chain.theta for chain in chains]), np.array([chain.coef for chain in chains])
    pooled = coef.reshape(theta.shape[0] * theta.shape[1], -1)
    deviations = (pooled - pooled.mean(axis=0)) / math.sqrt(len(pooled) - 1)
    mean = survey.coefficients(pooled.mean(axis=0))
    shown = ~np.isnan(mean) & (not survey.trend_is_known)
    values = [parameters.to_values(key, theta[:, :, [j]]) for j, key in enumerate(parameters.keys)]
    names = [name for name, is_shown in zip(survey.design.names, shown, strict=True) if is_shown]
    sampled = SampledParameters.of(
        survey.design,
        mean,
        Covariance.from_matrix(deviations.T @ deviations).transformed(survey.transform),
        samples=np.concatenate([survey.coefficients(coef)[:, :, shown], *values], axis=2),
        unknowns=parameter_names(names, [parameters.given.label(key) for key in parameters.keys]),
    )
    median = np.median(theta, axis=(0, 1)) if theta.size else np.zeros(0)
    surface = Surface(parameters.model(median), data_at(median), components[0].neighbors)
    predictor = MixturePredictor(**options.for_predictor(survey), surface=surface, components=tuple(components))
    fields = common_fields(options, predictor, parameters.given, rows)
    return BayesianKrigingResults(**fields, converged=sampled.check_convergence(), parameters=sampled, _prior=prior)


def sample_gaussian(options: KrigingOptions, survey: Survey, neighbors: int | None) -> BayesianKrigingResults:
    data, given = survey.observations(survey.design.y), options.model
    parameters = free_parameters(survey, data, given)
    prior = _prior(options, parameters, maximise(data, parameters, True, neighbors).theta)
    chains = _sample(options, Posterior(prior, likelihood_of(data, True, neighbors)), COMPONENTS)
    pooled = np.vstack([chain.theta for chain in chains])
    kept = [Surface(parameters.model(theta), data, neighbors) for theta in pooled[:: max(len(pooled) // COMPONENTS, 1)]]
    return _results(options, survey, prior, chains, lambda _: data, kept, survey.design.n)


def sample_counts(options: KrigingOptions, survey: Survey, family: Family, outcome: Outcome) -> BayesianKrigingResults:
    counts, parameters = read_counts(survey, family, outcome, options.model)
    prior = _prior(options, parameters, maximise_laplace(counts, parameters, True).theta)

    def working(theta: FloatArray) -> Observations:
        return LaplaceLikelihood(counts, True).approximate(parameters.model(theta))[1]

    def linearised(phi: FloatArray) -> Posterior:
        return Posterior(prior, ExactLikelihood(working(prior.theta(phi)), True), counts)

    chains = _sample(options, linearised(linearised(prior.start()).peak()[0]), 2 * COMPONENTS)
    kept = [surface for chain in chains for surface in _given_field(counts, parameters, chain)]
    return _results(options, survey, prior, chains, working, kept, outcome.count())


def _given_field(counts: Counts, parameters: CovarianceParameters, chain: KrigingDraws) -> list[Surface]:
    """Once the linear predictor at the sites has been drawn, the rest is Gaussian kriging."""
    models = {position: parameters.model(chain.theta[position]) for position in chain.predictors}
    return [Surface(model, counts.exact_values(model, chain.predictors[at])) for at, model in models.items()]
