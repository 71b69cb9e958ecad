"""The user's data, read column by column into private arrays."""

import contextlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from modelkit.errors import ModelError, listing, warn
from modelkit.formula.dates import (
    Calendar,
    as_days,
    calendar_of,
    from_days,
    in_calendar,
    in_zone,
    instants,
    local_levels,
    on_the_clock,
)
from modelkit.formula.factor import Factor, has_long_numbers, label_of
from modelkit.formula.misreads import explain_missing_column, explain_text
from modelkit.formula.sources import Watch, as_pandas, as_series, refuse_lazy
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.model_matrix import Selection

__all__ = ["Column", "Frame", "as_factor", "as_floats", "as_pandas", "is_dates", "read_column", "refuse_lazy"]

# Whole numbers and dates keep their type until they are used, so that long ids and dates make exact levels.
# Long whole numbers of which some are missing are a masked array.
Column: TypeAlias = NDArray[Any] | Factor

_NUMBER_KINDS = ("floating", "integer", "mixed-integer-float", "integer-na", "decimal", "empty")
_KINDS = {"M": "dates", "m": "durations"}


class Frame:
    """Copies of the columns that have been asked for. A pickle holds only those."""

    def __init__(
        self,
        index: "pd.Index[Any]",
        columns: dict[str, Column],
        source: pd.DataFrame | None = None,
        calendars: Mapping[str, Calendar] | None = None,
    ) -> None:
        self.index = index
        self.columns = columns
        self.calendars = dict(calendars or {})  # of the columns of dates that have a zone or are Periods
        self.source = source  # where more columns can be read from
        self.unmatched: dict[str, BoolArray] = {}  # the rows that an attached Series had no label for
        self._watch: Watch | None = None
        self._spare: dict[str, Column] = {}  # read for an earlier fit, and no part of this one
        self.names = list(columns) if source is None else [str(name) for name in source.columns.tolist()]

    @staticmethod
    def of(data: object) -> "Frame":
        """From a dict of columns, a pandas frame, or any other that narwhals reads, as Polars' and Arrow's."""
        source = as_pandas(data)
        return Frame(source.index, {}, source)

    def __len__(self) -> int:
        return len(self.index)

    def __reduce__(self) -> tuple[Any, ...]:
        return Frame, (self.index, self.columns, None, self.calendars)

    def __contains__(self, name: str) -> bool:
        return name in self.columns or name in self.names

    def __getitem__(self, name: str) -> Column:
        if name not in self.columns and name in self._spare:
            self.columns[name] = self._spare[name]
        elif name not in self.columns:
            self._read(name, self._series(name), name)
        return self.columns[name]

    def _read(self, name: str, series: "pd.Series[Any]", label: str) -> None:
        self.columns[name] = column = read_column(series, label)
        self.calendars.pop(name, None)
        if is_dates(column) and (calendar := calendar_of(series)) is not None:
            self.calendars[name] = calendar

    def dates(self, name: str) -> pd.DatetimeIndex | pd.PeriodIndex | None:
        """A column of dates as the user gave it, with its zone or as Periods. None for any other column."""
        column = self[name]
        return in_calendar(column, self.calendars.get(name)) if is_dates(column) else None

    def labels(self, name: str) -> Factor:
        """A column as groups. Each distinct value is a level, and dates are named in their zone."""
        warn_of_rounded_ids(name, self[name])
        return as_factor(self[name], self.calendars.get(name))

    def _series(self, name: str) -> "pd.Series[Any]":
        if self.source is None:
            raise ModelError(
                f"There is no column {name!r} among those that the fit has kept, {listing(self.columns)}. "
                "Fit a new Model on the full data."
            )
        if name not in self.names:
            raise ModelError(explain_missing_column(name, self.source))
        if self.names.count(name) > 1:
            raise ModelError(f"The data has {self.names.count(name)} columns named {name!r}. Rename or drop one.")
        position = self.names.index(name)
        series: pd.Series[Any] = self.source[self.source.columns[position]]
        if self._watch and self._watch.sees_a_change(series, position):
            raise ModelError(
                f"The column {name!r} has changed since the fit, which kept no copy of so large a frame. "
                "Give the data again, as in update(fit, ..., data=data), or fit a new Model."
            )
        return series

    def watch(self) -> None:
        """From now on, refuse a column that is no longer what it is at present."""
        if self.source is not None and self._watch is None:
            unread = [j for j, name in enumerate(self.names) if name not in self.columns and name not in self._spare]
            self._watch = Watch.of(self.source, unread)

    def fork(self, keep: Collection[str] | None = None) -> "Frame":
        """A frame that can read more columns without adding them to this one. Those not to `keep` are put aside."""
        fork = Frame(self.index, dict(self.columns), self.source, self.calendars)
        fork.unmatched, fork._watch, fork._spare = dict(self.unmatched), self._watch, self._spare
        if keep is not None and self.source is not None:
            fork.columns = {name: column for name, column in self.columns.items() if name in keep}
            fork._spare = self._spare | self.columns
        return fork

    def take(self, rows: Selection) -> "Frame":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Frame(self.index[rows], columns, None, self.calendars)

    def attach(self, name: str, values: Any, option: str) -> None:
        """Add an option that was given as an array. A Series is aligned by its index, and missing where it has none."""
        refuse_lazy(values, option)
        self.unmatched.pop(name, None)
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            if not values.index.is_unique or (unmatched := ~self.index.isin(values.index)).all():
                raise cannot_align(option)
            if unmatched.any():
                self.unmatched[name] = unmatched
                values = _nullable(values)
            values = values.reindex(self.index)
        if not isinstance(values, pd.Series):
            if not pd.api.types.is_list_like(values) or isinstance(values, Mapping | set) or np.ndim(values) != 1:
                raise ModelError(f"{option} must be a column's name or one value for each row, not {values!r:.60}.")
            values = as_series(values)
        if len(values) != len(self):
            raise ModelError(f"{option} has {len(values)} values, but the data has {len(self)} rows.")
        self._read(name, values, option)

    def conform(self, training: "Frame", names: Iterable[str]) -> None:
        """Read these columns of new data as the kinds, and with the levels and the zone, that they had in the fit."""
        for name in names:
            old, new = training[name], self[name]
            if isinstance(old, Factor):
                extended = self.labels(name).extended_from(old.levels)
                self.columns[name] = replace(old, codes=extended.codes, levels=extended.levels)
                continue
            if isinstance(new, Factor):
                self.columns[name] = new = _numbers_again(new, old, name)
            if _kind(new) != _kind(old) and not is_missing(old).all():
                if self.source is not None and not is_missing(new).all():
                    raise ModelError(
                        f"{name!r} held {_kind(old)} in the fit, but the new data has {_kind(new)}. Give it "
                        f"{_kind(old)}{', as from pandas.to_datetime' if is_dates(old) else ''}."
                    )
                if is_dates(old):  # a grid of our own counts days
                    self.columns[name] = from_days(as_floats(new))
            if is_dates(old):
                self._take_zone(name, training.calendars.get(name))

    def _take_zone(self, name: str, fitted: Calendar | None) -> None:
        dates, given = self.columns[name], self.calendars.get(name)
        assert is_dates(dates)
        if isinstance(fitted, pd.DatetimeTZDtype):
            if self.source is not None and not isinstance(given, pd.DatetimeTZDtype):
                self.columns[name] = in_zone(dates, fitted)
            self.calendars[name] = fitted
        elif isinstance(given, pd.DatetimeTZDtype):
            self.columns[name] = local = on_the_clock(dates, self.calendars.pop(name))
            if not np.array_equal(local, dates, equal_nan=True):
                warn(
                    f"{name!r} had no time zone in the fit, so new dates are read by the clock in {given.tz}.",
                    "date-type",
                )
        elif fitted is not None and self.source is None:
            self.calendars[name] = fitted

    def to_pandas(self, rows: Selection) -> pd.DataFrame:
        """These rows of the columns that have been read."""
        columns = {name: _for_pandas(column[rows], self.calendars.get(name)) for name, column in self.columns.items()}
        return pd.DataFrame(columns, index=self.index[rows], copy=True)


