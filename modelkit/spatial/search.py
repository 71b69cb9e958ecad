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
from modelkit.runtime import progress_bar
from modelkit.spatial.covariances import NUGGET
from modelkit.spatial.parameters import Parameters

MAX_ITERATIONS = 150
LONGEST_STEP = 1.5
TOLERANCE = 1e-7  # in units of log likelihood; the step that promises less is still taken
REACHES = (0.03, 0.1, 0.3, 1.0)  # the first guesses of the practical range, in extents
SCAN_STEP = math.log(1.07)
NEARLY_FLAT = 0.05  # where the profile is this close to the best, a dip may lie between two steps of the scan
HOPELESS = 12.0  # a scan ends where the profile has risen this far above its least


@dataclass(frozen=True)
class Score:
    """A criterion near a point."""

    value: float
    gradient: FloatArray
    information: FloatArray


class Criterion(Protocol):
    """Both methods raise LinAlgError where the covariance matrix is not positive definite."""

    def value(self, parameters: Parameters, theta: FloatArray) -> float: ...

    def score(self, parameters: Parameters, theta: FloatArray) -> Score: ...


@dataclass(frozen=True)
class Optimum:
    theta: FloatArray
    value: float
    converged: bool


def estimate(
    criterion: Criterion, parameters: Parameters, pilot: Criterion | None = None, scan: bool = True
) -> Optimum:
    """The best optimum found. A `pilot`, the same criterion on fewer sites, does the rough search."""
    if not parameters.keys:
        return Optimum(np.zeros(0), math.nan, True)
    with progress_bar(0, "Covariance parameters") as advance:
        search, rough = (_Search(each, parameters, advance) for each in (criterion, pilot or criterion))
        starts = rough.starts()[: 2 if pilot and len(parameters.keys) <= 3 else None]
        best = min((rough.descend(start, 1e-3) for start in starts), key=lambda optimum: optimum.value)
        if pilot:
            best = search.descend(search.inside(best.theta, starts[0]))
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


def hessian(criterion: Criterion, parameters: Parameters, theta: FloatArray, free: BoolArray) -> FloatArray:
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
    parameters: Parameters
    advance: Callable[[int], object]

    def value(self, theta: FloatArray) -> float:
        try:
            return float(np.nan_to_num(self.criterion.value(self.parameters, theta), nan=np.inf, posinf=np.inf))
        except np.linalg.LinAlgError:
            return math.inf

    def score(self, theta: FloatArray) -> Score | None:
        self.advance(1)
        try:
            score = self.criterion.score(self.parameters, theta)
        except np.linalg.LinAlgError:
            return None
        return score if np.isfinite([score.value, *score.gradient, *score.information.ravel()]).all() else None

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
        """Newton's method within the bounds, with each step shortened until the criterion falls."""
        current = self.score(theta)
        if current is None:
            return Optimum(theta, math.inf, False)
        secants: list[tuple[FloatArray, FloatArray]] = []
        for _ in range(MAX_ITERATIONS):
            step = self.newton_step(theta, current.gradient, _corrected(current.information, secants))
            gain = -float(current.gradient @ step) / 2
            if gain < tolerance:
                last = self.moved(theta, step) if np.abs(step).max() < 1e-2 else theta
                return Optimum(last, current.value, True)
            step = step * min(1, LONGEST_STEP / np.abs(step).max())
            for shrink in (1, 0.4, 0.1, 0.02, 1e-3, 1e-5):
                ahead = self.moved(theta, shrink * step)
                if (trial := self.score(ahead)) and trial.value < current.value:
                    break
            else:  # rounding hides what is left to gain
                return Optimum(theta, current.value, gain < 1e-3)
            if current.value - trial.value < tolerance and gain < 1e-3:
                return Optimum(ahead, trial.value, True)
            nearby = np.abs(ahead - theta).max() < 0.3
            secants = [*secants[-2:], (ahead - theta, trial.gradient - current.gradient)] if nearby else []
            theta, current = ahead, trial
        return Optimum(theta, current.value, False)

    def moved(self, theta: FloatArray, step: FloatArray) -> FloatArray:
        return np.asarray(np.clip(theta + step, *self.parameters.bounds))

    def newton_step(
        self, theta: FloatArray, gradient: FloatArray, information: FloatArray, held: int | None = None
    ) -> FloatArray:
        """The minimum of the quadratic model within the bounds: a parameter that meets its bound stays there."""
        low, high = self.parameters.bounds - theta
        stuck = ((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0)) | (np.arange(len(theta)) == held)
        step = np.zeros(len(theta))
        while not stuck.all():
            free = ~stuck
            more = np.zeros(len(theta))
            more[free] = -_solve(information[np.ix_(free, free)], (gradient + information @ step)[free])
            room = np.where(more == 0, np.inf, (np.where(more > 0, high, low) - step) / more)
            first = int(np.argmin(room))
            step += min(room[first], 1) * more
            if room[first] >= 1:
                break
            stuck[first], step[first] = True, (high if more[first] > 0 else low)[first]
        return step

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
            theta = theta + sign * SCAN_STEP * (np.arange(len(theta)) == position)
            if (score := self.score(theta)) is None:
                break
            step = self.newton_step(theta, score.gradient, score.information, held=position)
            share = min(1, LONGEST_STEP / max(np.abs(step).max(), 1e-300))
            value = score.value + float(score.gradient @ step) * share * (1 - share / 2)
            theta, least = self.moved(theta, share * step), min(least, value)
            profile.append((value, theta))
            if value > least + HOPELESS:
                break
        return profile


def _solve(information: FloatArray, vector: FloatArray) -> FloatArray:
    """information⁻¹·vector, with a small ridge for the directions that the data say nothing about."""
    ridge = 1e-11 * np.diag(information) + 1e-9
    return np.asarray(np.linalg.solve(information + np.diag(ridge), vector))


def _corrected(information: FloatArray, secants: list[tuple[FloatArray, FloatArray]]) -> FloatArray:
    """The information after BFGS updates, so that it has the curvature that the last few steps have shown."""
    for step, change in secants:
        expected = information @ step
        if step @ change > 1e-3 * (step @ expected) > 0:
            information = information - np.outer(expected, expected) / (step @ expected)
            information = information + np.outer(change, change) / (step @ change)
    return information
