"""Terms that learn a basis from the data: scale, poly, bs and ns.

Each is handed a `memory`, which it fills in the fit and finds filled on new data.
"""

import itertools
import math

import numpy as np
import scipy
from formulaic.transforms import basis_spline
from formulaic.transforms import poly as orthogonal_polynomials

from modelkit.errors import ModelError, check_count, warn
from modelkit.formula.known import Memory, known
from modelkit.formula.values import Matrix, Value, as_tuple, is_variable, numbers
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


def scale(memory: Memory, x: Value, center: bool | float = True, scale: bool | float = True) -> FloatArray:
    """(x − mean) / sd, or with the centre and divisor given."""
    values = finite_column(x)
    if "center" not in memory:
        column = known(memory, values)
        memory["center"] = column.mean() if center is True else float(center)
        spread = np.sqrt(column.squares(memory["center"]) / max(column.count() - 1, 1))
        memory["scale"] = spread if scale is True else 1.0 if scale is False else float(scale)
        if memory["scale"] == 0 or (center is True and scale is True and np.ptp(column.ends()) == 0):
            raise ModelError("the column is constant, so it cannot be scaled.")
    return np.asarray((values - memory["center"]) / memory["scale"])


def poly(memory: Memory, x: Value, *more: Value, degree: Value = 1.0, raw: bool = False) -> Matrix:
    """Orthonormal (or raw) polynomials in one or more columns, up to a total degree."""
    if more and not is_variable(more[-1]):
        degree, more = more[-1], more[:-1]
    highest = check_count("degree", degree)
    columns = [finite_column(column) for column in (x, *more)]
    _check_size(len(columns[0]), math.comb(highest + len(columns), len(columns)), highest)
    powers = [_powers(memory.setdefault(str(j), {}), column, highest, raw) for j, column in enumerate(columns)]
    if len(powers) == 1:
        return Matrix.numbered(powers[0])
    exponents: list[tuple[int, ...]] = [()]
    for _ in columns:  # the first column's exponent varies fastest
        exponents = [(*e, k) for k, e in itertools.product(range(highest + 1), exponents) if sum(e) + k <= highest]
    products = [np.prod([p[:, k - 1] for p, k in zip(powers, e, strict=True) if k], axis=0) for e in exponents[1:]]
    return Matrix(np.column_stack(products), tuple(".".join(map(str, e)) for e in exponents[1:]))


def _powers(memory: Memory, x: FloatArray, degree: int, raw: bool) -> FloatArray:
    if raw:
        return np.asarray(orthogonal_polynomials(x, degree, raw=True, _state={}))
    if "state" not in memory:
        column = known(memory, x)
        if (distinct := column.distinct(enough=degree + 1)) <= degree:
            raise ModelError(f"the degree must be less than the number of distinct values, {distinct}.")
        memory.update(center=column.mean(), spread=np.sqrt(column.variance(0)), state=column.recurrence(degree))
    standard = (x - memory["center"]) / memory["spread"]  # the same basis, but safe from overflow
    return np.asarray(orthogonal_polynomials(standard, degree, _state=memory["state"]))


def bs(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3.0,
    intercept: bool = False,
    boundary_knots: Value = None,
) -> Matrix:
    """B-splines, with knots at quantiles unless they are given."""
    values, order = finite_column(x), check_count("degree", degree)
    inner, (lower, upper) = _knots(memory, values, df, knots, boundary_knots, order + intercept)
    _check_size(len(values), len(inner) + order + 1, order)
    if (values < lower).any() or (values > upper).any():
        warn(f"Some values lie outside the boundary knots of bs(), {lower:g} and {upper:g}; its polynomials run on.")
    options = {"lower_bound": lower, "upper_bound": upper, "extrapolation": "extend", "_state": {}}
    columns = basis_spline(values, knots=list(inner), degree=order, include_intercept=bool(intercept), **options)
    return Matrix.numbered(np.where(np.isnan(values)[:, None], np.nan, np.column_stack(list(columns.values()))))


def ns(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    intercept: bool = False,
    boundary_knots: Value = None,
) -> Matrix:
    """Natural cubic splines: the B-splines' combinations with no curvature at the ends, and straight beyond them."""
    values = finite_column(x)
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
