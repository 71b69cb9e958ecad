"""Choose the hyperparameters θ of a latent model by REML, ML or GCV."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from modelkit.errors import ModelError
from modelkit.latent.gcv import CrossValidation
from modelkit.latent.laplace import Laplace
from modelkit.latent.model import LatentModel, Mode, Quadratic, find_mode
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.newton import minimise

Point: TypeAlias = Laplace | CrossValidation
Criterion: TypeAlias = Callable[[LatentModel, Mode], Point]

CRITERIA: dict[str, Criterion] = {"REML": Laplace, "ML": partial(Laplace, restricted=False), "GCV": CrossValidation}
MOST_WORKING_MODELS = 8
NO_EFFECT = 1e-4  # degrees of freedom
ALL_BUT_NO_EFFECT = 0.02  # the same, where the search has run into its bound
PLATEAU = 12.0  # this close to its upper bound, a log λ has almost no effect


@dataclass(frozen=True)
class Choice:
    """Where a search for θ ended."""

    point: Point
    converged: bool
    path: list[tuple[FloatArray, float, float]]  # θ, the criterion and the scale at each iteration


def _descend(
    move: Callable[[Point, FloatArray], Point], point: Point, lower: FloatArray, upper: FloatArray, tolerance: float
) -> Choice:
    path: list[tuple[FloatArray, float, float]] = []
    end = minimise(move, point, lower, upper, tolerance, watch=lambda at: path.append((at.theta, at.value, at.scale)))
    return Choice(end.point, end.converged, path)


def search(model: LatentModel, method: str = "REML", start: Mode | None = None) -> Choice:
    """Minimise the criterion by Newton's method. `start` may be the mode of a model that differs only a little."""
    criterion = CRITERIA[method]
    if model.is_linear:
        return _search_linear(model, criterion)
    first = first_quadratic(model)
    default, lower, upper = model.layout.search_range(first.gram)
    theta, coef = _working_search(model, criterion, first) if start is None else (start.theta, start.coef)
    point = criterion(model, find_mode(model, np.clip(theta, lower, upper), coef))
    stranded = (point.theta > upper - PLATEAU) & (point.gradient > 0) & (lower < upper)
    if stranded.any():  # the start has a variance at zero, where the slope is too slight to bring it back
        point = move(criterion, point, np.where(stranded, np.maximum(default, upper - 1.5 * PLATEAU), point.theta))
    return _descend(partial(move, criterion), point, lower, upper, tolerance=1e-7)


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
    at_zero = (rank - point.traces[0] < negligible) & (rank > 0.5) & np.isnan(layout.given_theta)
    if (at_zero & (point.theta < upper - PLATEAU)).any():
        point = replace(point, mode=find_mode(point.model, np.where(at_zero, upper, point.theta), point.mode.coef))
    return point, at_zero


def first_quadratic(model: LatentModel) -> Quadratic:
    """The deviance of a linear model, about a first fit; or else the working model at means near the data."""
    if model.is_linear:
        about_zero = model.least_squares()
        return model.least_squares(about_zero.mode(model.layout.search_range(about_zero.gram)[0]).coef)
    quadratic = model.starting_model(None)
    if not np.isfinite(quadratic.squares):
        raise ModelError(f"The response gives no valid start for the {model.family.link.name} link. Use another link.")
    return quadratic


def _search_quadratic(
    model: LatentModel, criterion: Criterion, quadratic: Quadratic, start: FloatArray | None, tolerance: float
) -> Choice:
    default, lower, upper = model.layout.search_range(quadratic.gram)
    start = default if start is None else np.clip(start, lower, np.maximum(default, upper - PLATEAU))

    def at(theta: FloatArray) -> Point:
        return criterion(model, quadratic.mode(theta))

    return _descend(lambda _, theta: at(theta), at(start), lower, upper, tolerance)


def _search_linear(model: LatentModel, criterion: Criterion) -> Choice:
    quadratic, start = first_quadratic(model), None
    for _ in range(3):
        found = _search_quadratic(model, criterion, quadratic, start, tolerance=1e-10)
        mode = found.point.mode
        if mode.deviance >= 1e-4 * quadratic.squares:
            break
        quadratic, start = model.least_squares(mode.coef), mode.theta  # the fit is so close that digits were lost
    return found


def _working_search(
    model: LatentModel, criterion: Criterion, quadratic: Quadratic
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
            mode = _search_quadratic(model, criterion, quadratic, theta, tolerance=1e-6).point.mode
        except np.linalg.LinAlgError:
            break
    return theta, coef
