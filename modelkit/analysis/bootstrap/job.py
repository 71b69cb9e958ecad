"""A statistic evaluated on data set after data set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from modelkit.analysis.resampling import Failures, Task
from modelkit.errors import ModelError, collect_warnings
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.results.base import Results
from modelkit.runtime import run_tasks

JACKKNIFE_GROUPS = 200  # a larger sample is left out a random 200th at a time


class Scheme(ABC):
    """A way to make new data sets. `arguments` turns a draw into what the statistic is called with."""

    @property
    @abstractmethod
    def title(self) -> str:
        """The print-out's first line."""

    @property
    @abstractmethod
    def description(self) -> str:
        """A sentence or two on what is drawn."""

    @abstractmethod
    def original(self) -> tuple[Any, ...]:
        """The data themselves."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Any:
        """The random part of one replicate."""

    @abstractmethod
    def arguments(self, draw: Any, rng: np.random.Generator) -> tuple[Any, ...]:
        """The data set of that draw."""

    @abstractmethod
    def independent_units(self) -> list[int]:
        """For the jackknife: how many each sample has. A ModelError if there are no such units."""

    @abstractmethod
    def subset(self, sample: int, units: IntArray) -> tuple[Any, ...]:
        """For the jackknife: the data with only these units of one sample."""

    @property
    @abstractmethod
    def has_ties(self) -> bool:
        """Whether ties in the data may hold a statistic in place."""

    def explain_missing(self, arguments: tuple[Any, ...]) -> str:
        """Why the statistic has no value on this data set."""
        return "The statistic was missing or infinite."


class Batch(NamedTuple):
    """Replicates in rows, with their standard errors if there are any."""

    values: FloatArray
    errors: FloatArray | None
    failures: Failures


def gather(batches: Sequence[Batch]) -> Batch:
    errors = [batch.errors for batch in batches if batch.errors is not None]
    failures = sum((batch.failures for batch in batches), Failures())
    return Batch(np.vstack([batch.values for batch in batches]), np.vstack(errors) if errors else None, failures)


@dataclass(frozen=True)
class Job:
    """A scheme and a statistic, with the statistic's value on the data."""

    scheme: Scheme
    statistic: Callable[..., Any]
    se: Callable[..., Any] | None
    labels: "pd.Index[Any] | None"  # of a statistic that gives a Series
    is_scalar: bool
    estimate: FloatArray
    error: FloatArray | None

    @staticmethod
    def of(scheme: Scheme, statistic: Callable[..., Any], se: Callable[..., Any] | None) -> "Job":
        first = statistic(*scheme.original())
        first = pd.Series(first) if isinstance(first, Mapping) else first
        labels, estimate = first.index if isinstance(first, pd.Series) else None, _as_vector(first, None)
        if np.isinf(estimate).any() or np.isnan(estimate).all():
            raise ModelError("The statistic is not a finite number on the data themselves. Look for missing values.")
        error = None if se is None else _as_vector(se(*scheme.original()), labels)
        if error is not None and (error.shape != estimate.shape or (error < 0).any()):
            raise ModelError(f"se must give a standard error for each of the statistic's {len(estimate)} values.")
        return Job(scheme, statistic, se, labels, np.ndim(first) == 0, estimate, error)

    @property
    def names(self) -> list[str]:
        if self.labels is None:
            return [f"t{j + 1}*" for j in range(len(self.estimate))]
        return [str(label) for label in self.labels]

    @property
    def defined(self) -> BoolArray:
        """Which values the data give; an aliased coefficient is NaN throughout."""
        return ~np.isnan(self.estimate)

    def with_errors(self) -> "Job":
        """A job with the same replicates, and their standard errors."""
        raise ModelError("method='t' needs each replicate's standard error. Pass se=, a function like the statistic.")

    def __call__(self, task: Task) -> Batch:
        rng = np.random.default_rng(task.seed)
        return gather([self.replicate(self.scheme.draw(rng), rng) for _ in range(task.count)])

    def replicate(self, draw: Any, rng: np.random.Generator) -> Batch:
        """A batch of one replicate, or of one failure."""
        failures = Failures()
        try:
            with collect_warnings():
                arguments = self.scheme.arguments(draw, rng)
                # The statistic may sort or change what it is given, so the errors get data of their own.
                errors = None if self.se is None else self._vector(self.se(*map(_copied, arguments)))[None]
                return Batch(self._value(arguments)[None], errors, failures)
        except Exception as error:  # the user's function may fail in any way on a resample that lacks a level
            failures.add(error)
        nothing = np.empty((0, len(self.estimate)))
        return Batch(nothing, None if self.se is None else nothing, failures)

    def _vector(self, result: Any) -> FloatArray:
        values = _as_vector(result, self.labels)
        if values.shape != self.estimate.shape:
            raise ModelError(f"The statistic gave {len(values)} values, and {len(self.estimate)} on the data.")
        return values

    def _value(self, arguments: tuple[Any, ...]) -> FloatArray:
        values = self._vector(self.statistic(*arguments))
        if not np.isfinite(values[self.defined]).all():
            raise ModelError(self.scheme.explain_missing(arguments))
        return np.where(self.defined, values, np.nan)

    def acceleration(self) -> FloatArray:
        """BCa's a = Σ l³ / (6·(Σ l²)^1.5), where l is each unit's influence by the jackknife over its sample's size."""
        influences = []
        for sample, count in enumerate(self.scheme.independent_units()):
            groups = np.array_split(np.random.default_rng(0).permutation(count), min(count, JACKKNIFE_GROUPS))
            values = np.array(run_tasks(partial(self._without, sample, count), groups, "Jackknife"))
            influences.append((values.mean(axis=0) - values) * (1 - 1 / len(groups)))
        influence = np.vstack(influences)
        size = np.hypot.reduce(influence, axis=0)
        moves = size > 1e-14 * np.abs(self.estimate)  # a median among ties does not
        return np.asarray(np.where(moves, np.sum((influence / np.where(moves, size, 1)) ** 3, axis=0) / 6, 0))

    def _without(self, sample: int, count: int, left_out: IntArray) -> FloatArray:
        try:
            with collect_warnings():
                return self._value(self.scheme.subset(sample, np.delete(np.arange(count), left_out)))
        except Exception as error:
            raise ModelError(
                f"BCa needs the statistic with each unit left out in turn, which failed: {error} "
                "Use method='percentile'."
            ) from error


def _copied(argument: Any) -> Any:
    return argument if isinstance(argument, Results) else argument.copy()


def _as_vector(result: Any, labels: "pd.Index[Any] | None") -> FloatArray:
    """A Series is matched by its labels, whose order may change from one resample to the next."""
    result = pd.Series(result) if isinstance(result, Mapping) else result
    if labels is not None and isinstance(result, pd.Series) and not result.index.equals(labels):
        if not (labels.is_unique and result.index.is_unique and result.index.isin(labels).all()):
            raise ModelError("The statistic's values had other names than on the data.")
        result = result.reindex(labels)
    try:
        values = np.array(result, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if result is None or values.ndim > 1 or not values.size:
        raise ModelError(f"The statistic must give a number or one row of numbers, not {result!r:.60}.")
    return values
