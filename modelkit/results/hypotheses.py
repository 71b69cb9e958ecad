"""Wald statistics for linear hypotheses, and the hypotheses that terms stand for."""

import numpy as np
from scipy import linalg

from modelkit.errors import ModelError
from modelkit.formula.columns import INTERCEPT
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.least_squares import LeastSquares
from modelkit.numerics.satterthwaite import joint_df
from modelkit.results.base import Results
from modelkit.results.linear import LeastSquaresResults
from modelkit.results.regression import RegressionResults

SINGULAR = 1e-6  # a covariance holds 16 digits, so its square root shows a dependency at about 1e-8
NEGLIGIBLE = 1e-7  # an entry of a null vector, relative to its largest


class SingularCovariance(ModelError):
    """The covariance has too low a rank for the hypothesis."""


def wald_statistic(fit: RegressionResults, rows: FloatArray, target: FloatArray | float = 0, given: int = 0) -> float:
    """(Aβ − γ)'(AVA')⁻¹(Aβ − γ), less the same for the first `given` rows of A."""
    if len(rows) == given:
        return 0.0
    triangle, independence = _factor(fit._cov, rows)
    if independence < SINGULAR and independence <= SINGULAR * _independence_by_design(fit, rows):
        raise SingularCovariance(
            f"The covariance of the estimates is singular for these {len(rows)} restrictions, as when there are "
            "fewer clusters than restrictions, or no residual variation. Test fewer at once."
        )
    standardised = linalg.solve_triangular(triangle, rows @ np.nan_to_num(fit._coef) - target, trans="T")
    return float(np.sum(standardised[given:] ** 2))


def denominator_df(fit: RegressionResults, rows: FloatArray, given: int = 0) -> float:
    """Of the F test that goes with `wald_statistic`."""
    if fit._cov_errors is None or len(rows) == given:
        return fit._test_df
    return joint_df(fit._cov.transformed(rows).root, fit._cov_errors, given)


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
    if fit._names != fit.design.names:
        return 1.0
    return _factor(column_space(fit).unscaled, rows)[1]


def columns_test(fit: RegressionResults, tested: BoolArray, absent: BoolArray) -> tuple[int, float]:
    """The df and Wald statistic for the `tested` columns, in the model that lacks the `absent` ones."""
    rows, known = columns_hypothesis(fit, tested, absent)
    return len(rows) - known, wald_statistic(fit, rows, given=known)


def columns_hypothesis(fit: RegressionResults, tested: BoolArray, absent: BoolArray) -> tuple[FloatArray, int]:
    """The restrictions that remove both sets of columns, and how many of them, the first, remove the `absent` ones."""
    has_coefficient = coefficient_positions(fit) >= 0
    tested, absent = tested & has_coefficient, absent & has_coefficient
    count = int(tested.sum() + absent.sum())
    require_memory(4 * count * len(fit._coef), f"A Wald test of {count:,} coefficients", "Merge rare levels.")
    if fit._aliased.any():
        null_space, sizes = scaled_null_space(fit)
        given = _complement(null_space, absent)
        rows = np.vstack([given, _complement(np.hstack([null_space, given.T]), tested | absent)]) * sizes
        known = len(given)
    else:
        order = np.concatenate([np.flatnonzero(absent), np.flatnonzero(tested)])
        rows, known = (order[:, None] == np.arange(len(tested))).astype(float), int(absent.sum())
    return on_coefficients(fit, rows), known


def scaled_null_space(fit: RegressionResults) -> tuple[FloatArray, FloatArray]:
    """The dependencies among the columns once each has length 1, free of rounding noise; and the columns' lengths."""
    squares = fit.design.matrix.column_squares()
    sizes = np.sqrt(np.where(squares > 0, squares, 1))
    vectors = column_space(fit).null_space * sizes[:, None]
    vectors = vectors / np.abs(vectors).max(axis=0, initial=0)
    return np.where(np.abs(vectors) > 1e-11, vectors, 0), sizes


def is_estimable(fit: RegressionResults, rows: FloatArray) -> BoolArray:
    """Whether the data determine each combination of the model matrix's coefficients, though some are aliased."""
    if not fit._aliased.any():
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
    return fit._solution if isinstance(fit, LeastSquaresResults) else fit.design.column_space


def coefficient_positions(fit: RegressionResults) -> IntArray:
    """Where each column of the model matrix stands among the fit's coefficients; −1 if it has none."""
    names = fit.design.names
    if fit._names[: len(names)] == names:
        return np.arange(len(names))
    position = {name: j for j, name in enumerate(fit._names)}
    position.setdefault(INTERCEPT, position.get("intercept", -1))  # as a time-series model calls it
    return np.array([position.get(name, -1) for name in names], dtype=int)


def on_coefficients(fit: RegressionResults, rows: FloatArray) -> FloatArray:
    """Combinations of the model matrix's columns, as combinations of all the fit's coefficients."""
    positions = coefficient_positions(fit)
    combinations = np.zeros((len(rows), len(fit._coef)))
    combinations[:, positions[positions >= 0]] = rows[:, positions >= 0]
    return combinations
