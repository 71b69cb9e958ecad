"""Split a linear model into error strata: in each, the projected response is regressed on the projected columns."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from modelkit.errors import warn
from modelkit.estimators.aov.error_model import error_projections
from modelkit.formula.columns import INTERCEPT
from modelkit.numerics.aliasing import TOLERANCE, drop_aliased, triangular_inverse
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.results.linear import LinearResults

ABSENT = 1e-6  # a column of length 1 that has less than this in a stratum is not estimated there


@dataclass(frozen=True)
class Stratum:
    name: str
    columns: IntArray  # those of the model matrix that are estimated here
    effects: FloatArray  # their squares are the sequential sums of squares
    coef: FloatArray
    unscaled: Covariance
    df_resid: int
    rss: float

    @property
    def scale(self) -> float:
        return self.rss / self.df_resid if self.df_resid else math.nan


def analyse_strata(pooled: LinearResults) -> tuple[tuple[Stratum, ...], FloatArray]:
    """The strata of a fit that has ignored them, and the residuals of the lowest one that has any."""
    design, kept = pooled.design, np.flatnonzero(~pooled._aliased)
    require_memory(6 * design.n * (len(kept) + 1), "A fit with Error()", "Use fewer terms or levels.")
    projections = error_projections(design)
    matrix, y = design.matrix.select(~pooled._aliased), design.y_less_offset
    centred = INTERCEPT in projections  # then only the first stratum knows the origins
    basis, triangle = linalg.qr(matrix.to_array(centred=centred), mode="economic", overwrite_a=True)
    remainder = np.column_stack([basis, y - y.mean() if centred else y])

    strata, rank = [], 0
    residuals: FloatArray = np.zeros(design.n)
    for name, projection in [*projections.items(), ("Within", None)]:
        dimension = (projection.rank if projection else design.n) - rank
        if not dimension:
            continue
        part = projection(remainder) if projection else remainder
        remainder, rank = remainder - part, rank + dimension
        if name == INTERCEPT:
            continue
        stratum, left = _regress(name, part, dimension, triangle, kept)
        strata.append(stratum)
        residuals = left if stratum.df_resid else residuals
        if not stratum.df_resid:
            warn(f"The stratum {name} has no residual degrees of freedom, so its terms cannot be tested.")
    return tuple(strata), residuals


def _regress(
    name: str, part: FloatArray, dimension: int, triangle: FloatArray, columns: IntArray
) -> tuple[Stratum, FloatArray]:
    """One stratum and its residuals, from its part of [Q y], where X = Q·triangle."""
    p = len(columns)
    factor = np.zeros((p + 1, p + 1))
    factor[: len(part)] = np.linalg.qr(part, mode="r")
    reduced, absent, _ = drop_aliased(factor, np.full(p, ABSENT / TOLERANCE))
    inverse, effects = triangular_inverse(reduced[:, :-1]), reduced[:, -1]
    present = part[:, :-1][:, ~absent]
    residuals = part[:, -1] - present @ (inverse @ effects)
    of_x = inverse.T @ (factor[:, :-1][:, ~absent].T @ factor[:, :-1]) @ triangle[:, ~absent]
    root = triangular_inverse(np.triu(of_x))
    df_resid = dimension - len(effects)
    rss = float(residuals @ residuals) if df_resid else 0.0
    return Stratum(name, columns[~absent], effects, root @ effects, Covariance(root), df_resid, rss), residuals
