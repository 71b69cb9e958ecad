"""Covariance models: shapes with a partial sill and a range, their sums and products, and a nugget.

    Cov(y(s), y(s + h)) = psill · ρ(|h| / range), and psill + nugget for an observation with itself.

The nugget is measurement error, so it belongs to the whole model and not to one of its parts.
"""

import math
import numbers
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from operator import add, mul
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from modelkit.errors import ModelError, check_number, did_you_mean, listing
from modelkit.numerics.arrays import FloatArray
from modelkit.report.display import Composite, Display
from modelkit.report.numbers import format_number
from modelkit.report.table import Column, Table
from modelkit.spatial.sites import Lags, Sites

PRACTICAL_CORRELATION = 0.05

_HEADINGS = {"nugget": "Nugget", "psill": "Partial sill", "range": "Range parameter", "kappa": "Kappa"}
_HEADINGS |= {"angle": "Angle", "ratio": "Ratio", "practical": "Practical range"}


class Key(NamedTuple):
    """One parameter of a model: its name, and the position of the part that has it."""

    name: str
    part: int = 0


NUGGET = Key("nugget")


class KappaLimits(NamedTuple):
    search: tuple[float, float]  # the bounds of an estimate
    largest: float  # that may be given


class CovarianceModel(Composite):
    """The base of all covariance models. `a + b` is the sum of two independent fields, and `a * b` their product."""

    nugget: float | None
    psill: float | None

    @property
    @abstractmethod
    def parts(self) -> "tuple[Shape, ...]":
        """The shapes that the model is made of, from left to right."""

    @property
    def sill(self) -> float | None:
        """The variance of an observation: partial sill plus nugget."""
        return None if self.psill is None or self.nugget is None else self.psill + self.nugget

    def semivariance(self, distance: ArrayLike, direction: float = 0) -> FloatArray:
        """γ(h) = sill − C(h), and 0 at distance 0. `direction`, clockwise from north, matters under anisotropy."""
        if missing := [self.label(key).lower() for key, value in self._values().items() if value is None]:
            raise ModelError(f"{self!r} has no value yet for: {', '.join(missing)}. Give it, or fit the model first.")
        lengths = np.asarray(distance)
        if lengths.dtype.kind not in "iuf" or not (np.isfinite(lengths) & (lengths >= 0)).all():
            raise ModelError(f"distance must be finite numbers of at least 0, not {distance!r:.60}.")
        lags = Lags.towards(lengths.astype(float).ravel(), check_number("direction", direction))
        with np.errstate(all="ignore"):
            gamma = self.field_variance + self.noise_variance - self._at(lags)
        return np.where(lengths > 0, gamma.reshape(lengths.shape), 0)

    def __add__(self, other: "CovarianceModel") -> "CovarianceModel":
        left, right = self._side_by_side(other)
        return Combination(self.parts + other.parts, left + right)

    def __mul__(self, other: "CovarianceModel") -> "CovarianceModel":
        left, right = self._side_by_side(other)
        return Combination(self.parts + other.parts, tuple(first + second for first in left for second in right))

    __radd__, __rmul__ = __add__, __mul__  # reached only with a number on the left, to refuse it in words

    def _side_by_side(self, other: object) -> tuple[tuple[tuple[int, ...], ...], tuple[tuple[int, ...], ...]]:
        if not isinstance(other, CovarianceModel):
            raise ModelError(f"A covariance model combines only with another, not with {other!r:.60}. Set its psill.")
        return self._terms, tuple(tuple(len(self.parts) + part for part in term) for term in other._terms)

    # The parameters

    @property
    def _terms(self) -> tuple[tuple[int, ...], ...]:
        """The model as a sum of products of parts."""
        return ((0,),)

    def _values(self) -> dict[Key, float | None]:
        """Every parameter; None where it is still to be estimated."""
        own = {Key(name, j): value for j, part in enumerate(self.parts) for name, value in part._own_values().items()}
        return {NUGGET: self.nugget, **own}

    @abstractmethod
    def _with(self, values: Mapping[Key, float]) -> Self:
        """The same model with other values for some parameters."""

    def with_nugget(self, nugget: float) -> Self:
        """The same field, observed with another error variance."""
        return self._with({NUGGET: nugget})

    @property
    def noise_variance(self) -> float:
        """The nugget as a number to compute with: 0 while it is still to be estimated."""
        return self.nugget or 0.0

    @property
    def field_variance(self) -> float:
        """The partial sill as a number to compute with: 0 while it is still to be estimated."""
        return self.psill or 0.0

    def label(self, key: Key) -> str:
        """The name under which a parameter is printed, such as "Partial sill 2"."""
        return _HEADINGS[key.name] + (f" {key.part + 1}" if len(self.parts) > 1 and key != NUGGET else "")

    def figures(self) -> dict[Key, float | None]:
        """What is printed: the parameters, and after those of each part its practical range."""
        practical = {Key("practical", j): part.practical_range for j, part in enumerate(self.parts)}
        return dict(sorted((self._values() | practical).items(), key=lambda item: item[0].part))

    def check_suits(self, dimensions: int, geographic: bool) -> None:
        """Refuse sites on which the model has no meaning."""
        if any(part.anisotropy for part in self.parts) and (geographic or dimensions < 2):
            raise ModelError(
                "anisotropy needs two or three coordinates on a flat map. "
                f"Leave it out{', or project the sites first' if geographic else ''}."
            )

    # The covariances, all without the nugget

    def _at(self, lags: Lags) -> FloatArray:
        return self._combined([part._own_covariance(lags) for part in self.parts])

    def _between(self, rows: Sites, columns: Sites) -> FloatArray:
        return self._at(Lags(rows, columns))

    def _combined(self, of_parts: Sequence[FloatArray]) -> FloatArray:
        return reduce(add, (reduce(mul, (of_parts[part] for part in term)) for term in self._terms))

    def _slopes(self, lags: Lags, keys: Sequence[Key]) -> tuple[FloatArray, list[FloatArray]]:
        """The covariances, and their derivatives by the logarithms of these parameters (by an angle in radians)."""
        of_parts = [part._own_covariance(lags) for part in self.parts]
        slopes = []
        for key in keys:
            own = self.parts[key.part]._own_slope(key.name, lags, of_parts[key.part])
            others = ([of_parts[j] for j in term if j != key.part] for term in self._terms if key.part in term)
            slopes.append(reduce(add, (reduce(mul, factors, own) for factors in others)))
        return self._combined(of_parts), slopes

    # The print-out

    def _written(self, of_parts: Sequence[str]) -> str:
        return " + ".join(" * ".join(of_parts[part] for part in term) for term in self._terms)

    @property
    def title(self) -> str:
        """The model in words, such as "spherical 1 + exponential 2"."""
        numbered = len(self.parts) > 1
        return self._written([part._name + f" {j + 1}" * numbered for j, part in enumerate(self.parts)])

    def _parts(self) -> list[Display | str]:
        figures = self.figures()
        values = [math.nan if value is None else value for value in figures.values()]
        cells = [format_number(value, 4, "to estimate") for value in values]
        labels = [self.label(key) for key in figures]
        return [Table(labels, [Column("Value", values, cells)], heading=f"Covariance: {self.title}")]


