"""A model matrix that keeps factors as codes, so that dummy columns are never written out."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from operator import add
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, require_memory
from modelkit.numerics.threads import map_blocks

Selection: TypeAlias = slice | IntArray | BoolArray
Value = TypeVar("Value")

BLOCK_ROWS = 2**15  # enough that numpy's work outweighs the interpreter's, which threads must take turns at
MOST_VALUES = 400_000  # of a block; beyond about this, BLAS starts threads of its own for a product with a vector
FEWEST_ROWS = 4096  # of a block, however many columns it has
NARROW = 40  # numeric columns up to which blocks are spread over threads; beyond it BLAS has threads of its own


@dataclass(frozen=True)
class Numbers:
    """Columns that are stored as they are."""

    columns: IntArray  # their positions in the matrix
    values: FloatArray


@dataclass(frozen=True)
class Cells:
    """The columns of a factor or an interaction: row i is `multiplier[i] * coding[codes[i]]`."""

    columns: IntArray
    codes: IntArray
    coding: "sparse.csr_array[Any, tuple[int, int]]"  # one row for each cell
    multiplier: FloatArray | None = None

    @property
    def count(self) -> int:
        return self.coding.shape[0]

    @property
    def is_orthogonal(self) -> bool:
        """Whether no row has two non-zero entries, which makes the columns' cross-product diagonal."""
        return bool(np.diff(self.coding.indptr).max() <= 1)

    def take(self, rows: Selection) -> "Cells":
        multiplier = None if self.multiplier is None else self.multiplier[rows]
        return Cells(self.columns, self.codes[rows], self.coding, multiplier)

    def squared(self) -> "Cells":
        multiplier = None if self.multiplier is None else self.multiplier**2
        return Cells(self.columns, self.codes, self.coding.power(2), multiplier)

    def indicator(self, rows: slice) -> "sparse.csr_array[Any, tuple[int, int]]":
        """The sparse rows-by-cells matrix that holds each row's multiplier in the column of its cell."""
        codes = self.codes[rows]
        entries = np.ones(len(codes)) if self.multiplier is None else self.multiplier[rows]
        return sparse.csr_array((entries, codes, np.arange(len(codes) + 1)), shape=(len(codes), self.count))

    def times(self, coef: FloatArray) -> FloatArray:
        """These columns times a vector or matrix."""
        by_row: FloatArray = np.take(self.coding @ coef, self.codes, axis=0)
        return by_row if self.multiplier is None else (by_row.T * self.multiplier).T

    def totals(self, values: FloatArray | None) -> FloatArray:
        """These columns, transposed, times a vector; None stands for ones."""
        by_cell = np.bincount(self.codes, _product(values, self.multiplier), self.count)
        # coding.T @ by_cell, without the cost of making a transposed sparse matrix for each block of rows
        entries = self.coding.data * np.repeat(by_cell, np.diff(self.coding.indptr))
        return np.bincount(self.coding.indices, entries, len(self.columns)).astype(float, copy=False)

    def table(self, other: "Cells", weights: FloatArray | None, same_codes: bool) -> FloatArray:
        """The weighted two-way table of the cells, flattened; only its diagonal if the codes are the same."""
        amounts = _product(weights, _product(self.multiplier, other.multiplier))
        if same_codes:
            return np.bincount(self.codes, amounts, self.count).astype(float, copy=False)
        pairs = self.codes * other.count + other.codes
        return np.bincount(pairs, amounts, self.count * other.count).astype(float, copy=False)

    def cross(self, other: "Cells", table: FloatArray) -> FloatArray:
        """self' W other, from their table."""
        if self.codes is other.codes:
            return np.asarray((self.coding.T @ sparse.diags_array(table) @ other.coding).toarray())
        return np.asarray(self.coding.T @ table.reshape(self.count, other.count) @ other.coding)


def _product(left: FloatArray | None, right: FloatArray | None) -> FloatArray | None:
    return right if left is None else left if right is None else left * right


