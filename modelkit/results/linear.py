"""Fits that end in a weighted least-squares solution, and so have leverages and sums of squares."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from modelkit.errors import listing, warn
from modelkit.formula.factor import Factor
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.distributions import f_pvalue
from modelkit.numerics.least_squares import LeastSquares, least_squares
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.results.base import Likelihood, Parts
from modelkit.results.regression import RegressionResults
from modelkit.results.sandwich import SandwichEstimator, describe, robust_covariance


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LeastSquaresResults(RegressionResults):
    """A fit whose last step was one weighted regression on the model matrix: lm, aov, glm."""

    deviance: float  # for a linear model, the residual sum of squares
    _solution: LeastSquares
    _cov_note: str = ""  # which sandwich `_cov` is, if it is one

    @property
    def _working_weights(self) -> FloatArray | None:
        return self.design.weights

    def _deviance_of(self, matrix: ModelMatrix) -> tuple[float, int]:
        """The deviance and the rank of other columns on the same rows."""
        y, weights = self.design.y_less_offset, self.design.weights
        solution = least_squares(matrix, y, weights)
        return sum_of_squares(y - matrix @ solution.coef, weights), solution.rank

    @property
    def _score_residuals(self) -> FloatArray:
        """u, such that the estimates solve X'u = 0."""
        raw, weights = self._residuals("response"), self.design.weights
        return raw if weights is None else raw * weights

    @property
    def _cluster_factor(self) -> float:
        """The small-sample factor of clustered errors, besides G/(G − 1)."""
        return 1.0

    def _with_sandwich(self, options: SandwichEstimator) -> Self:
        """The fit with the covariance that the options ask for. Rows of zero weight count for nothing."""
        kind, groups, bread = options.cov_type, self.design.groups, self._solution.unscaled
        if kind is None:
            return self
        if groups is not None:
            counted = groups[self._counted].without_unused()
            groups = Factor(np.maximum(groups.recoded(counted.levels).codes, 0), counted.levels)
        note = describe(kind, None if groups is None else len(groups.levels), options.lags)
        if not self.df_resid:
            warn_if_exact(self.nobs, self._rank, True)
            return replace(self, _cov=bread.scaled(math.nan), _cov_note=note)
        covariance = robust_covariance(
            bread,
            self.design.matrix,
            self._score_residuals,
            kind,
            leverage=self._leverage if kind in ("HC2", "HC3") else None,
            groups=groups,
            lags=options.lags,
            nobs=self.nobs,
        ).scaled(self._cluster_factor if kind == "cluster" else 1.0)
        self._warn_if_vanishing(covariance)
        return replace(self, _cov=covariance, _cov_note=note)

    def _warn_if_vanishing(self, covariance: Covariance) -> None:
        vanishing = np.flatnonzero(covariance.variances() < 1e-12 * self._cov.variances())
        if vanishing.size and self._is_regular:
            warn(
                f"The robust standard error of {listing(self._names[j] for j in vanishing)} is zero but for rounding, "
                "and means nothing: the terms fit the rows or clusters that bear on it exactly. Drop such a term."
            )

    @property
    def _is_regular(self) -> bool:
        """Whether the classical covariance is a fair yardstick."""
        return self.scale > 0

    def _coefficient_parts(self) -> Parts:
        """The summary's table, and under it the kind of sandwich."""
        table = self._coefficient_table() if self._names else "No Coefficients"
        return [table, "", self._cov_note] if self._cov_note else [table]

    @cached_property
    def _leverage(self) -> FloatArray:
        """The diagonal of the hat matrix, wᵢ·xᵢ'(X'WX)⁻¹xᵢ."""
        hat, weights = self._solution.unscaled.row_variances(self.design.matrix), self._working_weights
        hat = hat if weights is None else hat * weights
        return np.where(hat > 1 - 1e-10, 1, hat)

    def _diagnostics(self) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        residuals, pearson, _ = super()._diagnostics()
        return residuals, np.where(self._counted, pearson / np.sqrt(1 - self._leverage), np.nan), self._leverage


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LinearResults(LeastSquaresResults, Likelihood):
    """y = Xβ + offset + ε, with independent normal errors of variance σ²/w."""

    @property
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
        return self._rank - self.design.formula.intercept

    @cached_property
    def fvalue(self) -> float:
        """The F statistic for all coefficients but the intercept being zero; with `cov_type`, Wald's."""
        with np.errstate(all="ignore"):
            if self._cov_note:
                tested = ~self._aliased & (np.arange(len(self._coef)) >= self.design.formula.intercept)
                return _wald_f(self._coef[tested], self._cov.root[tested])
            return float(np.divide(self._explained, self.df_model * self.scale))

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(f_pvalue(self.fvalue, self.df_model, self._test_df))

    @property
    def llf(self) -> float:
        n, weights = self.nobs, self.design.weights
        log_weights = 0.0 if weights is None else float(np.log(weights[weights > 0]).sum())
        return (log_weights - n * (math.log(2 * math.pi * self.deviance / n) + 1)) / 2 if self.deviance else math.inf

    @property
    def n_params(self) -> float:
        return self._rank + 1

    @property
    def _cluster_factor(self) -> float:
        return (self.nobs - 1) / self.df_resid

    @cached_property
    def _explained(self) -> float:
        """The model sum of squares; the offset takes no credit for it."""
        design = self.design
        if not self.df_model:
            return 0.0
        fitted = self._eta if design.offset is None else self._eta - design.offset
        centre = np.average(fitted, weights=design.weights) if design.formula.intercept else 0
        return sum_of_squares(fitted - centre, design.weights)

    def _sequential_sums(self) -> dict[str, tuple[int, float]]:
        """For each term that adds anything, its degrees of freedom and its sum of squares after the terms before it."""
        design, effects = self.design, self._solution.effects
        counts = {label: int((~self._aliased[columns]).sum()) for label, columns in design.terms.items()}
        terms = {label: columns for label, columns in design.terms.items() if counts[label]}
        if effects is not None:
            return {label: (counts[label], float(np.sum(effects[terms[label]] ** 2))) for label in terms}

        def fitted_by(first_columns: int) -> FloatArray:
            if first_columns == design.matrix.p:
                return design.matrix @ self._solution.coef
            matrix = design.matrix.select(np.arange(design.matrix.p) < first_columns)
            return matrix @ least_squares(matrix, design.y_less_offset, design.weights).coef

        sums, before = {}, fitted_by(int(design.formula.intercept))
        for label, columns in terms.items():
            after = fitted_by(columns.stop)
            sums[label], before = (counts[label], sum_of_squares(after - before, design.weights)), after
        return sums

    def _draw(self, rng: np.random.Generator) -> FloatArray:
        """A row of zero weight has no finite variance, and comes out NaN."""
        noise = rng.standard_normal(self.design.n) * np.sqrt(self._noise_variance(self.design))
        return np.where(self._counted, self._mu + noise, np.nan)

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


def warn_if_exact(nobs: int, rank: int, is_exact: bool) -> None:
    """Warn of a fit that leaves nothing to estimate a variance from."""
    if nobs == rank:
        warn(f"There are as many coefficients as rows, {nobs}, so no errors or tests can be estimated.")
    elif is_exact:
        warn("The fit is essentially perfect, so its standard errors and tests reflect only rounding.")


def sum_of_squares(values: FloatArray, weights: FloatArray | None) -> float:
    return float(np.sum(values**2 if weights is None else weights * values**2))
