"""Tests of correlation."""

import itertools
import math

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import stats

from modelkit.errors import ModelError, check_alpha, check_choice
from modelkit.numerics.arrays import FloatArray
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.stats.ranks import EXACT_BELOW
from modelkit.stats.samples import Given, Sample, formula_and_frame, from_columns, read
from modelkit.stats.sides import Side
from modelkit.stats.ties import TIES, has_ties

# Best and Roberts's (1975) Edgeworth series for Spearman's S. Entry (i, j) multiplies z²ⁱ / nʲ.
_EDGEWORTH = (
    (0.2274, 0.2531, 0.1745),
    (-0.0758, 0.1033, 0.3932),
    (0, -0.0879, -0.0151),
    (0, 0.0072, -0.0831),
    (0, 0, 0.0131),
    (0, 0, -0.00046),
)
_EDGEWORTH_UP_TO = 1290  # R's sample size beyond which Student's t is used


def cor_test(
    x: object,
    y: object = None,
    *,
    data: object = None,
    method: str = "pearson",
    alternative: str = "two-sided",
    alpha: float = 0.05,
) -> HypothesisTest:
    """The test that two variables are uncorrelated, by "pearson", "spearman" or "kendall".

    Takes two samples, or "~ x + y" or "y ~ x" with data. Pearson's r gets t = r·√(n − 2) / √(1 − r²), and from four
    pairs on Fisher's interval tanh(atanh r ± z/√(n − 3)) of level 1 − alpha.

    >>> import modelkit as mk
    >>> round(mk.stats.cor_test("~ eruptions + waiting", mk.datasets.load("faithful")).estimate, 4)
    0.9008
    """
    side, alpha = Side.of(alternative), check_alpha(alpha)
    method = check_choice("method", method, ("pearson", "spearman", "kendall"))
    if method != "pearson" and alpha != 0.05:
        raise ModelError(f"method={method!r} gives no interval, so it has no use for alpha. Try mk.bootstrap.")
    given = _two_columns(x, y, data)
    first, second = (given if method == "pearson" else given.ranked(one_scale=False)).pairs()
    Sample(first.values, given.name).require(3)
    if method != "pearson":
        first, second = first.with_ties_merged(), second.with_ties_merged()
    first.require_spread()
    second.require_spread()
    pairs = Sample(first.values, given.name, first.dropped)
    if method == "pearson":
        return _pearson(pairs, second.values, side, alpha)
    return (_spearman if method == "spearman" else _kendall)(pairs, second.values, side)


def _two_columns(x: object, y: object, data: object) -> Given:
    if not isinstance(x, str):
        return read(x, y, data=data)
    formula, frame = formula_and_frame([x, y], data)
    nodes = [*filter(None, [formula.response]), *formula.variables.values()]
    if len(nodes) != 2:
        raise ModelError(f"{formula} must name exactly two variables, as in '~ x + y'.")
    return from_columns(nodes, frame)


def _correlation_t(x: FloatArray, y: FloatArray) -> tuple[float, float]:
    """r and t. For unit vectors 1 − r² = ‖u − v‖²‖u + v‖²/4, which keeps its digits when r is near ±1."""
    u, v = x - x.mean(), y - y.mean()
    u, v = u / np.linalg.norm(u), v / np.linalg.norm(v)
    r, sine = float(np.clip(u @ v, -1, 1)), float(np.linalg.norm(u - v) * np.linalg.norm(u + v)) / 2
    return r, r * math.sqrt(len(x) - 2) / sine if sine > 1e-15 else math.copysign(math.inf, r)


def _pearson(x: Sample, y: FloatArray, side: Side, alpha: float) -> HypothesisTest:
    (r, t), law = _correlation_t(x.values, y), stats.t(x.n - 2)
    interval = None
    if x.n > 3:
        fisher_z = math.atanh(r) if abs(r) < 1 else 100 * r
        lower, upper = side.interval(stats.norm, alpha, fisher_z, 1 / math.sqrt(x.n - 3))
        interval = math.tanh(lower), math.tanh(upper)
    return HypothesisTest(
        method="Pearson's product-moment correlation",
        data_name=x.name,
        statistic_name="t",
        statistic=t,
        parameters={"df": x.n - 2},
        pvalue=side.pvalue(law.cdf(t), law.sf(t)),
        alternative=side.phrase("correlation", 0),
        conf_int=interval,
        alpha=alpha,
        estimates={"cor": r},
        notes=x.notes,
    )


def _spearman(x: Sample, y: FloatArray, side: Side) -> HypothesisTest:
    n, ties = x.n, has_ties(x.values) or has_ties(y)
    rho, t = _correlation_t(stats.rankdata(x.values), stats.rankdata(y))
    middle = (n**3 - n) / 6
    s = middle * (1 - rho)
    if ties or n > _EDGEWORTH_UP_TO:
        pvalue = side.pvalue(stats.t.cdf(t, n - 2), stats.t.sf(t, n - 2))
    else:
        s = round(s)
        pvalue = side.pvalue(_spearman_tail(s, n), _spearman_tail(2 * middle - s, n))
    return HypothesisTest(
        method="Spearman's rank correlation rho",
        data_name=x.name,
        statistic_name="S",
        statistic=s,
        pvalue=pvalue,
        alternative=side.phrase("rho", 0),
        estimates={"rho": rho},
        notes=(*[TIES] * ties, *x.notes),
    )


def _spearman_tail(s: float, n: int) -> float:
    """P(S ≥ s) for the sum S of squared differences in rank: over all permutations, or from a series."""
    if n <= 9:
        orders = np.fromiter(itertools.chain.from_iterable(itertools.permutations(range(n))), np.int8).reshape(-1, n)
        return float(np.mean(((orders - np.arange(n)) ** 2).sum(axis=1) >= s))
    z = (6 * (s - 1) / (n**3 - n) - 1) * math.sqrt(n - 1)
    series = polyval(z**2, [polyval(1 / n, row) for row in _EDGEWORTH])
    return float(stats.norm.sf(z) + z / n * series * math.exp(-(z**2) / 2))


def _kendall(x: Sample, y: FloatArray, side: Side) -> HypothesisTest:
    ties = has_ties(x.values) or has_ties(y)
    exact = x.n < EXACT_BELOW and not ties
    test = stats.kendalltau(x.values, y, method="exact" if exact else "asymptotic", alternative=side.name)
    tau = float(test.statistic)
    return HypothesisTest(
        method="Kendall's rank correlation tau",
        data_name=x.name,
        statistic_name="T" if exact else "z",
        statistic=round((tau + 1) * x.n * (x.n - 1) / 4) if exact else _kendall_z(tau, x.values, y),
        pvalue=float(test.pvalue),
        alternative=side.phrase("tau", 0),
        estimates={"tau": tau},
        notes=(*[TIES] * (ties and x.n < EXACT_BELOW), *x.notes),
    )


def _kendall_z(tau: float, x: FloatArray, y: FloatArray) -> float:
    """Concordant less discordant pairs, over its standard deviation given the ties."""
    n = len(x)
    pairs, triples = n * (n - 1.0), n * (n - 1.0) * (n - 2)
    tied = [np.unique(values, return_counts=True)[1].astype(float) for values in (x, y)]
    untied_pairs = math.prod(pairs - t @ (t - 1) for t in tied)
    untied_triples = math.prod(triples - t @ ((t - 1) * (t - 2)) for t in tied)
    return tau * math.sqrt(untied_pairs) / 2 / math.sqrt(untied_pairs / (2 * pairs) + untied_triples / (9 * triples))
