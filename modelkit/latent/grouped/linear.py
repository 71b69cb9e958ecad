"""The likelihood of y = Xβ + Zb + ε, where Var y = σ²V and V = W⁻¹ + ZΨZ':

    −2 log L = log|V| + r'V⁻¹r/σ² + m·log(2πσ²),    with r = y − Xβ and m = n.

REML adds log|X'V⁻¹X|, and has m = n − p. Since log|V| = log|H| − log|W| and V⁻¹ = W − WZΣZ'W, the rows are needed only
once, for their cross-products.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from modelkit.latent.grouped.effects import Effects, Root, Stacks
from modelkit.latent.grouped.elimination import EffectsFactor, Pattern
from modelkit.numerics.aliasing import triangular_inverse
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.optimise import jacobian

CANCELLATION = 1e-5  # if the effects leave a smaller share of a sum of squares, it is taken from the rows

# From the errors' parameters and some columns, to the whitened columns and the log determinant of their covariance
Whitening: TypeAlias = Callable[[FloatArray, FloatArray], tuple[FloatArray, float]]


@dataclass(frozen=True, eq=False)
class WhiteRows:
    """Rows whose errors are independent with equal variances, and their cross-products."""

    effects: Effects
    columns: FloatArray  # a row for each column of X, and one for y
    log_det: float  # of the errors' covariance before they were whitened

    @cached_property
    def products(self) -> Stacks:
        return self.effects.products(None)

    @cached_property
    def cross(self) -> FloatArray:
        return self.effects.transpose_times(self.columns)

    @cached_property
    def gram(self) -> FloatArray:
        if len(self.columns) > 6:
            return self.columns @ self.columns.T
        return np.array([self.columns @ column for column in self.columns])  # BLAS is slow on so thin a product


@dataclass(frozen=True, eq=False)
class LinearMixed:
    """The likelihood, maximised over β and σ. Its other parameters are those of the `whitening`, if there is one.

    If it is not `profiled`, β and log σ follow them. X and y should be orthogonal columns of about unit size.
    """

    effects: Effects
    pattern: Pattern
    columns: FloatArray  # a row for each column of X, and one for y
    restricted: bool
    weights: FloatArray | None = None
    whitening: Whitening | None = None  # it may mix rows only if they share all their groups
    start: FloatArray = field(default_factory=lambda: np.zeros(0))  # of the whitening's parameters
    profiled: bool = True

    @property
    def rank(self) -> int:
        return len(self.columns) - 1

    @cached_property
    def df(self) -> int:
        n = self.columns.shape[1] if self.weights is None else int(np.count_nonzero(self.weights))
        return n - self.restricted * self.rank

    @cached_property
    def units(self) -> FloatArray:
        return self.effects.typical_errors(self._weighted.products)

    @property
    def first_guess(self) -> FloatArray:
        """The method of moments: the Var y that is nearest to yy'. In a balanced design, that is nearly the maximum."""
        rows, effects = self._weighted, self.effects
        seen = np.append(
            np.tensordot(effects.directions, effects.outer(rows.cross[-1], rows.cross[-1])), rows.gram[-1, -1]
        )
        *entries, scale = np.linalg.lstsq(effects.covariance_products(rows.products, self.df), seen)[0]
        return effects.factor_of(np.tensordot(entries, effects.directions, 1) / max(scale, 0.01 * seen[-1] / self.df))

    @property
    def ranges(self) -> FloatArray:
        start = self.start if self.profiled else np.append(self.start, np.zeros(self.rank + 1))
        reach = np.where(np.arange(len(start)) < len(self.start), 20, np.inf)
        return np.array([start, -reach, reach])

    @cached_property
    def _weighted(self) -> WhiteRows:
        if self.weights is None:
            return WhiteRows(self.effects, self.columns, 0.0)
        roots, log_det = np.sqrt(self.weights), -float(np.log(self.weights[self.weights > 0]).sum())
        return WhiteRows(self.effects.with_values(self.effects.values * roots), self.columns * roots, log_det)

    def rows(self, free: FloatArray) -> WhiteRows:
        rows = self._weighted
        if self.whitening is None:
            return rows
        white, log_det = self.whitening(free, np.vstack([rows.columns, rows.effects.values]).T)
        if not np.isfinite(log_det + white.sum()):
            raise np.linalg.LinAlgError("the covariance of the errors is singular")
        columns, values = np.split(np.ascontiguousarray(white.T), [len(rows.columns)])
        return WhiteRows(self.effects.with_values(values), columns, rows.log_det + log_det)

    def at(self, root: Root, other: FloatArray, near: "LinearPoint | None" = None) -> "LinearPoint":
        free = other[: len(self.start)]
        is_same = near is not None and near.model is self and np.array_equal(near.other[: len(free)], free)
        rows = near.rows if near is not None and is_same else self.rows(free)
        return LinearPoint(self, rows, root, other)


