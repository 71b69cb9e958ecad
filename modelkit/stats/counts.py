"""Exact tests that count successes."""

import math

import numpy as np
from scipy import stats

from modelkit.errors import ModelError, check_alpha, check_count, check_number, counted
from modelkit.numerics.arrays import FloatArray
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.stats.samples import read
from modelkit.stats.sides import Side
from modelkit.stats.ties import shifts_from


def binom_test(
    successes: int, trials: int, p: float = 0.5, *, alternative: str = "two-sided", alpha: float = 0.05
) -> HypothesisTest:
    """The exact test that the probability of success is `p`, with Clopper and Pearson's interval.

    Two-sided, it adds up the outcomes that are no more likely than the one observed.

    >>> import modelkit as mk
    >>> round(mk.stats.binom_test(9, 10).pvalue, 5)
    0.02148
    """
    side, alpha, p = Side.of(alternative), check_alpha(alpha), check_number("p", p)
    k, n = check_count("successes", successes, least=0), check_count("trials", trials)
    if k > n:
        raise ModelError(f"There cannot be {k} successes in {counted(n, 'trial')}. The successes come first.")
    if not 0 <= p <= 1:
        raise ModelError(f"p is a probability, so it must lie from 0 to 1, not at {p:g}.")
    below, above = side.tails(alpha)
    lower = float(stats.beta.ppf(below, k, n - k + 1)) if k else 0.0
    upper = float(stats.beta.isf(above, k + 1, n - k)) if k < n else 1.0
    return HypothesisTest(
        method="Exact binomial test",
        data_name=f"{k} and {n}",
        statistic_name="number of successes",
        statistic=k,
        parameters={"number of trials": n},
        pvalue=float(stats.binomtest(k, n, p, side.name).pvalue),
        alternative=side.phrase("probability of success", p),
        conf_int=(lower, upper),
        alpha=alpha,
        estimates={"probability of success": k / n},
    )


def sign_test(
    x: object,
    y: object = None,
    *,
    data: object = None,
    value: float = 0,
    quantile: float = 0.5,
    alternative: str = "two-sided",
    alpha: float = 0.05,
) -> HypothesisTest:
    """The test that a quantile is `value`: the number S of values above it is then binomial(n, 1 − quantile).

    Takes one sample, or two that are paired. Values equal to `value` are left out. The interval runs between two of
    the values, and its level is at least 1 − alpha. Pairs may be ordered categories, which get no interval.

    >>> import modelkit as mk
    >>> mk.stats.sign_test(mk.datasets.load("precip").precip, value=30).statistic
    52
    """
    side, alpha, value = Side.of(alternative), check_alpha(alpha), check_number("value", value)
    quantile, given = check_number("quantile", quantile, above=0, below=1), read(x, y, data=data)
    given = given if given.is_single else given.ranked()
    given.require_no_shift(value)
    sample, operands = given.differences(paired=not given.is_single)
    shifts = shifts_from(value, sample.values, operands)
    above, n = int(np.sum(shifts > 0)), int(np.count_nonzero(shifts))
    values = np.where(shifts == 0, value, sample.values)
    if not n:
        raise ModelError(f"{sample.name} gives only {value:g}, the value that is tested, so there are no signs.")
    name = ("median" if quantile == 0.5 else f"{quantile:g} quantile") + ("" if given.is_single else " difference")
    left_out = [f"Left out for being equal to {value:g}: {counted(sample.n - n, 'value')}."] * (n < sample.n)
    return HypothesisTest(
        method="Sign test" if given.is_single else "Paired sign test",
        data_name=sample.name,
        statistic_name="S",
        statistic=above,
        parameters={"n": n},
        pvalue=float(stats.binomtest(above, n, 1 - quantile, side.name).pvalue),
        alternative=side.phrase(name, value),
        conf_int=None if given.scale else _quantile_interval(values, quantile, *side.tails(alpha)),
        alpha=alpha,
        estimates={} if given.scale else {name: float(np.quantile(values, quantile))},
        notes=(*left_out, *sample.notes),
    )


def _quantile_interval(values: FloatArray, quantile: float, below: float, above: float) -> tuple[float, float]:
    """The r-th smallest value lies over the quantile if fewer than r values lie under it, a binomial event."""
    n = len(values)
    ordered = np.concatenate([[-math.inf], np.sort(values), [math.inf]])
    lower = int(stats.binom.ppf(below, n, quantile)) if below else 0
    upper = n + 1 - (int(stats.binom.ppf(above, n, 1 - quantile)) if above else 0)
    return float(ordered[lower]), float(ordered[upper])
