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

FARTHEST = 2.0**24  # in Wald margins; a limit beyond it is infinite


class Profile:
    """The deviance as a function of one coefficient. Each fit starts on the line through the two nearest before it."""

    def __init__(self, problem: Problem, solution: LeastSquares, column: int) -> None:
        matrix, is_held = problem.matrix, np.arange(problem.matrix.p) == column
        others = ~solution.aliased & ~is_held
        self._problem = replace(problem, matrix=matrix.select(others))
        # The held column enters the offset centred, and the intercept makes up for that.
        centring = matrix.from_centred(is_held.astype(float))
        self.values = matrix @ centring
        self.estimate = float(solution.coef[column])
        self._path = {self.estimate: (solution.coef - self.estimate * centring)[others]}
        covariances = solution.unscaled.times(is_held.astype(float))
        self.variance = float(covariances[column])
        self._tangent: FloatArray = (covariances / self.variance - centring)[others]

    def deviance(self, value: float) -> tuple[float, bool]:
        """The least deviance found with the coefficient at `value`, and whether it is that of a true maximum.

        It is not if the fit does not converge, or ends on the edge of the valid means.
        """
        offset = value * self.values + (0 if self._problem.offset is None else self._problem.offset)
        problem, least = replace(self._problem, offset=offset), math.inf
        for start in self._starts(value):
            try:
                found = problem.maximise(start, tolerance=min(1e-7 / problem.matrix.n, 1e-9))
            except ModelError:  # no valid means were found
                continue
            if found.converged and not problem.rows_on_edge(found.solution.coef):
                self._path[value] = found.solution.coef
                return found.deviance, True
            least = min(least, found.deviance)
        return least, False

    def _starts(self, value: float) -> list[FloatArray | None]:
        nearest, *further = sorted(self._path, key=lambda known: abs(known - value))
        coef = self._path[nearest]
        slope = (self._path[further[0]] - coef) / (further[0] - nearest) if further else self._tangent
        return [coef + (value - nearest) * slope, coef, None]


def profile_limits(
    problem: Problem, solution: LeastSquares, column: int, runaway: BoolArray, deviance: float, rise: float
) -> tuple[float, float]:
    """The values of one coefficient, below and above its estimate, at which the deviance has risen by `rise`.

    A limit is NaN if there is no true maximum there. `runaway` marks the coefficients with no finite estimate.
    """

    def limit(side: float) -> float:
        profile = Profile(problem, solution, column)
        first = math.sqrt(rise * profile.variance)
        reach = FARTHEST * first
        if runaway[column]:  # the Wald margin is absurd, so begin with a step that moves η by about 1
            first = 1 / float(np.abs(profile.values).max())
            reach = 4 * abs(profile.estimate) + 50 * first

        def tau(distance: float) -> tuple[float, bool]:
            """Scaled to be 1 at the limit."""
            least, is_sure = profile.deviance(profile.estimate + side * distance)
            return math.sqrt(max(least - deviance, 0) / rise), is_sure

        return profile.estimate + side * _crossing(tau, first, reach)

    return limit(-1), limit(1)


def _crossing(tau: Callable[[float], tuple[float, bool]], first: float, reach: float) -> float:
    """Where τ, which rises from τ(0) = 0, reaches 1; infinite if not within `reach`.

    τ is nearly straight, so secant steps take three or four fits. Where they stray, the bracket is halved instead.
    `tau` also says whether its value is sure; if not, the true one may be lower.
    """
    inside, outside = 0.0, math.inf
    before, before_value, point = 0.0, 0.0, first
    for attempt in range(100):
        value, is_sure = tau(point)
        inside, outside = (point, outside) if value < 1 else (inside, point)
        if is_sure and abs(value - 1) < 1e-6:
            return point
        if not is_sure and (value < 1 or outside - inside < 1e-2 * outside):
            return math.nan
        if outside - inside < 1e-9 * inside:  # rounding hides the crossing, or τ jumps
            return point if abs(value - 1) < 1e-3 else math.nan
        if inside > reach:
            return math.inf
        slope = (value - before_value) / (point - before)
        guess = point + (1 - value) / slope if 0 < slope < math.inf else math.inf
        if math.isinf(outside):
            guess = min(guess, 2 * point)
        elif not (is_sure and inside < guess < outside) or attempt % 8 == 7:
            guess = (inside + outside) / 2
        before, before_value, point = point, value, guess
    return math.nan
