"""Tests that count runs of equal symbols."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from modelkit.analysis.gate import is_model
from modelkit.errors import ModelError, check_flag, counted, listing, warn
from modelkit.formula.factor import Factor
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.report.numbers import format_number
from modelkit.stats.residuals import sample_or_residuals
from modelkit.stats.samples import Groups, Sample, read
from modelkit.stats.sides import Side
from modelkit.stats.ties import merge_ties

EXACT_UP_TO = 1000

_PHRASES = {"two-sided": "too few or too many runs", "less": "too few runs", "greater": "too many runs"}


def runs_test(
    x: object, data: object = None, *, alternative: str = "two-sided", exact: bool | None = None
) -> HypothesisTest:
    """The test that a sequence is in random order, from its number of runs.

    Takes two symbols, or numbers (or a fit's residuals), which are split at their median. "less" looks for too few
    runs, as trends give, and "greater" for too many. The p-value is exact for up to 1,000 values and normal beyond,
    unless `exact` says otherwise; for two sides, the smaller tail is doubled.

    >>> import modelkit as mk
    >>> test = mk.stats.runs_test(list("FMMFMMMFFFF"))
    >>> test.statistic, round(test.pvalue, 4)
    (5, 0.5238)
    """
    side, sample = Side.of(alternative), _sequence(x, data)
    sample.require(2)
    sample.require_spread()
    distinct, notes = np.unique(sample.values), list(sample.notes)
    if len(distinct) == 2:
        is_second = sample.values == distinct[1]
    else:
        median = float(np.median(sample.values))
        is_second = sample.values[sample.values != median] > median
        on_it = sample.n - len(is_second)
        left_out = f", leaving out {counted(on_it, 'value')} equal to it" if on_it else ""
        notes.insert(0, f"The values are split at their median, {format_number(median)}{left_out}.")
        if is_second.all() or not is_second.any():
            raise ModelError(f"{sample.name} has values on only one side of its median. Split it yourself: x > cut.")
    return _test("Runs test", sample.name, _count_runs(is_second), is_second, side, exact, notes)


def _sequence(x: object, data: object) -> Sample:
    """Numbers as they are, ordered categories by their position, and two symbols as 0 and 1."""
    if is_model(x):
        sample = sample_or_residuals(x, data, least=2)
        # Even a residual near 0 is a difference of numbers that may be much larger than any residual.
        return replace(sample, values=merge_ties(sample.values, 1e4 * float(np.abs(sample.values).max())))
    given = read(x, data=data)
    given.require_single()
    given = given.ranked()
    symbols = given.variables[0]
    if not isinstance(symbols, Factor):
        return given.sample().with_ties_merged()
    symbols = symbols.without_unused()
    if len(symbols.levels) > 2:
        raise ModelError(f"The runs test takes numbers or two symbols, and {given.name} has {listing(symbols.levels)}.")
    return Sample(symbols.codes[~symbols.missing].astype(float), given.name, int(symbols.missing.sum()))


def wald_wolfowitz_test(
    x: object, y: object = None, *, data: object = None, exact: bool | None = None
) -> HypothesisTest:
    """The test that two samples have one distribution, which rejects if they form few runs when sorted together.

    Takes two samples, or "y ~ group" with data. Ties between the samples are ordered to give the most runs, which
    is conservative. The p-value is exact for up to 1,000 values and normal beyond, unless `exact` says otherwise.

    >>> import modelkit as mk
    >>> round(mk.stats.wald_wolfowitz_test([1, 2, 3, 4, 9, 10], [5, 6, 7, 8, 11]).pvalue, 4)
    0.1104
    """
    groups = read(x, y, data=data).ranked().two_groups().with_ties_merged()
    groups.require_spread()
    runs, shared = _most_runs(groups)
    notes = list(groups.notes)
    if shared:
        notes.insert(0, f"The samples share {counted(shared, 'value')}. Ties are ordered to give the most runs.")
        warn(f"{notes[0]} The p-value may be much too large; ks_test allows for ties.", "ties")
    return _test("Wald-Wolfowitz runs test", groups.name, runs, groups.codes == 1, Side("less"), exact, notes)


def _count_runs(is_second: BoolArray) -> int:
    return 1 + int(np.count_nonzero(is_second[1:] != is_second[:-1]))


def _most_runs(groups: Groups) -> tuple[int, int]:
    """The largest number of runs over all orders of tied values, and the number of values that the samples share.

    A tie with more of one sample has most runs if it begins and ends with that sample. A balanced tie alternates, so
    it ends with the sample that it does not begin with; it gains a run unless the ties around it fix both its ends.
    """
    _, tie = np.unique(groups.values, return_inverse=True)
    second = np.bincount(tie, groups.codes).astype(int)
    first = np.bincount(tie) - second
    balanced = first == second
    changes_within = 2 * np.minimum(first, second) - balanced
    # Between two unbalanced ties, the balanced ones can all follow on; the last boundary changes if those two differ.
    changes_between = int(balanced.sum()) + _count_runs((second > first)[~balanced]) - 1 - int(balanced.all())
    return 1 + int(changes_within.sum()) + changes_between, int(np.count_nonzero(first * second))


def _test(
    method: str, name: str, runs: int, is_second: BoolArray, side: Side, exact: bool | None, notes: list[str]
) -> HypothesisTest:
    n = int(is_second.sum())
    m = len(is_second) - n
    if exact is None:  # a rare symbol keeps the distribution far from normal, however long the sequence
        exact = m + n <= EXACT_UP_TO or min(m, n) ** 2 < 10 * (m + n)
    if check_flag("exact", exact) or m + n == 2:
        counts, probabilities = _runs_distribution(m, n)
        pvalue = side.pvalue(probabilities[counts <= runs].sum(), probabilities[counts >= runs].sum())
    else:
        mean = 1 + 2 * m * n / (m + n)
        z = (runs - mean) / math.sqrt((mean - 1) * (mean - 2) / (m + n - 1))
        pvalue = side.pvalue(special.ndtr(z), special.ndtr(-z))
    return HypothesisTest(
        method=f"{method} ({'exact' if exact else 'normal approximation'})",
        data_name=name,
        statistic_name="runs",
        statistic=runs,
        parameters={"n1": m, "n2": n},
        pvalue=pvalue,
        alternative=_PHRASES[side.name],
        notes=tuple(notes),
    )


def _runs_distribution(m: int, n: int) -> tuple[IntArray, FloatArray]:
    """m symbols can be cut into a runs in C(m − 1, a − 1) ways, and the two symbols' numbers of runs differ by ≤ 1."""

    def log_cuts(size: int, pieces: IntArray) -> FloatArray:
        return np.asarray(-special.gammaln(pieces) - special.gammaln(size - pieces + 1))  # less a constant

    counts = np.arange(2, 2 * min(m, n) + 2)
    fewer, more = counts // 2, (counts + 1) // 2
    log_ways = np.logaddexp(log_cuts(m, more) + log_cuts(n, fewer), log_cuts(m, fewer) + log_cuts(n, more))
    return counts, special.softmax(log_ways)
