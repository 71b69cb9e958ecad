"""The one least-squares solver.

It finds the triangular factor R of the centred matrix √W·[X y], from which Rβ = Q'y. For a large problem R is the
Cholesky factor of the cross-products, unless they would lose more than six digits; then, and for a small problem, it
comes from Householder QR on blocks of rows. A factor of many levels is first swept out of the other columns by
subtracting their means within each level (Frisch and Waugh), so it never enters R.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Protocol, TypeAlias

import numpy as np
from scipy.linalg import lapack

from modelkit.errors import ModelError
from modelkit.numerics.aliasing import drop_aliased, latest_columns, triangular_inverse
from modelkit.numerics.arrays import BoolArray, FloatArray, require_memory, row_blocks
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.model_matrix import CrossProducts, MatrixShape, ModelMatrix, RowBlock

SMALL_PROBLEM = 2e6  # n·p², below which QR costs next to nothing
LARGEST_INFLATION = 1e6  # the variance inflation factor up to which cross-products are used
MANY_LEVELS = 100

Response: TypeAlias = Callable[[slice], tuple[FloatArray, FloatArray | None]]  # y and the weights of some rows
Swept: TypeAlias = tuple[int, FloatArray]  # a factor's position, and the means of the other columns in its levels


@dataclass(frozen=True)
class LeastSquares:
    """The minimiser of Σ wᵢ(yᵢ − xᵢ'β)². Aliased columns have a zero coefficient and zero variance."""

    coef: FloatArray
    aliased: BoolArray
    unscaled: Covariance  # (X'WX)⁻¹
    null_space: FloatArray  # columns v with √W·Xv = 0
    log_det: float  # of X'WX without the aliased columns
    effects: FloatArray | None  # Q'y, whose squares add up to the sequential sums; None if a factor was swept out
    centre: float = 0.0  # a value amid the responses, which was taken from them if there is an intercept
    rounding: float = 0.0  # what the intercept lost when the centre was added back

    def coef_about(self, origin: float) -> FloatArray:
        """The coefficients for y − origin. With an origin near y, the intercept has all its digits."""
        coef = self.coef.copy()
        coef[:1] = coef[:1] - origin + self.rounding
        return coef

    def centred_fit(self, matrix: ModelMatrix) -> FloatArray:
        """Xβ − centre. Xβ itself is rounded to the size of y, which may be far beyond its variation."""
        return matrix @ self.coef_about(self.centre)

    def residuals(self, matrix: ModelMatrix, y: FloatArray) -> FloatArray:
        """y − Xβ, in which the centre cancels exactly."""
        residuals = y - self.centre
        residuals -= self.centred_fit(matrix)
        return residuals

    @property
    def rank(self) -> int:
        return len(self.coef) - int(np.count_nonzero(self.aliased))

    @property
    def estimates(self) -> FloatArray:
        """The coefficients, NaN where aliased."""
        return np.where(self.aliased, np.nan, self.coef)


@dataclass(frozen=True)
class Sums:
    """X'WX, X'Wy and y'Wy. Those of different rows add up."""

    products: CrossProducts
    xy: FloatArray
    yy: float

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.products + other.products, self.xy + other.xy, self.yy + other.yy)


@dataclass(frozen=True)
class Triangle:
    """R. That of more rows is the R of the parts' triangles, one on top of the other."""

    values: FloatArray

    def __add__(self, other: "Triangle") -> "Triangle":
        return Triangle(np.asarray(np.linalg.qr(np.vstack([self.values, other.values]), mode="r")))


class Passes(Protocol):
    """All that the solver asks of the rows, wherever they are."""

    @property
    def matrix(self) -> MatrixShape: ...

    def sums(self) -> Sums: ...

    def triangle(self, swept: Swept | None = None) -> Triangle: ...

    def select(self, keep: BoolArray) -> "Passes": ...


