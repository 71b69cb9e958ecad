"""The empirical variogram: half the mean squared difference of the residuals, by the distance between their sites."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_choice, check_count, check_number, counted, warn
from modelkit.formula.design import Design
from modelkit.formula.frame import Frame
from modelkit.formula.recipe import Recipe
from modelkit.formula.terms import read_formula
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.least_squares import least_squares
from modelkit.plots.spatial import VariogramCurve, variogram_plot
from modelkit.report.display import Composite, Display
from modelkit.report.layouts import number_table
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.curve_fitting import fit_curve
from modelkit.spatial.pairs import SitePairs
from modelkit.spatial.shapes import as_covariance
from modelkit.spatial.sites import Sites, check_coords, coordinate_inputs, read_coordinates, warn_of_misread_degrees
from modelkit.spatial.smoothing import KERNELS, smoothed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ESTIMATORS = {"matheron": "Variogram", "cressie": "Robust variogram", "cloud": "Variogram cloud"}
ESTIMATORS |= {"kernel": "Kernel variogram"}
CUTOFF_SHARE = 0.33333  # of the diagonal of the box around the sites; gstat's third, to its five digits
MOST_BINS = 100_000
MOST_DIRECTIONS = 1000  # each takes a pass over the pairs
MOST_PRINTED = 100


@dataclass(frozen=True, repr=False, eq=False)
class Variogram(Composite):
    """An empirical variogram, as `variogram` returns it."""

    formula: str
    estimator: str
    nobs: int
    cutoff: float
    _frame: pd.DataFrame  # a kernel's has the column `averaged`: the distances that each estimate is a mean over
    _geographic: bool = False
    _n_dropped: int = 0

    def to_frame(self) -> pd.DataFrame:
        """Columns `np` (the number of pairs), `dist` and `gamma`; with directions, `direction` too.

        The cloud adds the labels of each pair's rows, `left` and `right`, and a kernel estimator its `bandwidth`.
        """
        return self._frame.drop(columns="averaged", errors="ignore").copy()

    def fit(self, shape: str | CovarianceModel = "exponential") -> CovarianceModel:
        """The model whose free parameters minimise Σ N/h²·(γ̂ − γ)², ready to be krige's `covariance`.

        A kernel estimate is compared with the mean of γ over its window, and h is the mean distance there.
        """
        with np.errstate(all="ignore"):
            model, converged = self._fit(as_covariance("shape", shape))
        if not converged:
            warn(
                "The variogram's fit did not converge. Give some of the parameters, or try another shape.",
                "not-converged",
            )
        return model

    def _fit(self, given: CovarianceModel) -> tuple[CovarianceModel, bool]:
        frame = self._frame
        axes = [part.anisotropy for part in given.parts if part.anisotropy]
        needed = 1 + max((pair.count(None) for pair in axes), default=-1)
        if needed > (frame["direction"].nunique() if "direction" in frame else 0):
            raise ModelError(
                f"To fit this anisotropy, the variogram needs at least {counted(needed, 'direction')} with pairs. "
                "Pass directions=[0, 45, 90, 135] to variogram()."
            )
        counts, distance, gamma = frame[["np", "dist", "gamma"]].to_numpy(dtype=float).T
        distances = np.stack(frame["averaged"].tolist()) if "averaged" in frame else distance[:, None]
        return fit_curve(given, counts, distances, gamma, frame["direction"].to_numpy() if axes else 0.0)

    def plot(self, model: str | CovarianceModel | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """The points; with a `model` (fitted first, if need be), its curve and its nugget, sill and practical range."""
        frame = self._frame
        groups = dict(list(frame.groupby("direction", sort=False))) if "direction" in frame else {None: frame}
        points = {
            _direction_label(key): part[["dist", "gamma", "np"]].to_numpy(float).T for key, part in groups.items()
        }
        curve = None
        if model is not None:
            directions = [float(str(key)) for key in groups if key is not None]
            curve = model_curve(
                self.fit(model) if _is_open(model) else as_covariance("model", model), self.cutoff, directions
            )
        unit = " (km)" if self._geographic else ""
        return variogram_plot(ax, points, self.estimator, curve, f"Distance{unit}", self._heading)

    @property
    def _heading(self) -> str:
        return f"{ESTIMATORS[self.estimator]} of {self.formula}"

    def _parts(self) -> list[Display | str]:
        shown = self._frame.drop(columns=["left", "right", "averaged"], errors="ignore")[:MOST_PRINTED]
        dropped = f" ({self._n_dropped} deleted due to missingness)" if self._n_dropped else ""
        heading = f"{self._heading}, {counted(self.nobs, 'observation')}{dropped}"
        more = len(self._frame) - len(shown)
        footer = f"and {more:,} more; see to_frame()" if more else ""
        columns = {str(name): values.to_numpy() for name, values in shown.items()}
        return [number_table([str(j + 1) for j in range(len(shown))], columns, heading=heading, footer=footer)]


def _is_open(model: object) -> bool:
    return None in as_covariance("model", model)._values().values()


def _direction_label(direction: object) -> str:
    return "" if direction is None else f"{direction:g}°"


def model_curve(model: CovarianceModel, cutoff: float, directions: Sequence[float] = ()) -> VariogramCurve:
    """What a plot shows of a model. Under anisotropy it has a line for each direction, by default for its two axes."""
    distance = np.linspace(1e-9 * cutoff, 1.05 * cutoff, 300)
    turned = [part._axes[0] for part in model.parts if part.anisotropy]
    angles = (directions or [turned[0], (turned[0] + 90) % 180]) if turned else []
    lines = {f"{angle:.4g}°": model.semivariance(distance, angle) for angle in angles}
    reach = max(part.practical_range or 0.0 for part in model.parts)
    return VariogramCurve(
        distance, lines or {"": model.semivariance(distance)}, model.noise_variance, model.sill or 0.0, reach
    )


def variogram(
    formula: str,
    data: object,
    coords: str | Sequence[str],
    cutoff: float | None = None,
    width: float | None = None,
    directions: float | Sequence[float] | None = None,
    tolerance: float | None = None,
    estimator: str = "matheron",
    *,
    kernel: str | None = None,
    bandwidth: float | None = None,
    neighbors: int | None = None,
    geographic: bool = False,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> Variogram:
    """The variogram of the least-squares residuals of `formula`: γ(h) = Σ (eᵢ − eⱼ)² / 2N over pairs about h apart.

    coords: one to three columns; with geographic=True, longitude and latitude, and distances are in km.
    cutoff: the longest distance; by default a third of the diagonal of the box around the sites.
    width: of the bins, which are closed on the right; by default cutoff/15. For a kernel, the step between lags,
        by default cutoff/50.
    directions: degrees clockwise from north, each with the pairs within `tolerance` degrees (default 90/their number).
    estimator: "matheron", "cressie" (robust to outliers), "cloud" (every pair) or "kernel".
    kernel: "gaussian" (the default), "epanechnikov" or "box".
    bandwidth: the Gaussian kernel's standard deviation, or half the window of the others; by default cutoff/15.
    neighbors: instead of `bandwidth`, at each lag the one that takes in this many pairs.

    >>> import modelkit as mk
    >>> v = mk.spatial.variogram("log(zinc) ~ 1", mk.datasets.load("meuse"), coords=["x", "y"])
    >>> round(v.fit("spherical").range)
    897
    """
    names = check_coords(coords, geographic)
    design = _design(formula, data, names, missing, functions)
    sectors = _sectors(directions, tolerance, flat=len(names) > 1 and not geographic)
    estimator = check_choice("estimator", estimator, ESTIMATORS)
    for option, value in {"kernel": kernel, "bandwidth": bandwidth, "neighbors": neighbors}.items():
        if value is not None and estimator != "kernel":
            raise ModelError(f"{option} belongs to the kernel estimator. Add estimator='kernel', or leave it out.")
    with np.errstate(all="ignore"):
        sites, y = Sites.read(design, names, geographic), design.y_less_offset
        warn_of_misread_degrees(design, names, geographic)
        residuals = y - design.matrix @ least_squares(design.matrix, y).coef
        residuals *= is_more_than_rounding(residuals, y)
        cutoff = (
            default_cutoff(design, names, geographic) if cutoff is None else check_number("cutoff", cutoff, above=0)
        )
        method = _Method(estimator, cutoff, width, kernel, bandwidth, neighbors)
        frame = method.table(sites, residuals, sectors, design.index)
    return Variogram(str(design.formula), estimator, design.n, cutoff, frame, geographic, design.n_dropped)


def of_residuals(design: Design, sites: Sites, residuals: FloatArray, cutoff: float, turned: bool) -> Variogram:
    """The default variogram of a fit's residuals; if its model is `turned` by anisotropy, in four directions."""
    sectors = _sectors([0, 45, 90, 135] if turned else None, None, flat=True)
    frame = _Method("matheron", cutoff).table(sites, residuals, sectors, design.index)
    return Variogram(str(design.formula), "matheron", len(sites), cutoff, frame, sites.geographic)


