"""The residuals and the noise of a fit whose errors are correlated, or unequal in variance."""

from dataclasses import dataclass

import numpy as np

from modelkit.errors import warn
from modelkit.estimators.gls.likelihood import ErrorCovariance, ErrorModel
from modelkit.formula.design import Rows
from modelkit.formula.frame import as_floats
from modelkit.numerics.arrays import FloatArray
from modelkit.results.response import Response
from modelkit.variance import ByGroup, Covariate


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GlsResponse(Response):
    """Var ε = σ²W, where W is `errors`, which the `structure` gives at the parameters `free`."""

    structure: ErrorModel
    free: FloatArray
    errors: ErrorCovariance
    sigma: float  # the σ that goes with `errors`, whose spread is centred

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("response", "pearson", "normalized")

    def residuals(self, kind: str = "response") -> FloatArray:
        raw, errors = self.observed - self.mu, self.errors
        if kind == "normalized":
            return errors.unsorted(errors.whiten(raw[errors.order, None])[0][:, 0]) / self.sigma
        return raw if kind == "response" else raw / (self.sigma * errors.deviations)

    def white_residuals(self) -> FloatArray:
        return self.residuals("normalized")

    def diagnostics(self) -> tuple[FloatArray, FloatArray]:
        return self.residuals(), self.white_residuals()

    def draw(self, rng: np.random.Generator) -> FloatArray:
        errors = self.errors
        return self.mu + self.sigma * errors.deviations * errors.unsorted(errors.root.draw(rng, self.design.n)[:, 0])

    def noise_variance(self, rows: Rows) -> FloatArray | float:
        """A new observation is independent of the data, as in a new group."""
        if rows is self.design:
            return (self.sigma * self.errors.deviations) ** 2
        if self.structure.variance is not None:
            log_spread = self.structure.variance.at(self.structure.split(self.free)[1], self._covariate(rows))
            return np.asarray((self.sigma * np.exp(log_spread)) ** 2)
        spread = self.errors.deviations
        if np.ptp(spread) <= 1e-12 * spread[0]:
            return float(self.sigma * spread[0]) ** 2
        warn(
            "The rows of cov differ in variance; these prediction intervals are for new observations with W = 1.",
            "unit-weight",
        )
        return self.scale

    def _covariate(self, rows: Rows) -> Covariate:
        """The variance function's argument on new rows. Only a prediction interval needs it."""
        assert self.structure.function is not None
        name = self.structure.function.column
        if name is None:
            return self.predictor.linear(rows)
        rows.data.conform(self.design.data, [name])
        column = rows.data[name][rows.kept]
        if isinstance(self.structure.function, ByGroup):
            return rows.data.labels(name)[rows.kept]
        return as_floats(column) if isinstance(column, np.ndarray) else column.mapped([0, 1])
