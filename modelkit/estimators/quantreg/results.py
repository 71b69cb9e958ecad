"""A fitted regression quantile."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from modelkit.errors import ModelError, check_number, collect_warnings, counted, warn
from modelkit.estimators.quantreg.problem import check_loss
from modelkit.estimators.quantreg.process import QuantileProcess
from modelkit.estimators.quantreg.program import Program
from modelkit.estimators.quantreg.solver import minimise
from modelkit.formula.columns import INTERCEPT
from modelkit.formula.design import Rows
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.distributions import critical_value
from modelkit.report.display import Paragraph
from modelkit.report.equation import Equation, linear_equation, math_text
from modelkit.report.numbers import format_number
from modelkit.results.assumptions import Assumptions
from modelkit.results.base import Likelihood, Parts, refit
from modelkit.results.estimator import options_of, with_options
from modelkit.results.linear import log_weights
from modelkit.results.predictor import Band
from modelkit.results.regression import RegressionResults
from modelkit.results.response import LossFunction, Response
from modelkit.runtime import generator, run_tasks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
METHODS = {
    "nid": "a sandwich with local densities",
    "iid": "one density for all rows",
    "ker": "a sandwich with kernel densities",
    "boot": "the bootstrap of rows",
}


def check_tau(tau: Any) -> float:
    """One quantile, strictly between 0 and 1."""
    if isinstance(tau, numbers.Real) and 1 < float(tau) < 100:
        raise ModelError(f"tau must lie between 0 and 1, not {tau}. For {tau}%, pass tau={float(tau) / 100:g}.")
    if not isinstance(tau, str) and np.iterable(tau):
        raise ModelError("tau must be one number. For several quantiles, fit one and call fit.process(taus).")
    return check_number("tau", tau, above=0, below=1)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuantileResponse(Response):
    tau: float

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("response",)

    @property
    def deviance_loss(self) -> tuple[str, LossFunction]:
        return "mean check loss", self._check_loss

    def _check_loss(self, observed: FloatArray, predicted: FloatArray) -> FloatArray:
        return check_loss(observed - predicted, self.tau)

    def prediction_band(self, rows: Rows, alpha: float, on_link: bool) -> Band:
        """A new observation lies between the fitted α/2 and 1 − α/2 quantiles; `se` is a normal's of that width."""
        program = Program.of(self.design)
        nobs, rank = program.problem.X.shape
        if nobs * alpha / 2 < rank:
            warn(
                f"{nobs} rows are too few to estimate the {alpha / 2:g} and {1 - alpha / 2:g} quantiles with "
                f"{counted(rank, 'coefficient')}, so the prediction intervals are too narrow. Raise alpha.",
                "few-rows",
            )
        coefs = [program.coefficients(minimise(program.problem, tau)) for tau in (alpha / 2, 1 - alpha / 2)]
        lower, upper = (rows.matrix @ np.nan_to_num(coef) for coef in coefs)
        if crossed := int(np.count_nonzero(lower - upper > 1e-9 * self.scale)):
            warn(
                f"The quantiles of the prediction interval cross at {counted(crossed, 'row')}: do not trust it there.",
                "quantiles-cross",
            )
        se = np.abs(upper - lower) / (2 * critical_value(alpha, math.inf))
        fit = self.predictor.linear(rows)
        return {"fit": fit, "se": se, "lwr": np.minimum(lower, upper), "upr": np.maximum(lower, upper)}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuantileResults(RegressionResults, Likelihood):
    """The fitted τ-quantile. Its likelihood and `scale` are those of the asymmetric Laplace distribution."""

    tau: float
    objective: float  # the least value of the check loss
    unique: bool  # false if other coefficients reach the same loss
    _cov_type: str
    _n_crossed: int

    @property
    def llf(self) -> float:
        if not self.objective:
            return math.inf
        of_weights = log_weights(self.design.weights)  # row i has scale σ/wᵢ
        return of_weights + self.nobs * (math.log(self.tau * (1 - self.tau)) - 1 - math.log(self.scale))

    @property
    def n_params(self) -> float:
        return self.parameters.rank

    @cached_property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo-R²: the share of the loss of a constant quantile that the terms remove.

        Without an intercept, that constant is zero.
        """
        y, weights = self.design.y, self.design.weights
        constant = 0.0
        if self.design.formula.intercept:
            constant = float(np.quantile(y, self.tau, method="inverted_cdf", weights=weights))
        losses = check_loss(y - constant, self.tau)
        null_loss = float(losses.sum() if weights is None else losses @ weights)
        return round(1 - self.objective / null_loss, 14) + 0.0 if null_loss else math.nan

    def process(self, taus: Iterable[float] = DECILES) -> QuantileProcess:
        """The rows of `tidy()` at each of `taus`, with a column `tau`. The frame has `plot()` and `equal_slopes()`."""
        given = [taus] if isinstance(taus, str) or not np.iterable(taus) else list(taus)
        levels = sorted({check_tau(tau) for tau in given})
        if not levels:
            raise ModelError("process needs at least one tau, as in process([0.25, 0.5, 0.75]).")
        each = 2 * self.design.n + self.design.matrix.p**2 + 300
        require_memory(len(levels) * each, f"Keeping the fits of {len(levels):,} quantiles", "Ask for fewer.")
        options: dict[str, Any] = {}
        if self._cov_type == "boot":  # all quantiles must see the same resamples
            seed = options_of(self.estimator)["seed"]
            options["seed"] = seed if isinstance(seed, numbers.Integral) else int(generator(seed).integers(2**62))
        fits = run_tasks(self._refit_with, [{"tau": tau, **options} for tau in levels], "quantiles")
        for message in dict.fromkeys(text for fit in fits for text in fit.warnings if text not in self.warnings):
            warn(message)
        return QuantileProcess._of(fits, levels)

    def plot(self, *, terms: Sequence[str] | None = None) -> "Figure":
        """Each coefficient and its band against τ, at the deciles and this fit's τ. See `process` for other τ."""
        with collect_warnings():  # they would be about quantiles that were not asked for
            process = self.process({*DECILES, self.tau})
        return process.plot(terms=terms)

    def equation(self, estimates: bool = False) -> Equation:
        name, tau = self.design.response_name, f"{self.tau:g}"
        left = (f"Q_{tau}({name})", f"Q_{{{tau}}}({math_text(name)})")
        names = [None if name == INTERCEPT else name for name in self.parameters.names]
        return linear_equation(left, names, self.parameters.estimates.tolist() if estimates else None, [])

    def _refit_with(self, options: dict[str, Any]) -> "QuantileResults":
        return refit(self, estimator=with_options(self.estimator, **options))

    @cached_property
    def response(self) -> QuantileResponse:
        return QuantileResponse(design=self.design, predictor=self.predictor, scale=self.scale, tau=self.tau)

    @property
    def assumptions(self) -> Assumptions:
        """The likelihood is only a working one, so its ratio is not χ²."""
        return replace(super().assumptions, tests="wald", quantile=self.tau)

    def _summary_parts(self) -> Parts:
        lines = [
            f"Standard errors: {self._cov_type} ({METHODS[self._cov_type]})",
            f"Check loss: {format_number(self.objective, 4)} on {self.df_resid} degrees of freedom",
            *self._deleted(),
            f"Pseudo R-squared: {format_number(self.prsquared, 4)},  AIC: {format_number(self.aic, 5)}",
        ]
        parts: Parts = [f"tau: {self.tau:g}", "", self.parameters.table(), "", "\n".join(lines), *self._notes()]
        if self._n_crossed:
            rows = counted(self._n_crossed, "row")
            parts.append(Paragraph(f"The neighbouring quantiles touch or cross at {rows}, whose density counts as 0."))
        return parts

    def _brief_parts(self) -> Parts:
        freedom = f"Degrees of freedom: {self.nobs} total; {self.df_resid} residual"
        return [*super()._brief_parts(), "", freedom, *self._notes()]

    def _notes(self) -> Parts:
        note = "The solution is not unique: other coefficients reach the same check loss."
        return [] if self.unique else [Paragraph(note)]

    def _glance_figures(self) -> dict[str, Any]:
        return {"tau": self.tau, "objective": self.objective, "prsquared": self.prsquared, "df_resid": self.df_resid}