def fit_to_residuals(
    given: CovarianceModel, design: Design, sites: Sites, residuals: FloatArray, cutoff: float
) -> tuple[CovarianceModel, bool]:
    """The model fitted to that variogram, and whether the search converged."""
    return of_residuals(design, sites, residuals, cutoff, any(part.anisotropy for part in given.parts))._fit(given)


def is_more_than_rounding(residuals: FloatArray, y: FloatArray) -> bool:
    return bool(np.abs(residuals).max() > 1e-14 * np.abs(y).max())


def default_cutoff(design: Design, coords: tuple[str, ...], geographic: bool) -> float:
    values = read_coordinates(design, coords)
    box = Sites.at(np.column_stack([values.min(axis=1), values.max(axis=1)]), geographic)
    diagonal = float(box.corners().distance.max())
    if geographic and np.ptp(values[0]) > 180:  # the box wraps round, and its corners may lie side by side
        diagonal = float(Sites.at(values, True).corners().distance.max())
    if not diagonal:
        raise ModelError(f"All rows lie at one site, so there are no distances. Check the coords, {list(coords)}.")
    return CUTOFF_SHARE * diagonal


def _design(text: str, data: object, coords: tuple[str, ...], missing: str, functions: object) -> Design:
    functions = {} if functions is None else functions
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise ModelError("functions must be a dict from names to functions, such as {'cube': my_cube}.")
    frame = Frame.of(data)
    formula = read_formula(text, frame.names, functions)
    if formula.response is None or formula.smooths or formula.strata:
        raise ModelError(f"A variogram needs a response and a linear trend, as in 'z ~ 1' or 'z ~ x', not {formula}.")
    recipe = Recipe(formula, {}, {}, check_choice("missing", missing, ("drop", "raise")), functions)
    design = Design.build(recipe.with_inputs(coordinate_inputs(coords), frame), frame)
    for message in design.warnings:
        warn(message, "variogram-doubt")
    return design


