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
    pooled_root: FloatArray  # the square root of its share in the pooled estimates' covariance, at a variance of 1
    df_resid: int
    rss: float

    @property
    def scale(self) -> float:
        return self.rss / self.df_resid if self.df_resid else math.nan


def analyse_strata(pooled: LinearResults) -> tuple[tuple[Stratum, ...], FloatArray]:
    """The strata of a fit that has ignored them, and the residuals of the lowest one that has any."""
    design, kept = pooled.design, np.flatnonzero(~pooled.parameters.aliased)
    require_memory(6 * design.n * (len(kept) + 1), "A fit with Error()", "Use fewer terms or levels.")
    projections = error_projections(design)
    matrix, y = design.matrix.select(~pooled.parameters.aliased), design.y_less_offset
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
            warn(f"The stratum {name} has no residual degrees of freedom, so its terms cannot be tested.", "exact-fit")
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
    residuals = part[:, -1] - part[:, :-1][:, ~absent] @ (inverse @ effects)
    coordinates = inverse.T @ factor[:, :-1][:, ~absent].T @ factor[:, :-1]  # of Q, along the effects' directions
    root = triangular_inverse(np.triu(coordinates @ triangle[:, ~absent]))
    df_resid = dimension - len(effects)
    stratum = Stratum(
        name=name,
        columns=columns[~absent],
        effects=effects,
        coef=root @ effects,
        unscaled=Covariance(root),
        pooled_root=triangular_inverse(triangle) @ coordinates.T,
        df_resid=df_resid,
        rss=float(residuals @ residuals) if df_resid else 0.0,
    )
    return stratum, residuals
