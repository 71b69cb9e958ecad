"""The ideal bootstrap of a mean or a median: the distribution over all nⁿ resamples, without simulation."""

import itertools
import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, special

from modelkit.analysis.bootstrap.job import Job
from modelkit.analysis.bootstrap.results import BootstrapDistribution
from modelkit.analysis.bootstrap.samples import SampleScheme
from modelkit.errors import ModelError, warn
from modelkit.numerics.arrays import FloatArray
from modelkit.report.display import Display, Paragraph

MEANS = (np.mean, np.nanmean, np.average, pd.Series.mean, statistics.mean, statistics.fmean)
MEDIANS = (np.median, np.nanmedian, pd.Series.median, statistics.median)
MOST_LISTED = 10  # values, up to which all resamples are listed
LONGEST_GRID = 2**23
WIDEST_GAP = 80  # a resample misses this many neighbouring values with a probability below e⁻⁸⁰


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IdealBootstrap(BootstrapDistribution):
    """The limit of the bootstrap as B grows."""

    _sample: FloatArray
    _is_mean: bool

    @property
    def distribution(self) -> "pd.Series[Any]":
        """The probability of each value that the statistic takes."""
        values, probabilities = self._law
        return pd.Series(probabilities, pd.Index(values, name="value", copy=True), name="probability", copy=True)

    @cached_property
    def _law(self) -> tuple[FloatArray, FloatArray]:
        with np.errstate(all="ignore"):
            values, probabilities = (_law_of_mean if self._is_mean else _law_of_median)(self._sample)
        order = np.argsort(values)
        values, probabilities = values[order], probabilities[order]
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-15 * np.abs(values))  # equal but for rounding
        return values[starts], np.add.reduceat(probabilities, starts) / probabilities.sum()

    @cached_property
    def _moments(self) -> tuple[FloatArray, FloatArray]:
        if self._is_mean:  # unbiased, with variance Σ (xᵢ − x̄)² / n²
            return np.zeros(1), np.array([self._sample.std() / math.sqrt(len(self._sample))])
        changes, probabilities = self._law[0] - self._job.estimate, self._law[1]
        bias = probabilities @ changes
        return np.array([bias]), np.array([math.sqrt(probabilities @ (changes - bias) ** 2)])

    def _limits(self, tails: FloatArray, method: str) -> FloatArray:
        if method != "percentile":
            raise ModelError(f"The ideal bootstrap has no {method!r} interval. Leave out kind='exact' to simulate one.")
        values, probabilities = self._law
        return values[None, np.searchsorted(np.cumsum(probabilities), tails - 1e-12)]

    def _values(self, position: int) -> tuple[FloatArray, FloatArray | None]:
        return self._law

    def _parts(self) -> list[Display | str]:
        about = f"The {'mean' if self._is_mean else 'median'} over all resamples. {self._job.scheme.description}"
        warnings = [Paragraph(f"Warning: {message}") for message in self._doubts()]
        return [
            "IDEAL NONPARAMETRIC BOOTSTRAP",
            "",
            Paragraph(about),
            "",
            self._table(),
            *[""] * len(warnings),
            *warnings,
        ]

    def _doubts(self) -> list[str]:
        if self._is_mean:
            return [] if self._sample.std() else self._doubt_about_ties(self._job.estimate[None])
        return self._doubt_about_ties(self._law[0][:, None], self._law[1])


def ideal_bootstrap(scheme: SampleScheme, statistic: Callable[..., Any]) -> IdealBootstrap:
    sample = scheme.samples[0]
    if statistic not in (*MEANS, *MEDIANS) or len(scheme.samples) > 1 or sample.ndim > 1:
        raise ModelError("kind='exact' is for np.mean or np.median of one sample. Leave it out to simulate.")
    if sample.dtype.kind not in "biuf" or np.isinf(values := np.asarray(sample, dtype=float)).any():
        raise ModelError("kind='exact' needs a sample of finite numbers.")
    result = IdealBootstrap(_job=Job.of(scheme, statistic, None), _sample=values, _is_mean=statistic in MEANS)
    for message in result._doubts():
        warn(message)
    return result


def _law_of_median(sample: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The m-th smallest of a resample is at most x if m or more of its n draws are, a binomial event.

    For even n the median averages two neighbours. They are x < y if exactly half of the draws are at most x, with x
    among them, and the other half are at least y, with y among them.
    """
    n, m = len(sample), (len(sample) + 1) // 2
    values, counts = np.unique(sample, return_counts=True)
    edges = np.append(0, np.cumsum(counts))
    at_most, above = special.betainc(m, n - m + 1, edges / n), special.betainc(n - m + 1, m, (n - edges) / n)
    lower_middle = np.where(at_most[1:] < 0.5, np.diff(at_most), -np.diff(above))  # from whichever tail has the digits
    likely = np.flatnonzero(lower_middle > 1e-35)
    if n % 2:
        return values[likely], lower_middle[likely]

    def log_half(outer: Any, inner: Any) -> Any:
        """That m draws all fall among `outer` values, but not all among `inner` of those."""
        return m * np.log(outer / n) + np.log1p(-((inner / outer) ** m))

    log_ways = special.gammaln(n + 1) - 2 * special.gammaln(m + 1)
    log_lower = log_ways + log_half(edges[1:], edges[:-1])[likely, None]
    log_upper = np.append(log_half(n - edges[:-1], n - edges[1:]), -np.inf)
    partners = np.minimum(likely[:, None] + np.arange(1, WIDEST_GAP + 1), len(values))
    apart = np.exp(log_lower + log_upper[partners])
    averages = (values[likely, None] + np.append(values, np.nan)[partners]) / 2
    together = np.maximum(lower_middle[likely] - apart.sum(axis=1), 0)
    return np.append(values[likely], averages[apart > 0]), np.append(together, apart[apart > 0])


def _law_of_mean(sample: FloatArray) -> tuple[FloatArray, FloatArray]:
    """By listing the resamples of a small sample; otherwise as an n-fold convolution on the grid of the decimals."""
    n = len(sample)
    if n <= MOST_LISTED:
        resamples = np.array(list(itertools.combinations_with_replacement(range(n), n)))
        counts = (resamples[:, :, None] == np.arange(n)).sum(axis=1)
        orders = math.factorial(n) / special.factorial(counts).prod(axis=1)
        return counts @ sample / n, orders / n**n
    for decimals in range(10):
        scaled = (sample - sample.min()) * 10**decimals
        if scaled.max() < 2**53 and (np.round(sample, decimals) == sample).all():
            step = int(np.gcd.reduce(np.rint(scaled).astype(int))) or 1
            places = np.rint(scaled / step).astype(int)
            if (length := n * int(places.max()) + 1) <= LONGEST_GRID:
                padded = fft.next_fast_len(length, real=True)
                sums = fft.irfft(fft.rfft(np.bincount(places) / n, padded) ** n, padded)[:length]
                kept = np.flatnonzero(sums > 1e-14)  # the rest is the transform's rounding
                return sample.min() + kept * (step / 10**decimals / n), sums[kept]
            break
    raise ModelError(
        "The mean of this sample takes too many values to list; its bse, bias and method='normal' are still exact. "
        "For the distribution, round the data, or leave out kind='exact' to simulate."
    )
