"""How a factor's levels become columns."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import HelmertContrasts, PolyContrasts, SumContrasts, TreatmentContrasts
from scipy import sparse

from modelkit.errors import ModelError
from modelkit.numerics.arrays import FloatArray

CONTRASTS = {"treatment": TreatmentContrasts, "sum": SumContrasts, "helmert": HelmertContrasts, "poly": PolyContrasts}
MAX_LEVELS = {"poly": 95, "helmert": 2000}
FEW_LEVELS = 200


@dataclass(frozen=True)
class Coding:
    """A factor's levels in the fit, and the name of its contrasts."""

    levels: tuple[str, ...]
    contrast: str

    def check(self, label: str) -> None:
        if len(self.levels) < 2:
            raise ModelError(
                f"{label} has only one level, {self.levels[0]!r}, in the rows used. A factor needs two: drop the term."
            )
        if len(self.levels) > MAX_LEVELS.get(self.contrast, np.inf):
            raise ModelError(
                f"{label} has {len(self.levels)} levels, and {self.contrast} contrasts are limited to "
                f"{MAX_LEVELS[self.contrast]}. Pass contrasts={{{label!r}: 'treatment'}}."
            )

    def suffixes(self, reduced: bool) -> tuple[str, ...]:
        """What each column adds to the factor's name: for its contrasts if `reduced`, otherwise for all dummies."""
        if not reduced or self.contrast == "treatment":
            return self.levels[reduced:]
        numbers = range(1, len(self.levels))
        return (
            tuple(f".{'LQC'[j - 1]}" if j <= 3 else f"^{j}" for j in numbers)
            if self.contrast == "poly"
            else tuple(map(str, numbers))
        )

    def matrix(self, reduced: bool) -> "FloatArray | sparse.csr_array[Any, tuple[int, int]]":
        """One row for each level; sparse if there are many."""
        if reduced:
            return self._contrasts
        count = len(self.levels)
        return np.eye(count) if count <= FEW_LEVELS else sparse.eye_array(count, format="csr")

    @cached_property
    def _contrasts(self) -> "FloatArray | sparse.csr_array[Any, tuple[int, int]]":
        count = len(self.levels)
        if count <= FEW_LEVELS:
            return _dense_contrasts(self.contrast, count)
        return sparse.csr_array(CONTRASTS[self.contrast]().get_coding_matrix(list(range(count)), sparse=True))


@lru_cache(maxsize=32)
def _dense_contrasts(contrast: str, count: int) -> FloatArray:
    """Remembered, since making them is a large part of a small fit."""
    coded = np.array(CONTRASTS[contrast]().get_coding_matrix(list(range(count))), dtype=float)
    coded.flags.writeable = False
    return coded
