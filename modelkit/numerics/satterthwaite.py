"""Satterthwaite's degrees of freedom: those of the scaled χ² that varies as much as an estimated variance does.

An estimated covariance RR' is off by R·(Σ zₘEₘ)·R', to first order, where the zₘ are independent with variance 1.
`errors` holds the Eₘ, and `roots` the rows of AR for some linear combinations A.
"""

import numpy as np

from modelkit.numerics.arrays import FloatArray, row_blocks


def single_df(roots: FloatArray, errors: FloatArray) -> FloatArray:
    """2v²/Var(v) for the variance v of each combination; NaN where v is 0."""
    spread = np.zeros(len(roots))
    with np.errstate(all="ignore"):
        for rows in row_blocks(*roots.shape):
            unit = roots[rows] / np.linalg.norm(roots[rows], axis=1, keepdims=True)
            spread[rows] = sum(np.einsum("ij,ij->i", unit @ error, unit) ** 2 for error in errors)
        return 2 / spread


def joint_df(roots: FloatArray, errors: FloatArray, given: int = 0) -> float:
    """For an F test of the combinations after the first `given`. It depends only on the space that they span."""
    units = np.linalg.qr(roots.T)[0][:, given:]
    return float(2 * units.shape[1] / np.sum((units.T @ errors @ units) ** 2))
