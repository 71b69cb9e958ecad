"""Fits that end in a weighted least-squares solution, and so have leverages and sums of squares."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from modelkit.errors import listing, warn
from modelkit.formula.factor import Factor
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.distributions import f_pvalue
from modelkit.numerics.least_squares import LeastSquares, least_squares
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.results.base import Likelihood, Parts
from modelkit.results.regression import RegressionResults
from modelkit.results.sandwich import SandwichEstimator, check_lags, describe, from_meat, meat


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LeastSquaresResults(RegressionResults):
    """A fit whose last step was one weighted regression on the model matrix: lm, aov, glm."""

    deviance: float  # for a linear model, the residual sum of squares
    _solution: LeastSquares
    _cov_note: str = ""  # which sandwich `_cov` is, if it is one

    @property
    def _working_weights(self) -> FloatArray | None:
        return self.design.weights

    def _solution_for(self, matrix: ModelMatrix) -> LeastSquares:
        """Least squares on some of the model matrix's columns."""
        return least_squares(matrix, self.design.y_less_offset, self.design.weights)

    def _deviance_of(self, matrix: ModelMatrix) -> tuple[float, int]:
        """The deviance and the rank of other columns on the same rows."""
        solution = self._solution_for(matrix)
        return sum_of_squares(solution.residuals(matrix, self.design.y_less_offset), self.design.weights), solution.rank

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
        kind, lags, bread = options.cov_type, options.lags, self._solution.unscaled
        if kind is None:
            return self
        filled = None if kind != "cluster" else self._add_up(lambda fit: fit._cluster_sizes()) > 0
        note = describe(kind, None if filled is None else int(filled.sum()), lags)
        if not self.df_resid:
            warn_if_exact(self.nobs, self._rank, True)
            return replace(self, _cov=bread.scaled(math.nan), _cov_note=note)
        check_lags(lags, self.nobs)
        covariance = from_meat(bread, self._add_up(lambda fit: fit._meat(kind, filled, lags)), kind, self.nobs)
        covariance = covariance.scaled(self._cluster_factor if kind == "cluster" else 1.0)
        self._warn_if_vanishing(covariance)
        return replace(self, _cov=covariance, _cov_note=note)

    def _cluster_sizes(self) -> IntArray:
        groups = self.design.inputs["groups"]
        return np.bincount(groups.codes[self._counted], minlength=len(groups.levels))

    def _meat(self, kind: str, filled: BoolArray | None, lags: int | None) -> Any:
        """`filled` says which clusters have rows that count."""
        groups, leverage = self.design.groups, self._leverage if kind in ("HC2", "HC3") else None
        if groups is not None and filled is not None:
            codes = np.maximum(np.cumsum(filled) - 1, 0)[groups.codes]
            groups = Factor(codes, tuple(itertools.compress(groups.levels, filled)))
        return meat(self._solution.unscaled, self.design.matrix, self._score_residuals, kind, leverage, groups, lags)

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
        if not self.deviance:
            return math.inf
        return (self._log_weights - self.nobs * (math.log(2 * math.pi * self.deviance / self.nobs) + 1)) / 2

    @property
    def _log_weights(self) -> float:
        return log_weights(self.design.weights)

    @property
    def n_params(self) -> float:
        return self._rank + 1

    @property
    def _cluster_factor(self) -> float:
        return (self.nobs - 1) / self.df_resid

    @cached_property
    def _centred_fit(self) -> FloatArray:
        return self._solution.centred_fit(self.design.matrix)

    def _residuals(self, kind: str) -> FloatArray:
        raw, weights = self.design.y_less_offset - self._solution.centre - self._centred_fit, self.design.weights
        return raw if kind == "response" or weights is None else raw * np.sqrt(weights)

    @cached_property
    def _explained(self) -> float:
        """The model sum of squares; the offset takes no credit for it."""
        design = self.design
        if not self.df_model:
            return 0.0
        fitted = self._centred_fit
        centre = np.average(fitted, weights=design.weights) if design.formula.intercept else 0
        return sum_of_squares(fitted - centre, design.weights)

    def _sequential_sums(self) -> dict[str, tuple[int, float]]:
        """For each term that adds anything, its degrees of freedom and its sum of squares after the terms before it."""
        design, effects = self.design, self._solution.effects
        counts = {label: int((~self._aliased[columns]).sum()) for label, columns in design.terms.items()}
        terms = {label: columns for label, columns in design.terms.items() if counts[label]}
        if effects is not None:
            return {label: (counts[label], float(np.sum(effects[terms[label]] ** 2))) for label in terms}
        positions, sums = np.arange(design.matrix.p), {}
        before = self._submodel(positions < design.formula.intercept)[1]
        for label, columns in terms.items():
            after = self._submodel(positions < columns.stop)[1]
            sums[label], before = (counts[label], self._squares_of(after - before)), after
        return sums

    def _submodel(self, columns: BoolArray) -> tuple[int, FloatArray]:
        """The rank of some of the columns, and the coefficients of y − centre fitted to them alone; 0 for others."""
        solution = self._solution if columns.all() else self._solution_for(self.design.matrix.select(columns))
        coef = np.zeros(len(columns))
        coef[columns] = solution.coef_about(solution.centre)
        coef[:1] += solution.centre - self._solution.centre
        return solution.rank, coef

    def _squares_of(self, coef: FloatArray) -> float:
        """The weighted sum of squares of X·coef."""
        return self._add_up(lambda fit: sum_of_squares(fit.design.matrix @ coef, fit.design.weights))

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


def log_weights(weights: FloatArray | None) -> float:
    """Σ log w over the rows that count."""
    return 0.0 if weights is None else float(np.log(weights[weights > 0]).sum())


def sum_of_squares(values: FloatArray, weights: FloatArray | None) -> float:
    return float(np.sum(values**2 if weights is None else weights * values**2))
