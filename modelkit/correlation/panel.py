"""A design's rows, arranged by group and in time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from modelkit.clock.calendars import TimeType
from modelkit.clock.steps import Spacing, read_spacing
from modelkit.correlation.reused_ids import reused_ids
from modelkit.errors import ModelError, listing, warn
from modelkit.formula.design import Design
from modelkit.formula.factor import Factor
from modelkit.formula.frame import as_factor
from modelkit.formula.nodes import Name
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class EqualGroups:
    """All groups of one size. They stand together, so their rows reshape to a groups-by-size array."""

    rows: slice
    size: int


@dataclass(frozen=True)
class Patterns:
    """The distinct sets of visits among a block's groups. Groups of one pattern share a correlation matrix."""

    block: EqualGroups
    visits: IntArray  # a row for each pattern
    of_group: IntArray


@dataclass(frozen=True)
class TimeLags:
    """The time from each row back to the one before it in its group."""

    lengths: FloatArray  # the distinct ones, rising
    of_row: IntArray  # positions in `lengths`; one past its end for a group's first row
    counts: IntArray

    @staticmethod
    def of(lengths: FloatArray, starts: IntArray) -> "TimeLags":
        """From a length for each row; those of the groups' first rows do not count."""
        lengths = lengths.copy()
        lengths[starts] = np.nan
        of_row, distinct = pd.factorize(lengths, sort=True)
        of_row[starts] = len(distinct)
        return TimeLags(distinct, of_row, np.bincount(of_row)[:-1])

    @property
    def are_whole(self) -> bool:
        return bool(((np.abs(self.lengths - np.rint(self.lengths)) <= 1e-6) & (self.lengths > 0.5)).all())

    @property
    def typical(self) -> float:
        """The median."""
        return float(self.lengths[np.searchsorted(np.cumsum(self.counts), self.counts.sum() / 2)])


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows sorted by the size of their group, by group, and by time. Whitening works on arrays in this order."""

    order: IntArray  # the design's rows
    sizes: IntArray  # of the groups, rising
    time: FloatArray  # as the design has it: dates are days since 1970
    time_name: str | None = None  # None if time is the order of the rows
    group_name: str | None = None
    time_levels: tuple[str, ...] = ()  # if time counts the levels of a factor
    time_is_text: bool = False
    time_type: TimeType = TimeType()  # noqa: RUF009

    @staticmethod
    def of(design: Design, counted: BoolArray | None = None, reads_time: bool = True) -> "Panel":
        """From the design's `groups` and `time`. Rows that are dropped or not `counted` leave gaps."""
        groups = design.groups
        codes = np.zeros(design.n, dtype=int) if groups is None else groups.codes
        time, levels = _read_time(design)
        rows = np.arange(design.n) if counted is None else np.flatnonzero(counted)
        sizes = np.bincount(codes[rows])
        order = rows[np.lexsort((time[rows], codes[rows], sizes[codes[rows]]))]
        is_text = bool(levels) and design.inputs["time"].origin == "text"
        names = _input_name(design, "time"), _input_name(design, "groups")
        source = design.recipe.inputs.get("time")
        time_type = TimeType() if source is None else TimeType.of(design.data, source.source)
        panel = Panel(order, np.sort(sizes[sizes > 0]), time[order], *names, levels, is_text, time_type)
        reuse = reused_ids(design, time, *names)
        if reads_time or reuse is None:
            _refuse_repeated_times(panel, design, reuse)
        if reuse is not None:
            warn(reuse, "reused-id")
        return panel

    @property
    def n(self) -> int:
        return len(self.order)

    @property
    def largest(self) -> int:
        return int(self.sizes[-1])

    @cached_property
    def starts(self) -> IntArray:
        """Each group's first row."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def position(self) -> IntArray:
        """0, 1, 2, … within each group."""
        return np.arange(self.n) - np.repeat(self.starts, self.sizes)

    @cached_property
    def longest_span(self) -> float:
        """The longest time from a group's first row to its last."""
        return float((self.time[self.starts + self.sizes - 1] - self.time[self.starts]).max())

    @cached_property
    def elapsed(self) -> TimeLags:
        """In the units of `time`."""
        return TimeLags.of(np.diff(self.time, prepend=np.nan), self.starts)

    @cached_property
    def spacing(self) -> Spacing | None:
        """The grid of the times, if they have one. Numbers that lie whole units apart need none: the step is 1."""
        if self.time_type.dtype.kind not in "Mm" and self.elapsed.are_whole:
            return None
        return read_spacing(self.time, self.time_type, self.starts)

    @cached_property
    def gaps(self) -> TimeLags:
        """In steps."""
        return self.elapsed if self.spacing is None else TimeLags.of(self.spacing.jumps, self.starts)

    @cached_property
    def in_steps(self) -> "Panel":
        """The same rows, with time counted in steps from each group's first."""
        if self.spacing is None:
            return self
        steps = self.spacing.jumps.cumsum()
        return replace(self, time=steps - np.repeat(steps[self.starts], self.sizes), time_type=TimeType())

    @property
    def has_equal_steps(self) -> bool:
        """Whether every step lasts as long as any other, as weeks do and months do not."""
        later = self.position > 0
        lengths = self.elapsed.lengths[self.elapsed.of_row[later]] / self.gaps.lengths[self.gaps.of_row[later]]
        return bool(np.ptp(lengths) <= 1e-6 * lengths[0])

    def has_groups_of(self, other: "Panel") -> bool:
        """Whether the same rows stand together in both, whatever the groups are called."""
        return np.array_equal(self._first_rows, other._first_rows)

    def has_times_of(self, other: "Panel") -> bool:
        """Whether the groups are the same, and each row is at the same visit and as many steps from the one before."""
        if not self.has_groups_of(other):
            return False
        own, others = (
            np.stack([panel.visit, np.append(panel.gaps.lengths, 0)[panel.gaps.of_row]])[:, np.argsort(panel.order)]
            for panel in (self, other)
        )
        return np.allclose(own, others, rtol=1e-9)

    @property
    def _first_rows(self) -> IntArray:
        """For each row, in the design's order, the lowest row of its group."""
        return np.repeat(np.minimum.reduceat(self.order, self.starts), self.sizes)[np.argsort(self.order)]

    @cached_property
    def visit_times(self) -> FloatArray:
        """The distinct times."""
        return np.sort(pd.unique(self.time))

    @cached_property
    def visit(self) -> IntArray:
        """Each row's place among `visit_times`."""
        return np.searchsorted(self.visit_times, self.time)

    @cached_property
    def patterns(self) -> list[Patterns]:
        found = []
        for block in self.blocks():
            visits = self.visit[block.rows].reshape(-1, block.size)
            if (visits == visits[0]).all():
                found.append(Patterns(block, visits[:1], np.zeros(len(visits), dtype=int)))
            else:
                distinct, of_group = np.unique(visits, axis=0, return_inverse=True)
                found.append(Patterns(block, distinct, of_group.ravel()))
        return found

    def blocks(self) -> Iterator[EqualGroups]:
        sizes, first, counts = np.unique(self.sizes, return_index=True, return_counts=True)
        for size, start, count in zip(sizes.tolist(), self.starts[first].tolist(), counts.tolist(), strict=True):
            yield EqualGroups(slice(start, start + size * count), size)

    def totals(self, values: FloatArray) -> FloatArray:
        """Sums over each group's rows."""
        return np.add.reduceat(values.T, self.starts, axis=-1).T

    def time_label(self, time: float) -> str:
        return self.time_levels[int(time)] if self.time_levels else self.time_type.label(time)

    def order_lines(self) -> list[str]:
        """For a summary: the note that time was not given."""
        within = "" if self.group_name is None else " within each group"
        return [f"Time is the order of the rows{within}."] if self.time_name is None else []

    def step_lines(self) -> list[str]:
        """For a summary: how time was counted."""
        if self.time_name is None:
            return self.order_lines()
        step = self.spacing.step if self.spacing else "1 level" if self.time_levels else "1"
        return [f"Time is {self.time_name}, in steps of {step}."]


