"""One pass over the partitions: work on each, and a tree of sums. All of modelkit's use of Dask's graphs is here."""

import pickle
import uuid
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeAlias, TypeVar

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from modelkit.errors import ModelError, Notice, collect_warnings, warn
from modelkit.numerics.threads import one_thread

Total = TypeVar("Total")
Shown: TypeAlias = "pd.Series[Any] | pd.DataFrame"

FAN_IN = 8  # summaries that one task adds up


def needs_memory(what: str) -> ModelError:
    return ModelError(
        f"{what} needs all rows in memory, and the data is a Dask DataFrame. Fit the model on data.compute(), or on a "
        "sample such as data.sample(frac=0.01).compute()."
    )


def plus(first: Any, second: Any) -> Any:
    """The summary of two sets of rows. Tuples and dicts add up entry by entry, lists join, and None is nothing."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        sums = map(plus, first, second)
        return type(first)(*sums) if hasattr(first, "_fields") else tuple(sums)
    if isinstance(first, dict):
        return {key: plus(first.get(key), second.get(key)) for key in first | second}
    return first + second


class _Report(NamedTuple):
    """A refusal travels as a value, so that the user gets the first partition's, and no worker's traceback."""

    summary: Any
    warnings: dict[Notice, None]
    refusals: list[str]


@dataclass(frozen=True, eq=False)
class Partitions:
    """Some columns of a Dask DataFrame."""

    frame: dd.DataFrame

    @staticmethod
    def of(data: dd.DataFrame, names: Collection[str]) -> "Partitions":
        return Partitions(data[[column for column in data.columns if str(column) in names]])

    @cached_property
    def _parts(self) -> list[Any]:
        """Made once, since Dask may merge partitions while it optimises."""
        return list(self.frame.to_delayed())

    def add_up(self, work: Callable[..., Total | None], spans: Mapping[int, range] | None = None) -> Total:
        """The sum of `work(rows)` over the partitions; or of `work(rows, span)` over those that have one.

        The order of the sums is fixed, so the digits do not depend on the workers, or on whether one of them is lost.
        """
        shared = dask.delayed(_Work(work), traverse=False)
        given = [(part,) for part in self._parts] if spans is None else [(self._parts[j], spans[j]) for j in spans]
        tasks = [dask.delayed(_report)(shared, *items) for items in given]
        while len(tasks) > 1:
            tasks = [dask.delayed(_added)(*tasks[i : i + FAN_IN]) for i in range(0, len(tasks), FAN_IN)]
        report = tasks[0].compute()
        for refusal in report.refusals:
            raise ModelError(refusal + " (This is from the first partition with the problem.)" * (len(self._parts) > 1))
        for message in report.warnings:
            warn(message)
        summary: Total = report.summary
        return summary

    def map(self, work: Callable[[pd.DataFrame], object], empty: Shown) -> dd.Series | dd.DataFrame:
        """A lazy Series or frame, shaped like `empty`, of rows that `work` makes from each partition's."""
        return self.frame.map_partitions(_Work(work), meta=empty.iloc[:0].set_axis(make_meta(self.frame).index))


@dataclass(frozen=True, eq=False)
class _Work:
    """A function that Dask neither looks into nor hashes."""

    function: Callable[..., Any]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    received: bytes = field(default=b"", repr=False)

    __name__ = "modelkit"  # in graphs and on the dashboard

    def __dask_tokenize__(self) -> str:
        return self.token

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker passes on the bytes that it received.

        Its own copy fills caches while it runs. Pickling that at the same moment fails, and Dask then waits for ever.
        """
        return _received_work, (self.received or cloudpickle.dumps(self.function), self.token)

    def __call__(self, *arguments: Any) -> Any:
        with one_thread(), np.errstate(all="ignore"):
            return self.function(*arguments)


def _received_work(pickled: bytes, token: str) -> _Work:
    return _Work(pickle.loads(pickled), token, pickled)


def _report(work: _Work, *arguments: Any) -> _Report:
    with collect_warnings() as warnings:
        try:
            return _Report(work(*arguments), dict.fromkeys(warnings), [])
        except ModelError as error:
            return _Report(None, {}, [str(error)])


def _added(*reports: _Report) -> _Report:
    with np.errstate(all="ignore"):
        total: _Report = reduce(plus, reports)
        return total
