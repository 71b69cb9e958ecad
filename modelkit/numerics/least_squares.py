"""The one least-squares solver.

It finds the triangular factor R of the centred matrix √W·[X y], from which Rβ = Q'y. For a large problem R is the
Cholesky factor of the cross-products, unless they would lose more than six digits; then, and for a small problem, it
comes from Householder QR on blocks of rows. A factor of many levels is first swept out of the other columns by
subtracting their means within each level (Frisch and Waugh), so it never enters R.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from modelkit.errors import ModelError
from modelkit.numerics.aliasing import drop_aliased, latest_columns, triangular_inverse
from modelkit.numerics.arrays import BoolArray, FloatArray, require_memory, row_blocks
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.model_matrix import Cells, ModelMatrix

SMALL_PROBLEM = 2e6  # n·p², below which QR costs next to nothing
LARGEST_INFLATION = 1e6  # the variance inflation factor up to which cross-products are used
MANY_LEVELS = 100


@dataclass(frozen=True)
class LeastSquares:
    """The minimiser of Σ wᵢ(yᵢ − xᵢ'β)². Aliased columns have a zero coefficient and zero variance."""

    coef: FloatArray
    aliased: BoolArray
    unscaled: Covariance  # (X'WX)⁻¹
    null_space: FloatArray  # columns v with √W·Xv = 0
    log_det: float  # of X'WX without the aliased columns
    effects: FloatArray | None  # Q'y, whose squares add up to the sequential sums; None if a factor was swept out

    @property
    def rank(self) -> int:
        return len(self.coef) - int(self.aliased.sum())

    @property
    def estimates(self) -> FloatArray:
        """The coefficients, NaN where aliased."""
        return np.where(self.aliased, np.nan, self.coef)


def least_squares(matrix: ModelMatrix | FloatArray, y: FloatArray, weights: FloatArray | None = None) -> LeastSquares:
    """Regress `y` on the matrix. Of columns that depend on each other, the last is dropped."""
    if not isinstance(matrix, ModelMatrix):
        matrix = ModelMatrix.from_array(matrix)
    large = [cells for cells in matrix.cells if len(cells.columns) >= MANY_LEVELS and cells.is_orthogonal]
    if large:
        return _solve_around(max(large, key=lambda cells: len(cells.columns)), matrix, y, weights)
    joined = _join(matrix, y)
    triangle = None if matrix.n * joined.p**2 < SMALL_PROBLEM else _cholesky(joined.cross_products(weights)[0])
    if triangle is None:
        triangle = _householder(joined, weights)
    centred = _back_substitute(triangle, _sizes(joined, np.einsum("ij,ij->j", triangle, triangle)))
    return _uncentre(centred, joined.shift) if matrix.intercept else centred


def _join(matrix: ModelMatrix, y: FloatArray) -> ModelMatrix:
    require_memory(5 * matrix.p**2, f"A fit with {matrix.p:,} columns", "Use fewer terms or merge rare levels.")
    return matrix.with_column(y)


def _sizes(joined: ModelMatrix, squares: FloatArray) -> FloatArray:
    """The norms of X's columns before centring, to within a factor of √2, from the centred sums of squares."""
    if not np.isfinite(squares).all():
        raise ModelError("The values are too large to be squared (beyond 1e150). Rescale the columns.")
    return np.asarray((np.sqrt(squares) + np.abs(joined.shift) * np.sqrt(squares[0]))[:-1])


def _cholesky(gram: FloatArray, squares: FloatArray | None = None) -> FloatArray | None:
    """R with R'R = gram, or None if it would be inaccurate. `squares` is the diagonal before any sweeping."""
    triangle, failed = lapack.dpotrf(gram)
    if failed:
        return None
    inflation = (np.diag(gram) if squares is None else squares) * np.sum(triangular_inverse(triangle) ** 2, axis=1)
    return np.asarray(triangle) if inflation.max() < LARGEST_INFLATION else None


def _householder(
    joined: ModelMatrix, weights: FloatArray | None, swept: tuple[Cells, FloatArray] | None = None
) -> FloatArray:
    """R by QR, with each block of rows stacked under the R of the rows before it."""
    triangle = np.zeros((joined.p, joined.p))
    for rows in row_blocks(joined.n, joined.p, least=max(1024, 4 * joined.p)):
        block = joined.to_array(rows, centred=True)
        if swept:
            block -= swept[0].take(rows).times(swept[1])
        if weights is not None:
            block *= np.sqrt(weights[rows, None])
        if rows.start:
            block = np.vstack([triangle, block])
        factored = lapack.dgeqrf(block, lwork=64 * joined.p, overwrite_a=True)[0][: joined.p]
        triangle[: len(factored)] = np.triu(factored)
    return triangle


def _back_substitute(triangle: FloatArray, sizes: FloatArray) -> LeastSquares:
    reduced, aliased, null_space = drop_aliased(triangle, sizes)
    factor, kept = reduced[:, :-1], ~aliased
    coef, effects, root = np.zeros(len(kept)), np.zeros(len(kept)), np.zeros((len(kept), len(factor)))
    if len(factor):
        effects[kept] = reduced[:, -1]
        coef[kept] = lapack.dtrtrs(factor, reduced[:, -1])[0]
        root[kept] = triangular_inverse(factor)
    log_det = 2 * float(np.log(np.abs(factor.diagonal())).sum())
    return LeastSquares(coef, aliased, Covariance(root), null_space, log_det, effects)


def _uncentre(centred: LeastSquares, shift: FloatArray) -> LeastSquares:
    """Move the solution back to the original origin, which changes only the intercept. `shift` ends with y's."""
    if centred.effects is not None and centred.rank:
        centred.effects[0] += shift[-1] / centred.unscaled.root[0, 0]
    for values in (centred.coef, centred.unscaled.root, centred.null_space):
        values[0] -= shift[:-1] @ values
    centred.coef[0] += shift[-1]
    return centred


def _solve_around(factor: Cells, matrix: ModelMatrix, y: FloatArray, weights: FloatArray | None) -> LeastSquares:
    """Solve with the factor's columns Z swept out: Z'WZ is diagonal, so regression on Z is taking means."""
    others = np.ones(matrix.p, dtype=bool)
    others[factor.columns] = False
    joined = _join(matrix.select(others), y)
    require_memory(5 * matrix.p * joined.p, f"A fit with {matrix.p:,} columns", "Use fewer terms or merge rare levels.")
    gram, (border,) = joined.cross_products(weights, [factor])
    counts = factor.squared().totals(weights)
    filled = counts > 0
    reciprocal = np.divide(1, counts, out=np.zeros(len(counts)), where=filled)
    means = border * reciprocal[:, None]
    triangle = _cholesky(gram - border.T @ means, np.diag(gram))
    if triangle is None:
        triangle = _householder(joined, weights, (factor, means))
    sizes = _sizes(joined, np.diag(gram))
    within = _back_substitute(triangle, sizes)

    def merge(of_others: FloatArray, of_factor: FloatArray) -> FloatArray:
        values = np.empty((matrix.p, *of_others.shape[1:]))
        values[others], values[factor.columns] = of_others, of_factor
        return values

    def extend(of_others: FloatArray) -> FloatArray:
        return merge(of_others, -means[:, :-1] @ of_others)

    null_space = extend(within.null_space)
    aliased = latest_columns(null_space, merge(sizes, np.sqrt(counts))) if null_space.size else np.zeros_like(others)
    found_the_latest = np.array_equal(aliased[others], within.aliased)
    empty = factor.columns[~filled]
    aliased[empty] = True
    require_memory(matrix.p * len(empty), f"A fit with {len(empty):,} empty cells", "Merge rare levels.")
    solution = LeastSquares(
        coef=merge(within.coef, means[:, -1] - means[:, :-1] @ within.coef),
        aliased=aliased,
        unscaled=Covariance(extend(within.unscaled.root), merge(np.zeros(len(sizes)), reciprocal)),
        null_space=np.hstack([null_space, np.arange(matrix.p)[:, None] == empty]),
        log_det=within.log_det + float(np.log(counts[filled]).sum()),
        effects=None,
    )
    if joined.intercept:
        solution = _uncentre(solution, np.append(merge(joined.shift[:-1], 0 * counts), joined.shift[-1]))
    return solution if found_the_latest else _solve_without_aliased(solution, matrix, y, weights)


def _solve_without_aliased(
    first: LeastSquares, matrix: ModelMatrix, y: FloatArray, weights: FloatArray | None
) -> LeastSquares:
    """Solve again, since sweeping the factor out first dropped a column that stands before it."""
    kept = ~first.aliased
    second = least_squares(matrix.select(kept), y, weights)

    def embed(values: FloatArray) -> FloatArray:
        full = np.zeros((matrix.p, *values.shape[1:]))
        full[kept] = values
        return full

    root, diagonal = second.unscaled.root, second.unscaled.diagonal
    unscaled = Covariance(embed(root), None if diagonal is None else embed(diagonal))
    return replace(first, coef=embed(second.coef), unscaled=unscaled, log_det=second.log_det)
