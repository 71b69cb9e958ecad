"""Choose an ARIMA order as Hyndman and Khandakar (2008) do: differences by tests, the rest by a stepwise search."""

import math
from dataclasses import replace

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.timeseries.correlogram import lagged_products
from modelkit.timeseries.estimation import maximise
from modelkit.timeseries.likelihood import ArimaLikelihood
from modelkit.timeseries.order import Order
from modelkit.timeseries.trend import centred_average

KPSS_CRITICAL = 0.463  # the 5% point for stationarity about a level
STRONG_SEASON = 0.64
MOST = {"p": 5, "q": 5, "P": 2, "Q": 2}
LEAST_ROOT = 1.01  # a model with a root nearer the unit circle is passed over
SEARCH_TOLERANCE = 1e-4


def kpss_statistic(values: FloatArray) -> float:
    """Σ Sₜ² / (n²s²), with Sₜ the partial sums about the mean and s² Newey and West's long-run variance."""
    n, centred = len(values), values - values.mean()
    return float(np.sum(np.cumsum(centred) ** 2) / (n**2 * _long_run_variance(centred, int(3 * math.sqrt(n) / 13))))


def _long_run_variance(centred: FloatArray, lags: int) -> float:
    gamma = lagged_products(centred, lags) / len(centred)
    return float(2 * (1 - np.arange(lags + 1) / (lags + 1)) @ gamma - gamma[0])


def has_drift(differences: FloatArray) -> bool:
    """Whether their mean lies more than three standard errors from 0."""
    values = differences[~np.isnan(differences)]
    n = len(values)
    return n > 5 and bool(n * values.mean() ** 2 > 9 * _long_run_variance(values - values.mean(), math.isqrt(n)))


def count_differences(series: FloatArray) -> int:
    """The least d, up to 2, at which KPSS does not reject stationarity. `series` has variance near 1, NaN at gaps."""
    for d in range(2):
        differences = np.diff(series, d)
        values = differences[~np.isnan(differences)]
        if len(values) < 3 or np.ptp(values) < 1e-10 or kpss_statistic(values) < KPSS_CRITICAL:
            return d
    return 2


def seasonal_strength(series: FloatArray, period: int) -> float:
    """The share of the variance about a moving average that the seasons' means explain, adjusted for their number."""
    rest = series - centred_average(series, period)
    known = np.flatnonzero(~np.isnan(rest))
    if len(known) < 2 * period or np.ptp(rest[known]) < 1e-10:
        return 0.0
    season, rest = known % period, rest[known]
    means = np.bincount(season, rest)[season] / np.bincount(season)[season]
    return float(1 - np.var(rest - means, ddof=period) / np.var(rest, ddof=1))


def is_estimable(likelihood: ArimaLikelihood, order: Order) -> bool:
    """Whether there are more values than parameters, and some that lie the longest lag apart."""
    counted = np.flatnonzero(likelihood.gaps.counted)
    return likelihood.n > order.count + likelihood.rank + 1 and counted[-1] - counted[0] >= order.reach


def search(likelihood: ArimaLikelihood, base: Order, seasonal: bool) -> Order:
    """Move to the neighbour of least AICc until none is better. P and Q are searched only if `seasonal`."""
    scores: dict[Order, float] = {}
    starts = [{"p": p, "q": q, "P": min(p, 1), "Q": min(q, 1)} for p, q in ((0, 0), (1, 0), (0, 1), (2, 2))]
    candidates = [replace(base, **(s if seasonal else {"p": s["p"], "q": s["q"]})) for s in starts]
    while True:
        scores |= {order: _score(likelihood, order) for order in candidates}
        best = min(scores, key=lambda order: scores[order])
        candidates = [order for order in _neighbours(best, seasonal) if order not in scores]
        if not candidates:
            return best


def _score(likelihood: ArimaLikelihood, order: Order) -> float:
    if not is_estimable(likelihood, order):
        return math.inf
    estimate = maximise(likelihood, order, SEARCH_TOLERANCE)
    is_sound = estimate.converged and min(order.nearest_roots(estimate.coef)) >= LEAST_ROOT
    return estimate.aicc if is_sound else math.inf


def _neighbours(order: Order, seasonal: bool) -> list[Order]:
    """The orders with p or q or both moved by one, and the same for P and Q."""
    found = []
    for ar, ma in [("p", "q"), ("P", "Q")] if seasonal else [("p", "q")]:
        ar_now, ma_now = getattr(order, ar), getattr(order, ma)
        for i in range(max(ar_now - 1, 0), min(ar_now + 1, MOST[ar]) + 1):
            found += [
                replace(order, **{ar: i, ma: j}) for j in range(max(ma_now - 1, 0), min(ma_now + 1, MOST[ma]) + 1)
            ]
    return found
