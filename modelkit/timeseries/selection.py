"""Choose an ARIMA order as Hyndman and Khandakar (2008) do: differences by tests, the rest by a stepwise search."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.timeseries.correlogram import lagged_products
from modelkit.timeseries.estimation import Estimate, maximise
from modelkit.timeseries.likelihood import ArimaLikelihood
from modelkit.timeseries.order import Order
from modelkit.timeseries.trend import centred_average

KPSS_CRITICAL = 0.463  # the 5% point for stationarity about a level
STRONG_SEASON = 0.64
NEAR_YEARS = 5  # on each side, over which a season's effect is averaged
MOST = {"p": 5, "q": 5, "P": 2, "Q": 2}
LEAST_ROOT = 1.01  # a model with a root nearer the unit circle is passed over
SEARCH_TOLERANCE = 1e-4
MOVES = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))  # of p and q: single ones first


def kpss_statistic(values: FloatArray) -> float:
    """Σ Sₜ² / (n²s²), with Sₜ the partial sums about the mean and s² Newey and West's long-run variance."""
    n, centred = len(values), values - values.mean()
    lags = int(3 * math.sqrt(n) / 13)
    gamma = lagged_products(centred, lags) / n
    long_run = 2 * (1 - np.arange(lags + 1) / (lags + 1)) @ gamma - gamma[0]
    return float(np.sum(np.cumsum(centred) ** 2) / (n**2 * long_run))


def count_differences(series: FloatArray) -> int:
    """The least d, up to 2, at which KPSS does not reject stationarity. `series` has variance near 1, NaN at gaps."""
    for d in range(2):
        differences = np.diff(series, d)
        values = differences[~np.isnan(differences)]
        if len(values) < 3 or np.ptp(values) < 1e-10 or kpss_statistic(values) < KPSS_CRITICAL:
            return d
    return 2


def seasonal_strength(series: FloatArray, period: int) -> float:
    """The share of the variance about a moving average that a slowly changing seasonal pattern explains."""
    rest = series - centred_average(series, period)
    known = ~np.isnan(rest)
    if known.sum() < 2 * period or np.ptp(rest[known]) < 1e-10:
        return 0.0
    distances = np.arange(-NEAR_YEARS, NEAR_YEARS + 1) / (NEAR_YEARS + 1)
    weights = np.zeros(2 * NEAR_YEARS * period + 1)
    weights[::period] = (1 - np.abs(distances) ** 3) ** 3  # the tricube, on the same season of each year
    sums, totals = (np.convolve(x, weights)[NEAR_YEARS * period :][: len(x)] for x in (np.nan_to_num(rest), known))
    return float(1 - np.var(rest[known] - sums[known] / totals[known]) / np.var(rest[known]))


def is_estimable(likelihood: ArimaLikelihood, order: Order) -> bool:
    """Whether there are more values than parameters, and some that lie the longest lag apart."""
    counted = np.flatnonzero(likelihood.gaps.counted)
    return likelihood.n > order.count + likelihood.rank + 1 and counted[-1] - counted[0] >= order.reach


def search(likelihoods: Sequence[ArimaLikelihood], base: Order, seasonal: bool) -> Estimate:
    """From the best of a few small models, move to the first neighbour of lower AICc until there is none.

    The likelihoods are those with a constant and without, or only one. P and Q are searched only if `seasonal`.
    """
    n = int(likelihoods[0].gaps.observed.sum())
    most = {name: min(MOST[name], n // 3, base.period - 1 if seasonal else n) for name in "pq"}
    most |= {name: min(MOST[name], n // (3 * base.period)) for name in "PQ" if seasonal}

    @cache
    def score(model: tuple[Order, ArimaLikelihood]) -> float:
        order, likelihood = model
        if not is_estimable(likelihood, order):
            return math.inf
        estimate = maximise(likelihood, order, SEARCH_TOLERANCE, scan=False)
        return estimate.aicc if _is_sound(estimate) else math.inf

    def small(p: int, q: int) -> Order:
        wanted = {"p": p, "q": q, "P": min(p, 1), "Q": min(q, 1)}
        return replace(base, **{name: min(wanted[name], most[name]) for name in most})

    starts = [(small(p, q), likelihoods[0]) for p, q in ((0, 0), (2, 2), (1, 0), (0, 1))]
    best = min([*starts, (small(0, 0), likelihoods[-1])], key=score)
    while True:
        order, likelihood = best
        near = [(other, likelihood) for other in _neighbours(order, most)] + [(order, other) for other in likelihoods]
        better = next((model for model in near if score(model) < score(best)), None)
        if better is None:
            highest = maximise(likelihood, order)
            return highest if _is_sound(highest) else maximise(likelihood, order, scan=False)
        best = better


def _is_sound(estimate: Estimate) -> bool:
    ar, ma = estimate.order.multiplied_out(estimate.coef)
    roots = Order(p=len(ar), q=len(ma)).nearest_roots(np.append(ar, ma))
    return estimate.converged and min(roots) >= LEAST_ROOT


def _neighbours(order: Order, most: dict[str, int]) -> Iterator[Order]:
    """The orders with P or Q or both moved by one, and then the same for p and q."""
    counts = {"p": order.p, "q": order.q, "P": order.P, "Q": order.Q}
    for pair in ("PQ", "pq") if "P" in most else ("pq",):
        for move in MOVES:
            moved = {name: counts[name] + change for name, change in zip(pair, move, strict=True)}
            if all(0 <= count <= most[name] for name, count in moved.items()):
                yield replace(order, **moved)
