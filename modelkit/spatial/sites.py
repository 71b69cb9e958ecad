"""Places, and the separations between them, on a line, in a plane, in space or on the earth."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from modelkit.errors import ModelError, check_flag, counted, warn
from modelkit.formula.design import Rows
from modelkit.formula.recipe import RowInput
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray

EQUATOR_RADIUS = 6378.137  # of the WGS 84 ellipsoid, in km
FLATTENING = 1 / 298.257223563
LONGITUDES = {"lon", "lons", "long", "lng", "longitude", "longitudes", "longitud", "decimallongitude"}
LATITUDES = {"lat", "lats", "latitude", "latitudes", "latitud", "decimallatitude"}


def check_coords(coords: object, geographic: object) -> tuple[str, ...]:
    """The names of the coordinates' columns."""
    check_flag("geographic", geographic)
    names = (coords,) if isinstance(coords, str) else tuple(coords) if np.iterable(coords) else ()
    if isinstance(coords, set | pd.DataFrame) or not all(isinstance(name, str) for name in names):
        names = ()
    if not 1 <= len(names) <= 3:
        raise ModelError(f"coords must be a list of one to three column names, such as ['x', 'y'], not {coords!r:.60}.")
    if len(set(names)) < len(names):
        raise ModelError(f"coords names a column twice: {list(names)}. Give each coordinate once.")
    if geographic and len(names) != 2:
        raise ModelError("With geographic=True, coords must name two columns: longitude, then latitude.")
    return names


def coordinate_inputs(coords: tuple[str, ...]) -> dict[str, RowInput]:
    """The coordinates as row inputs, so that they share the formula's row mask."""
    return {f"coords[{axis}]": RowInput(name, predicts=True) for axis, name in enumerate(coords)}


def read_coordinates(rows: Rows, coords: tuple[str, ...]) -> FloatArray:
    """One row for each coordinate, in the user's units."""
    return np.array([rows.inputs[name] for name in coordinate_inputs(coords)], dtype=float)


@dataclass(frozen=True, eq=False)
class Sites:
    """Places. The first axis of `points` runs over the coordinates; on the earth, those of a unit vector."""

    points: FloatArray
    geographic: bool = False

    @staticmethod
    def read(rows: Rows, coords: tuple[str, ...], geographic: bool) -> "Sites":
        values = read_coordinates(rows, coords)
        if geographic:
            _check_degrees(values, coords)
        elif np.abs(values).max(initial=0) > 1e150:
            raise ModelError("The coordinates are too large to be squared (beyond 1e150). Rescale them.")
        return Sites.at(values, geographic)

    @staticmethod
    def at(values: FloatArray, geographic: bool) -> "Sites":
        """From one row for each coordinate."""
        if not geographic:
            return Sites(values)
        longitude, latitude = np.radians(values[0] % 360), np.radians(values[1])
        from_axis = np.where(np.abs(values[1]) == 90, 0, np.cos(latitude))  # a pole is one place at any longitude
        return Sites(np.array([from_axis * np.cos(longitude), from_axis * np.sin(longitude), np.sin(latitude)]), True)

    def __len__(self) -> int:
        return int(self.points.shape[1])

    def __getitem__(self, rows: slice | IntArray) -> "Sites":
        points = self.points[:, rows] if isinstance(rows, slice) else np.take(self.points, rows, axis=1)
        return Sites(points, self.geographic)

    def joined(self, others: "Sites") -> "Sites":
        return Sites(np.hstack([self.points, others.points]), self.geographic)

    @cached_property
    def cartesian(self) -> FloatArray:
        """One row for each site, where straight lines are as long as the distances or, on the earth, shorter."""
        if not self.geographic:
            return np.ascontiguousarray(self.points.T)
        squashed = (1 - FLATTENING) ** 2
        radius = EQUATOR_RADIUS / np.sqrt(1 - (1 - squashed) * self.points[2] ** 2)
        return np.ascontiguousarray((self.points * radius).T * [1, 1, squashed])

    @cached_property
    def tree(self) -> "KDTree[Any]":
        return KDTree(self.cartesian, balanced_tree=False, compact_nodes=False)

    def nearest(self, targets: "Sites", count: int) -> IntArray:
        """The `count` nearest sites to each target, one target to a column, the nearest first."""
        found = self.tree.query(targets.cartesian, count)[1]
        return np.ascontiguousarray(np.reshape(found, (len(targets), count)).T)

    def local_order(self) -> IntArray:
        """An order in which sites that follow each other lie close together."""
        return np.asarray(KDTree(self.cartesian).indices)

    def sorted_order(self, *tie_breakers: FloatArray) -> IntArray:
        """An order that does not depend on that of the rows, with repeats of a site next to each other."""
        order = np.argsort(self.points[0])
        return order if np.diff(self.points[0, order]).all() else np.lexsort([*tie_breakers, *self.points[::-1]])

    def repeats(self) -> BoolArray:
        """Which sites are the same as the one before."""
        return np.append(False, (self.points[:, 1:] == self.points[:, :-1]).all(axis=0))

    def corners(self) -> "Lags":
        """The separations of the sites that lie furthest out along an axis or a diagonal."""
        centred = self.points - self.points[:, :1]
        along = np.vstack([centred, centred + np.roll(centred, 1, axis=0), centred - np.roll(centred, 1, axis=0)])
        outermost = self[np.append(along.argmin(axis=1), along.argmax(axis=1))]
        return Lags(outermost, outermost)


