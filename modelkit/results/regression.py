"""What fits with coefficients share: inference, prediction, residuals and simulation."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_alpha, check_choice, check_count, counted, warn
from modelkit.families.links import IDENTITY, Link
from modelkit.formula.columns import INTERCEPT
from modelkit.formula.design import Basis, Design, Rows
from modelkit.formula.nodes import Chain
from modelkit.numerics.arrays import BoolArray, FloatArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.distributions import critical_value, two_sided_pvalue
from modelkit.plots.diagnostics import diagnostic_panels
from modelkit.report.equation import Equation, linear_equation, math_text
from modelkit.report.layouts import coefficient_table, named_values, quartile_table
from modelkit.report.table import Table
from modelkit.results.base import Likelihood, Parts, Results
from modelkit.results.estimator import Estimator
from modelkit.results.sections import Section
from modelkit.runtime import Seed, generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionResults(Results):
    """A fit of g(E y) = Xβ + offset. Everything here follows from β and its covariance."""

    df_resid: float
    scale: float  # the residual variance, or the dispersion
    _coef: FloatArray  # NaN where aliased
    _cov: Covariance  # zero where aliased

    @classmethod
    def from_basis(
        cls, design: Design, estimator: Estimator, basis: Basis, coef: FloatArray, cov: FloatArray, **fields: Any
    ) -> Self:
        """Results from coefficients of `basis.Q` and their covariance matrix. `fields` must include `scale`."""
        fields.setdefault("df_resid", design.nobs - len(coef))
        return cls(
            design=design,
            estimator=estimator,
            _coef=np.where(basis.aliased, np.nan, basis.transform @ coef),
            _cov=Covariance.from_matrix(cov).transformed(basis.transform),
            **fields,
        )

    # Coefficients

    @property
    def params(self) -> "pd.Series[Any]":
        """The estimates under R's names; NaN where aliased."""
        return self._by_name(self._coef)

    @property
    def bse(self) -> "pd.Series[Any]":
        """The standard errors."""
        return self._by_name(self._inference[0])

    @property
    def tvalues(self) -> "pd.Series[Any]":
        """Each estimate over its standard error."""
        return self._by_name(self._inference[1])

    @property
    def pvalues(self) -> "pd.Series[Any]":
        """Two-sided p-values for each coefficient being zero."""
        return self._by_name(self._inference[2])

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        matrix = self._cov.to_array()
        matrix[self._aliased] = matrix[:, self._aliased] = np.nan
        return pd.DataFrame(matrix, self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 − alpha, in columns `lwr` and `upr`."""
        margin = critical_value(check_alpha(alpha), self._test_df) * self._inference[0]
        return pd.DataFrame({"lwr": self._coef - margin, "upr": self._coef + margin}, self._names)

    def tidy(self) -> pd.DataFrame:
        inference = dict(zip(("std_error", "statistic", "pvalue"), self._inference, strict=True))
        return pd.DataFrame({"term": self._names, "estimate": self._coef, **inference}, copy=True)

    def equation(self, estimates: bool = False) -> Equation:
        """The model as mathematics, with symbols or with the estimates."""
        text, latex = self._response_name, math_text(self._response_name)
        has_error = not estimates and self._link is IDENTITY
        if not has_error:
            text, latex = f"E[{text}]", rf"\mathrm{{E}}[{latex}]"
        if self._link is not IDENTITY:
            text, latex = f"{self._link.name}({text})", f"{math_text(self._link.name)}({latex})"
        formula = self.design.formula
        smooths = [f"({term})" if isinstance(term, Chain) else term for term in formula.smooths]
        others = [*smooths, *formula.offsets, *(["offset"] if "offset" in self.design.recipe.inputs else [])]
        extras = [(str(term), math_text(str(term))) for term in others]
        extras += [*self._further_terms, *[("error", r"\varepsilon")] * has_error]
        names = [None if name == INTERCEPT else name for name in self._names]
        return linear_equation((text, latex), names, self._coef.tolist() if estimates else None, extras)

    # Rows

    @property
    def fittedvalues(self) -> "pd.Series[Any]":
        """The fitted means."""
        return self._by_row(self._mu)

    @property
    def resid(self) -> "pd.Series[Any]":
        """The response less the fitted means."""
        return self.residuals("response")

    def residuals(self, kind: str = "response") -> "pd.Series[Any]":
        """Residuals of one of the kinds that this fit has."""
        with np.errstate(all="ignore"):
            return self._by_row(self._residuals(check_choice("kind", kind, self._residual_kinds)))

    def predict(self, newdata: object = None, scale: str = "response") -> "pd.Series[Any]":
        """The mean, or with scale="link" the linear predictor, for each row; NaN where a value is missing."""
        on_link = check_choice("scale", scale, ("response", "link")) == "link"
        rows = self._rows(newdata)
        with np.errstate(all="ignore"):
            eta = self._eta if rows is self.design else self._linear_predictor(rows)
            return self._by_row(eta if on_link else self._link.inverse(eta), rows)

    def predict_interval(
        self, newdata: object = None, kind: str = "confidence", alpha: float = 0.05, scale: str = "response"
    ) -> pd.DataFrame:
        """Columns `fit`, `se`, `lwr` and `upr`, for the mean or, with kind="prediction", for a new observation."""
        kind, alpha = check_choice("kind", kind, ("confidence", "prediction")), check_alpha(alpha)
        on_link = check_choice("scale", scale, ("response", "link")) == "link"
        rows = self._rows(newdata)
        with np.errstate(all="ignore"):
            return self._frame_by_row(self._interval(rows, kind, alpha, on_link), rows)

    def simulate(self, n: int = 1, seed: Seed = None) -> pd.DataFrame:
        """`n` new responses from the fitted model, one to a column."""
        rng, count = generator(seed), check_count("n", n)
        require_memory(3 * count * self.design.n, f"Simulating {count:,} responses", "Ask for fewer at a time.")
        with np.errstate(all="ignore"):
            draws = np.column_stack([self._draw(rng) for _ in range(count)])
        return pd.DataFrame(draws, self.design.index, [f"sim_{j + 1}" for j in range(count)])

    def plot(self) -> "Figure":
        """Residuals against fitted values, a normal QQ plot, scale-location, and leverage where the fit has it."""
        with np.errstate(all="ignore"):
            residuals, standardised, leverage = self._diagnostics()
            if np.isfinite(standardised).sum() < 2:
                raise ModelError("The fit passes through its data, so there are no residuals to plot.")
            axis = "Fitted values" if self._link is IDENTITY else "Linear predictor"
            return diagnostic_panels(self._eta, residuals, standardised, self.design.index, leverage, axis)

    def plot_fit(
        self, x: str | None = None, *, by: str | None = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """The data against the predictor `x`, with the fit and its bands; one fit for each level of `by`.

        Other predictors are held at their median or commonest level. The points are not adjusted for them.
        """
        with np.errstate(all="ignore"):
            return Section.of(self.design, x, by).plot(self._observed, self._interval, check_alpha(alpha), ax)

    # What a subclass may change.

    @property
    def _names(self) -> list[str]:
        return self.design.names

    @property
    def _link(self) -> Link:
        return IDENTITY

    @property
    def _further_terms(self) -> list[tuple[str, str]]:
        """Terms of the equation that the formula does not show, as text and as LaTeX."""
        return []

    @property
    def _test_df(self) -> float:
        """The degrees of freedom of t and F tests; infinite for z and χ² tests."""
        return self.df_resid

    @property
    def _cov_errors(self) -> FloatArray | None:
        """If each test has its own degrees of freedom: the errors of `_cov`, as numerics.satterthwaite takes them."""
        return None

    @property
    def _tested_by(self) -> str:
        """What tests of terms and of nested fits rest on: "squares", "deviance", "likelihood", "wald" or "nothing"."""
        return "likelihood" if isinstance(self, Likelihood) else "wald"

    @property
    def _df_between_fits(self) -> float:
        """The residual degrees of freedom in a test of nested fits, where a penalised fit counts more than its edf."""
        return self.df_resid

    @property
    def _wald_headers(self) -> tuple[str, str, str]:
        """The columns of a table of Wald tests: degrees of freedom, statistic and p-value."""
        return ("Df", "Chisq", "Pr(>Chisq)") if np.isinf(self._test_df) else ("Df", "F", "Pr(>F)")

    @property
    def _observed(self) -> FloatArray:
        return self.design.y

    @property
    def _residual_kinds(self) -> tuple[str, ...]:
        return ("response", "pearson")

    def _residuals(self, kind: str) -> FloatArray:
        raw, weights = self._observed - self._mu, self.design.weights
        return raw if kind == "response" or weights is None else raw * np.sqrt(weights)

    def _white_residuals(self) -> FloatArray:
        """Each row's residual (or NaN), such that the model makes them uncorrelated and alike in variance."""
        return np.where(self._counted, self._residuals("pearson"), np.nan)

    def _residual_series(self) -> FloatArray:
        """The white residuals in the order of time. In a model of a series, a row that was dropped is a NaN."""
        if self._clusters:
            raise ModelError("This fit has clusters, so its residuals are not one series. Take those of one cluster.")
        white, time = self._white_residuals(), self.design.inputs.get("time")
        if time is not None:
            white = white[np.argsort(getattr(time, "codes", time), kind="stable")]
        return self.design.spread(white) if time is None and self._serial_parameters else white[~np.isnan(white)]

    @property
    def _serial_parameters(self) -> int:
        """How many estimated parameters describe serial correlation; a test of it loses that many df."""
        return 0

    def _diagnostics(self) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        """For the plot: residuals, the same standardised (NaN to leave a row out), and leverages if there are any."""
        return self._residuals("response"), self._residuals("pearson") / np.sqrt(self.scale), None

    def _linear_predictor(self, rows: Rows) -> FloatArray:
        if rows is not self.design and self._aliased.any():
            self._warn_if_not_estimable(rows)
        return rows.plus_offset(rows.matrix @ np.where(self._aliased, 0, self._coef))

    def _predictor_variance(self, rows: Rows) -> FloatArray:
        return self._cov.row_variances(rows.matrix)

    def _predictor_moments(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """The linear predictor and its variance, for a fit that finds both in one pass."""
        return self._linear_predictor(rows), self._predictor_variance(rows)

    def _noise_variance(self, rows: Rows) -> FloatArray | float:
        """The variance of a new observation about its mean."""
        if self.design.weights is None:
            return self.scale
        if rows is self.design:
            return self.scale / self.design.weights
        warn("The fit is weighted; these prediction intervals are for new observations of weight 1.")
        return self.scale

    def _interval(self, rows: Rows, kind: str, alpha: float, on_link: bool) -> dict[str, FloatArray]:
        """A symmetric interval for the linear predictor, carried through the link."""
        eta, variance = self._predictor_moments(rows)
        if kind == "prediction":
            if self._link is not IDENTITY:
                raise ModelError(f"{self.estimator.name} has no prediction interval under the {self._link.name} link.")
            variance = variance + self._noise_variance(rows)
        se = np.sqrt(variance)
        margin, link = critical_value(alpha, self._test_df) * se, IDENTITY if on_link else self._link
        fit, ends = link.inverse(eta), (link.inverse(eta - margin), link.inverse(eta + margin))
        return {"fit": fit, "se": se * np.abs(link.slope(eta)), "lwr": np.minimum(*ends), "upr": np.maximum(*ends)}

    def _draw(self, rng: np.random.Generator) -> FloatArray:
        """One simulated response."""
        raise ModelError(f"{self.estimator.name} assumes no distribution for the response, so it cannot simulate one.")

    def _summary_parts(self) -> Parts:
        footer = [f"{self.nobs} observations, {self.df_resid:g} residual degrees of freedom", *self._deleted()]
        residuals = quartile_table(self._residuals("response"), "Residuals:")
        return [residuals, "", self._coefficient_table(), "", "\n".join(footer)]

    def _brief_parts(self) -> Parts:
        if not self._names:
            return ["No coefficients"]
        return [named_values(self._names, self._coef, 4, heading="Coefficients:", gap=2)]

    def _glance_figures(self) -> dict[str, Any]:
        return {"df_resid": self.df_resid, "scale": self.scale}

    def _row_figures(self) -> dict[str, Any]:
        return {"fitted": self._mu, "resid": self._residuals("response")}

    # What subclasses and functions of fits share.

    @cached_property
    def _aliased(self) -> BoolArray:
        return np.isnan(self._coef)

    @property
    def _rank(self) -> int:
        return len(self._coef) - int(self._aliased.sum())

    @cached_property
    def _eta(self) -> FloatArray:
        return self._linear_predictor(self.design)

    @cached_property
    def _mu(self) -> FloatArray:
        return self._eta if self._link is IDENTITY else self._link.inverse(self._eta)

    @cached_property
    def _inference(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Standard errors, test statistics and p-values."""
        with np.errstate(all="ignore"):
            se = np.where(self._aliased, np.nan, np.sqrt(self._cov.variances()))
            return se, self._coef / se, two_sided_pvalue(self._coef / se, self._test_df)

    def _by_name(self, values: FloatArray) -> "pd.Series[Any]":
        return pd.Series(values, self._names, copy=True)

    def _coefficient_table(self, heading: str = "Coefficients:") -> Table:
        letter = "z" if np.isinf(self._test_df) else "t"
        headers = ("Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)")
        if self._aliased.any():
            heading += f" ({self._aliased.sum()} not defined because of singularities)"
        columns = dict(zip(headers, (self._coef, *self._inference), strict=True))
        return coefficient_table(self._names, columns, heading=heading)

    def _warn_if_not_estimable(self, rows: Rows) -> None:
        """With aliased columns, the prediction at x is determined only if x is a combination of the fit's rows."""
        null_space = self.design.column_space.null_space
        if null_space.size:
            mixture = null_space @ np.cos(np.arange(null_space.shape[1]))  # one direction that involves them all
            noise = np.abs(self.design.matrix @ mixture)[self._counted].max()
            size = np.sqrt(rows.matrix.squared_times(mixture**2))
            undetermined = int((np.abs(rows.matrix @ mixture) > 1e-12 * size + 1e4 * noise + 1e-300).sum())
            if undetermined:
                warn(
                    f"The fit has aliased coefficients, so the data do not determine the prediction in "
                    f"{counted(undetermined, 'row')} (an empty cell, say). It takes those coefficients as 0."
                )

    @property
    def _counted(self) -> BoolArray:
        """The rows whose weight is not zero."""
        return np.ones(self.design.n, dtype=bool) if self.design.weights is None else self.design.weights > 0
