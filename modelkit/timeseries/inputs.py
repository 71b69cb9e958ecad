"""What the functions of a series accept."""

from typing import Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError
from modelkit.formula.frame import as_floats, read_column, refuse_lazy
from modelkit.formula.recipe import as_numbers
from modelkit.numerics.arrays import FloatArray


def read_series(values: Any, what: str = "The series") -> "pd.Series[Any]":
    """Floats on the values' own index and under their name, NaN where missing."""
    refuse_lazy(values, what)
    if isinstance(values, list | tuple | range):
        values = pd.Series(values)
    if isinstance(values, pd.DataFrame) or not hasattr(values, "__len__") or np.ndim(values) != 1:
        raise ModelError(f"{what} must be a list, an array or one column of numbers, not {type(values).__name__}.")
    series = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values))
    label = "series" if series.name is None else str(series.name)
    column = read_column(series, label)
    numbers = as_numbers(what, label, as_floats(column) if isinstance(column, np.ndarray) else column)
    if np.isinf(numbers).any():
        raise ModelError(f"{what} has infinite values. Set them to NaN, which counts as missing.")
    return pd.Series(numbers, series.index, name=series.name, copy=True)


def read_coefficients(name: str, values: Any) -> FloatArray:
    """One number or several, all finite."""
    numbers = read_series([values] if np.isscalar(values) else values, name).to_numpy()
    if np.isnan(numbers).any():
        raise ModelError(f"{name} has a missing value. Write 0 for a lag that has no coefficient.")
    return numbers
