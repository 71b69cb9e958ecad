"""A response with a family and a link, as glm, gee, gam and the kriging of counts have."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from modelkit.errors import ModelError, collect_warnings
from modelkit.families.family import Binomial, Family, NegativeBinomial, Outcome, OutcomeTotals, Poisson
from modelkit.families.irls import Working, linearise
from modelkit.families.links import IDENTITY
from modelkit.families.outcome import read_outcome
from modelkit.families.prediction import prediction_limits
from modelkit.families.scoring import Problem, Scoring
from modelkit.formula.design import Rows
from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.distributions import critical_value
from modelkit.results.assumptions import Assumptions
from modelkit.results.predictor import Band
from modelkit.results.response import LossFunction, Response, on_its_own_scale
from modelkit.results.storage import storage_of


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FamilyResponse(Response):
    """Var(y) = φ·V(μ)/w, where φ is `scale` and V is that of the predictor's family."""

    @property
    def family(self) -> Family:
        assert self.predictor.family is not None
        return self.predictor.family

    @cached_property
    def outcome(self) -> Outcome:
        with collect_warnings():  # the fit has given them
            return read_outcome(self.design, self.family)

    @cached_property
    def problem(self) -> Problem:
        """The likelihood of the model matrix's coefficients."""
        return Problem(self.family, self.design.matrix, self.outcome, self.design.offset)

    @cached_property
    def scoring(self) -> Scoring:
        """The same, wherever the rows are."""
        return self.problem

    @property
    def observed(self) -> FloatArray:
        return self.outcome.y

    @property
    def weights(self) -> FloatArray:
        return self.outcome.weights

    @cached_property
    def working(self) -> Working:
        """The working weights and residuals at the estimates."""
        with np.errstate(all="ignore"):
            return linearise(self.family, self.outcome, self.eta)

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("response", "pearson", "deviance", "working")

    def residuals(self, kind: str = "response") -> FloatArray:
        y, weights, mu = self.observed, self.weights, self.mu
        if kind == "pearson":
            return (y - mu) * np.sqrt(weights / self.family.variance(mu))
        if kind == "deviance":
            return np.copysign(np.sqrt(np.maximum(weights * self.family.unit_deviance(y, mu), 0)), y - mu)
        return self.working.residuals if kind == "working" else y - mu

    def diagnostics(self) -> tuple[FloatArray, FloatArray]:
        return self.residuals("pearson"), super().diagnostics()[1]

    @property
    def deviance_loss(self) -> tuple[str, LossFunction]:
        return "mean deviance", self.family.unit_deviance

    @property
    def measure(self) -> Family | str:
        """What the deviance is of; see `Deviance`."""
        return "squares" if self.is_linear else self.family

    @property
    def is_linear(self) -> bool:
        return self.family.name == "gaussian" and self.family.link is IDENTITY

    def with_weights(self, assumptions: Assumptions) -> Assumptions:
        """A count has no parameter for its precision, so its weight can only count it several times."""
        of_counts = assumptions.weights != "none" and isinstance(self.family, Poisson | NegativeBinomial)
        if of_counts and storage_of(self.design).in_memory:
            of_counts = bool((self.weights[self.counted] != 1).any())
        return replace(assumptions, weights="repeats") if of_counts else assumptions

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self.draw_at(self.mu, self.scale, rng)

    def draw_at(self, mu: FloatArray, scale: float, rng: np.random.Generator) -> FloatArray:
        """A binomial draw is a proportion of the row's trials. A row of zero weight comes out NaN."""
        counts, draws = self.counted, np.full(self.design.n, np.nan)
        draws[counts] = self.family.draw(rng, mu[counts], self.weights[counts], scale)
        return draws

    def prediction_band(self, rows: Rows, alpha: float, on_link: bool) -> Band:
        family, predictor = self.family, self.predictor
        if self.is_linear:
            return super().prediction_band(rows, alpha, on_link)
        if isinstance(family, Binomial) or not family.has_likelihood:
            reason = "a new outcome is 0 or 1" if isinstance(family, Binomial) else "it has no distribution"
            raise ModelError(f"The {family.name} family has no prediction interval: {reason}. Use kind='confidence'.")
        if on_link:
            raise on_its_own_scale()
        eta, of_eta = predictor.moments(rows)
        fit = family.link.inverse(eta)
        mu = np.where(fit > family.mean_range[0], fit, np.nan)
        dispersion = 1.0 if family.scale_is_known else self.noise_variance(rows)
        variance = dispersion * family.variance(mu) + of_eta * family.link.slope(eta) ** 2
        lower, upper = prediction_limits(family, mu, variance, critical_value(alpha, predictor.df))
        return {"fit": fit, "se": np.sqrt(variance), "lwr": lower, "upr": upper}

    def event_lines(self) -> list[str]:
        """For a summary: which level of a two-level response is the event."""
        event = self.scoring.whole.event
        return [] if event is None else [f"The event is {self.design.response_name} = {event}."]

    def deviations(self, mean: float) -> tuple[FloatArray, FloatArray]:
        """The weighted distances of the response from its mean, and from the fit."""
        y, roots = self.observed[self.counted], np.sqrt(self.weights[self.counted])
        return roots * (y - mean), roots * (y - self.mu[self.counted])

    def rsquared_adj(self, df_resid: float) -> float:
        total, left = (float(np.var(values)) for values in self.deviations(self.outcome.mean()))
        varies = bool(np.ptp(self.observed[self.counted]))
        return adjusted_rsquared(total * varies, left, self.outcome.count(), df_resid)

    def null_deviance(self, intercept: bool) -> float:
        """The deviance of the model with only the offset, and with the intercept if there is to be one."""
        if intercept and (self.design.formula.offsets or "offset" in self.design.recipe.inputs):
            return _fitted_null_deviance(self.scoring)
        return plain_null_deviance(self.problem, self.outcome.mean() if intercept else None)


