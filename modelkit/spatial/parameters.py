"""A covariance model's free parameters as a vector θ that has no units.

θ holds the logarithms of partial sills, ranges, κ and ratios, angles in radians, and the nugget itself, so that it can
reach 0. Variances are relative to that of the data, and ranges to the extent of the sites.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelkit.numerics.arrays import FloatArray
from modelkit.spatial.covariances import NUGGET, CovarianceModel, Key
from modelkit.spatial.sites import Lags

LEAST_NUGGET = 1e-8  # where a nugget of 0 could make the matrix singular
_BOUNDS = {"psill": (1e-8, 1e8), "range": (1e-6, 1e3), "ratio": (1e-3, 1), "angle": (-math.inf, math.inf)}


def identified(model: CovarianceModel) -> CovarianceModel:
    """Only the product of the partial sills in a product counts, so those that add nothing are set to 1."""
    appearances: list[list[bool]] = []
    for j, part in enumerate(model.parts):
        if part.psill is None:
            appearances.append([j in term for term in model._terms])
            if np.linalg.matrix_rank(np.array(appearances, dtype=float)) < len(appearances):
                appearances.pop()
                model = model._with({Key("psill", j): 1.0})
    return model


def free_keys(model: CovarianceModel) -> list[Key]:
    """The parameters to estimate, the nugget first."""
    return [key for key, value in identified(model)._values().items() if value is None]


@dataclass(frozen=True, eq=False)
class CovarianceParameters:
    """The way between θ and the model."""

    given: CovarianceModel
    variance: float  # of the data about their trend
    widest: Lags  # separations among which is the longest
    has_repeats: bool = False

    @cached_property
    def keys(self) -> list[Key]:
        return free_keys(self.given)

    @property
    def field_keys(self) -> list[Key]:
        """The keys without the nugget."""
        return [key for key in self.keys if key != NUGGET]

    @cached_property
    def _template(self) -> CovarianceModel:
        return identified(self.given)

    @cached_property
    def units(self) -> dict[Key, float]:
        units = dict.fromkeys(self.keys, 1.0) | {NUGGET: self.variance}
        sills = [part.psill for part in self._template.parts]
        for key in self.keys:
            if key.name == "range":
                units[key] = self.extent(key.part)
            elif key.name == "psill":  # in a product, the first free factor carries the units
                term = next(term for term in self.given._terms if key.part in term)
                sills[key.part] = units[key] = self.variance / math.prod(sills[j] or 1.0 for j in term)
        return units

    def extent(self, part: int) -> float:
        """The longest distance between sites, as that part of the model measures it."""
        return float(self.given.parts[part]._distance(self.widest).max())

    def to_values(self, key: Key, theta: FloatArray) -> FloatArray:
        """One parameter in the data's units. Angles are turned by 180° together, so that their median is below that."""
        if key.name == "angle":
            return np.degrees(theta) - 180 * math.floor(np.median(theta) / math.pi)
        return self.units[key] * (theta if key == NUGGET else np.exp(theta))

    def model(self, theta: FloatArray) -> CovarianceModel:
        return self._template._with(
            {key: float(self.to_values(key, t)) for key, t in zip(self.keys, theta, strict=True)}
        )

    @cached_property
    def bounds(self) -> FloatArray:
        """The lower bounds of θ, and the upper."""
        return np.reshape([self._bounds(key) for key in self.keys], (-1, 2)).T

    def _bounds(self, key: Key) -> tuple[float, float]:
        part = self.given.parts[key.part]
        if key == NUGGET:
            fragile = self.has_repeats or any(shape._is_smooth for shape in self.given.parts)
            return LEAST_NUGGET * fragile, math.inf
        low, high = part._kappa_limits.search if key.name == "kappa" and part._kappa_limits else _BOUNDS[key.name]
        return (low, high) if key.name == "angle" else (math.log(low), math.log(high))

    def guess(self, reach: float, nugget_share: float, angle: float, reverse: bool = False) -> FloatArray:
        """θ for a practical range of `reach` extents. Further parts get shorter ranges, or in reverse longer ones."""
        nugget = nugget_share if NUGGET in self.keys else min(self.given.noise_variance / self.variance, 0.9)
        values = {"psill": (1 - nugget) / len(self.given._terms), "kappa": 1.0, "ratio": 0.6, "range": 1.0}
        plain = {"nugget": nugget, "angle": math.radians(angle)} | {k: math.log(v) for k, v in values.items()}
        theta = np.array([plain[key.name] for key in self.keys])
        parts = self.model(theta).parts
        for position, key in enumerate(self.keys):
            if key.name == "range":
                rank = len(parts) - 1 - key.part if reverse else key.part
                theta[position] = np.log(reach / 4**rank / np.float64(parts[key.part]._practical_factor()))
        return np.asarray(np.clip(theta, *self.bounds))
