"""What fits with a family and a link share: glm, gee and gam."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelkit.errors import ModelError
from modelkit.families.family import Family, Outcome
from modelkit.families.irls import Working, irls, linearise
from modelkit.families.links import Link
from modelkit.formula.design import Design, Rows
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.least_squares import least_squares
from modelkit.numerics.model_matrix import ModelMatrix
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
        """A binomial draw is a proportion of the row's trials. A row of zero weight comes out NaN."""
        counted, draws = self._counted, np.full(self.design.n, np.nan)
        draws[counted] = self.family.draw(rng, self._mu[counted], self._outcome.weights[counted], self.scale)
        return draws

    def _interval(self, rows: Rows, kind: str, alpha: float, on_link: bool) -> dict[str, FloatArray]:
        if kind == "prediction" and self.family.name != "gaussian":
            raise ModelError(f"The {self.family.name} family has no prediction interval. Use kind='confidence'.")
        return super()._interval(rows, kind, alpha, on_link)

    def _event_lines(self) -> list[str]:
        """For the summary: which level of a two-level response is the event."""
        event = self._outcome.event
        return [] if event is None else [f"The event is {self._response_name} = {event}."]


def dispersion(family: Family, working: Working, df_resid: float) -> float:
    """1 where the family fixes it, and otherwise Pearson's χ² over the residual degrees of freedom."""
    if family.scale_is_known:
        return 1.0
    return float(np.sum(working.weights * working.residuals**2)) / df_resid if df_resid > 0 else math.nan


def log_likelihood(family: Family, outcome: Outcome, mu: FloatArray, deviance: float) -> float:
    """As R's glm has it: an unknown dispersion is taken to be the mean deviance. NaN for a quasi family."""
    counted = outcome.weights > 0
    if not counted.all():
        outcome, mu = outcome.take(counted), mu[counted]
    rows = len(mu) if family.name == "gaussian" else outcome.weights.sum()
    if not family.scale_is_known and deviance <= 0:
        return math.inf
    with np.errstate(all="ignore"):
        return float(family.log_density(outcome, mu, 1.0 if family.scale_is_known else deviance / rows).sum())


def null_deviance(family: Family, outcome: Outcome, design: Design) -> float:
    """The deviance of the model with only the intercept, if the formula has one, and the offset."""
    with np.errstate(all="ignore"):
        if not design.formula.intercept:
            return family.deviance(outcome, family.link.inverse(design.plus_offset(np.zeros(design.n))))
        if design.offset is None:
            mean = np.average(outcome.y, weights=outcome.weights)
            return family.deviance(outcome, np.full(design.n, mean)) if np.ptp(outcome.y) else 0.0
        ones = ModelMatrix.from_array(np.ones((design.n, 1)), intercept=True)
        fit = irls(family, outcome, lambda z, w: least_squares(ones, z, w), ones.__matmul__, offset=design.offset)
        return fit.working.deviance
