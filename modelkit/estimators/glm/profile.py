"""Profile likelihood intervals.

With βⱼ held at b and the other coefficients fitted anew, τ(b) = √((D(b) − D̂)/φ) is about |N(0, 1)| at the true value.
The interval is where τ stays below the normal quantile.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from modelkit.errors import ModelError
from modelkit.families.scoring import Problem
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.least_squares import LeastSquares

MOST_DOUBLINGS = 24


class Profile:
    """The deviance as a function of one coefficient. `problem` has no aliased columns."""

    def __init__(self, problem: Problem, column: int, coef: FloatArray, drift: FloatArray | None) -> None:
        """`drift` is how all coefficients move with this one near the maximum, or None if it is not finite."""
        matrix, self._others = problem.matrix, np.arange(problem.matrix.p) != column
        self._problem = replace(problem, matrix=matrix.select(self._others))
        self._column, self._coef, self._drift, self._centre = column, coef, drift, matrix.shift[column]
        self.values = matrix @ matrix.from_centred((~self._others).astype(float))  # the column, centred

    def deviance(self, value: float) -> float:
        """The least deviance with the coefficient at `value`; infinite if no valid fit is found, NaN if no maximum."""
        offset = value * self.values + (0 if self._problem.offset is None else self._problem.offset)
        start = None
        if self._drift is not None:
            guess = self._coef + (value - self._coef[self._column]) * self._drift
            guess[0] += value * self._centre
            start = guess[self._others]
        problem = replace(self._problem, offset=offset)
        try:
            maximum = problem.maximise(start)
            if not maximum.converged and start is not None:
                maximum = min(maximum, problem.maximise(), key=lambda found: found.deviance)
        except ModelError:
            return math.inf
        return maximum.deviance if maximum.converged or problem.family.has_edge else math.nan


def profile_limits(
    problem: Problem, solution: LeastSquares, column: int, runaway: BoolArray, deviance: float, rise: float
) -> tuple[float, float]:
    """The values of one coefficient, below and above its estimate, at which the deviance has risen by `rise`."""
    estimated = ~solution.aliased
    covariances = solution.unscaled.times((np.arange(len(estimated)) == column).astype(float))
    drift = None if runaway.any() else covariances[estimated] / covariances[column]
    reduced = replace(problem, matrix=problem.matrix.select(estimated))
    profile = Profile(reduced, int(estimated[:column].sum()), solution.coef[estimated], drift)
    estimate = float(solution.coef[column])
    # The Wald margin, unless that is absurd: then a step that moves the linear predictor by about 1.
    margin = 1 / float(np.abs(profile.values).max()) if runaway[column] else math.sqrt(rise * covariances[column])

    def limit(side: float) -> float:
        def tau(distance: float) -> float:
            """1 at the limit."""
            return float(np.sqrt(np.maximum(profile.deviance(estimate + side * distance) - deviance, 0) / rise))

        reach = 4 * abs(estimate) + 50 * margin if runaway[column] else margin * 2**MOST_DOUBLINGS
        return estimate + side * _crossing(tau, margin, reach)

    return limit(-1), limit(1)


def _crossing(tau: Callable[[float], float], first: float, reach: float) -> float:
    """Where τ, which rises from τ(0) = 0, reaches 1; infinite if not within `reach`.

    τ is nearly straight, so secant steps take three or four fits. Where they stray, the bracket is halved instead.
    """
    inside, outside = 0.0, math.inf
    before, before_value, point = 0.0, 0.0, first
    for attempt in range(200):
        value = tau(point)
        if math.isnan(value):
            return math.nan
        inside, outside = (point, outside) if value < 1 else (inside, point)
        if inside > reach:
            return math.inf
        slope = (value - before_value) / (point - before)
        guess = point + (1 - value) / slope if 0 < slope < math.inf else math.inf
        if abs(value - 1) < 1e-6 or outside - inside < 1e-9 * inside:
            return guess if inside <= guess <= outside < math.inf or abs(guess - point) < 1e-4 * point else point
        if math.isinf(outside):
            guess = min(guess, 2 * point)
        elif not inside < guess < outside or attempt % 8 == 7:
            guess = (inside + outside) / 2
        before, before_value, point = point, value, guess
    return math.nan
