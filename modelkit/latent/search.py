"""Choose the hyperparameters θ of a latent model by REML, ML or GCV."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from modelkit.errors import ModelError
from modelkit.latent.gcv import GcvCriterion
from modelkit.latent.laplace import Laplace
from modelkit.latent.model import LatentSums, Mode, Quadratic, find_mode
from modelkit.latent.scan import dips
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.newton import minimise

Point: TypeAlias = Laplace | GcvCriterion
Criterion: TypeAlias = Callable[[LatentSums, Mode], Point]

CRITERIA: dict[str, Criterion] = {"REML": Laplace, "ML": partial(Laplace, restricted=False), "GCV": GcvCriterion}
MOST_WORKING_MODELS = 8
MOST_RIVALS = 4  # of a working model's minima, to follow up over the rows
NO_EFFECT = 1e-4  # degrees of freedom
ALL_BUT_NO_EFFECT = 0.02  # the same, where the search has run into its bound
PLATEAU = 12.0  # this close to its upper bound, a log λ has almost no effect
ROUGH = 3.0  # this far below its usual start, a log λ leaves nearly all of a spline's coefficients free
WITHIN_REACH = 5.0  # a dip this far above the best minimum may yet lead below it
WORTH_A_NOTE = 0.01  # by which the lowest minimum may lie below the usual one before the summary says so
SAME_MINIMUM = 1e-4  # values of the criterion that differ by less


@dataclass(frozen=True)
class Choice:
    """Where a search for θ ended."""

    point: Point
    converged: bool
    path: list[tuple[FloatArray, float, float]]  # θ, the criterion and the scale at each iteration
    by_scan: bool = False  # whether the search from the usual start ends elsewhere


def _descend(
    move: Callable[[Point, FloatArray], Point], point: Point, lower: FloatArray, upper: FloatArray, tolerance: float
) -> Choice:
    path: list[tuple[FloatArray, float, float]] = []
    end = minimise(move, point, lower, upper, tolerance, watch=lambda at: path.append((at.theta, at.value, at.scale)))
    return Choice(end.point, end.converged, path)


def search(model: LatentSums, method: str = "REML", start: Mode | None = None, scan: bool = True) -> Choice:
    """The lowest minimum of the criterion. `start` may be the mode of a model that differs only a little."""
    found = minima(model, method, start, scan)
    usual = next(choice for choice in found if not choice.by_scan)
    return replace(found[0], by_scan=usual.point.value - found[0].point.value > WORTH_A_NOTE)


def minima(model: LatentSums, method: str = "REML", start: Mode | None = None, scan: bool = True) -> list[Choice]:
    """The local minima that Newton's method finds from its start and from the dips of a scan, the lowest first."""
    criterion = CRITERIA[method]
    if model.is_linear:
        return _linear_minima(model, criterion, None if start is None else start.theta, scan)
    first = first_quadratic(model)
    default, lower, upper = model.layout.search_range(first.gram)

    def descend_from(theta: FloatArray, coef: FloatArray | None) -> Choice:
        point = criterion(model, find_mode(model, np.clip(theta, lower, upper), coef))
        stranded = (point.theta > upper - PLATEAU) & (point.gradient > 0) & (lower < upper) & model.layout.are_weights
        if stranded.any():  # the start has a variance at zero, where the slope is too slight to bring it back
            point = move(criterion, point, np.where(stranded, np.maximum(default, upper - 1.5 * PLATEAU), point.theta))
        return _descend(partial(move, criterion), point, lower, upper, tolerance=1e-7)

    found = [descend_from(*(_working_search(model, criterion, first) if start is None else (start.theta, start.coef)))]
    # The scan runs on the working model, and so needs no pass over the rows. Where a search fails, as on the edge
    # of the valid means, that model is no guide.
    while scan and model.layout.scanned.size and found[0].converged and found[0].point.mode.converged:
        best = found[0]
        working = _Landscape(model, criterion, best.point.mode.local_quadratic(), tolerance=1e-6)
        with suppress(np.linalg.LinAlgError):
            own = working.descend(best.point.theta)
            for rival in working.explore(own)[:MOST_RIVALS]:
                if rival is not own and rival.point.value < own.point.value + WITHIN_REACH:
                    with suppress(np.linalg.LinAlgError):
                        found = _joined(found, descend_from(rival.point.theta, rival.point.mode.coef))
        if found[0] is best:
            break
    return found


def _joined(found: list[Choice], new: Choice) -> list[Choice]:
    """The minima in order. They are told apart by their values, since on a plateau θ could be anything."""
    if not all(abs(new.point.value - old.point.value) > SAME_MINIMUM for old in found):
        return found
    return sorted([*found, replace(new, by_scan=True)], key=lambda choice: choice.point.value)


