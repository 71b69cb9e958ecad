"""The orders of a seasonal ARIMA model, and its polynomials."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from modelkit.numerics.arma import invertible, stationary, to_free, to_partials, with_leading_one
from modelkit.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Order:
    """φ(B) Φ(Bˢ) (1 − B)ᵈ (1 − Bˢ)ᴰ xₜ = θ(B) Θ(Bˢ) eₜ. Coefficients stand in R's order: φ, θ, Φ, Θ."""

    p: int = 0
    d: int = 0
    q: int = 0
    P: int = 0
    D: int = 0
    Q: int = 0
    period: int = 1

    def __str__(self) -> str:
        seasonal = f"({self.P},{self.D},{self.Q})[{self.period}]" if self.is_seasonal else ""
        return f"ARIMA({self.p},{self.d},{self.q}){seasonal}"

    @property
    def is_seasonal(self) -> bool:
        return self.P + self.D + self.Q > 0

    @property
    def count(self) -> int:
        """The number of coefficients."""
        return self.p + self.q + self.P + self.Q

    @property
    def lost(self) -> int:
        """The number of values that differencing uses up."""
        return self.d + self.D * self.period

    @property
    def reach(self) -> int:
        """The longest lag that has a coefficient."""
        return max(self.p + self.P * self.period, self.q + self.Q * self.period)

    @property
    def names(self) -> list[str]:
        counts = {"ar": self.p, "ma": self.q, "sar": self.P, "sma": self.Q}
        return [f"{kind}{lag + 1}" for kind, count in counts.items() for lag in range(count)]

    def differencing(self) -> FloatArray:
        """The δ in (1 − B)ᵈ (1 − Bˢ)ᴰ = 1 − δ₁B − δ₂B² − …"""
        product: FloatArray = np.zeros(0)
        for lag in [1] * self.d + [self.period] * self.D:
            product = _product(product, np.array([-1.0]), lag)
        return -product

    def split(self, coef: FloatArray) -> list[FloatArray]:
        """φ, θ, Φ and Θ."""
        first, second, third, fourth = accumulate((self.p, self.q, self.P, self.Q))
        return [coef[:first], coef[first:second], coef[second:third], coef[third:fourth]]

    def multiplied_out(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The same process as an ARMA model without a seasonal part."""
        return multiplied_out(self.split(coef), self.period)

    def from_free(self, free: FloatArray) -> FloatArray:
        """Stationary and invertible coefficients from any numbers, by way of partial autocorrelations."""
        ar, ma, seasonal_ar, seasonal_ma = self.split(free)
        return np.concatenate([stationary(ar), invertible(ma), stationary(seasonal_ar), invertible(seasonal_ma)])

    def to_free(self, coef: FloatArray) -> FloatArray:
        """A start near these coefficients."""
        parts = self.split(coef)
        return np.append(to_free(*parts[:2]), to_free(*parts[2:]))

    def from_half_free(self, point: FloatArray) -> FloatArray:
        """Coefficients from free numbers for φ and Φ, and θ and Θ themselves."""
        ar, ma, seasonal_ar, seasonal_ma = self.split(point)
        return np.concatenate([stationary(ar), ma, stationary(seasonal_ar), seasonal_ma])

    def to_half_free(self, coef: FloatArray) -> FloatArray:
        ar, ma, seasonal_ar, seasonal_ma = self.split(coef)
        return np.concatenate([np.arctanh(to_partials(ar)), ma, np.arctanh(to_partials(seasonal_ar)), seasonal_ma])

    def nearest_roots(self, coef: FloatArray) -> tuple[float, float]:
        """The least modulus of a root of φ or Φ, and of θ or Θ; a seasonal one as a polynomial in Bˢ."""
        ar, ma, seasonal_ar, seasonal_ma = self.split(coef)
        return min(map(_nearest_root, (-ar, -seasonal_ar))), min(map(_nearest_root, (ma, seasonal_ma)))


def multiplied_out(parts: list[FloatArray], period: int) -> tuple[FloatArray, FloatArray]:
    ar, ma, seasonal_ar, seasonal_ma = parts
    return -_product(-ar, -seasonal_ar, period), _product(ma, seasonal_ma, period)


def _product(plain: FloatArray, seasonal: FloatArray, period: int) -> FloatArray:
    """(1 + a₁z + …)(1 + b₁zˢ + …) without its leading 1."""
    if not len(seasonal):
        return plain
    spread = np.zeros(len(seasonal) * period + 1)
    spread[::period] = with_leading_one(seasonal)
    return np.convolve(with_leading_one(plain), spread)[1:]


def _nearest_root(coefficients: FloatArray) -> float:
    reciprocal = float(np.abs(np.roots(with_leading_one(coefficients))).max(initial=0))
    return 1 / reciprocal if reciprocal else np.inf
