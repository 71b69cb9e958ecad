"""From new rows to linear predictors, and from those to the mean of the response. A predictor holds no rows."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from modelkit.errors import counted, warn
from modelkit.families.links import IDENTITY, Link
from modelkit.formula.columns import Layout
from modelkit.formula.design import Design, Rows
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.covariance import Covariance
from modelkit.numerics.distributions import critical_value
from modelkit.results.parameters import MEAN, Parameters

if TYPE_CHECKING:
    from modelkit.families.family import Family

Band: TypeAlias = dict[str, FloatArray]  # fit, se, lwr and upr


def symmetric_band(fit: FloatArray, se: FloatArray, multiplier: FloatArray | float) -> Band:
    return {"fit": fit, "se": se, "lwr": fit - multiplier * se, "upr": fit + multiplier * se}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Predictor(ABC):
    """g(μ) = η, where g is the family's link, or the identity if there is no family."""

    family: "Family | None" = None
    df: float = math.inf  # of the t distribution that intervals take
    has_aliased: bool = False  # whether new rows may ask for what the data do not determine

    @abstractmethod
    def linear(self, rows: Rows) -> FloatArray:
        """η, with the offset."""

    @abstractmethod
    def moments(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """η and its variance."""

    @property
    def link(self) -> Link:
        return self.family.link if self.family else IDENTITY

    @property
    def further(self) -> dict[str, "Predictor"]:
        """The model's other linear predictors, by name."""
        return {}

    def read(self, design: Design, newdata: object) -> Rows:
        """New data through what the design has learnt; without any, the design's own rows."""
        if newdata is None:
            return design
        rows = design.new_rows(newdata)
        if self.has_aliased:
            _warn_if_not_estimable(design, rows)
        return rows

    def mean(self, rows: Rows) -> FloatArray:
        return self.link.inverse(self.linear(rows))

    def band(self, rows: Rows, alpha: float, on_link: bool = False) -> Band:
        """A confidence interval that is symmetric for η, and is then carried through the link."""
        eta, variance = self.moments(rows)
        band = symmetric_band(eta, np.sqrt(variance), critical_value(alpha, self.df))
        return band if on_link else self.through_link(band)

    def through_link(self, band: Band) -> Band:
        """Where the link has an edge, an interval for η that reaches beyond it stops at the end of the mean's range."""
        link, family = self.link, self.family
        eta, ends = band["fit"], np.array([band["lwr"], band["upr"]])
        if link.name in ("inverse", "1/mu^2", "sqrt"):  # these turn back or break off at η = 0
            ends = np.where(ends * eta <= 0, np.copysign(0, eta), ends)
        fit, ends = link.inverse(eta), np.sort(link.inverse(ends), axis=0)
        if family and family.has_edge:
            low, high = family.mean_range
            valid = (low <= fit) & (fit <= high)
            if outside := int((~valid & ~np.isnan(eta)).sum()):
                warn(f"The {link.name} link gives no valid {family.name} mean in {counted(outside, 'row')}.", "edge")
            ends = np.where(valid, np.clip(ends, low, high), np.nan)
        return {"fit": fit, "se": band["se"] * np.abs(link.slope(eta)), "lwr": ends[0], "upr": ends[1]}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LinearPredictor(Predictor):
    """η = Xβ + offset; or, for a further block of parameters, that block's own columns times its coefficients."""

    parameters: Parameters
    block: int = 0

    @staticmethod
    def of(parameters: Parameters, family: "Family | None" = None) -> "LinearPredictor":
        has_aliased = parameters.rank < len(parameters)
        return LinearPredictor(parameters=parameters, family=family, df=parameters.df, has_aliased=has_aliased)

    @property
    def further(self) -> dict[str, Predictor]:
        return {
            block.name: LinearPredictor(parameters=self.parameters, block=j, df=self.df)
            for j, block in enumerate(self.parameters.blocks)
            if j != self.block and isinstance(block.content, Layout)
        }

    def linear(self, rows: Rows) -> FloatArray:
        block, coef = self.parameters.blocks[self.block], self.parameters.values
        eta = block.matrix(rows) @ (coef if self.parameters.are_columns else coef[self._own])
        return rows.plus_offset(eta) if block.name == MEAN else eta

    def moments(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        parameters = self.parameters
        cov = parameters.cov if parameters.are_columns else Covariance(parameters.cov.full_root()[self._own])
        return self.linear(rows), cov.row_variances(parameters.blocks[self.block].matrix(rows))

    @property
    def _own(self) -> slice:
        return self.parameters.slices()[self.block][1]


def _warn_if_not_estimable(design: Design, rows: Rows) -> None:
    """With aliased columns, the prediction at x is determined only if x is a combination of the fit's rows."""
    null_space = design.column_space.null_space
    if null_space.size:
        mixture = null_space @ np.cos(np.arange(null_space.shape[1]))  # one direction that involves them all
        noise = np.abs(design.matrix @ mixture)[slice(None) if design.weights is None else design.weights > 0].max()
        size = np.sqrt(rows.matrix.squared_times(mixture**2))
        if undetermined := int((np.abs(rows.matrix @ mixture) > 1e-12 * size + 1e4 * noise + 1e-300).sum()):
            warn(
                f"The fit has aliased coefficients, so the data do not determine the prediction in "
                f"{counted(undetermined, 'row')} (an empty cell, say). It takes those coefficients as 0.",
                "not-estimable",
            )
