"""The times of one series as places 0, 1, 2, … on a grid, which goes on beyond both its ends."""

from dataclasses import dataclass

import numpy as np

from modelkit.clock.calendars import MICROSECONDS, TimeType, commonest, continue_months
from modelkit.clock.steps import SLACK, TimeStep, read_spacing
from modelkit.numerics.arrays import FloatArray, IntArray

RECENT = 120  # times, whose day and hour the later ones keep


@dataclass(frozen=True, eq=False)
class Grid:
    """The distinct times that have data, rising, and their places. The places between them are gaps."""

    step: TimeStep
    times: FloatArray
    places: IntArray

    @staticmethod
    def of(times: FloatArray, type: TimeType) -> "Grid | None":
        """None if the times that are not missing lie on no even grid."""
        distinct = np.unique(times[np.isfinite(times)])
        spacing = read_spacing(distinct, type)
        if spacing is None or spacing.jumps.sum() >= 2**53:
            return None
        return Grid(spacing.step, distinct, spacing.jumps.cumsum().astype(np.int64))

    @property
    def size(self) -> int:
        """The number of places from the first time to the last."""
        return int(self.places[-1]) + 1

    def places_of(self, times: FloatArray) -> FloatArray:
        """Whole numbers; NaN for a time that is missing or lies between two places."""
        step, known = self.step, np.isfinite(times)
        after = np.searchsorted(self.times, times).clip(max=len(self.times) - 1)
        places = np.where(known, self.places[after], np.nan)
        new = known & (self.times[after] != times)
        if new.any():
            own, units = step.units(self.times), step.units(times[new])
            inside = np.interp(units, own, self.places)
            nearest = np.rint(inside + (units - units.clip(own[0], own[-1])) / step.size).clip(-1e15, 1e15)
            miss = np.abs(units - step.units(self.times_at(nearest.astype(np.int64))))
            room = step.size if step.size % 1 or not step.is_dated else 1.2  # two days in a week
            places[new] = np.where(miss <= SLACK * room, nearest, np.nan)
        return places

    def times_at(self, places: IntArray) -> FloatArray:
        """The data's own time where it has one, and the calendar's elsewhere."""
        after = np.searchsorted(self.places, places).clip(max=len(self.places) - 1)
        times, new = self.times[after], self.places[after] != places
        if new.any():
            times[new] = self._dates_at(places[new]) if self.step.is_dated else self._evenly_at(places[new])
        return np.asarray(times)

    def _units_at(self, places: IntArray) -> FloatArray:
        beyond = places - places.clip(0, self.size - 1)
        return np.asarray(np.interp(places, self.places, self.step.units(self.times)) + beyond * self.step.size)

    def _evenly_at(self, places: IntArray) -> FloatArray:
        units = self._units_at(places)
        if self.step.unit == "number":
            return units
        return self.step.type.from_wall(units / MICROSECONDS) if self.step.unit == "wall" else units / MICROSECONDS

    def _dates_at(self, places: IntArray) -> FloatArray:
        step, recent, size = self.step, self.times[-RECENT:], int(self.step.size)
        days = step.days(recent)
        if step.unit == "month":
            dates = continue_months(days, size * self.places[-RECENT:], size * places).astype(float)
        elif step.unit == "week":
            dates = commonest(days.astype(float) - 7 * size * self.places[-RECENT:]) + 7 * size * places
        elif step.unit == "business day":
            dates = np.busday_offset(days[-1], places - self.places[-1]).astype(float)
        else:
            dates = np.rint(self._units_at(places))
        hour = commonest(np.rint((step.type.to_wall(recent) - days.astype(float)) * 86400e3)) / 86400e3
        return step.type.from_wall(dates + hour)
