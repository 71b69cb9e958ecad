"""The other peaks of an ARMA likelihood.

A factor that φ(B) and θ(B) share cancels, wherever its roots lie. So a model with terms to spare has a peak for each
frequency at which two nearly equal factors catch a bump or a dip in the periodogram. To find them, fit the model
without such factors, scan the frequencies for them, and climb from the best few.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import TypeAlias

import numpy as np

from modelkit.errors import warn
from modelkit.numerics.arma import invertible, stationary, to_free, with_leading_one
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.optimise import gauss_newton, log_squares

Polynomials: TypeAlias = tuple[FloatArray, FloatArray]  # φ and θ

CLEAR_GAIN = 8.0  # in log likelihood; a pair of roots that adds more is not to spare
FAR_APART = 200.0  # n times the squared distance of two roots, which is about twice their gain before refitting
PILE_UP = 15.0  # n times a root's distance from the unit circle, within which θ may have a second peak on it
NEAR_MISS = 0.3  # a rough climb that ends this far below the peak may yet pass it
ROUGH = 3e-3
# The sizes of the reciprocal roots of a factor of φ and of θ.
DIPS = ((0.92, 0.99), (0.6, 0.99))
BUMPS = ((0.97, 0.9), (0.7, 0.55))
SCANS = ((DIPS[0], 40, 3), (BUMPS[0], 20, 1), (BUMPS[1], 6, 1))  # the sizes, how many frequencies, how many climbs


def rival_peaks(
    residuals: Callable[[FloatArray, FloatArray], FloatArray],
    n: int,
    known: Polynomials,
    starts: Sequence[Polynomials] = (),
) -> list[Polynomials]:
    """Points near other peaks that may be higher than the `known` one, from the scan and from any further `starts`.

    The log likelihood is −(n/2)·log Σ residuals(φ, θ)², but for a constant.
    """

    def height(at: Polynomials) -> float:
        return log_squares(lambda _: residuals(*at), at[0], n)[0]

    def climb(start: Polynomials) -> tuple[float, Polynomials]:
        def polynomials(free: FloatArray) -> Polynomials:
            return stationary(free[: len(start[0])]), invertible(free[len(start[0]) :])

        found = gauss_newton(lambda free: residuals(*polynomials(free)), to_free(*start), n, ROUGH)
        return found.value, polynomials(found.point)

    if not len(known[1]):
        return []
    (p, q), peaks = map(len, known), [climb(start) for start in (*starts, *_on_the_edge(known, n))]
    may_cancel = p and n * _least_distance(*known) ** 2 < FAR_APART
    if not (peaks or may_cancel):
        return []
    own = height(known)
    for degree in (1, 2)[: min(p, q)] if may_cancel else ():
        value, smaller = climb((np.zeros(p - degree), np.zeros(q - degree)))
        if value > own + CLEAR_GAIN * degree:
            break
        peaks += map(climb, (_real_factors if degree == 1 else _complex_factors)(smaller, height))
    rivals = [known]
    for value, peak in sorted(peaks, key=lambda found: found[0]):
        is_new = all(np.abs(np.append(*peak) - np.append(*other)).max() > 0.1 for other in rivals)
        if value < own - ROUGH or (is_new and value < own + NEAR_MISS):
            rivals.append(peak)
            own = min(own, value)
    return rivals[1:]


def warn_of_lower_peak(gain: float) -> None:
    """If the scan gained this much in log likelihood, a program that climbs from one start is apt to report less."""
    if gain > 0.01:
        warn(
            f"The likelihood has several peaks. This is the highest that was found; the usual starts lead to one whose "
            f"log likelihood is lower by {gain:.2f}, where R may stop. The model may have more terms than it needs.",
            "several-peaks",
        )


def _least_distance(ar: FloatArray, ma: FloatArray) -> float:
    """Between a reciprocal root of φ and one of θ."""
    return float(np.abs(np.roots(with_leading_one(-ar))[:, None] - np.roots(with_leading_one(ma))).min())


def _on_the_edge(known: Polynomials, n: int) -> Iterator[Polynomials]:
    """θ with its nearest roots moved onto the unit circle, if they lie close to it."""
    ar, ma = known
    reciprocals = np.roots(with_leading_one(ma))
    largest = np.abs(reciprocals).max(initial=0)
    if 0 < largest < 0.999 and n * (1 - largest) < PILE_UP:
        yield ar, np.poly(np.where(np.abs(reciprocals) > 0.999 * largest, reciprocals / largest, reciprocals)).real[1:]


def _real_factors(smaller: Polynomials, height: Callable[[Polynomials], float]) -> Iterator[Polynomials]:
    """The best dip and the best bump at each of the frequencies 0 and π."""
    for sign, shapes in product((-1, 1), (DIPS, BUMPS)):
        yield min((_times(smaller, [sign * a], [sign * b]) for a, b in shapes), key=height)


def _complex_factors(smaller: Polynomials, height: Callable[[Polynomials], float]) -> Iterator[Polynomials]:
    """The best few at the frequencies between; of neighbours, which would climb the same peak, only one."""
    for (a, b), count, climbs in SCANS:
        cosines = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        starts = [_times(smaller, [-2 * a * cosine, a * a], [-2 * b * cosine, b * b]) for cosine in cosines]
        heights = np.array([np.inf, *map(height, starts), np.inf])
        troughs = np.flatnonzero(heights[1:-1] <= np.minimum(heights[:-2], heights[2:]))
        yield from (starts[i] for i in troughs[np.argsort(heights[troughs + 1])][:climbs])


def _times(polynomials: Polynomials, of_ar: list[float], of_ma: list[float]) -> Polynomials:
    """φ(B) and θ(B) times factors that are given without their leading 1."""
    ar, ma = polynomials
    return -np.convolve(with_leading_one(-ar), [1, *of_ar])[1:], np.convolve(with_leading_one(ma), [1, *of_ma])[1:]
