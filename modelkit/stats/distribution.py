"""Tests of a sample's distribution."""

import math
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special, stats

from modelkit.errors import ModelError, check_number, did_you_mean
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.report.hypothesis_test import HypothesisTest
from modelkit.report.numbers import format_number
from modelkit.stats.residuals import sample_or_residuals
from modelkit.stats.samples import Groups, Sample, read
from modelkit.stats.sides import Side
from modelkit.stats.ties import TIES, has_ties, merge_ties

SHAPIRO_UP_TO = 5000

_STATISTIC_NAMES = {"two-sided": "D", "greater": "D^+", "less": "D^-"}

# The p-value as quartics in Stephens's modified statistic, each up to its bound: the figures of R's nortest.
_LILLIEFORS_CURVE = (
    (0.302, (1.0,)),
    (0.5, (2.76773, -19.828315, 80.709644, -138.55152, 81.218052)),
    (0.9, (-4.901232, 40.662806, -97.490286, 94.029866, -32.355711)),
    (1.31, (6.198765, -19.558097, 23.186922, -12.234627, 2.423045)),
)


@runtime_checkable
class _HasCdf(Protocol):
    """A distribution, such as those of scipy.stats."""

    def cdf(self, values: FloatArray, /) -> Any: ...


@runtime_checkable
class _Frozen(Protocol):
    """One of scipy's families, `dist`, with its parameters filled in."""

    dist: object


def shapiro_test(x: object, data: object = None) -> HypothesisTest:
    """Shapiro and Wilk's test of normality, for 3 to 5,000 values: a sample, "~ y" with data, or a fit's residuals.

    >>> import modelkit as mk
    >>> round(mk.stats.shapiro_test(mk.datasets.load("precip").precip).pvalue, 4)
    0.0449
    """
    sample = sample_or_residuals(x, data, least=3)
    if sample.n > SHAPIRO_UP_TO:
        raise ModelError(
            f"{sample.name} has {sample.n:,} values, and the Shapiro-Wilk p-value is known for up to "
            f"{SHAPIRO_UP_TO:,}. Use lilliefors_test, or look at qq_plot."
        )
    test = stats.shapiro(_standardised(sample))
    return HypothesisTest(
        method="Shapiro-Wilk normality test",
        data_name=sample.name,
        statistic_name="W",
        statistic=float(test.statistic),
        pvalue=float(test.pvalue),
        notes=sample.notes,
    )


def lilliefors_test(x: object, data: object = None) -> HypothesisTest:
    """The Kolmogorov-Smirnov test of normality, allowing for the mean and variance being estimated.

    Takes at least 5 values: a sample, "~ y" with data, or a fit's residuals.

    >>> import modelkit as mk
    >>> round(mk.stats.lilliefors_test(mk.datasets.load("precip").precip).pvalue, 4)
    0.0381
    """
    sample = sample_or_residuals(x, data, least=5)
    d = _distance(special.ndtr(np.sort(_standardised(sample))), Side("two-sided"))
    return HypothesisTest(
        method="Lilliefors (Kolmogorov-Smirnov) normality test",
        data_name=sample.name,
        statistic_name="D",
        statistic=d,
        pvalue=_lilliefors_pvalue(d, sample.n),
        notes=sample.notes,
    )


def _standardised(sample: Sample) -> FloatArray:
    sample.require_spread()
    centred = sample.values - sample.values.mean()
    return np.asarray((centred - centred.mean()) / centred.std(ddof=1))


def _lilliefors_pvalue(d: float, n: int) -> float:
    """Dallal and Wilkinson's (1986) approximation, which holds below 0.1, and a curve fitted to tables above that."""
    m = min(n, 100)
    scaled = d * (n / m) ** 0.49 * math.sqrt(m + 2.78019)
    small = math.exp(-7.01256 * scaled**2 + 2.99587 * scaled - 0.122119 + 0.974598 / math.sqrt(m) + 1.67997 / m)
    if small <= 0.1:
        return small
    modified = d * (math.sqrt(n) - 0.01 + 0.85 / math.sqrt(n))
    return next((min(float(polyval(modified, c)), 1.0) for bound, c in _LILLIEFORS_CURVE if modified <= bound), 0.0)


