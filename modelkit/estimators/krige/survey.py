"""A design as the spatial engine sees it: sites in a standard order, and an orthonormal trend."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelkit.errors import ModelError, counted, warn
from modelkit.formula.design import Basis, Design, Rows
from modelkit.numerics.arrays import FloatArray, IntArray
from modelkit.numerics.covariance import Covariance
from modelkit.spatial.covariances import NUGGET, CovarianceModel
from modelkit.spatial.curve_fitting import warn_of_extremes
from modelkit.spatial.likelihood import Observations
from modelkit.spatial.parameters import LEAST_NUGGET, CovarianceParameters, free_keys
from modelkit.spatial.sites import Sites, read_coordinates, warn_of_misread_degrees
from modelkit.spatial.surface import Targets


@contextmanager
def explaining_singularity() -> Iterator[None]:
    """Array work with numpy's complaints silenced, and a singular covariance matrix put into words."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise ModelError(
            "The covariance matrix of the sites is singular: some lie too close together for so smooth a shape or so "
            "long a range. Give the covariance a small nugget, or use a rougher shape such as 'exponential'."
        ) from None


@dataclass(frozen=True, eq=False)
class Survey:
    """The engine works on what is left of the response after the offset and X·baseline, which keeps its digits.

    The baseline is the known trend, or else a first estimate, to which the engine adds transform·coef.
    """

    design: Design
    coords: tuple[str, ...]
    order: IntArray  # from the design's rows to the engine's, so that the order of the rows decides no tie
    sites: Sites
    X: FloatArray
    transform: FloatArray
    baseline: FloatArray
    trend_is_known: bool

    @staticmethod
    def of(
        design: Design, coords: tuple[str, ...], geographic: bool, y: FloatArray, baseline: FloatArray, known: bool
    ) -> "Survey":
        sites = Sites.read(design, coords, geographic)
        warn_of_misread_degrees(design, coords, geographic)
        order = sites.sorted_order(y)
        p = design.matrix.p
        basis = Basis(np.zeros((design.n, 0)), np.zeros((p, 0)), np.zeros(p, dtype=bool)) if known else design.basis()
        return Survey(design, coords, order, sites[order], basis.Q[order], basis.transform, baseline, known)

    def base(self, rows: Rows) -> FloatArray:
        return rows.plus_offset(rows.matrix @ self.baseline)

    def observations(self, y: FloatArray) -> Observations:
        """From a value for each of the design's rows."""
        return Observations(self.sites, self.X, (y - self.base(self.design))[self.order])

    def targets(self, rows: Rows) -> Targets:
        return Targets(Sites.read(rows, self.coords, self.sites.geographic), rows.matrix, self.transform)

    def unsorted(self, values: FloatArray) -> FloatArray:
        """From the engine's rows to the design's."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def coefficients(self, coef: FloatArray) -> FloatArray:
        """The design's coefficients from the engine's (one set, or one to a row); NaN where aliased."""
        values = self.baseline + coef @ self.transform.T
        return values if self.trend_is_known else np.where(self.design.column_space.aliased, np.nan, values)

    def covariance(self, root: FloatArray) -> Covariance:
        return Covariance(self.transform @ root)

    @property
    def log_det(self) -> float:
        """What the design's own columns add to log|X'Σ⁻¹X|."""
        return 0.0 if self.trend_is_known else self.design.column_space.log_det

    @cached_property
    def n_sites(self) -> int:
        return len(self.sites) - int(self.sites.repeats().sum())

    def refuse_repeats(self) -> None:
        """Without a nugget, two observations of one site would have to be equal."""
        if self.n_sites < len(self.sites):
            first = int(np.argmax(self.sites.repeats()))
            rows = np.sort(self.order[first - 1 : first + 1])
            place = zip(self.coords, read_coordinates(self.design, self.coords)[:, rows[0]], strict=True)
            raise ModelError(
                f"The site {', '.join(f'{name} = {value:.10g}' for name, value in place)} is repeated, in the rows "
                f"labelled {' and '.join(map(str, self.design.index[rows]))} "
                f"({counted(len(self.sites) - self.n_sites, 'repeat')} in all). Repeated sites need a nugget above 0: "
                "give one, leave it out to estimate it, or average the duplicates."
            )

    def parameters(self, given: CovarianceModel, variance: float) -> CovarianceParameters:
        """The free parameters of the covariance, once the data are seen to be enough for them."""
        keys, spare = free_keys(given), self.X.shape[0] - self.X.shape[1]
        if keys and spare <= len(keys):
            raise ModelError(
                f"{counted(len(self.sites), 'row')} cannot determine {counted(self.X.shape[1], 'coefficient')} and "
                f"{counted(len(keys), 'covariance parameter')}. Give them, as in covariance="
                "mk.spatial.Exponential(psill=1, range=2, nugget=0.1)."
            )
        if self.n_sites < 3 and any(key.name not in ("nugget", "psill") for key in keys):
            raise ModelError(
                f"The rows lie at only {counted(self.n_sites, 'site')}, too few to estimate a range. "
                f"Check the coords, {list(self.coords)}."
            )
        return CovarianceParameters(given, variance, self.sites.corners(), self.n_sites < len(self.sites))

    def warn_of_extremes(
        self, model: CovarianceModel, parameters: CovarianceParameters, exact_repeats: bool = False
    ) -> None:
        distinct = self.sites[np.flatnonzero(~self.sites.repeats())]
        if len(distinct) > 1:
            some = distinct.cartesian[:: 1 + len(distinct) // 5000]
            warn_of_extremes(model, parameters, float(np.min(distinct.tree.query(some, [2])[0])))
        vanished = NUGGET in parameters.keys and model.noise_variance < 2 * LEAST_NUGGET * parameters.variance
        if exact_repeats and parameters.has_repeats and vanished:
            warn(
                "The repeated sites have equal values, which forces the nugget to 0. Drop rows that are duplicates.",
                "variance-undetermined",
            )
