"""Where the rows of a frame stand in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modelkit.clock.calendars import TimeType
from modelkit.clock.grid import Grid
from modelkit.errors import ModelError, warn
from modelkit.formula.design import Design
from modelkit.formula.factor import Factor
from modelkit.formula.frame import Frame, as_floats
from modelkit.formula.nodes import Name
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory


@dataclass(frozen=True)
class Clock:
    """A column of times, and its grid."""

    name: str
    grid: Grid

    @staticmethod
    def of(data: Frame, source: Name) -> "Clock":
        label = source.name.replace("(time)", "time")
        grid = Grid.of(_times(data, source.name, label), TimeType.of(data, source))
        if grid is None:
            raise ModelError(
                f"{label} is not evenly spaced. An ARIMA model needs a regular grid, which may have gaps. "
                "Round the times to one, or use 'gls' with correlation='car1'."
            )
        return Clock(source.name, grid)

    @property
    def label(self) -> str:
        """The column's name, or "time" for an array."""
        return self.name.replace("(time)", "time")

    def __str__(self) -> str:
        return str(self.grid.step)

    def steps(self, data: Frame) -> FloatArray:
        """The step of each row of the frame, NaN where its time is missing."""
        times, own, given = _times(data, self.name, self.label), self.grid.step.type, TimeType.of(data, Name(self.name))
        if given.is_date != own.is_date:
            kind = "dates" if own.is_date else "numbers"
            raise ModelError(f"{self.label} held {kind} in the fit, so it must in the new data too.")
        known = ~np.isnan(times)
        if (given.zone is None) != (own.zone is None):  # a date without a zone is in that of the others
            times = times.copy()
            times[known] = own.from_wall(given.to_wall(times[known]))
        steps = self.grid.places_of(times)
        if (between := known & np.isnan(steps)).any():
            raise ModelError(
                f"{self.label} = {own.label(times[between][0])} lies between the times of the series, which go in "
                f"steps of {self}. Round it to one of them."
            )
        order = np.argsort(steps, kind="stable")
        if (repeats := np.flatnonzero(np.diff(steps[order]) == 0)).size:
            first, second = data.index[order[repeats[0] : repeats[0] + 2]]
            raise ModelError(
                f"{self.label} is the same in the rows labelled {first} and {second}. arima takes one series, with one "
                "row for each time. Aggregate the rows, or for several series use 'gls' with groups=."
            )
        return steps

    def index(self, steps: IntArray) -> "pd.Index[Any]":
        """The times at these steps, of the column's own type."""
        return self.grid.step.type.as_given(self.grid.times_at(steps)).rename(self.label)


@dataclass(frozen=True)
class Timeline:
    """Whole steps from the frame's first time. A row that is dropped leaves a gap."""

    clock: Clock | None  # None if time is the order of the rows
    steps: IntArray  # of the rows that are used
    length: int  # forecasts start here, after any incomplete rows at the end

    @staticmethod
    def of(design: Design) -> "Timeline":
        if "time" not in design.inputs:
            return Timeline(None, design.positions, len(design.data))
        source = design.recipe.inputs["time"].source
        assert isinstance(source, Name)
        clock = Clock.of(design.data, source)
        all_steps, length, rows = clock.steps(design.data), clock.grid.size, len(clock.grid.times)
        spacing = f"In steps of {clock}, {clock.label} spans {length:,} times for {rows:,} rows"
        require_memory(100 * length, f"{spacing}, which", "Round the times to a coarser grid.")
        if length > 2 * rows:
            remedy = "If it is a code such as 202401, convert it with pd.to_datetime."
            if clock.grid.step.type.is_date:
                remedy = "Round the dates to a coarser grid, or use 'gls' with correlation='car1'."
            warn(f"{spacing}, so most are gaps. {remedy}", "gaps")
        return Timeline(clock, all_steps[design.kept].astype(int), length)

    @property
    def span(self) -> int:
        """The number of times from the first that is used to the last."""
        return int(np.ptp(self.steps)) + 1

    def on_grid(self, values: FloatArray) -> FloatArray:
        """Values for the rows that are used, in the order of time and with NaN in the gaps between them."""
        grid = np.full(self.span, np.nan)
        grid[self.steps - self.steps.min()] = values
        return grid

    def future(self, count: int) -> "pd.Index[Any]":
        if self.clock is None:
            return pd.RangeIndex(self.length, self.length + count)
        return self.clock.index(self.length + np.arange(count))

    def axis(self, steps: IntArray) -> tuple[Any, str]:
        """For a plot: the times at these steps, with dates as a clock on the wall shows them, and what to call them."""
        if self.clock is None:
            return steps, "Row"
        times, given = self.clock.grid.times_at(steps), self.clock.grid.step.type
        if given.is_date:
            return TimeType(given.dtype).as_given(given.to_wall(times)).to_numpy(), self.clock.label
        return times, self.clock.label


def _times(data: Frame, name: str, label: str) -> FloatArray:
    column = data[name]
    if isinstance(column, Factor):
        raise ModelError(
            f"time must be numbers or dates, and {label!r} is a factor or text. pd.to_datetime converts dates."
        )
    return as_floats(column)
