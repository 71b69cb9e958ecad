"""The five correlation functions, as gstat defines them.

Each takes `psill`, `range`, `nugget` and `anisotropy=(angle, ratio)`. A parameter that is given is held fixed, and
one that is left out is estimated.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from modelkit.errors import ModelError, check_choice
from modelkit.numerics.arrays import FloatArray
from modelkit.spatial.covariances import PRACTICAL_CORRELATION, CovarianceModel, KappaLimits, Shape
from modelkit.spatial.sites import Lags

_DECAY = -math.log(PRACTICAL_CORRELATION)


@dataclass(frozen=True, kw_only=True, repr=False)
class Exponential(Shape):
    """ρ(u) = exp(−u), with u = distance / range: a rough surface. The practical range is 3.00 ranges.

    >>> Exponential(psill=1, range=2, nugget=0.5).semivariance([0, 2]).round(4).tolist()
    [0.0, 1.1321]
    """

    _name, _is_smooth = "exponential", False

    def _correlation(self, u: FloatArray) -> FloatArray:
        return np.exp(-u)

    def _range_slope(self, u: FloatArray, covariance: FloatArray) -> FloatArray:
        return u * covariance

    def _practical_factor(self) -> float:
        return _DECAY


@dataclass(frozen=True, kw_only=True, repr=False)
class Gaussian(Shape):
    """ρ(u) = exp(−u²), with u = distance / range: a very smooth surface. The practical range is 1.73 ranges."""

    _name = "Gaussian"

    def _correlation(self, u: FloatArray) -> FloatArray:
        return np.exp(-u * u)

    def _range_slope(self, u: FloatArray, covariance: FloatArray) -> FloatArray:
        return 2 * u * u * covariance

    def _practical_factor(self) -> float:
        return math.sqrt(_DECAY)


@dataclass(frozen=True, kw_only=True, repr=False)
class Spherical(Shape):
    """ρ(u) = 1 − 1.5u + 0.5u³ up to u = distance / range = 1, and 0 beyond."""

    _name, _is_smooth, _has_local_optima = "spherical", False, True

    def _correlation(self, u: FloatArray) -> FloatArray:
        u = np.minimum(u, 1)
        return 1 - u * (1.5 - 0.5 * u * u)

    def _range_slope(self, u: FloatArray, covariance: FloatArray) -> FloatArray:
        u = np.minimum(u, 1)
        return 1.5 * self.field_variance * u * (1 - u * u)

    def _practical_factor(self) -> float:
        return 1.0


@dataclass(frozen=True, kw_only=True, repr=False)
class PoweredExponential(Shape):
    """ρ(u) = exp(−u^κ), with u = distance / range and 0 < `kappa` ≤ 2."""

    kappa: float | None = None

    _name, _kappa_limits = "powered exponential", KappaLimits(search=(0.1, 2), largest=2)

    def _correlation(self, u: FloatArray) -> FloatArray:
        return np.asarray(np.exp(-(u**self._kappa)))

    def _range_slope(self, u: FloatArray, covariance: FloatArray) -> FloatArray:
        return np.asarray(self._kappa * u**self._kappa * covariance)

    def _own_slope(self, name: str, lags: Lags, covariance: FloatArray) -> FloatArray:
        if name != "kappa":
            return super()._own_slope(name, lags, covariance)
        power = self._scaled(lags) ** self._kappa
        return np.asarray(-special.xlogy(power, power) * covariance)

    def _practical_factor(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.power(_DECAY, 1 / self._kappa))


@dataclass(frozen=True, kw_only=True, repr=False)
class Matern(Shape):
    """ρ(u) = u^κ·K_κ(u) / (2^(κ−1)·Γ(κ)), with u = distance / range and 0 < `kappa` ≤ 50.

    κ = 0.5 is the exponential shape; the surface has ⌈κ⌉ − 1 derivatives.
    """

    kappa: float | None = None

    _name, _kappa_limits = "Matérn", KappaLimits(search=(0.05, 20), largest=50)

    @cached_property
    def _polynomial(self) -> FloatArray | None:
        """At κ = m + ½, ρ(u) is exp(−u) times a polynomial of degree m; its coefficients, the highest first."""
        m = int(self._kappa)
        if self._kappa != m + 0.5 or m > 10:
            return None
        return np.array([2**k * math.comb(m, k) / math.perm(2 * m, k) for k in reversed(range(m + 1))])

    @cached_property
    def _table(self) -> "_BesselTable":
        return _BesselTable(self._kappa)

    def _correlation(self, u: FloatArray) -> FloatArray:
        if self._polynomial is None:
            return self._table.at(u)
        return np.asarray(np.polyval(self._polynomial, u) * np.exp(-u))

    def _range_slope(self, u: FloatArray, covariance: FloatArray) -> FloatArray:
        if self._polynomial is None:
            return self.field_variance * self._table.at(u, slope=True)
        less_derivative = np.polysub(self._polynomial, np.polyder(self._polynomial))
        return np.asarray(self.field_variance * u * np.polyval(less_derivative, u) * np.exp(-u))

    @cached_property
    def _nearby(self) -> "tuple[Matern, Matern]":
        return replace(self, kappa=self._kappa * math.exp(-1e-4)), replace(self, kappa=self._kappa * math.exp(1e-4))

    def _own_slope(self, name: str, lags: Lags, covariance: FloatArray) -> FloatArray:
        if name != "kappa":
            return super()._own_slope(name, lags, covariance)
        below, above = self._nearby  # a Bessel function's derivative by its order has no closed form
        return (above._own_covariance(lags) - below._own_covariance(lags)) / 2e-4

    def _practical_factor(self) -> float:
        def excess(log_u: float) -> float:
            return float(_bessel_term(self._kappa, self._kappa, np.exp([log_u]))[0]) - PRACTICAL_CORRELATION

        lowest = -700 if self._kappa < 0.5 else 0
        return math.exp(optimize.brentq(excess, lowest, 5)) if excess(lowest) > 0 else 0.0


def _bessel_term(kappa: float, order: float, u: FloatArray) -> FloatArray:
    """u^(2κ − order)·K_order(u) / (2^(κ−1)·Γ(κ)): at order κ this is ρ(u), and at order κ − 1 it is −u·ρ'(u)."""
    with np.errstate(all="ignore"):
        log_factor = (2 * kappa - order) * np.log(u) - u - (kappa - 1) * math.log(2) - math.lgamma(kappa)
        bessel = special.kve(order, np.minimum(u, 1e4))  # it overflows near 0, where the limit is known
        return np.where(np.isfinite(bessel), np.exp(log_factor + np.log(bessel)), float(order == kappa))


