"""Fits by least squares, which have leverages and sums of squares."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from modelkit.errors import warn
from modelkit.formula.design import Design
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.distributions import f_pvalue
from modelkit.numerics.least_squares import LeastSquares
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.results.abilities import Deviance, Leverages, Scores, Simulates, Submodels
from modelkit.results.assumptions import Assumptions
from modelkit.results.base import Likelihood
from modelkit.results.regression import RegressionResults
from modelkit.results.response import Response
from modelkit.results.storage import storage_of


@dataclass(frozen=True, eq=False)
class SumsOfSquares:
    """The ability to split the variation of the response among the terms."""

    design: Design
    solution: LeastSquares
    rss: float

    def sequential(self) -> dict[str, tuple[int, float]]:
        """For each term that adds anything, its degrees of freedom and its sum of squares after the terms before it."""
        design, effects = self.design, self.solution.effects
        counts = {label: int((~self.solution.aliased[columns]).sum()) for label, columns in design.terms.items()}
        terms = {label: columns for label, columns in design.terms.items() if counts[label]}
        if effects is not None:
            return {label: (counts[label], float(np.sum(effects[terms[label]] ** 2))) for label in terms}
        positions, sums = np.arange(design.matrix.p), {}
        before = self.submodel(positions < design.formula.intercept)[1]
        for label, columns in terms.items():
            after = self.submodel(positions < columns.stop)[1]
            sums[label], before = (counts[label], self.squares_of(after - before)), after
        return sums

    def submodel(self, columns: BoolArray) -> tuple[int, FloatArray]:
        """The rank of some of the columns, and the coefficients of y − centre fitted to them alone; 0 for others."""
        solution = self.solution if columns.all() else storage_of(self.design).least_squares(self.design, columns)
        coef = np.zeros(len(columns))
        coef[columns] = solution.coef_about(solution.centre)
        coef[:1] += solution.centre - self.solution.centre
        return solution.rank, coef

    def deviance(self, columns: BoolArray) -> tuple[int, float]:
        """The rank of some of the columns, and their residual sum of squares."""
        rank, coef = self.submodel(columns)
        return rank, self.rss + self.squares_of(self.solution.coef_about(self.solution.centre) - coef)

    def squares_of(self, coef: FloatArray) -> float:
        """The weighted sum of squares of X·coef."""
        storage = storage_of(self.design)
        return storage.add_up_parts(self.design, lambda part: sum_of_squares(part.matrix @ coef, part.weights))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LinearResponse(Response):
    """Residuals and sums are taken about the response's centre, which keeps their digits."""

    solution: LeastSquares

    @cached_property
    def _centred_fit(self) -> FloatArray:
        return self.solution.centred_fit(self.design.matrix)

    def _raw_residuals(self) -> FloatArray:
        return self.design.y_less_offset - self.solution.centre - self._centred_fit

    def scores(self) -> FloatArray:
        return self.residuals() if self.weights is None else self.residuals() * self.weights

    def leverages(self) -> FloatArray:
        return hat_values(self.solution, self.design.matrix, self.weights)

    @cached_property
    def explained(self) -> float:
        """The model sum of squares; the offset takes no credit for it."""
        fitted, weights = self._centred_fit, self.weights
        mean = fitted.sum() / len(fitted) if weights is None else np.average(fitted, weights=weights)
        return sum_of_squares(fitted - mean if self.design.formula.intercept else fitted, weights)

    @cached_property
    def log_weights(self) -> float:
        return log_weights(self.weights)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LinearResults(RegressionResults, Likelihood):
    """y = Xβ + offset + ε, with independent normal errors of variance σ²/w."""

    deviance: float  # the residual sum of squares
    _solution: LeastSquares

    @cached_property
    def response(self) -> LinearResponse:
        return LinearResponse(design=self.design, predictor=self.predictor, scale=self.scale, solution=self._solution)

    @cached_property
    def assumptions(self) -> Assumptions:
        usual = super().assumptions
        return usual if usual.robust else replace(usual, tests="squares")

    @property
    def abilities(self) -> tuple[object, ...]:
        return (
            self._squares,
            Submodels(self._squares.deviance),
            Scores(self._solution, self.response.scores, (self.nobs - 1) / (self.df_resid or math.nan)),
            Leverages(self.response.leverages),
            Deviance(self.deviance, "squares", lambda: self.df_resid),
            Simulates(self.response.draw_normal),
        )

    @property
    def _squares(self) -> SumsOfSquares:
        return SumsOfSquares(self.design, self._solution, self.deviance)

    @property
    def _explained(self) -> float:
        return self.response.explained if self.df_model else 0.0

    @cached_property
    def rsquared(self) -> float:
        """The share of the variation that the terms explain: about the mean, or without an intercept about zero."""
        total = self._explained + self.deviance
        return self._explained / total if total > 0 else math.nan

    @property
    def rsquared_adj(self) -> float:
        """1 − (1 − R²)·(n − 1)/(n − p), with n for n − 1 if there is no intercept."""
        return 1 - (1 - self.rsquared) * (self.df_model + self.df_resid) / (self.df_resid or math.nan)

    @property
    def df_model(self) -> int:
        """The number of estimated coefficients besides the intercept."""
        return self._solution.rank - self.design.formula.intercept

    @cached_property
    def fvalue(self) -> float:
        """The F statistic for all coefficients but the intercept being zero; with `cov_type`, Wald's."""
        parameters = self.parameters
        with np.errstate(all="ignore"):
            if self.assumptions.robust:
                tested = ~parameters.aliased & (np.arange(len(parameters)) >= self.design.formula.intercept)
                return _wald_f(parameters.estimates[tested], parameters.cov.root[tested])
            return float(np.divide(self._explained, self.df_model * self.scale))

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(f_pvalue(self.fvalue, self.df_model, self.parameters.df))

    @property
    def llf(self) -> float:
        if not self.deviance:
            return math.inf
        return (self.response.log_weights - self.nobs * (math.log(2 * math.pi * self.deviance / self.nobs) + 1)) / 2

    @property
    def n_params(self) -> float:
        return self._solution.rank + 1

    def _glance_figures(self) -> dict[str, Any]:
        names = ("rsquared", "rsquared_adj", "fvalue", "f_pvalue", "df_model", "deviance")
        return {name: getattr(self, name) for name in names} | super()._glance_figures()


