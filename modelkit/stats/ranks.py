"""Tests of location that use only ranks."""

import numpy as np
from scipy import stats

from modelkit.errors import ModelError, check_flag, check_number, counted
from modelkit.numerics.distributions import chi2_pvalue
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.stats.samples import Given, read
from modelkit.stats.sides import Side
from modelkit.stats.ties import TIES, has_ties, merge_ties, shifts_from

EXACT_BELOW = 50  # R's sample size from which the normal approximation takes over


def kruskal_test(*samples: object, data: object = None) -> HypothesisTest:
    """Kruskal and Wallis's test that several groups have one distribution: H = Σ nⱼ(r̄ⱼ − r̄)² / var(r) on ranks r.

    Takes several samples, or "y ~ group" with data. The values may be ordered categories.

    >>> import modelkit as mk
    >>> round(mk.stats.kruskal_test("count ~ spray", mk.datasets.load("InsectSprays")).statistic, 3)
    54.691
    """
    groups = read(*samples, data=data).ranked().groups().with_ties_merged()
    if groups.k == groups.n:
        raise ModelError(f"In {groups.name}, every group has only one value. For two numbers a row, use cor_test.")
    groups.require_spread()
    ranks = stats.rankdata(groups.values) - (groups.n + 1) / 2
    h = float(np.sum(np.bincount(groups.codes, ranks) ** 2 / groups.sizes) / ranks.var(ddof=1))
    return HypothesisTest(
        method="Kruskal-Wallis rank sum test",
        data_name=groups.name,
        statistic_name="Kruskal-Wallis chi-squared",
        statistic=h,
        parameters={"df": groups.k - 1},
        pvalue=float(chi2_pvalue(h, groups.k - 1)),
        notes=groups.notes,
    )


def wilcoxon_test(
    x: object,
    y: object = None,
    *,
    data: object = None,
    value: float = 0,
    paired: bool = False,
    alternative: str = "two-sided",
) -> HypothesisTest:
    """Wilcoxon's signed rank test for one sample or pairs, and his rank sum (Mann-Whitney) test for two samples.

    `value` is the centre or shift under the null hypothesis. The p-value is exact for fewer than 50 values a sample
    without ties; otherwise it is normal, with a continuity correction.

    >>> import modelkit as mk
    >>> round(mk.stats.wilcoxon_test([1.1, 2.3, 3.2, 4.8], [4.1, 5.5, 6.2, 7.9]).pvalue, 4)
    0.0571
    """
    side, value, given = Side.of(alternative), check_number("value", value), read(x, y, data=data)
    if check_flag("paired", paired) or given.is_single:
        return _signed_rank(given, paired, value, side)
    return _rank_sum(given.ranked(), value, side)


def _signed_rank(given: Given, paired: bool, value: float, side: Side) -> HypothesisTest:
    if given.ranked().scale:
        raise ModelError(
            "The signed rank test ranks distances, and ordered categories have none. "
            "Use sign_test for pairs, or give each category a number."
        )
    sample, operands = given.differences(paired)
    shifts = shifts_from(value, sample.values, operands)
    shifts = shifts[shifts != 0]
    n, zeros = len(shifts), sample.n - len(shifts)
    if not n:
        raise ModelError(f"Every {'difference' if paired else 'value'} of {sample.name} is {value:g}: none has a sign.")
    ties = has_ties(np.abs(shifts))
    exact = n < EXACT_BELOW and not ties and not zeros
    v = float(stats.rankdata(np.abs(shifts))[shifts > 0].sum())
    if exact:
        pvalue = side.pvalue(_signed_rank_cdf(v, n), _signed_rank_cdf(n * (n + 1) / 2 - v, n))
    else:
        pvalue = float(stats.wilcoxon(shifts, alternative=side.name, correction=True, method="approx").pvalue)
    left_out = (f"Left out for being equal to {value:g}: {counted(zeros, 'value')}.",) if zeros else ()
    return HypothesisTest(
        method="Wilcoxon signed rank " + _ending(exact),
        data_name=sample.name,
        statistic_name="V",
        statistic=v,
        pvalue=pvalue,
        alternative=side.phrase("location shift" if paired else "location", value),
        notes=(*left_out, *[TIES] * (ties and n < EXACT_BELOW), *sample.notes),
    )


def _signed_rank_cdf(v: float, n: int) -> float:
    """Of the 2ⁿ subsets of the ranks, the share whose sum is at most v."""
    subsets = np.ones(1)  # by their sum
    for rank in range(1, n + 1):
        subsets = np.pad(subsets, (0, rank)) + np.pad(subsets, (rank, 0))
    return float(subsets[: round(v) + 1].sum() / 2**n)


def _rank_sum(given: Given, value: float, side: Side) -> HypothesisTest:
    given.require_no_shift(value)
    groups = given.two_groups()
    first, second = groups
    pooled = merge_ties(np.concatenate([first - value, second]), abs(value))
    if not np.ptp(pooled):
        raise ModelError(f"The values of {groups.name} are constant, so they cannot be ranked.")
    small, ties = bool(groups.sizes.max() < EXACT_BELOW), has_ties(pooled)
    exact = small and not ties
    first, second = np.split(pooled, [len(first)])
    test = stats.mannwhitneyu(first, second, alternative=side.name, method="exact" if exact else "asymptotic")
    return HypothesisTest(
        method="Wilcoxon rank sum " + _ending(exact),
        data_name=groups.name,
        statistic_name="W",
        statistic=float(test.statistic),
        pvalue=float(test.pvalue),
        alternative=side.phrase("location shift", value),
        notes=(*[TIES] * (small and ties), *groups.notes),
    )


def _ending(exact: bool) -> str:
    return "exact test" if exact else "test with continuity correction"
