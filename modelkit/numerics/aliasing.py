"""Which columns of a matrix are linear combinations of earlier ones.

Column j is aliased if what remains of it after regression on the earlier columns, xⱼ − Σ bᵢxᵢ, is no larger than the
rounding error of that sum, TOLERANCE · (‖xⱼ‖ + Σ |bᵢ|·‖xᵢ‖). An ill-conditioned column lies well above that, and stays.
"""

import numpy as np
from scipy.linalg import lapack

from modelkit.numerics.arrays import BoolArray, FloatArray

TOLERANCE = 1e-13


def triangular_inverse(triangle: FloatArray) -> FloatArray:
    """The inverse of an upper triangular matrix; infinite if a diagonal entry is zero."""
    if not triangle.size:
        return triangle
    inverse, failed = lapack.dtrtri(triangle)
    return np.full(triangle.shape, np.inf) if failed else np.asarray(inverse)


def drop_aliased(triangle: FloatArray, sizes: FloatArray) -> tuple[FloatArray, BoolArray, FloatArray]:
    """Remove the aliased columns from the square triangular factor R of [X y].

    `sizes` are the norms of X's columns before centring. Returns the factor of the columns that are kept and y (less
    its last row), which columns are aliased, and for each of those the combination v with Xv = 0.
    """
    p = len(sizes)
    aliased = np.zeros(p, dtype=bool)
    with np.errstate(all="ignore"):
        amplification = sizes @ np.abs(triangular_inverse(triangle[:p, :p]))  # the same test, for all columns at once
    if (amplification < 1 / TOLERANCE).all():
        return triangle[:p], aliased, np.zeros((p, 0))

    work, inverse = triangle.copy(), np.zeros((p, p))
    kept: list[int] = []
    null_vectors = []
    for j in range(p):
        rank = len(kept)
        combination = inverse[:rank, :rank] @ work[:rank, j]
        if np.linalg.norm(work[rank : j + 1, j]) <= TOLERANCE * (sizes[j] + np.abs(combination) @ sizes[kept]):
            aliased[j] = True
            null_vectors.append(np.zeros(p))
            null_vectors[-1][[*kept, j]] = [*-combination, 1]
            continue
        _reflect(work[rank : j + 1, j:])
        inverse[: rank + 1, rank] = np.append(-combination, 1) / work[rank, j]
        kept.append(j)
    return np.triu(work[: len(kept), [*kept, p]]), aliased, np.reshape(null_vectors, (-1, p)).T


def _reflect(block: FloatArray) -> None:
    """Apply, in place, the Householder reflection that clears the first column below its top entry."""
    normal = block[:, 0].copy()
    normal[0] += np.copysign(np.linalg.norm(normal), normal[0])
    normal /= np.linalg.norm(normal)
    block -= np.outer(2 * normal, normal @ block)


def latest_columns(null_space: FloatArray, sizes: FloatArray) -> BoolArray:
    """The columns to drop so that every dependency loses its last member: Gaussian elimination from the bottom."""
    vectors = null_space * np.where(sizes > 0, sizes, 1)[:, None]
    vectors /= np.abs(vectors).max(axis=0)
    aliased = np.zeros(len(vectors), dtype=bool)
    for j in reversed(range(len(vectors))):
        involved = np.flatnonzero(np.abs(vectors[j]) > 1e-7)
        if involved.size:
            pivot = involved[np.argmax(np.abs(vectors[j, involved]))]
            vectors[:, involved] -= np.outer(vectors[:, pivot], vectors[j, involved] / vectors[j, pivot])
            aliased[j] = True
    return aliased
