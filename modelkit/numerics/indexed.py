"""A matrix with a few entries in each row, such as the indicators of groups or of time points."""

from dataclasses import dataclass

import numpy as np

from modelkit.numerics.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Indexed:
    """Row i holds values[k, i] in column codes[k, i], for each layer k. An entry that is not needed has value 0."""

    codes: IntArray
    values: FloatArray
    size: int  # the number of columns

    @staticmethod
    def indicators(codes: IntArray, size: int, values: FloatArray | None = None) -> "Indexed":
        """One entry in each row: 1, or the row's value."""
        return Indexed(codes[None], np.ones((1, len(codes))) if values is None else values[None], size)

    def __len__(self) -> int:
        return int(self.codes.shape[1])

    def __getitem__(self, rows: slice | IntArray) -> "Indexed":
        return Indexed(self.codes[:, rows], self.values[:, rows], self.size)

    def __matmul__(self, coef: FloatArray) -> FloatArray:
        return np.asarray(np.einsum("ki,ki...->i...", self.values, np.take(coef, self.codes, axis=0)))

    def transpose_times(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.codes.ravel(), (self.values * values).ravel(), self.size).astype(float, copy=False)

    def scaled(self, by_row: FloatArray) -> "Indexed":
        return Indexed(self.codes, self.values * by_row, self.size)

    def without(self, columns: IntArray) -> "Indexed":
        """The matrix less these columns."""
        if not len(columns):
            return self
        kept = np.ones(self.size, dtype=bool)
        kept[columns] = False
        renumbered = np.maximum(np.cumsum(kept) - 1, 0)
        return Indexed(renumbered[self.codes], self.values * kept[self.codes], int(kept.sum()))

    def to_array(self) -> FloatArray:
        array = np.zeros((len(self), self.size))
        for codes, values in zip(self.codes, self.values, strict=True):
            array[np.arange(len(self)), codes] += values
        return array
