"""Find the covariance parameters that minimise a criterion: minus a log likelihood, or a weighted sum of squares.

Each criterion knows its gradient and an information matrix that is close to its Hessian, so Newton's method needs
only a few steps. It runs from several starts, and for a spherical shape also from each dip in the range's profile.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.newton import minimise, newton_step
from modelkit.runtime import progress_bar
from modelkit.spatial.covariances import NUGGET
from modelkit.spatial.parameters import CovarianceParameters

LONGEST_STEP = 1.5
TOLERANCE = 2e-7  # in units of log likelihood; the step that promises less is still taken
REACHES = (0.03, 0.1, 0.3, 1.0)  # the first guesses of the practical range, in extents
SCAN_STEP = math.log(1.07)
NEARLY_FLAT = 0.05  # where the profile is this close to the best, a dip may lie between two steps of the scan
HOPELESS = 12.0  # a scan ends where the profile has risen this far above its least


@dataclass(frozen=True)
class Score:
    """A criterion near a point."""

    theta: FloatArray
    value: float
    gradient: FloatArray
    hessian: FloatArray  # an information matrix

    hessian_is_exact = False


class Criterion(Protocol):
    """Both methods raise LinAlgError where the covariance matrix is not positive definite."""

    def value(self, parameters: CovarianceParameters, theta: FloatArray) -> float: ...

    def score(self, parameters: CovarianceParameters, theta: FloatArray) -> Score: ...


@dataclass(frozen=True)
class Optimum:
    theta: FloatArray
    value: float
    converged: bool


def estimate(
    criterion: Criterion,
    parameters: CovarianceParameters,
    pilot: Criterion | None = None,
    scan: bool = True,
    hurry: bool = True,
) -> Optimum:
    """The best optimum found. A cheaper `pilot` criterion does the rough search; in a `hurry`, from fewer starts."""
    if not parameters.keys:
        return Optimum(np.zeros(0), math.nan, True)
    with progress_bar(0, "Covariance parameters") as advance:
        search, rough = (_Search(each, parameters, advance) for each in (criterion, pilot or criterion))
        starts = rough.starts()[: 2 if pilot and hurry and len(parameters.keys) <= 3 else None]
        ends = sorted((rough.descend(start, 2e-3) for start in starts), key=lambda optimum: optimum.value)
        best = ends[0]
        if pilot:  # it cannot be trusted to rank optima that are close
            rivals = [
                end for before, end in itertools.pairwise(ends) if before.value + 0.01 < end.value < best.value + 3
            ]
            polished = (search.descend(search.inside(end.theta, starts[0])) for end in [best, *rivals])
            best = min(polished, key=lambda optimum: optimum.value)
        if not pilot or not best.converged:
            best = search.descend(best.theta if np.isfinite(best.value) else starts[0])
        for position, key in enumerate(parameters.keys):
            if scan and key.name == "range" and parameters.given.parts[key.part]._has_local_optima:
                for start in search.dips(best, position):
                    other = search.descend(start)
                    best = other if other.value < best.value - 1e-6 else best
    if not np.isfinite(best.value):
        raise np.linalg.LinAlgError("the covariance matrix is singular at every starting value")
    return best


def hessian(criterion: Criterion, parameters: CovarianceParameters, theta: FloatArray, free: BoolArray) -> FloatArray:
    """The second derivatives among the `free` parameters, from differences of the gradient."""
    columns = []
    for position in np.flatnonzero(free):
        step = np.zeros(len(theta))
        step[position] = 1e-3 * (theta[position] if parameters.keys[position] == NUGGET else 1)
        below, above = (criterion.score(parameters, at).gradient[free] for at in (theta - step, theta + step))
        columns.append((above - below) / (2 * step[position]))
    matrix = np.reshape(columns, (len(columns), len(columns)))
    return np.asarray((matrix + matrix.T) / 2)


@dataclass(frozen=True)
class _Search:
    criterion: Criterion
    parameters: CovarianceParameters
    advance: Callable[[int], object]

    def value(self, theta: FloatArray) -> float:
        try:
            return float(np.nan_to_num(self.criterion.value(self.parameters, theta), nan=np.inf, posinf=np.inf))
        except np.linalg.LinAlgError:
            return math.inf

    def score(self, theta: FloatArray) -> Score:
        self.advance(1)
        score = self.criterion.score(self.parameters, theta)
        if not np.isfinite([score.value, *score.gradient, *score.hessian.ravel()]).all():
            raise np.linalg.LinAlgError("the criterion is not finite")
        return score

    def starts(self) -> list[FloatArray]:
        """For each first guess of the range, the best guess of the rest; the most promising first."""
        names = [key.name for key in self.parameters.keys]
        angles = (0, 45, 90, 135) if "angle" in names else (0,)
        orders = (False, True) if names.count("range") > 1 else (False,)
        ranked = []
        for reach, reverse in itertools.product(REACHES if "range" in names else REACHES[:1], orders):
            choices = itertools.product((0.1, 0.5) if "nugget" in names else (0,), angles)
            guesses = [self.parameters.guess(reach, share, angle, reverse) for share, angle in choices]
            ranked.append(min(((self.value(guess), guess) for guess in guesses), key=lambda pair: pair[0]))
        if np.isinf([value for value, _ in ranked]).all():  # a smooth shape with no nugget may need a shorter range
            return [self.parameters.guess(reach, 0.5, 0) for reach in (1e-2, 1e-3, 1e-4)]
        return [guess for _, guess in sorted(ranked, key=lambda pair: pair[0])]

    def inside(self, theta: FloatArray, fallback: FloatArray) -> FloatArray:
        """A pilot's estimate, unless it has run off to a flat region, from where the full data could not return."""
        return theta if np.abs(theta - fallback).max() < 4 else fallback

    def descend(self, theta: FloatArray, tolerance: float = TOLERANCE) -> Optimum:
        lower, upper = self.parameters.bounds
        try:
            start = self.score(theta)
        except np.linalg.LinAlgError:
            return Optimum(theta, math.inf, False)
        end = minimise(lambda _, theta: self.score(theta), start, lower, upper, tolerance, longest=LONGEST_STEP)
        last = end.step if end.converged and np.abs(end.step).max() < 1e-2 else 0
        return Optimum(np.clip(end.point.theta + last, lower, upper), end.point.value, end.converged)

    def dips(self, best: Optimum, position: int) -> list[FloatArray]:
        """Follow the profile of one range down and up from `best`; return its few lowest other local minima."""
        profile = [*reversed(self.scan(best, position, -1)), (best.value, best.theta), *self.scan(best, position, 1)]
        values = np.array([np.inf, *(value for value, _ in profile), np.inf])
        is_dip = (values[1:-1] <= values[:-2]) & (values[1:-1] <= values[2:]) & (values[1:-1] < values.min() + 2)
        is_dip |= values[1:-1] < best.value + NEARLY_FLAT
        lowest = sorted(np.flatnonzero(is_dip), key=lambda j: profile[j][0])
        return [profile[j][1] for j in lowest if profile[j][1] is not best.theta][:6]

    def scan(self, best: Optimum, position: int, sign: int) -> list[tuple[float, FloatArray]]:
        """At each range, one Newton step in the other parameters estimates their minimum."""
        theta, least, profile = best.theta.copy(), best.value, []
        theta[position] = min(theta[position], 0.5)  # beyond the extent the profile is smooth
        while math.log(2e-3) < theta[position] + sign * SCAN_STEP < 0.5:
            is_held = np.arange(len(theta)) == position
            theta = theta + sign * SCAN_STEP * is_held
            try:
                score = self.score(theta)
            except np.linalg.LinAlgError:
                break
            lower, upper = np.where(is_held, theta, self.parameters.bounds)
            step = newton_step(score, lower, upper, longest=LONGEST_STEP)
            value = score.value + float(step @ (score.gradient + score.hessian @ step / 2))
            theta, least = np.clip(theta + step, lower, upper), min(least, value)
            profile.append((value, theta))
            if value > least + HOPELESS:
                break
        return profile
