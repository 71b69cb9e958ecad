"""What fits with a family and a link share: glm, gee and gam."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from modelkit.errors import ModelError, counted, warn
from modelkit.families.family import Binomial, Family, Outcome
from modelkit.families.irls import Working, linearise
from modelkit.families.links import IDENTITY, Link
from modelkit.families.prediction import prediction_limits
from modelkit.families.scoring import Problem
from modelkit.formula.design import Design, Rows
from modelkit.numerics.arrays import BoolArray, FloatArray, row_blocks
from modelkit.numerics.distributions import critical_value
from modelkit.results.regression import RegressionResults


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GeneralisedResults(RegressionResults):
    """A fit of g(μ) = Xβ + offset with Var(y) = φ·V(μ)/w, where φ is `scale`."""

    family: Family
    _outcome: Outcome

    @property
    def _link(self) -> Link:
        return self.family.link

    @property
    def _test_df(self) -> float:
        return math.inf if self.family.scale_is_known else self.df_resid

    @property
    def _observed(self) -> FloatArray:
        return self._outcome.y

    @property
    def _counted(self) -> BoolArray:
        return self._outcome.weights > 0

    @cached_property
    def _working(self) -> Working:
        """The working weights and residuals at the estimates."""
        with np.errstate(all="ignore"):
            return linearise(self.family, self._outcome, self._eta)

    @property
    def _residual_kinds(self) -> tuple[str, ...]:
        return ("response", "pearson", "deviance", "working")

    def _residuals(self, kind: str) -> FloatArray:
        y, weights, mu = self._outcome.y, self._outcome.weights, self._mu
        if kind == "pearson":
            return (y - mu) * np.sqrt(weights / self.family.variance(mu))
        if kind == "deviance":
            return np.copysign(np.sqrt(np.maximum(weights * self.family.unit_deviance(y, mu), 0)), y - mu)
        return self._working.residuals if kind == "working" else y - mu

    def _diagnostics(self) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        pearson = self._residuals("pearson")
        return pearson, np.where(self._counted, pearson / np.sqrt(self.scale), np.nan), None

    def _draw(self, rng: np.random.Generator) -> FloatArray:
        return self._draw_at(self._mu, self.scale, rng)

    def _draw_at(self, mu: FloatArray, scale: float, rng: np.random.Generator) -> FloatArray:
        """A binomial draw is a proportion of the row's trials. A row of zero weight comes out NaN."""
        counts, draws = self._counted, np.full(self.design.n, np.nan)
        draws[counts] = self.family.draw(rng, mu[counts], self._outcome.weights[counts], scale)
        return draws

    def _interval(self, rows: Rows, kind: str, alpha: float, on_link: bool) -> dict[str, FloatArray]:
        if kind == "confidence":
            return self._confidence_interval(rows, alpha, on_link)
        family = self.family
        if family.name == "gaussian" and family.link is IDENTITY:
            return super()._interval(rows, kind, alpha, on_link)
        if isinstance(family, Binomial) or not family.has_likelihood:
            reason = "a new outcome is 0 or 1" if isinstance(family, Binomial) else "it has no distribution"
            raise ModelError(f"The {family.name} family has no prediction interval: {reason}. Use kind='confidence'.")
        if on_link:
            raise ModelError("A new observation has an interval only on its own scale. Use scale='response'.")
        mean = super()._interval(rows, "confidence", alpha, on_link=False)
        mu = np.where(mean["fit"] > family.mean_range[0], mean["fit"], np.nan)
        dispersion = 1.0 if family.scale_is_known else self._noise_variance(rows)
        variance = dispersion * family.variance(mu) + mean["se"] ** 2
        lower, upper = prediction_limits(family, mu, variance, critical_value(alpha, self._test_df))
        return {"fit": mean["fit"], "se": np.sqrt(variance), "lwr": lower, "upr": upper}

    def _confidence_interval(self, rows: Rows, alpha: float, on_link: bool) -> dict[str, FloatArray]:
        """Where the link has an edge, an interval for η that reaches beyond it stops at the end of the mean's range."""
        link, (low, high) = self._link, self.family.mean_range
        if on_link or not self.family.has_edge:
            return super()._interval(rows, "confidence", alpha, on_link)
        on_eta = super()._interval(rows, "confidence", alpha, on_link=True)
        eta, ends = on_eta["fit"], np.array([on_eta["lwr"], on_eta["upr"]])
        if link.name in ("inverse", "1/mu^2", "sqrt"):  # these turn back or break off at η = 0
            ends = np.where(ends * eta > 0, ends, np.copysign(0, eta))
        fit, ends = link.inverse(eta), link.inverse(ends)
        valid = (low <= fit) & (fit <= high)
        if outside := int((~valid).sum()):
            warn(f"The {link.name} link gives no valid {self.family.name} mean in {counted(outside, 'row')}.")
        lower, upper = np.where(valid, np.clip(np.sort(ends, axis=0), low, high), np.nan)
        return {"fit": fit, "se": on_eta["se"] * np.abs(link.slope(eta)), "lwr": lower, "upr": upper}

    def _event_lines(self) -> list[str]:
        """For the summary: which level of a two-level response is the event."""
        event = self._outcome.event
        return [] if event is None else [f"The event is {self._response_name} = {event}."]


def is_binary(family: Family, outcome: Outcome) -> bool:
    """Whether each row is a whole number of binomial trials that all ended alike."""
    y, weights = outcome.y, outcome.weights
    return family.name == "binomial" and bool(((y == 0) | (y == 1)).all() and (weights == np.rint(weights)).all())


def log_likelihood(
    family: Family, outcome: Outcome, mu: FloatArray, deviance: float, whole: Outcome | None = None
) -> float:
    """As R's glm has it: an unknown dispersion is taken to be the mean deviance. NaN for a quasi family.

    If the rows are a part of a `whole`, the deviance is that of the whole, and this is the part's share.
    """
    rows = (whole or outcome).count() if family.name == "gaussian" else (whole or outcome).total_weight()
    counts = outcome.weights > 0
    if not counts.all():
        outcome, mu = outcome.take(counts), mu[counts]
    if family.has_likelihood and not family.scale_is_known and deviance <= 0:
        return math.inf
    with np.errstate(all="ignore"):
        return float(family.log_density(outcome, mu, 1.0 if family.scale_is_known else deviance / rows).sum())


def null_deviance(family: Family, outcome: Outcome, design: Design) -> float:
    """The deviance of the model with only the intercept, if the formula has one, and the offset."""
    problem = Problem(family, outcome, design.matrix, design.offset)
    if design.formula.intercept and design.offset is not None:
        return fitted_null_deviance(problem)
    return plain_null_deviance(problem, outcome.mean() if design.formula.intercept else None)


@np.errstate(all="ignore")
def plain_null_deviance(problem: Problem, mean: float | None) -> float:
    """The deviance at a constant mean, or else at the offset alone."""
    family, outcome, n = problem.family, problem.outcome, problem.matrix.n
    if mean is None:
        return family.deviance(outcome, family.link.inverse(np.zeros(n) if problem.offset is None else problem.offset))
    if mean in family.mean_range:
        return 0.0
    return sum(family.deviance(part, np.full(len(part.y), mean)) for part in map(outcome.take, row_blocks(n, width=4)))


@np.errstate(all="ignore")
def fitted_null_deviance(problem: Problem) -> float:
    """The deviance with an intercept beside the offset, which takes a fit of its own."""
    try:
        return replace(problem, matrix=problem.matrix.constant()).maximise().deviance
    except ModelError:  # no intercept was found that keeps the means valid
        return math.nan
