"""What an expression evaluates to, and R's operators on such values."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from modelkit.errors import ModelError
from modelkit.formula.dates import written_date
from modelkit.formula.factor import Factor, label_of
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.model_matrix import Selection

MAX_SEQUENCE = 1_000_000


@dataclass(frozen=True)
class Matrix:
    """Several columns from one call, such as poly(x, 3), with what each adds to the call's label."""

    values: FloatArray
    suffixes: tuple[str, ...]

    @staticmethod
    def numbered(values: FloatArray) -> "Matrix":
        return Matrix(values, tuple(str(j + 1) for j in range(values.shape[1])))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Selection) -> "Matrix":
        return Matrix(self.values[rows], self.suffixes)


Variable: TypeAlias = FloatArray | Factor | Matrix  # one entry for each row
Constant: TypeAlias = float | str | bool | tuple[Any, ...] | None  # a tuple is R's c(...)
Value: TypeAlias = Variable | Constant


class NotNumeric(ModelError):
    """A factor stands where numbers are needed. The evaluator, which knows the names, words the message."""

    def __init__(self, factor: Factor) -> None:
        super().__init__("A factor or text stands where numbers are needed.")
        self.factor = factor


def is_variable(value: object) -> bool:
    return isinstance(value, np.ndarray | Factor | Matrix)


def missing_rows(value: Variable) -> BoolArray:
    if isinstance(value, Factor):
        return value.missing
    return np.asarray(np.isnan(value.values).any(axis=1)) if isinstance(value, Matrix) else np.isnan(value)


def numbers(value: Value) -> FloatArray:
    """The value as float64, with TRUE as 1."""
    if isinstance(value, Factor):
        if value.origin != "logical":
            raise NotNumeric(value)
        return value.mapped([0, 1])
    if isinstance(value, Matrix):
        if len(value.suffixes) > 1:
            raise ModelError("it needs one column, and is given several.")
        return value.values[:, 0]
    if value is None or is_text(value):
        raise ModelError(f"it needs numbers, and is given {value!r}.")
    return np.asarray(value, dtype=float)


def is_text(value: Value) -> bool:
    return isinstance(value, str) or (isinstance(value, tuple) and any(isinstance(item, str) for item in value))


def as_tuple(value: Value) -> tuple[Any, ...]:
    """A constant as a vector."""
    if is_variable(value):
        raise ModelError("it needs constants such as c(1, 2), and is given a column.")
    return value if isinstance(value, tuple) else () if value is None else (value,)


def combine(*values: Value) -> Value:
    """R's c()."""
    items = tuple(item for value in values for item in as_tuple(value))
    return items[0] if len(items) == 1 else items


def elementwise(function: Callable[..., Any], *values: Value) -> Value:
    """Apply a numpy function. Constants give a constant, and a vector is never recycled along a column."""
    by_row = any(map(is_variable, values))
    if by_row and any(isinstance(value, tuple) for value in values):
        raise ModelError("it mixes a column with a vector of constants. To test for several values, use %in%.")
    result = np.asarray(function(*map(numbers, values)), dtype=float)
    return result if by_row else tuple(result.tolist()) if result.ndim else float(result)


def logical(truth: Value) -> Value:
    """A logical value from 0, 1 and NaN."""
    if isinstance(truth, np.ndarray):
        return Factor.from_logical(truth == 1, np.isnan(truth))
    return bool(truth) if truth in (0, 1) else truth


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": operator.pow,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def apply_prefix(symbol: str, value: Value) -> Value:
    if symbol == "!":
        return _compare("==", elementwise(np.abs, value), 0.0)
    if symbol == "-" and type(value) is int:  # a long id
        return -value
    return elementwise(np.negative if symbol == "-" else np.positive, value)


def apply_operator(symbol: str, left: Value, right: Value) -> Value:
    if symbol in _ARITHMETIC:
        return elementwise(_ARITHMETIC[symbol], left, right)
    if symbol in COMPARISONS:
        return _compare(symbol, left, right)
    if symbol == "%in%":
        return _is_in(left, as_tuple(right))
    if symbol == ":":
        if isinstance(left, Factor) and isinstance(right, Factor):
            return crossed([right, left], lambda levels: ":".join(reversed(levels)))
        return sequence(left, right)
    return logical(elementwise(_both if symbol in ("&", "&&") else _either, left, right))


