"""Piecewise polynomials that continue as straight lines. Every spline in one variable is evaluated in this form."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from modelkit.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Pieces:
    """From breaks[i] to breaks[i + 1], function j is Σₚ coef[i, p, j]·(x − breaks[i])ᵖ."""

    breaks: FloatArray
    coef: FloatArray

    @staticmethod
    def from_derivatives(
        breaks: FloatArray, degree: int, derivative: Callable[[FloatArray, int], FloatArray]
    ) -> "Pieces":
        """`derivative(x, p)` is the p-th derivative of all the functions, from the right."""
        taylor = [derivative(breaks[:-1], power) / math.factorial(power) for power in range(degree + 1)]
        return Pieces(breaks, np.stack(taylor, axis=1))

    def __call__(self, x: FloatArray) -> FloatArray:
        count, order, _ = self.coef.shape
        inside = np.clip(x, self.breaks[0], self.breaks[-1])
        piece = np.searchsorted(self.breaks[1:-1], inside, side="right")
        distance, beyond = inside - self.breaks[piece], x - inside
        powers, columns = np.ones((len(x), order)), np.empty((len(x), order), dtype=np.intp)
        columns[:, 0], lower = piece * order, np.ones(len(x))
        for power in range(1, order):
            powers[:, power] = lower * (distance + power * beyond)  # tᵖ, continued along its tangent
            columns[:, power] = columns[:, 0] + power
            lower *= distance
        starts = np.arange(0, powers.size + 1, order)
        local = sparse.csr_array((powers.ravel(), columns.ravel(), starts), shape=(len(x), count * order))
        return np.asarray(local @ self.coef.reshape(count * order, -1))

    def curvature_root(self) -> FloatArray:
        """For cubics, R with ‖Rβ‖² = ∫f″². f″ is linear on each piece, so its mean and slope give the integral."""
        lengths = np.diff(self.breaks)[:, None]
        mean, slope = 2 * self.coef[:, 2] + 3 * self.coef[:, 3] * lengths, 6 * self.coef[:, 3]
        return np.vstack([mean * np.sqrt(lengths), slope * np.sqrt(lengths**3 / 12)])
