"""What all kriging fits share: prediction, conditional simulation, maps and the print-out of the covariance."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from modelkit.errors import ModelError, check_alpha, check_choice, check_count, counted
from modelkit.estimators.krige.intervals import CovarianceEstimates, values_table
from modelkit.estimators.krige.maps import draw_maps, draw_overview
from modelkit.estimators.krige.options import KrigingOptions
from modelkit.estimators.krige.prediction import FieldPredictor
from modelkit.estimators.krige.response import FieldResponse
from modelkit.estimators.krige.survey import explaining_singularity
from modelkit.families.family import Binomial, Family, Outcome
from modelkit.families.links import IDENTITY
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.report.display import Display
from modelkit.report.equation import math_text
from modelkit.report.layouts import named_values, number_table
from modelkit.results.abilities import LeavesOneOut, Simulates
from modelkit.results.assumptions import Assumptions, ErrorStructure
from modelkit.results.base import Likelihood, Parts
from modelkit.results.regression import RegressionResults
from modelkit.results.response import frame_by_row
from modelkit.runtime import Seed, generator
from modelkit.spatial.covariances import CovarianceModel, Key
from modelkit.spatial.parameters import free_keys
from modelkit.spatial.shapes import Exponential, Gaussian, Matern, PoweredExponential

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPECIAL_KAPPAS = {
    (Matern, Exponential): 0.5,
    (PoweredExponential, Exponential): 1.0,
    (PoweredExponential, Gaussian): 2.0,
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FieldResults(RegressionResults):
    """A fit of g(E y) = Xβ + offset + S(site), where S is a Gaussian random field with this `covariance`.

    The fitted values are the kriged surface. For a Gaussian response, `scale` is the nugget.
    """

    _field: FieldPredictor
    _given: CovarianceModel
    _method: str

    @property
    def covariance(self) -> CovarianceModel:
        """The covariance model, with its estimates."""
        return self._field.surface.model

    @property
    def family(self) -> Family:
        return self.response.family

    @property
    def nobs(self) -> int:
        """The number of rows used, without those that have no trials."""
        return self.response.outcome.count()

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
        with self._field.running(progress, executor):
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
        with self._field.running(progress, executor):
            return super().predict_interval(newdata, kind, alpha, scale)

    def simulate(  # type: ignore[override]
        self, newdata: object = None, n: int = 1, seed: Seed = None, *, kind: str = "confidence"
    ) -> pd.DataFrame:
        """`n` draws of the surface given the data, one to a column; with kind="prediction", of new observations."""
        if isinstance(newdata, int):
            raise ModelError(f"The rows to simulate at come first. For the fit's own, write simulate(n={newdata}).")
        kind = check_choice("kind", kind, ("confidence", "prediction"))
        rng, count, rows = generator(seed), check_count("n", n), self._field.read(self.design, newdata)
        size = 6 * count * (self.design.n + len(rows.data))
        require_memory(size, f"Simulating {count:,} surfaces", "Ask for fewer at a time.")
        draws: FloatArray = np.zeros((0, count))
        if rows.n:
            with self._field.running():
                survey, noisy = self._field.survey, kind == "prediction"
                eta = survey.base(rows)[:, None] + self._field.conditional_draws(
                    survey.targets(rows), count, rng, noisy
                )
                draws = self.response.observe(eta, rows, rng) if noisy else self._field.link.inverse(eta)
        return frame_by_row(rows, {f"sim_{j + 1}": draws[:, j] for j in range(count)})

    def loo(self) -> pd.DataFrame:
        """Each observation predicted from the others, with the covariance held: `observed`, `fit`, `se`, `zscore`."""
        return self.response.loo()

    def plot(self, newdata: object = None) -> "Figure":
        """Maps of the prediction and its standard error at `newdata`, such as a grid.

        Without `newdata` they cover the sites, under the residuals' variogram and a QQ plot of leave-one-out errors.
        """
        with self._field.running():
            return draw_overview(self.response) if newdata is None else draw_maps(self.response, newdata)

    # The contract

    @cached_property
    def predictor(self) -> FieldPredictor:
        return self._field

    @cached_property
    def response(self) -> FieldResponse:
        return FieldResponse(design=self.design, predictor=self._field, scale=self.scale, parameters=self.parameters)

    @property
    def assumptions(self) -> Assumptions:
        own, restricted = (self._field.survey.coords, self._given), self._method == "REML"
        return replace(
            super().assumptions,
            dependence="other",
            errors=(ErrorStructure("spatial covariance", own, partial(_contains, own)),),
            restricted=restricted,
            likelihood_rows=max(int(self.df_resid), 1) if restricted else None,
        )

    @property
    def abilities(self) -> tuple[object, ...]:
        left_out = LeavesOneOut(lambda: self.loo()["fit"].to_numpy(), "The covariance is that of the fit to all rows.")
        return Simulates(self.response.draw), left_out

    # Print-outs

    @property
    def _heading(self) -> str:
        is_simple = self._field.survey.trend_is_known or not self.design.names
        name = "Simple" if is_simple else "Universal" if self.design.terms else "Ordinary"
        of_counts = f": {self.family.name} family, {self.family.link.name} link"
        return f"{name} kriging{'' if self.response.is_linear else of_counts}"

    def _covariance_parts(self) -> Parts:
        free = free_keys(self._given)
        how = "by weighted least squares on the variogram" if free else "given"
        return [values_table(f"Covariance: {self.covariance.title}, {how}", self.covariance, free)]

    def _trend_part(self) -> Display | str:
        if not self.parameters.names:
            return "No trend"
        if self._field.survey.trend_is_known:
            return named_values(self.parameters.names, self.parameters.estimates, 4, heading="Trend (given):", gap=2)
        return self.parameters.table("Trend:")

    def _row_figures(self) -> dict[str, Any]:
        return super()._row_figures() | {"trend": self._field.link.inverse(self.response.trend)}

    def _summary_parts(self) -> Parts:
        return [self._heading, "", self._trend_part(), "", *self._covariance_parts(), "", "\n".join(self._site_lines())]

    @property
    def _further_terms(self) -> list[tuple[str, str]]:
        coords = self._field.survey.coords
        return [(f"S({', '.join(coords)})", f"S({', '.join(map(math_text, coords))})")]

    def _site_lines(self) -> list[str]:
        survey = self._field.survey
        lines = [f"{counted(self.nobs, 'observation')} at {counted(survey.n_sites, 'site')}"]
        lines[0] += "; distances in km" * survey.sites.geographic
        if neighbors := self._field.surface.neighbors:
            lines.append(f"Each prediction uses its {neighbors} nearest observations")
        if has_single_trials(self.family, self.response.outcome) and not self.covariance.noise_variance:
            lines.append("Rows of one trial cannot show a nugget, so it is 0")
        return [*lines, *self._deleted(), *self.response.event_lines()]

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

    _estimates: CovarianceEstimates | None
    _llf: float | None  # None for a Gaussian response, whose likelihood is found when it is asked for
    _method_name: str

    @property
    def llf(self) -> float:
        if self._llf is not None:
            return self._llf
        restricted = self._method == "REML"
        with explaining_singularity():
            return (
                -self._field.surface.trend.minus_log_likelihood(restricted)
                - restricted * self._field.survey.log_det / 2
            )

    @property
    def n_params(self) -> float:
        return int(self._field.survey.X.shape[1]) + len(free_keys(self._given))

    def covariance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """The covariance's parameters with Wald intervals on the log scale; NaN where given or at a bound."""
        if self._estimates is None:
            raise ModelError("All parameters of the covariance were given, so they have no intervals.")
        with self._field.running():
            return self._estimates.intervals(check_alpha(alpha))

    def _covariance_parts(self) -> Parts:
        criteria = {"AIC": [self.aic], "BIC": [self.bic], "logLik": [self.llf]}
        likelihood = number_table([""], criteria, heading=f"Likelihood: {self._method_name}")
        if self._estimates is None:
            return [*super()._covariance_parts(), "", likelihood]
        with self._field.running():
            return [self._estimates.table(f"Covariance: {self.covariance.title}, by {self._method}"), "", likelihood]


