"""What all kriging fits share: prediction in blocks, conditional simulation, maps and the covariance's print-out."""

import math
import weakref
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_alpha, check_choice, check_count, counted, warn
from modelkit.estimators.krige.intervals import Estimates, values_table
from modelkit.estimators.krige.maps import draw_maps, draw_overview
from modelkit.estimators.krige.survey import Survey, explaining_singularity
from modelkit.families.links import IDENTITY
from modelkit.formula.design import Rows
from modelkit.numerics.arrays import FloatArray, IntArray, require_memory
from modelkit.report.display import Display
from modelkit.report.equation import math_text
from modelkit.report.layouts import named_values, number_table
from modelkit.results.base import Likelihood, Parts
from modelkit.results.regression import RegressionResults
from modelkit.runtime import Seed, current_settings, generator, running
from modelkit.spatial.covariances import CovarianceModel
from modelkit.spatial.likelihood import Trend
from modelkit.spatial.parameters import free_keys
from modelkit.spatial.simulation import draw_field
from modelkit.spatial.surface import Surface, Targets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from modelkit.estimators.krige.estimator import Kriging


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
    _surface: Surface  # of the data, or for counts of their working response
    _given: CovarianceModel
    _method: str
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
                surfaces = self._conditional_draws(self._survey.targets(rows), count, rng, kind == "prediction")
                eta = self._base(rows)[:, None] + surfaces
                draws = self._observe(eta, rows, rng) if kind == "prediction" else self._link.inverse(eta)
        return self._frame_by_row({f"sim_{j + 1}": draws[:, j] for j in range(count)}, rows)

    def loo(self) -> pd.DataFrame:
        """Each observation predicted from the others, with the covariance held: `observed`, `fit`, `se`, `zscore`."""
        fit, se = map(self._survey.unsorted, self._left_out(np.arange(self.design.n)))
        if np.isnan(fit).any():
            labels = self.design.index[np.isnan(fit)]
            warn(f"The trend cannot be estimated without the row labelled {labels[0]}, so its prediction is NaN.")
        observed = self._observed
        return self._frame_by_row({"observed": observed, "fit": fit, "se": se, "zscore": (observed - fit) / se})

    def plot(self, newdata: object = None) -> "Figure":
        """Maps of the prediction and its standard error at `newdata`, such as a grid.

        Without `newdata` they cover the sites, under the residuals' variogram and a QQ plot of leave-one-out errors.
        """
        with self._running():
            return draw_overview(self) if newdata is None else draw_maps(self, newdata)

    # What a subclass may change. All but `_observe` work on the survey's order of rows, and without its base.

    def _kriged(self, targets: Targets, with_variance: bool) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance of the linear predictor."""
        means, variance = self._surface.predict(targets, with_variance)
        return means[:, 0], variance

    def _conditional_draws(self, targets: Targets, count: int, rng: np.random.Generator, noisy: bool) -> FloatArray:
        return self._surface.simulate(targets, count, rng, noisy)

    def _observe(self, eta: FloatArray, rows: Rows, rng: np.random.Generator) -> FloatArray:
        """New observations of each column of linear predictors, which have the nugget's noise in them."""
        return eta

    def _left_out(self, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """These observations' predictions from the others, with the base, and the standard errors."""
        with self._running():
            means, variance = self._surface.left_out(rows)
        return self._survey.base(self.design)[self._survey.order[rows]] + means[:, 0], np.sqrt(variance)

    def _plotted_residuals(self, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """For these observations, the residuals about the trend and the leave-one-out z-scores."""
        (fit, se), own = self._left_out(rows), self._survey.order[rows]
        return self._about_trend()[own], (self._observed[own] - fit) / se

    def _about_trend(self) -> FloatArray:
        return self._observed - self._trend_values

    @property
    def _heading(self) -> str:
        if self._survey.trend_is_known or not self._names:
            return "Simple kriging"
        return "Universal kriging" if self.design.terms else "Ordinary kriging"

    def _covariance_parts(self) -> Parts:
        free = free_keys(self._given)
        how = "by weighted least squares on the variogram" if free else "given"
        return [values_table(f"Covariance: {self.covariance.title}, {how}", self.covariance, free)]

    def _trend_part(self) -> Display | str:
        if not self._names:
            return "No trend"
        if self._survey.trend_is_known:
            return named_values(self._names, self._coef, 4, heading="Trend (given):", gap=2)
        return self._coefficient_table("Trend:")

    # What subclasses share.

    @property
    def _trend(self) -> Trend:
        with explaining_singularity():
            return self._surface.trend

    @cached_property
    def _inference(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        if self._survey.trend_is_known:
            return np.zeros(len(self._coef)), np.full(len(self._coef), np.nan), np.full(len(self._coef), np.nan)
        return super()._inference

    @property
    def _residual_kinds(self) -> tuple[str, ...]:
        return (
            (*super()._residual_kinds, "trend", "loo") if self._link is not IDENTITY else ("response", "trend", "loo")
        )

    def _residuals(self, kind: str) -> FloatArray:
        if kind in ("trend", "loo"):
            return self._about_trend() if kind == "trend" else self._white_residuals()
        return super()._residuals(kind)

    def _white_residuals(self) -> FloatArray:
        return np.asarray(self.loo()["zscore"])

    def _row_figures(self) -> dict[str, Any]:
        return super()._row_figures() | {"trend": self._link.inverse(self._trend_values)}

    def _summary_parts(self) -> Parts:
        return [self._heading, "", self._trend_part(), "", *self._covariance_parts(), "", "\n".join(self._site_lines())]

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
        return self.covariance.noise_variance

    @property
    def _trend_values(self) -> FloatArray:
        return self.design.plus_offset(self.design.matrix @ np.nan_to_num(self._coef))

    def _new_field(self, rng: np.random.Generator) -> FloatArray:
        """The trend plus a fresh field, at the fit's rows."""
        with explaining_singularity():
            field = draw_field(self.covariance, self._survey.sites, 1, rng)[:, 0]
        return self._trend_values + self._survey.unsorted(field)

    def _draw(self, rng: np.random.Generator) -> FloatArray:
        eta = self._new_field(rng) + math.sqrt(self.covariance.noise_variance) * rng.standard_normal(self.design.n)
        return self._observe(eta[:, None], self.design, rng)[:, 0]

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

    def _site_lines(self) -> list[str]:
        survey = self._survey
        lines = [f"{counted(self.nobs, 'observation')} at {counted(survey.n_sites, 'site')}"]
        lines[0] += "; distances in km" * survey.sites.geographic
        if neighbors := self._surface.neighbors:
            lines.append(f"Each prediction uses its {neighbors} nearest observations")
        return [*lines, *self._deleted()]

    def _brief_parts(self) -> Parts:
        return [*super()._brief_parts(), "", self.covariance]

    def _glance_figures(self) -> dict[str, Any]:
        model = self.covariance
        figures = {"df_resid": self.df_resid, "nugget": model.nugget, "psill": model.psill}
        only = model.parts[0]
        return figures | ({"range": only.range, "practical_range": only.practical_range} if only is model else {})


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FieldLikelihood(FieldResults, Likelihood):
    """A kriging fit that maximises a likelihood."""

    _estimates: Estimates | None

    @property
    def n_params(self) -> float:
        return int(self._survey.X.shape[1]) + len(free_keys(self._given))

    def covariance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """The covariance's parameters with Wald intervals on the log scale; NaN where given or at a bound."""
        if self._estimates is None:
            raise ModelError("All parameters of the covariance were given, so they have no intervals.")
        with self._running():
            return self._estimates.intervals(check_alpha(alpha))

    @property
    def _is_restricted(self) -> bool:
        return self._method == "REML"

    @property
    def _bic_rows(self) -> int:
        return max(int(self.df_resid), 1) if self._is_restricted else self.nobs

    @property
    def _method_name(self) -> str:
        return f"{self._method} (Vecchia's approximation)" if self._surface.neighbors else self._method

    def _covariance_parts(self) -> Parts:
        criteria = {"AIC": [self.aic], "BIC": [self.bic], "logLik": [self.llf]}
        likelihood = number_table([""], criteria, heading=f"Likelihood: {self._method_name}")
        if self._estimates is None:
            return [*super()._covariance_parts(), "", likelihood]
        with self._running():
            return [self._estimates.table(f"Covariance: {self.covariance.title}, by {self._method}"), "", likelihood]


def common_fields(options: "Kriging", survey: Survey, surface: Surface, given: CovarianceModel) -> dict[str, Any]:
    """What every kind of kriging fit is made with."""
    return {
        "design": survey.design,
        "estimator": options,
        "covariance": surface.model,
        "df_resid": survey.design.n - survey.X.shape[1],
        "scale": surface.model.noise_variance,
        "_survey": survey,
        "_surface": surface,
        "_given": given,
        "_method": options.method,
    }
