"""Tests of equal variances."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from modelkit.errors import ModelError, check_alpha, check_choice, check_number
from modelkit.numerics.distributions import chi2_pvalue, f_pvalue
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.stats.means import pooled_f
from modelkit.stats.samples import ROUNDING, Groups, read
from modelkit.stats.sides import Side


def var_test(
    x: object,
    y: object = None,
    *,
    data: object = None,
    value: float = 1,
    alternative: str = "two-sided",
    alpha: float = 0.05,
) -> HypothesisTest:
    """The F test that the variances of two normal samples have the ratio `value`: F = s₁² / (value · s₂²).

    Takes two samples, or "y ~ group" with data. The interval has level 1 − alpha.

    >>> import modelkit as mk
    >>> round(mk.stats.var_test("extra ~ group", mk.datasets.load("sleep")).statistic, 4)
    0.7983
    """
    side, alpha, value = Side.of(alternative), check_alpha(alpha), check_number("value", value, above=0)
    groups = read(x, y, data=data).two_groups()
    (first, second), (df1, df2) = groups.variances(positive=True).tolist(), (groups.sizes - 1).tolist()
    ratio, law, (below, above) = first / second, stats.f(df1, df2), side.tails(alpha)
    return HypothesisTest(
        method="F test to compare two variances",
        data_name=groups.name,
        statistic_name="F",
        statistic=ratio / value,
        parameters={"num df": df1, "denom df": df2},
        pvalue=side.pvalue(law.cdf(ratio / value), law.sf(ratio / value)),
        alternative=side.phrase("ratio of variances", value),
        conf_int=(ratio / float(law.isf(below)), ratio / float(law.ppf(above)) if above else math.inf),
        alpha=alpha,
        estimates={"ratio of variances": ratio},
        notes=groups.notes,
    )


def levene_test(*samples: object, data: object = None, center: str = "median") -> HypothesisTest:
    """Levene's test of equal variances: an analysis of variance of each value's distance from its group's centre.

    Takes several samples, or "y ~ group" with data. `center` is "median" (Brown and Forsythe's test) or "mean".

    >>> import modelkit as mk
    >>> round(mk.stats.levene_test("count ~ spray", mk.datasets.load("InsectSprays")).statistic, 4)
    3.8214
    """
    center = check_choice("center", center, ("median", "mean"))
    return levene(read(*samples, data=data).groups(), center)


def levene(groups: Groups, center: str = "median") -> HypothesisTest:
    groups.require_spread_within()
    centres = groups.means if center == "mean" else pd.Series(groups.values).groupby(groups.codes).median().to_numpy()
    distances = replace(groups, values=np.abs(groups.values - centres[groups.codes]))
    if math.sqrt(distances.pooled_variance) <= ROUNDING * np.abs(groups.values).max():
        raise ModelError(
            f"In {groups.name}, the values of each group are equally far from its {center}, as any two values are. "
            "Levene's test needs larger groups; try bartlett_test."
        )
    f, df = pooled_f(distances)
    return HypothesisTest(
        method=f"Levene's Test for Homogeneity of Variance (center = {center})",
        data_name=groups.name,
        statistic_name="F",
        statistic=f,
        parameters={"num df": groups.k - 1, "denom df": df},
        pvalue=float(f_pvalue(f, groups.k - 1, df)),
        notes=groups.notes,
    )


def bartlett_test(*samples: object, data: object = None) -> HypothesisTest:
    """Bartlett's test that normal samples have one variance: Σ (nⱼ − 1)·log(s²/sⱼ²), scaled to be χ².

    Takes several samples, or "y ~ group" with data. Heavy tails also make it reject; `levene_test` is safer.

    >>> import modelkit as mk
    >>> round(mk.stats.bartlett_test("count ~ spray", mk.datasets.load("InsectSprays")).statistic, 2)
    25.96
    """
    groups = read(*samples, data=data).groups()
    variances, df = groups.variances(positive=True), groups.sizes - 1
    correction = 1 + (np.sum(1 / df) - 1 / df.sum()) / (3 * (groups.k - 1))
    statistic = max(float(df @ np.log(groups.pooled_variance / variances) / correction), 0.0)
    return HypothesisTest(
        method="Bartlett test of homogeneity of variances",
        data_name=groups.name,
        statistic_name="Bartlett's K-squared",
        statistic=statistic,
        parameters={"df": groups.k - 1},
        pvalue=float(chi2_pvalue(statistic, groups.k - 1)),
        notes=groups.notes,
    )