class _BesselTable:
    """The Matérn correlation as piecewise cubics in log u, good to 1e-12. The Bessel function itself is slow."""

    FIRST, LAST, STEP = -11, 5, 1 / 512  # few pairs lie closer, and those are computed directly; beyond, ρ < 1e-30
    FEW = 1000  # values, which do not repay the table

    def __init__(self, kappa: float) -> None:
        self.kappa = kappa

    @cached_property
    def _cubics(self) -> FloatArray:
        u, kappa = np.exp(np.arange(self.FIRST, self.LAST, self.STEP)), self.kappa
        rho, slope = _bessel_term(kappa, kappa, u), -self.STEP * _bessel_term(kappa, kappa - 1, u)
        rise, before, after = np.diff(rho), slope[:-1], slope[1:]
        return np.array([rho[:-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise])

    def at(self, u: FloatArray, slope: bool = False) -> FloatArray:
        """ρ(u), or with `slope` −u·ρ'(u)."""
        if u.size < self.FEW:
            return _bessel_term(self.kappa, self.kappa - slope, u)
        position = (np.log(np.maximum(u, 1e-300)) - self.FIRST) / self.STEP
        close, position = position < 0, np.clip(position, 0, self._cubics.shape[1] - 1)
        piece = position.astype(np.intp)
        (a, b, c, d), t = np.take(self._cubics, piece, axis=1), position - piece
        values: FloatArray = (b + t * (2 * c + 3 * t * d)) / -self.STEP if slope else a + t * (b + t * (c + t * d))
        values[close] = _bessel_term(self.kappa, self.kappa - slope, u[close])
        return values


SHAPES: dict[str, type[Shape]] = {
    "exponential": Exponential,
    "gaussian": Gaussian,
    "spherical": Spherical,
    "matern": Matern,
    "powered_exponential": PoweredExponential,
}


def as_covariance(option: str, value: object) -> CovarianceModel:
    """A model, or the shape that a name stands for, with everything to be estimated."""
    if isinstance(value, CovarianceModel):
        return value
    if isinstance(value, type) and value in SHAPES.values():
        raise ModelError(f"{option} must be a model and not its class. Add the brackets: {value.__name__}().")
    spelt = "powered_exponential" if str(value).lower() == "poweredexponential" else value
    return SHAPES[check_choice(option, spelt, SHAPES)]()
