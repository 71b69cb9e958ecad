"""A fitted ARIMA model: one-step predictions, forecasts and the summary."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_alpha, check_choice, check_count, counted, listing, warn
from modelkit.estimators.arima.report import backshift_equation, estimates_over_errors, stacked
from modelkit.estimators.arima.timeline import Timeline
from modelkit.formula.design import Rows
from modelkit.formula.evaluate import Evaluator
from modelkit.formula.frame import Frame
from modelkit.formula.nodes import names_in
from modelkit.formula.recipe import as_numbers
from modelkit.numerics import arma
from modelkit.numerics.arma_gaps import Gaps
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.distributions import critical_value
from modelkit.numerics.optimise import jacobian
from modelkit.plots.series import draw_forecast, residual_panels
from modelkit.plots.style import one_panel
from modelkit.report.equation import Equation, linear_equation, math_text
from modelkit.report.numbers import format_number
from modelkit.results.base import Likelihood, Parts
from modelkit.results.regression import RegressionResults
from modelkit.timeseries.correlogram import acf, pacf
from modelkit.timeseries.estimation import corrected_aic
from modelkit.timeseries.order import Order

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Request(NamedTuple):
    """Rows to predict, and the values to predict them from."""

    rows: Rows
    steps: FloatArray  # of those rows; NaN where the time is missing
    y: FloatArray  # their responses; NaN where unknown
    history: FloatArray  # the step of each of the fit's own rows; NaN to leave it out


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
        return self._rank + 1

    @property
    def aicc(self) -> float:
        """AIC + 2k(k + 1)/(n − k − 1), where n counts the values that are left after differencing."""
        return corrected_aic(self.llf, self.n_params, self._bic_rows)

    def predict(self, newdata: object = None, scale: str = "response") -> "pd.Series[Any]":
        """Each row's prediction from the values before it. For the future, see `forecast`.

        With `time`, the rows of `newdata` join the fitted series at their times. Without, they are a series of their
        own, and so need the response. A value that differencing uses up stands for itself.
        """
        check_choice("scale", scale, ("response", "link"))
        rows = self._rows(newdata)
        with np.errstate(all="ignore"):
            return self._by_row(self._mu if rows is self.design else self._one_step(self._request(rows))[0], rows)

    def forecast(self, steps: int, newdata: object = None, alpha: float = 0.05) -> pd.DataFrame:
        """The next `steps` values, in columns `fit`, `se`, `lwr` and `upr`. As in R, the estimates count as known.

        newdata: the regressors, with one row for each step; not needed if they depend on `time` alone.
        """
        count, rate, timeline = check_count("steps", steps), check_alpha(alpha), self._timeline
        require_memory(100 * count, f"A forecast of {count:,} steps", "Ask for fewer.")
        index, ahead = timeline.future(count), timeline.length + np.arange(count, dtype=float)
        with np.errstate(all="ignore"):
            rows = self._future_rows(newdata, index, ahead)
            request = Request(rows, ahead[rows.kept], np.full(rows.n, np.nan), timeline.steps.astype(float))
            fit, variance = self._one_step(request)
        columns = _with_bounds(rows.spread(fit), np.sqrt(rows.spread(variance) * self.scale), rate)
        return pd.DataFrame(columns, index if timeline.clock or newdata is None else rows.data.index)

    def plot(self) -> "Figure":
        """The standardised residuals over time, their ACF and PACF, and a normal QQ plot."""
        residuals = self._residual_series() / math.sqrt(self.scale)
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
        fit, variance = self._own_steps
        fit = np.where(variance > 0, fit, np.nan)
        predicted = _with_bounds(fit, np.sqrt(self.scale * variance), check_alpha(alpha))
        on_grid = pd.DataFrame({name: self._timeline.on_grid(values) for name, values in predicted.items()}, times)
        figure, ax = one_panel(ax)
        title = f"One-step predictions from {self._order}, with {100 * (1 - alpha):g}% interval"
        draw_forecast(ax, times, self._timeline.on_grid(self.design.y), on_grid, (label, self._response_name, title))
        return figure

    def plot_forecast(
        self, steps: int, newdata: object = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """The series, continued by `forecast` and its interval."""
        ahead = self.forecast(steps, newdata, alpha)
        ahead = ahead.set_axis(self._timeline.axis(self._timeline.length + np.arange(len(ahead)))[0])
        (figure, ax), (times, label) = one_panel(ax), self._grid_times()
        title = f"Forecast from {self._order}, with {100 * (1 - alpha):g}% interval"
        draw_forecast(ax, times, self._timeline.on_grid(self.design.y), ahead, (label, self._response_name, title))
        return figure

    def equation(self, estimates: bool = False) -> Equation:
        """The model as mathematics, with B the step back in time."""
        k, response = self._order.count, (self._response_name, math_text(self._response_name))
        coef = self._coef[:k] if estimates else None
        if len(self._coef) == k:
            return Equation(*backshift_equation(self._order, coef, response))
        names: list[str | None] = [None] * self._has_mean + list(self._names[k + self._has_mean :])
        names[: self._has_drift] = ["time"] * self._has_drift
        regression = linear_equation(response, names, self._coef[k:].tolist() if estimates else None, [("u", "u")])
        return stacked(regression, backshift_equation(self._order, coef, ("u", "u")))

    # Prediction

    def _rows(self, newdata: object) -> Rows:
        if isinstance(newdata, int):
            raise ModelError(f"predict takes rows of data. For the next {newdata} values, call forecast({newdata}).")
        return super()._rows(newdata)

    def _linear_predictor(self, rows: Rows) -> FloatArray:
        """Xβ alone."""
        if rows is not self.design and self._aliased.any():
            self._warn_if_not_estimable(rows)
        return self._regression(rows, np.nan_to_num(self._coef))

    def _predictor_variance(self, rows: Rows) -> FloatArray:
        return np.asarray(np.square(self._regression(rows, self._cov.root)).sum(axis=1))

    def _regression(self, rows: Rows, values: FloatArray, steps: FloatArray | None = None) -> FloatArray:
        """The regressors and the drift, times `values`, which have one row for each coefficient.

        An intercept that is differenced away may be anything; the one that centres Xβ saves digits.
        """
        k, matrix = self._order.count, self.design.matrix
        own = values[k + self._has_drift :]
        total = rows.matrix @ (own if len(own) == matrix.p else np.concatenate([-matrix.shift[None, 1:] @ own, own]))
        if not self._has_drift:
            return total
        steps = self._request(rows).steps if steps is None else steps
        return np.asarray(total + np.multiply.outer(steps, values[k]))

    def _mean_at(self, request: Request) -> FloatArray:
        if request.rows is not self.design and self._aliased.any():
            self._warn_if_not_estimable(request.rows)
        return self._regression(request.rows, np.nan_to_num(self._coef), request.steps)

    def _request(self, rows: Rows) -> Request:
        design, clock, own = self.design, self._timeline.clock, self._timeline.steps.astype(float)
        if rows is design:
            return Request(rows, own, design.y, np.full(design.n, np.nan))
        y = self._new_response(rows)
        if clock is None:
            if y is None:
                raise ModelError(
                    f"predict gives each row's prediction from the rows before it, so newdata needs the response "
                    f"{self._response_name}. For the future, call forecast(steps, newdata)."
                )
            return Request(rows, rows.positions.astype(float), y, np.full(design.n, np.nan))
        if clock.name != clock.label:
            raise ModelError("time was given as an array, so new data has none. Name a column, or call forecast.")
        steps = clock.steps(rows.data)[rows.kept]
        if y is None:
            return Request(rows, steps, np.full(rows.n, np.nan), own)
        return Request(rows, steps, y, np.where(np.isin(own, steps), np.nan, own))

    def _new_response(self, rows: Rows) -> FloatArray | None:
        design, response = self.design, self.design.formula.response
        assert response is not None
        if not all(name in rows.data for name in names_in(response) if name in design.data.columns):
            return None
        value = Evaluator(rows.data, design.recipe.functions, design.memories).variable(response)
        y = as_numbers(f"The response {response}", str(response), value)[rows.kept]
        if np.isinf(y).any():
            raise ModelError(f"{response} is infinite in the new data. Set such values to NaN, which leaves a gap.")
        return y

    def _future_rows(self, newdata: object, index: "pd.Index[Any]", ahead: FloatArray) -> Rows:
        clock = self._timeline.clock
        data = Frame.of(pd.DataFrame(index=index) if newdata is None else newdata)
        if len(data) != len(index):
            raise ModelError(f"newdata needs one row for each of the {counted(len(index), 'step')}, not {len(data)}.")
        if clock and clock.name not in data:
            data.attach(clock.name, index, "time")
        elif clock and not np.array_equal(clock.steps(data), ahead):
            raise ModelError(
                f"In newdata, {clock.name} must run from {index[0]} to {index[-1]} in steps of {clock}. "
                "For other times, call predict_interval(newdata, kind='prediction')."
            )
        needed = [name for node in self.design.formula.variables.values() for name in names_in(node)]
        if newdata is None and (absent := [n for n in needed if n in self.design.data.columns and n not in data]):
            raise ModelError(
                f"A forecast needs the future values of {listing(dict.fromkeys(absent))}: "
                "forecast(steps, newdata), with one row for each step."
            )
        return self.design.new_rows(data)

    def _filtered(self, request: Request, coef: FloatArray, own: FloatArray, new: FloatArray) -> list[FloatArray]:
        """Predict columns at the requested rows from their known past: `own` in the fit's rows, `new` in those.

        Returns the predictions, and the variance of their errors for σ² = 1.
        """
        timed, used = ~np.isnan(request.steps), ~np.isnan(request.history)
        known = timed & ~np.isnan(request.y)
        sources = np.append(request.history[used], request.steps[known]).astype(int)
        predictions, variances = np.full(new.shape, np.nan), np.full(len(new), np.nan)
        if not timed.any():
            return [predictions, variances]
        times = np.append(request.steps[timed].astype(int), sources)
        span, depth = int(np.ptp(times)) + 1, self._order.reach + self._order.lost + 1
        require_memory(span * (30 * depth + 5 * new.shape[1]), f"Prediction over {span:,} steps", "Check the times.")
        observed, at = np.zeros(span, dtype=bool), times[: timed.sum()] - times.min()
        observed[sources - times.min()] = True
        gaps, values = Gaps.of(observed, self._order.differencing()), np.vstack([own[used], new[known]])
        filled = gaps.filled(values[np.argsort(sources)]) if len(values) else np.zeros((span, new.shape[1]))
        try:
            errors, spreads = gaps.errors(*self._order.multiplied_out(coef), filled)
        except np.linalg.LinAlgError:
            raise ModelError(f"{self._order} loses all its digits over {span:,} steps. Predict less far.") from None
        is_defined = np.where(gaps.predictable | observed, 1, np.nan)[at]
        predictions[timed], variances[timed] = (filled - errors)[at] * is_defined[:, None], spreads[at] * is_defined
        return [predictions, variances]

    def _one_step(self, request: Request) -> tuple[FloatArray, FloatArray]:
        """The predictions, and the variance of their errors for σ² = 1."""
        mean = self._mean_at(request)
        own, new = (self.design.y - self._eta)[:, None], (request.y - mean)[:, None]
        predictions, variances = self._filtered(request, self._coef[: self._order.count], own, new)
        if unknown := int(np.isnan(variances[~np.isnan(request.steps)]).sum()):
            warn(f"No earlier value fixes the level in {counted(unknown, 'row')}, so the prediction there is NaN.")
        return mean + predictions[:, 0], variances

    def _estimation_variance(self, request: Request) -> FloatArray:
        """The variance that the estimates give the predictions, by the delta method."""
        k, root = self._order.count, self._cov.root
        own, new = self._regression(self.design, root), self._regression(request.rows, root, request.steps)
        changes = new - self._filtered(request, self._coef[:k], own, new)[0]
        if k:
            own = (self.design.y - self._eta)[:, None]
            new = (request.y - self._mean_at(request))[:, None]
            peak, coef = self._order.to_half_free(self._coef[:k]), self._order.from_half_free
            slopes = jacobian(lambda point: self._filtered(request, coef(point), own, new)[0][:, 0], peak)
            changes += slopes @ np.linalg.solve(jacobian(coef, peak), root[:k])
        return np.asarray(np.square(changes).sum(axis=1))

    def _interval(self, rows: Rows, kind: str, alpha: float, on_link: bool) -> dict[str, FloatArray]:
        request = self._request(rows)
        fit, variance = self._one_step(request)
        variance = self.scale * variance if kind == "prediction" else self._estimation_variance(request)
        return _with_bounds(fit, np.sqrt(variance), alpha)

    @cached_property
    def _own_steps(self) -> tuple[FloatArray, FloatArray]:
        return self._one_step(self._request(self.design))

    @cached_property
    def _mu(self) -> FloatArray:
        fit, variance = self._own_steps
        return np.where(variance > 0, fit, self.design.y)

    def _residuals(self, kind: str) -> FloatArray:
        raw, variance = self.design.y - self._mu, self._own_steps[1]
        return raw if kind == "response" else raw / np.sqrt(np.where(variance > 0, variance, 1))

    def _white_residuals(self) -> FloatArray:
        return np.where(self._own_steps[1] > 0, self._residuals("pearson"), np.nan)

    def _residual_series(self) -> FloatArray:
        return self._timeline.on_grid(self._white_residuals())

    def _draw(self, rng: np.random.Generator) -> FloatArray:
        """The values that differencing uses up stay as they are."""
        order, timeline = self._order, self._timeline
        deviations = timeline.on_grid(self.design.y - self._eta)
        gaps = Gaps.of(~np.isnan(deviations), order.differencing())
        start = gaps.filled(deviations[gaps.observed, None])[: order.lost, 0]
        noise = math.sqrt(self.scale) * rng.standard_normal(timeline.span - order.lost)
        differences = arma.colour(*order.multiplied_out(self._coef[: order.count]), noise)
        path = arma.recursive_sum(gaps.differencing, np.append(arma.moving_sum(-gaps.differencing, start), differences))
        return np.asarray(self._eta + path[timeline.steps - timeline.steps.min()])

    # What the base classes ask for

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

    @property
    def _names(self) -> list[str]:
        regressors = self.design.names[int(self.design.formula.intercept) :]
        return [*self._order.names, *filter(None, [self._constant]), *regressors]

    @property
    def _test_df(self) -> float:
        return math.inf

    @property
    def _bic_rows(self) -> int:
        return self._terms_in_likelihood

    @property
    def _serial_parameters(self) -> int:
        return self._order.count

    @property
    def _dependence(self) -> Literal["other"]:
        """Even blocks of rows would break the series at their joints, and so shrink the coefficients."""
        return "other"

    def _grid_times(self) -> tuple[Any, str]:
        """For a plot, the times from the first that is used to the last, and what to call them."""
        return self._timeline.axis(self._timeline.steps.min() + np.arange(self._timeline.span))

    def _brief_parts(self) -> Parts:
        llf, aic = (format_number(round(value, 2)) for value in (self.llf, self.aic))
        figures = f"sigma^2 estimated as {format_number(self.scale, 4)}:  log likelihood = {llf},  aic = {aic}"
        table: Parts = [estimates_over_errors(self._names, self._coef, self._inference[0])] if self._names else []
        chosen: Parts = [f"Chosen by KPSS and AICc: {self._model}", ""] if self._is_chosen else []
        return [*chosen, *table, "", figures]

    def _summary_parts(self) -> Parts:
        aicc, bic = (format_number(round(value, 2)) for value in (self.aicc, self.bic))
        clock, left = self._timeline.clock, self._terms_in_likelihood
        size = counted(self.nobs, "observation") + (f" ({left} after differencing)" if left < self.nobs else "")
        time = f"by {clock.label} in steps of {clock}" if clock else "in the order of the rows"
        gaps = self._timeline.span - self.nobs
        lines = [f"AICc = {aicc},  BIC = {bic}", f"{size}, {time}" + (f", {gaps} missing" if gaps else "")]
        if self._aliased.any():
            names = listing(np.array(self._names)[self._aliased])
            lines.append(f"Not defined because of singularities{' or differencing' * (left < self.nobs)}: {names}")
        return [*self._brief_parts(), "\n".join([*lines, *self._deleted()])]

    def _glance_figures(self) -> dict[str, Any]:
        return {"model": str(self._order), "aicc": self.aicc} | super()._glance_figures()


def _with_bounds(fit: FloatArray, se: FloatArray, alpha: float) -> dict[str, FloatArray]:
    margin = critical_value(alpha, math.inf) * se
    return {"fit": fit, "se": se, "lwr": fit - margin, "upr": fit + margin}
