"""The options of `arima`, and its fit."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_count, counted, warn
from modelkit.estimators.arima.results import ArimaResults
from modelkit.estimators.arima.timeline import Timeline
from modelkit.formula.design import Design
from modelkit.numerics.arma_gaps import Gaps
from modelkit.numerics.arma_peaks import warn_of_lower_peak
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.parameters import MEAN, ParameterBlock, Parameters
from modelkit.timeseries import selection
from modelkit.timeseries.estimation import Estimate, covariance_root, maximise
from modelkit.timeseries.likelihood import ArimaLikelihood
from modelkit.timeseries.order import Order

MOST_COEFFICIENTS = 100


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Arima(Estimator):
    """y = Xβ + u, where φ(B) Φ(Bˢ) (1 − B)ᵈ (1 − Bˢ)ᴰ uₜ = θ(B) Θ(Bˢ) eₜ, by exact Gaussian likelihood.

    B steps back in time, φ(B) = 1 − φ₁B − … and θ(B) = 1 + θ₁B + …, as in R. Differencing removes the intercept.

    order: (p, d, q), or "auto" (the default): d by the KPSS test, then p and q by a stepwise search of AICc,
        which also tries a drift (if d + D = 1) and a zero mean (for `y ~ 1`).
    seasonal: (P, D, Q, period), or None (the default). With order="auto", the period alone has P, D and Q chosen too.
    time: a column's name or an array, of numbers or dates on a regular grid that may have gaps. By default time is
        the order of the rows. A row with a missing value is a gap.

    >>> import modelkit as mk
    >>> air = mk.datasets.load("AirPassengers")
    >>> fit = mk.Model("log(passengers) ~ 1", air, "arima", order=(0, 1, 1), seasonal=(0, 1, 1, 12)).fit()
    >>> fit.params.round(3).to_dict()
    {'ma1': -0.402, 'sma1': -0.557}
    """

    order: Sequence[int] | str = "auto"
    seasonal: Sequence[int] | int | None = None
    time: str | ArrayLike | None = None

    name = "arima"
    abilities = Abilities(
        row_order_matters=True,
        examples=(
            ("y ~ x + g", {"order": (1, 0, 1)}),
            ("y ~ x", {"order": (1, 1, 1), "seasonal": (1, 0, 0, 4), "time": "day"}),
        ),
    )
    other_spellings: ClassVar = {
        **dict.fromkeys(("xreg", "exog"), "the formula for regressors, as in 'y ~ x'"),
        **dict.fromkeys(("trend", "include_mean"), "the formula: 'y ~ 0' has no mean, and 'y ~ t' a trend or drift"),
        **dict.fromkeys(("period", "frequency"), "seasonal=(P, D, Q, period)"),
    }

    def check_options(self) -> None:
        if isinstance(self.order, str) and self.order.lower() == "auto":
            self._set("order", "auto")
        else:
            self._set("order", _whole_numbers("order", self.order, ("p", "d", "q"), "(1, 0, 1), or 'auto'"))
        if self.order == "auto" and np.isscalar(self.seasonal):
            self._set("seasonal", check_count("seasonal, the period,", self.seasonal, least=2))
        elif self.seasonal is not None:
            example = "(0, 1, 1, 12); the period alone needs order='auto'"
            seasonal = _whole_numbers("seasonal", self.seasonal, ("P", "D", "Q", "period"), example)
            check_count("The period in seasonal", seasonal[3], least=2 if any(seasonal[:3]) else 0)
            self._set("seasonal", (*seasonal[:3], max(seasonal[3], 1)))
        if (count := self._given().count) > MOST_COEFFICIENTS:
            raise ModelError(
                f"order and seasonal ask for {count:,} coefficients, and the most is {MOST_COEFFICIENTS}. "
                "A long lag is usually a season: seasonal=(P, D, Q, period)."
            )

    def fit(self, design: Design) -> ArimaResults:
        timeline, order = Timeline.of(design), self._given()
        if self.order == "auto":
            estimate, constant = self._chosen(design, timeline, order)
        else:
            constant = _own_constant(design, order)
            estimate = maximise(_likelihood(design, timeline, order, constant), order)
        likelihood, order = estimate.likelihood, estimate.order
        _warn_of_unit_roots(estimate)
        warn_of_lower_peak(estimate.gain_by_scan)
        aliased = np.append(np.zeros(order.count, dtype=bool), likelihood.aliased)
        coef = np.where(aliased, np.nan, np.append(estimate.coef, likelihood.beta(estimate.profile)))
        root = covariance_root(estimate)
        if root is None:
            warn(
                f"The likelihood of {order} is flat in some direction, so there are no standard errors. Lower p or q.",
                "flat-likelihood",
            )
            root = np.full((len(coef), 1), np.nan)
        shown = np.ones(len(coef), dtype=bool)
        if order.lost and design.formula.intercept:
            shown[order.count] = False
        return ArimaResults(
            design=design,
            estimator=self,
            converged=estimate.converged,
            df_resid=likelihood.n - order.count - likelihood.rank,
            scale=likelihood.variance(estimate.profile),
            parameters=_parameters(design, order, constant, coef[shown], Covariance(root[shown])),
            _order=order,
            _timeline=timeline,
            _llf=estimate.llf,
            _terms_in_likelihood=likelihood.n,
            _is_chosen=self.order == "auto",
            _constant=constant,
        )

    def _given(self) -> Order:
        """The orders that the options state, and 0 for those that are to be chosen."""
        plain = (0, 0, 0) if isinstance(self.order, str) else self.order
        seasonal = (0, 0, 0, self.seasonal) if isinstance(self.seasonal, int) else self.seasonal or (0, 0, 0, 1)
        return Order(*plain, *seasonal)

    def _chosen(self, design: Design, timeline: Timeline, order: Order) -> tuple[Estimate, str | None]:
        """The fit of the chosen order, and the name of its constant."""
        searches_season, period = isinstance(self.seasonal, int), order.period
        if searches_season:
            _require_length(design.n, period + 2, f"a season of {period}")
        series = _ordinary_residuals(design, timeline)
        if searches_season and selection.seasonal_strength(series, period) > selection.STRONG_SEASON:
            order = replace(order, D=1)
        _require_length(design.n, order.lost + 2, str(order))
        for _ in range(order.D):
            series = series[period:] - series[:-period]
        order = replace(order, d=selection.count_differences(series))
        own = _own_constant(design, order)
        likelihoods = {own: _likelihood(design, timeline, order, own)}
        if own and design.matrix.p == 1:  # beside regressors, the intercept stays
            likelihoods[None] = _likelihood(design, timeline, order, None)
        elif design.formula.intercept and order.d + order.D == 1:
            with suppress(ModelError):  # too short for a drift, or nothing but one
                drifting = _likelihood(design, timeline, order, "drift")
                if drifting.rank > likelihoods[own].rank:
                    likelihoods = {"drift": drifting, **likelihoods}
        estimate = selection.search(list(likelihoods.values()), order, searches_season)
        return estimate, next(name for name, likelihood in likelihoods.items() if likelihood is estimate.likelihood)


def _parameters(design: Design, order: Order, constant: str | None, coef: FloatArray, cov: Covariance) -> Parameters:
    """The ARMA coefficients, then any constant and the regressors. A differenced intercept has no place among them."""
    regressors = design.names[int(design.formula.intercept) :]
    places = np.arange(len(coef) - design.matrix.p, len(coef))
    if design.formula.intercept and constant != "intercept":
        places[0] = -1
    blocks = ParameterBlock("arma", order.names), ParameterBlock(MEAN, [*filter(None, [constant]), *regressors])
    return Parameters(blocks=blocks, estimates=coef, cov=cov, places=places)


def _own_constant(design: Design, order: Order) -> str | None:
    return "intercept" if design.formula.intercept and not order.lost else None


def _whole_numbers(option: str, value: Any, parts: tuple[str, ...], example: str) -> tuple[int, ...]:
    given = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(given, tuple | list) or len(given) != len(parts):
        raise ModelError(f"{option} must be ({', '.join(parts)}), such as {example}. It is {value!r:.60}.")
    return tuple(check_count(f"{part} in {option}", item, least=0) for part, item in zip(parts, given, strict=True))


def _likelihood(design: Design, timeline: Timeline, order: Order, constant: str | None) -> ArimaLikelihood:
    """The likelihood on the grid of times, once it is clear that the series is long enough and fits in memory."""
    y, matrix, span = design.y, design.matrix, timeline.span
    _require_length(design.n, order.lost + order.count + 2, str(order))
    _require_length(span, order.lost + order.reach + 1, str(order))
    depth = order.reach + order.lost + 1
    values = 4 * depth**2 + span * (8 * matrix.p + depth * (4 if span == design.n else 30))
    require_memory(values, f"{order} on {span:,} times", "Model a long season with sines and cosines as regressors.")
    if constant == "drift":
        matrix = ModelMatrix.from_array(np.insert(matrix.to_array(), 1, timeline.steps, axis=1), intercept=True)
    elif constant != _own_constant(design, order):
        matrix = ModelMatrix(design.n, 0, ())
    if (np.diff(timeline.steps) < 0).any():
        by_time = np.argsort(timeline.steps)
        y, matrix = y[by_time], matrix.take(by_time)
    gaps = Gaps.of(~np.isnan(timeline.on_grid(y)), order.differencing())
    likelihood = ArimaLikelihood(y, matrix, gaps, str(design.formula.response))
    if not selection.is_estimable(likelihood, order):
        least = max(order.count + likelihood.rank + 2, order.reach + 1) + design.n - likelihood.n
        _require_length(design.n, least, f"{order} with {counted(likelihood.rank, 'regression coefficient')}")
    return likelihood


def _ordinary_residuals(design: Design, timeline: Timeline) -> FloatArray:
    """The standardised residuals of least squares, on the grid of times."""
    likelihood = _likelihood(design, timeline, Order(), _own_constant(design, Order()))
    return np.where(likelihood.gaps.observed, likelihood.columns[:, -1], np.nan)


def _require_length(count: int, least: int, purpose: str) -> None:
    if count < least:
        raise ModelError(
            f"The series is too short for {purpose}: it has {counted(count, 'value')}, and needs at least {least:,}. "
            "Use more data or a smaller model."
        )


def _warn_of_unit_roots(estimate: Estimate) -> None:
    order = estimate.order
    ar_root, ma_root = order.nearest_roots(estimate.coef)
    if ar_root < 1.0001:
        warn(
            "The autoregression is at the edge of stationarity, where standard errors mislead. Try differencing.",
            "edge",
        )
    elif ma_root < 1.0001:
        cause = "The series may be differenced once too often." if order.lost else "Try a lower order."
        warn(f"The moving average is at the edge of invertibility, where standard errors mislead. {cause}", "edge")
