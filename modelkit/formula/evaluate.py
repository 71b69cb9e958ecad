"""Evaluate an expression on a frame. A called name is a function from the table; any other name is a column."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_choice, did_you_mean, listing, warn
from modelkit.formula.contrasts import CONTRASTS
from modelkit.formula.dated import aligned, calendar_in, warn_of_mixed_kinds
from modelkit.formula.dates import from_days, on_the_clock
from modelkit.formula.factor import Factor, has_long_numbers, label_of
from modelkit.formula.frame import Column, Frame, as_factor, as_floats, read_column, warn_of_rounded_ids
from modelkit.formula.functions import CONSTANTS, FUNCTIONS, find_function
from modelkit.formula.known import Memory
from modelkit.formula.misreads import explain_text
from modelkit.formula.nodes import Brackets, Call, Chain, Literal, Name, Node, Prefix, children, names_in
from modelkit.formula.sources import as_series
from modelkit.formula.values import (
    COMPARISONS,
    Matrix,
    NotNumeric,
    Value,
    Variable,
    apply_operator,
    apply_prefix,
    is_variable,
    numbers,
)
from modelkit.numerics.arrays import FloatArray

Result = TypeVar("Result")


class Evaluator:
    """Evaluates expressions on all rows of a frame.

    `memories` holds what each call has learnt, under the call's label. It is filled in the fit; given the same
    memories again, the calls replay it on new data.
    """

    def __init__(self, frame: Frame, functions: Mapping[str, Callable[..., Any]], memories: dict[str, Memory]) -> None:
        self.frame, self.functions, self.memories = frame, functions, memories

    def variable(self, node: Node, as_labels: bool = False) -> Variable:
        """The value of an expression that must have one entry for each row."""
        value = self.labels(node) if as_labels else self.value(node)
        if not isinstance(value, np.ndarray | Factor | Matrix):
            if isinstance(node, Name):
                self.frame[node.name]  # explains that `T` or `pi` is no column
            raise ModelError(f"{node} does not vary by row. A term must use a column of the data.")
        return as_factor(value) if as_labels and not isinstance(value, Matrix) else value

    def labels(self, node: Node) -> Value | Column:
        """The value with its own type, so that long ids and dates make exact levels."""
        match node:
            case Brackets(inner) | Call("I", ((None, inner),)):
                return self.labels(inner)
            case Name(name) if name in self.frame:
                value: Value = self.frame[name]
            case _:
                value = self.value(node)
        if (calendar := calendar_in(node, self.frame)) is None:
            if isinstance(value, np.ndarray):
                warn_of_rounded_ids(str(node), value)
            return value
        zone = None if isinstance(calendar, str) else calendar
        if isinstance(value, np.ndarray):
            dates = value if value.dtype.kind == "M" else from_days(value)
            return as_factor(dates, zone) if isinstance(zone, pd.DatetimeTZDtype) else dates
        written = as_factor(from_days(np.atleast_1d(numbers(value))), zone)
        return tuple(written.levels[code] for code in written.codes if code >= 0)

    def value(self, node: Node) -> Value:
        match node:
            case Literal(constant):
                return constant
            case Name(name):
                if name in CONSTANTS and (name not in self.frame or self.memories.get(name)):
                    self.memories[name] = {"constant": True}  # new data may well have a column named T
                    return CONSTANTS[name]
                column = self.frame[name]
                return column if isinstance(column, Factor) else as_floats(column)
            case Brackets(inner):
                return self.value(inner)
            case Prefix(symbol, operand):
                return self.apply(node, apply_prefix, symbol, self.value(operand))
            case Chain():
                return self.chain(node)
            case Call():
                return self.call(node)

    def chain(self, node: Chain) -> Value:
        operands = children(node)
        values = [self.value(operand) for operand in operands]
        if node.operator in ("==", "!=", "%in%"):
            values = [self.as_ids(operand) or value for operand, value in zip(operands, values, strict=True)]
        if node.operator in COMPARISONS:
            warn_of_mixed_kinds(node, values, self.frame)
        result, *others = self.apply(node, aligned, operands, values, self.frame, reads_text=True)
        for (symbol, _), other in zip(node.rest, others, strict=True):
            if symbol in ("==", "!="):
                self.check_level(node, result, other)
            result = self.apply(node, apply_operator, symbol, result, other)
        return result

    def as_ids(self, node: Node) -> Factor | None:
        """A column of whole numbers that floats could not tell apart."""
        column = self.frame.columns.get(node.name) if isinstance(node, Name) else None
        if isinstance(column, np.ndarray) and column.dtype.kind in "iuO" and has_long_numbers(as_floats(column)):
            return as_factor(column)
        return None

    def call(self, node: Call) -> Value:
        if node.function in self.functions:
            return self.remembered(node, self.call_own(node))
        if node.function == "cbind":
            return self.cbind(node)
        function = find_function(node.function)
        if function is None:
            raise ModelError(
                f"In {node}, there is no function {node.function!r}.{did_you_mean(node.function, FUNCTIONS)} "
                "A formula is not Python code; pass your own functions as functions={'name': callable}."
            )
        arguments = (name_contrast(node) if node.function == "C" else node).arguments
        nodes = [argument for _, argument in arguments]
        if function.takes_labels:
            values = [self.labels(argument) for argument in nodes]
        elif function is FUNCTIONS["as.Date"]:
            values = [self.on_the_clock(argument) for argument in nodes]
        else:
            values = self.apply(node, aligned, nodes, [self.value(argument) for argument in nodes], self.frame)
        memory = self.memories.setdefault(str(node), {}) if function.learns else None
        return self.apply(node, function.apply, memory, [keyword for keyword, _ in arguments], values)

    def on_the_clock(self, node: Node) -> Value | Column:
        """A column of dates as the clock shows it in its zone; any other value as it is."""
        value, calendar = self.value(node), calendar_in(node, self.frame)
        if calendar is None:
            return value
        dates = on_the_clock(from_days(np.atleast_1d(numbers(value))), None if isinstance(calendar, str) else calendar)
        return dates if is_variable(value) else tuple(map(label_of, dates))

    def remembered(self, node: Call, result: Value) -> Value:
        """A constant from one of the user's functions is learnt in the fit, and stays the same on new data."""
        if is_variable(result):
            return result
        constant: Value = self.memories.setdefault(str(node), {}).setdefault("constant", result)
        return constant

    def apply(self, node: Node, function: Callable[..., Result], /, *arguments: Any, **keywords: Any) -> Result:
        try:
            return function(*arguments, **keywords)
        except NotNumeric as error:
            name = next((n for n in names_in(node) if self.frame.columns.get(n) is error.factor), "its argument")
            raise ModelError(
                f"Cannot evaluate {node}: {name} is a factor or text, not numbers. {explain_text(name, error.factor)}"
            ) from None
        except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError) as error:
            reason = str(error).rpartition("() ")[2] if isinstance(error, TypeError) else str(error)
            raise ModelError(f"Cannot evaluate {node}: {reason}") from None

    def check_level(self, node: Node, left: Value, right: Value) -> None:
        """A comparison with a level that the fit's data does not have is most likely a typo."""
        for factor, level in ((left, right), (right, left)):
            if isinstance(factor, Factor) and isinstance(level, str) and label_of(level) not in factor.levels:
                warn(f"In {node}, {level!r} is not one of the levels, {listing(factor.levels)}.", "formula-slip")

    def cbind(self, node: Call) -> Matrix:
        columns, suffixes = list[FloatArray](), list[str]()
        for keyword, argument in node.arguments:
            value = self.variable(argument)
            if isinstance(value, Matrix):
                columns.append(value.values)
                suffixes += value.suffixes
            else:
                columns.append(numbers(self.apply(node, numbers, value)))
                suffixes.append(keyword or (argument.name if isinstance(argument, Name) else str(len(suffixes) + 1)))
        if not columns:
            raise ModelError("cbind() needs at least one column.")
        return Matrix(np.column_stack(columns), tuple(suffixes))

    def call_own(self, node: Call) -> Value:
        """Call one of the user's functions, on copies: numbers as arrays, factors as Series."""
        positional = [_for_user(self.value(argument)) for argument in node.positional]
        keywords = {keyword: _for_user(self.value(argument)) for keyword, argument in node.keywords.items()}
        try:
            result = self.functions[node.function](*positional, **keywords)
        except Exception as error:
            raise ModelError(f"Your function failed in {node}: {type(error).__name__}: {error}") from error
        if np.ndim(result) == 0:
            return result if isinstance(result, str | bool) else float(numbers(self.apply(node, float, result)))
        if len(result) != len(self.frame) or np.ndim(result) > 2:
            raise ModelError(f"{node} gives {len(result)} values, but the data has {len(self.frame)} rows.")
        if np.ndim(result) == 2:
            return Matrix.numbered(np.asarray(self.apply(node, np.array, result, dtype=float)))
        column = read_column(as_series(result), str(node))
        return column if isinstance(column, Factor) else as_floats(column)


