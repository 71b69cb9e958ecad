"""Minimise a smooth function of a few parameters, and take its derivatives by finite differences.

The function is meant to be minus a log likelihood, so that a gain of 1e-10 is nothing, and its parameters to be
unconstrained and free of units (logs, logits), so that a step of 1 is large. Where it is not defined it may be NaN or
infinite; the search then steps back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import numpy as np

from modelkit.numerics.arrays import FloatArray

Objective: TypeAlias = Callable[[FloatArray], float]
Residuals: TypeAlias = Callable[[FloatArray], FloatArray]

STEP = 1e-4
LONGEST_MOVE = 2.0
MAX_HALVINGS = 30
ROUNDING = 1e-14  # the relative error to expect in the function's value
GAUSS_NEWTON_STEPS = 40
LONGEST_GAUSS_NEWTON_MOVE = 0.5
DIFFERENCE = 1e-7  # forward, for the slopes of residuals


@dataclass(frozen=True)
class LocalMinimum:
    point: FloatArray
    value: float
    converged: bool
    iterations: int


def minimise(
    objective: Objective,
    start: FloatArray,
    *,
    gradient: Callable[[FloatArray], FloatArray] | None = None,
    tolerance: float = 1e-12,
    max_iterations: int = 500,
) -> LocalMinimum:
    """The local minimum near `start`, by BFGS, with central differences unless a `gradient` is given.

    The search stops when the next step promises to gain less than `tolerance`, or than rounding can show.
    """
    point = np.array(start, dtype=float)
    value = objective(point)
    if not len(point) or not np.isfinite(value):
        return LocalMinimum(point, value, bool(np.isfinite(value)), 0)
    slope, inverse = _slope_and_inverse_curvature(objective, point, value)
    is_fresh = True
    for iteration in range(max_iterations):
        step = -inverse @ slope
        promise, noise = -float(slope @ step) / 2, ROUNDING * abs(value)
        if promise <= max(tolerance, noise / 100):
            return LocalMinimum(point, value, True, iteration)
        move, lower = _line_search(objective, point, step, value + noise, slope)
        if lower >= value and promise <= max(1e-7, 1e3 * noise):  # the function is noisier than what is left to gain
            return LocalMinimum(point + move, lower, True, iteration)
        if not move.any():
            if is_fresh:
                return LocalMinimum(point, value, promise <= 1e-4, iteration)
            (slope, inverse), is_fresh = _slope_and_inverse_curvature(objective, point, value), True
            continue
        point, value, before = point + move, lower, slope
        slope = gradient(point) if gradient else _differences(objective, point, value)[0]
        inverse, is_fresh = _bfgs_update(inverse, move, slope - before), False
    return LocalMinimum(point, value, False, max_iterations)


def log_squares(residuals: Residuals, point: FloatArray, n: int) -> tuple[float, FloatArray]:
    """(n/2)·log of the mean square, which is −log L but for a constant; and the residuals that make it up."""
    try:
        values = residuals(point)
    except np.linalg.LinAlgError:
        return math.inf, np.full(1, np.nan)
    squares = float(values @ values)
    return n / 2 * math.log(squares / n) if 0 < squares < math.inf else math.inf, values


def minimise_squares(residuals: Residuals, start: FloatArray, n: int, tolerance: float) -> LocalMinimum:
    """The local minimum of `log_squares`, by Gauss-Newton steps; where they get stuck, BFGS takes over."""
    found = gauss_newton(residuals, start, n, tolerance)
    if found.converged:
        return found
    return minimise(lambda free: log_squares(residuals, free, n)[0], found.point, tolerance=tolerance / 10)


def gauss_newton(residuals: Residuals, point: FloatArray, n: int, tolerance: float) -> LocalMinimum:
    """Minimise `log_squares`, with Levenberg's damping.

    Gauss and Newton's J'J leaves out the curvature of the residuals themselves, and so crawls on a ridge or at an
    edge. That part is learnt from step to step (Dennis, Gay and Welsch 1981).
    """
    (value, here), identity, damping = log_squares(residuals, point, n), np.eye(len(point)), 1e-2
    if not len(point):
        return LocalMinimum(point, value, True, 0)
    rest: FloatArray = 0 * identity
    before, move = None, 0 * point
    for iteration in range(GAUSS_NEWTON_STEPS):
        nearby = [log_squares(residuals, point + nudge, n) for nudge in DIFFERENCE * identity]
        if not math.isfinite(value + sum(height for height, _ in nearby)):
            break
        slopes, squares = (np.array([there for _, there in nearby]) - here) / DIFFERENCE, float(here @ here)
        gradient = slopes @ here / squares
        if before is not None:
            rest = _secant_update(rest, move, gradient - before[0], gradient - before[1] @ here / squares)
        before = gradient, slopes
        curvatures, axes = np.linalg.eigh(slopes @ slopes.T / squares + rest)
        curvatures, along = np.abs(curvatures), gradient @ axes
        if n / 2 * np.sum(along**2 / (curvatures + 1e-9)) < tolerance:
            return LocalMinimum(point, value, True, iteration)
        while True:
            move = -axes @ (along / (curvatures + damping))
            move *= min(1, LONGEST_GAUSS_NEWTON_MOVE / np.abs(move).max())
            lower, there = log_squares(residuals, point + move, n)
            if lower < value:
                break
            damping = max(10 * damping, 1e-3)
            if damping > 1e3:
                return LocalMinimum(point, value, False, iteration)
        point, value, here, damping = point + move, lower, there, max(damping / 10, 1e-9)
    return LocalMinimum(point, value, False, GAUSS_NEWTON_STEPS)


def hessian(objective: Objective, point: FloatArray, step: float | FloatArray = 10 * STEP) -> FloatArray:
    """The second derivatives by central differences, from k² + k + 1 values. `step` may differ by parameter."""
    sizes = np.broadcast_to(step, point.shape)
    moves, twice = np.diag(sizes), 2 * objective(point)

    def bend(move: FloatArray) -> float:
        """move' H move"""
        return objective(point + move) + objective(point - move) - twice

    matrix = np.diag([bend(move) for move in moves])
    for i, j in combinations(range(len(point)), 2):
        matrix[i, j] = matrix[j, i] = (bend(moves[i] + moves[j]) - matrix[i, i] - matrix[j, j]) / 2
    return np.asarray(matrix / np.outer(sizes, sizes))


