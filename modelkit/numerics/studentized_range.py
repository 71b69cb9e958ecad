"""The studentized range Q = W/S: the range of k standard normal values over an independent S = √(χ²/df).

Both integrals are taken by the trapezoid rule, which converges geometrically for smooth integrands that vanish at
both ends. All values of q share one lattice in log w, so the inner integral is taken once at each of its points.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from modelkit.numerics.arrays import FloatArray, row_blocks
from modelkit.numerics.distributions import critical_value

WIDEST_RANGE = 60.0  # P(W > 60) underflows
LOG_NEGLIGIBLE = 36.0  # e⁻³⁶ is a rounding error
_Z, _Z_STEP = np.linspace(-8.5, 8.5, 171, retstep=True)


def range_pvalue(q: ArrayLike, k: int, df: float) -> FloatArray:
    """P(Q > q) = ∫ P(W > q·s)·f(s) ds, to about ten digits, far into the tail too."""
    values = np.asarray(q, dtype=float)
    pvalues = np.where(np.isnan(values), np.nan, (values <= 0).astype(float))
    inside = (values > 0) & np.isfinite(values)
    if inside.any():
        with np.errstate(all="ignore"):
            pvalues[inside] = _range_tail(values[inside], k) if df > 1e12 else _averaged_over_s(values[inside], k, df)
    return np.minimum(pvalues, 1)


def range_critical_value(alpha: float, k: int, df: float) -> float:
    """The q with P(Q > q) = alpha, by secants from the values for one pair and for all pairs by Bonferroni."""
    before, latest = (math.log(math.sqrt(2) * critical_value(alpha / pairs, df)) for pairs in (1, k * (k - 1) / 2))

    def excess(log_q: float) -> float:
        """On this scale the tail is nearly a straight line, on both sides."""
        pvalue = float(np.clip(range_pvalue(math.exp(log_q), k, df), 1e-300, 1 - 1e-12))
        return float(special.logit(pvalue) - special.logit(alpha))

    excess_before, excess_latest = excess(before), excess(latest)
    for _ in range(100):
        if abs(excess_latest) < 1e-11 or abs(latest - before) < 1e-13:
            break
        guess = latest - excess_latest * (latest - before) / (excess_latest - excess_before)
        excess_guess = excess(guess)
        if excess_guess * excess_latest < 0:
            before, excess_before = latest, excess_latest
        else:  # the Illinois rule keeps the root bracketed, and the far end from sticking
            excess_before /= 2
        latest, excess_latest = guess, excess_guess
    return math.exp(latest)


def _range_tail(w: FloatArray, k: int) -> FloatArray:
    """P(W > w) = k ∫ φ(z)·[Φ(z)ᵏ⁻¹ − (Φ(z) − Φ(z − w))ᵏ⁻¹] dz, where z is the largest value."""
    tail = np.empty(len(w))
    for rows in row_blocks(len(w), len(_Z), least=1):
        width = np.minimum(w[rows, None], WIDEST_RANGE)
        z = _Z + width / 2
        below = special.ndtr(z)
        some_far_below = -np.expm1((k - 1) * np.log1p(-np.minimum(special.ndtr(z - width) / below, 1)))
        tail[rows] = np.sum(np.exp(-(z**2) / 2) * below ** (k - 1) * some_far_below, axis=1)
    return np.asarray(tail * (k * _Z_STEP / math.sqrt(2 * math.pi)))


def _averaged_over_s(q: FloatArray, k: int, df: float) -> FloatArray:
    def density(log_s: FloatArray) -> FloatArray:
        return np.exp(df * (log_s - np.expm1(2 * log_s) / 2))

    step = min(0.5 / math.sqrt(2 * df), 0.25 / (1 + math.log(k)))
    above = min(math.sqrt(LOG_NEGLIGIBLE / df), math.log(2 + 4 * LOG_NEGLIGIBLE / df) / 2 + 0.5)
    below = math.sqrt(LOG_NEGLIGIBLE / df) + LOG_NEGLIGIBLE / df
    total = density(np.arange(-below, above, step)).sum()

    # A large q is exceeded mostly through a small S, so its window of log w starts further down.
    log_q = np.log(q)
    starts = log_q - np.logaddexp(0, 2 * log_q - math.log(2 * df)) / 2 - below
    count = max(math.ceil(np.max(np.minimum(log_q + above, math.log(WIDEST_RANGE)) - starts) / step), 0) + 2
    firsts, which = np.unique(np.floor(starts / step).astype(np.int64), return_inverse=True)
    fresh = np.minimum(np.diff(firsts, append=firsts[-1] + count), count)  # the points before the next window starts
    offsets = np.cumsum(fresh) - fresh
    log_w = step * (np.repeat(firsts - offsets, fresh) + np.arange(fresh.sum()))
    tails = _range_tail(np.exp(log_w), k)

    pvalues = np.empty(len(q))
    for rows in row_blocks(len(q), count, least=1):
        window = offsets[which[rows], None] + np.arange(count)
        pvalues[rows] = np.sum(tails[window] * density(log_w[window] - log_q[rows, None]), axis=1) / total
    return pvalues
