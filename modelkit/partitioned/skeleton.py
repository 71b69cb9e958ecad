"""A few of the data's own rows: one for each level, the extremes of each number, and some ordinary ones.

The ordinary code finds levels, their order and the columns' names in them, just as it would in all rows. Nothing that
depends on how often a value occurs may be taken from them.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat
from numpy.typing import NDArray

from modelkit.errors import ModelError
from modelkit.formula.factor import Factor
from modelkit.formula.values import Matrix, Variable
from modelkit.numerics.arrays import FloatArray, IntArray

ORDINARY_ROWS = 100
MOST_LEVELS = 200_000


@dataclass(frozen=True)
class Skeleton:
    """Each row is here for a reason, its key. Of rows with the same key, that of the lowest score stays."""

    rows: pd.DataFrame
    keys: NDArray[np.object_]
    scores: FloatArray
    witnessed: FloatArray  # a `digest` of some variables, as they were among the rows of their own partition

    @staticmethod
    def pick(
        rows: pd.DataFrame, positions: IntArray, variables: Mapping[str, Variable], witnessed: Sequence[Variable] = ()
    ) -> "Skeleton":
        """From the rows at `positions`, which the variables are of. What is `witnessed` has a value for all rows."""
        ordinary = np.unique(np.linspace(0, len(positions) - 1, min(ORDINARY_ROWS, len(positions))).astype(int))
        chosen, keys, scores = zip(
            (ordinary, [f"row {j}" for j in range(len(ordinary))], np.zeros(len(ordinary))),
            *(reason for label, value in variables.items() for reason in _reasons(label, value)),
            strict=True,
        )
        picked = positions[np.concatenate(chosen)]
        return Skeleton(
            rows.iloc[picked].reset_index(drop=True),
            np.array([key for some in keys for key in some], dtype=object),
            np.concatenate(scores),
            np.reshape([digest(value[picked]) for value in witnessed], (len(witnessed), len(picked))).T,
        )

    def __add__(self, later: "Skeleton") -> "Skeleton":
        keys, scores = np.concatenate([self.keys, later.keys]), np.concatenate([self.scores, later.scores])
        order = np.argsort(scores, kind="stable")
        stay = order[~pd.Index(keys[order], dtype=object).duplicated()][: MOST_LEVELS + 1]
        rows = concat([self.rows, later.rows], uniform=True, ignore_index=True)  # joins categories as compute() does
        witnessed = np.vstack([self.witnessed, later.witnessed])
        return Skeleton(rows.iloc[stay].reset_index(drop=True), keys[stay], scores[stay], witnessed[stay])

    def check_size(self) -> None:
        if len(self.keys) > MOST_LEVELS:
            labels = pd.Series(self.keys).str.partition("\0")[0]
            raise _too_many_levels(str(labels.mode()[0]))


def _reasons(label: str, value: Variable) -> Iterator[tuple[IntArray, list[str], FloatArray]]:
    """Rows, with their keys and their scores."""
    if isinstance(value, Factor):
        row_of = np.full(len(value.levels) + 1, -1)
        row_of[value.codes] = np.arange(len(value))
        used = np.flatnonzero(row_of[:-1] >= 0)
        if len(used) > MOST_LEVELS:
            raise _too_many_levels(label)
        yield row_of[used], [f"{label}\0{value.levels[code]}" for code in used], np.zeros(len(used))
        return
    for j, x in enumerate(value.values.T if isinstance(value, Matrix) else [value]):
        if not np.isnan(x).all():
            ends = np.array([np.nanargmin(x), np.nanargmax(x)])
            yield ends, [f"least {j} {label}", f"greatest {j} {label}"], x[ends] * [1, -1]


def _too_many_levels(label: str) -> ModelError:
    return ModelError(
        f"{label} has too many levels: the factors of a Dask DataFrame may have {MOST_LEVELS:,} in all. "
        "Merge levels, or call .compute() on the data."
    )


def digest(value: Variable) -> FloatArray:
    """A number for each row, by which to tell whether two evaluations agree."""
    if isinstance(value, Factor):
        return value.mapped([zlib.crc32(level.encode(errors="replace")) for level in value.levels])
    return value.values @ np.sqrt(np.arange(1, len(value.suffixes) + 1)) if isinstance(value, Matrix) else value
