"""The kernels, each scaled to a standard deviation of 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from modelkit.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Kernel:
    shape: Callable[[FloatArray], FloatArray]  # K(u) within the reach
    reach: float  # K is 0 beyond it
    roughness: float  # ‖K‖² = ∫ K²
    bins: int = 200  # to a bandwidth, when sums are binned
    # What linear binning and linear interpolation together can cost one term, as a share of K(0). With δ = 1/bins it
    # is δ²/4·max|K''|, and δ/2 times the jump in K' where there is a kink.
    binning_error: float = 0.0

    def __call__(self, u: FloatArray) -> FloatArray:
        return np.where(np.abs(u) < self.reach, self.shape(u), 0)


def _gaussian(u: FloatArray) -> FloatArray:
    return np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)


def _epanechnikov(u: FloatArray) -> FloatArray:
    return 3 / 4 * (1 - u**2 / 5) / math.sqrt(5)


def _triangular(u: FloatArray) -> FloatArray:
    return (1 - np.abs(u) / math.sqrt(6)) / math.sqrt(6)


def _rectangular(u: FloatArray) -> FloatArray:
    return np.full(u.shape, 1 / (2 * math.sqrt(3)))


def _biweight(u: FloatArray) -> FloatArray:
    return 15 / 16 * (1 - u**2 / 7) ** 2 / math.sqrt(7)


KERNELS = {
    "gaussian": Kernel(_gaussian, 37.5, 1 / (2 * math.sqrt(math.pi)), bins=50, binning_error=1e-4),  # then underflow
    "epanechnikov": Kernel(_epanechnikov, math.sqrt(5), 3 / (5 * math.sqrt(5)), binning_error=2.3e-3),
    "triangular": Kernel(_triangular, math.sqrt(6), 2 / (3 * math.sqrt(6)), binning_error=2.1e-3),
    "rectangular": Kernel(_rectangular, math.sqrt(3), 1 / (2 * math.sqrt(3))),  # a count, and so never binned
    "biweight": Kernel(_biweight, math.sqrt(7), 5 / (7 * math.sqrt(7)), bins=60, binning_error=1e-4),
}
