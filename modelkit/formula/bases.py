"""Terms that learn a basis from the data: scale, poly, bs and ns.

Each is handed a `memory`, which it fills in the fit and finds filled on new data.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy
from formulaic.transforms import basis_spline

from modelkit.errors import ModelError, check_count, warn
from modelkit.formula.known import Known, Memory, known
from modelkit.formula.values import Matrix, Value, as_tuple, flag, is_variable, numbers
from modelkit.numerics.arrays import FloatArray, require_memory

MAX_DEGREE = 100
MAX_COLUMNS = 5000


def finite_column(value: Value) -> FloatArray:
    """A numeric column to learn from; missing values are fine."""
    if not is_variable(value):
        raise ModelError("its first argument must be a column.")
    x = numbers(value)
    if np.isinf(x).any():
        raise ModelError("the column has infinite values. Drop or recode those rows.")
    return x


def scale(memory: Memory, x: Value, center: Value = True, scale: Value = True) -> FloatArray:
    """(x − mean) / sd, or with the centre and divisor given."""
    values = finite_column(x)
    if not (isinstance(center, int | float) and isinstance(scale, int | float)):
        raise ModelError("center and scale must each be TRUE, FALSE or one number.")
    if "center" not in memory:
        column = known(memory, values)
        memory["center"] = column.mean() if center is True else float(center)
        spread = np.sqrt(column.squares(memory["center"]) / max(column.count() - 1, 1))
        memory["scale"] = spread if scale is True else 1.0 if scale is False else float(scale)
        if memory["scale"] == 0 or (center is True and scale is True and np.ptp(column.ends()) == 0):
            raise ModelError("the column is constant, so it cannot be scaled.")
    return np.asarray((values - memory["center"]) / memory["scale"])


def poly(memory: Memory, x: Value, *more: Value, degree: Value = None, raw: Value = False) -> Matrix:
    """Orthonormal (or raw) polynomials in one or more columns, up to a total degree."""
    if more and not is_variable(more[-1]):
        if degree is not None and degree != more[-1]:
            raise ModelError("the degree is given twice.")
        degree, more = more[-1], more[:-1]
    highest = check_count("degree", 1 if degree is None else degree)
    columns = [finite_column(column) for column in (x, *more)]
    _check_size(len(columns[0]), math.comb(highest + len(columns), len(columns)), highest)
    if flag("raw", raw):
        powers = [np.column_stack([column**k for k in range(1, highest + 1)]) for column in columns]
    else:
        if "bases" not in memory:
            memory["bases"] = [_Polynomials.learn(known(memory, column), highest) for column in columns]
        powers = [basis.at(column) for basis, column in zip(memory["bases"], columns, strict=True)]
    if len(powers) == 1:
        return Matrix.numbered(powers[0])
    exponents: list[tuple[int, ...]] = [()]
    for _ in columns:  # the first column's exponent varies fastest
        exponents = [(*e, k) for k, e in itertools.product(range(highest + 1), exponents) if sum(e) + k <= highest]
    products = [np.prod([p[:, k - 1] for p, k in zip(powers, e, strict=True) if k], axis=0) for e in exponents[1:]]
    return Matrix(np.column_stack(products), tuple(".".join(map(str, e)) for e in exponents[1:]))


@dataclass(frozen=True)
class _Polynomials:
    """Orthonormal on the fit's values. They are taken in (x − centre)/spread, which keeps them from overflow."""

    centre: float
    spread: float
    count: int
    alpha: FloatArray
    beta: FloatArray

    @staticmethod
    def learn(column: Known, degree: int) -> "_Polynomials":
        if (distinct := column.distinct(enough=degree + 1)) <= degree:
            raise ModelError(f"the degree must be less than the number of distinct values, {distinct}.")
        return _Polynomials(column.mean(), np.sqrt(column.variance(0)), column.count(), *column.recurrence(degree))

    def at(self, x: FloatArray) -> FloatArray:
        """By the three-term recurrence, βₖpₖ₊₁ = (x − αₖ)pₖ − βₖ₋₁pₖ₋₁."""
        standard, p = (x - self.centre) / self.spread, np.empty((len(self.alpha), len(x)))
        p[0] = self.count**-0.5
        for k, beta in enumerate(self.beta):
            p[k + 1] = ((standard - self.alpha[k]) * p[k] - (self.beta[k - 1] * p[k - 1] if k else 0)) / beta
        return p[1:].T


