"""The step between times. Each unit is tried, and the one that leaves the fewest empty steps is taken."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from modelkit.clock.calendars import MICROSECONDS, Days, TimeType, microseconds, month_and_day
from modelkit.errors import counted, warn
from modelkit.numerics.arrays import FloatArray, IntArray

# The last two are microseconds, as they pass and as a clock on the wall shows them.
Unit: TypeAlias = Literal["number", "month", "week", "day", "business day", "elapsed", "wall"]

SLACK = 0.25  # of a step or a month: room for rounded decimal years, month ends and third Fridays
FEW_TIMES = 8  # fewer lie near some grid by chance, and so get half the slack
MOST_EMPTY = 1000  # steps for each one that has data
LATE_EVENING = 0.6  # dates that were put in UTC have their local midnight up to 14 hours early

_DURATIONS = {"day": MICROSECONDS, "hour": 3600e6, "minute": 60e6, "second": 1e6, "millisecond": 1e3, "microsecond": 1}


@dataclass(frozen=True)
class TimeStep:
    """`size` units of time."""

    type: TimeType
    unit: Unit
    size: float = 1.0
    day_shift: float = 0.0  # added to a time before its date is read
    from_month_end: bool = False  # whether the place in a month is counted back from its end

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.size:.6g}"
        lengths: dict[str, float] = {self.unit: 1}
        if self.unit in ("elapsed", "wall"):
            lengths = _DURATIONS
        elif self.unit == "month":
            lengths = {"year": 12, "quarter": 3, "month": 1}
        for name, length in lengths.items():
            if self.size % length == 0 and self.size < 1500 * length:
                return counted(int(self.size // length), name)
        name = next(name for name, length in lengths.items() if self.size >= length)
        return f"{self.size / lengths[name]:.6g} {name}s"

    @property
    def is_dated(self) -> bool:
        """Whether only the date counts, and not the time of day."""
        return self.unit not in ("number", "elapsed", "wall")

    def days(self, times: FloatArray) -> Days:
        return np.asarray(np.floor(self.type.to_wall(times) + self.day_shift), dtype=np.int64).view("datetime64[D]")

    def units(self, times: FloatArray) -> FloatArray:
        """The times in units, with their fractions."""
        if self.unit == "number":
            return times
        if not self.is_dated:
            return microseconds(self.type.to_wall(times) if self.unit == "wall" else times)
        days = self.days(times)
        if self.unit == "month":
            months, in_month = month_and_day(days)
            if self.from_month_end:
                in_month = (days - (months + 1).astype("datetime64[M]")).astype(np.int64) + 31
            return months + in_month / 31
        if self.unit == "business day":
            monday = np.busday_offset(days, 0, "forward")
            return np.asarray(np.busday_count(np.datetime64(0, "D"), monday) - (monday != days) / 2)
        return np.asarray(days.astype(float) / (7 if self.unit == "week" else 1))


class Spacing(NamedTuple):
    step: TimeStep
    jumps: FloatArray  # the whole number of steps from each row's predecessor; 0 for the first of a series
    misfit: float = 0.0  # the most by which a gap misses its whole number


def read_spacing(times: FloatArray, type: TimeType, starts: IntArray | None = None) -> Spacing | None:
    """The coarsest grid that holds the times, or None if there is none.

    The times rise within each series. Several series stand one below the other, from the rows `starts`; they share
    their step, but each may keep to days of its own.
    """
    series = _Series(times, np.zeros(1, dtype=int) if starts is None else starts)
    if len(series.starts) == len(times):
        return Spacing(TimeStep(type, "day" if type.is_date else "number"), np.zeros(len(times)))
    found = [spacing for spacing in _spacings(series, type) if spacing is not None]
    return min(found, key=lambda spacing: (spacing.jumps.sum(), spacing.misfit > 1e-9), default=None)


def warn_of_month_codes(times: FloatArray, name: str) -> None:
    """From 202412 to 202501 is one month, and 89 steps."""
    low, high = float(times.min()), float(times.max())
    if 180000 < low <= high < 220000 and high // 100 > low // 100 and np.isin(times % 100, np.arange(1, 13)).all():
        warn(
            f"{name} holds numbers such as {low:.0f}, which look like months. As numbers they jump at the end of a "
            "year. Convert them with pd.to_datetime(…, format='%Y%m').",
            "dates-as-numbers",
        )


@dataclass(frozen=True)
class _Series:
    times: FloatArray
    starts: IntArray

    @cached_property
    def sizes(self) -> IntArray:
        return np.diff(self.starts, append=len(self.times))

    @cached_property
    def later(self) -> IntArray:
        """The rows that have one before them."""
        return np.delete(np.arange(len(self.times)), self.starts)

    @cached_property
    def distinct(self) -> tuple[IntArray, FloatArray]:
        return pd.factorize(self.times)

    @property
    def slack(self) -> float:
        return SLACK if len(self.distinct[1]) >= FEW_TIMES else SLACK / 2

    def gaps(self, step: TimeStep) -> FloatArray:
        codes, times = self.distinct
        return np.diff(step.units(times)[codes])[self.later - 1]

    def spacing(self, step: TimeStep, size: float, gaps: FloatArray) -> Spacing:
        jumps = np.zeros(len(self.times))
        jumps[self.later] = np.rint(gaps / size)
        return Spacing(replace(step, size=size), jumps, float(np.abs(gaps / size - jumps[self.later]).max()))

    def drift(self, misses: FloatArray) -> float:
        """The most that the misses of the gaps add up to within a series."""
        total = np.zeros(len(self.times))
        total[self.later] = misses
        total = total.cumsum()
        return float(np.abs(total - np.repeat(total[self.starts], self.sizes)).max())


def _spacings(series: _Series, type: TimeType) -> Iterator[Spacing | None]:
    """In the order of preference."""
    if not type.is_date:
        yield _even(series, TimeStep(type, "elapsed" if type.dtype.kind == "m" else "number"))
        return
    may_be_utc = type.zone is None or str(type.zone) == "UTC"
    for shift in (0, LATE_EVENING) if may_be_utc and (series.times % 1).any() else (0,):
        daily = TimeStep(type, "day", day_shift=shift)
        if series.gaps(daily).min() > 0:
            yield _months(series, replace(daily, unit="month"))
            yield _months(series, replace(daily, unit="month", from_month_end=True))
            yield _weeks(series, replace(daily, unit="week"))
            yield _even(series, daily)
            yield _business_days(series, replace(daily, unit="business day"))
    if np.ptp(type.to_wall(series.distinct[1]) % 1) < 1e-11:  # always the same time of day
        return
    yield _even(series, TimeStep(type, "elapsed"))
    if type.zone is not None:
        yield _even(series, TimeStep(type, "wall"))


def _months(series: _Series, step: TimeStep) -> Spacing | None:
    """Each series keeps to one part of the month."""
    gaps = series.gaps(step)
    whole = np.rint(gaps)
    is_one_weekday = np.ptp(step.days(series.distinct[1]).astype(np.int64) % 7) == 0  # as third Fridays are
    if not whole.all() or series.drift(gaps - whole) > (SLACK if is_one_weekday else series.slack) + 1 / 31:
        return None
    return series.spacing(step, _common_divisor(whole), gaps)


def _weeks(series: _Series, step: TimeStep) -> Spacing | None:
    """Most gaps are whole weeks, and holidays may have moved some dates."""
    gaps = series.gaps(step)
    whole = np.rint(gaps)
    moves = np.rint(7 * np.abs(gaps - whole))
    if not whole.all() or np.mean(moves > 0) > 0.5 or (series.slack < SLACK and moves.max() > 1):
        return None
    if series.drift(gaps - whole) > 4.5 / 7:  # twice a month is not once a fortnight
        return None
    return series.spacing(step, _common_divisor(whole), gaps)


def _business_days(series: _Series, step: TimeStep) -> Spacing | None:
    """No date is on a weekend, and most follow the one before. A holiday is a gap."""
    gaps = series.gaps(step)
    if not np.is_busday(step.days(series.distinct[1])).all() or np.mean(gaps == 1) < 0.5:
        return None
    return series.spacing(step, 1, gaps)


def _even(series: _Series, step: TimeStep) -> Spacing | None:
    """A step of about the shortest gap; failing that, the greatest common divisor of gaps that are whole numbers."""
    gaps = series.gaps(step)
    if not gaps.min() > 0:
        return None
    jumps = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    size = float(gaps.sum() / jumps.sum())
    near = series.spacing(step, size, gaps)
    is_near = near.misfit <= 0.8 * series.slack
    if (gaps % 1).any() or gaps.max() >= 2**53:
        return near if is_near else None
    exact = series.spacing(step, _common_divisor(gaps), gaps)
    if step.unit in ("elapsed", "wall"):
        return near if is_near else exact if exact.jumps.sum() <= MOST_EMPTY * len(gaps) else None
    # Gaps of 2 and 3 are no step of 2½, but gaps of 28 to 31 are a step of 30.4 if the times keep to it.
    is_near &= gaps.min() >= 6 and series.slack == SLACK and series.drift(gaps / size - jumps) <= SLACK
    return near if is_near else exact


def _common_divisor(whole: FloatArray) -> float:
    return float(np.gcd.reduce(whole.astype(np.int64)))
