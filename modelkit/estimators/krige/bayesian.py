"""Bayesian kriging: the prediction is a mixture of kriging distributions, one for each of many posterior draws."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from modelkit.errors import ModelError
from modelkit.estimators.krige.gaussian import free_parameters, maximise
from modelkit.estimators.krige.generalised import CountResults, count_fields, maximise_laplace, read_counts
from modelkit.estimators.krige.results import FieldResults, common_fields
from modelkit.estimators.krige.survey import Survey
from modelkit.families.family import Family, Outcome
from modelkit.families.links import IDENTITY, Link
from modelkit.families.prediction import mixed_count_limits
from modelkit.formula.design import Rows
from modelkit.numerics.arrays import FloatArray, require_memory, row_blocks
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.marginals import Marginals
from modelkit.report.numbers import format_number
from modelkit.results.base import Parts
from modelkit.results.posterior import SampledResults, parameter_names
from modelkit.runtime import generator, run_chains, run_tasks
from modelkit.spatial.laplace import Counts, LaplaceLikelihood
from modelkit.spatial.likelihood import ExactLikelihood, Observations
from modelkit.spatial.parameters import Parameters
from modelkit.spatial.posterior import DEFAULT_PRIORS, CovariancePrior, KrigingDraws, KrigingTarget, Posterior
from modelkit.spatial.surface import Surface, Targets, likelihood_of

if TYPE_CHECKING:
    from modelkit.estimators.krige.estimator import Kriging

COMPONENTS = 200  # draws that predictions mix over; twice as many for counts, whose field is drawn too
TARGETS_AT_ONCE = 10_000


def _predict_one(targets: Targets, with_variance: bool, surface: Surface) -> FloatArray:
    return np.column_stack(replace(surface).predict(targets, with_variance))  # a copy, so that no factor is kept


def _simulate_one(targets: Targets, noisy: bool, task: tuple[Surface, int, np.random.Generator]) -> FloatArray:
    surface, count, rng = task
    return replace(surface).simulate(targets, count, rng, noisy)


def _band(eta: Marginals, link: Link, alpha: float) -> FloatArray:
    """The standard error and the limits of the mean whose link is this mixture."""
    limits = link.inverse(eta.quantiles(np.array([alpha / 2, 1 - alpha / 2])))
    return np.vstack([eta.sd * link.slope(eta.mean), limits])


def _new_count(eta: Marginals, alpha: float) -> FloatArray:
    """The standard deviation and the limits of a Poisson count whose log mean is this mixture of normals."""
    assert eta.variances is not None
    mean, square = (eta.weights @ np.exp(power * eta.means + power**2 * eta.variances / 2) for power in (1, 2))
    limits = mixed_count_limits(np.exp(eta.spread_evenly(2000)), None, alpha)
    return np.vstack([np.sqrt(mean + square - mean**2), limits])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianKrigingResults(SampledResults, FieldResults):
    """`params` are posterior means, and `covariance` has the posterior medians."""

    _components: tuple[Surface, ...]
    _prior: CovariancePrior

    def _mixture(self, targets: Targets, with_variance: bool) -> tuple[FloatArray, FloatArray]:
        """Means and variances, with a row for each component."""
        answers = np.array(run_tasks(partial(_predict_one, targets, with_variance), self._components, "Kriging"))
        return answers[:, :, 0], answers[:, :, 1]

    def _kriged(self, targets: Targets, with_variance: bool) -> tuple[FloatArray, FloatArray]:
        mean, variance = np.empty((2, len(targets)))
        for rows in row_blocks(len(targets), COMPONENTS, TARGETS_AT_ONCE):
            means, variances = self._mixture(targets[rows], with_variance)
            mean[rows], variance[rows] = means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
        return mean, variance

    def _interval(self, rows: Rows, kind: str, alpha: float, on_link: bool) -> dict[str, FloatArray]:
        """The limits are the mixture's quantiles."""
        is_count = kind == "prediction" and self._link is not IDENTITY
        if is_count and (on_link or self._link.name != "log"):  # refused there
            return super()._interval(rows, kind, alpha, on_link)
        targets, base, answers = self._survey.targets(rows), self._base(rows), np.empty((4, rows.n))
        link = IDENTITY if on_link else self._link
        nuggets = np.array([[surface.model.noise_variance * (kind == "prediction")] for surface in self._components])
        for some in row_blocks(rows.n, COMPONENTS, TARGETS_AT_ONCE):
            with self._running():
                means, variances = self._mixture(targets[some], True)
            mixture = Marginals.evenly(base[some] + means, variances + nuggets)
            band = _new_count(mixture, alpha) if is_count else _band(mixture, link, alpha)
            answers[:, some] = link.inverse(mixture.mean), *band
        return dict(zip(("fit", "se", "lwr", "upr"), answers, strict=True))

    def _conditional_draws(self, targets: Targets, count: int, rng: np.random.Generator, noisy: bool) -> FloatArray:
        """Each draw comes from a component of its own, as far as they go, and has that component's nugget."""
        chosen = np.resize(rng.permutation(len(self._components)), count)
        used, counts = np.unique(chosen, return_counts=True)
        tasks = list(zip([self._components[j] for j in used], counts.tolist(), rng.spawn(len(used)), strict=True))
        simulate, draws = partial(_simulate_one, targets, noisy), np.empty((len(targets), count))
        draws[:, np.argsort(chosen)] = np.hstack(run_tasks(simulate, tasks, "Simulating"))
        return draws

    def _summary_parts(self) -> Parts:
        tables = self._posterior_tables("Trend:", f"Covariance: {self.covariance.title}")
        footer = [f"MCMC: {self._chain_line()}", *self._site_lines()]
        return [self._heading, "", *tables, "\n".join(self._prior_lines()), "", "\n".join(footer)]

    def _prior_lines(self) -> list[str]:
        lines = [] if self._survey.trend_is_known else ["  Trend: flat"]
        for key in self._prior.parameters.keys:
            shape = "uniform"
            if key.name in DEFAULT_PRIORS:
                low, high = (format_number(limit, 3) for limit in self._prior.limits(key))
                shape = f"log-normal, 95% between {low} and {high}"
            lines.append(f"  {self.covariance.label(key)}: {shape}")
        return ["Priors:", *lines]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianCountResults(BayesianKrigingResults, CountResults):
    """Bayesian kriging of counts or proportions."""