def bs(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3.0,
    intercept: Value = False,
    boundary_knots: Value = None,
) -> Matrix:
    """B-splines, with knots at quantiles unless they are given."""
    values, order = finite_column(x), check_count("degree", degree)
    intercept = flag("intercept", intercept)
    inner, (lower, upper) = _knots(memory, values, df, knots, boundary_knots, order + intercept)
    _check_size(len(values), len(inner) + order + 1, order)
    if (values < lower).any() or (values > upper).any():
        warn(
            f"Some values lie outside the boundary knots of bs(), {lower:g} and {upper:g}; its polynomials run on.",
            "extrapolation",
        )
    options = {"lower_bound": lower, "upper_bound": upper, "extrapolation": "extend"}
    columns = basis_spline(values, knots=list(inner), degree=order, include_intercept=intercept, **options)
    return Matrix.numbered(np.where(np.isnan(values)[:, None], np.nan, np.column_stack(list(columns.values()))))


def ns(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    intercept: Value = False,
    boundary_knots: Value = None,
) -> Matrix:
    """Natural cubic splines: the B-splines' combinations with no curvature at the ends, and straight beyond them."""
    values, intercept = finite_column(x), flag("intercept", intercept)
    inner, ends = _knots(memory, values, df, knots, boundary_knots, 1 + intercept)
    _check_size(len(values), len(inner) + 4, 3)
    sequence = np.sort(np.concatenate([inner, np.repeat(ends, 4)]))
    splines = scipy.interpolate.BSpline(sequence, np.eye(len(inner) + 4)[:, 0 if intercept else 1 :], 3)
    straight = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    inside = np.clip(values, *ends)
    slopes = splines(ends, nu=1)[(values > ends[1]).astype(int)]
    return Matrix.numbered((splines(inside) + (values - inside)[:, None] * slopes) @ straight)


def _knots(
    memory: Memory, x: FloatArray, df: Value, knots: Value, boundary: Value, least_df: int
) -> tuple[FloatArray, FloatArray]:
    """The inner and the boundary knots; with no inner ones the basis has `least_df` columns."""
    if "ends" not in memory:
        column = known(memory, x)
        ends = column.ends() if boundary is None else np.sort(numbers(as_tuple(boundary)))
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ModelError("it needs two different boundary knots, so a column that is not constant.")
        inner = np.sort(numbers(as_tuple(knots)))
        if knots is None and df is not None:
            count = check_count("df", df, least=least_df) - least_df
            _check_size(len(x), count, 1)
            inner = column.quantiles(np.arange(1, count + 1) / (count + 1), *ends)
        elif df is not None and check_count("df", df) != len(inner) + least_df:
            warn(
                f"A spline has both knots and df. Its knots give {len(inner) + least_df} columns, so df is not used.",
                "formula-slip",
            )
        if not ((inner > ends[0]) & (inner < ends[1])).all():
            raise ModelError(
                f"the knots must lie strictly between {ends[0]:g} and {ends[1]:g}. "
                "With many tied values, lower df or give knots=."
            )
        memory.update(inner=inner, ends=ends)
    return memory["inner"], memory["ends"]


def _check_size(n: int, columns: int, degree: int) -> None:
    if degree > MAX_DEGREE or columns > MAX_COLUMNS:
        raise ModelError(f"a basis is limited to degree {MAX_DEGREE} and to {MAX_COLUMNS:,} columns.")
    require_memory(4 * n * columns, "the basis", "Use fewer columns.")
