"""Factors: whole-number codes into a list of levels."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray
from modelkit.numerics.model_matrix import Selection
from modelkit.report.numbers import format_number

LOGICAL_LEVELS = ("FALSE", "TRUE")

# Unicode's default collation, which R follows, puts these marks in this order before digits and letters.
_MARKS = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_MARKS_FIRST = str.maketrans({mark: chr(rank) for rank, mark in enumerate(_MARKS)})


@dataclass(frozen=True)
class Factor:
    """A categorical column. The code -1 marks a missing value."""

    codes: IntArray
    levels: tuple[str, ...]
    ordered: bool = False
    contrast: str | None = None  # as chosen by C(g, sum)
    origin: str = "factor"  # "text" and "logical" columns are factors that nobody declared

    @staticmethod
    def from_logical(true: BoolArray, missing: BoolArray | None = None) -> "Factor":
        codes = true.astype(np.intp)
        return Factor(codes if missing is None else np.where(missing, -1, codes), LOGICAL_LEVELS, origin="logical")

    @staticmethod
    def from_sortable(values: NDArray[Any]) -> "Factor":
        """From numbers or dates: the levels are the distinct values, in rising order."""
        if isinstance(values, np.ma.MaskedArray):
            present, codes = ~np.ma.getmaskarray(values), np.full(len(values), -1)
            known = Factor.from_sortable(values.data[present])
            codes[present] = known.codes
            return Factor(codes, known.levels)
        if values.dtype.kind == "i" and len(values) and values.min() >= 0 and values.max() < 2 * len(values):
            is_used = np.zeros(int(values.max()) + 1, dtype=bool)  # for ids, five times as quick as hashing
            is_used[values] = True
            return Factor((is_used.cumsum() - 1).take(values), _written_out(np.flatnonzero(is_used)))
        codes, distinct = pd.factorize(values, sort=True)
        if values.dtype.kind in "iu":
            return Factor(codes, tuple(map(str, distinct.tolist())))
        return Factor.from_labels(codes, [label_of(value) for value in distinct])

    @staticmethod
    def from_labels(codes: IntArray, labels: Sequence[str], ordered: bool = False) -> "Factor":
        """From codes into labels; labels that are the same become one level."""
        factor = Factor(codes, tuple(labels), ordered)
        distinct = tuple(dict.fromkeys(labels))
        return factor if len(distinct) == len(labels) else factor.recoded(distinct)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Selection) -> "Factor":
        return replace(self, codes=self.codes[rows])

    @property
    def missing(self) -> BoolArray:
        return self.codes < 0

    def mapped(self, by_level: Sequence[float] | FloatArray) -> FloatArray:
        """Each row's number, given one for each level; NaN where missing."""
        return np.append(np.asarray(by_level, dtype=float), np.nan)[self.codes]

    def recoded(self, levels: Sequence[str]) -> "Factor":
        """The same values under other levels; a value that is not among them becomes missing."""
        if tuple(levels) == self.levels:
            return self
        position = {level: code for code, level in enumerate(levels)}
        new_codes = np.array([*(position.get(level, -1) for level in self.levels), -1])
        return replace(self, codes=new_codes[self.codes], levels=tuple(levels))

    def extended_from(self, levels: Sequence[str]) -> "Factor":
        """The same values, with `levels` first and any others after them."""
        return self.recoded(tuple(dict.fromkeys([*levels, *self.levels])))

    def without_unused(self) -> "Factor":
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        return self if counts.all() else self.recoded([self.levels[code] for code in np.flatnonzero(counts)])

    def sorted_as_text(self) -> "Factor":
        """The same values with the levels in R's order: a, A, b, B."""
        return self.recoded(sorted(self.levels, key=_collation_key))

    def to_pandas(self) -> "pd.Categorical[Any]":
        return pd.Categorical.from_codes(self.codes, pd.Index(self.levels), self.ordered)


def has_long_numbers(values: NDArray[Any]) -> bool:
    """Whether some are so large that a float cannot tell one whole number from the next."""
    if values.dtype.kind not in "iuf":
        return False
    large = np.abs(values) >= 2**53
    return bool(large.any() and np.isfinite(values[large]).any())


def _written_out(numbers: IntArray) -> tuple[str, ...]:
    """Rising numbers from 0 up as text, a digit at a time for all of them."""
    text = np.full((len(numbers), len(str(numbers[-1])) + 1), ord(" "), dtype=np.uint8)
    for place in range(1, text.shape[1]):
        rest = numbers // 10
        text[len(text) - len(numbers) :, -place] = numbers - 10 * rest + ord("0")
        numbers = rest[np.searchsorted(rest, 1) :]
    return tuple(text.tobytes().decode().split())


def label_of(value: object) -> str:
    """The level that a value stands for. 6 and 6.0 are the same level, whatever their dtype."""
    if isinstance(value, bool | np.bool_):
        return LOGICAL_LEVELS[bool(value)]
    if isinstance(value, float | np.floating):
        return (
            str(int(value))
            if float(value).is_integer() and abs(float(value)) < 1e19
            else format_number(float(value), 15)
        )
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def _collation_key(text: str) -> tuple[str, str, str]:
    """Compare letters first, then accents, then case."""
    folded = letters = text.casefold()
    if not text.isascii():
        folded = unicodedata.normalize("NFKD", folded)
        letters = "".join(character for character in folded if not unicodedata.combining(character))
    return letters.translate(_MARKS_FIRST), folded, text.swapcase()
