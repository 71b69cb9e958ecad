"""Wald statistics for linear hypotheses, and the hypotheses that terms stand for."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from modelkit.errors import ModelError, warn
from modelkit.numerics.arrays import BoolArray, FloatArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.distributions import f_pvalue
from modelkit.numerics.least_squares import LeastSquares
from modelkit.results.abilities import Scores
from modelkit.results.base import Results
from modelkit.results.regression import RegressionResults
from modelkit.results.robust import doubt_about_joint_test
from modelkit.results.storage import storage_of

SINGULAR = 1e-6  # a covariance holds 16 digits, so its square root shows a dependency at about 1e-8
NEGLIGIBLE = 1e-7  # an entry of a null vector, relative to its largest


class SingularCovariance(ModelError):
    """The covariance has too low a rank for the hypothesis."""


class WaldTest(NamedTuple):
    """W = (Aβ − γ)'(AVA')⁻¹(Aβ − γ) for q restrictions. W/q is F on `df`, or W is χ² if that is infinite."""

    restrictions: int
    statistic: float
    df: float

    @property
    def shown(self) -> float:
        """F or χ²."""
        return (
            math.nan
            if not self.restrictions
            else self.statistic
            if math.isinf(self.df)
            else self.statistic / self.restrictions
        )

    @property
    def pvalue(self) -> float:
        return (
            float(f_pvalue(self.statistic / self.restrictions, self.restrictions, self.df))
            if self.restrictions
            else math.nan
        )


def wald(fit: RegressionResults, rows: FloatArray, target: FloatArray | float = 0, given: int = 0) -> WaldTest:
    """The test of Aβ = γ, in the model in which the first `given` of these restrictions hold."""
    parameters, count = fit.parameters, len(rows) - given
    if not count:
        return WaldTest(0, 0.0, parameters.df)
    triangle, independence = _factor(parameters.cov, rows)
    if independence < SINGULAR and independence <= SINGULAR * _independence_by_design(fit, rows):
        raise SingularCovariance(
            f"The covariance of the estimates is singular for these {len(rows)} restrictions, as when there are "
            "fewer clusters than restrictions, or no residual variation. Test fewer at once."
        )
    if doubt := doubt_about_joint_test(parameters, count):
        warn(doubt)
    standardised = linalg.solve_triangular(triangle, rows @ parameters.values - target, trans="T")
    df, factor = parameters.freedom.joint(rows, given) if parameters.freedom else (parameters.df, 1.0)
    return WaldTest(count, factor * float(np.sum(standardised[given:] ** 2)), df)


def _factor(covariance: Covariance, rows: FloatArray) -> tuple[FloatArray, float]:
    """R with R'R = AVA', and the least share of a row's standard error that the earlier rows leave unexplained."""
    root = covariance.transformed(rows).root
    errors = np.linalg.norm(root, axis=1)
    if root.shape[1] < len(root) or not (errors > 0).all():
        return root, 0.0
    triangle = np.asarray(np.linalg.qr(root.T, mode="r"))
    return triangle, float(np.min(np.abs(np.diag(triangle)) / errors))


def _independence_by_design(fit: RegressionResults, rows: FloatArray) -> float:
    """Estimates may be almost dependent just because the columns are, as when a predictor lies far from zero."""
    return _factor(column_space(fit).unscaled, rows)[1] if fit.parameters.are_columns else 1.0


def columns_test(fit: RegressionResults, tested: BoolArray, absent: BoolArray) -> WaldTest:
    """The test of the `tested` columns of the model matrix, in the model that lacks the `absent` ones."""
    parameters = fit.parameters
    tested, absent = tested & (parameters.positions >= 0), absent & (parameters.positions >= 0)
    count = int(tested.sum() + absent.sum())
    require_memory(4 * count * len(parameters), f"A Wald test of {count:,} coefficients", "Merge rare levels.")
    if parameters.aliased.any():
        null_space, sizes = scaled_null_space(fit)
        given = _complement(null_space, absent)
        rows = np.vstack([given, _complement(np.hstack([null_space, given.T]), tested | absent)]) * sizes
        known = len(given)
    else:
        order = np.concatenate([np.flatnonzero(absent), np.flatnonzero(tested)])
        rows, known = (order[:, None] == np.arange(len(tested))).astype(float), int(absent.sum())
    return wald(fit, parameters.from_columns(rows), given=known)


def scaled_null_space(fit: Results) -> tuple[FloatArray, FloatArray]:
    """The dependencies among the columns once each has length 1, free of rounding noise; and the columns' lengths."""
    squares = storage_of(fit.design).add_up_parts(fit.design, lambda part: part.matrix.column_squares())
    sizes = np.sqrt(np.where(squares > 0, squares, 1))
    vectors = column_space(fit).null_space * sizes[:, None]
    vectors = vectors / np.abs(vectors).max(axis=0, initial=0)
    return np.where(np.abs(vectors) > 1e-11, vectors, 0), sizes


def is_estimable(fit: Results, rows: FloatArray) -> BoolArray:
    """Whether the data determine each combination of the model matrix's coefficients, though some may be aliased."""
    if not column_space(fit).aliased.any():
        return np.ones(len(rows), dtype=bool)
    null_space, sizes = scaled_null_space(fit)
    scaled = rows / sizes
    return np.asarray((np.abs(scaled @ null_space) <= NEGLIGIBLE * (np.abs(scaled) @ np.abs(null_space))).all(axis=1))


def _complement(vectors: FloatArray, within: BoolArray) -> FloatArray:
    """Orthonormal rows that are zero outside `within` and orthogonal to the columns of `vectors`."""
    left, singular_values, _ = np.linalg.svd(vectors[within])
    basis = left[:, int((singular_values > NEGLIGIBLE).sum()) :]
    rows = np.zeros((basis.shape[1], len(within)))
    rows[:, within] = basis.T
    return rows


def column_space(fit: Results) -> LeastSquares:
    """A factorisation of the model matrix: the fit's own if it has one."""
    scores = fit.find(Scores)
    return scores.solution if scores else fit.design.column_space