def move(criterion: Criterion, point: Point, theta: FloatArray) -> Point:
    """The criterion at another θ. The search for the mode starts from its linear prediction."""
    start = point.mode.coef + point.movement @ np.clip(theta - point.theta, -1, 1)
    return criterion(point.model, find_mode(point.model, theta, start))


def settle_zeros(point: Point) -> tuple[Point, BoolArray]:
    """Which variances are zero, in that the data count for nothing against their penalty; and the point with them so.

    A search may have left such a variance at any size, if the unpenalised terms span the same columns.
    """
    rank, layout = point.prior_traces[0], point.model.layout
    upper = layout.search_range(point.mode.gram)[2]
    negligible = np.where(point.theta < upper - 1, NO_EFFECT, ALL_BUT_NO_EFFECT)
    at_zero = (rank - point.traces[0] < negligible) & (rank > 0.5) & layout.are_weights & np.isnan(layout.given_theta)
    if (at_zero & (point.theta < upper - PLATEAU)).any():
        point = replace(point, mode=find_mode(point.model, np.where(at_zero, upper, point.theta), point.mode.coef))
    return point, at_zero


def first_quadratic(model: LatentSums) -> Quadratic:
    """The deviance of a linear model, about a first fit; or else the working model at means near the data."""
    if model.is_linear:
        about_zero = model.least_squares()
        return model.least_squares(about_zero.mode(model.layout.search_range(about_zero.gram)[0]).coef)
    quadratic = model.starting_model(None)
    if not np.isfinite(quadratic.squares):
        raise ModelError(f"The response gives no valid start for the {model.family.link.name} link. Use another link.")
    return quadratic


@dataclass(frozen=True)
class _Landscape:
    """The criterion for a quadratic deviance."""

    model: LatentSums
    criterion: Criterion
    quadratic: Quadratic
    tolerance: float

    @cached_property
    def ranges(self) -> FloatArray:
        return self.model.layout.search_range(self.quadratic.gram)

    def at(self, theta: FloatArray) -> Point:
        return self.criterion(self.model, self.quadratic.mode(theta))

    def descend(self, start: FloatArray | None) -> Choice:
        default, lower, upper = self.ranges
        start = default if start is None else np.clip(start, lower, np.maximum(default, upper - PLATEAU))
        return _descend(lambda _, theta: self.at(theta), self.at(start), lower, upper, self.tolerance)

    def explore(self, first: Choice) -> list[Choice]:
        """`first` and the other minima. Each new lowest one is scanned from in its turn."""
        found, scanned = [first], self.model.layout.scanned
        if len(scanned) > 1:  # terms can hide one another, so come from the side where all of them are rough
            rough = first.point.theta.copy()
            rough[scanned] = self.ranges[0, scanned] - ROUGH
            found = self._with_descents(found, [rough])
        while True:
            best = found[0].point
            near = [dip for k in scanned for dip in dips(self.at, best, k, self.ranges)]
            found = self._with_descents(found, [dip.theta for dip in near if dip.value < best.value + WITHIN_REACH])
            if found[0].point is best:
                return found

    def _with_descents(self, found: list[Choice], starts: list[FloatArray]) -> list[Choice]:
        for start in starts:
            with suppress(np.linalg.LinAlgError):
                found = _joined(found, self.descend(start))
        return found


def _linear_minima(model: LatentSums, criterion: Criterion, start: FloatArray | None, scan: bool) -> list[Choice]:
    quadratic = first_quadratic(model)
    for _ in range(3):
        landscape = _Landscape(model, criterion, quadratic, tolerance=1e-10)
        first = landscape.descend(start)
        found = landscape.explore(first) if scan else [first]
        mode = found[0].point.mode
        if mode.deviance >= 1e-4 * quadratic.squares:
            break
        quadratic, start = model.least_squares(mode.coef), mode.theta  # the fit is so close that digits were lost
    return found


def _working_search(
    model: LatentSums, criterion: Criterion, quadratic: Quadratic
) -> tuple[FloatArray, FloatArray | None]:
    """A start near the answer, for one pass over the rows a step: choose θ anew for each working linear model."""
    theta, coef, deviance = model.layout.search_range(quadratic.gram)[0], None, np.inf
    mode = quadratic.mode(theta)
    for _ in range(MOST_WORKING_MODELS):
        working = model.linearised(mode.coef)
        if not working.deviance < 1.5 * deviance:  # it has left the valid range, or diverges
            break
        settled = abs(working.deviance - deviance) < 2e-3 * working.deviance
        theta, coef, deviance = mode.theta, mode.coef, working.deviance
        if settled:
            break
        try:
            quadratic = model.working_model(coef, working)
            mode = _Landscape(model, criterion, quadratic, tolerance=1e-6).descend(theta).point.mode
        except np.linalg.LinAlgError:
            break
    return theta, coef
