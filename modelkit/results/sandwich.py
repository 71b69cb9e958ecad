"""Sandwich covariances, B·M·B, for estimates that solve Σ ψᵢ(β) = 0.

The bread B is the inverse of −Σ ∂ψᵢ/∂β, and the meat M estimates the variance of the sum of the scores ψᵢ.
"""

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.covariance import Covariance


def sandwich(bread: Covariance, scores: FloatArray) -> Covariance:
    """B·(Σ ψᵢψᵢ')·B, for independent scores in the rows of `scores`: one for each observation or cluster."""
    root = bread.full_root()
    return Covariance(root @ (root.T @ np.linalg.qr(scores, mode="r").T))