def _input_name(design: Design, option: str) -> str | None:
    if option not in design.inputs:
        return None
    source = design.recipe.inputs[option].source
    return option if source == Name(f"({option})") else str(source)


def _read_time(design: Design) -> tuple[FloatArray, tuple[str, ...]]:
    """Each row's time, and the levels that it counts if it is a factor of anything but numbers."""
    time = design.inputs.get("time")
    if time is None:
        return _row_numbers(design), ()
    if not isinstance(time, Factor):
        return time, ()
    numbers = pd.to_numeric(pd.Series(time.levels, dtype=object), errors="coerce").to_numpy(dtype=float)
    if np.isfinite(numbers).all():
        return time.mapped(numbers), ()
    declared = as_factor(design.data[design.recipe.inputs["time"].source.name])  # a level without rows is still a visit
    return time.recoded(declared.levels).codes.astype(float), declared.levels


def _row_numbers(design: Design) -> FloatArray:
    """1, 2, 3, … within each group, counting the rows that were dropped for a missing value."""
    if design.groups is None:
        return design.positions + 1.0
    codes = design.groups.codes
    if design.n_dropped:
        codes = as_factor(design.data[design.recipe.inputs["groups"].source.name]).codes
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes + 1)
    numbers = np.empty(len(codes))
    numbers[order] = np.arange(1, len(codes) + 1) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return numbers[design.kept]


def _refuse_repeated_times(panel: Panel, design: Design, cause: str | None) -> None:
    repeated = np.flatnonzero((np.diff(panel.time) == 0) & (panel.position[1:] > 0))
    if not repeated.size:
        return
    first, groups = repeated[0], design.groups
    rows = listing(design.index[panel.order[first : first + 2]])
    problem = f"The time {panel.time_name} = {panel.time_label(panel.time[first])} is repeated (rows {rows})"
    if groups is None:
        raise ModelError(f"{problem}. Give each row its own time, or name the separate series with groups=.")
    group = groups.levels[groups.codes[panel.order[first]]]
    advice = cause or "Give each row of a group its own time."
    raise ModelError(f"{problem} within {panel.group_name} = {group}. {advice}")