def constant(node: Node) -> Value:
    """The value of an expression that uses no columns, such as an argument k = 10 or c(1, 0.5)."""
    unknown = [name for name in names_in(node) if name not in CONSTANTS]
    if unknown:
        raise ModelError(
            f"{node} must be a constant. A formula cannot see the variable {unknown[0]!r}: write its value."
        )
    return Evaluator(Frame(pd.RangeIndex(0), {}), {}, {}).value(node)


def _for_user(value: Value) -> Any:
    if isinstance(value, Factor):
        return numbers(value) if value.origin == "logical" else pd.Series(value.to_pandas()).astype(object)
    if isinstance(value, Matrix):
        return value.values.copy()
    return value.copy() if isinstance(value, np.ndarray) else value


def name_contrast(node: Call) -> Call:
    """Turn the second argument of C() into text: sum, contr.sum and statsmodels' Sum and Treatment("b")."""
    arguments = list(node.arguments)
    if len(node.positional) > 2:
        raise ModelError(
            f"In {node}, the third argument is R's how.many, and all contrasts are kept. A baseline is base=."
        )
    for position, (keyword, argument) in enumerate(node.arguments):
        if keyword in ("contr", "contrast") or (keyword is None and position == 1):
            spelt = argument.function if isinstance(argument, Call) else str(argument).strip('"')
            name = check_choice(f"In {node}, contrast", spelt.removeprefix("contr."), CONTRASTS)
            arguments[position] = ("contr", Literal.of(name))
            if isinstance(argument, Call):
                arguments += _baseline(argument)
    return Call(node.function, tuple(arguments))


def _baseline(contrast: Call) -> list[tuple[str | None, Node]]:
    if contrast.function.startswith("contr."):  # R's arguments are the number of levels and the baseline's
        unnamed = (keyword for keyword in ("n", "base") if keyword not in contrast.keywords)
        return [(keyword or next(unnamed, "contrasts"), node) for keyword, node in contrast.arguments]
    # statsmodels' reference is the level itself, even if it is a number
    return [(keyword or "base", Literal.of(label_of(constant(node)))) for keyword, node in contrast.arguments]
