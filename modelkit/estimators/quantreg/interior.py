"""The Frisch-Newton interior-point method, with Mehrotra's predictor-corrector steps.

Write the weighted residuals as r = u − v with u, v ≥ 0. The dual program is to maximise y'a subject to
X'a = (1 − τ)·X'1 and 0 ≤ a ≤ 1. Newton steps follow the path u·(1 − a) = v·a = μ as μ falls to zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from modelkit.estimators.quantreg.problem import CheckLossProblem, typical_size
from modelkit.numerics.arrays import FloatArray, row_blocks

MAX_STEPS = 60
NUDGE = 1e-6  # of a typical residual: the size at which the symbolic tie-breaks are imitated here
TILT = 1e-4


class _Point(NamedTuple):
    """A point on the way, or a step. `room` is 1 − a, kept apart so that it keeps its digits."""

    coef: FloatArray
    u: FloatArray
    v: FloatArray
    a: FloatArray
    room: FloatArray


def near_optimal_residuals(problem: CheckLossProblem, tau: float, start: FloatArray) -> FloatArray:
    """Residuals of a plane so near the optimum that the smallest of them point to the optimal vertex."""
    weights, n = problem.weights, len(problem.y)
    X = np.multiply(problem.X, weights[:, None], order="F")
    residuals = weights * (problem.y - problem.X @ start)
    size = typical_size(residuals)
    residuals = residuals / size + NUDGE * weights * problem.nudge / np.median(weights)
    target = (1 - tau) * X.sum(axis=0) + TILT * min(tau, 1 - tau) * problem.tilt * np.median(weights) / weights.sum()

    u, v = np.maximum(residuals, 0) + 1, np.maximum(-residuals, 0) + 1
    point = _Point(np.zeros(len(start)), u, v, np.full(n, 1 - tau), np.full(n, tau))
    for _ in range(MAX_STEPS):
        following = _advance(X, target, point)
        if following is None:
            break
        point = following
        if _gap(point) < 1e-3 * NUDGE * min(tau, 1 - tau):
            break
    return (point.u - point.v) / weights


def _advance(X: FloatArray, target: FloatArray, point: _Point) -> _Point | None:
    """One predictor-corrector step; None where rounding allows no more."""
    _, u, v, a, room = point
    over_room, over_a = u / room, v / a
    spread, residuals, shortfall = 1 / (over_room + over_a), u - v, target - a @ X
    factor, failed = lapack.dpotrf(weighted_gram(X, spread))
    if failed:
        return None

    def newton(aim_u: FloatArray | float, aim_v: FloatArray | float) -> _Point:
        """The step towards u = aim_u and v = aim_v, which is a weighted least-squares fit."""
        response = spread * (residuals + (aim_v - aim_u))
        coef = lapack.dpotrs(factor, response @ X - shortfall)[0]
        change = response - spread * (X @ coef)
        return _Point(coef, over_room * change - u + aim_u, aim_v - v - over_a * change, change, -change)

    predictor, gap = newton(0.0, 0.0), _gap(point)
    mu = (_gap(_moved(point, predictor)) / gap) ** 3 * gap / (2 * len(a))
    corrector = newton((mu + predictor.u * predictor.a) / room, (mu - predictor.v * predictor.a) / a)
    following = _moved(point, corrector)
    return following if np.isfinite(_gap(following)) else None


def _moved(point: _Point, step: _Point) -> _Point:
    """The whole step, or as much of it as keeps u, v, a and 1 − a positive."""
    primal = 0.9995 / max(0.9995, -(step.u / point.u).min(), -(step.v / point.v).min())
    dual = 0.9995 / max(0.9995, -(step.a / point.a).min(), -(step.room / point.room).min())
    lengths = (primal, primal, primal, dual, dual)
    return _Point(*(now + length * change for now, length, change in zip(point, lengths, step, strict=True)))


def _gap(point: _Point) -> float:
    """The loss less the dual objective, which bounds the distance of both from the optimum."""
    return float(np.einsum("i,i", point.u, point.room) + np.einsum("i,i", point.v, point.a))


def weighted_gram(X: FloatArray, weights: FloatArray) -> FloatArray:
    """X'WX for weights that are not negative."""
    gram = np.zeros((X.shape[1],) * 2)
    for rows in row_blocks(*X.shape):
        if len(gram) < 20:  # BLAS's symmetric product is the slower one for so few columns
            gram += (X[rows] * weights[rows, None]).T @ X[rows]
        else:
            block = X[rows] * np.sqrt(weights[rows, None])
            gram += block.T @ block
    return gram
