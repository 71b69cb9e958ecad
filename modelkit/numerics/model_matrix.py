"""A model matrix that keeps factors as codes, so that dummy columns are never written out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, require_memory, row_blocks

Selection: TypeAlias = slice | IntArray | BoolArray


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
        return np.asarray(
            self.coding.T @ np.bincount(self.codes, _product(values, self.multiplier), self.count).astype(float)
        )

    def cross(self, other: "Cells", weights: FloatArray | None) -> FloatArray:
        """self' W other, from the weighted two-way table of the cells."""
        amounts = _product(weights, _product(self.multiplier, other.multiplier))
        if self.codes is other.codes:
            diagonal = sparse.diags_array(np.bincount(self.codes, amounts, self.count).astype(float))
            return np.asarray((self.coding.T @ diagonal @ other.coding).toarray())
        table = np.bincount(self.codes * other.count + other.codes, amounts, self.count * other.count)
        return np.asarray(self.coding.T @ table.reshape(self.count, other.count).astype(float) @ other.coding)


def _product(left: FloatArray | None, right: FloatArray | None) -> FloatArray | None:
    return right if left is None else left if right is None else left * right


@dataclass(frozen=True)
class ModelMatrix:
    """An n-by-p matrix X of numeric columns and coded factors.

    If the first column is the intercept, arithmetic runs on the centred matrix X − 1·shift', which spans the same
    space and keeps its digits when a predictor lies far from zero.
    """

    n: int
    p: int
    numbers: tuple[Numbers, ...]
    cells: tuple[Cells, ...] = ()
    intercept: bool = False

    @staticmethod
    def from_array(values: FloatArray, intercept: bool = False) -> "ModelMatrix":
        n, p = values.shape
        return ModelMatrix(n, p, (Numbers(np.arange(p), values),), (), intercept)

    @cached_property
    def shift(self) -> FloatArray:
        """A value near the middle of each numeric column: the mean of about a thousand of its rows."""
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

    def take(self, rows: Selection) -> "ModelMatrix":
        """Some of the rows."""
        numbers = tuple(Numbers(part.columns, part.values[rows]) for part in self.numbers)
        n = len(range(self.n)[rows]) if isinstance(rows, slice) else len(np.arange(self.n)[rows])
        return replace(self, n=n, numbers=numbers, cells=tuple(part.take(rows) for part in self.cells))

    def select(self, keep: BoolArray) -> "ModelMatrix":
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
        return ModelMatrix(self.n, int(keep.sum()), numbers, cells, self.intercept and bool(keep[0]))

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

    def _centred_numbers(self, rows: slice) -> FloatArray:
        block = np.empty((rows.stop - rows.start, len(self._numeric_columns)), order="F")
        start = 0
        for part in self.numbers:
            stop = start + len(part.columns)
            np.subtract(part.values[rows], self.shift[part.columns], out=block[:, start:stop])
            start = stop
        return block

    def __matmul__(self, coef: FloatArray) -> FloatArray:
        """X times a vector or a matrix."""
        product = np.empty((self.n, *coef.shape[1:]))
        numeric = np.asarray(coef[self._numeric_columns], dtype=float)
        if self.intercept:  # the two large numbers cancel once, instead of in every row
            numeric[0] += self.shift @ coef
        for rows in row_blocks(self.n, len(numeric)):
            np.matmul(self._centred_numbers(rows), numeric, out=product[rows])
        for cells in self.cells:
            product += cells.times(coef[cells.columns])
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

    def cross_products(
        self, weights: FloatArray | None, others: Sequence[Cells] = ()
    ) -> tuple[FloatArray, list[FloatArray]]:
        """X'WX of the centred matrix, and Z'WX for each further block of columns Z, in one pass over the rows."""
        numeric, factors = self._numeric_columns, [*self.cells, *others]
        among_numbers = np.zeros((len(numeric), len(numeric)))
        by_cell = [np.zeros((cells.count, len(numeric))) for cells in factors]
        for rows in row_blocks(self.n, len(numeric), least=max([1024, *(cells.count for cells in factors)])):
            block = self._centred_numbers(rows)
            weighted = block if weights is None else block * weights[rows, None]
            among_numbers += weighted.T @ block
            for cells, sums in zip(factors, by_cell, strict=True):
                sums += cells.indicator(rows).T @ weighted

        borders: list[FloatArray] = [np.empty((len(cells.columns), self.p)) for cells in factors]
        for cells, sums, border in zip(factors, by_cell, borders, strict=True):
            border[:, numeric] = cells.coding.T @ sums
            for other in self.cells:
                border[:, other.columns] = cells.cross(other, weights)
        gram = np.empty((self.p, self.p))
        gram[np.ix_(numeric, numeric)] = among_numbers
        for cells, border in zip(self.cells, borders, strict=False):
            gram[cells.columns], gram[:, cells.columns] = border, border.T
        return gram, borders[len(self.cells) :]