class LinearPoint:
    """−log L at one Ψ, with the estimates that go with it."""

    def __init__(self, model: LinearMixed, rows: WhiteRows, root: Root, other: FloatArray) -> None:
        self.model, self.rows, self.root, self.other = model, rows, root, other
        effects, rank = rows.effects, model.rank
        self.factor = EffectsFactor(effects, model.pattern, rows.products, root)
        pulls = effects.mixed(root.matrix.T, rows.cross)
        self.modes = self.factor.solve(pulls)  # u, if each column were the response
        self.gram = rows.gram - pulls @ self.modes.T  # [X y]'V⁻¹[X y]
        if (np.diag(self.gram) < CANCELLATION * np.diag(rows.gram)).any():
            left = rows.columns - effects.times(effects.mixed(root.matrix, self.modes))
            self.gram = left @ left.T + self.modes @ self.modes.T
        self.unscaled_root, log_det = cholesky_inverse(self.gram[:rank, :rank])  # of (X'V⁻¹X)⁻¹
        best = self.unscaled_root @ (self.unscaled_root.T @ self.gram[:rank, rank])
        self.coef = best if model.profiled else other[len(model.start) : -1]
        self._mix = np.append(-self.coef, 1)
        self.u = self._mix @ self.modes
        self.squares = float(self._mix @ self.gram @ self._mix)
        if self.squares < CANCELLATION * self.gram[rank, rank]:
            left = self._mix @ rows.columns - effects.times(effects.mixed(root.matrix, self.u))
            self.squares = float(left @ left + self.u @ self.u)
        if not self.squares > 0:
            raise np.linalg.LinAlgError("the fit is exact")
        self.scale = self.squares / model.df if model.profiled else float(np.exp(2 * other[-1]))
        log_dets = self.factor.log_det + rows.log_det + model.restricted * log_det
        self.value = float(log_dets + self.squares / self.scale + model.df * np.log(2 * math.pi * self.scale)) / 2

    @cached_property
    def fixed_modes(self) -> FloatArray:
        """The modes of columns that span X and are orthonormal under V⁻¹."""
        return np.asarray(self.unscaled_root.T @ self.modes[:-1])

    @cached_property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        effects, expected = self.rows.effects, self.factor.hat
        if self.model.restricted:
            expected = expected - effects.outer(self.fixed_modes, self.fixed_modes)
        return expected, effects.outer(self.u, self.u) / self.scale

    @cached_property
    def slope(self) -> FloatArray:
        return self.root.unscaled(np.subtract(*self.moments)) / 2

    @cached_property
    def other_slope(self) -> FloatArray:
        free, held = np.split(self.other, [len(self.model.start)])
        slopes = jacobian(lambda x: self.model.at(self.root, np.append(x, held)).value, free) if len(free) else free
        if self.model.profiled:
            return slopes
        by_coef = -(self.gram[:-1] @ self._mix) / self.scale
        return np.concatenate([slopes, by_coef, [self.model.df - self.squares / self.scale]])

    def projected(self, vectors: FloatArray, restricted: bool = True) -> FloatArray:
        """v'Z'PZw for all pairs of vectors, where P = V⁻¹ − V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹, or just V⁻¹ if not `restricted`."""
        effects = self.rows.effects
        products = vectors @ self.factor.discounted(effects.apply(self.rows.products, vectors)).T
        along_fixed = effects.mixed(self.root.inverse, vectors) @ self.fixed_modes.T
        return np.asarray((products + products.T) / 2 - restricted * along_fixed @ along_fixed.T)

    def information(self, changes: FloatArray) -> FloatArray:
        """The average of the observed and the expected information, in which the traces cancel (Gilmour, 1995)."""
        effects, count = self.rows.effects, len(changes)
        moves = effects.mixed(changes @ self.root.inverse.T, self.u)  # Z times these is dV·Py
        information = np.full((count + len(self.other),) * 2, np.nan)
        information[:count, :count] = self.projected(moves) / (2 * self.scale)
        if self.model.profiled:  # σ follows Ψ
            gains = moves @ effects.mixed(self.root.inverse.T, self.u) / self.scale
            information[:count, :count] -= np.outer(gains, gains) / (2 * self.model.df)
        return information


def cholesky_inverse(matrix: FloatArray) -> tuple[FloatArray, float]:
    """R with RR' = matrix⁻¹, and log|matrix|."""
    triangle, failed = lapack.dpotrf(matrix) if matrix.size else (matrix, 0)
    if failed:
        raise np.linalg.LinAlgError("the information about the coefficients is not positive definite")
    return triangular_inverse(triangle), 2 * float(np.log(np.diag(triangle)).sum())
