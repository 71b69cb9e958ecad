"""Resampling of a fit: its rows, its residuals, or its own distribution."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from modelkit.analysis.bootstrap.job import Scheme
from modelkit.analysis.gate import ability, admit
from modelkit.analysis.resampling import Blocks, Clusters, Units, converged_refit, units_of, with_times
from modelkit.errors import ModelError, listing
from modelkit.formula.design import Design
from modelkit.formula.values import Matrix
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.results.abilities import Simulates
from modelkit.results.base import Results
from modelkit.results.hypotheses import scaled_null_space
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
        if isinstance(self.units, Blocks) or self.fit.assumptions.dependence == "other":
            raise ModelError("BCa needs independent rows or clusters, which this fit lacks. Use method='percentile'.")
        return [self.units.count]

    def subset(self, sample: int, units: IntArray) -> tuple[Any, ...]:
        return (self._refit(self._timed.take(self.units.rows_of(units)), np.random.default_rng(0)),)

    def explain_missing(self, arguments: tuple[Any, ...]) -> str:
        again = arguments[0]
        if not isinstance(again, RegressionResults) or again.parameters.hidden is None:
            return super().explain_missing(arguments)
        return (
            f"{listing(again.params.index[again.parameters.hidden], 3)} could not be estimated, as when a level is "
            "not drawn. Merge rare levels, keep the rows with kind='wild', 'residual' or 'parametric', or name the "
            "coefficients that matter: statistic=lambda fit: fit.params['x']."
        )

    @property
    def has_ties(self) -> bool:
        """Only the estimates of a quantile are held by them."""
        return self.fit.assumptions.quantile is not None

    def _refit(self, design: Design, rng: np.random.Generator) -> Results:
        """If a level is lost, the coefficients of the other levels change their meaning, and so become NaN."""
        again = converged_refit(self.fit, design, rng)
        if not (isinstance(again, RegressionResults) and isinstance(self.fit, RegressionResults)):
            return again
        if again.assumptions.separated:
            raise ModelError("The predictors separate the response, so some estimates are infinite.")
        if again.parameters.rank >= self.fit.parameters.rank:
            return again
        lost = again.parameters.from_columns(1.0 * (_undetermined(again) & ~_undetermined(self.fit))[None])[0] != 0
        for (block, own), whole in zip(again.parameters.slices(), self.fit.parameters.blocks, strict=False):
            lost[own] |= block.names != whole.names  # further terms learn their levels anew
        return replace(again, parameters=replace(again.parameters, hidden=lost | again.parameters.aliased))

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
        design, response = self.fit.design, self.fit.response.observed.copy()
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
        return self.fit.response.mu[self.units.rows]

    @cached_property
    def _residuals(self) -> FloatArray:
        return self.fit.response.observed[self.units.rows] - self._means


@dataclass(frozen=True)
class Parametric(NewResponses):
    """y* is drawn from the fitted distribution, with new random effects if there are any."""

    kind = "parametric"

    @property
    def description(self) -> str:
        return f"{self._model} Drawn: responses from the fitted model."

    def draw(self, rng: np.random.Generator) -> FloatArray:
        simulates = ability(self.fit, Simulates)
        return (simulates.draw_anew or simulates.draw)(rng)[self.units.rows]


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
            variance = self.fit.response.noise_variance(self.fit.design)
        return np.sqrt(variance[self.units.rows]) if isinstance(variance, np.ndarray) else np.ones(len(self._means))

    @cached_property
    def _pool(self) -> FloatArray:
        """In the order of the design. A mean needs errors that average 0; a quantile's must stay where they are."""
        pool, scaled = np.zeros(self.fit.design.n), self._residuals / self._spread
        is_a_mean = self.fit.predictor.family or self.fit.find(Simulates)
        pool[self.units.rows] = scaled - scaled.mean() if is_a_mean else scaled
        return pool

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self._means + self._spread * self._pool[self.units.rows_of(self.units.draw(rng))]


_NEW_RESPONSES: dict[str, type[NewResponses]] = {"residual": Residual, "wild": Wild, "parametric": Parametric}
FIT_KINDS = ("pairs", *_NEW_RESPONSES)


def estimates(fit: Results) -> "pd.Series[Any]":
    if isinstance(fit, RegressionResults):
        if not fit.parameters.names:
            raise ModelError("The fit has no coefficients. Say what to bootstrap: statistic=lambda fit: ...")
        return fit.params
    table = fit.tidy()
    if not {"term", "estimate"} <= set(table.columns) or table["term"].duplicated().any():
        raise ModelError(f"Say which statistic of the {fit.estimator.name} fit to bootstrap: statistic=lambda fit: ...")
    return pd.Series(table["estimate"].to_numpy(), table["term"].tolist())


def standard_errors(fit: RegressionResults) -> "pd.Series[Any]":
    return fit.bse


def fit_scheme(fit: object, kind: str | None, block: object) -> FitScheme:
    if kind == "exact":
        raise ModelError(f"kind='exact' is for the mean or median of a sample. A fit takes {listing(FIT_KINDS)}.")
    if kind == "parametric" and block is not None:
        raise ModelError("The parametric bootstrap draws from the fitted model, so it has no use for block.")
    caller = "bootstrap" if kind is None else f"bootstrap with kind={kind!r}"
    kind = kind or ("parametric" if isinstance(fit, Results) and fit.assumptions.dependence == "other" else "pairs")
    admitted = admit(fit, f"{kind} bootstrap", caller)
    if kind == "parametric" and block is not None:
        raise ModelError("This fit's rows cannot be drawn, so bootstrap has no use for block.")
    units = units_of(admitted, block)
    if units.count < 2 and kind != "parametric":
        raise ModelError(f"The bootstrap needs at least 2 {units.noun}s to draw from, and the fit has 1.")
    if kind == "residual" and isinstance(units, Clusters) and np.ptp(units.sizes):
        raise ModelError("Clusters of unequal size cannot swap their residuals. Use kind='wild' or 'pairs'.")
    if kind == "pairs":
        return Pairs(admitted, units)
    assert isinstance(admitted, RegressionResults)
    return _NEW_RESPONSES[kind](admitted, units)


def _undetermined(fit: RegressionResults) -> BoolArray:
    """The columns whose coefficients the rows do not determine."""
    return np.asarray(scaled_null_space(fit)[0].any(axis=1))
