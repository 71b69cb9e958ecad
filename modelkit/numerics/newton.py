"""Newton's method within bounds, for a criterion in the units of a log likelihood.

The parameters θ should be free of units (logs, ratios), so that a step of 1 is large. The criterion brings its own
gradient and a Hessian, which may be an approximation such as the expected information. For a function that has only
values, see `optimise`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from modelkit.numerics.arrays import FloatArray

LONGEST_STEP = 4.0
SHORT_STEP = 0.01
MAX_ITERATIONS = 200
MAX_HALVINGS = 16
ROUNDING = 1e-2  # a promised gain below this may drown in the criterion's rounding, and matters to no inference


class Expansion(Protocol):
    """A criterion at one θ. Derivatives are read only where they are needed, so they may be computed lazily."""

    @property
    def theta(self) -> FloatArray: ...
    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> FloatArray: ...
    @property
    def hessian(self) -> FloatArray: ...
    @property
    def hessian_is_exact(self) -> bool:
        """If not, the search corrects it by the changes that it sees in the gradient."""


Point = TypeVar("Point", bound=Expansion)


@dataclass(frozen=True)
class NewtonEnd(Generic[Point]):
    point: Point
    converged: bool
    step: FloatArray  # the next one, which was not taken


def minimise(
    move: Callable[[Point, FloatArray], Point],
    point: Point,
    lower: FloatArray,
    upper: FloatArray,
    tolerance: float,
    *,
    longest: float = LONGEST_STEP,
    watch: Callable[[Point], object] = lambda point: None,
) -> NewtonEnd[Point]:
    """Descend from `point` until the slope along a full step promises less than `tolerance`.

    `move(point, θ)` is the point at θ; where there is none, it raises LinAlgError or gives a value that is not finite.
    Equal bounds hold a parameter fixed. No parameter moves by more than `longest` at once. `watch` sees each iterate.
    """
    watch(point)
    step: FloatArray = np.zeros(len(lower))
    if not (lower < upper).any():
        return NewtonEnd(point, True, step)
    correction: FloatArray = np.zeros((len(lower), len(lower)))
    previous, gain = step, np.inf
    for _ in range(MAX_ITERATIONS):
        step = newton_step(point, lower, upper, correction, longest)
        last_gain, gain = gain, -float(point.gradient @ step)
        if gain < tolerance:
            return NewtonEnd(point, True, step)
        if last_gain <= gain < ROUNDING / 100 and np.abs(step).max() < 0.05:
            if np.abs(plain := newton_step(point, lower, upper, 0, longest)).max() < 0.05:  # only rounding is left
                return NewtonEnd(point, True, step)
            # In a curved valley the correction can grow until it holds the steps back.
            step, gain, correction = plain, -float(point.gradient @ plain), 0 * correction
        # Towards a variance of zero the criterion flattens as exp(−θ), and Newton's steps keep one modest length.
        sliding = (np.abs(step) > 0.5) & (np.abs(step) < 2) & (np.abs(step - previous) < 0.15 * np.abs(step))
        previous, step = step, step / max(1, np.abs(step).max() / longest)
        trials = [np.where(sliding, longest * np.sign(step), step)] if sliding.any() else []
        # When a small gain fails to show, rounding is to blame only if the step was short too.
        shortest = min(np.abs(step).max() / 4, SHORT_STEP) if gain < ROUNDING else 0
        trials += [step / 2**j for j in range(MAX_HALVINGS) if np.abs(step).max() / 2**j >= shortest]
        better = _first_better(move, point, [np.clip(point.theta + trial, lower, upper) for trial in trials], gain)
        if better is None:
            return NewtonEnd(point, gain < ROUNDING, step)
        if not point.hessian_is_exact:
            correction = _secant_correction(correction, point, better)
        watch(point := better)
    return NewtonEnd(point, gain < 1e-5, step)


def newton_step(
    point: Expansion,
    lower: FloatArray,
    upper: FloatArray,
    correction: FloatArray | float = 0,
    longest: float = LONGEST_STEP,
) -> FloatArray:
    """The minimum of the quadratic model within the bounds: a parameter that meets its bound stays there."""
    gradient, low, high = point.gradient, lower - point.theta, upper - point.theta
    free, step = np.where(gradient > 0, low < 0, high > 0), np.zeros(len(gradient))
    if not free.any():
        return step
    curvature = np.zeros((len(step), len(step)))
    curvature[np.ix_(free, free)] = _definite((point.hessian + correction)[np.ix_(free, free)], gradient[free], longest)
    while free.any():
        more = np.zeros(len(step))
        more[free] = -np.linalg.solve(curvature[np.ix_(free, free)], (gradient + curvature @ step)[free])
        room = np.divide(np.where(more > 0, high, low) - step, more, out=np.full(len(step), np.inf), where=more != 0)
        first = int(np.argmin(room))
        step += min(room[first], 1) * more
        if room[first] >= 1:
            break
        free[first], step[first] = False, (high if more[first] > 0 else low)[first]
    return step


def _definite(hessian: FloatArray, gradient: FloatArray, longest: float) -> FloatArray:
    """The Hessian with positive eigenvalues, large enough that no step along an eigenvector exceeds `longest`."""
    values, vectors = np.linalg.eigh(hessian)
    wanted = np.maximum(np.abs(values), np.maximum(np.abs(vectors.T @ gradient) / longest, 1e-12))
    raised = hessian + (vectors * (wanted - values)) @ vectors.T
    return np.asarray(raised + 1e-13 * np.diag(np.diag(raised)))


def _first_better(
    move: Callable[[Point, FloatArray], Point], point: Point, candidates: list[FloatArray], gain: float
) -> Point | None:
    for theta in candidates:
        try:
            trial = move(point, theta)
            change, step = trial.value - point.value, theta - point.theta
            # Close to the minimum, the slopes at both ends measure the change better than the values do.
            if gain < ROUNDING and abs(change) < ROUNDING and np.abs(step).max() < 0.1:
                change = float((trial.gradient + point.gradient) @ step) / 2
            if -np.inf < change < 0 and np.isfinite(trial.gradient).all():
                return trial
        except np.linalg.LinAlgError:  # try a shorter step
            continue
    return None


def _secant_correction(correction: FloatArray, before: Expansion, after: Expansion) -> FloatArray:
    """What to add to an approximate Hessian so that it explains the last change of the gradient."""
    step, hessian = after.theta - before.theta, (before.hessian + after.hessian) / 2
    direction = np.abs(np.diag(hessian)) * step  # leaves alone the parameters in which the criterion is flat
    length = float(direction @ step)
    if not length > 0 or np.abs(direction) @ step**2 > length:  # a long step says little about its end
        return np.zeros_like(correction)
    error = after.gradient - before.gradient - (hessian + correction) @ step
    spread = np.outer(error, direction) / length
    return np.asarray(correction + spread + spread.T - (error @ step) * np.outer(direction, direction) / length**2)
