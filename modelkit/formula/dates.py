"""Dates are kept as instants, in UTC if they have a zone. Their calendar turns them back into what the user gave."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from modelkit.errors import ModelError

Calendar: TypeAlias = pd.DatetimeTZDtype | pd.PeriodDtype  # dates without a zone need none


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
