"""Newton's method within bounds, for a criterion in the units of a log likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from modelkit.numerics.arrays import BoolArray, FloatArray

LONGEST_STEP = 4.0
MAX_ITERATIONS = 200
MAX_HALVINGS = 12
ROUNDING = 1e-2  # a promised gain below this may drown in the criterion's rounding, and matters to no inference


class Criterion(Protocol):
    @property
    def theta(self) -> FloatArray: ...
    @property
    def value(self) -> float: ...
    @property
    def scale(self) -> float: ...
    @property
    def gradient(self) -> FloatArray: ...
    @property
    def hessian(self) -> FloatArray: ...
    @property
    def hessian_is_exact(self) -> bool: ...


Point = TypeVar("Point", bound=Criterion)


@dataclass(frozen=True)
class Minimum(Generic[Point]):
    point: Point
    converged: bool
    path: list[tuple[FloatArray, float, float]]  # θ, the criterion and the scale at each iteration


def minimise(
    move: Callable[[Point, FloatArray], Point], point: Point, lower: FloatArray, upper: FloatArray, tolerance: float
) -> Minimum[Point]:
    """Descend from `point` until a full step promises less than `tolerance`. `move(point, θ)` is the point at θ."""
    path = [(point.theta, point.value, point.scale)]
    if not (lower < upper).any():
        return Minimum(point, True, path)
    correction: FloatArray = np.zeros((len(lower), len(lower)))
    previous: FloatArray = np.zeros(len(lower))
    gain = np.inf
    for _ in range(MAX_ITERATIONS):
        step = newton_step(point, lower, upper, correction)
        last_gain, gain = gain, -float(point.gradient @ step)
        only_rounding = last_gain <= gain < ROUNDING / 100 and np.abs(step).max() < 0.05
        if gain < tolerance or only_rounding:
            return Minimum(point, True, path)
        # Towards a variance of zero the criterion flattens as exp(−θ), and Newton's steps keep one modest length.
        sliding = (np.abs(step) > 0.5) & (np.abs(step) < 2) & (np.abs(step - previous) < 0.15 * np.abs(step))
        previous, step = step, step / max(1, np.abs(step).max() / LONGEST_STEP)
        trials = [np.where(sliding, LONGEST_STEP * np.sign(step), step)] if sliding.any() else []
        trials += [step / 2**halvings for halvings in range(MAX_HALVINGS if gain > ROUNDING else 3)]
        better = _first_better(move, point, [np.clip(point.theta + trial, lower, upper) for trial in trials], gain)
        if better is None:
            return Minimum(point, gain < ROUNDING, path)
        if not point.hessian_is_exact:
            correction = _secant_correction(correction, point, better)
        point = better
        path.append((point.theta, point.value, point.scale))
    return Minimum(point, gain < 1e-5, path)


def newton_step(
    point: Criterion, lower: FloatArray, upper: FloatArray, correction: FloatArray | float = 0
) -> FloatArray:
    """The step in the parameters that no bound holds back, with the Hessian's eigenvalues made positive."""
    gradient = point.gradient
    free: BoolArray = np.where(gradient > 0, point.theta > lower, point.theta < upper)
    step = np.zeros(len(gradient))
    if free.any():
        values, vectors = np.linalg.eigh((point.hessian + correction)[np.ix_(free, free)])
        along = vectors.T @ gradient[free]
        curvatures = np.maximum(np.abs(values), np.maximum(np.abs(along) / LONGEST_STEP, 1e-12))
        step[free] = -vectors @ (along / curvatures)
    return step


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
            if change < 0 and np.isfinite(trial.gradient).all():
                return trial
        except np.linalg.LinAlgError:  # too little penalty for these data: try a shorter step
            continue
    return None


def _secant_correction(correction: FloatArray, before: Criterion, after: Criterion) -> FloatArray:
    """What to add to an approximate Hessian so that it explains the last change of the gradient."""
    step, hessian = after.theta - before.theta, (before.hessian + after.hessian) / 2
    direction = np.abs(np.diag(hessian)) * step  # leaves alone the parameters in which the criterion is flat
    length = float(direction @ step)
    if not length > 0 or np.abs(direction) @ step**2 > length:  # a long step says little about its end
        return np.zeros_like(correction)
    error = after.gradient - before.gradient - (hessian + correction) @ step
    spread = np.outer(error, direction) / length
    return np.asarray(correction + spread + spread.T - (error @ step) * np.outer(direction, direction) / length**2)