@dataclass(frozen=True)
class MatrixShape:
    """The size, the columns and the origin of a matrix X, whose `numbers` and `cells` need not hold all its rows.

    If the first column is the intercept, arithmetic runs on the centred matrix X − 1·shift', which spans the same
    space and keeps its digits when a predictor lies far from zero.
    """

    n: int
    p: int
    numbers: tuple[Numbers, ...]
    cells: tuple[Cells, ...] = ()
    intercept: bool = False
    origin: FloatArray | None = None  # the shift, if it is not to be found from these rows

    @cached_property
    def shift(self) -> FloatArray:
        """A value near the middle of each numeric column: the mean of about a thousand of its rows."""
        if self.origin is not None:
            return self.origin
        shift = np.zeros(self.p)
        if self.intercept and self.n:
            for part in self.numbers:
                sample = part.values[:: max(self.n // 1000, 1)]
                shift[part.columns] = sample.sum(axis=0) / len(sample)
            shift[0] = 0
        return shift

    @cached_property
    def _numeric_columns(self) -> IntArray:
        return np.concatenate([part.columns for part in self.numbers] or [np.arange(0)])

    def select(self, keep: BoolArray) -> Self:
        """The columns where `keep` is true."""
        position = np.cumsum(keep) - 1
        numbers = tuple(
            Numbers(position[part.columns[kept]], part.values if kept.all() else part.values[:, kept])
            for part in self.numbers
            if (kept := keep[part.columns]).any()
        )
        cells = tuple(
            replace(part, columns=position[part.columns[kept]], coding=part.coding[:, np.flatnonzero(kept)])
            for part in self.cells
            if (kept := keep[part.columns]).any()
        )
        intercept = self.intercept and bool(keep[0])
        origin = self.origin[keep] if intercept and self.origin is not None else None
        return replace(self, p=int(keep.sum()), numbers=numbers, cells=cells, intercept=intercept, origin=origin)

    def constant(self) -> Self:
        """The matrix of an intercept alone, on the same rows."""
        ones = Numbers(np.arange(1), np.broadcast_to(1.0, (self.n, 1)))
        return replace(self, p=1, numbers=(ones,), cells=(), intercept=True, origin=None)

    def to_centred(self, coef: FloatArray) -> FloatArray:
        """The coefficients of the centred matrix that give X·coef. The large numbers cancel here, not in each row."""
        centred = np.array(coef, dtype=float)
        if self.intercept:
            centred[0] += self.shift @ coef
        return centred

    def from_centred(self, centred: FloatArray) -> FloatArray:
        """The inverse of `to_centred`."""
        coef = centred.copy()
        if self.intercept:
            coef[0] -= self.shift @ centred
        return coef


@dataclass(frozen=True)
class ModelMatrix(MatrixShape):
    """An n-by-p matrix X of numeric columns and coded factors, with all its rows."""

    @staticmethod
    def from_array(values: FloatArray, intercept: bool = False) -> "ModelMatrix":
        n, p = values.shape
        return ModelMatrix(n, p, (Numbers(np.arange(p), values),), (), intercept)

    def take(self, rows: Selection) -> "ModelMatrix":
        """Some of the rows."""
        numbers = tuple(Numbers(part.columns, part.values[rows]) for part in self.numbers)
        n = len(range(self.n)[rows]) if isinstance(rows, slice) else len(np.arange(self.n)[rows])
        shared: dict[int, IntArray] = {}  # terms on the same factor keep one array of codes between them
        cells = [(id(part.codes), part.take(rows)) for part in self.cells]
        taken = tuple(replace(part, codes=shared.setdefault(key, part.codes)) for key, part in cells)
        return replace(self, n=n, numbers=numbers, cells=taken)

    def with_column(self, values: FloatArray) -> "ModelMatrix":
        """The matrix with one more column at its end."""
        last = Numbers(np.array([self.p]), values[:, None])
        return ModelMatrix(self.n, self.p + 1, (*self.numbers, last), self.cells, self.intercept)

    def to_array(self, rows: slice = slice(None), centred: bool = False) -> FloatArray:
        """The rows written out, column by column in memory."""
        n = len(range(self.n)[rows])
        require_memory(n * self.p, f"A model matrix of {n:,} rows and {self.p:,} columns", "Use fewer terms or levels.")
        values = np.empty((n, self.p), order="F")
        for numbers in self.numbers:
            values[:, numbers.columns] = numbers.values[rows]
        for cells in self.cells:
            values[:, cells.columns] = (cells.indicator(rows) @ cells.coding).toarray()
        if centred:
            values -= self.shift
        return values

    def map_blocks(self, work: Callable[["RowBlock"], Value]) -> Iterator[Value]:
        """One pass over the rows: `work(block)` for each block of the centred matrix, in order."""
        if self.n <= FEWEST_ROWS:
            return iter([work(self.block(slice(0, self.n)))])
        width = len(self._numeric_columns)
        step = max(min(BLOCK_ROWS, MOST_VALUES // max(width, 1)), FEWEST_ROWS, *(part.count for part in self.cells))
        slices = [slice(start, min(start + step, self.n)) for start in range(0, self.n, step)]
        if width > NARROW or self._table_values > MOST_VALUES:
            return (work(self.block(rows)) for rows in slices)
        return map_blocks(lambda rows: work(self.block(rows)), slices, fewest=8)

    @cached_property
    def _table_values(self) -> int:
        """The size of the factors' two-way tables, which each block under way may hold."""
        pairs = itertools.combinations(self.cells, 2)
        return sum(first.count * second.count for first, second in pairs if first.codes is not second.codes)

    def block(self, rows: slice) -> "RowBlock":
        """Consecutive rows of the centred matrix."""
        numbers = np.empty((rows.stop - rows.start, len(self._numeric_columns)), order="F")
        start = 0
        for part in self.numbers:
            stop = start + len(part.columns)
            np.subtract(part.values[rows], self.shift[part.columns], out=numbers[:, start:stop])
            start = stop
        return RowBlock(self, rows, numbers, tuple(cells.take(rows) for cells in self.cells))

    def __matmul__(self, coef: FloatArray) -> FloatArray:
        """X times a vector or a matrix."""
        product, centred = np.empty((self.n, *coef.shape[1:])), self.to_centred(coef)
        for _ in self.map_blocks(lambda block: block.times(centred, out=product[block.rows])):
            pass
        return product

    def transpose_times(self, values: FloatArray) -> FloatArray:
        """X' times a vector."""
        product = np.empty(self.p)
        for numbers in self.numbers:
            product[numbers.columns] = values @ numbers.values
        for cells in self.cells:
            product[cells.columns] = cells.totals(values)
        return product

    def squared_times(self, coef: FloatArray) -> FloatArray:
        """The matrix of squared entries times a vector."""
        product = np.zeros(self.n)
        for numbers in self.numbers:
            if coef[numbers.columns].any():
                product += numbers.values**2 @ coef[numbers.columns]
        for cells in self.cells:
            product += cells.squared().times(coef[cells.columns])
        return product

    def column_squares(self) -> FloatArray:
        """Each column's sum of squares."""
        squares = np.zeros(self.p)
        for numbers in self.numbers:
            squares[numbers.columns] = np.einsum("ij,ij->j", numbers.values, numbers.values)
        for cells in self.cells:
            squares[cells.columns] = cells.squared().totals(None)
        return squares

    def to_sparse(self) -> "sparse.csr_array[Any, tuple[int, int]]":
        """X as a sparse matrix."""
        parts = [sparse.csr_array(part.values) for part in self.numbers]
        parts += [cells.indicator(slice(None)) @ cells.coding for cells in self.cells]
        order = np.argsort(np.concatenate([self._numeric_columns, *(cells.columns for cells in self.cells)]))
        return (
            sparse.csr_array(sparse.hstack(parts, format="csr")[:, order]) if parts else sparse.csr_array((self.n, 0))
        )


@dataclass(frozen=True)
class RowBlock:
    """Consecutive rows of a centred model matrix, with the numeric columns side by side."""

    whole: ModelMatrix
    rows: slice
    numbers: FloatArray
    cells: tuple[Cells, ...]

    def times(self, coef: FloatArray, out: FloatArray | None = None) -> FloatArray:
        """The block times a vector or a matrix."""
        product: FloatArray = np.matmul(self.numbers, coef[self.whole._numeric_columns], out=out)
        for cells in self.cells:
            product += cells.times(coef[cells.columns])
        return product

    def transpose_times(self, values: FloatArray) -> FloatArray:
        """The block, transposed, times a vector."""
        product = np.empty(self.whole.p)
        product[self.whole._numeric_columns] = values @ self.numbers
        for cells in self.cells:
            product[cells.columns] = cells.totals(values)
        return product

    def cross_products(self, weights: FloatArray | None) -> "CrossProducts":
        """The block's share of X'WX."""
        by_row = np.ascontiguousarray(self.numbers) if self.cells else self.numbers
        weighted = (replace(cells, multiplier=_product(weights, cells.multiplier)) for cells in self.cells)
        by_cell = tuple(cells.indicator(slice(None)).T @ by_row for cells in weighted)
        factors = self.whole.cells
        tables = {
            (i, j): self.cells[i].table(self.cells[j], weights, factors[i].codes is factors[j].codes)
            for i, j in itertools.combinations_with_replacement(range(len(factors)), 2)
        }
        return CrossProducts(_gram(self.numbers, weights), by_cell, tables)


def _gram(values: FloatArray, weights: FloatArray | None) -> FloatArray:
    """values' W values. BLAS is quickest at a narrow matrix in slabs that fit its cache and start no threads."""
    n, width = values.shape
    if width > NARROW or not width:
        scaled = values if weights is None else values * np.sqrt(weights)[:, None]
        return scaled.T @ scaled
    weighted = values.copy(order="F") if weights is None else values * weights[:, None]
    length = min(2**18 // width**2, 2048)
    count = n // length
    left, right = (part[: count * length].T.reshape(width, count, length) for part in (weighted, values))
    in_slabs: FloatArray = (left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)).sum(axis=0)
    return in_slabs + weighted[count * length :].T @ values[count * length :]


@dataclass(frozen=True)
class CrossProducts:
    """The sums that X'WX is made of. Those of different rows add up."""

    among_numbers: FloatArray
    by_cell: tuple[FloatArray, ...]  # for each factor, the weighted sums of the numeric columns in its cells
    tables: Mapping[tuple[int, int], FloatArray]  # for each pair of factors i ≤ j

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        tables = {pair: table + other.tables[pair] for pair, table in self.tables.items()}
        by_cell = tuple(map(add, self.by_cell, other.by_cell))
        return CrossProducts(self.among_numbers + other.among_numbers, by_cell, tables)

    def written_out(self, matrix: MatrixShape, apart: int | None = None) -> tuple[FloatArray, FloatArray]:
        """X'WX without the factor at the position `apart`, and Z'WX for that factor's columns Z, if any."""
        inside = {i: cells for i, cells in enumerate(matrix.cells) if i != apart}
        columns = np.sort(np.concatenate([matrix._numeric_columns, *(cells.columns for cells in inside.values())]))
        numeric = np.searchsorted(columns, matrix._numeric_columns)

        def border(i: int) -> FloatArray:
            cells = matrix.cells[i]
            values = np.empty((len(cells.columns), len(columns)))
            values[:, numeric] = cells.coding.T @ self.by_cell[i]
            for j, other in inside.items():
                part = cells.cross(other, self.tables[i, j]) if i <= j else other.cross(cells, self.tables[j, i]).T
                values[:, np.searchsorted(columns, other.columns)] = part
            return values

        gram = np.empty((len(columns), len(columns)))
        gram[np.ix_(numeric, numeric)] = self.among_numbers
        for i, cells in inside.items():
            positions, values = np.searchsorted(columns, cells.columns), border(i)
            gram[positions], gram[:, positions] = values, values.T
        return gram, gram[:0] if apart is None else border(apart)
