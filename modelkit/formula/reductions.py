"""The formula functions that reduce columns to a constant. It is learnt in the fit, and stays the same on new data."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from modelkit.errors import ModelError, check_count, check_number
from modelkit.formula.known import Known, Memory, known
from modelkit.formula.values import Value, as_tuple, combine, flag, is_variable, numbers


def _learnt(memory: Memory, values: Sequence[Value], na_rm: Value, find: Callable[..., Value]) -> Value:
    """`find` takes a Known for each value."""
    if "constant" not in memory:
        columns = [known(memory if is_variable(value) else {}, numbers(value)) for value in values]
        if not flag("na.rm", na_rm) and any(column.has_missing for column in columns):
            raise ModelError("some values are missing, so with na.rm = FALSE it is missing too. Write na.rm = TRUE.")
        found = find(*columns)
        memory["constant"] = float(found) if isinstance(found, float) else found
    constant: Value = memory["constant"]
    return constant


def _min(memory: Memory, x: Value, *more: Value, na_rm: Value = True) -> Value:
    return _learnt(memory, [x, *more], na_rm, lambda *columns: min(column.ends()[0] for column in columns))


def _max(memory: Memory, x: Value, *more: Value, na_rm: Value = True) -> Value:
    return _learnt(memory, [x, *more], na_rm, lambda *columns: max(column.ends()[1] for column in columns))


def _sum(memory: Memory, x: Value, *more: Value, na_rm: Value = True) -> Value:
    return _learnt(memory, [x, *more], na_rm, lambda *columns: sum(column.total() for column in columns))


def _mean(memory: Memory, x: Value, trim: Value = 0.0, na_rm: Value = True) -> Value:
    if is_variable(trim):
        raise ModelError("its second argument is the share to trim. For the mean of two columns, write (x + z)/2.")
    share = max(check_number("trim", trim), 0)
    return _learnt(memory, [x], na_rm, lambda column: column.trimmed_mean(share))


def _quantile(memory: Memory, x: Value, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: Value = True) -> Value:
    return _learnt(memory, [x], na_rm, lambda column: combine(*column.quantiles(numbers(as_tuple(probs))).tolist()))


def _median(memory: Memory, x: Value, na_rm: Value = True) -> Value:
    return _quantile(memory, x, 0.5, na_rm)


def _sd(memory: Memory, x: Value, na_rm: Value = True) -> Value:
    return _learnt(memory, [x], na_rm, lambda column: np.sqrt(column.variance(1)))


def _var(memory: Memory, x: Value, y: Value = None, na_rm: Value = True) -> Value:
    """With `y`, the covariance, from the rows that have both."""
    if y is None:
        return _learnt(memory, [x], na_rm, lambda column: column.variance(1))
    if not (is_variable(x) and is_variable(y)):
        raise ModelError("its second argument is another column, for a covariance.")
    if "lent" in memory:
        raise ModelError("a covariance needs the rows in memory. Write its value, or call .compute() on the data.")
    a, b = numbers(x), numbers(y)
    both = ~np.isnan(a + b)
    return _learnt(memory, [a + b], na_rm, lambda _: np.cov(a[both], b[both])[0, 1])


def _numpy(find: Callable[[Known], float], memory: Memory, x: Value, axis: Value = None) -> Value:
    """In numpy the second argument is the axis."""
    if is_variable(axis) or axis not in (None, 0, -1):
        raise ModelError("its second argument is the axis, and a column has only axis 0. Use pmin, pmax or +.")
    return _learnt(memory, [x], True, find)


def _numpy_spread(power: float, memory: Memory, x: Value, axis: Value = None, *, ddof: Value = 0.0) -> Value:
    return _numpy(lambda column: column.variance(check_count("ddof", ddof, least=0)) ** power, memory, x, axis)


REDUCTIONS: dict[str, Callable[..., Value]] = {
    "min": _min,
    "max": _max,
    "sum": _sum,
    "mean": _mean,
    "median": _median,
    "quantile": _quantile,
    "sd": _sd,
    "var": _var,
    "np.min": partial(_numpy, lambda column: column.ends()[0]),
    "np.max": partial(_numpy, lambda column: column.ends()[1]),
    "np.sum": partial(_numpy, lambda column: column.total()),
    "np.mean": partial(_numpy, lambda column: column.mean()),
    "np.median": partial(_numpy, lambda column: column.quantiles(np.array([0.5]))[0]),
    "np.std": partial(_numpy_spread, 0.5),
    "np.var": partial(_numpy_spread, 1),
}