@dataclass(frozen=True, kw_only=True, repr=False)
class Shape(CovarianceModel):
    """psill · ρ(u), where u is the distance over the range."""

    psill: float | None = None
    range: float | None = None
    nugget: float | None = None
    anisotropy: tuple[float | None, float | None] | None = None
    kappa: float | None = field(default=None, init=False)  # the smoothness; a shape that has one declares it anew

    _name: ClassVar[str]
    _kappa_limits: ClassVar[KappaLimits | None] = None
    _is_smooth: ClassVar[bool] = True  # so that without a nugget, close sites can make the matrix singular
    _has_local_optima: ClassVar[bool] = False

    @abstractmethod
    def _correlation(self, u: FloatArray) -> FloatArray:
        """ρ(u)"""

    @abstractmethod
    def _range_slope(self, u: FloatArray, covariance: FloatArray) -> FloatArray:
        """−psill · u·ρ'(u), the derivative of the covariance by the log of the range."""

    @abstractmethod
    def _practical_factor(self) -> float:
        """The u at which ρ has fallen to 0.05, or to 0 if it gets there."""

    @property
    def practical_range(self) -> float | None:
        """The distance at which the correlation has fallen to 0.05; for the spherical shape, to 0."""
        if self.range is None or self._own_values().get("kappa", 1) is None:
            return None
        return self.range * self._practical_factor()

    @property
    def parts(self) -> "tuple[Shape, ...]":
        return (self,)

    def __new__(cls, *unnamed: object, **named: object) -> Self:
        known = [parameter.name for parameter in fields(cls) if parameter.init]
        if unnamed:
            raise ModelError(f"Give the parameters by name, as in {cls.__name__}(psill=1, range=2, nugget=0.1).")
        for name in named.keys() - known:
            raise ModelError(
                f"{cls.__name__} has no parameter {name!r}.{did_you_mean(name, known)} It has {listing(known)}."
            )
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for name, value in {"psill": self.psill, "nugget": self.nugget}.items():
            if value is not None:
                if isinstance(value, numbers.Real) and value < 0:
                    raise ModelError(f"{name} is a variance, so it must be 0 or more, not {value}.")
                object.__setattr__(self, name, check_number(name, value))
        if self.range is not None:
            object.__setattr__(self, "range", check_number("range", self.range, above=0))
        if self.anisotropy is not None:
            object.__setattr__(self, "anisotropy", _checked_anisotropy(self.anisotropy))
        if self._kappa_limits and self.kappa is not None:
            object.__setattr__(self, "kappa", check_number("kappa", self.kappa, above=0))
            if self.kappa > (largest := self._kappa_limits.largest):
                raise ModelError(
                    f"kappa of the {self._name} shape must be at most {largest:g}, not {self.kappa:g}. "
                    "For the smoothest surface, use Gaussian()."
                )

    def __repr__(self) -> str:
        given = {"psill": self.psill, "range": self.range, "nugget": self.nugget, "kappa": self.kappa}
        shown = [f"{name}={value:.7g}" for name, value in given.items() if value is not None]
        if self.anisotropy:
            shown.append(f"anisotropy=({', '.join('None' if v is None else f'{v:.7g}' for v in self.anisotropy)})")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _own_values(self) -> dict[str, float | None]:
        axes = dict(zip(("angle", "ratio"), self.anisotropy or (), strict=False))
        return {"psill": self.psill, "range": self.range, **axes} | (
            {"kappa": self.kappa} if self._kappa_limits else {}
        )

    def _with(self, values: Mapping[Key, float]) -> Self:
        changes = {"nugget": self.nugget, **self._own_values(), **{key.name: value for key, value in values.items()}}
        axes = (changes.pop("angle"), changes.pop("ratio")) if self.anisotropy else None
        return replace(self, anisotropy=axes, **changes)

    @property
    def _kappa(self) -> float:
        return self.kappa or math.nan

    @property
    def _axes(self) -> tuple[float, float]:
        angle, ratio = self.anisotropy or (0, 1)
        return angle or 0.0, ratio or 1.0

    def _distance(self, lags: Lags) -> FloatArray:
        return lags.stretched(*self._axes) if self.anisotropy else lags.distance

    def _scaled(self, lags: Lags) -> FloatArray:
        return self._distance(lags) * (1 / (self.range or math.nan))

    def _own_covariance(self, lags: Lags) -> FloatArray:
        covariance = self._correlation(self._scaled(lags))
        covariance *= self.field_variance
        return covariance

    def _own_slope(self, name: str, lags: Lags, covariance: FloatArray) -> FloatArray:
        if name == "psill":
            return covariance
        by_range = self._range_slope(self._scaled(lags), covariance)
        if name == "range":
            return by_range
        angle, ratio = self._axes
        along, across = lags.rotated(angle)
        shrinking = (across / ratio) ** 2 if name == "ratio" else along * across * (ratio**-2 - 1)
        return by_range * shrinking / np.maximum(self._distance(lags) ** 2, 1e-300)


