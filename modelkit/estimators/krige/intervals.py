"""Wald intervals for the parameters of a covariance, on the log scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.distributions import critical_value
from modelkit.report.numbers import format_number
from modelkit.report.table import Column, Table
from modelkit.spatial.covariances import NUGGET, CovarianceModel, Key
from modelkit.spatial.parameters import CovarianceParameters

WIDEST = 50  # a half-width on the log scale beyond which an interval says nothing


@dataclass(frozen=True, eq=False)
class CovarianceEstimates:
    """A covariance's estimated parameters. `curvature(free)` is the Hessian of −log L among those that are `free`."""

    parameters: CovarianceParameters
    theta: FloatArray
    curvature: Callable[[FloatArray, BoolArray], FloatArray]

    @cached_property
    def inside(self) -> BoolArray:
        """The parameters that do not sit on a bound."""
        low, high = self.parameters.bounds
        return np.asarray((self.theta > low + 1e-12) & (self.theta < high - 1e-12))

    @cached_property
    def covariance(self) -> FloatArray:
        """Of the parameters that are inside; NaN if the likelihood has no peak there."""
        hessian = self.curvature(self.theta, self.inside)
        if np.isfinite(hessian).all() and (np.linalg.eigvalsh(hessian) > 0).all():
            return np.linalg.inv(hessian)
        return np.full(hessian.shape, np.nan)

    def _on_log_scale(self, theta: FloatArray) -> FloatArray:
        figures = self.parameters.model(theta).figures()
        return np.array([value if key.name == "angle" else np.log(value or 0.0) for key, value in figures.items()])

    def intervals(self, alpha: float) -> pd.DataFrame:
        """By the delta method, which gives the practical range its interval too."""
        model, centre = self.parameters.model(self.theta), self._on_log_scale(self.theta)
        is_angle = np.array([key.name == "angle" for key in model.figures()])
        slopes = np.zeros((len(centre), int(self.inside.sum())))
        for column, position in enumerate(np.flatnonzero(self.inside)):
            step = np.zeros(len(self.theta))
            step[position] = -1e-7 * (self.theta[position] if self.parameters.keys[position] == NUGGET else 1)
            change = self._on_log_scale(self.theta + step) - centre
            slopes[:, column] = np.nan_to_num(np.where(is_angle, (change + 90) % 180 - 90, change)) / step[position]
        margin = critical_value(alpha, np.inf) * np.sqrt(np.einsum("ij,jk,ik->i", slopes, self.covariance, slopes))
        margin = np.where(slopes.any(axis=1) & (is_angle | (margin < WIDEST)), margin, np.nan)
        lower, upper = (np.where(is_angle, end, np.exp(end)) for end in (centre - margin, centre + margin))
        columns = {"estimate": list(model.figures().values()), "lwr": lower, "upr": upper}
        return pd.DataFrame(columns, [model.label(key) for key in model.figures()])

    def table(self, heading: str) -> Table:
        frame, keys = self.intervals(0.05), self.parameters.keys
        on_bound = {key for key, inside in zip(keys, self.inside, strict=True) if not inside}
        figures = list(self.parameters.model(self.theta).figures())
        notes = [
            "at a bound" if key in on_bound else note
            for key, note in zip(figures, given_notes(figures, keys), strict=True)
        ]
        headers = {"estimate": "Estimate", "lwr": "2.5 %", "upr": "97.5 %"}
        footer = ""
        if np.isnan(self.covariance).any():
            footer = "The likelihood is too flat for intervals."
        return parameter_table(heading, frame.rename(columns=headers), notes, footer)


def given_notes(figures: list[Key], free: list[Key]) -> list[str]:
    return ["" if key in free or key.name == "practical" else "given" for key in figures]


def parameter_table(heading: str, frame: pd.DataFrame, notes: list[str], footer: str = "") -> Table:
    """Each cell has four digits of its own, since variances and ranges differ in size."""
    columns = [Column(str(name), list(v), [format_number(x, 4, "") for x in v]) for name, v in frame.items()]
    return Table(list(frame.index), columns, heading, footer, stars=notes if any(notes) else (), legend=False)


def values_table(heading: str, model: CovarianceModel, free: list[Key]) -> Table:
    """The parameters without intervals."""
    figures = model.figures()
    frame = pd.DataFrame({"Estimate" if free else "Value": figures.values()}, [model.label(key) for key in figures])
    return parameter_table(heading, frame, given_notes(list(figures), free) if free else [])