def cannot_align(option: str) -> ModelError:
    return ModelError(
        f"The Series given as {option} cannot be aligned: its index must have the label of each row in use once. "
        "Pass .to_numpy() to match rows by position."
    )


def warn_of_rounded_ids(label: str, column: Column) -> None:
    if isinstance(column, np.ndarray) and column.dtype.kind == "f" and has_long_numbers(column):
        warn(
            f"{label} names groups by floats of 16 digits or more, so different ids may have been rounded to one. "
            "One missing id makes pandas read them all as floats: read the column with dtype='Int64' or dtype=str.",
            "rounded-ids",
        )


def _kind(column: NDArray[Any]) -> str:
    return _KINDS.get(column.dtype.kind, "numbers")


def _numbers_again(new: Factor, old: NDArray[Any], name: str) -> NDArray[Any]:
    """Where the fit had numbers, booleans and a categorical of numbers are let through; text is not."""
    if new.origin == "logical" or not new.levels:
        return new.mapped([0, 1])
    numbers = pd.to_numeric(pd.Series(new.levels, dtype=object), errors="coerce")
    if new.origin == "text" or numbers.hasnans:
        raise ModelError(f"{name!r} held {_kind(old)} in the fit, but the new data has text. {explain_text(name, new)}")
    return _numbers(_nullable(numbers).reindex(new.codes))


