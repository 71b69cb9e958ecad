"""Where the rows of a frame stand in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, warn
from modelkit.formula.design import Design
from modelkit.formula.frame import Frame
from modelkit.formula.nodes import Name
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.timeseries.clock import Clock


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
        clock = Clock.of(source.name, design.data[source.name])
        all_steps = distinct_steps(clock, design.data)
        length, rows = int(np.nanmax(all_steps)) + 1, np.count_nonzero(~np.isnan(all_steps))
        spacing = f"In steps of {clock}, {clock.label} spans {length:,} times for {rows:,} rows"
        require_memory(100 * length, f"{spacing}, which", "Round the times to a coarser grid.")
        if length > 2 * rows:
            warn(f"{spacing}, so most are gaps. If it is a code such as 202401, convert it with pd.to_datetime.")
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
        return self.clock.after_last(np.arange(1, count + 1))


def distinct_steps(clock: Clock, data: Frame) -> FloatArray:
    """The step of each row of the frame, NaN where its time is missing."""
    steps = clock.steps(data[clock.name])
    order = np.argsort(steps, kind="stable")
    if (repeats := np.flatnonzero(np.diff(steps[order]) == 0)).size:
        first, second = data.index[order[repeats[0] : repeats[0] + 2]]
        raise ModelError(
            f"{clock.label} is the same in the rows labelled {first} and {second}. arima takes one series, with one "
            "row for each time. Aggregate the rows, or for several series use 'gls' with groups=."
        )
    return steps
