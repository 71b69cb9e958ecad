"""Principal axes by the singular value decomposition.

All that they need of the data is a root of its cross-products: a matrix R of few rows with R'R = X'X, which QR gives
without the loss of digits that comes with forming X'X.
"""

from dataclasses import dataclass

import numpy as np

from modelkit.errors import ModelError
from modelkit.numerics.arrays import FloatArray, row_blocks


@dataclass(frozen=True)
class PrincipalAxes:
    """(X − 1·centre') / scale = U · diag(singular) · directions'"""

    centre: FloatArray
    scale: FloatArray
    singular: FloatArray
    directions: FloatArray  # one to a column
    left: FloatArray  # U, for the rows of the root
    rank: int  # the number of singular values that are more than rounding

    @property
    def shares(self) -> FloatArray:
        """Each component's share of the variance."""
        squares = (self.singular / self.singular[0]) ** 2
        return np.asarray(squares / squares.sum())

    def standardised(self, values: FloatArray) -> FloatArray:
        return (values - self.centre) / self.scale

    def per_unit_score(self, count: int) -> FloatArray:
        """The weights W for which (X − 1·centre')·W is the first `count` columns of U."""
        return self.directions[:, :count] / self.scale[:, None] / self.singular[:count]


def centre_in_place(values: FloatArray) -> FloatArray:
    """Subtract the columns' means, and return them. A second pass removes what rounding left of a large mean."""
    first = values.mean(axis=0)
    values -= first
    second = values.mean(axis=0)
    values -= second
    return np.asarray(first + second)


def cross_product_root(values: FloatArray) -> FloatArray:
    """The triangular R of the QR decomposition, from blocks of rows."""
    root = values[:0]
    for rows in row_blocks(len(values), values.shape[1], least=max(1024, 8 * values.shape[1])):
        root = np.asarray(np.linalg.qr(np.vstack([root, values[rows]]), mode="r"))
    return root


def principal_axes(root: FloatArray, centre: FloatArray, n: int, standardise: bool) -> PrincipalAxes:
    """From a root of the cross-products of `n` centred rows. In each direction the largest entry is positive."""
    norms = np.linalg.norm(root, axis=0)
    if not np.isfinite(norms).all():
        raise ModelError("The values are too large to be squared (beyond 1e150). Rescale the columns.")
    rounding = 8 * np.finfo(float).eps * (norms + np.sqrt(n) * np.abs(centre))
    varies = norms > rounding
    scale = np.where(varies & standardise, norms / np.sqrt(n - 1), 1)
    left, singular, rows = np.linalg.svd(root * varies / scale, full_matrices=False)
    sizes = np.abs(rows)
    largest = np.argmax(sizes > (1 - 1e-8) * sizes.max(axis=1, keepdims=True), axis=1)  # the first, in a tie
    signs = np.sign(rows[np.arange(len(rows)), largest])
    noise = sizes @ (rounding * varies / scale) + 1e-14 * singular[0]
    rank = int(np.cumprod(singular > noise).sum())
    return PrincipalAxes(centre, scale, singular, rows.T * signs, left * signs, min(rank, n - 1))


def require_components(count: int, axes: PrincipalAxes, n: int) -> None:
    """Refuse more components than there are directions in which the data vary."""
    p = len(axes.centre)
    if not axes.rank:
        raise ModelError("Every variable is constant, so there are no components.")
    if count > axes.rank:
        cause = f"the number of variables is {p}" if axes.rank == p else "the variables are linearly dependent"
        cause = f"there are only {n} rows" if p > axes.rank == n - 1 else cause
        raise ModelError(f"components={count} is more than the data allow: {cause}. The most is {axes.rank}.")
