"""Tests of means."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from modelkit.errors import ModelError, check_alpha, check_flag, check_number
from modelkit.numerics.distributions import f_pvalue
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.stats.samples import ROUNDING, Given, Groups, Sample, read
from modelkit.stats.sides import Side


class _Contrast(NamedTuple):
    """A mean or a difference of means, and R's words for it."""

    sample: Sample
    estimate: float
    se: float
    df: float
    method: str
    quantity: str
    estimates: dict[str, float]


def t_test(
    x: object,
    y: object = None,
    *,
    data: object = None,
    value: float = 0,
    paired: bool = False,
    equal_var: bool = False,
    alternative: str = "two-sided",
    alpha: float = 0.05,
) -> HypothesisTest:
    """Student's test that a mean, or a difference of two, is `value`: t = (estimate − value) / se.

    Takes one sample, two, or "y ~ group" with data. Two samples get Welch's test, unless `equal_var` pools their
    variances or `paired` tests their differences. The interval has level 1 − alpha.

    >>> import modelkit as mk
    >>> round(mk.stats.t_test("extra ~ group", mk.datasets.load("sleep"), paired=True).statistic, 4)
    -4.0621
    """
    side, alpha, value = Side.of(alternative), check_alpha(alpha), check_number("value", value)
    paired, equal_var = check_flag("paired", paired), check_flag("equal_var", equal_var)
    given = read(x, y, data=data)
    if equal_var and (paired or given.is_single):
        raise ModelError("equal_var pools the variances of two independent samples. Leave it out here.")
    contrast = _one_mean(given, paired) if paired or given.is_single else _two_means(given.two_groups(), equal_var)
    t, law = (contrast.estimate - value) / contrast.se, stats.t(contrast.df)
    return HypothesisTest(
        method=contrast.method,
        data_name=given.name,
        statistic_name="t",
        statistic=t,
        parameters={"df": contrast.df},
        pvalue=side.pvalue(law.cdf(t), law.sf(t)),
        alternative=side.phrase(contrast.quantity, value),
        conf_int=side.interval(law, alpha, contrast.estimate, contrast.se),
        alpha=alpha,
        estimates=contrast.estimates,
        notes=contrast.sample.notes,
    )


def _one_mean(given: Given, paired: bool) -> _Contrast:
    sample, operands = given.differences(paired, least=2)
    if np.ptp(sample.values) <= ROUNDING * operands.max():
        raise ModelError(f"The {'differences' if paired else 'values'} of {sample.name} are constant, so t has no se.")
    mean, se = float(sample.values.mean()), float(sample.values.std(ddof=1)) / math.sqrt(sample.n)
    if paired:
        return _Contrast(sample, mean, se, sample.n - 1, "Paired t-test", "mean difference", {"mean difference": mean})
    return _Contrast(sample, mean, se, sample.n - 1, "One Sample t-test", "mean", {"mean of x": mean})


def _two_means(groups: Groups, equal_var: bool) -> _Contrast:
    groups.require_spread_within()
    if equal_var:
        shares, df, method = groups.pooled_variance / groups.sizes, groups.n - 2.0, "Two Sample t-test"
    else:
        shares, method = groups.variances() / groups.sizes, "Welch Two Sample t-test"
        df = 1 / float(np.sum((shares / shares.sum()) ** 2 / (groups.sizes - 1)))
    quantity, names = "difference in means", ["mean of x", "mean of y"]
    if groups.axes:
        quantity += " between group {} and group {}".format(*groups.levels)
        names = [f"mean in group {level}" for level in groups.levels]
    estimates = dict(zip(names, groups.means.tolist(), strict=True))
    first, second = _centred(groups).means.tolist()
    return _Contrast(groups, first - second, math.sqrt(shares.sum()), df, method, quantity, estimates)


def oneway_test(*samples: object, data: object = None, equal_var: bool = False) -> HypothesisTest:
    """Welch's F test that several groups have one mean; with `equal_var`, the ordinary one-way analysis of variance.

    Takes several samples, or "y ~ group" with data.

    >>> import modelkit as mk
    >>> round(mk.stats.oneway_test("count ~ spray", mk.datasets.load("InsectSprays")).statistic, 3)
    36.065
    """
    equal_var, groups = check_flag("equal_var", equal_var), read(*samples, data=data).groups()
    groups.require_spread_within()
    f, df = pooled_f(groups) if equal_var else _welch_f(groups)
    return HypothesisTest(
        method="One-way analysis of means" + ("" if equal_var else " (not assuming equal variances)"),
        data_name=" and ".join(groups.axes) if groups.axes else groups.name,
        statistic_name="F",
        statistic=f,
        parameters={"num df": groups.k - 1, "denom df": df},
        pvalue=float(f_pvalue(f, groups.k - 1, df)),
        notes=groups.notes,
    )


def pooled_f(groups: Groups) -> tuple[float, float]:
    """The mean square between groups over that within them, and the latter's degrees of freedom."""
    return _between(groups, groups.sizes / groups.pooled_variance), groups.n - groups.k


def _welch_f(groups: Groups) -> tuple[float, float]:
    k, precisions = groups.k, groups.sizes / groups.variances(positive=True)
    imbalance = float(np.sum((1 - precisions / precisions.sum()) ** 2 / (groups.sizes - 1))) / (k**2 - 1)
    return _between(groups, precisions) / (1 + 2 * (k - 2) * imbalance), 1 / (3 * imbalance)


def _between(groups: Groups, precisions: np.ndarray) -> float:
    means = _centred(groups).means
    return float(precisions @ (means - np.average(means, weights=precisions)) ** 2) / (groups.k - 1)


def _centred(groups: Groups) -> Groups:
    """Differences of means keep their digits if the origin is moved first."""
    return replace(groups, values=groups.values - groups.means[0])