def jacobian(function: Callable[[FloatArray], FloatArray | float], point: FloatArray) -> FloatArray:
    """The first derivatives by central differences: a row for each value and a column for each parameter."""
    step = STEP / 10
    columns = [np.subtract(function(point + move), function(point - move)) for move in step * np.eye(len(point))]
    return np.asarray(np.transpose(columns) / (2 * step))


def _differences(objective: Objective, point: FloatArray, value: float) -> tuple[FloatArray, FloatArray]:
    """The slope and the curvature along each axis; from one side where the function is not defined on the other."""
    moves = STEP * np.eye(len(point))
    ahead = np.array([objective(point + move) - value for move in moves]) / STEP
    behind = np.array([value - objective(point - move) for move in moves]) / STEP
    ahead = np.where(np.isfinite(ahead), ahead, np.where(np.isfinite(behind), behind, 0))
    behind = np.where(np.isfinite(behind), behind, ahead)
    return (ahead + behind) / 2, (ahead - behind) / STEP


def _slope_and_inverse_curvature(
    objective: Objective, point: FloatArray, value: float
) -> tuple[FloatArray, FloatArray]:
    """A first guess at the inverse Hessian: diagonal, positive, and such that no parameter moves by more than 1."""
    slope, curvature = _differences(objective, point, value)
    return slope, np.diag(1 / np.maximum(np.maximum(np.abs(curvature), np.abs(slope)), 1e-3))


def _line_search(
    objective: Objective, point: FloatArray, step: FloatArray, ceiling: float, slope: FloatArray
) -> tuple[FloatArray, float]:
    """Halve the step until it gains a share of what the slope promises. The move is zero if it never does."""
    move = step * min(1.0, LONGEST_MOVE / float(np.abs(step).max()))
    for _ in range(MAX_HALVINGS):
        value = objective(point + move)
        if np.isfinite(value) and value <= ceiling + 1e-4 * float(slope @ move):
            return move, value
        move = move / 2
    return np.zeros(len(point)), objective(point)


def _bfgs_update(inverse: FloatArray, move: FloatArray, change: FloatArray) -> FloatArray:
    """The inverse Hessian that explains the slope's `change` over the last move."""
    bend = float(move @ change)
    if not bend > 0:  # the function curves downwards here, so be bolder
        return 2 * inverse
    projection = np.eye(len(move)) - np.outer(move, change) / bend
    return np.asarray(projection @ inverse @ projection.T + np.outer(move, move) / bend)


def _secant_update(part: FloatArray, move: FloatArray, change: FloatArray, own_change: FloatArray) -> FloatArray:
    """A part of the Hessian that explains its own share of the slope's `change` over the last move."""
    bend, claimed = float(move @ change), abs(float(move @ part @ move))
    if claimed > (seen := abs(float(move @ own_change))):
        part = part * (seen / claimed)
    if not bend > 0:
        return part
    miss, direction = own_change - part @ move, change / bend
    half = np.outer(miss - (miss @ move) / 2 * direction, direction)
    return np.asarray(part + half + half.T)