def _sectors(directions: object, tolerance: object, flat: bool) -> list[tuple[float, float] | None]:
    if directions is None:
        if tolerance is not None:
            raise ModelError("tolerance is the half-angle around each direction. Give directions too, or leave it out.")
        return [None]
    if not flat:
        raise ModelError(
            "directions need two or three coordinates on a flat map. Leave them out, or project the sites."
        )
    given = list(directions) if np.iterable(directions) and not isinstance(directions, str) else [directions]
    check_count("The number of directions", len(given), least=0, most=MOST_DIRECTIONS)
    angles = [check_number("Each of directions", angle) for angle in given]
    if not angles or len({angle % 180 for angle in angles}) < len(angles):
        raise ModelError(f"directions must be one or more different angles (0 and 180 are the same), not {angles}.")
    half = 90 / len(angles) if tolerance is None else check_number("tolerance", tolerance, above=0)
    if half > 90:
        raise ModelError(f"tolerance must be at most 90 degrees, which takes in every pair, not {half:g}.")
    return [(angle, half) for angle in angles]


@dataclass(frozen=True)
class _Method:
    """An estimator with its options."""

    estimator: str
    cutoff: float
    width: float | None = None
    kernel: str | None = None
    bandwidth: float | None = None
    neighbors: int | None = None

    def table(
        self, sites: Sites, residuals: FloatArray, sectors: list[tuple[float, float] | None], labels: "pd.Index[Any]"
    ) -> pd.DataFrame:
        frames, all_pairs = [], [SitePairs(sites, residuals, sector) for sector in sectors]
        if self.estimator == "cloud":
            self._check_cloud(all_pairs)
        for sector, pairs in zip(sectors, all_pairs, strict=True):
            smooth_or_binned = self._smoothed if self.estimator == "kernel" else self._binned
            frame = self._cloud(pairs, labels) if self.estimator == "cloud" else smooth_or_binned(pairs)
            frames.append(frame if sector is None else frame.assign(direction=sector[0]))
        filled = [frame for frame in frames if len(frame)]
        if not filled:
            raise ModelError(f"No two sites are paired within the cutoff, {self.cutoff:.4g}. Give a longer one.")
        return pd.concat(filled, ignore_index=True)

    def _step(self, default_count: int) -> float:
        width = self.cutoff / default_count if self.width is None else check_number("width", self.width, above=0)
        if self.cutoff / width > MOST_BINS:
            raise ModelError(f"width={width:g} makes more than {MOST_BINS:,} bins up to the cutoff. Use a larger one.")
        return width

    def _binned(self, pairs: SitePairs) -> pd.DataFrame:
        robust = self.estimator == "cressie"
        sums = pairs.binned(self.cutoff, self._step(15), robust)
        counts, distances, terms = sums[:, sums[0] > 0]
        # Cressie and Hawkins (1980): the fourth power of the mean root, less its bias under normality
        twice = (terms / counts) ** 4 / (0.457 + 0.494 / counts) if robust else terms / counts
        return pd.DataFrame({"np": counts.astype(np.int64), "dist": distances / counts, "gamma": twice / 2})

    def _check_cloud(self, all_pairs: list[SitePairs]) -> None:
        if self.width is not None:
            raise ModelError("The cloud has no bins, so it takes no width. Leave it out.")
        count = sum(pairs.rough_count(self.cutoff) for pairs in all_pairs)
        what = f"A cloud of about {float(f'{count:.2g}'):,.0f} pairs"
        require_memory(20 * count, what, "Use a shorter cutoff, or a binned estimator.")

    def _cloud(self, pairs: SitePairs, labels: "pd.Index[Any]") -> pd.DataFrame:
        rows, distance, squares = pairs.listed(self.cutoff)
        order = np.lexsort(rows[::-1])
        left, right = labels.to_flat_index().to_numpy()[rows[:, order]]
        return pd.DataFrame(
            {"np": 1, "dist": distance[order], "gamma": squares[order] / 2, "left": left, "right": right}
        )

    def _smoothed(self, pairs: SitePairs) -> pd.DataFrame:
        if self.bandwidth is not None and self.neighbors is not None:
            raise ModelError("Give a constant bandwidth or a number of neighbors, not both.")
        kernel = check_choice("kernel", "gaussian" if self.kernel is None else self.kernel, KERNELS)
        bandwidth = self.cutoff / 15 if self.bandwidth is None else check_number("bandwidth", self.bandwidth, above=0)
        neighbors = None if self.neighbors is None else check_count("neighbors", self.neighbors)
        step = self._step(50)
        lags = step * np.arange(1, max(math.floor(self.cutoff / step + 1e-9), 1) + 1)
        sums = smoothed(pairs, lags, kernel, bandwidth, neighbors)
        weights, squares, bandwidths = sums[:3]
        frame = pd.DataFrame({"np": weights, "dist": lags, "gamma": squares / weights / 2, "bandwidth": bandwidths})
        return frame.assign(averaged=pd.Series(list(sums[3:].T)))[frame["np"] > 0]