def _prior(options: "Kriging", parameters: Parameters, theta: FloatArray) -> CovariancePrior:
    for name in options.priors or {}:
        if name not in [key.name for key in parameters.keys]:
            raise ModelError(f"priors names {name!r}, which this covariance does not estimate. Leave it out.")
    return CovariancePrior(parameters, options.priors or {}, theta)


def _sample(options: "Kriging", posterior: Posterior, components: int) -> list[KrigingDraws]:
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


def _posterior_fields(
    survey: Survey, prior: CovariancePrior, chains: list[KrigingDraws]
) -> tuple[FloatArray, dict[str, Any]]:
    """The median of θ, and the fields of the results that describe the draws."""
    parameters = prior.parameters
    theta, coef = np.array([chain.theta for chain in chains]), np.array([chain.coef for chain in chains])
    pooled = coef.reshape(theta.shape[0] * theta.shape[1], -1)
    deviations = (pooled - pooled.mean(axis=0)) / math.sqrt(len(pooled) - 1)
    mean = survey.coefficients(pooled.mean(axis=0))
    shown = ~np.isnan(mean) & (not survey.trend_is_known)
    values = [parameters.to_values(key, theta[:, :, [j]]) for j, key in enumerate(parameters.keys)]
    names = [name for name, is_shown in zip(survey.design.names, shown, strict=True) if is_shown]
    return np.median(theta, axis=(0, 1)) if theta.size else np.zeros(0), {
        "_coef": mean,
        "_cov": Covariance.from_matrix(deviations.T @ deviations).transformed(survey.transform),
        "_prior": prior,
        "_samples": np.concatenate([survey.coefficients(coef)[:, :, shown], *values], axis=2),
        "_posterior_names": parameter_names(names, [parameters.given.label(key) for key in parameters.keys]),
    }


def sample_gaussian(options: "Kriging", survey: Survey, neighbors: int | None) -> BayesianKrigingResults:
    data, given = survey.observations(survey.design.y), options._model
    parameters = free_parameters(survey, data, given)
    prior = _prior(options, parameters, maximise(data, parameters, True, neighbors).theta)
    chains = _sample(options, Posterior(prior, likelihood_of(data, True, neighbors)), COMPONENTS)
    median, fields = _posterior_fields(survey, prior, chains)
    pooled = np.vstack([chain.theta for chain in chains])
    kept = pooled[:: max(len(pooled) // COMPONENTS, 1)]
    return BayesianKrigingResults(
        **common_fields(options, survey, Surface(parameters.model(median), data, neighbors), given) | fields,
        _components=tuple(Surface(parameters.model(theta), data, neighbors) for theta in kept),
    )._judged()


def sample_counts(options: "Kriging", survey: Survey, family: Family, outcome: Outcome) -> BayesianCountResults:
    counts, parameters = read_counts(survey, family, outcome, options._model)
    prior = _prior(options, parameters, maximise_laplace(counts, parameters, True).theta)

    def working(theta: FloatArray) -> Observations:
        return LaplaceLikelihood(counts, True).approximate(parameters.model(theta))[1]

    def linearised(phi: FloatArray) -> Posterior:
        return Posterior(prior, ExactLikelihood(working(prior.theta(phi)), True), counts)

    chains = _sample(options, linearised(linearised(prior.start()).peak()[0]), 2 * COMPONENTS)
    median, fields = _posterior_fields(survey, prior, chains)
    fields |= count_fields(counts, survey, outcome)
    return BayesianCountResults(
        **common_fields(options, survey, Surface(parameters.model(median), working(median)), parameters.given) | fields,
        _components=tuple(surface for chain in chains for surface in _given_field(counts, parameters, chain)),
    )._judged()


def _given_field(counts: Counts, parameters: Parameters, chain: KrigingDraws) -> list[Surface]:
    """Once the linear predictor at the sites has been drawn, the rest is Gaussian kriging."""
    models = {position: parameters.model(chain.theta[position]) for position in chain.predictors}
    return [Surface(model, counts.exact_values(model, chain.predictors[at])) for at, model in models.items()]
