"""Between times as floats and times as the user writes them, and the rules by which monthly dates are set."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from modelkit.formula.dates import Calendar, in_calendar
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Frame, as_floats
from modelkit.formula.nodes import Name, Node
from modelkit.numerics.arrays import FloatArray, IntArray

Days: TypeAlias = NDArray[np.datetime64]

MICROSECONDS = 86400e6  # in a day


@dataclass(frozen=True)
class TimeType:
    """What a column of times held before it became floats."""

    dtype: np.dtype[Any] = np.dtype(float)  # noqa: RUF009
    calendar: Calendar | None = None

    @staticmethod
    def of(data: Frame, source: Node) -> "TimeType":
        """An expression gives plain numbers."""
        if not isinstance(source, Name) or source.name not in data or isinstance(column := data[source.name], Factor):
            return TimeType()
        return TimeType(column.dtype, data.calendars.get(source.name))

    @property
    def is_date(self) -> bool:
        return self.dtype.kind == "M"

    @property
    def is_period(self) -> bool:
        return isinstance(self.calendar, pd.PeriodDtype)

    @property
    def zone(self) -> Any:
        return self.calendar.tz if isinstance(self.calendar, pd.DatetimeTZDtype) else None

    def as_given(self, times: FloatArray) -> "pd.Index[Any]":
        if self.is_date:
            return in_calendar(microseconds(times).astype("datetime64[us]").astype(self.dtype), self.calendar)
        if self.dtype.kind == "m":
            return pd.TimedeltaIndex(microseconds(times).astype("timedelta64[us]").astype(self.dtype))
        return pd.Index(times if self.dtype.kind == "f" else np.rint(times).astype(np.int64))

    def label(self, time: float) -> str:
        """One time, for a message."""
        if self.dtype.kind not in "Mm":
            return f"{time:.15g}"
        return str(self.as_given(np.array([time])).astype(str)[0])

    def to_wall(self, times: FloatArray) -> FloatArray:
        """What a clock on the wall shows, in days since 1970."""
        if self.zone is None:
            return times
        return as_floats(pd.DatetimeIndex(self.as_given(times)).tz_localize(None).to_numpy())

    def from_wall(self, wall: FloatArray) -> FloatArray:
        """An hour that daylight saving skips becomes the next, and one that it repeats is taken the first time."""
        if self.zone is None:
            return wall
        dates = pd.DatetimeIndex(microseconds(wall).astype("datetime64[us]"))
        zoned = dates.tz_localize(self.zone, ambiguous=np.ones(len(wall), dtype=bool), nonexistent="shift_forward")
        return as_floats(zoned.tz_convert(None).to_numpy())


def microseconds(days: FloatArray) -> FloatArray:
    """Whole numbers. Far from 1970 a float's last digit is some microseconds, so milliseconds are tried first."""
    exact = days * MICROSECONDS
    coarse = np.round(exact, -3)
    return np.where(np.abs(exact - coarse) <= 2 * np.spacing(np.abs(exact)), coarse, np.rint(exact))


def month_and_day(days: Days) -> tuple[IntArray, IntArray]:
    """Months since 1970, and days since the first of the month."""
    months = days.astype("datetime64[M]")
    return months.astype(np.int64), (days - months).astype(np.int64)


def commonest(values: NDArray[Any]) -> Any:
    """The latest of them, in a tie."""
    distinct, latest, counts = np.unique(values[::-1], return_index=True, return_counts=True)
    return distinct[np.lexsort((latest, -counts))[0]]


def continue_months(days: Days, elapsed: IntArray, wanted: IntArray) -> Days:
    """Given `days` that lie `elapsed` months from the start, those at `wanted`, by the rule that most of them obey."""
    months, in_month = month_and_day(days)
    nominal = (commonest(months - elapsed) + np.append(elapsed, wanted)).astype("datetime64[M]")
    best = max(_monthly_rules(nominal, in_month), key=lambda dates: np.count_nonzero(dates[: len(days)] == days))
    return best[len(days) :]


def _monthly_rules(months: Days, seen: IntArray) -> Iterator[Days]:
    """A day of the month; the same, moved off the weekend; and such days as the third Friday. Plainer rules first."""
    first, last = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]") - 1
    fixed = [np.minimum(first + day, last) for day in (30, 0, commonest(seen), *np.unique(seen))]
    yield from fixed
    for days in fixed:
        yield np.busday_offset(days, 0, "modifiedpreceding")
        yield np.busday_offset(days, 0, "modifiedfollowing")
    for weekday in ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"):
        yield np.busday_offset(last, 0, "backward", weekday)
        yield from (np.busday_offset(first, week, "forward", weekday) for week in range(4))