def _checked_anisotropy(anisotropy: object) -> tuple[float | None, float | None]:
    pair = tuple(anisotropy) if np.iterable(anisotropy) and not isinstance(anisotropy, str) else ()
    if len(pair) != 2:
        raise ModelError(f"anisotropy must be (angle, ratio), such as (40, 0.5), not {anisotropy!r:.60}.")
    angle = None if pair[0] is None else check_number("The angle of anisotropy", pair[0])
    ratio = None if pair[1] is None else check_number("The ratio of anisotropy", pair[1], above=0)
    if ratio is not None and ratio > 1:
        raise ModelError(
            f"The ratio of anisotropy is the shortest range over the longest, so at most 1, not {ratio:g}. "
            "Give the direction of the longest range as the angle."
        )
    return angle, ratio


@dataclass(frozen=True, repr=False)
class Combination(CovarianceModel):
    """A sum of products of shapes. Its nugget is the sum of those that are given, and is estimated if none is."""

    _shapes: tuple[Shape, ...]
    _products: tuple[tuple[int, ...], ...]

    def __post_init__(self) -> None:
        nuggets = [part.nugget for part in self._shapes if part.nugget is not None]
        object.__setattr__(self, "nugget", math.fsum(nuggets) if nuggets else None)
        known = all(part.psill is not None for part in self._shapes)
        psills = (math.prod(self._shapes[part].field_variance for part in term) for term in self._products)
        object.__setattr__(self, "psill", math.fsum(psills) if known else None)

    @property
    def parts(self) -> tuple[Shape, ...]:
        return self._shapes

    @property
    def _terms(self) -> tuple[tuple[int, ...], ...]:
        return self._products

    def _with(self, values: Mapping[Key, float]) -> Self:
        if NUGGET in values:
            values = {**{Key("nugget", j): 0.0 for j in range(len(self._shapes))}, **values}
        by_part = [{key: value for key, value in values.items() if key.part == j} for j in range(len(self._shapes))]
        return replace(self, _shapes=tuple(part._with(own) for part, own in zip(self._shapes, by_part, strict=True)))

    def __repr__(self) -> str:
        return self._written([repr(part) for part in self._shapes])
