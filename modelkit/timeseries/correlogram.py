"""Sample autocorrelations and partial autocorrelations."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy import fft

from modelkit.errors import ModelError, check_alpha, check_count, counted
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import critical_value
from modelkit.plots.series import correlogram_spikes
from modelkit.plots.style import one_panel
from modelkit.report.display import Composite, Display
from modelkit.report.layouts import named_values
from modelkit.report.numbers import rounded
from modelkit.timeseries.inputs import read_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FEW_LAGS = 200  # beyond which a Fourier transform is quicker than a sum for each
MOST_PARTIALS = 100_000  # their time grows as the square of the lags


@dataclass(frozen=True, repr=False, eq=False)
class Correlogram(Composite):
    """Correlations by lag: `result[1]` is the one at lag 1, and `np.asarray(result)` has them all."""

    values: "pd.Series[Any]"
    band: float  # white noise stays within ±band with probability 1 − alpha at each lag
    _subject: str

    def to_frame(self) -> pd.DataFrame:
        """The correlations with the band, `lwr` and `upr`, on an index of lags."""
        return self.values.to_frame().assign(lwr=-self.band, upr=self.band)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """A spike at each lag, and the band."""
        figure, ax = one_panel(ax)
        label = "Partial ACF" if self.values.name == "pacf" else "ACF"
        correlogram_spikes(ax, self.values.index.to_numpy(), self.values.to_numpy(), self.band, label, self._subject)
        return figure

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> FloatArray:
        return np.array(self.values, dtype=dtype)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Any:
        return iter(self.values)

    def __getitem__(self, lag: Any) -> Any:
        return self.values.loc[lag]

    def _parts(self) -> list[Display | str]:
        kind = "Partial autocorrelations" if self.values.name == "pacf" else "Autocorrelations"
        table = named_values(map(str, self.values.index), rounded(self.values.to_numpy(), 3), 3)
        return [f"{kind} of series ‘{self._subject}’, by lag", "", table]


def acf(series: Any, lags: int | None = None, *, alpha: float = 0.05) -> Correlogram:
    """The autocorrelations r(h) = Σ (xₜ − x̄)(xₜ₊ₕ − x̄) / Σ (xₜ − x̄)² at lags 0 to `lags`.

    series: numbers in the order of time, with NaN at gaps; or a fit, for its standardised residuals.
    lags: by default 10·log₁₀ n.
    alpha: the band is ±z/√n, with z the normal quantile for 1 − alpha/2.

    >>> acf([1, 2, 3, 4], 2).values.tolist()
    [1.0, 0.25, -0.3]
    """
    values, subject = _series_or_residuals(series)
    correlations = pd.Series(autocorrelations(values, _checked_lags(lags, values, 0)), name="acf")
    return Correlogram(correlations.rename_axis("lag"), _band(values, alpha), subject)


def pacf(series: Any, lags: int | None = None, *, alpha: float = 0.05) -> Correlogram:
    """The partial autocorrelations at lags 1 to `lags`: the last coefficient of each Yule-Walker autoregression.

    The arguments are those of `acf`.
    """
    values, subject = _series_or_residuals(series)
    partials = partial_autocorrelations(autocorrelations(values, _checked_lags(lags, values, 1)))
    index = pd.RangeIndex(1, len(partials) + 1, name="lag")
    return Correlogram(pd.Series(partials, index, name="pacf"), _band(values, alpha), subject)


def lagged_products(values: FloatArray, lags: int) -> FloatArray:
    """Σ xₜxₜ₊ₕ for h = 0, …, lags."""
    n = len(values)
    if lags <= FEW_LAGS:
        return np.array([values[: n - lag] @ values[lag:] for lag in range(lags + 1)])
    size = fft.next_fast_len(n + lags, real=True)
    return np.asarray(fft.irfft(np.abs(fft.rfft(values, size)) ** 2, size)[: lags + 1])


def autocorrelations(values: FloatArray, lags: int) -> FloatArray:
    """With gaps, each sum is over the complete pairs and is divided by their number plus h, as in R; NaN if none."""
    known = ~np.isnan(values)
    centred = np.where(known, values - values[known].mean(), 0)
    gamma = lagged_products(centred / 2.0 ** math.frexp(np.abs(centred).max())[1], lags)  # so that squares fit
    if not known.all():
        pairs = np.round(lagged_products(known.astype(float), lags))
        gamma /= np.where(pairs > 0, pairs + np.arange(lags + 1), np.nan)
    return np.asarray(np.clip(gamma / gamma[0], -1, 1))


def partial_autocorrelations(rho: FloatArray) -> FloatArray:
    """Durbin and Levinson's recursion, from ρ(0) = 1, ρ(1), …"""
    check_count("lags of partial autocorrelations", len(rho) - 1, least=0, most=MOST_PARTIALS)
    ar, partials, variance = np.zeros(0), [], np.float64(1)
    with np.errstate(all="ignore"):
        for k in range(1, len(rho)):
            partial = (rho[k] - ar @ rho[k - 1 : 0 : -1]) / variance
            ar, variance = np.append(ar - partial * ar[::-1], partial), variance * (1 - partial**2)
            partials.append(partial)
    return np.array(partials)


@runtime_checkable
class FittedSeries(Protocol):
    """A fit that has residuals. Its class lives on a higher floor."""

    def residual_series(self) -> FloatArray: ...


def _series_or_residuals(series: object) -> tuple[FloatArray, str]:
    if isinstance(series, FittedSeries):
        values, subject = series.residual_series(), "residuals"
    else:
        read = read_series(series)
        values, subject = read.to_numpy(), "x" if read.name is None else str(read.name)
    known = values[~np.isnan(values)]
    if len(known) < 2:
        raise ModelError(f"The series is too short for correlations: it has {counted(len(known), 'value')}.")
    if np.ptp(known) <= 4 * np.finfo(float).eps * np.abs(known).max():
        raise ModelError("The series is constant, so its correlations are not defined.")
    return values, subject


def _checked_lags(lags: int | None, values: FloatArray, least: int) -> int:
    n = len(values)
    if lags is None:
        return min(int(10 * math.log10(n)), n - 1)
    if (count := check_count("lags", lags, least=least)) >= n:
        raise ModelError(f"lags={count} is too many for a series of {n} values. The most is {n - 1}.")
    return count


def _band(values: FloatArray, alpha: float) -> float:
    return critical_value(check_alpha(alpha), math.inf) / math.sqrt(np.count_nonzero(~np.isnan(values)))