@dataclass(frozen=True)
class Regression:
    """The passes over rows that are in memory."""

    matrix: ModelMatrix
    response: Response

    @staticmethod
    def of(matrix: ModelMatrix, y: FloatArray, weights: FloatArray | None, centre: float = 0.0) -> "Regression":
        return Regression(matrix, lambda rows: (y[rows] - centre, None if weights is None else weights[rows]))

    @staticmethod
    def weighted(matrix: ModelMatrix, weights: Callable[[slice], FloatArray]) -> "Regression":
        """With no response, for `factorise`."""
        return Regression(matrix, lambda rows: (np.zeros(rows.stop - rows.start), weights(rows)))

    @staticmethod
    def spanned(matrix: ModelMatrix, counts: FloatArray | None) -> "Regression":
        """For the rank and the null space of the rows whose count is 1. Any response that fits badly will do."""
        return Regression.of(matrix, np.cos(np.arange(matrix.n)), counts)

    def sums(self) -> Sums:
        def of_block(block: RowBlock) -> Sums:
            y, weights = self.response(block.rows)
            weighted = y if weights is None else y * weights
            return Sums(block.cross_products(weights), block.transpose_times(weighted), float(np.sum(weighted * y)))

        return reduce(add, self.matrix.map_blocks(of_block))

    def triangle(self, swept: Swept | None = None) -> Triangle:
        """R by Householder's QR, with each block of rows stacked under the R of the rows before it."""
        matrix = self.matrix if swept is None else self.matrix.select(_other_columns(self.matrix, swept[0]))
        width = matrix.p + 1
        triangle = np.zeros((width, width))
        for rows in row_blocks(matrix.n, width, least=max(1024, 4 * width)):
            above = width if rows.start else 0
            stacked = np.empty((above + rows.stop - rows.start, width), order="F")
            stacked[:above], block = triangle[:above], stacked[above:]
            block[:, -1], weights = self.response(rows)
            block[:, :-1] = matrix.to_array(rows, centred=True)
            if swept:
                block -= self.matrix.cells[swept[0]].take(rows).times(swept[1])
            if weights is not None:
                block *= np.sqrt(weights[:, None])
            factored = lapack.dgeqrf(stacked, lwork=64 * width, overwrite_a=True)[0][:width]
            triangle[: len(factored)] = np.triu(factored)
        return Triangle(triangle)

    def select(self, keep: BoolArray) -> "Regression":
        return Regression(self.matrix.select(keep), self.response)