def warn_of_misread_degrees(rows: Rows, coords: tuple[str, ...], geographic: bool) -> None:
    """Say so if the columns' names and values suggest degrees, and they are read as flat or in the wrong order."""
    words = [set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())) for name in coords]
    east, north = (
        next((axis for axis, own in enumerate(words) if own & wanted and not own & other), None)
        for wanted, other in ((LONGITUDES, LATITUDES), (LATITUDES, LONGITUDES))
    )
    if geographic and (east == 1 or north == 0):
        warn(
            f"With geographic=True, {coords[0]!r} is read as the longitude and {coords[1]!r} as the latitude, but "
            f"their names say otherwise. Pass coords={list(coords[::-1])}.",
            "degrees",
        )
    elif not geographic and east is not None and north is not None:
        largest = np.abs(read_coordinates(rows, coords)).max(axis=1)
        if largest[east] <= 360 and largest[north] <= 90:
            remedy = f"Pass coords={[coords[east], coords[north]]} and geographic=True"
            warn(
                f"{coords[east]!r} and {coords[north]!r} look like longitude and latitude, but are read as a flat map, "
                "on which a degree east is as long as a degree north. "
                f"{remedy if len(coords) == 2 else 'Project the sites'}, or rename the columns if that is meant.",
                "degrees",
            )


def _check_degrees(values: FloatArray, coords: tuple[str, ...]) -> None:
    for axis, what, low, high in ((1, "latitude", -90, 90), (0, "longitude", -180, 360)):
        outside = (values[axis] < low) | (values[axis] > high)
        if outside.any():
            raise ModelError(
                f"{coords[axis]!r} cannot be a {what}: it lies outside {low} to {high} in "
                f"{counted(int(outside.sum()), 'row')} (the first is {values[axis, outside][0]:g}). With "
                "geographic=True, coords are longitude, then latitude, in degrees. For metres, leave geographic out."
            )


@dataclass(frozen=True, eq=False)
class Lags:
    """The separation of every site in `left` (rows) from every site in `right` (columns), or else of matching ones."""

    left: Sites
    right: Sites
    matched: bool = False

    def _ends(self, axis: int) -> tuple[FloatArray, FloatArray]:
        left, right = self.left.points[axis], self.right.points[axis]
        return (left if self.matched else left[:, None]), right

    def along_axis(self, axis: int) -> FloatArray:
        left, right = self._ends(axis)
        return left - right

    @cached_property
    def distance(self) -> FloatArray:
        if self.matched:
            differences = self.left.points - self.right.points
            straight = np.sqrt(np.einsum("i...,i...->...", differences, differences))
        else:
            straight = cdist(self.left.points.T, self.right.points.T)
        return _on_ellipsoid(straight, *self._ends(2)) if self.left.geographic else straight

    def rotated(self, angle: float) -> tuple[FloatArray, FloatArray]:
        """The horizontal parts along and across a direction, which is in degrees clockwise from north."""
        east, north = self.along_axis(0), self.along_axis(1)
        sine, cosine = math.sin(math.radians(angle)), math.cos(math.radians(angle))
        return east * sine + north * cosine, east * cosine - north * sine

    def stretched(self, angle: float, ratio: float) -> FloatArray:
        """The distance after the part across the direction has been divided by `ratio`."""
        along, across = self.rotated(angle)
        vertical = self.along_axis(2) ** 2 if len(self.left.points) == 3 else 0
        return np.asarray(np.sqrt(along**2 + (across / ratio) ** 2 + vertical))

    @staticmethod
    def towards(distance: FloatArray, direction: FloatArray | float) -> "Lags":
        """Separations in the plane with these lengths and directions."""
        angle = np.radians(direction)
        ends = np.array([distance * np.sin(angle), distance * np.cos(angle)])
        return Lags(Sites(ends), Sites(np.zeros_like(ends)), matched=True)


def _on_ellipsoid(chord: FloatArray, sine: FloatArray, other_sine: FloatArray) -> FloatArray:
    """Andoyer's distance in km, from the chord on the unit sphere and the sines of the two latitudes."""
    half = np.minimum(chord / 2, 1)
    arc, near, far = 2 * np.arcsin(half), half**2, 1 - half**2
    triple_sine = 6 * half * np.sqrt(far)
    of_sum = (arc - triple_sine) * (sine + other_sine) ** 2 / np.maximum(far, 1e-15)
    of_difference = (arc + triple_sine) * (sine - other_sine) ** 2 / np.maximum(near, 1e-300)
    return np.asarray(EQUATOR_RADIUS * (arc - FLATTENING / 8 * (of_sum + of_difference)))
