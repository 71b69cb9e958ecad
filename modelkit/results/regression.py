"""A fit with coefficients: a thin face over its parameters, its predictor and its response."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import linalg

from modelkit.errors import ModelError, check_alpha, check_choice, check_count, warn
from modelkit.families.links import IDENTITY
from modelkit.formula.columns import INTERCEPT
from modelkit.formula.design import Basis, Design
from modelkit.formula.nodes import Chain
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.report.equation import Equation, linear_equation, math_text
from modelkit.report.layouts import named_values, quartile_table
from modelkit.results.abilities import Leverages, Simulates
from modelkit.results.base import Parts, Results
from modelkit.results.estimator import Estimator, described
from modelkit.results.parameters import MEAN, ParameterBlock, Parameters
from modelkit.results.predictor import LinearPredictor, Predictor
from modelkit.results.response import Response, by_row
from modelkit.results.storage import storage_of
from modelkit.results.terms import BlockBasis
from modelkit.runtime import Seed, generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionResults(Results):
    """A fit of g(E y) = Xβ + offset, and perhaps of further parameters."""

    df_resid: float
    scale: float  # the residual variance, or the dispersion
    parameters: Parameters

    @classmethod
    def from_basis(
        cls,
        design: Design,
        estimator: Estimator,
        basis: Basis,
        coef: FloatArray,
        cov: FloatArray,
        *,
        further: Sequence[BlockBasis | str] = (),
        test_df: float | None = None,
        **fields: Any,
    ) -> Self:
        """Results from coefficients of `basis.Q` and their covariance matrix. `fields` must include `scale`.

        further: what else `coef` holds, in order: the basis of some `Terms`, or the name of a single parameter.
        test_df: the degrees of freedom of t tests, by default the residual ones; math.inf gives z tests.
        """
        alone = np.zeros((0, 1)), np.ones((1, 1)), np.zeros(1, dtype=bool)
        others = [BlockBasis(*alone, ParameterBlock(x, [x])) if isinstance(x, str) else x for x in further]
        transform = linalg.block_diag(basis.transform, *(other.transform for other in others))
        if np.shape(coef) != transform.shape[1:] or np.shape(cov) != 2 * transform.shape[1:]:
            raise ModelError(
                f"from_basis needs {transform.shape[1]} coefficients and their covariance matrix, and has the shapes "
                f"{np.shape(coef)} and {np.shape(cov)}. Name any parameters beyond the basis in further=."
            )
        fields.setdefault("df_resid", design.nobs - basis.Q.shape[1])
        parameters = Parameters(
            blocks=(ParameterBlock(MEAN, design.layout), *(other.block for other in others)),
            estimates=np.where(np.concatenate([x.aliased for x in (basis, *others)]), np.nan, transform @ coef),
            cov=Covariance.from_matrix(cov).transformed(transform),
            df=fields["df_resid"] if test_df is None else test_df,
        )
        return cls(design=design, estimator=estimator, parameters=parameters, **fields)

    @cached_property
    def predictor(self) -> Predictor:
        """The part that takes new rows to linear predictors and to the mean."""
        return LinearPredictor.of(self.parameters)

    @cached_property
    def response(self) -> Response:
        """The part that knows the fit's own rows, their residuals, and the noise about the mean."""
        return Response(design=self.design, predictor=self.predictor, scale=self.scale)

    # Coefficients

    @property
    def params(self) -> "pd.Series[Any]":
        """The estimates under R's names; NaN where aliased."""
        return self.parameters.series(self.parameters.estimates)

    @property
    def bse(self) -> "pd.Series[Any]":
        """The standard errors."""
        return self.parameters.series(self.parameters.se)

    @property
    def tvalues(self) -> "pd.Series[Any]":
        """Each estimate over its standard error."""
        return self.parameters.series(self.parameters.statistics)

    @property
    def pvalues(self) -> "pd.Series[Any]":
        """Two-sided p-values for each coefficient being zero."""
        return self.parameters.series(self.parameters.pvalues)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        parameters = self.parameters
        matrix, undefined = parameters.cov.to_array(), np.isnan(parameters.shown(parameters.estimates))
        matrix[undefined] = matrix[:, undefined] = np.nan
        return pd.DataFrame(matrix, parameters.names, parameters.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of level 1 − alpha, in columns `lwr` and `upr`: Wald's, or for a Bayesian fit credible ones."""
        with np.errstate(all="ignore"):
            limits = self.parameters.limits(check_alpha(alpha))
        return pd.DataFrame(self.parameters.shown(limits), self.parameters.names, ["lwr", "upr"])

    def tidy(self) -> pd.DataFrame:
        return self.parameters.tidy()

    def equation(self, estimates: bool = False) -> Equation:
        """The model of the mean as mathematics, with symbols or with the estimates."""
        design, link = self.design, self.predictor.link
        text, latex = design.response_name, math_text(design.response_name)
        has_error = not estimates and link is IDENTITY
        if not has_error:
            text, latex = f"E[{text}]", rf"\mathrm{{E}}[{latex}]"
        if link is not IDENTITY:
            text, latex = f"{link.name}({text})", f"{math_text(link.name)}({latex})"
        smooths = [f"({term})" if isinstance(term, Chain) else term for term in design.formula.smooths]
        others = [*smooths, *design.formula.offsets, *(["offset"] if "offset" in design.recipe.inputs else [])]
        extras = [(str(term), math_text(str(term))) for term in others]
        extras += [*self._further_terms, *[("error", r"\varepsilon")] * has_error]
        names = [None if name == INTERCEPT else name for name in design.names]
        coef = self.parameters.estimates[self.parameters.positions]
        return linear_equation((text, latex), names, coef.tolist() if estimates else None, extras)

    # Rows. For a Dask DataFrame, these values are lazy Dask collections.

    @property
    def fittedvalues(self) -> "pd.Series[Any]":
        """The fitted means."""
        return storage_of(self.design).by_row(self, lambda fit, _: fit.response.predict(None, "response"))

    @property
    def resid(self) -> "pd.Series[Any]":
        """The response less the fitted means."""
        return self.residuals("response")

    def residuals(self, kind: str = "response") -> "pd.Series[Any]":
        """Residuals of one of the kinds that this fit has."""
        kind = check_choice("kind", kind, self.response.kinds)
        with np.errstate(all="ignore"):
            return storage_of(self.design).by_row(self, lambda fit, _: by_row(fit.design, fit.response.residuals(kind)))

    def residual_series(self) -> FloatArray:
        """The residuals that the model takes for white noise, in the order of time; NaN in the gaps of a series."""
        storage_of(self.design).require_rows("A series of residuals")
        if self.assumptions.clusters:
            raise ModelError("This fit has clusters, so its residuals are not one series. Take those of one cluster.")
        with np.errstate(all="ignore"):
            return self.response.residual_series(with_gaps=self.assumptions.serial_parameters > 0)

    def predict(self, newdata: object = None, scale: str = "response") -> "pd.Series[Any]":
        """The mean, or with scale="link" the linear predictor, for each row; NaN where a value is missing."""
        return storage_of(self.design).by_row(self, lambda fit, rows: fit.response.predict(rows, scale), newdata)

    def predict_interval(
        self, newdata: object = None, kind: str = "confidence", alpha: float = 0.05, scale: str = "response"
    ) -> pd.DataFrame:
        """Columns `fit`, `se`, `lwr` and `upr`, for the mean or, with kind="prediction", for a new observation."""
        return storage_of(self.design).by_row(
            self, lambda fit, rows: fit.response.predict_interval(rows, kind, alpha, scale), newdata
        )

    def simulate(self, n: int = 1, seed: Seed = None) -> pd.DataFrame:
        """`n` new responses from the fitted model, one to a column."""
        storage_of(self.design).require_rows("simulate")
        if (simulates := self.find(Simulates)) is None:
            raise ModelError(
                f"{described(self.estimator)} assumes no distribution for the response, so it cannot simulate one. "
                "mk.bootstrap can draw its rows instead."
            )
        return self._simulated(simulates.draw, n, seed)

    def _simulated(self, draw: Callable[[np.random.Generator], FloatArray], n: int, seed: Seed) -> pd.DataFrame:
        rng, count = generator(seed), check_count("n", n)
        require_memory(3 * count * self.design.n, f"Simulating {count:,} responses", "Ask for fewer at a time.")
        with np.errstate(all="ignore"):
            draws = np.column_stack([draw(rng) for _ in range(count)])
        for doubt in self.assumptions.doubts_about_draws():
            warn(doubt)
        return pd.DataFrame(draws, self.design.index, [f"sim_{j + 1}" for j in range(count)])

    def plot(self) -> "Figure":
        """Residuals against fitted values, a normal QQ plot, scale-location, and leverage where the fit has it."""
        from modelkit.plots.diagnostics import diagnostic_panels

        storage_of(self.design).require_rows("A plot")
        with np.errstate(all="ignore"):
            (residuals, standardised), leverages = self.response.diagnostics(), self.find(Leverages)
            hat = leverages.values() if leverages and not self.design.formula.smooths else None
            standardised = standardised if hat is None else standardised / np.sqrt(1 - hat)
            if np.isfinite(standardised).sum() < 2:
                raise ModelError("The fit passes through its data, so there are no residuals to plot.")
            axis = "Fitted values" if self.predictor.link is IDENTITY else "Linear predictor"
            return diagnostic_panels(self.response.eta, residuals, standardised, self.design.index, hat, axis)

    def plot_fit(
        self, x: str | None = None, *, by: str | None = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """The data against the predictor `x`, with the fit and its bands; one fit for each level of `by`.

        Other predictors are held at their median or commonest level. The points are not adjusted for them.
        """
        from modelkit.results.sections import Section

        storage_of(self.design).require_rows("A plot")
        response = self.response
        with np.errstate(all="ignore"):
            return Section.of(self.design, x, by).plot(response.observed, response.band, check_alpha(alpha), ax)

    # Print-outs

    @property
    def _further_terms(self) -> list[tuple[str, str]]:
        """Terms of the equation that the formula does not show, as text and as LaTeX."""
        return []

    def _summary_parts(self) -> Parts:
        footer = [f"{self.nobs} observations, {self.df_resid:g} residual degrees of freedom", *self._deleted()]
        residuals = quartile_table(self.response.residuals(), "Residuals:")
        return [residuals, "", self.parameters.table(), "", "\n".join(footer)]

    def _brief_parts(self) -> Parts:
        if not self.parameters.names:
            return ["No coefficients"]
        return [named_values(self.parameters.names, self.parameters.estimates, 4, heading="Coefficients:", gap=2)]

    def _glance_figures(self) -> dict[str, Any]:
        return {"df_resid": self.df_resid, "scale": self.scale}

    def _row_figures(self) -> dict[str, Any]:
        return {"fitted": self.response.mu, "resid": self.response.residuals()}