def ks_test(
    x: object, y: object = None, *parameters: float, data: object = None, alternative: str = "two-sided"
) -> HypothesisTest:
    """The Kolmogorov-Smirnov test: D is the largest gap between two distribution functions.

    `y` is a second sample, or a continuous distribution: its name in scipy.stats followed by scipy's parameters, a
    frozen distribution, or a distribution function. Its parameters must not come from `x`; see `lilliefors_test`.
    "y ~ group" with data gives two samples. "greater" asks whether the function of `x` lies above the other.

    >>> import modelkit as mk
    >>> round(mk.stats.ks_test([0.1, 0.4, 0.5, 0.7, 0.95], "uniform", 0, 1).statistic, 2)
    0.2
    """
    side = Side.of(alternative)
    if parameters and not isinstance(y, str | stats.rv_continuous):
        raise ModelError("Parameters follow a distribution's name, as in ks_test(x, 'norm', 0, 1).")
    if isinstance(y, str | _HasCdf) or callable(y):
        return _against_distribution(read(x, data=data).sample(), *_distribution(y, parameters), side)
    given = read(x, y, data=data)
    if given.is_single:
        raise ModelError("ks_test needs a second sample or a distribution, as in ks_test(x, 'norm', 0, 1).")
    return _between_samples(given.ranked().two_groups().with_ties_merged(), side)


def _distribution(law: Any, parameters: tuple[float, ...]) -> tuple[Callable[[FloatArray], Any], tuple[str, ...]]:
    """The distribution function, and a note that spells out how its parameters were read."""
    if isinstance(law, str):
        families = stats.rv_continuous | stats.rv_discrete
        known = {name: kind for name, kind in vars(stats).items() if isinstance(kind, families)}
        known |= {"pnorm": stats.norm, "normal": stats.norm}
        if law not in known:
            raise ModelError(
                f"scipy.stats has no distribution {law!r}.{did_you_mean(law, known)} "
                "Its parameters are scipy's too: the shapes, then loc and scale."
            )
        law = known[law]
    if isinstance(law.dist if isinstance(law, _Frozen) else law, stats.rv_discrete):
        raise ModelError("The Kolmogorov-Smirnov test needs a continuous distribution, and this one is discrete.")
    if not isinstance(law, stats.rv_continuous):
        return law.cdf if isinstance(law, _HasCdf) else law, ()
    names = [*(law.shapes or "").replace(",", " ").split(), "loc", "scale"]
    if not len(names) - 2 <= len(parameters) <= len(names):
        raise ModelError(f"{law.name} takes the parameters {', '.join(names)}, of which the last two are optional.")
    values = [check_number(name, value) for name, value in zip(names, parameters, strict=False)]
    values += [0.0, 1.0][2 - (len(names) - len(values)) :]
    written = ", ".join(f"{name} = {format_number(value)}" for name, value in zip(names, values, strict=True))
    return law(*values).cdf, (f"The null distribution is {law.name}({written}).",)


def _distance(probabilities: FloatArray, side: Side) -> float:
    """The largest gap, on that side, between the empirical distribution function and F at the sorted values."""
    n = len(probabilities)
    gaps = np.arange(1, n + 1) / n - probabilities
    above, below = float(gaps.max()), float(1 / n - gaps.min())
    return {"greater": above, "less": below, "two-sided": max(above, below)}[side.name]


