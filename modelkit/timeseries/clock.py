"""Times as whole steps on a regular grid, which can be continued into the future."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from modelkit.errors import ModelError, counted
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Column, as_floats
from modelkit.numerics.arrays import FloatArray, IntArray

Unit: TypeAlias = Literal["number", "day", "weekday", "month"]

SLACK = 0.1  # of a step: room for rounded decimal years, months of unequal length and daylight saving
_EPOCH = np.datetime64("1970-01-01")


@dataclass(frozen=True)
class Clock:
    """Step k is at `origin + k·step`, counted in `unit`; dates count from 1970."""

    name: str
    unit: Unit
    origin: float
    step: float
    last: Any  # the latest time, as the data has it
    day_shift: float  # added to a date before its calendar day is read
    at_month_ends: bool

    @staticmethod
    def of(name: str, column: Column) -> "Clock":
        """The coarsest grid that holds all the times that are not missing."""
        times = np.unique(_readable(name.replace("(time)", "time"), column))
        times = times[np.isfinite(as_floats(times))]
        unit, day_shift = _unit_of(times)
        counts = _counted_in(unit, times, day_shift)
        step = _common_step(counts)
        if unit == "day" and round(step) and abs(step - round(step)) * (np.ptp(counts) / step) < 1.01 / 24:
            step = float(round(step))  # daylight saving has moved the last date by an hour
        at_month_ends = unit == "month" and _are_month_ends(_days(times, day_shift))
        return Clock(name, unit, float(counts[0]), step, times[-1], day_shift, at_month_ends)

    @property
    def label(self) -> str:
        """The column's name, or "time" for an array."""
        return self.name.replace("(time)", "time")

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.step:.6g}"
        if self.unit == "day" and self.step % 1:
            return str(pd.Timedelta(days=self.step).round("us")).removeprefix("0 days ")
        return counted(int(self.step), self.unit)

    def steps(self, column: Column) -> FloatArray:
        """The step of each time; NaN where it is missing."""
        times = _readable(self.label, column)
        if (times.dtype.kind == "M") != (self.unit != "number"):
            kind = "numbers" if self.unit == "number" else "dates"
            raise ModelError(f"{self.label} held {kind} in the fit, so it must in the new data too.")
        steps, known = np.full(len(times), np.nan), np.isfinite(as_floats(times))
        steps[known] = (_counted_in(self.unit, times[known], self.day_shift) - self.origin) / self.step
        off = known & ~(np.abs(steps - np.round(steps)) <= SLACK)
        if off.any():
            raise ModelError(
                f"{self.label} is not evenly spaced: {times[off][0]} is not a whole number of steps of {self} from the "
                "first time. An ARIMA model needs a regular grid, which may have gaps. Round the times to one, or use "
                "'gls' with correlation='car1'."
            )
        return np.round(steps)

    def after_last(self, ahead: IntArray) -> "pd.Index[Any]":
        """The times that lie so many steps after the last."""
        if self.unit == "number":
            is_whole = self.last.dtype.kind in "iu"
            values = int(self.last) + ahead * int(self.step) if is_whole else as_floats(self.last) + ahead * self.step
            return pd.Index(values, name=self.label)
        day = _days(np.array([self.last]), self.day_shift)[0]
        if self.unit == "day":
            moves = np.round(ahead * self.step * 86400e6).astype("timedelta64[us]")
        elif self.unit == "weekday":
            moves = np.busday_offset(day, ahead * int(self.step)) - day
        else:
            moves = _months_later(day, ahead * int(self.step), self.at_month_ends) - day
        return pd.DatetimeIndex(self.last.astype("datetime64[us]") + moves, name=self.label)


def _readable(name: str, column: Column) -> NDArray[Any]:
    if isinstance(column, Factor):
        raise ModelError(
            f"time must be numbers or dates, and {name!r} is a factor or text. pd.to_datetime converts dates."
        )
    return column


def _days(dates: NDArray[Any], shift: float) -> NDArray[Any]:
    return np.asarray(np.floor(as_floats(dates) + shift).astype("datetime64[D]"))


def _day_of_month(days: NDArray[Any]) -> IntArray:
    return np.asarray((days - days.astype("datetime64[M]")).astype(int) + 1)


def _are_month_ends(days: NDArray[Any]) -> bool:
    return bool((_day_of_month(days + 1) == 1).all())


def _unit_of(times: NDArray[Any]) -> tuple[Unit, float]:
    """The unit, and the shift that reveals it: dates arrive here in UTC, where a local midnight may be yesterday."""
    if times.dtype.kind != "M":
        return "number", 0
    for shift in (0, 0.6):
        days = _days(times, shift)
        apart = np.diff(days).astype(int)
        if not len(apart) or not apart.min():
            continue
        if np.ptp(_day_of_month(days)) == 0 or _are_month_ends(days):
            return "month", shift
        if apart.min() == 1 and apart.sum() > 7 and np.is_busday(days).all():
            return "weekday", shift
    return "day", 0


def _counted_in(unit: Unit, times: NDArray[Any], day_shift: float) -> FloatArray:
    if unit in ("number", "day"):
        return as_floats(times)
    days = _days(times, day_shift)
    if unit == "month":
        return days.astype("datetime64[M]").astype(float)
    return np.where(np.is_busday(days), np.busday_count(_EPOCH, days), np.nan)


def _common_step(counts: FloatArray) -> float:
    apart = np.diff(counts)
    if not len(apart):
        return 1.0
    if (apart == np.round(apart)).all() and apart.max() < 2**53:
        return float(np.gcd.reduce(apart.astype(np.int64)))
    steps = np.round(apart / apart[apart < 1.5 * apart.min()].mean())
    return float(apart.sum() / steps.sum())


def _months_later(day: Any, months: IntArray, at_ends: bool) -> NDArray[Any]:
    month = day.astype("datetime64[M]")
    ends = (month + months + 1).astype("datetime64[D]") - 1
    return np.asarray(ends if at_ends else np.minimum((month + months).astype("datetime64[D]") + (day - month), ends))
