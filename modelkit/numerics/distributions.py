"""Tail areas and quantiles for tests and intervals. Infinite degrees of freedom give the large-sample limit."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from modelkit.numerics.arrays import FloatArray


def two_sided_pvalue(statistic: ArrayLike, df: float) -> FloatArray:
    """P(|T| > |statistic|) under Student's t, or under the normal if `df` is infinite."""
    lower = -np.abs(np.asarray(statistic, dtype=float))
    return np.asarray(2 * (special.ndtr(lower) if math.isinf(df) else special.stdtr(df, lower)))


def critical_value(alpha: float, df: float) -> float:
    """The c with P(|T| > c) = alpha."""
    return -float(special.ndtri(alpha / 2) if math.isinf(df) else special.stdtrit(df, alpha / 2))


def f_pvalue(statistic: ArrayLike, df1: ArrayLike, df2: float) -> FloatArray:
    """P(F > statistic); with infinite `df2`, that of χ² = df1 · F."""
    f, numerator = np.asarray(statistic, dtype=float), np.asarray(df1, dtype=float)
    return chi2_pvalue(numerator * f, numerator) if math.isinf(df2) else np.asarray(special.fdtrc(numerator, df2, f))


def chi2_pvalue(statistic: ArrayLike, df: ArrayLike) -> FloatArray:
    """P(χ² > statistic). A statistic that rounding made negative counts as 0."""
    return np.asarray(special.chdtrc(np.asarray(df, dtype=float), np.maximum(np.asarray(statistic, dtype=float), 0)))
