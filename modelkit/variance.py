"""How the variance of the errors changes from row to row, for `gls`: row i has the standard deviation σ·gᵢ.

>>> import modelkit as mk
>>> mk.variance.ByGroup("Sex")
ByGroup(column='Sex')
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from modelkit.errors import ModelError, check_choice, counted, listing
from modelkit.formula.factor import Factor
from modelkit.formula.recipe import RowInput
from modelkit.numerics.arrays import FloatArray

__all__ = ["ByGroup", "Exp", "Power"]

Covariate = FloatArray | Factor


class LogSpread(ABC):
    """log g as a linear function of free parameters, fitted to one covariate. Their size does not depend on units."""

    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def natural(self, free: FloatArray) -> FloatArray:
        """The parameters as they are reported."""

    @abstractmethod
    def at(self, free: FloatArray, covariate: Covariate) -> FloatArray:
        """log g, less `origin`."""

    def origin(self, free: FloatArray) -> float:
        """A constant that is kept out of log g, and so moved into σ, to keep g near 1."""
        return 0.0


@dataclass(frozen=True)
class Variance(ABC):
    """A variance function of a column. An estimator asks for `row_input`, and `learn` then gives its form."""

    column: str | None = None

    title: ClassVar[str]  # nlme's
    lowest: ClassVar[float] = -np.inf  # of a reported parameter

    def __post_init__(self) -> None:
        if not isinstance(self.column, str | None):
            raise ModelError(f"{type(self).__name__} takes a column's name, not {self.column!r:.60}.")

    def contains(self, other: "Variance | None") -> bool:
        """Whether `other` is a special case of this function on any data. None is a constant variance."""
        return other is None or other == self

    @property
    def label(self) -> str:
        return "the fitted value" if self.column is None else self.column

    def row_input(self) -> RowInput:
        return RowInput(self.column)

    @abstractmethod
    def learn(self, covariate: Covariate) -> LogSpread:
        """The function for these rows, or a refusal if they cannot tell its parameters."""


@dataclass(frozen=True)
class ByGroup(Variance):
    """A standard deviation for each level of a column, as a ratio to the first level's: nlme's varIdent."""

    title = "Different standard deviations per stratum"
    lowest = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.column is None:
            raise ModelError("ByGroup needs the column that names the groups: mk.variance.ByGroup('Sex').")

    def row_input(self) -> RowInput:
        return RowInput(self.column, "label")

    def learn(self, covariate: Covariate) -> LogSpread:
        assert isinstance(covariate, Factor)
        if len(covariate.levels) < 2:
            raise ModelError(f"{self.column} has one level, so no variances can differ by it. Leave variance= out.")
        if 2 * len(covariate.levels) > len(covariate):
            raise ModelError(
                f"{self.column} has {len(covariate.levels)} levels in {len(covariate)} rows, too few for a variance "
                "in each. Merge levels, or use mk.variance.Power or Exp."
            )
        return _Ratios(self.label, covariate.levels)


@dataclass(frozen=True)
class _OfNumber(Variance):
    """log g = δ·u(v)"""

    _name: ClassVar[str]

    @abstractmethod
    def _transformed(self, values: FloatArray) -> FloatArray:
        """u(v)"""

    def learn(self, covariate: Covariate) -> LogSpread:
        assert not isinstance(covariate, Factor)
        values = self._transformed(covariate)
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise ModelError(
                f"The variance cannot depend on {self.label}, which is the same size in every row. "
                "Name another column, or leave variance= out."
            )
        return _Slope(self, float(values.mean()), float(values.std()))


@dataclass(frozen=True)
class Power(_OfNumber):
    """g = |v|^δ for a column v, or with no column for the fitted value: nlme's varPower."""

    title = "Power of variance covariate"
    _name = "power"

    def _transformed(self, values: FloatArray) -> FloatArray:
        if zeros := int(np.count_nonzero(values == 0)):
            raise ModelError(
                f"The variance is a power of {self.label}, which is 0 in {counted(zeros, 'row')}. "
                "Shift it away from 0, or use mk.variance.Exp."
            )
        return np.log(np.abs(values))


@dataclass(frozen=True)
class Exp(_OfNumber):
    """g = exp(δ·v) for a column v, or with no column for the fitted value: nlme's varExp."""

    title = "Exponential of variance covariate"
    _name = "expon"

    def _transformed(self, values: FloatArray) -> FloatArray:
        return values


@dataclass(frozen=True)
class _Ratios(LogSpread):
    label: str
    levels: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return list(self.levels[1:])

    def natural(self, free: FloatArray) -> FloatArray:
        return np.exp(free)

    def at(self, free: FloatArray, covariate: Covariate) -> FloatArray:
        assert isinstance(covariate, Factor)
        if covariate.levels != self.levels:
            covariate = covariate.without_unused().extended_from(self.levels)
            if unseen := covariate.levels[len(self.levels) :]:
                raise ModelError(f"The fit has no variance for {self.label} = {listing(unseen)}, which it never saw.")
        return covariate.mapped(np.append(0, free))


@dataclass(frozen=True)
class _Slope(LogSpread):
    function: _OfNumber
    centre: float
    unit: float

    @property
    def names(self) -> list[str]:
        return [self.function._name]

    def natural(self, free: FloatArray) -> FloatArray:
        return free / self.unit

    def at(self, free: FloatArray, covariate: Covariate) -> FloatArray:
        assert not isinstance(covariate, Factor)
        return np.asarray(free[0] / self.unit * (self.function._transformed(covariate) - self.centre))

    def origin(self, free: FloatArray) -> float:
        return float(free[0] / self.unit * self.centre)


def make_variance(value: object) -> Variance:
    """A variance function, or the one with its defaults that a name stands for."""
    if isinstance(value, Variance):
        return value
    if isinstance(value, type) and issubclass(value, Variance):
        return value()
    if not isinstance(value, str):
        raise ModelError(
            f"variance must be a function from mk.variance, such as ByGroup('g'), not {value!r:.60}. "
            "Known variances go to cov=."
        )
    kinds: dict[str, type[Variance]] = {"bygroup": ByGroup, "power": Power, "exp": Exp}
    return kinds[check_choice("variance", value, kinds)]()
