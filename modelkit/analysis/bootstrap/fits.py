"""Resampling of a fit: its rows, its residuals, or its own distribution."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from modelkit.analysis.bootstrap.job import Scheme
from modelkit.analysis.resampling import (
    Blocks,
    Clusters,
    Units,
    converged_refit,
    has_distribution,
    has_random_effects,
    predicts_from_the_past,
    units_of,
    with_times,
)
from modelkit.errors import ModelError, listing
from modelkit.formula.design import Design
from modelkit.formula.values import Matrix
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.results.base import Results
from modelkit.results.generalised import GeneralisedResults
from modelkit.results.regression import RegressionResults


@dataclass(frozen=True)
class FitScheme(Scheme):
    """Terms keep the knots, centres and levels that they have learnt, so that coefficients keep their meaning."""

    fit: Results
    units: Units

    @abstractmethod
    def design(self, draw: Any) -> Design:
        """The data of one draw."""

    def original(self) -> tuple[Any, ...]:
        return (self.fit,)

    def arguments(self, draw: Any, rng: np.random.Generator) -> tuple[Any, ...]:
        return (self._refit(self.design(draw), rng),)

    def independent_units(self) -> list[int]:
        if isinstance(self.units, Blocks) or self.fit._dependence == "other":
            raise ModelError("BCa needs independent rows or clusters, which this fit lacks. Use method='percentile'.")
        return [self.units.count]

    def subset(self, sample: int, units: IntArray) -> tuple[Any, ...]:
        return (self._refit(self._timed.take(self.units.rows_of(units)), np.random.default_rng(0)),)

    def _refit(self, design: Design, rng: np.random.Generator) -> Results:
        """If a level is lost, the coefficients of the other levels change their meaning, so the whole fit fails."""
        fit, again = self.fit, converged_refit(self.fit, design, rng)
        if isinstance(again, RegressionResults) and again._aliased.any() and isinstance(fit, RegressionResults):
            lost = again.params.index[again.params.isna()].difference(fit.params.index[fit.params.isna()])
            if len(lost):
                raise ModelError(
                    f"{listing(lost, 3)} could not be estimated, as when a level is not drawn. "
                    "Merge rare levels, or keep the rows with kind='wild', 'residual' or 'parametric'."
                )
        if np.any(getattr(again, "_runaway", False)):
            raise ModelError("The predictors separate the response, so some estimates are infinite.")
        return again

    @cached_property
    def _timed(self) -> Design:
        return with_times(self.fit)

    @property
    def _model(self) -> str:
        return f"Model: {self.fit.estimator.name}({self.fit.formula})."


@dataclass(frozen=True)
class Pairs(FitScheme):
    """(x, y) are drawn together."""

    @property
    def title(self) -> str:
        return self.units.title

    @property
    def description(self) -> str:
        joins = " The joins between blocks weaken serial correlation." * isinstance(self.units, Blocks)
        return f"{self._model} Drawn: {self.units}.{joins}"

    def draw(self, rng: np.random.Generator) -> IntArray:
        return self.units.draw(rng)

    def design(self, draw: IntArray) -> Design:
        return self.units.relabel(self._timed.take(self.units.rows_of(draw)), draw)


@dataclass(frozen=True)
class NewResponses(FitScheme):
    """The rows stay, and a draw is a new response for each of `units.rows`."""

    fit: RegressionResults

    kind: ClassVar[str]

    @property
    def title(self) -> str:
        return f"{self.kind.upper()} BOOTSTRAP"

    def design(self, draw: FloatArray) -> Design:
        design, response = self.fit.design, self.fit._observed.copy()
        response[self.units.rows] = draw
        if isinstance(design.response, Matrix) and len(design.response.suffixes) == 2:  # cbind(successes, failures)
            trials = design.response.values.sum(axis=1)
            successes = np.rint(response * trials)
            if np.abs(successes - response * trials).max() > 1e-6:
                raise ModelError("A response of counts with weights cannot be simulated. Use kind='pairs'.")
            return design.with_response(
                Matrix(np.column_stack([successes, trials - successes]), design.response.suffixes)
            )
        return design.with_response(response)

    @cached_property
    def _means(self) -> FloatArray:
        return self.fit._mu[self.units.rows]

    @cached_property
    def _residuals(self) -> FloatArray:
        return self.fit._observed[self.units.rows] - self._means


@dataclass(frozen=True)
class Parametric(NewResponses):
    """y* is drawn from the fitted distribution, with new random effects if there are any."""

    kind = "parametric"

    @property
    def description(self) -> str:
        return f"{self._model} Drawn: responses from the fitted model."

    def draw(self, rng: np.random.Generator) -> FloatArray:
        draw: Callable[[np.random.Generator], FloatArray] = getattr(self.fit, "_draw_anew", self.fit._draw)
        return draw(rng)[self.units.rows]


@dataclass(frozen=True)
class Wild(NewResponses):
    """y* = μ ± e, so each row keeps its own variance. A cluster or block shares one sign."""

    kind = "wild"

    @property
    def description(self) -> str:
        return f"{self._model} Drawn: signs for the residuals of {self.units}."

    def draw(self, rng: np.random.Generator) -> FloatArray:
        signs = 2 * rng.integers(2, size=self.units.count) - 1
        return self._means + self.units.spread(signs) * self._residuals


@dataclass(frozen=True)
class Residual(NewResponses):
    """y* = μ + σ·r*, where r* is drawn from the residuals over their relative standard deviations σ."""

    kind = "residual"

    @property
    def description(self) -> str:
        return f"{self._model} Drawn: the residuals of {self.units}."

    @cached_property
    def _spread(self) -> FloatArray:
        with np.errstate(all="ignore"):
            variance = self.fit._noise_variance(self.fit.design)
        return np.sqrt(variance[self.units.rows]) if isinstance(variance, np.ndarray) else np.ones(len(self._means))

    @cached_property
    def _pool(self) -> FloatArray:
        """In the order of the design. A mean needs errors that average 0; a quantile's must stay where they are."""
        pool, scaled = np.zeros(self.fit.design.n), self._residuals / self._spread
        is_a_mean = isinstance(self.fit, GeneralisedResults) or has_distribution(self.fit)
        pool[self.units.rows] = scaled - scaled.mean() if is_a_mean else scaled
        return pool

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self._means + self._spread * self._pool[self.units.rows_of(self.units.draw(rng))]