def least_squares(matrix: ModelMatrix | FloatArray, y: FloatArray, weights: FloatArray | None = None) -> LeastSquares:
    """Regress `y` on the matrix. Of columns that depend on each other, the last is dropped."""
    if not isinstance(matrix, ModelMatrix):
        matrix = ModelMatrix.from_array(matrix)
    sample = y[:: max(len(y) // 1000, 1)]
    centre = float(sample.sum() / len(sample)) if matrix.intercept and len(y) else 0.0
    return solve(Regression.of(matrix, y, weights, centre), centre)


def solve(passes: Passes, centre: float = 0.0) -> LeastSquares:
    """The solution for a response from which `centre` has been taken."""
    require_room(passes.matrix)
    return uncentre(_solve(passes), passes.matrix, centre)


def factorise(passes: Passes, products: CrossProducts | None) -> LeastSquares:
    """(X'WX)⁻¹ and the aliased columns of the centred matrix, with zero coefficients.

    The rows are read only if the cross-products are not given, or would lose too many digits.
    """
    return _solve(passes, None if products is None else Sums(products, np.zeros(passes.matrix.p), 1.0))


def uncentre(centred: LeastSquares, matrix: MatrixShape, centre: float = 0.0) -> LeastSquares:
    """Move a solution back to the original origin, which changes only the intercept. `centre` was taken from y."""
    if not matrix.intercept:
        return centred
    coef, root, null_space = map(matrix.from_centred, (centred.coef, centred.unscaled.root, centred.null_space))
    level = coef[0]
    coef[0] += centre
    rounding = float(level - (coef[0] - centre))
    effects = None if centred.effects is None else centred.effects.copy()
    if effects is not None and centred.rank:
        effects[0] += centre / centred.unscaled.root[0, 0]
    unscaled = replace(centred.unscaled, root=root)
    return LeastSquares(coef, centred.aliased, unscaled, null_space, centred.log_det, effects, centre, rounding)


def is_small(matrix: MatrixShape) -> bool:
    """Whether the solver goes straight to QR, and so has no use for cross-products."""
    return matrix.n * (matrix.p + 1) ** 2 < SMALL_PROBLEM and _factor_to_sweep(matrix) is None


def require_room(matrix: MatrixShape) -> None:
    """Refuse a matrix whose factorisation cannot fit in memory."""
    swept = _factor_to_sweep(matrix)
    others = matrix.p - (0 if swept is None else len(matrix.cells[swept].columns))
    require_memory(5 * matrix.p * others, f"A fit with {matrix.p:,} columns", "Use fewer terms or merge rare levels.")


def _factor_to_sweep(matrix: MatrixShape) -> int | None:
    """The position of the largest factor that is worth sweeping out, if there is one."""
    large = [i for i, cells in enumerate(matrix.cells) if len(cells.columns) >= MANY_LEVELS and cells.is_orthogonal]
    return max(large, key=lambda i: len(matrix.cells[i].columns), default=None)


def _other_columns(matrix: MatrixShape, factor: int) -> BoolArray:
    others = np.ones(matrix.p, dtype=bool)
    others[matrix.cells[factor].columns] = False
    return others


def _solve(passes: Passes, sums: Sums | None = None) -> LeastSquares:
    """The solution for the centred matrix."""
    matrix, triangle = passes.matrix, None
    if sums or not is_small(matrix):
        sums = sums or passes.sums()
        if (swept := _factor_to_sweep(matrix)) is not None:
            return _solve_around(swept, passes, sums)
        triangle = _cholesky(_bordered(sums.products.written_out(matrix)[0], sums.xy, sums.yy))
    if triangle is None:
        triangle = passes.triangle().values
    return _back_substitute(triangle, _sizes(matrix, np.einsum("ij,ij->j", triangle, triangle)))


def _bordered(gram: FloatArray, xy: FloatArray, yy: float) -> FloatArray:
    """The cross-products of [X y]."""
    return np.vstack([np.column_stack([gram, xy]), np.append(xy, yy)])


def _sizes(matrix: MatrixShape, squares: FloatArray) -> FloatArray:
    """The norms of X's columns before centring, to within a factor of √2, from the sums of squares of centred [X y]."""
    if not np.isfinite(squares).all():
        raise ModelError("The values are too large to be squared (beyond 1e150). Rescale the columns.")
    return np.asarray(np.sqrt(squares[:-1]) + np.abs(matrix.shift) * np.sqrt(squares[0]))


def _cholesky(gram: FloatArray, squares: FloatArray | None = None) -> FloatArray | None:
    """R with R'R = gram, or None if it would be inaccurate. `squares` is the diagonal before any sweeping."""
    triangle, failed = lapack.dpotrf(gram)
    if failed:
        return None
    inflation = (np.diag(gram) if squares is None else squares) * np.sum(triangular_inverse(triangle) ** 2, axis=1)
    return np.asarray(triangle) if inflation.max() < LARGEST_INFLATION else None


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


def _solve_around(position: int, passes: Passes, sums: Sums) -> LeastSquares:
    """Solve with a factor's columns Z swept out: Z'WZ is diagonal, so regression on Z is taking means."""
    matrix = passes.matrix
    factor, others = matrix.cells[position], _other_columns(matrix, position)
    rest = matrix.select(others)
    gram, border = sums.products.written_out(matrix, apart=position)
    gram, border = _bordered(gram, sums.xy[others], sums.yy), np.column_stack([border, sums.xy[factor.columns]])
    counts = factor.coding.power(2).T @ sums.products.tables[position, position]
    filled = counts > 0
    reciprocal = np.divide(1, counts, out=np.zeros(len(counts)), where=filled)
    means = border * reciprocal[:, None]
    triangle = _cholesky(gram - border.T @ means, np.diag(gram))
    if triangle is None:
        triangle = passes.triangle((position, means)).values
    sizes = _sizes(rest, np.diag(gram))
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
    return solution if found_the_latest else _solve_without_aliased(solution, passes)


def _solve_without_aliased(first: LeastSquares, passes: Passes) -> LeastSquares:
    """Solve again, since sweeping the factor out first dropped a column that stands before it."""
    kept = ~first.aliased
    second = _solve(passes.select(kept))

    def embed(values: FloatArray) -> FloatArray:
        full = np.zeros((len(kept), *values.shape[1:]))
        full[kept] = values
        return full

    root, diagonal = second.unscaled.root, second.unscaled.diagonal
    unscaled = Covariance(embed(root), None if diagonal is None else embed(diagonal))
    return replace(first, coef=embed(second.coef), unscaled=unscaled, log_det=second.log_det)
