"""Resampling of samples and frames."""

from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modelkit.analysis.bootstrap.job import Scheme
from modelkit.analysis.resampling import Blocks, SingleRows, Units
from modelkit.errors import ModelError, counted
from modelkit.formula.frame import as_pandas
from modelkit.numerics.arrays import IntArray


@dataclass(frozen=True)
class SampleScheme(Scheme):
    """Each sample is drawn from itself, or all come from a sampler. An array stays an array, and a Series a Series."""

    samples: tuple[Any, ...]
    units: tuple[Units, ...]
    dropped: int
    sampler: Callable[[np.random.Generator], Any] | None

    @property
    def title(self) -> str:
        if self.sampler:
            return "PARAMETRIC BOOTSTRAP"
        return "STRATIFIED BOOTSTRAP" if len(self.samples) > 1 and not self._is_series else self.units[0].title

    @property
    def description(self) -> str:
        drawn = "The sampler draws the data." if self.sampler else f"Drawn: {' and '.join(map(str, self.units))}."
        return drawn + (f" ({counted(self.dropped, 'observation')} deleted due to missingness)" if self.dropped else "")

    @property
    def _is_series(self) -> bool:
        return isinstance(self.units[0], Blocks)

    @property
    def has_ties(self) -> bool:
        frames = [pd.DataFrame(np.reshape(x, (len(x), -1)) if isinstance(x, np.ndarray) else x) for x in self.samples]
        return any(column.duplicated().any() for frame in frames for _, column in frame.select_dtypes("number").items())

    def original(self) -> tuple[Any, ...]:
        return tuple(sample.copy() for sample in self.samples)

    def draw(self, rng: np.random.Generator) -> Any:
        if self.sampler is None:
            return [units.draw(rng) for units in self.units]
        drawn = self.sampler(rng)
        drawn = (drawn,) if len(self.samples) == 1 else tuple(drawn)
        if [np.shape(sample)[:1] for sample in drawn] != [(len(sample),) for sample in self.samples]:
            sizes = " and ".join(str(len(sample)) for sample in self.samples)
            raise ModelError(f"The sampler must give data like the original, of {sizes} values.")
        return drawn

    def arguments(self, draw: Any, rng: np.random.Generator) -> tuple[Any, ...]:
        return tuple(map(_take if self.sampler is None else _like, self.samples, draw))

    def independent_units(self) -> list[int]:
        if self._is_series:
            raise ModelError("BCa needs independent rows, which a series lacks. Use method='percentile' or 'basic'.")
        return [units.count for units in self.units]

    def subset(self, sample: int, units: IntArray) -> tuple[Any, ...]:
        return tuple(_take(values, units) if j == sample else values.copy() for j, values in enumerate(self.samples))


def _take(sample: Any, rows: IntArray) -> Any:
    """Rows are numbered afresh, since repeated labels would upset pandas' alignment."""
    if isinstance(sample, pd.Series):
        return pd.Series(sample.values[rows], name=sample.name, copy=False)
    return sample.take(rows).reset_index(drop=True) if isinstance(sample, pd.DataFrame) else sample[rows]


def _like(sample: Any, drawn: Any) -> Any:
    if isinstance(sample, pd.DataFrame):
        return pd.DataFrame(drawn, columns=sample.columns)
    return pd.Series(drawn, name=sample.name) if isinstance(sample, pd.Series) else np.asarray(drawn)


def sample_scheme(
    data: object, sampler: Callable[[np.random.Generator], Any] | None = None, block: int | None = None
) -> SampleScheme:
    if sampler is not None and block is not None:
        raise ModelError("A sampler makes the whole data set, so it has no use for block.")
    several = isinstance(data, tuple) and len(data) > 0 and all(map(pd.api.types.is_list_like, data))
    given = [_own_copy(sample) for sample in (data if several and isinstance(data, tuple) else [data])]
    samples = tuple(_take(x, np.flatnonzero(pd.notna(x))) if x.ndim == 1 else x for x in given)
    for sample in samples:
        if len(sample) < 2:
            raise ModelError(f"The bootstrap needs at least 2 values or rows in a sample, and there are {len(sample)}.")
    rows = [np.arange(len(sample)) for sample in samples]
    units = tuple(SingleRows(each) if block is None else Blocks.of(each, block) for each in rows)
    return SampleScheme(samples, units, sum(map(len, given)) - sum(map(len, samples)), sampler)


def _own_copy(sample: Any) -> Any:
    if isinstance(sample, pd.Series):
        return sample.copy()
    if isinstance(sample, Mapping) or "columns" in dir(sample):
        return as_pandas(sample).reset_index(drop=True).copy()
    if isinstance(sample, list) and sample and all(isinstance(item, np.ndarray | pd.Series) for item in sample):
        raise ModelError("A list of arrays is ambiguous. Pass samples as a tuple, (x, y), or rows as one 2-D array.")
    if not pd.api.types.is_list_like(sample, allow_sets=False) or not isinstance(sample, Sized):
        raise ModelError(f"bootstrap takes a sample, a tuple of samples, a frame or a fit, not {sample!r:.60}.")
    try:
        values = np.array(sample)
    except ValueError:
        raise ModelError("The rows differ in length. Independent samples go in a tuple: (x, y).") from None
    return pd.Series(values).infer_objects().to_numpy() if values.ndim == 1 and values.dtype == object else values
