"""The linear program of quantile regression, and its vertices.

A vertex is a plane through p rows. Two kinds of tie are broken symbolically, as if by infinitely small amounts:
further rows on the plane take sides by a random nudge to y, and of several minimisers the one with the least tilt'β
is chosen. The nudge has no effect on the answer; the tilt makes it independent of the order of the rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, row_blocks

RUN = 256


@dataclass(frozen=True)
class Vertex:
    basis: IntArray  # the rows that the plane passes through
    coef: FloatArray
    nudge_coef: FloatArray  # the plane through the nudges of the same rows
    noise: float  # the rounding error of xᵢ'β is below noise·‖xᵢ‖
    flat: bool = False  # the loss is level along an edge, so there may be other minimisers
    optimal: bool = False


@dataclass(frozen=True)
class CheckLossProblem:
    """Minimise Σ wᵢ·ρ(yᵢ − xᵢ'β). X has full rank and is well conditioned, and the weights are positive."""

    X: FloatArray
    y: FloatArray
    weights: FloatArray
    nudge: FloatArray
    norms: FloatArray  # ‖xᵢ‖
    tilt: FloatArray

    @staticmethod
    def of(X: FloatArray, y: FloatArray, weights: FloatArray, tilt: FloatArray | None = None) -> "CheckLossProblem":
        """Without a tilt, the lowest of several minimisers is chosen."""
        nudge = np.random.default_rng(0).uniform(-1, 1, len(y))
        norms = np.sqrt(np.einsum("ij,ij->i", X, X))
        return CheckLossProblem(X, y, weights, nudge, np.maximum(norms, 1e-100), weights @ X if tilt is None else tilt)

    def take(self, rows: IntArray, weights: FloatArray | None = None) -> "CheckLossProblem":
        """Some rows, perhaps with other weights."""
        weights = self.weights[rows] if weights is None else weights
        X = np.asfortranarray(self.X[rows])
        return replace(self, X=X, y=self.y[rows], weights=weights, nudge=self.nudge[rows], norms=self.norms[rows])

    def residuals(self, vertex: Vertex) -> FloatArray:
        """y − Xβ, exactly zero for the rows on the plane."""
        residuals = self.X @ vertex.coef
        for rows in row_blocks(len(residuals), width=4):  # in place and in the cache
            block = np.subtract(self.y[rows], residuals[rows], out=residuals[rows])
            block[np.abs(block) <= vertex.noise * self.norms[rows]] = 0
        return residuals

    def nudged_residuals(self, vertex: Vertex, rows: IntArray) -> FloatArray:
        return self.nudge[rows] - self.X[rows] @ vertex.nudge_coef

    def below(self, vertex: Vertex, residuals: FloatArray) -> BoolArray:
        """Which rows lie below the plane."""
        below, tied = residuals < 0, np.flatnonzero(residuals == 0)
        below[tied] = self.nudged_residuals(vertex, tied) < 0
        return below

    def total(self, factors: FloatArray) -> FloatArray:
        """Σ factorᵢ·xᵢ, added in short runs: a tie in the loss must show through the rounding of a million terms."""
        runs, p = len(factors) // RUN, self.X.shape[1]
        end = runs * RUN
        sums = factors[:end].reshape(runs, 1, RUN) @ self.X[:end].reshape(runs, RUN, p)
        return np.asarray(np.asfortranarray(sums[:, 0]).sum(axis=0) + factors[end:] @ self.X[end:])


def check_loss(residuals: FloatArray, tau: float) -> FloatArray:
    """ρ(r) = r·(τ − 1[r < 0])"""
    return residuals * (tau - (residuals < 0))


def typical_size(residuals: FloatArray) -> float:
    """The median size of the residuals that are not zero, from a few thousand of them; 1 if all are zero."""
    sizes = np.abs(residuals[residuals != 0])
    sizes = np.sort(sizes[:: max(len(sizes) // 2000, 1)])
    return float(sizes[len(sizes) // 2]) if len(sizes) else 1.0
