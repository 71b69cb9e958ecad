"""Any kind of frame as a pandas frame, and a watch on the columns of one that is too large to copy."""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from modelkit.errors import ModelError, listing
from modelkit.formula.factor import has_long_numbers

MOST_COPIED = 100_000  # cells
SAMPLED = 10_000  # cells
FOLD = 10_007  # a prime: two changes can cancel in a checksum only a multiple of so many rows apart


def as_pandas(data: Any) -> pd.DataFrame:
    """A small frame is copied. A large one shares its values with the user's."""
    if isinstance(data, Mapping):
        return _from_dict(data)
    frame = data if isinstance(data, pd.DataFrame) else _foreign(data)
    return frame.copy(deep=_is_small(frame))


def _is_small(frame: pd.DataFrame) -> bool:
    return len(frame) * len(frame.columns) <= MOST_COPIED


def as_series(values: Any) -> "pd.Series[Any]":
    """One column from any library, or from a list. Whole numbers stay whole if one of them is missing."""
    refuse_lazy(values, "A column")
    if isinstance(values, pd.Series):
        return values
    if nw.dependencies.is_into_series(values):
        return _foreign(nw.from_native(values, series_only=True).to_frame().to_native()).iloc[:, 0]
    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(values, arrow.Array):
        return as_series(arrow.chunked_array([values]))
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        return pd.Series(pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values)))
    if isinstance(values, Iterator):
        values = list(values)
    series: pd.Series[Any] = pd.Series(values)
    is_rounded = isinstance(values, list | tuple) and has_long_numbers(np.asarray(series))
    return pd.Series(values, dtype=object) if is_rounded else series


def refuse_lazy(values: object, what: str) -> None:
    """numpy would collect a Dask Series without a word, however large it is."""
    if type(values).__module__.partition(".")[0] == "dask":
        raise ModelError(f"{what} is a lazy Dask {type(values).__name__}. Call .compute() on it first.")


def _from_dict(data: Mapping[Any, Any]) -> pd.DataFrame:
    lengths = Counter(len(v) for v in data.values() if pd.api.types.is_list_like(v) and hasattr(v, "__len__"))
    if len(lengths) > 1:
        raise ModelError(f"The columns differ in length: {listing(lengths)} values. Give each one value a row.")
    try:
        return pd.DataFrame({name: _exact(values) for name, values in data.items()}, index=None if lengths else [0])
    except (TypeError, ValueError) as error:
        raise ModelError(f"The dict cannot be read as columns: {error}") from None


def _exact(values: Any) -> Any:
    """What pandas might take through floats, as an array without an index."""
    is_foreign = type(values).__module__.partition(".")[0] in ("polars", "pyarrow")
    if not (is_foreign or isinstance(values, list | tuple | np.ma.MaskedArray)):
        return values
    if isinstance(values, list) and set(map(type, values)) <= {int, float}:  # the usual case, made quick
        plain = np.array(values)
        if plain.dtype.kind in "if" and not has_long_numbers(plain):
            return plain
    series = as_series(values)
    return series.values if isinstance(series.dtype, np.dtype) else series.array


def _foreign(data: Any) -> pd.DataFrame:
    arrow = nw.dependencies.get_pyarrow()
    repeats_names = arrow and isinstance(data, arrow.Table) and len(set(data.column_names)) < data.num_columns
    if repeats_names or (arrow and isinstance(data, arrow.RecordBatch)):  # narwhals takes neither
        return pd.DataFrame(data.to_pandas(integer_object_nulls=True))
    frame = nw.from_native(data, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        steps = (step for step in ("compute", "collect", "to_frame") if hasattr(data, step))
        remedy = next((f" Call .{step}() on it first." for step in steps), "")
        if isinstance(data, str | PathLike):
            remedy = " If that names a file, read it first, as with pandas.read_csv."
        raise ModelError(
            "The data must be a pandas or Polars frame, an Arrow table or a dict of columns, "
            f"not {type(data).__name__!r} from {type(data).__module__.partition('.')[0]}.{remedy}"
        )
    if frame.implementation.is_polars():  # whose own to_pandas needs pyarrow, which the user may not have
        return pd.DataFrame({series.name: _values(series) for series in frame.iter_columns()}, copy=False)
    converted: pd.DataFrame = frame.to_pandas()
    for name in converted.select_dtypes(float).columns.drop_duplicates(keep=False):
        if name in frame.columns and frame[name].dtype.is_integer():
            converted[name] = _values(frame[name])
    return converted


def _values(series: "nw.Series[Any]") -> Any:
    dtype = series.dtype
    if dtype.is_nested() or dtype in (nw.Int128, nw.UInt128):
        return pd.Series(series.to_list(), dtype=object)
    if dtype.is_integer() and series.null_count():
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(series.to_numpy(), list(dtype.categories))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    return series.to_numpy()


@dataclass(frozen=True)
class Watch:
    """What a large frame held at the time of a fit, as far as is needed to tell that a column has changed.

    With copy-on-write, pandas never writes into shared values. Only a numpy array under the frame can, and a sample
    of rows watches for that. Without it any cell may be assigned to, so each column has a checksum too.
    """

    step: int
    sample: pd.DataFrame
    checksums: dict[int, int]  # by the column's position

    @staticmethod
    def of(frame: pd.DataFrame, columns: Sequence[int]) -> "Watch | None":
        """None if there is nothing that could change."""
        if not columns or _is_small(frame):
            return None
        step = frame.size // SAMPLED
        checksums = {} if _copies_on_write() else {column: _checksum(frame.iloc[:, column]) for column in columns}
        return Watch(step, frame.iloc[::step].copy(), checksums)

    def sees_a_change(self, series: "pd.Series[Any]", column: int) -> bool:
        if column in self.checksums and _checksum(series) != self.checksums[column]:
            return True
        return not series.iloc[:: self.step].equals(self.sample.iloc[:, column])


def _copies_on_write() -> bool:
    return not pd.__version__.startswith("2.") or pd.get_option("mode.copy_on_write") is True


def _checksum(series: "pd.Series[Any]") -> int:
    """Of objects, such as text, it takes the addresses."""
    if not isinstance(series.dtype, np.dtype):
        try:
            series = pd.util.hash_pandas_object(series, index=False)
        except (TypeError, ValueError, NotImplementedError):  # lists, which no model can read
            return 0
    values = series.to_numpy()
    if values.dtype.kind in "iuf" and values.itemsize == 8:  # folding by sums first is several times quicker
        bits, end = values.view(np.uint64), len(values) // FOLD * FOLD
        values = np.append(bits[:end].reshape(-1, FOLD).sum(axis=0), bits[end:])
    return zlib.crc32(values.tobytes())
