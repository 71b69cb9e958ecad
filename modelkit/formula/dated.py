"""Which expressions are dates. They are evaluated as days, so the tree has to say what the numbers mean."""

from collections.abc import Sequence
from typing import Final, Literal, TypeAlias

import numpy as np

from modelkit.errors import warn
from modelkit.formula.dates import Calendar, as_days, from_days, in_zone, written_date
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Frame, is_dates
from modelkit.formula.nodes import Brackets, Call, Chain, Name, Node, children, names_in
from modelkit.formula.values import Value, as_tuple, elementwise, is_text
from modelkit.numerics.arrays import FloatArray

NO_ZONE: Final = "no zone"
Dated: TypeAlias = Calendar | Literal["no zone"] | None  # None for what is not dates

_KEEP_DATES = frozenset(["I", "c", "seq", "min", "max", "mean", "median", "quantile", "pmin", "pmax", "ifelse"])


def calendar_in(node: Node, frame: Frame) -> Dated:
    """The calendar of an expression whose columns have been read."""
    match node:
        case Name(name):
            return frame.calendars.get(name, NO_ZONE) if name in frame.columns and is_dates(frame[name]) else None
        case Brackets(inner):
            return calendar_in(inner, frame)
        case Call("as.Date" | "base::as.Date"):
            return NO_ZONE
        case Call(function) if function in _KEEP_DATES:
            return _shared([calendar_in(child, frame) for child in children(node)])
        case Chain(first, rest) if node.operator in ("+", "-"):  # a date less a date is a number
            calendars = [calendar_in(child, frame) for child in children(node)]
            signs = [sign for (sign, _), found in zip([("+", first), *rest], calendars, strict=True) if found]
            return _shared(calendars) if signs.count("+") - signs.count("-") == 1 else None
    return None


def _shared(calendars: Sequence[Dated]) -> Dated:
    return min(filter(None, calendars), key=lambda calendar: isinstance(calendar, str), default=None)


def aligned(nodes: Sequence[Node], values: list[Value], frame: Frame, reads_text: bool = False) -> list[Value]:
    """The operands of one operator or call. Dates without a zone, and perhaps text, are read as their neighbour is."""
    calendars = [calendar_in(node, frame) for node in nodes]
    if (shared := _shared(calendars)) is None:
        return values
    calendar = None if isinstance(shared, str) else shared

    def localised(days: FloatArray) -> FloatArray:
        return as_days(in_zone(from_days(days.ravel()), calendar)).reshape(days.shape)

    def read(value: Value, own: Dated) -> Value:
        if isinstance(own, str) and calendar is not None:
            return elementwise(localised, value)
        if reads_text and isinstance(value, Factor) and value.origin != "logical":
            return value.mapped([written_date(level, calendar) for level in value.levels])
        if reads_text and is_text(value):
            days = [written_date(item, calendar) if isinstance(item, str) else item for item in as_tuple(value)]
            return days[0] if isinstance(value, str) else tuple(days)
        return value

    return list(map(read, values, calendars))


def warn_of_mixed_kinds(comparison: Chain, values: Sequence[Value], frame: Frame) -> None:
    """A comparison of dates with a number, such as a year, is legal but seldom meant."""
    sides = [(node, value, calendar_in(node, frame)) for node, value in zip(children(comparison), values, strict=True)]
    for (node, value, dated), (other, constant, other_dated) in (sides[:2], sides[1::-1]):
        if isinstance(node, Name) and isinstance(value, np.ndarray) and not names_in(other):
            if dated and isinstance(constant, float) and not other_dated:
                warn(
                    f"In {comparison}, {node} holds dates, so {other} counts days since 1970. Write '2020-01-31'.",
                    "date-type",
                )
            elif not dated and (isinstance(constant, str) or other_dated):
                warn(
                    f"In {comparison}, {node} holds numbers, which count as days since 1970. Use as.Date().",
                    "date-type",
                )
