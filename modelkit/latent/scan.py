"""Look for the other valleys of a criterion, which Newton's method cannot see from the one that it is in.

A wave is the usual cause. Relaxing the penalty a little admits only slow curves, which explain none of it, so the
straight line is a local minimum. The better one lies where the penalty is weak enough to let the wave in.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from modelkit.latent.gcv import GcvCriterion
from modelkit.latent.laplace import Laplace
from modelkit.numerics.arrays import FloatArray

STEP = 1.5  # in log λ. Each coefficient comes in over a stretch of about 4, and so no valley is much narrower.
LEVEL = 0.01  # a change in the scaled deviance that counts for nothing


class Sounding(NamedTuple):
    """The criterion at one place on a line through θ."""

    place: float
    value: float
    theta: FloatArray


def dips(
    at: Callable[[FloatArray], Laplace | GcvCriterion], best: Laplace | GcvCriterion, k: int, ranges: FloatArray
) -> list[Sounding]:
    """The local minima of the criterion along θₖ, other than `best`. `ranges` is the layout's `search_range`."""
    start, lower, upper = ranges[:, k]
    here = Sounding(best.theta[k], best.value, best.theta)
    line = [here]
    for places in (np.arange(start, lower, -STEP), np.arange(start + STEP, upper, STEP)):
        line += _follow(at, best, k, places)
    line.sort(key=lambda sounding: sounding.place)
    values = np.array([math.inf, *(sounding.value for sounding in line), math.inf])
    is_dip = values[1:-1] < np.minimum(values[:-2], values[2:])
    return [line[j] for j in np.flatnonzero(is_dip) if line[j] is not here]


def _follow(
    at: Callable[[FloatArray], Laplace | GcvCriterion], best: Laplace | GcvCriterion, k: int, places: FloatArray
) -> Iterator[Sounding]:
    """Until the deviance levels off, with the term either free or gone. Beyond that the criterion has no turn."""
    deviance = change = math.nan
    for place in places:
        try:
            point = at(np.where(np.arange(len(best.theta)) == k, place, best.theta))
            yield Sounding(place, point.value, point.theta)
        except np.linalg.LinAlgError:
            return
        before, change, deviance = change, abs(point.mode.deviance - deviance), point.mode.deviance
        if change <= before and change < LEVEL * best.scale:
            return