def _nullable(series: "pd.Series[Any]") -> "pd.Series[Any]":
    """So that whole numbers stay whole when some go missing."""
    return series.convert_dtypes() if series.dtype.kind in "iu" else series


def is_missing(column: Column) -> BoolArray:
    return column.missing if isinstance(column, Factor) else np.isnan(as_floats(column))


def is_dates(column: Column) -> TypeGuard[NDArray[np.datetime64]]:
    return isinstance(column, np.ndarray) and column.dtype.kind == "M"


def _for_pandas(column: Column, calendar: Calendar | None) -> Any:
    if isinstance(column, np.ma.MaskedArray):
        return pd.array(column.tolist(), dtype={"i": "Int64", "u": "UInt64"}.get(column.dtype.kind, object))
    if not isinstance(column, Factor):
        return column if calendar is None else in_calendar(column, calendar)
    return column.codes == 1 if column.origin == "logical" and not column.missing.any() else column.to_pandas()


def as_factor(column: Column, calendar: Calendar | None = None) -> Factor:
    """The column's distinct values as levels."""
    if isinstance(column, Factor):
        return column
    return local_levels(column, calendar) if isinstance(calendar, pd.DatetimeTZDtype) else Factor.from_sortable(column)


def as_floats(column: NDArray[Any]) -> FloatArray:
    """Numbers as float64; dates as days since 1970, and durations as days."""
    if column.dtype.kind in "Mm":
        return as_days(column)
    floats = column.astype(float, copy=False)
    return floats.filled(np.nan) if isinstance(floats, np.ma.MaskedArray) else floats


def read_column(series: "pd.Series[Any]", name: str) -> Column:
    """A private, read-only copy: float64, whole numbers, dates or a Factor."""
    column = _convert(series, name)
    (column.codes if isinstance(column, Factor) else column).flags.writeable = False
    return column


def _convert(series: "pd.Series[Any]", name: str) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):  # an Arrow dictionary
        return _convert(series.array.__arrow_array__().to_pandas(), name)
    if isinstance(dtype, pd.CategoricalDtype):
        labels = [label_of(level) for level in dtype.categories.tolist()]
        return Factor.from_labels(np.asarray(series.array.codes, dtype=np.intp), labels, bool(dtype.ordered))
    if dtype.kind in "iu" and (isinstance(dtype, np.dtype) or not series.hasnans):
        return series.to_numpy(dtype=np.uint64 if dtype.kind == "u" else np.int64, copy=True)
    if dtype.kind == "f" and isinstance(dtype, np.dtype):
        return np.array(series.values, dtype=float)
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if dtype.kind in "iuf" or kind in _NUMBER_KINDS:
        return _numbers(series)
    if dtype.kind == "b" or kind == "boolean":
        return Factor.from_logical(series.to_numpy(dtype=bool, na_value=False), series.isna().to_numpy())
    if dtype.kind == "M" or kind in ("date", "datetime", "datetime64", "period"):
        return instants(series, name)
    if dtype.kind == "m" or kind in ("timedelta", "timedelta64"):
        return np.array(pd.to_timedelta(series.astype(object)).to_numpy())
    return _text(series, name, kind)


def _numbers(series: "pd.Series[Any]") -> NDArray[Any]:
    """Floats, unless they are whole numbers that floats would round."""
    present = series.notna().to_numpy()
    given, values = series[present], np.full(len(series), np.nan)
    try:
        values[present] = floats = given.to_numpy(dtype=float)
    except OverflowError:
        raise ModelError("A column has numbers of over 300 digits. Rescale them, or give ids as text.") from None
    if not has_long_numbers(floats) or pd.api.types.infer_dtype(given) == "floating":
        return values
    if np.isinf(floats).any() or (floats % 1).any():
        return values
    if series.dtype.kind in "iu":
        exact = given.to_numpy(dtype=f"{series.dtype.kind}8")
    else:
        exact = np.frompyfunc(int, 1, 1)(given.to_numpy(dtype=object))
        with contextlib.suppress(OverflowError):  # longer ones stay Python's
            exact = exact.astype(np.int64)
    whole = np.zeros(len(series), dtype=exact.dtype)
    whole[present] = exact
    return whole if present.all() else np.ma.MaskedArray(whole, ~present)


def _text(series: "pd.Series[Any]", name: str, kind: str) -> Column:
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):
        kind = "list-like"
    if kind in ("list-like", "complex"):
        raise ModelError(f"The column {name!r} holds {kind} values. A model needs real numbers, text or dates.")
    labels = [label_of(value) for value in distinct.tolist()]
    if not labels:
        return np.full(len(series), np.nan)
    if pd.api.types.infer_dtype(distinct) in _NUMBER_KINDS:  # numbers among mixed kinds of missing value
        return _numbers(series)
    return replace(Factor.from_labels(codes, labels).sorted_as_text(), origin="text")
