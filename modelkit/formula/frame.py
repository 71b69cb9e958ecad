"""The user's data, read column by column into private arrays."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from modelkit.errors import ModelError, listing
from modelkit.formula.dates import Calendar, calendar_of, in_calendar, instants
from modelkit.formula.factor import Factor, label_of
from modelkit.formula.misreads import explain_missing_column, explain_text
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.model_matrix import Selection

# Whole numbers and dates keep their type until they are used, so that long ids and dates make exact levels.
Column: TypeAlias = NDArray[Any] | Factor

_NUMBER_KINDS = ("floating", "integer", "mixed-integer-float", "integer-na", "decimal", "empty")
_DAY = np.timedelta64(1, "D")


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
        self._source = source
        self.names = list(columns) if source is None else [str(name) for name in source.columns.tolist()]

    @staticmethod
    def of(data: object) -> "Frame":
        """From a pandas or Polars frame, an Arrow table or a dict of columns."""
        source = as_pandas(data)
        return Frame(source.index, {}, source)

    def __len__(self) -> int:
        return len(self.index)

    def __reduce__(self) -> tuple[Any, ...]:
        return Frame, (self.index, self.columns, None, self.calendars)

    def __contains__(self, name: str) -> bool:
        return name in self.columns or name in self.names

    def __getitem__(self, name: str) -> Column:
        if name not in self.columns:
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

    def _series(self, name: str) -> "pd.Series[Any]":
        if self._source is None:
            raise ModelError(
                f"There is no column {name!r} among those that the fit has kept, {listing(self.columns)}. "
                "Fit a new Model on the full data."
            )
        if name not in self.names:
            raise ModelError(explain_missing_column(name, self._source))
        if self.names.count(name) > 1:
            raise ModelError(f"The data has {self.names.count(name)} columns named {name!r}. Rename or drop one.")
        return self._source[self._source.columns[self.names.index(name)]]

    def fork(self) -> "Frame":
        """A frame that can read more columns without adding them to this one."""
        return Frame(self.index, dict(self.columns), self._source, self.calendars)

    def take(self, rows: Selection) -> "Frame":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Frame(self.index[rows], columns, None, self.calendars)

    def attach(self, name: str, values: Any, option: str) -> None:
        """Add an option that was given as an array; a Series is aligned by its index."""
        refuse_lazy(values, option)
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            if not values.index.is_unique or not self.index.isin(values.index).all():
                raise ModelError(
                    f"The Series given as {option} cannot be aligned: its index must have each of the data's row "
                    "labels once. Pass .to_numpy() to match rows by position."
                )
            values = values.reindex(self.index)
        if not isinstance(values, pd.Series):
            if not pd.api.types.is_list_like(values) or isinstance(values, Mapping | set) or np.ndim(values) != 1:
                raise ModelError(f"{option} must be a column's name or one value for each row, not {values!r:.60}.")
            values = pd.Series(values)
        if len(values) != len(self):
            raise ModelError(f"{option} has {len(values)} values, but the data has {len(self)} rows.")
        self._read(name, values, option)

    def conform(self, training: "Frame", names: Iterable[str]) -> None:
        """Read these columns of new data as the kinds, and with the levels, that they had in the fit."""
        for name in names:
            old, new = training[name], self[name]
            if isinstance(old, Factor):
                extended = as_factor(new).extended_from(old.levels)
                self.columns[name] = replace(old, codes=extended.codes, levels=extended.levels)
            elif isinstance(new, Factor):
                self.columns[name] = _numbers_again(new, old, name)

    def to_pandas(self, rows: Selection) -> pd.DataFrame:
        """These rows of the columns that have been read."""
        columns = {name: _for_pandas(column[rows], self.calendars.get(name)) for name, column in self.columns.items()}
        return pd.DataFrame(columns, index=self.index[rows], copy=True)


def _numbers_again(new: Factor, old: NDArray[Any], name: str) -> FloatArray:
    """Where the fit had numbers, booleans and a categorical of numbers are let through; text is not."""
    if new.origin == "logical":
        return new.mapped([0, 1])
    numbers = pd.to_numeric(pd.Series(new.levels, dtype=object), errors="coerce").to_numpy(dtype=float)
    if new.levels and (new.origin == "text" or np.isnan(numbers).any()):
        kind = "dates" if old.dtype.kind == "M" else "numbers"
        raise ModelError(f"{name!r} held {kind} in the fit, but the new data has text. {explain_text(name, new)}")
    return new.mapped(numbers)


def is_dates(column: Column) -> TypeGuard[NDArray[np.datetime64]]:
    return isinstance(column, np.ndarray) and column.dtype.kind == "M"


def _for_pandas(column: Column, calendar: Calendar | None) -> Any:
    if not isinstance(column, Factor):
        return column if calendar is None else in_calendar(column, calendar)
    return column.codes == 1 if column.origin == "logical" and not column.missing.any() else column.to_pandas()


def as_factor(column: Column) -> Factor:
    """The column's distinct values as levels."""
    return column if isinstance(column, Factor) else Factor.from_sortable(column)


def as_floats(column: NDArray[Any]) -> FloatArray:
    """Numbers as float64; dates as days since 1970, and durations as days."""
    if column.dtype.kind in "Mm":
        return np.asarray((column - np.datetime64("1970-01-01") if column.dtype.kind == "M" else column) / _DAY)
    return column.astype(float, copy=False)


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


def _numbers(series: "pd.Series[Any]") -> Column:
    present = series.notna().to_numpy()
    values = np.full(len(series), np.nan)
    values[present] = series[present].to_numpy(dtype=float)
    if np.abs(values[present]).max(initial=0) > 2**53 and series[present].nunique() > len(np.unique(values[present])):
        codes, distinct = pd.factorize(series, sort=True)  # ids that float64 would merge
        return replace(Factor.from_labels(codes, [str(value) for value in distinct]), origin="text")
    return values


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


def refuse_lazy(values: object, what: str) -> None:
    """numpy would collect a Dask Series without a word, however large it is."""
    if type(values).__module__.partition(".")[0] == "dask":
        raise ModelError(f"{what} is a lazy Dask {type(values).__name__}. Call .compute() on it first.")


def as_pandas(data: Any) -> pd.DataFrame:
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if library == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({series.name: _from_polars(series) for series in data.get_columns()}, copy=False)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping):
        lengths = Counter(len(v) for v in data.values() if pd.api.types.is_list_like(v) and hasattr(v, "__len__"))
        if len(lengths) > 1:
            raise ModelError(f"The columns differ in length: {listing(lengths)} values. Give each one value a row.")
        try:
            return pd.DataFrame(dict(data), index=None if lengths else [0])
        except (TypeError, ValueError) as error:
            raise ModelError(f"The dict cannot be read as columns: {error}") from None
    remedy = next((f" Call .{m}() on it first." for m in ("compute", "collect", "to_frame") if hasattr(data, m)), "")
    if isinstance(data, str | PathLike):
        remedy = " If that names a file, read it first, as with pandas.read_csv."
    raise ModelError(
        "The data must be a pandas or Polars frame, an Arrow table or a dict of columns, "
        f"not {type(data).__name__!r} from {library}.{remedy}"
    )


def _from_polars(series: Any) -> Any:
    """Polars' own to_pandas needs pyarrow, which the user may not have."""
    if type(series.dtype).__name__ == "Enum":
        codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, series.dtype.categories.to_list())
    if type(series.dtype).__name__ == "Datetime" and series.dtype.time_zone:
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(series.dtype.time_zone)
    return pd.Series(series.to_list(), dtype=object) if series.dtype.is_nested() else series.to_numpy()