def _wald_f(coef: FloatArray, root: FloatArray) -> float:
    """β'V⁻¹β / q with V = root·root'; NaN if V is singular, as it is with no more clusters than coefficients."""
    if not 0 < len(coef) <= root.shape[1] or not np.isfinite(root).all():
        return math.nan
    triangle = np.asarray(np.linalg.qr(root.T, mode="r"))
    if (np.abs(triangle.diagonal()) <= 1e-11 * np.linalg.norm(root, axis=1)).any():
        return math.nan
    return float(np.mean(linalg.solve_triangular(triangle, coef, trans="T") ** 2))


def hat_values(solution: LeastSquares, matrix: ModelMatrix, weights: FloatArray | None) -> FloatArray:
    """The diagonal of the hat matrix, wᵢ·xᵢ'(X'WX)⁻¹xᵢ."""
    hat = solution.unscaled.row_variances(matrix)
    hat = hat if weights is None else hat * weights
    return np.where(hat > 1 - 1e-10, 1, hat)


def warn_if_exact(nobs: int, rank: int, is_exact: bool) -> None:
    """Warn of a fit that leaves nothing to estimate a variance from."""
    if nobs == rank:
        warn(f"There are as many coefficients as rows, {nobs}, so no errors or tests can be estimated.", "exact-fit")
    elif is_exact:
        warn("The fit is essentially perfect, so its standard errors and tests reflect only rounding.", "exact-fit")


def log_weights(weights: FloatArray | None) -> float:
    """Σ log w over the rows that count."""
    return 0.0 if weights is None else float(np.log(weights[weights > 0]).sum())


def sum_of_squares(values: FloatArray, weights: FloatArray | None) -> float:
    return float((values**2 if weights is None else weights * values**2).sum())
