"""Dates are kept as instants, in UTC if they have a zone. Their calendar turns them back into what the user gave."""

import re
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from modelkit.errors import ModelError
from modelkit.formula.factor import Factor, label_of
from modelkit.numerics.arrays import FloatArray

Calendar: TypeAlias = pd.DatetimeTZDtype | pd.PeriodDtype  # dates without a zone need none

ISO_FORMATS = ("%Y-%m-%d", "%Y/%m/%d")

_EPOCH, _DAY = np.datetime64("1970-01-01"), np.timedelta64(1, "D")
_WRITTEN = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?([ T].*)?")
_TIME_OF_DAY = re.compile(r"[ T]\s*\d\d?:\d\d.*")
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d", "%h": "%b"}


def calendar_of(series: "pd.Series[Any]") -> Calendar | None:
    """The zone, or the length of the Periods, of a column of dates. Dates in several zones are put in UTC."""
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        dtype = pd.Index(series.dropna().iloc[:1].tolist()).dtype
    elif pd.api.types.is_object_dtype(dtype):
        dtype = pd.Index(series.dropna().tolist()).dtype
        if pd.api.types.is_object_dtype(dtype) and any(pd.Timestamp(date).tz for date in series.dropna().iloc[:1]):
            return pd.DatetimeTZDtype(tz="UTC")
    return dtype if isinstance(dtype, Calendar) else None


def instants(series: "pd.Series[Any]", name: str) -> NDArray[np.datetime64]:
    """A Period stands for its first moment."""
    try:
        if pd.api.types.infer_dtype(series) == "period":
            return np.array(pd.PeriodIndex(series).to_timestamp())
        return np.array(pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy())
    except (TypeError, ValueError) as error:
        raise ModelError(f"The column {name!r} cannot be read as dates: {error}") from None


def in_calendar(dates: NDArray[Any], calendar: Calendar | None) -> pd.DatetimeIndex | pd.PeriodIndex:
    index = pd.DatetimeIndex(dates)
    if isinstance(calendar, pd.PeriodDtype):
        return pd.PeriodIndex(index, dtype=calendar)
    return index if calendar is None else index.tz_localize("UTC").tz_convert(calendar.tz)


def as_days(times: NDArray[Any]) -> FloatArray:
    """Dates as days since 1970, and durations as days."""
    return np.asarray((times - _EPOCH if times.dtype.kind == "M" else times) / _DAY)


def from_days(days: FloatArray) -> NDArray[np.datetime64]:
    """To the nearest ten microseconds, which is what a float of days can hold."""
    return np.asarray(_EPOCH + (np.round(days * 8.64e9) * 10).astype("timedelta64[us]"))


def on_the_clock(dates: NDArray[Any], calendar: Calendar | None) -> NDArray[np.datetime64]:
    """Instants as the clock shows them in the zone."""
    if not isinstance(calendar, pd.DatetimeTZDtype):
        return dates
    return np.array(pd.DatetimeIndex(dates, tz="UTC").tz_convert(calendar.tz).tz_localize(None))


def in_zone(dates: NDArray[Any], calendar: Calendar | None) -> NDArray[np.datetime64]:
    """The first instants at which the zone's clock shows these times, or later ones."""
    if not isinstance(calendar, pd.DatetimeTZDtype):
        return dates
    local = pd.DatetimeIndex(dates).tz_localize(calendar.tz, np.ones(len(dates), dtype=bool), "shift_forward")
    return np.array(local.tz_convert(None))


def local_levels(dates: NDArray[Any], zone: pd.DatetimeTZDtype) -> Factor:
    """Named by the clock. An hour that comes twice, as summer time ends, has its offset the second time."""
    codes, distinct = pd.factorize(dates, sort=True)
    clock = on_the_clock(distinct, zone)
    labels = [label_of(time) for time in clock]
    for again in np.flatnonzero(in_zone(clock, zone) != distinct):
        labels[again] = str(pd.Timestamp(distinct[again], tz="UTC").tz_convert(zone.tz))
    return Factor.from_labels(codes, labels)


def written_date(text: str, calendar: Calendar | None = None) -> float:
    """A date in a formula, as days since 1970. It is read in the calendar of the column that it is compared with."""
    try:
        if isinstance(calendar, pd.PeriodDtype) and re.match(r"\d{4}", text):
            return float(as_days(pd.PeriodIndex([text], dtype=calendar).to_timestamp().to_numpy())[0])
        if _WRITTEN.fullmatch(text):
            time = pd.Timestamp(text)
            instant = np.array([time.to_datetime64()])
            return float(as_days(instant if time.tz else in_zone(instant, calendar))[0])
    except ValueError:
        pass
    raise ModelError(f"{text!r} is neither a number nor a date such as '2020-01-31'.")


def parse_dates(texts: Sequence[str], formats: Sequence[str]) -> FloatArray:
    """The day, counted from 1970, by the first format that fits; NaN if none does."""
    formats = [re.sub("%.", lambda code: _SHORTHANDS.get(code[0], code[0]), spelt) for spelt in formats]
    has_time = any(code in spelt for spelt in formats for code in ("%H", "%I", "%X", "%c"))

    @cache
    def day(text: str) -> float:
        for spelt in formats:
            try:
                return datetime.strptime(text, spelt).toordinal() - datetime(1970, 1, 1).toordinal()
            except (ValueError, re.error):
                continue
        return np.nan

    return np.array([day((text if has_time else _TIME_OF_DAY.sub("", text)).strip()) for text in texts], dtype=float)