_NEW_RESPONSES: dict[str, type[NewResponses]] = {"residual": Residual, "wild": Wild, "parametric": Parametric}
FIT_KINDS = ("pairs", *_NEW_RESPONSES)


def estimates(fit: Results) -> "pd.Series[Any]":
    if isinstance(fit, RegressionResults):
        if not fit._names:
            raise ModelError("The fit has no coefficients. Say what to bootstrap: statistic=lambda fit: ...")
        return fit.params
    table = fit.tidy()
    if not {"term", "estimate"} <= set(table.columns) or table["term"].duplicated().any():
        raise ModelError(f"Say which statistic of the {fit.estimator.name} fit to bootstrap: statistic=lambda fit: ...")
    return pd.Series(table["estimate"].to_numpy(), table["term"].tolist())


def standard_errors(fit: RegressionResults) -> "pd.Series[Any]":
    return fit.bse


def fit_scheme(fit: Results, kind: str | None, block: object) -> FitScheme:
    name, rows_can_move = fit.estimator.name, fit._dependence != "other"
    kind = kind or ("pairs" if rows_can_move and not predicts_from_the_past(fit) else "parametric")
    if kind == "exact":
        raise ModelError(f"kind='exact' is for the mean or median of a sample. A fit takes {listing(FIT_KINDS)}.")
    if kind == "parametric" and block is not None:
        raise ModelError("The parametric bootstrap draws from the fitted model, so it has no use for block.")
    if kind != "parametric" and not rows_can_move:
        raise ModelError(
            f"The rows of this {name} fit depend on each other in a way that kind={kind!r} would destroy. "
            "Use kind='parametric'."
        )
    units = units_of(fit, block)
    if units.count < 2 and kind != "parametric":
        raise ModelError(f"The bootstrap needs at least 2 {units.noun}s to draw from, and the fit has 1.")
    if kind == "pairs":
        return Pairs(fit, units)
    if not isinstance(fit, RegressionResults):
        raise ModelError(f"kind={kind!r} needs a regression, which this fit by {name} is not. Use kind='pairs'.")
    if kind != "parametric":
        _check_residuals(fit, kind, units)
    elif np.isnan(fit.scale):
        raise ModelError("The fit has no residual degrees of freedom, and so no variance to draw with.")
    return _NEW_RESPONSES[kind](fit, units)


def _check_residuals(fit: RegressionResults, kind: str, units: Units) -> None:
    if isinstance(fit, GeneralisedResults) and fit.family.name != "gaussian":
        raise ModelError(
            f"A mean plus another residual is no {fit.family.name} response. Use kind='pairs' or 'parametric'."
        )
    if predicts_from_the_past(fit):
        raise ModelError("Each fitted value rests on earlier responses, so they cannot be kept. Use kind='parametric'.")
    if has_random_effects(fit):
        raise ModelError("The residuals lack the random effects, which vary too. Use kind='pairs' or 'parametric'.")
    if fit.df_resid <= 0 or not fit._residuals("response").any():
        raise ModelError("The fit passes through its data, so there are no residuals to draw.")
    if kind == "wild" and getattr(fit.estimator, "tau", 0.5) != 0.5:
        raise ModelError("Random signs would move a quantile to the median. Use kind='pairs' or 'residual'.")
    if kind == "residual" and isinstance(units, Clusters) and np.ptp(units.sizes):
        raise ModelError("Clusters of unequal size cannot swap their residuals. Use kind='wild' or 'pairs'.")