def _both(a: FloatArray, b: FloatArray) -> FloatArray:
    """FALSE & NA is FALSE, since the missing value cannot matter."""
    return np.where((a == 0) | (b == 0), 0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1))


def _either(a: FloatArray, b: FloatArray) -> FloatArray:
    return 1 - _both(1 - np.sign(np.abs(a)), 1 - np.sign(np.abs(b)))


def _compare(symbol: str, left: Value, right: Value) -> Value:
    factors = [side for side in (left, right) if isinstance(side, Factor) and side.origin != "logical"]
    if factors:
        if symbol not in ("==", "!=") and not all(factor.ordered for factor in factors):
            raise NotNumeric(factors[0])
        left, right = _level_numbers(left, right, factors[0].levels, ordered=symbol not in ("==", "!="))
    else:
        left, right = (written_date(side) if isinstance(side, str) else side for side in (left, right))
    test = COMPARISONS[symbol]
    return logical(elementwise(lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b)), left, right))


def _level_numbers(left: Value, right: Value, levels: tuple[str, ...], ordered: bool) -> list[Value]:
    """Both sides as positions in one list of levels."""
    position = {level: float(code) for code, level in enumerate(levels)}
    sides: list[Value] = []
    for side in (left, right):
        if isinstance(side, np.ndarray):
            side = Factor.from_sortable(side)
        if isinstance(side, Factor):
            sides.append(side.mapped([position.setdefault(level, len(position)) for level in side.levels]))
        elif isinstance(side, tuple):
            raise ModelError("it compares a column with a vector of constants. To test for several values, use %in%.")
        else:
            sides.append(position.setdefault(label_of(side), float(len(position))))
    if ordered and len(position) > len(levels):
        raise ModelError(f"{list(position)[-1]!r} is not one of the ordered levels.")
    return sides


def _is_in(value: Value, table: tuple[Any, ...]) -> Factor:
    if not isinstance(value, np.ndarray | Factor | Matrix):
        raise ModelError("%in% needs a column on its left.")
    if isinstance(value, Factor) and (value.origin != "logical" or is_text(table)):
        wanted = set(map(label_of, table))
        found = value.mapped([level in wanted for level in value.levels]) == 1
    else:
        found = np.isin(numbers(value), numbers(table))
    return Factor.from_logical(found | missing_rows(value) if any(map(is_na, table)) else found)


def is_na(constant: object) -> bool:
    return isinstance(constant, float) and np.isnan(constant)


def flag(argument: str, value: Value) -> bool:
    """TRUE or FALSE, for which 1 and 0 may stand."""
    if isinstance(value, bool | float) and value in (0, 1):
        return bool(value)
    raise ModelError(f"{argument} must be TRUE or FALSE, not {'a column' if is_variable(value) else repr(value)}.")


def sequence(start: Value, stop: Value, step: float | None = None) -> tuple[float, ...]:
    """R's start:stop, or seq(start, stop, step)."""
    if not (isinstance(start, float) and isinstance(stop, float)):
        raise ModelError("a sequence runs between two numbers. For a product of columns inside a call, use *.")
    step = (1 if stop >= start else -1) if step is None else step
    count = (stop - start) / step + 1e-10
    if not 0 <= count < MAX_SEQUENCE:
        raise ModelError(f"a sequence must reach its end in fewer than {MAX_SEQUENCE:,} steps.")
    return tuple((start + step * np.arange(int(count) + 1)).tolist())


def crossed(factors: list[Factor], join: Callable[[list[str]], str]) -> Factor:
    """The combinations that occur, with the first factor varying fastest."""
    present = ~np.any([factor.missing for factor in factors], axis=0)
    cells = np.zeros(int(present.sum()), dtype=np.intp)
    for factor in reversed(factors):  # renumbering after each factor keeps the cell numbers below n
        _, first, cells = np.unique(cells * len(factor.levels) + factor.codes[present], True, True)
    rows = np.flatnonzero(present)[first]
    labels = [join([factor.levels[factor.codes[row]] for factor in factors]) for row in rows]
    if len(set(labels)) < len(labels):
        raise ModelError("two combinations of levels get the same name. Choose another sep=.")
    codes = np.full(len(present), -1)
    codes[present] = cells
    return Factor(codes, tuple(labels))
