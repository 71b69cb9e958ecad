"""Ways to draw the rows of a data set again: one by one, in whole clusters, or in blocks."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from modelkit.correlation.panel import Panel
from modelkit.errors import ModelError, Notice, check_count, counted
from modelkit.formula.design import Design
from modelkit.formula.factor import Factor
from modelkit.formula.nodes import Name
from modelkit.formula.recipe import RowInput
from modelkit.numerics.arrays import IntArray
from modelkit.results.base import Results, fit_to
from modelkit.results.estimator import reseeded
from modelkit.results.regression import RegressionResults
from modelkit.runtime import Seed, generator

# Pieces of work, for the progress bar and the executor. Changing these changes what a seed gives.
FEWEST_TASKS, MOST_TASKS, TASK_SIZE = 8, 50, 20


@dataclass(frozen=True)
class Task:
    """Some of the replicates, with a stream of random numbers of their own, so that they may run anywhere."""

    count: int
    seed: np.random.SeedSequence


def split_into_tasks(replicates: int, seed: Seed) -> list[Task]:
    tasks = min(max(replicates // TASK_SIZE, FEWEST_TASKS), MOST_TASKS, replicates)
    counts = np.diff(np.linspace(0, replicates, tasks + 1).round().astype(int)).tolist()
    root = np.random.SeedSequence(generator(seed).integers(2**63, size=2).tolist())
    return [Task(count, stream) for count, stream in zip(counts, root.spawn(len(counts)), strict=True)]


@dataclass(frozen=True)
class Units(ABC):
    """What is drawn. A draw is an array of unit numbers, which `rows_of` turns into rows."""

    rows: IntArray  # all rows that count, unit by unit

    noun: ClassVar[str]
    title: ClassVar[str]

    def __str__(self) -> str:
        return counted(self.count, self.noun)

    @property
    def count(self) -> int:
        return len(self.rows)

    def draw(self, rng: np.random.Generator) -> IntArray:
        """As many units as there are, with replacement."""
        return rng.integers(self.count, size=self.count)

    def rows_of(self, units: IntArray) -> IntArray:
        return self.rows[units]

    def times_drawn(self, units: IntArray) -> IntArray:
        """How often the draw holds each of `rows`."""
        return np.bincount(units, minlength=self.count)

    @abstractmethod
    def spread(self, by_unit: IntArray) -> IntArray:
        """A value for each of `rows`, from one for each unit."""

    def relabel(self, drawn: Design, units: IntArray) -> Design:
        """The design of `rows_of(units)`, with its clusters or times made those of a new data set."""
        return drawn


@dataclass(frozen=True)
class SingleRows(Units):
    noun, title = "row", "ORDINARY NONPARAMETRIC BOOTSTRAP"

    def spread(self, by_unit: IntArray) -> IntArray:
        return by_unit


@dataclass(frozen=True)
class Clusters(Units):
    sizes: IntArray
    inputs: tuple[str, ...] = ()  # the row inputs that name them, or clusters within them

    noun, title = "cluster", "CLUSTER BOOTSTRAP"

    @staticmethod
    def of(labels: Factor, rows: IntArray, inputs: tuple[str, ...] = ()) -> "Clusters":
        codes = labels[rows].without_unused().codes
        return Clusters(rows[np.argsort(codes, kind="stable")], np.bincount(codes), inputs)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @cached_property
    def _ends(self) -> IntArray:
        return np.cumsum(self.sizes)

    def rows_of(self, units: IntArray) -> IntArray:
        sizes = self.sizes[units]
        shifts = np.repeat(self._ends[units] - np.cumsum(sizes), sizes)
        return self.rows.take(np.arange(len(shifts)) + shifts)

    def times_drawn(self, units: IntArray) -> IntArray:
        return self.spread(super().times_drawn(units))

    def spread(self, by_unit: IntArray) -> IntArray:
        return np.repeat(by_unit, self.sizes)

    def relabel(self, drawn: Design, units: IntArray) -> Design:
        """A cluster that is drawn twice becomes two clusters. The first copy keeps its name."""
        order = np.argsort(units, kind="stable")
        copy = np.empty(len(units), dtype=int)
        copy[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
        copy = np.repeat(copy, self.sizes[units])
        renamed = {name: _copies_apart(drawn.inputs[name], copy) for name in self.inputs}
        return replace(drawn, inputs={**drawn.inputs, **renamed})


def _copies_apart(labels: Factor, copy: IntArray) -> Factor:
    width = len(labels.levels)
    cells, codes = np.unique(copy * width + labels.codes, return_inverse=True)
    names = [labels.levels[c % width] + (f" (copy {c // width})" if c >= width else "") for c in cells.tolist()]
    return Factor(codes, tuple(names))


@dataclass(frozen=True)
class Blocks(Units):
    """Stretches of a series. They wrap around its end, so that every row is as likely to be drawn."""

    length: int
    times: object = None  # the design's, in order

    noun, title = "row", "BLOCK BOOTSTRAP FOR TIME SERIES"

    def __str__(self) -> str:
        return f"{self.count} rows in blocks of {self.length}"

    @staticmethod
    def of(rows: IntArray, length: object, times: object = None) -> "Blocks":
        chosen = check_count("block", length)
        if 2 * chosen > len(rows):
            raise ModelError(
                f"Blocks of {chosen} are too long for {len(rows)} rows: block can be at most half of them."
            )
        return Blocks(rows, chosen, times)

    def draw(self, rng: np.random.Generator) -> IntArray:
        starts = rng.integers(self.count, size=-(-self.count // self.length))
        return np.add.outer(starts, np.arange(self.length)).ravel()[: self.count] % self.count

    def spread(self, by_unit: IntArray) -> IntArray:
        return by_unit[np.arange(self.count) // self.length]

    def relabel(self, drawn: Design, units: IntArray) -> Design:
        """The rows follow each other in the order drawn."""
        return drawn if self.times is None else replace(drawn, inputs={**drawn.inputs, "time": self.times})


def rows_in_order(fit: Results) -> IntArray:
    """The rows that count, by time if the fit has one."""
    design = fit.design
    time = design.inputs.get("time")
    rows = (
        np.arange(design.n)
        if time is None
        else np.argsort(time.codes if isinstance(time, Factor) else time, kind="stable")
    )
    if isinstance(fit, RegressionResults):
        return rows[fit.response.counted[rows]]
    return rows if design.weights is None else rows[design.weights[rows] > 0]


def with_times(fit: Results) -> Design:
    """The fit's design. If it counts time by rows, the count becomes an input, so that taking rows keeps the gaps."""
    design = fit.design
    if not fit.assumptions.time_by_rows or fit.assumptions.dependence == "none":
        return design
    panel, times = Panel.of(design), np.empty(design.n)
    times[panel.order] = panel.time
    data = design.data.fork()
    data.columns["(time)"] = design.spread(times)
    recipe = replace(design.recipe, inputs={**design.recipe.inputs, "time": RowInput(Name("(time)"), "any")})
    return replace(design, data=data, recipe=recipe, inputs={**design.inputs, "time": times})


