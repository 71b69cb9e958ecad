"""REML by the EM algorithm, with the coefficients as the missing data.

E step: at the current variances, find the coefficients' posterior mean u and covariance φΣ.
M step: a term of r coefficients with penalty S gets the variance E(u'Su)/r = (u'Su + φ·tr ΣS)/r.

The scale then takes its best value for the new ratios of the variances. The REML gradient g in log λ has
2g + r = λ·E(u'Su)/φ, so the M step divides λ by 1 + 2g/r. In that form it also serves tensor products and non-Gaussian
responses, and comes to rest exactly where Newton's method does.
"""

from collections.abc import Callable

import numpy as np

from modelkit.latent.laplace import Laplace
from modelkit.latent.model import LatentSums, Quadratic, find_mode
from modelkit.latent.search import SAME_MINIMUM, Choice, first_quadratic, search
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.newton import newton_step
from modelkit.runtime import progress_bar

MAX_ITERATIONS = 10_000
TOLERANCE = 1e-7  # of the log likelihood that is still to be gained
CHECK_EVERY = 10
FIRST_TRY_OF_ZERO = 100
PLAIN_STEPS = 500  # a small variance can need a hundred times as many


def expectation_maximisation(model: LatentSums) -> Choice:
    """EM stays in the valley where it starts. If that is not the lowest, it runs again from a start in the lowest."""
    quadratic, lowest = first_quadratic(model), search(model).point
    for start in (model.layout.search_range(quadratic.gram)[0], np.floor(lowest.theta), lowest.theta):
        found = _iterate(model, quadratic, start)
        if found.point.value < lowest.value + SAME_MINIMUM:
            break
    return found


def _iterate(model: LatentSums, quadratic: Quadratic, start: FloatArray) -> Choice:
    _, lower, upper = model.layout.search_range(quadratic.gram)

    def e_step(theta: FloatArray, coef: FloatArray | None) -> Laplace:
        theta = np.clip(theta, lower, upper)
        return Laplace(model, quadratic.mode(theta) if model.is_linear else find_mode(model, theta, coef))

    point, path = e_step(start, None), []
    with progress_bar(0, "EM") as advance:  # the number of steps is not known in advance
        for iteration in range(MAX_ITERATIONS):
            path.append((point.theta, point.value, point.scale))
            if iteration % CHECK_EVERY == 0:  # small steps alone do not show that EM has arrived
                if -point.gradient @ newton_step(point, lower, upper) < TOLERANCE:
                    return Choice(point, True, path)
                if iteration >= FIRST_TRY_OF_ZERO:
                    point = _with_zeros(point, e_step, upper)
            rank = point.prior_traces[0]
            if iteration >= PLAIN_STEPS:  # dividing by the effective rank instead takes longer steps the same way
                longer = e_step(_m_step(point, np.maximum(rank - point.traces[0], 1e-6)), point.mode.coef)
                point = longer if longer.value < point.value else point
            point = e_step(_m_step(point, rank), point.mode.coef)
            advance(1)
    return Choice(point, False, path)


def _m_step(point: Laplace, rank: FloatArray) -> FloatArray:
    return np.asarray(point.theta - np.log(np.maximum(1 + 2 * point.gradient / rank, 0.01)))


def _with_zeros(point: Laplace, e_step: Callable[[FloatArray, FloatArray], Laplace], upper: FloatArray) -> Laplace:
    """EM nears a variance of zero ever more slowly, so try zero itself for each one that is fading away."""
    fading = (point.gradient < 0) & (np.diag(point.hessian) < -1.5 * point.gradient) & (point.theta < upper)
    for k in np.flatnonzero(fading):
        trial = e_step(np.where(np.arange(len(upper)) == k, upper, point.theta), point.mode.coef)
        if trial.value < point.value and trial.gradient[k] < 0:
            point = trial
    return point
