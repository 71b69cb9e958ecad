"""The response of a fit beside its fitted values: residuals, the noise about the mean, and new observations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_alpha, check_choice, warn
from modelkit.families.links import IDENTITY
from modelkit.formula.design import Design, Rows
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.distributions import critical_value
from modelkit.report.layouts import five_number_table, five_numbers
from modelkit.report.table import Table
from modelkit.results.predictor import Band, Predictor, symmetric_band

LossFunction: TypeAlias = Callable[[FloatArray, FloatArray], Any]  # of the observed and the predicted values


def squared_loss(observed: FloatArray, predicted: FloatArray) -> FloatArray:
    return (observed - predicted) ** 2


class Quartiles(NamedTuple):
    """The five numbers of the residuals. The least and the greatest are always exact."""

    numbers: FloatArray
    is_exact: bool = True

    def table(self, heading: str, **layout: Any) -> Table:
        marked = heading if self.is_exact else heading.replace(":", " (approximate quartiles):")
        return five_number_table(self.numbers, marked, **layout)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Response:
    """y = μ + noise in the fit's rows. The noise has the variance `scale` times `relative_variance(rows)`.

    Override `relative_variance` for a variance that changes from row to row in another way than by 1/weight.
    """

    design: Design
    predictor: Predictor
    scale: float

    # The fit's own rows

    @property
    def observed(self) -> FloatArray:
        return self.design.y

    @property
    def weights(self) -> FloatArray | None:
        return self.design.weights

    @property
    def counted(self) -> BoolArray:
        """The rows whose weight is not zero."""
        return np.ones(self.design.n, dtype=bool) if self.weights is None else self.weights > 0

    @cached_property
    def eta(self) -> FloatArray:
        return self.predictor.linear(self.design)

    @cached_property
    def mu(self) -> FloatArray:
        return self.eta if self.predictor.link is IDENTITY else self.predictor.link.inverse(self.eta)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of residuals that there are."""
        return ("response", "pearson")

    def residuals(self, kind: str = "response") -> FloatArray:
        raw = self._raw_residuals()
        if kind == "response":
            return raw
        with np.errstate(divide="ignore"):
            return np.asarray(raw / np.sqrt(self.relative_variance(self.design)))

    def _raw_residuals(self) -> FloatArray:
        return self.observed - self.mu

    @cached_property
    def quartiles(self) -> Quartiles:
        """Of the residuals that a summary shows."""
        return Quartiles(five_numbers(self.residuals("deviance" if "deviance" in self.kinds else "pearson")))

    def white_residuals(self) -> FloatArray:
        """Each row's residual (or NaN), such that the model makes them uncorrelated and alike in variance."""
        return np.where(self.counted, self.residuals("pearson"), np.nan)

    def residual_series(self, with_gaps: bool) -> FloatArray:
        """The white residuals in the order of time. `with_gaps` makes a NaN of a row that was dropped."""
        white, time = self.white_residuals(), self.design.inputs.get("time")
        if time is not None:
            white = white[np.argsort(time if isinstance(time, np.ndarray) else time.codes, kind="stable")]
        return self.design.spread(white) if time is None and with_gaps else white[~np.isnan(white)]

    def diagnostics(self) -> tuple[FloatArray, FloatArray]:
        """For the plot: residuals, and the same standardised, with NaN to leave a row out."""
        return self.residuals(), np.where(self.counted, self.residuals("pearson") / np.sqrt(self.scale), np.nan)

    @property
    def deviance_loss(self) -> tuple[str, LossFunction]:
        """The loss that the fit minimises, and the name of its mean."""
        return "mean deviance", squared_loss

    def draw_normal(self, rng: np.random.Generator) -> FloatArray:
        """The fitted means plus normal noise. A row of zero weight has no finite variance, and comes out NaN."""
        noise = rng.standard_normal(self.design.n) * np.sqrt(self.noise_variance(self.design))
        return np.where(self.counted, self.mu + noise, np.nan)

    # New observations

    def relative_variance(self, rows: Rows) -> FloatArray | float:
        if self.design.weights is None:
            return 1.0
        if rows is self.design:
            return 1 / self.design.weights
        warn("The fit is weighted; these prediction intervals are for new observations of weight 1.", "unit-weight")
        return 1.0

    def noise_variance(self, rows: Rows) -> FloatArray | float:
        """The variance of a new observation about its mean."""
        return self.scale * self.relative_variance(rows)

    def prediction_band(self, rows: Rows, alpha: float, on_link: bool) -> Band:
        """The interval for a new observation in each row."""
        eta, variance = self.predictor.moments(rows)
        se = np.sqrt(variance + self.noise_variance(rows))
        return symmetric_band(eta, se, critical_value(alpha, self.predictor.df))

    def band(self, rows: Rows, kind: str, alpha: float, on_link: bool = False) -> Band:
        find = self.predictor.band if kind == "confidence" else self.prediction_band
        return find(rows, alpha, on_link)

    # The same for users: checked, and on the rows' labels

    def predict(self, newdata: object, scale: str) -> "pd.Series[Any]":
        predictor, further = self.predictor, self.predictor.further
        scale, rows = check_choice("scale", scale, ("response", "link", *further)), predictor.read(self.design, newdata)
        with np.errstate(all="ignore"):
            if scale in further:
                return by_row(rows, further[scale].linear(rows))
            if rows is self.design:
                return by_row(rows, self.eta if scale == "link" else self.mu)
            return by_row(rows, predictor.linear(rows) if scale == "link" else predictor.mean(rows))

    def predict_interval(self, newdata: object, kind: str, alpha: float, scale: str) -> pd.DataFrame:
        kind, alpha = check_choice("kind", kind, ("confidence", "prediction")), check_alpha(alpha)
        further = self.predictor.further
        scale, rows = (
            check_choice("scale", scale, ("response", "link", *further)),
            self.predictor.read(self.design, newdata),
        )
        if scale in further and kind == "prediction":
            raise on_its_own_scale()
        with np.errstate(all="ignore"):
            band = (
                further[scale].band(rows, alpha) if scale in further else self.band(rows, kind, alpha, scale == "link")
            )
            return frame_by_row(rows, band)


def on_its_own_scale() -> ModelError:
    return ModelError("A new observation has an interval only on its own scale. Use scale='response'.")


def by_row(rows: Rows, values: FloatArray, name: str | None = None) -> "pd.Series[Any]":
    """Values for a fit's own rows on their labels; for new rows, one for each row given, NaN where it is incomplete."""
    if isinstance(rows, Design):
        return pd.Series(values, rows.index, name=name, copy=True)
    return pd.Series(rows.spread(values), rows.data.index, name=name)


def frame_by_row(rows: Rows, columns: dict[str, FloatArray]) -> pd.DataFrame:
    series = [by_row(rows, values) for values in columns.values()]
    return pd.DataFrame(np.column_stack(series), series[0].index, list(columns))