def units_of(fit: Results, block: object = None) -> Units:
    """Whole clusters where the fit has them, blocks of a series, and otherwise single rows."""
    rows = rows_in_order(fit)
    if fit.assumptions.dependence == "clusters":
        if block is not None:
            raise ModelError("This fit has clusters, which are drawn whole, so it has no use for block.")
        return Clusters.of(fit.design.inputs[fit.assumptions.clusters[0]], np.sort(rows), fit.assumptions.clusters)
    if fit.assumptions.dependence != "series" and block is None:
        return SingleRows(rows)
    if block is None:
        block = _block_length(fit, rows)
    times = with_times(fit).inputs.get("time")
    return Blocks.of(rows, block, None if times is None else times[rows])


def _block_length(fit: Results, rows: IntArray) -> int:
    """(1.5·n)^⅓·(2ρ / (1 − ρ²))^⅔ is best for the variance of an AR(1) series' mean. The last factor is at least 1."""
    n = len(rows)
    errors = fit.response.residuals()[rows] if isinstance(fit, RegressionResults) else np.zeros(n)
    centred = errors - errors.mean()
    rho = min(abs(centred[1:] @ centred[:-1]) / (centred @ centred), 0.999) if centred.any() else 0
    return max(min(round((1.5 * n) ** (1 / 3) * max(2 * rho / (1 - rho**2), 1) ** (2 / 3)), n // 4), 1)


def converged_refit(fit: Results, design: Design, rng: np.random.Generator) -> Results:
    """The fit on other data, or a ModelError. An estimator that draws random numbers takes its seed from `rng`."""
    again = fit_to(reseeded(fit.estimator, rng), design)
    if not again.converged:
        raise ModelError("The fit did not converge.")
    return again


@dataclass(frozen=True)
class Failures:
    """Why replicates failed, and how often."""

    reasons: Counter[str] = field(default_factory=Counter)

    def add(self, error: Exception) -> None:
        self.reasons[str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"] += 1

    def __add__(self, other: "Failures") -> "Failures":
        return Failures(self.reasons + other.reasons)

    @property
    def count(self) -> int:
        return self.reasons.total()

    @property
    def commonest(self) -> str:
        return self.reasons.most_common(1)[0][0]

    def require_enough(self, total: int) -> None:
        if total - self.count < 2:
            raise ModelError(f"{self.count} of the {total} replicates failed. The commonest reason: {self.commonest}")

    def messages(self, total: int) -> list[str]:
        if not self.count:
            return []
        message = f"{self.count} of the {total} replicates failed and are left out, which may bias the rest."
        return [Notice.of(f"{message} The commonest reason: {self.commonest}", "failed-replicates")]
