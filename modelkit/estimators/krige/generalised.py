"""Kriging of counts and proportions, by Laplace's approximation or by Monte Carlo maximum likelihood."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from modelkit.errors import ModelError, listing, warn
from modelkit.estimators.glm.separation import find_separation
from modelkit.estimators.krige.gaussian import PILOT_SITES
from modelkit.estimators.krige.intervals import Estimates
from modelkit.estimators.krige.results import FieldLikelihood, FieldResults, common_fields
from modelkit.estimators.krige.survey import Survey
from modelkit.families.family import Binomial, Family, Outcome
from modelkit.families.prediction import prediction_limits
from modelkit.families.scoring import Problem
from modelkit.formula.design import Design, Rows
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.numerics.distributions import critical_value
from modelkit.results.generalised import GeneralisedResults
from modelkit.runtime import generator
from modelkit.spatial.covariances import CovarianceModel, Key
from modelkit.spatial.laplace import Counts, LaplaceLikelihood
from modelkit.spatial.monte_carlo import maximise_by_simulation
from modelkit.spatial.parameters import Parameters
from modelkit.spatial.search import Optimum, estimate, hessian
from modelkit.spatial.surface import Surface

if TYPE_CHECKING:
    from modelkit.estimators.krige.estimator import Kriging

# A Gaussian field can take any value, so the link must too; and these make the likelihood log-concave.
LINKS = {"gaussian": ("identity",), "poisson": ("log",), "binomial": ("logit", "probit", "cloglog")}
SEPARATING_SILL = 100  # on the link's scale, so that nearly all probabilities are 0 or 1


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CountResults(FieldResults, GeneralisedResults):
    """g(E y) = Xβ + offset + S(site) + noise. The noise, whose variance is the nugget, is not in the surface."""

    @property
    def nobs(self) -> int:
        """The number of rows used, without those that have no trials."""
        return int(self._counted.sum())

    def _observe(self, eta: FloatArray, rows: Rows, rng: np.random.Generator) -> FloatArray:
        """A binomial draw is a proportion of the row's trials, and at a new row of one trial."""
        mu = self._link.inverse(eta)
        trials = (self._outcome.weights if rows is self.design else np.ones(rows.n))[:, None]
        if not mu.max() < 1e18:
            raise ModelError("Some simulated means are too large for counts. Simulate closer to the data.")
        return np.where(trials > 0, self.family.draw(rng, mu, np.maximum(trials, 1), 1.0), np.nan)

    def _interval(self, rows: Rows, kind: str, alpha: float, on_link: bool) -> dict[str, FloatArray]:
        """A new count has a log-normal mean; its limits are those of the negative binomial with the same moments."""
        if kind == "confidence" or on_link or isinstance(self.family, Binomial):
            return super()._interval(rows, kind, alpha, on_link)
        eta, variance = self._predictor_moments(rows)
        variance = variance + self.covariance.noise_variance
        mean = np.exp(eta + variance / 2)
        spread = mean + mean**2 * np.expm1(variance)
        lower, upper = prediction_limits(self.family, mean, spread, critical_value(alpha, math.inf))
        return {"fit": np.exp(eta), "se": np.sqrt(spread), "lwr": lower, "upr": upper}

    def _left_out(self, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """From the working response, which is held as it is with all rows."""
        eta, working_se = super()._left_out(rows)
        variance = np.maximum(working_se**2 - np.asarray(self._surface.data.error_variance)[rows], 0)
        nodes, weights = np.polynomial.hermite_e.hermegauss(24)
        means, weights = self._link.inverse(eta[:, None] + np.sqrt(variance)[:, None] * nodes), weights / weights.sum()
        mean, trials = means @ weights, self._outcome.weights[self._survey.order[rows]]
        of_count = self.family.variance(means) @ weights / np.where(trials > 0, trials, np.nan)
        return mean, np.sqrt(of_count + (means - mean[:, None]) ** 2 @ weights)

    def _about_trend(self) -> FloatArray:
        """On the link's scale, with counts moved off the ends of their range."""
        return self._link.link(self.family.start(self._outcome)) - self._trend_values

    @property
    def _heading(self) -> str:
        return f"{super()._heading}: {self.family.name} family, {self._link.name} link"

    def _site_lines(self) -> list[str]:
        no_nugget = ["Rows of one trial cannot show a nugget, so it is 0"] * _is_binary(self.family, self._outcome)
        return [
            *super()._site_lines(),
            *self._event_lines(),
            *(no_nugget if not self.covariance.noise_variance else []),
        ]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CountLikelihoodResults(CountResults, FieldLikelihood):
    """With the likelihood by Laplace's approximation, or by Monte Carlo."""

    _llf: float
    _effective_draws: float | None = None

    @property
    def llf(self) -> float:
        return self._llf

    @property
    def _method_name(self) -> str:
        if self._effective_draws is None:
            return f"{self._method} (Laplace's approximation)"
        return f"Monte Carlo ({self._effective_draws:.0f} draws count at the maximum)"


def _is_binary(family: Family, outcome: Outcome) -> bool:
    return isinstance(family, Binomial) and bool(outcome.weights.max() <= 1)


def trend_without_field(design: Design, family: Family, outcome: Outcome) -> FloatArray:
    """The plain glm's coefficients. Where those do not exist, neither do a kriging fit's."""
    problem = Problem(family, outcome, design.matrix, design.offset)
    maximum = problem.maximise()
    eta = design.plus_offset(design.matrix @ maximum.solution.coef)
    if separation := find_separation(problem, maximum, family.row_terms(outcome, eta).deviances):
        names = listing(name for name, involved in zip(design.names, separation.columns, strict=True) if involved)
        raise ModelError(
            f"There is no finite estimate of {names}: the trend predicts {design.formula.response} exactly in some "
            "rows (separation), as when a level has only zeros. Merge levels, or drop the term."
        )
    return maximum.solution.coef


def read_counts(survey: Survey, family: Family, outcome: Outcome, given: CovarianceModel) -> tuple[Counts, Parameters]:
    base = survey.base(survey.design)
    counts = Counts(survey.sites, survey.X, base[survey.order], family, outcome.take(survey.order))
    if given.nugget is None and _is_binary(family, outcome):
        given = given.with_nugget(0.0)
    variance = float(np.mean((family.link.link(family.start(outcome)) - base) ** 2))
    return counts, survey.parameters(given, float(np.clip(variance, 1e-6, 4)))


def maximise_laplace(counts: Counts, parameters: Parameters, restricted: bool) -> Optimum:
    is_large = len(counts.sites) > 1.5 * PILOT_SITES
    pilot = LaplaceLikelihood(counts.sample(PILOT_SITES) if is_large else counts, True)
    likelihood = LaplaceLikelihood(counts, restricted)
    return estimate(likelihood, parameters, pilot if is_large or not restricted else None, hurry=is_large)


def _curvature(
    counts: Counts, restricted: bool, parameters: Parameters, theta: FloatArray, free: BoolArray
) -> FloatArray:
    return hessian(LaplaceLikelihood(counts, restricted), parameters, theta, free)


def count_fields(counts: Counts, survey: Survey, outcome: Outcome) -> dict[str, Any]:
    df_resid = int(np.count_nonzero(outcome.weights)) - survey.X.shape[1]
    return {"family": counts.family, "_outcome": outcome, "scale": 1.0, "df_resid": df_resid}


def fit_counts(options: "Kriging", survey: Survey, family: Family, outcome: Outcome) -> CountLikelihoodResults:
    counts, parameters = read_counts(survey, family, outcome, options._model)
    restricted = options.method == "REML"
    best = maximise_laplace(counts, parameters, restricted)
    theta, converged, effective = best.theta, best.converged, None
    if options.method == "MCML":
        draws, burnin = options.draws or 2000, 200 if options.burnin is None else options.burnin
        found = maximise_by_simulation(counts, parameters, theta, draws, burnin, generator(options.seed))
        theta, coef, working, llf = found.theta, found.coef, found.working, found.log_likelihood
        converged, effective = found.converged, found.effective_draws
    else:
        approximation, working, coef = LaplaceLikelihood(counts, restricted).approximate(parameters.model(theta))
        llf = -approximation.laplace.value - (survey.log_det / 2 if restricted else 0)
    surface = Surface(parameters.model(theta), working, coef=coef)
    survey.warn_of_extremes(surface.model, parameters)
    if (
        _is_binary(family, outcome)
        and Key("psill") in parameters.keys
        and surface.model.field_variance > SEPARATING_SILL
    ):
        warn(
            "The field all but separates the 0s from the 1s, so its variance is poorly determined and Laplace's "
            "approximation is rough. Give the psill, or use method='MCMC'."
        )
    estimates = Estimates(parameters, theta, partial(_curvature, counts, restricted, parameters))
    return CountLikelihoodResults(
        **common_fields(options, survey, surface, parameters.given) | count_fields(counts, survey, outcome),
        converged=converged,
        _coef=survey.coefficients(coef),
        _cov=survey.covariance(surface.trend.root),
        _estimates=estimates if parameters.keys else None,
        _llf=llf,
        _effective_draws=effective,
    )
