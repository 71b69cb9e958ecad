"""A fitted ARIMA model: one-step predictions, forecasts and the summary."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_alpha, check_choice, check_count, counted, listing
from modelkit.estimators.arima.prediction import Request, SeriesPredictor, SeriesResponse, normal_band
from modelkit.estimators.arima.report import backshift_equation, estimates_over_errors, stacked
from modelkit.estimators.arima.timeline import Timeline
from modelkit.numerics.arrays import require_memory
from modelkit.plots.series import draw_forecast, residual_panels
from modelkit.plots.style import one_panel
from modelkit.report.equation import Equation, linear_equation, math_text
from modelkit.report.numbers import format_number
from modelkit.results.abilities import Simulates
from modelkit.results.assumptions import Assumptions, ErrorStructure
from modelkit.results.base import Likelihood, Parts
from modelkit.results.regression import RegressionResults
from modelkit.timeseries.correlogram import acf, pacf
from modelkit.timeseries.estimation import corrected_aic
from modelkit.timeseries.order import Order

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ArimaResults(RegressionResults, Likelihood):
    """A regression with ARIMA errors. Its fitted values are one-step predictions, and `scale` is the variance of eₜ."""

    _order: Order
    _timeline: Timeline
    _llf: float
    _terms_in_likelihood: int
    _is_chosen: bool
    _constant: str | None  # the name of the first regression coefficient, if it is "intercept" or "drift"

    @property
    def order(self) -> tuple[int, int, int]:
        """(p, d, q)"""
        return self._order.p, self._order.d, self._order.q

    @property
    def seasonal(self) -> tuple[int, int, int, int] | None:
        """(P, D, Q, period), or None if the model has no seasonal part."""
        order = self._order
        return (order.P, order.D, order.Q, order.period) if order.is_seasonal else None

    @property
    def llf(self) -> float:
        return self._llf

    @property
    def n_params(self) -> float:
        return self.parameters.rank + 1

    @property
    def aicc(self) -> float:
        """AIC + 2k(k + 1)/(n − k − 1), where n counts the values that are left after differencing."""
        return corrected_aic(self.llf, self.n_params, self._terms_in_likelihood)

    def predict(self, newdata: object = None, scale: str = "response") -> "pd.Series[Any]":
        """Each row's prediction from the values before it. For the future, see `forecast`.

        With `time`, the rows of `newdata` join the fitted series at their times. Without, they are a series of their
        own, and so need the response. A value that differencing uses up stands for itself.
        """
        check_choice("scale", scale, ("response", "link"))
        return super().predict(newdata)

    def forecast(self, steps: int, newdata: object = None, alpha: float = 0.05) -> pd.DataFrame:
        """The next `steps` values, in columns `fit`, `se`, `lwr` and `upr`. As in R, the estimates count as known.

        newdata: the regressors, with one row for each step; not needed if they depend on `time` alone.
        """
        count, rate, timeline = check_count("steps", steps), check_alpha(alpha), self._timeline
        require_memory(100 * count, f"A forecast of {count:,} steps", "Ask for fewer.")
        index, ahead = timeline.future(count), timeline.length + np.arange(count, dtype=float)
        with np.errstate(all="ignore"):
            rows = self.predictor.future_rows(newdata, index, ahead)
            request = Request(rows, ahead[rows.kept], np.full(rows.n, np.nan), timeline.steps.astype(float))
            fit, variance = self.predictor.one_step(request)
        columns = normal_band(rows.spread(fit), rows.spread(variance) * self.scale, rate)
        return pd.DataFrame(columns, index if timeline.clock or newdata is None else rows.data.index)

    def plot(self) -> "Figure":
        """The standardised residuals over time, their ACF and PACF, and a normal QQ plot."""
        residuals = self.response.residual_series() / math.sqrt(self.scale)
        lags = min(max(int(10 * math.log10(len(residuals))), 2 * self._order.period), len(residuals) - 1)
        full, partial = acf(residuals, lags), pacf(residuals, lags)
        times, label = self._grid_times()
        return residual_panels(times, label, residuals, np.asarray(full)[1:], np.asarray(partial), full.band)

    def plot_fit(
        self, x: str | None = None, *, by: str | None = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """The series over time, with each value's prediction from those before it and the interval of that."""
        times, label = self._grid_times()
        if by is not None or x not in (None, label):
            raise ModelError("An arima fit is one series, which plot_fit draws against time. Leave out x and by.")
        fit, variance = self.response.one_step
        fit = np.where(variance > 0, fit, np.nan)
        predicted = normal_band(fit, self.scale * variance, check_alpha(alpha))
        on_grid = pd.DataFrame({name: self._timeline.on_grid(values) for name, values in predicted.items()}, times)
        figure, ax = one_panel(ax)
        title = f"One-step predictions from {self._order}, with {100 * (1 - alpha):g}% interval"
        draw_forecast(
            ax, times, self._timeline.on_grid(self.design.y), on_grid, (label, self.design.response_name, title)
        )
        return figure

    def plot_forecast(
        self, steps: int, newdata: object = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """The series, continued by `forecast` and its interval."""
        ahead = self.forecast(steps, newdata, alpha)
        ahead = ahead.set_axis(self._timeline.axis(self._timeline.length + np.arange(len(ahead)))[0])
        (figure, ax), (times, label) = one_panel(ax), self._grid_times()
        title = f"Forecast from {self._order}, with {100 * (1 - alpha):g}% interval"
        draw_forecast(
            ax, times, self._timeline.on_grid(self.design.y), ahead, (label, self.design.response_name, title)
        )
        return figure

    def equation(self, estimates: bool = False) -> Equation:
        """The model as mathematics, with B the step back in time."""
        k, response = self._order.count, (self.design.response_name, math_text(self.design.response_name))
        coef = self.parameters.estimates[:k] if estimates else None
        if len(self.parameters) == k:
            return Equation(*backshift_equation(self._order, coef, response))
        names: list[str | None] = [None] * self._has_mean + list(self.parameters.names[k + self._has_mean :])
        names[: self._has_drift] = ["time"] * self._has_drift
        regression = linear_equation(
            response, names, self.parameters.estimates[k:].tolist() if estimates else None, [("u", "u")]
        )
        return stacked(regression, backshift_equation(self._order, coef, ("u", "u")))

    # The contract

    @cached_property
    def predictor(self) -> SeriesPredictor:
        return SeriesPredictor(
            has_aliased=bool(self.parameters.aliased.any()),
            design=self.design,
            parameters=self.parameters,
            order=self._order,
            timeline=self._timeline,
            has_drift=self._has_drift,
        )

    @cached_property
    def response(self) -> SeriesResponse:
        return SeriesResponse(design=self.design, predictor=self.predictor, scale=self.scale)

    @property
    def assumptions(self) -> Assumptions:
        """Even blocks of rows would break the series at their joints, and so shrink the coefficients."""
        order = self._order
        own = (order, self._constant)
        return Assumptions(
            dependence="other",
            errors=(ErrorStructure("ARIMA order", own, partial(_contains, own), is_known=order.lost > 0),),
            tests="likelihood",
            likelihood_rows=self._terms_in_likelihood,
            serial_parameters=order.count,
            period=order.period if order.is_seasonal else None,
            from_the_past=bool(order.count or order.lost),
        )

    @property
    def abilities(self) -> tuple[object, ...]:
        return (Simulates(self.response.draw),)

    # Print-outs

    @property
    def _has_mean(self) -> bool:
        return self._constant == "intercept"

    @property
    def _has_drift(self) -> bool:
        return self._constant == "drift"

    @property
    def _model(self) -> str:
        is_centred = self._is_chosen and self.design.formula.intercept and not (self._constant or self._order.lost)
        return f"{self._order}{' with drift' * self._has_drift}{' with zero mean' * is_centred}"

    def _grid_times(self) -> tuple[Any, str]:
        """For a plot, the times from the first that is used to the last, and what to call them."""
        return self._timeline.axis(self._timeline.steps.min() + np.arange(self._timeline.span))

    def _brief_parts(self) -> Parts:
        llf, aic = (format_number(round(value, 2)) for value in (self.llf, self.aic))
        figures = f"sigma^2 estimated as {format_number(self.scale, 4)}:  log likelihood = {llf},  aic = {aic}"
        table: Parts = (
            [estimates_over_errors(self.parameters.names, self.parameters.estimates, self.parameters.se)]
            if self.parameters.names
            else []
        )
        chosen: Parts = [f"Chosen by KPSS and AICc: {self._model}", ""] if self._is_chosen else []
        return [*chosen, *table, "", figures]

    def _summary_parts(self) -> Parts:
        aicc, bic = (format_number(round(value, 2)) for value in (self.aicc, self.bic))
        clock, left = self._timeline.clock, self._terms_in_likelihood
        size = counted(self.nobs, "observation") + (f" ({left} after differencing)" if left < self.nobs else "")
        time = f"by {clock.label} in steps of {clock}" if clock else "in the order of the rows"
        gaps = self._timeline.span - self.nobs
        lines = [f"AICc = {aicc},  BIC = {bic}", f"{size}, {time}" + (f", {gaps} missing" if gaps else "")]
        if self.parameters.aliased.any():
            names = listing(np.array(self.parameters.names)[self.parameters.aliased])
            lines.append(f"Not defined because of singularities{' or differencing' * (left < self.nobs)}: {names}")
        return [*self._brief_parts(), "\n".join([*lines, *self._deleted()])]

    def _glance_figures(self) -> dict[str, Any]:
        return {"model": str(self._order), "aicc": self.aicc} | super()._glance_figures()


def _contains(outer: tuple[Order, str | None], inner: tuple[Order, str | None]) -> bool:
    """Whether one order and constant become the other for some values of the coefficients."""
    (big, constant), (small, own) = outer, inner
    same_period = big.period == small.period
    sides = [(small.p, small.P, big.p, big.P), (small.q, small.Q, big.q, big.Q)]
    has_lags = all(  # a long enough polynomial holds the product of a short one and a seasonal one
        p + seasonal * small.period <= most or (same_period and p <= most and seasonal <= most_seasonal)
        for p, seasonal, most, most_seasonal in sides
    )
    return (big.d, big.lost) == (small.d, small.lost) and big.D == small.D and has_lags and own in (None, constant)