def _against_distribution(
    sample: Sample, cdf: Callable[[FloatArray], Any], notes: tuple[str, ...], side: Side
) -> HypothesisTest:
    try:
        with np.errstate(all="ignore"):
            probabilities = np.asarray(cdf(np.sort(sample.values)), dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The distribution function must take an array, and failed on one: {error}") from error
    if probabilities.shape != (sample.n,) or not (np.diff(probabilities, prepend=0, append=1) >= -1e-12).all():
        raise ModelError("The distribution function must rise from 0 to 1 over an array. Check its parameters.")
    d, ties = _distance(probabilities, side), has_ties(merge_ties(sample.values))
    exact = sample.n < 100 and not ties
    exact_law = stats.kstwo if side.name == "two-sided" else stats.ksone
    return HypothesisTest(
        method=f"{'Exact' if exact else 'Asymptotic'} one-sample Kolmogorov-Smirnov test",
        data_name=sample.name,
        statistic_name=_STATISTIC_NAMES[side.name],
        statistic=d,
        pvalue=float(exact_law.sf(d, sample.n)) if exact else _limit_pvalue(d, sample.n, side),
        alternative=_phrase(side, "x", "the null hypothesis"),
        notes=(*notes, *[TIES] * ties, *sample.notes),
    )


def _between_samples(groups: Groups, side: Side) -> HypothesisTest:
    (m, n), order = groups.sizes.tolist(), np.argsort(groups.values)
    ends = np.append(np.diff(groups.values[order]) > 0, True)  # tied values move both functions at once
    from_first = np.cumsum(groups.codes[order] == 0)
    gap = int(_gaps(from_first, np.arange(1, m + n + 1), m, n, side)[ends].max())
    d, exact = gap / (m * n), m * n < 10_000
    first, second = groups.levels if groups.axes else ("x", "y")
    return HypothesisTest(
        method=f"{'Exact' if exact else 'Asymptotic'} two-sample Kolmogorov-Smirnov test",
        data_name=groups.name,
        statistic_name=_STATISTIC_NAMES[side.name],
        statistic=d,
        pvalue=_permutation_pvalue(gap, m, n, ends, side) if exact else _limit_pvalue(d, m * n / (m + n), side),
        alternative=_phrase(side, first, f"that of {second}"),
        notes=(*[TIES] * (not exact and not ends.all()), *groups.notes),
    )


def _gaps(from_first: Any, seen: Any, m: int, n: int, side: Side) -> Any:
    """m·n times the gap between the two empirical functions, after the `seen` smallest values. A whole number."""
    signed = from_first * n - (seen - from_first) * m
    return np.abs(signed) if side.name == "two-sided" else signed if side.name == "greater" else -signed


def _permutation_pvalue(gap: int, m: int, n: int, ends: BoolArray, side: Side) -> float:
    """The chance that dealing the sorted values out at random reaches `gap`, which is exact under ties as well."""
    if m > n:  # the walk is cheaper over the smaller sample
        mirrored = {"less": "greater", "greater": "less"}.get(side.name, side.name)
        return _permutation_pvalue(gap, n, m, ends, Side(mirrored))
    from_first, reached = np.arange(m + 1), 0.0
    chances = (from_first == 0).astype(float)  # of each count so far, without having reached the gap
    for seen, is_end in enumerate(ends):
        moving = chances * (m - from_first) / (m + n - seen)
        chances *= (n - (seen - from_first)) / (m + n - seen)
        chances[1:] += moving[:-1]
        if is_end:
            beyond = _gaps(from_first, seen + 1, m, n, side) >= gap
            reached += chances[beyond].sum()
            chances[beyond] = 0
    return min(float(reached), 1.0)


def _limit_pvalue(d: float, n: float, side: Side) -> float:
    return float(special.kolmogorov(math.sqrt(n) * d)) if side.name == "two-sided" else math.exp(-2 * n * d**2)


def _phrase(side: Side, first: str, other: str) -> str:
    if side.name == "two-sided":
        return "two-sided"
    return f"the CDF of {first} lies {'above' if side.name == 'greater' else 'below'} {other}"