def adjusted_rsquared(total: float, left: float, nobs: int, df_resid: float) -> float:
    """From the variances of a response's two `deviations`."""
    return 1 - left / total * (nobs - 1) / df_resid if total and df_resid > 0 else math.nan


def df_of_tests(family: Family, df_resid: float) -> float:
    """A known dispersion gives z tests."""
    return math.inf if family.scale_is_known else df_resid


def is_binary(family: Family, outcome: Outcome) -> bool:
    """Whether each row is a whole number of binomial trials that all ended alike."""
    y, weights = outcome.y, outcome.weights
    return family.name == "binomial" and bool(((y == 0) | (y == 1)).all() and (weights == np.rint(weights)).all())


def log_likelihood(family: Family, outcome: Outcome, mu: FloatArray, deviance: float, whole: OutcomeTotals) -> float:
    """As R's glm has it: an unknown dispersion is taken to be the mean deviance. NaN for a quasi family.

    If the rows are a part of the `whole`, the deviance is that of the whole, and this is the part's share.
    """
    rows = whole.count if family.name == "gaussian" else whole.weight
    counts = outcome.weights > 0
    if not counts.all():
        outcome, mu = outcome.take(counts), mu[counts]
    if family.has_likelihood and not family.scale_is_known and deviance <= 0:
        return math.inf
    with np.errstate(all="ignore"):
        return float(family.log_density(outcome, mu, 1.0 if family.scale_is_known else deviance / rows).sum())


@np.errstate(all="ignore")
def explained_share(deviance: float, null_deviance: float) -> float:
    """The share of the null deviance that a fit explains. A constant response leaves nothing to explain."""
    return 1 - deviance / null_deviance if null_deviance > 0 else math.nan


def plain_null_deviance(problem: Problem, mean: float | None) -> float:
    """The deviance at a constant mean, or else at the offset alone."""
    family, outcome, n = problem.family, problem.outcome, problem.matrix.n
    if mean is None:
        return family.deviance(outcome, family.link.inverse(np.zeros(n) if problem.offset is None else problem.offset))
    if mean in family.mean_range:
        return 0.0
    return sum(family.deviance(part, np.full(len(part.y), mean)) for part in map(outcome.take, row_blocks(n, width=4)))


@np.errstate(all="ignore")
def _fitted_null_deviance(problem: Scoring) -> float:
    """The deviance with an intercept beside the offset, which takes a fit of its own."""
    try:
        return replace(problem, matrix=problem.matrix.constant()).maximise().deviance
    except ModelError:  # no intercept was found that keeps the means valid
        return math.nan
