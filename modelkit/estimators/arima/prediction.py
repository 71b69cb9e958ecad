"""Each value of a series predicted from those before it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, counted, listing, warn
from modelkit.estimators.arima.timeline import Timeline
from modelkit.formula.design import Design, Rows
from modelkit.formula.evaluate import Evaluator
from modelkit.formula.frame import Frame
from modelkit.formula.nodes import names_in
from modelkit.formula.recipe import as_numbers
from modelkit.numerics import arma
from modelkit.numerics.arma_gaps import Gaps
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.distributions import critical_value
from modelkit.numerics.optimise import jacobian
from modelkit.results.parameters import Parameters
from modelkit.results.predictor import Band, Predictor, symmetric_band
from modelkit.results.response import Response
from modelkit.timeseries.order import Order


class Request(NamedTuple):
    """Rows to predict, and the values to predict them from."""

    rows: Rows
    steps: FloatArray  # of those rows; NaN where the time is missing
    y: FloatArray  # their responses; NaN where unknown
    history: FloatArray  # the step of each of the fit's own rows; NaN to leave it out


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SeriesPredictor(Predictor):
    """The linear predictor is Xβ alone, and the mean adds what the past says of the error. So this holds the series."""

    design: Design
    parameters: Parameters
    order: Order
    timeline: Timeline
    has_drift: bool

    def read(self, design: Design, newdata: object) -> Rows:
        if isinstance(newdata, int):
            raise ModelError(f"predict takes rows of data. For the next {newdata} values, call forecast({newdata}).")
        return super().read(design, newdata)

    def linear(self, rows: Rows) -> FloatArray:
        return self._regression(rows, self.parameters.values)

    def moments(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        return self.linear(rows), np.square(self._regression(rows, self.parameters.cov.root)).sum(axis=1)

    def mean(self, rows: Rows) -> FloatArray:
        return self.one_step(self.request(rows))[0]

    def band(self, rows: Rows, alpha: float, on_link: bool = False) -> Band:
        request = self.request(rows)
        return normal_band(self.one_step(request)[0], self._estimation_variance(request), alpha)

    @cached_property
    def _own_regression(self) -> FloatArray:
        return self.linear(self.design)

    def _mean_at(self, request: Request) -> FloatArray:
        return self._regression(request.rows, self.parameters.values, request.steps)

    def _regression(self, rows: Rows, values: FloatArray, steps: FloatArray | None = None) -> FloatArray:
        """The regressors and the drift, times `values`, which have one row for each coefficient.

        An intercept that is differenced away may be anything; the one that centres Xβ saves digits.
        """
        k, matrix = self.order.count, self.design.matrix
        own = values[k + self.has_drift :]
        total = rows.matrix @ (own if len(own) == matrix.p else np.concatenate([-matrix.shift[None, 1:] @ own, own]))
        if not self.has_drift:
            return total
        steps = self.request(rows).steps if steps is None else steps
        return np.asarray(total + np.multiply.outer(steps, values[k]))

    def request(self, rows: Rows) -> Request:
        design, clock, own = self.design, self.timeline.clock, self.timeline.steps.astype(float)
        if rows is design:
            return Request(rows, own, design.y, np.full(design.n, np.nan))
        y = self._new_response(rows)
        if clock is None:
            if y is None:
                raise ModelError(
                    f"predict gives each row's prediction from the rows before it, so newdata needs the response "
                    f"{design.response_name}. For the future, call forecast(steps, newdata)."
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

    def future_rows(self, newdata: object, index: "pd.Index[Any]", ahead: FloatArray) -> Rows:
        clock = self.timeline.clock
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
        return self.read(self.design, data)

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
        span, depth = int(np.ptp(times)) + 1, self.order.reach + self.order.lost + 1
        require_memory(span * (30 * depth + 5 * new.shape[1]), f"Prediction over {span:,} steps", "Check the times.")
        observed, at = np.zeros(span, dtype=bool), times[: timed.sum()] - times.min()
        observed[sources - times.min()] = True
        gaps, values = Gaps.of(observed, self.order.differencing()), np.vstack([own[used], new[known]])
        filled = gaps.filled(values[np.argsort(sources)]) if len(values) else np.zeros((span, new.shape[1]))
        try:
            errors, spreads = gaps.errors(*self.order.multiplied_out(coef), filled)
        except np.linalg.LinAlgError:
            raise ModelError(f"{self.order} loses all its digits over {span:,} steps. Predict less far.") from None
        is_defined = np.where(gaps.predictable | observed, 1, np.nan)[at]
        predictions[timed], variances[timed] = (filled - errors)[at] * is_defined[:, None], spreads[at] * is_defined
        return [predictions, variances]

    def one_step(self, request: Request) -> tuple[FloatArray, FloatArray]:
        """The predictions, and the variance of their errors for σ² = 1."""
        mean = self._mean_at(request)
        own, new = (self.design.y - self._own_regression)[:, None], (request.y - mean)[:, None]
        predictions, variances = self._filtered(request, self.parameters.estimates[: self.order.count], own, new)
        if unknown := int(np.isnan(variances[~np.isnan(request.steps)]).sum()):
            warn(
                f"No earlier value fixes the level in {counted(unknown, 'row')}, so the prediction there is NaN.",
                "not-estimable",
            )
        return mean + predictions[:, 0], variances

    def _estimation_variance(self, request: Request) -> FloatArray:
        """The variance that the estimates give the predictions, by the delta method."""
        k, root = self.order.count, self.parameters.cov.root
        own, new = self._regression(self.design, root), self._regression(request.rows, root, request.steps)
        changes = new - self._filtered(request, self.parameters.estimates[:k], own, new)[0]
        if k:
            own = (self.design.y - self._own_regression)[:, None]
            new = (request.y - self._mean_at(request))[:, None]
            peak, coef = self.order.to_half_free(self.parameters.estimates[:k]), self.order.from_half_free
            slopes = jacobian(lambda point: self._filtered(request, coef(point), own, new)[0][:, 0], peak)
            changes += slopes @ np.linalg.solve(jacobian(coef, peak), root[:k])
        return np.asarray(np.square(changes).sum(axis=1))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SeriesResponse(Response):
    """The fitted values are one-step predictions. A value that differencing uses up stands for itself."""

    predictor: SeriesPredictor

    @cached_property
    def one_step(self) -> tuple[FloatArray, FloatArray]:
        """The predictions, and the variance of their errors for σ² = 1."""
        return self.predictor.one_step(self.predictor.request(self.design))

    @cached_property
    def mu(self) -> FloatArray:
        fit, variance = self.one_step
        return np.where(variance > 0, fit, self.observed)

    def residuals(self, kind: str = "response") -> FloatArray:
        raw, variance = self.observed - self.mu, self.one_step[1]
        return raw if kind == "response" else raw / np.sqrt(np.where(variance > 0, variance, 1))

    def white_residuals(self) -> FloatArray:
        return np.where(self.one_step[1] > 0, self.residuals("pearson"), np.nan)

    def residual_series(self, with_gaps: bool = True) -> FloatArray:
        return self.predictor.timeline.on_grid(self.white_residuals())

    def prediction_band(self, rows: Rows, alpha: float, on_link: bool) -> Band:
        fit, variance = self.predictor.one_step(self.predictor.request(rows))
        return normal_band(fit, self.scale * variance, alpha)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """The values that differencing uses up stay as they are."""
        order, timeline = self.predictor.order, self.predictor.timeline
        deviations = timeline.on_grid(self.design.y - self.eta)
        gaps = Gaps.of(~np.isnan(deviations), order.differencing())
        start = gaps.filled(deviations[gaps.observed, None])[: order.lost, 0]
        noise = math.sqrt(self.scale) * rng.standard_normal(timeline.span - order.lost)
        differences = arma.colour(*order.multiplied_out(self.predictor.parameters.estimates[: order.count]), noise)
        path = arma.recursive_sum(gaps.differencing, np.append(arma.moving_sum(-gaps.differencing, start), differences))
        return np.asarray(self.eta + path[timeline.steps - timeline.steps.min()])


def normal_band(fit: FloatArray, variance: FloatArray, alpha: float) -> Band:
    return symmetric_band(fit, np.sqrt(variance), critical_value(alpha, math.inf))
