"""What all kriging fits share: prediction in blocks, conditional simulation, maps and the covariance's print-out."""

import weakref
from abc import abstractmethod
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_choice, check_count, counted
from modelkit.estimators.krige.maps import draw_maps, draw_overview
from modelkit.estimators.krige.survey import Survey, explaining_singularity
from modelkit.families.links import IDENTITY
from modelkit.formula.design import Rows
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.report.equation import math_text
from modelkit.results.base import Parts
from modelkit.results.regression import RegressionResults
from modelkit.runtime import Seed, current_settings, generator, running
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.simulation import draw_field
from modelkit.spatial.surface import Targets

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitSettings:
    """The `progress` and `executor` given to fit(), for later predictions. A pickle does not carry them."""

    def __init__(self, progress: bool | None = None, executor: Executor | None = None) -> None:
        self.progress = progress
        self._executor = None if executor is None else weakref.ref(executor)

    def __reduce__(self) -> tuple[Any, ...]:
        return FitSettings, ()

    def open_executor(self) -> Executor | None:
        executor = self._executor() if self._executor else None
        try:
            if executor is not None:
                executor.submit(int).cancel()
        except Exception:  # each kind of executor has its own way to say that it has been shut down
            return None
        return executor


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FieldResults(RegressionResults):
    """A fit of g(E y) = Xβ + offset + S(site), where S is a Gaussian random field with this `covariance`."""

    covariance: CovarianceModel
    _survey: Survey
    _settings: FitSettings = field(default_factory=lambda: FitSettings(*current_settings()))

    def predict(
        self,
        newdata: object = None,
        scale: str = "response",
        *,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> "pd.Series[Any]":
        """The kriged surface at each row; NaN where a value is missing.

        The rows are taken in blocks, which are spread over `executor`, or over the one given to fit() while it is open.
        """
        with self._running(progress, executor):
            return super().predict(newdata, scale)

    def predict_interval(
        self,
        newdata: object = None,
        kind: str = "confidence",
        alpha: float = 0.05,
        scale: str = "response",
        *,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Columns `fit`, `se`, `lwr` and `upr`, for the surface or, with kind="prediction", for a new observation."""
        with self._running(progress, executor):
            return super().predict_interval(newdata, kind, alpha, scale)

    def simulate(  # type: ignore[override]
        self, newdata: object = None, n: int = 1, seed: Seed = None, *, kind: str = "confidence"
    ) -> pd.DataFrame:
        """`n` draws of the surface given the data, one to a column; with kind="prediction", of new observations."""
        if isinstance(newdata, int):
            raise ModelError(f"The rows to simulate at come first. For the fit's own, write simulate(n={newdata}).")
        kind = check_choice("kind", kind, ("confidence", "prediction"))
        rng, count, rows = generator(seed), check_count("n", n), self._rows(newdata)
        size = 6 * count * (self.design.n + len(rows.data))
        require_memory(size, f"Simulating {count:,} surfaces", "Ask for fewer at a time.")
        draws: FloatArray = np.zeros((0, count))
        if rows.n:
            with self._running():
                eta = self._base(rows)[:, None] + self._conditional_draws(self._survey.targets(rows), count, rng)
                draws = self._observe(eta, rng) if kind == "prediction" else self._link.inverse(eta)
        return self._frame_by_row({f"sim_{j + 1}": draws[:, j] for j in range(count)}, rows)

    def plot(self, newdata: object = None) -> "Figure":
        """Maps of the prediction and its standard error at `newdata`, such as a grid.

        Without `newdata` they cover the sites, under the residuals' variogram and a QQ plot of leave-one-out errors.
        """
        with self._running():
            return draw_overview(self) if newdata is None else draw_maps(self, newdata)

    # What a subclass fills in.

    @abstractmethod
    def _kriged(self, targets: Targets, with_variance: bool) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance of the linear predictor, less the survey's base."""

    @abstractmethod
    def _conditional_draws(self, targets: Targets, count: int, rng: np.random.Generator) -> FloatArray:
        """Columns of draws of the same."""

    @abstractmethod
    def _covariance_parts(self) -> Parts: ...

    @abstractmethod
    def _plotted_residuals(self, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """For these of the survey's sites, the residuals about the trend and the leave-one-out z-scores."""

    def _observe(self, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """New observations of a surface."""
        return eta + self.covariance._noise**0.5 * rng.standard_normal(eta.shape)

    # What subclasses share.

    @contextmanager
    def _running(self, progress: bool | None = None, executor: Executor | None = None) -> Iterator[None]:
        """Run with these settings; failing them with those in force, or else with the fit's."""
        outer_progress, outer_executor = current_settings()
        bar = next((wish for wish in (progress, outer_progress) if wish is not None), self._settings.progress)
        if executor is None:
            executor = outer_executor or self._settings.open_executor()
        with running(bar, executor), explaining_singularity():
            yield

    def _base(self, rows: Rows) -> FloatArray:
        if rows is not self.design and not self._survey.trend_is_known:
            self._warn_if_not_estimable(rows)
        return self._survey.base(rows)

    def _moments(self, rows: Rows, with_variance: bool) -> tuple[FloatArray, FloatArray]:
        if not rows.n:
            return np.zeros(0), np.zeros(0)
        with self._running():
            mean, variance = self._kriged(self._survey.targets(rows), with_variance)
        return self._base(rows) + mean, variance

    def _linear_predictor(self, rows: Rows) -> FloatArray:
        return self._moments(rows, False)[0]

    def _predictor_variance(self, rows: Rows) -> FloatArray:
        return self._moments(rows, True)[1]

    def _predictor_moments(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        return self._moments(rows, True)

    def _noise_variance(self, rows: Rows) -> float:
        return self.covariance._noise

    @property
    def _trend_values(self) -> FloatArray:
        return self.design.plus_offset(self.design.matrix @ np.nan_to_num(self._coef))

    def _new_field(self, rng: np.random.Generator) -> FloatArray:
        """The trend plus a fresh field, at the fit's rows."""
        with explaining_singularity():
            field = draw_field(self.covariance, self._survey.sites, 1, rng)[:, 0]
        return self._trend_values + self._survey.unsorted(field)

    def _draw(self, rng: np.random.Generator) -> FloatArray:
        return self._observe(self._new_field(rng), rng)

    @property
    def _dependence(self) -> Literal["other"]:
        return "other"

    @property
    def _further_terms(self) -> list[tuple[str, str]]:
        coords = self._survey.coords
        return [(f"S({', '.join(coords)})", f"S({', '.join(map(math_text, coords))})")]

    @property
    def _surface_name(self) -> str:
        return self._response_name if self._link is IDENTITY else f"mean of {self._response_name}"

    def _site_lines(self, neighbors: int | None) -> list[str]:
        survey = self._survey
        lines = [f"{counted(self.nobs, 'observation')} at {counted(survey.n_sites, 'site')}"]
        lines[0] += "; distances in km" * survey.sites.geographic
        if neighbors:
            lines.append(f"Each prediction uses its {neighbors} nearest observations")
        return [*lines, *self._deleted()]

    def _brief_parts(self) -> Parts:
        return [*super()._brief_parts(), "", self.covariance]

    def _glance_figures(self) -> dict[str, Any]:
        model = self.covariance
        figures = {"df_resid": self.df_resid, "nugget": model.nugget, "psill": model.psill}
        only = model.parts[0]
        return figures | ({"range": only.range, "practical_range": only.practical_range} if only is model else {})
