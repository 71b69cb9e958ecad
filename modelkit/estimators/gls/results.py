"""A fit by generalised least squares, with nlme's print-outs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from modelkit.correlation.serial import Serial
from modelkit.correlation.structures import Unstructured
from modelkit.correlation.whitening import IdentityRoot, TriangularRoot
from modelkit.errors import ModelError, check_alpha
from modelkit.estimators.gls.intervals import covariance_errors, exact_interval, parameter_intervals
from modelkit.estimators.gls.likelihood import ErrorCovariance, ErrorModel, GlsProfile
from modelkit.estimators.gls.response import GlsResponse
from modelkit.estimators.gls.tables import correlation_parts, criteria_table, structure_parts, t_table
from modelkit.numerics.arrays import FloatArray
from modelkit.plots.style import BLUE, GREY, label_axes, reference_line
from modelkit.report.layouts import named_values
from modelkit.report.numbers import format_number
from modelkit.results.abilities import Deviance, LinearMeans, Simulates
from modelkit.results.assumptions import Assumptions, Dependence, ErrorStructure
from modelkit.results.base import Likelihood, Parts
from modelkit.results.parameters import Parameters, Satterthwaite
from modelkit.results.predictor import Predictor
from modelkit.results.regression import RegressionResults
from modelkit.variance import Variance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHOD_NAMES = {"REML": "REML", "ML": "maximum likelihood", "twostep": "the two-step method", "prais": "Prais-Winsten"}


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
        return self._structure.series(self._free)[0]

    @property
    def variance_params(self) -> "pd.Series[Any]":
        """The variance function's exponent, or the ratio of each later level's standard deviation to the first's."""
        return self._structure.series(self._free)[1]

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

    def _row_figures(self) -> dict[str, Any]:
        return super()._row_figures() | {"normalized": self.response.white_residuals()}

    def _draw_autocorrelations(self, ax: "Axes") -> None:
        panel = self._structure.panel
        lags = np.arange(1, min(panel.largest, int(10 * math.log10(panel.n)), 31))
        ax.clear()
        for kind, colour, side in (("pearson", GREY, -0.2), ("normalized", BLUE, 0.2)):
            residuals = self.response.residuals(kind)[panel.order]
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

    # The contract

    @cached_property
    def response(self) -> GlsResponse:
        return GlsResponse(
            design=self.design,
            predictor=self.predictor,
            scale=self.scale,
            structure=self._structure,
            free=self._free,
            errors=self._errors,
            sigma=self._sigma,
        )

    @property
    def assumptions(self) -> Assumptions:
        usual, structure, restricted = super().assumptions, self._structure, self._method == "REML"
        serial = len(structure.correlation_names) if isinstance(structure.correlation, Serial) else 0
        dependence: Dependence = "series" if serial and not usual.clusters else usual.dependence
        own = self._errors if self._is_known else structure
        errors = ErrorStructure("correlation or variance structure", own, own.contains, self._is_known)
        is_plain = (
            self._errors.contains(ErrorCovariance(self._errors.order, IdentityRoot()))
            if self._is_known
            else not self._free.size
        )
        return replace(
            usual,
            dependence="other" if self._has_matrix else dependence,
            errors=() if is_plain else (errors,),
            tests="squares" if self._is_known else usual.tests,
            restricted=restricted,
            likelihood_rows=self.nobs - restricted * self.parameters.rank,
            serial_parameters=serial,
        )

    @property
    def abilities(self) -> tuple[object, ...]:
        if not self._is_known:
            return (Simulates(self.response.draw),)
        unit = round(float(np.log(self._errors.deviations).mean()), 12)  # of W, in which the deviance is measured
        return Simulates(self.response.draw), Deviance(self.deviance, unit or "squares", lambda: self.df_resid)

    # Print-outs

    def _glance_figures(self) -> dict[str, Any]:
        return {"deviance": self.deviance} | super()._glance_figures()

    def _heading_parts(self) -> Parts:
        if self._is_known:
            by = " by maximum likelihood" if self._method == "ML" else ""
            return [f"Generalized least squares fit{by}, with a known covariance"]
        return [f"Generalized least squares fit by {METHOD_NAMES[self._method]}"]

    def _summary_parts(self) -> Parts:
        quartiles = np.quantile(self.response.residuals("pearson"), np.linspace(0, 1, 5))
        residuals = named_values(["Min", "Q1", "Med", "Q3", "Max"], quartiles, heading="Standardized residuals:")
        structure = structure_parts(self._structure, self._free)
        top = [*self._heading_parts(), "", *structure, *([""] if structure else [])]
        return [*top, *self._coefficient_parts(), "", residuals, "", self._footer()]

    def _brief_parts(self) -> Parts:
        coefficients = (
            named_values(self.parameters.names, self.parameters.estimates, heading="Coefficients:")
            if self.parameters.names
            else ""
        )
        return [
            *self._heading_parts(),
            "",
            coefficients,
            "",
            *structure_parts(self._structure, self._free),
            self._footer(),
        ]

    def _footer(self) -> str:
        sigma = f"Residual standard error: {format_number(math.sqrt(self.scale))} "
        return "\n".join([sigma, f"Degrees of freedom: {self.nobs} total; {self.df_resid} residual", *self._deleted()])

    def _coefficient_parts(self) -> Parts:
        own = self.parameters
        if not own.rank:
            return ["No coefficients"]
        table = t_table(own.names, (own.estimates, own.se, own.statistics, own.pvalues), own.titled("Coefficients:"))
        return [table, *correlation_parts(own, " Correlation: ")]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GlsLikelihoodResults(GlsResults, Likelihood):
    """A fit by REML or ML. Under REML, `llf` is the restricted likelihood and `bic` counts n − p rows, as in nlme."""

    _llf: float

    @property
    def llf(self) -> float:
        return self._llf

    @property
    def n_params(self) -> float:
        return self.parameters.rank + len(self._free) + 1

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
                rows = parameter_intervals(self._profile, structure, self._free, alpha)
            else:
                rows = exact_interval(
                    self.deviance, self.assumptions.likelihood_rows or self.nobs, int(self.df_resid), alpha
                )
        names = [*structure.correlation_names, *structure.variance_names, "sigma"]
        return pd.DataFrame(rows, names, ["lwr", "estimate", "upr"])

    @property
    def abilities(self) -> tuple[object, ...]:
        return (*super().abilities, *[LinearMeans(self._basis_of_means)] * bool(self._free.size))

    @property
    def _profile(self) -> GlsProfile:
        return GlsProfile(self.design, self._errors.order, self._method == "REML")

    def _basis_of_means(self) -> tuple[Parameters, Predictor, str]:
        """W has been estimated, so a mean between groups has far fewer than n − p degrees of freedom."""
        structure = self._structure
        is_as_emmeans = self._method == "REML" and not (
            structure.variance or isinstance(structure.correlation, Unstructured)
        )
        with np.errstate(all="ignore"):
            errors = covariance_errors(self._profile, self._structure, self._free)
        return (
            replace(self.parameters, freedom=Satterthwaite(self.parameters.cov.root, errors.copy)),
            self.predictor,
            "emmeans finds the degrees of freedom in another way, so its own may differ." * (not is_as_emmeans),
        )

    def _heading_parts(self) -> Parts:
        return [*super()._heading_parts(), criteria_table(self.aic, self.bic, self.llf)]