def has_single_trials(family: Family, outcome: Outcome) -> bool:
    return isinstance(family, Binomial) and bool(outcome.weights.max() <= 1)


def common_fields(
    options: KrigingOptions, predictor: FieldPredictor, given: CovarianceModel, rows: int
) -> dict[str, Any]:
    """What every kind of kriging fit is made with, besides its parameters. `rows` is the number that count."""
    survey, is_gaussian = predictor.survey, predictor.link is IDENTITY
    return {
        "design": survey.design,
        "estimator": options,
        "df_resid": rows - survey.X.shape[1],
        "scale": predictor.surface.model.noise_variance if is_gaussian else 1.0,
        "_field": predictor,
        "_given": given,
        "_method": options.method,
    }


def _contains(outer: tuple[Any, CovarianceModel], inner: tuple[Any, CovarianceModel]) -> bool:
    """Whether, on the same coordinates, the free parameters of one model can make it the other."""
    (coords, big), (same_coords, small) = outer, inner
    held, own = ({k: v for k, v in m.figures().items() if k.name != "practical"} for m in (big, small))
    for j, (general, special) in enumerate(zip(big.parts, small.parts, strict=False)):
        if type(general) is not type(special):
            own[Key("kappa", j)] = _SPECIAL_KAPPAS.get((type(general), type(special)), math.nan)
    if coords != same_coords or not set(own) <= set(held) or any(v is not None and math.isnan(v) for v in own.values()):
        return False
    return all(held[key] in (None, value) for key, value in own.items())
