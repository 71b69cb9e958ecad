"""A fit by generalised least squares, with nlme's print-outs."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from modelkit.correlation.serial import Serial
from modelkit.correlation.structures import Unstructured
from modelkit.correlation.whitening import TriangularRoot
from modelkit.errors import ModelError, check_alpha, warn
from modelkit.estimators.gls.intervals import exact_interval, parameter_intervals
from modelkit.estimators.gls.likelihood import ErrorCovariance, ErrorModel, GlsProfile
from modelkit.estimators.gls.tables import criteria_table, lower_triangle, t_table
from modelkit.formula.design import Rows
from modelkit.formula.frame import as_floats
from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import BLUE, GREY, label_axes, reference_line
from modelkit.report.layouts import named_values
from modelkit.report.numbers import format_number
from modelkit.results.base import Likelihood, Parts
from modelkit.results.regression import RegressionResults
from modelkit.variance import ByGroup, Covariate, Variance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHOD_NAMES = {"REML": "REML", "ML": "maximum likelihood", "twostep": "the two-step method", "prais": "Prais-Winsten"}
MOST_CORRELATIONS = 12  # coefficients whose correlations the summary prints


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GlsResults(RegressionResults):
    """y = Xβ + offset + ε with Var ε = σ²W, where σ² is `scale`.

    `residuals("pearson")` are divided by each row's standard deviation; `residuals("normalized")` are whitened too, so
    that they are independent and standard normal if the model is right.
    """

    deviance: float  # e'W⁻¹e
    _method: str
    _variance: Variance | None
    _is_known: bool
    _structure: ErrorModel
    _free: FloatArray
    _errors: ErrorCovariance
    _sigma: float  # the σ that goes with `_errors`, whose spread is centred

    @property
    def correlation_params(self) -> "pd.Series[Any]":
        """The estimated correlation parameters, under nlme's names."""
        structure = self._structure
        return pd.Series(structure.split(structure.natural(self._free))[0], structure.correlation_names)

    @property
    def variance_params(self) -> "pd.Series[Any]":
        """The variance function's exponent, or the ratio of each later level's standard deviation to the first's."""
        structure = self._structure
        return pd.Series(structure.split(structure.natural(self._free))[1], structure.variance_names)

    def augment(self) -> pd.DataFrame:
        """The rows and columns that were used, with `fitted`, `resid` and the `normalized` residuals."""
        return super().augment().drop(columns=["(cov)"] if self._has_matrix else [])

    def plot(self) -> "Figure":
        """Diagnostic panels of the normalised residuals; for a series, with their autocorrelations."""
        figure = super().plot()
        for ax in figure.axes:
            ax.locator_params("x", nbins=6)
        if isinstance(self._structure.correlation, Serial):
            self._draw_autocorrelations(figure.axes[3])
        return figure

    @property
    def _has_matrix(self) -> bool:
        return isinstance(self._errors.root, TriangularRoot)

    # Rows

    @property
    def _residual_kinds(self) -> tuple[str, ...]:
        return ("response", "pearson", "normalized")

    def _residuals(self, kind: str) -> FloatArray:
        raw, errors = self._observed - self._mu, self._errors
        if kind == "normalized":
            return errors.unsorted(errors.whiten(raw[errors.order, None])[0][:, 0]) / self._sigma
        return raw if kind == "response" else raw / (self._sigma * errors.deviations)

    def _white_residuals(self) -> FloatArray:
        return self._residuals("normalized")

    def _diagnostics(self) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        return self._residuals("response"), self._white_residuals(), None

    def _row_figures(self) -> dict[str, Any]:
        return super()._row_figures() | {"normalized": self._white_residuals()}

    def _draw(self, rng: np.random.Generator) -> FloatArray:
        errors = self._errors
        return self._mu + self._sigma * errors.deviations * errors.unsorted(errors.root.draw(rng, self.design.n)[:, 0])

    def _noise_variance(self, rows: Rows) -> FloatArray | float:
        """A new observation is independent of the data, as in a new group."""
        if rows is self.design:
            return (self._sigma * self._errors.deviations) ** 2
        if self._structure.variance is not None:
            log_spread = self._structure.variance.at(self._structure.split(self._free)[1], self._covariate(rows))
            return np.asarray((self._sigma * np.exp(log_spread)) ** 2)
        spread = self._errors.deviations
        if np.ptp(spread) <= 1e-12 * spread[0]:
            return float(self._sigma * spread[0]) ** 2
        warn("The rows of cov differ in variance; these prediction intervals are for new observations with W = 1.")
        return self.scale

    def _covariate(self, rows: Rows) -> Covariate:
        """The variance function's argument on new rows. Only a prediction interval needs it."""
        assert self._variance is not None
        name = self._variance.column
        if name is None:
            return self._linear_predictor(rows)
        rows.data.conform(self.design.data, [name])
        column = rows.data[name][rows.kept]
        if isinstance(self._variance, ByGroup):
            return rows.data.labels(name)[rows.kept]
        return as_floats(column) if isinstance(column, np.ndarray) else column.mapped([0, 1])

    def _draw_autocorrelations(self, ax: "Axes") -> None:
        panel = self._structure.panel
        lags = np.arange(1, min(panel.largest, int(10 * math.log10(panel.n)), 31))
        ax.clear()
        for kind, colour, side in (("pearson", GREY, -0.2), ("normalized", BLUE, 0.2)):
            residuals = self._residuals(kind)[panel.order]
            products = np.array(
                [(residuals[lag:] * residuals[:-lag])[panel.position[lag:] >= lag].mean() for lag in lags]
            )
            label = "Pearson" if kind == "pearson" else "Normalised"
            ax.bar(lags + side, products / np.mean(residuals**2), 0.4, color=colour, label=label)
        bound = 1.96 / np.sqrt(panel.n - np.cumsum(np.bincount(panel.position))[: len(lags)])
        ax.plot(lags, bound, lags, -bound, color=BLUE, linestyle="--", linewidth=0.8)
        reference_line(ax)
        ax.locator_params("x", integer=True)
        ax.legend(frameon=False, fontsize="small")
        label_axes(ax, "Lag, in rows", "Autocorrelation", "Residual autocorrelation")

    # What functions of fits ask

    @property
    def _tested_by(self) -> str:
        return "squares" if self._is_known else super()._tested_by

    @property
    def _wald_headers(self) -> tuple[str, str, str]:
        return ("numDF", "F-value", "p-value")

    @property
    def _serial_parameters(self) -> int:
        return len(self._structure.correlation_names) if isinstance(self._structure.correlation, Serial) else 0

    @property
    def _dependence(self) -> Literal["none", "clusters", "series", "other"]:
        if self._has_matrix:
            return "other"
        return "series" if self._serial_parameters and not self._clusters else super()._dependence

    # Print-outs

    def _glance_figures(self) -> dict[str, Any]:
        return {"deviance": self.deviance} | super()._glance_figures()

    def _heading_parts(self) -> Parts:
        if self._is_known:
            by = " by maximum likelihood" if self._method == "ML" else ""
            return [f"Generalized least squares fit{by}, with a known covariance"]
        return [f"Generalized least squares fit by {METHOD_NAMES[self._method]}"]

    def _summary_parts(self) -> Parts:
        quartiles = np.quantile(self._residuals("pearson"), np.linspace(0, 1, 5))
        residuals = named_values(["Min", "Q1", "Med", "Q3", "Max"], quartiles, heading="Standardized residuals:")
        structure = self._structure_parts()
        top = [*self._heading_parts(), "", *structure, *([""] if structure else [])]
        return [*top, *self._coefficient_parts(), "", residuals, "", self._footer()]

    def _brief_parts(self) -> Parts:
        coefficients = named_values(self._names, self._coef, heading="Coefficients:") if self._names else ""
        return [*self._heading_parts(), "", coefficients, "", *self._structure_parts(), self._footer()]

    def _footer(self) -> str:
        sigma = f"Residual standard error: {format_number(math.sqrt(self.scale))} "
        return "\n".join([sigma, f"Degrees of freedom: {self.nobs} total; {self.df_resid} residual", *self._deleted()])

    def _coefficient_parts(self) -> Parts:
        if not self._rank:
            return ["No coefficients"]
        aliased = f" ({self._aliased.sum()} not defined because of singularities)" if self._aliased.any() else ""
        table = t_table(self._names, (self._coef, *self._inference), f"Coefficients:{aliased}")
        if not 1 < self._rank <= MOST_CORRELATIONS:
            return [table]
        kept = np.flatnonzero(~self._aliased)
        root = self._cov.full_root()[kept] / self._inference[0][kept, None]
        return [table, "", lower_triangle([self._names[j] for j in kept], root @ root.T, " Correlation: ")]

    def _structure_parts(self) -> Parts:
        return [*self._correlation_parts(), *self._variance_parts()]

    def _correlation_parts(self) -> Parts:
        correlation, panel, params = self._structure.correlation, self._structure.panel, self.correlation_params
        if params.empty:
            return []
        free = self._structure.split(self._free)[0]
        form = f"~{panel.time_name or 1}" + (f" | {panel.group_name}" if panel.group_name else "")
        heading = f"Correlation Structure: {correlation.title}\n Formula: {form} \n Parameter estimate(s):"
        if isinstance(correlation, Unstructured):
            numbers = [str(number + 1) for number in range(len(panel.visit_times))]
            table = lower_triangle(numbers, correlation.matrix(free, panel), f"{heading}\n Correlation: ")
        else:
            table = named_values(params.index, params, heading=heading)
        return [table, *correlation.notes(free, panel)]

    def _variance_parts(self) -> Parts:
        variance, params = self._variance, self.variance_params
        if variance is None:
            return []
        names, values, form = list(params.index), params.tolist(), variance.column or "fitted(.)"
        if isinstance(variance, ByGroup):
            names, values, form = self.design.inputs["variance"].levels, [1, *values], f"1 | {form}"
        heading = f"Variance function:\n Structure: {variance.title}\n Formula: ~{form} \n Parameter estimates:"
        return [named_values(names, values, heading=heading)]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GlsLikelihoodResults(GlsResults, Likelihood):
    """A fit by REML or ML. Under REML, `llf` is the restricted likelihood and `bic` counts n − p rows, as in nlme."""

    _llf: float

    @property
    def llf(self) -> float:
        return self._llf

    @property
    def n_params(self) -> float:
        return self._rank + len(self._free) + 1

    def intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns `lwr`, `estimate` and `upr` for the correlation parameters, the variance parameters and `sigma`.

        They are Wald intervals from the curvature of the likelihood, on the scale of a logit for a correlation and
        of a log for a standard deviation. If σ is the only parameter, its interval is exact.
        """
        alpha, structure = check_alpha(alpha), self._structure
        if not self.converged:
            raise ModelError("The fit did not converge, so there are no intervals. Try a simpler structure.")
        with np.errstate(all="ignore"):
            if len(self._free):
                profile = GlsProfile(self.design, self._errors.order, self._is_restricted)
                lowest = (self._variance or Variance).lowest
                rows = parameter_intervals(profile, structure, self._free, lowest, alpha)
            else:
                rows = exact_interval(self.deviance, self._bic_rows, int(self.df_resid), alpha)
        names = [*structure.correlation_names, *structure.variance_names, "sigma"]
        return pd.DataFrame(rows, names, ["lwr", "estimate", "upr"])

    @property
    def _is_restricted(self) -> bool:
        return self._method == "REML"

    @property
    def _bic_rows(self) -> int:
        return self.nobs - self._is_restricted * self._rank

    def _heading_parts(self) -> Parts:
        return [*super()._heading_parts(), criteria_table(self.aic, self.bic, self.llf)]
