"""What estimating θ adds to a fit's degrees of freedom, for AIC (Wood, Pya and Säfken 2016, JASA 111, 1548-1563).

Write x = x̂(θ) + L(θ)·z, with LL' = φΣ and z white noise. If θ has covariance V, both parts add to the covariance of x,
and each addition C counts for tr(C·X'WX)/φ degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from modelkit.latent.laplace import Laplace
from modelkit.latent.model import Mode
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray

FLAT = 1e-6  # a curvature below this belongs to a variance at zero
VAGUE_PRECISION = 0.1  # of a prior on log λ, which keeps the expansion of L within reach


@dataclass(frozen=True)
class Selection:
    """The uncertainty of θ: the eigenvalues and eigenvectors of the criterion's Hessian."""

    curvatures: FloatArray
    directions: FloatArray
    mean_df: float  # through x̂(θ)

    @staticmethod
    def at(point: Laplace, held: BoolArray) -> "Selection":
        """Those of θ that are `held` count as known."""
        free = np.isnan(point.model.layout.given_theta) & ~held
        curvatures, vectors = np.linalg.eigh(point.hessian[np.ix_(free, free)])
        directions, known = np.eye(len(free))[:, free] @ vectors, curvatures > FLAT
        spread = point.movement @ (directions[:, known] / np.sqrt(curvatures[known]))
        return Selection(curvatures, directions, float(np.sum(spread * (point.mode.gram @ spread))) / point.scale)

    def spread_df(self, mode: Mode, coordinates: Sequence[tuple[IntArray, FloatArray]]) -> float:
        """Through L(θ), which is upper triangular in these coordinates: (positions, matrix) for each part of x."""
        covariance = mode.factor.solve(np.eye(len(mode.coef)))
        change = linalg.block_diag(*(matrix for _, matrix in coordinates))
        order = np.concatenate([positions for positions, _ in coordinates])
        sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
        kept = slice(len(mode.penalty.layout.constraints), None)
        root = sd[:, None] * vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0))
        root = root @ linalg.rq(change @ root[order], mode="economic")[1].T
        information = root.T @ (mode.gram @ root)
        slopes = np.array([root.T @ (slope @ root) for slope in mode.penalty.layout.slopes(mode.theta)])
        total = 0.0
        for curvature, direction in zip(self.curvatures, self.directions.T, strict=True):
            slope = np.tensordot(direction, slopes, 1)
            factor = np.triu(slope) - np.diag(np.diag(slope)) / 2  # dL = −L·factor
            total += float(np.sum(factor * (information @ factor))) / (max(curvature, 0) + VAGUE_PRECISION)
        return total
