"""An ARMA process with given coefficients: its moments, and draws from it.

Signs are R's: xₜ = φ₁xₜ₋₁ + … + eₜ + θ₁eₜ₋₁ + …, with `ar` the φ and `ma` the θ.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_count, check_flag, check_number
from modelkit.numerics import arma
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.runtime import Seed, generator
from modelkit.timeseries.correlogram import partial_autocorrelations
from modelkit.timeseries.inputs import read_coefficients


def arma_autocovariances(ar: ArrayLike = (), ma: ArrayLike = (), lags: int = 10, *, sd: float = 1) -> "pd.Series[Any]":
    """γ(0), …, γ(lags) of the stationary process whose eₜ have the standard deviation `sd`.

    >>> arma_autocovariances(ma=[0.5], lags=2, sd=2).tolist()
    [5.0, 2.0, 0.0]
    """
    phi, theta, count = _read(ar, ma, "lags", lags, stationary=True)
    return _by_lag(check_number("sd", sd, above=0, below=1e150) ** 2 * arma.autocovariances(phi, theta, count), "gamma")


def arma_acf(ar: ArrayLike = (), ma: ArrayLike = (), lags: int = 10, *, partial: bool = False) -> "pd.Series[Any]":
    """The autocorrelations at lags 0 to `lags`; with `partial`, the partial autocorrelations from lag 1.

    >>> arma_acf(ar=[0.5], lags=3).round(3).tolist()
    [1.0, 0.5, 0.25, 0.125]
    """
    gamma = arma_autocovariances(ar, ma, lags).to_numpy()
    if check_flag("partial", partial):
        return _by_lag(partial_autocorrelations(gamma / gamma[0]), "pacf", first=1)
    return _by_lag(gamma / gamma[0], "acf")


def psi_weights(ar: ArrayLike = (), ma: ArrayLike = (), lags: int = 10) -> "pd.Series[Any]":
    """ψ₀ = 1, ψ₁, …, ψ_lags in xₜ = Σ ψⱼeₜ₋ⱼ: the effect of one shock. The process need not be stationary.

    >>> psi_weights(ar=[1], ma=[-0.5], lags=3).tolist()
    [1.0, 0.5, 0.5, 0.5]
    """
    return _by_lag(arma.psi_weights(*_read(ar, ma, "lags", lags, stationary=False)), "psi")


def simulate_arma(
    n: int, ar: ArrayLike = (), ma: ArrayLike = (), *, sd: float = 1, mean: float = 0, seed: Seed = None
) -> "pd.Series[Any]":
    """`n` values of the Gaussian process. They have its stationary law from the first on, so there is no burn-in.

    sd: the standard deviation of eₜ. For a series that needs differencing, take the `cumsum()` of the result.
    """
    phi, theta, count = _read(ar, ma, "n", check_count("n", n), stationary=True)
    level, spread = check_number("mean", mean), check_number("sd", sd, above=0)
    try:
        return pd.Series(level + spread * arma.colour(phi, theta, generator(seed).standard_normal(count)), name="x")
    except np.linalg.LinAlgError:
        raise ModelError("The roots of ar and ma lie too near the unit circle to simulate from.") from None


def _read(ar: ArrayLike, ma: ArrayLike, name: str, length: int, stationary: bool) -> tuple[FloatArray, FloatArray, int]:
    phi, theta = read_coefficients("ar", ar), read_coefficients("ma", ma)
    count, depth = check_count(name, length, least=0), len(phi) + len(theta) + 2
    require_memory(2 * (count + depth) * depth, f"{name}={count:,}", "Ask for fewer.")
    if stationary and not arma.is_stationary(phi * (1 + 1e-12)):  # a unit root must not pass by rounding
        raise ModelError(
            f"ar={phi.tolist()!r:.60} is not stationary: its polynomial has a root on or inside the unit circle. "
            "Give the coefficients of x[t] = ar1*x[t-1] + ar2*x[t-2] + ..., without a leading 1."
        )
    return phi, theta, count


def _by_lag(values: FloatArray, name: str, first: int = 0) -> "pd.Series[Any]":
    return pd.Series(values, pd.RangeIndex(first, first + len(values), name="lag"), name=name)
