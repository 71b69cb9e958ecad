"""The options of `density`, and its fit."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_number, listing, warn
from modelkit.estimators.density.bandwidth import RULES, cross_validated_width, reference_width
from modelkit.estimators.density.histogram import Bins
from modelkit.estimators.density.kernels import KERNELS
from modelkit.estimators.density.sums import EXACT_TERMS, binning_bound, kernel_density
from modelkit.formula.design import Design
from modelkit.numerics.arrays import FloatArray
from modelkit.numerics.distributions import critical_value
from modelkit.plots.density import density_curve
from modelkit.report.display import Paragraph
from modelkit.report.layouts import number_table
from modelkit.report.numbers import format_number
from modelkit.results.base import Parts
from modelkit.results.density import DensityWithBand
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.variables import checked_variables, variable_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GRID_POINTS = 512


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class KernelDensityResults(DensityWithBand):
    """A kernel density estimate or a histogram. Its intervals are for the estimate's mean: they leave out its bias."""

    bandwidth: float
    kernel: str
    _ordered: FloatArray
    _bins: Bins | None

    def tidy(self) -> pd.DataFrame:
        untested = dict.fromkeys(("std_error", "statistic", "pvalue"), np.nan)
        return pd.DataFrame([{"term": "bandwidth", "estimate": self.bandwidth, **untested}])

    def _density(self, points: FloatArray, columns: list[int]) -> FloatArray:
        if self._bins:
            return self._bins.density(self._ordered, points[:, 0])
        return kernel_density(self._ordered, points[:, 0], KERNELS[self.kernel], self.bandwidth)

    def _interval(self, points: FloatArray, alpha: float) -> dict[str, FloatArray]:
        """Var f̂(x) ≈ f(x)‖K‖² / (nh)"""
        density, roughness = self._density(points, [0]), 1 if self._bins else KERNELS[self.kernel].roughness
        se = np.sqrt(density) * math.sqrt(roughness / (self.nobs * self.bandwidth))
        margin = critical_value(alpha, math.inf) * se
        return {"fit": density, "se": se, "lwr": np.maximum(density - margin, 0), "upr": density + margin}

    def _grid(self) -> FloatArray:
        """R's grid, which reaches three bandwidths beyond the data."""
        margin = 0 if self._bins else 3 * self.bandwidth
        return np.linspace(self._ordered[0] - margin, self._ordered[-1] + margin, GRID_POINTS)

    def _draw_curve(self, ax: "Axes", values: FloatArray) -> None:
        if self._bins:
            grid = self._bins.outline(self._ordered)
        else:  # an even grid alone would step over the peak of long-tailed data
            sample = self._ordered[:: max(self.nobs // GRID_POINTS, 1)]
            grid = np.union1d(self._grid(), np.add.outer(sample, self.bandwidth * np.array([-3, 0, 3])))
        curve = self._interval(grid[:, None], 0.05)
        density_curve(ax, values, self._variables[0], grid, curve["fit"], (curve["lwr"], curve["upr"]), not self._bins)

    def _summary_parts(self) -> Parts:
        x, width = self._grid(), "Bin width" if self._bins else "Bandwidth 'bw'"
        heading = f"Data: {self._variables[0]} ({self.nobs} obs.);\t{width} = {format_number(self.bandwidth, 4)}"
        with np.errstate(all="ignore"):
            columns = {"x": _six_numbers(x), "y": _six_numbers(self._density(x[:, None], [0]))}
        table = number_table(["Min.", "1st Qu.", "Median", "Mean", "3rd Qu.", "Max."], columns, 4)
        return ["\n".join([heading, *self._deleted()]), "", table, *self._binning_note()]

    def _binning_note(self) -> Parts:
        if self._bins or not KERNELS[self.kernel].binning_error or self.nobs**2 <= EXACT_TERMS:
            return []
        bound = binning_bound(self._ordered, KERNELS[self.kernel], self.bandwidth)
        return ["", Paragraph(f"At many points the density is binned, with an error below {1.05 * bound:.2g}.")]

    def _glance_figures(self) -> dict[str, Any]:
        return {"kernel": self.kernel, "bandwidth": self.bandwidth}


def _six_numbers(values: FloatArray) -> list[float]:
    quartiles = np.quantile(values, np.linspace(0, 1, 5)).tolist()
    return [*quartiles[:3], float(values.mean()), *quartiles[3:]]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class KernelDensity(Estimator):
    """The density of one variable: f̂(x) = Σ K((x − xᵢ)/h) / (nh).

    kernel: "gaussian" (the default), "epanechnikov", "triangular", "rectangular", "biweight", or "histogram".
    bandwidth: h, which is the kernel's standard deviation as in R, or the histogram's bin width. Or a rule: "nrd0"
        (the default, Silverman's rule of thumb), "sj" (Sheather and Jones) or "ucv" (least-squares cross-validation).
    origin: for the histogram, one of the bins' edges; by default the least value.

    >>> import modelkit as mk
    >>> fit = mk.Model("~ eruptions", mk.datasets.load("faithful"), "density").fit()
    >>> round(fit.bandwidth, 4), fit.predict({"eruptions": [2, 3]}).round(4).tolist()
    (0.3348, [0.3415, 0.0642])
    """

    kernel: str = "gaussian"
    bandwidth: float | str = "nrd0"
    origin: float | None = None

    name = "density"
    abilities = Abilities(
        response=False,
        factors=False,
        examples=(("~ x", {}), ("~ x", {"kernel": "biweight", "bandwidth": "sj"}), ("~ x", {"kernel": "histogram"})),
    )
    other_spellings: ClassVar = {"bw": "bandwidth="}

    def check_options(self) -> None:
        self._choose("kernel", [*KERNELS, "histogram"])
        if isinstance(self.bandwidth, str):
            self._choose("bandwidth", RULES)
        else:
            self._set("bandwidth", check_number("bandwidth", self.bandwidth, above=0))
        if self.kernel == "histogram" and self.bandwidth == "sj":
            raise ModelError("bandwidth='sj' is for smooth kernels. A histogram takes 'nrd0', 'ucv' or a bin width.")
        if self.origin is not None:
            self._set("origin", check_number("origin", self.origin))
            if self.kernel != "histogram":
                raise ModelError("origin places the bins of a histogram, so it needs kernel='histogram'.")

    def fit(self, design: Design) -> KernelDensityResults:
        if len(names := variable_names(design)) > 1:
            raise ModelError(
                f"density takes one variable, and the formula has {listing(names)}. "
                "For a joint density, use 'mixture' or 'dpm'."
            )
        ordered = np.sort(checked_variables(design, self.name)[:, 0])
        origin = float(ordered[0]) if self.origin is None else self.origin
        bandwidth = self._chosen(ordered, origin) if isinstance(self.bandwidth, str) else self.bandwidth
        if not 4 * np.spacing(np.abs(ordered[[len(ordered) // 4, -1 - len(ordered) // 4]]).max()) < bandwidth < 1e300:
            raise ModelError(f"A bandwidth of {bandwidth:.3g} is out of all scale with {names[0]}. Give another.")
        if self.bandwidth == "sj" and bandwidth < np.diff(np.unique(ordered)).min() / 4 and not np.diff(ordered).all():
            warn(
                f"{names[0]} has so many ties that the estimate is a spike at each value. Give a larger bandwidth.",
                "ties",
            )
        bins = Bins(origin, bandwidth, float(ordered[0])) if self.kernel == "histogram" else None
        return KernelDensityResults(
            design=design, estimator=self, bandwidth=bandwidth, kernel=self.kernel, _ordered=ordered, _bins=bins
        )

    def _chosen(self, ordered: FloatArray, origin: float) -> float:
        if self.kernel != "histogram":
            return RULES[str(self.bandwidth)](ordered)
        return cross_validated_width(ordered, origin) if self.bandwidth == "ucv" else reference_width(ordered)
