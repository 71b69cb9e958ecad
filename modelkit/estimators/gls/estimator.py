"""The gls estimator."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from modelkit.correlation.options import make_correlation
from modelkit.correlation.panel import Panel
from modelkit.correlation.serial import AR1
from modelkit.correlation.structures import Correlation, Independence
from modelkit.errors import ModelError
from modelkit.estimators.gls.known import checked_matrix, is_matrix, known_parts
from modelkit.estimators.gls.likelihood import ErrorCovariance, ErrorModel, GlsProfile
from modelkit.estimators.gls.results import GlsLikelihoodResults, GlsResults
from modelkit.estimators.gls.search import Found, maximise, maximise_with_fitted_values, prais_winsten
from modelkit.formula.design import Design
from modelkit.formula.frame import Frame
from modelkit.formula.recipe import RowInput
from modelkit.formula.terms import Formula
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.parameters import Parameters
from modelkit.variance import ByGroup, Power, Variance, make_variance

TEXTBOOK_METHODS = ("twostep", "prais")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GeneralisedLeastSquares(Estimator):
    """y = Xβ + ε with Var ε = σ²W: β = (X'W⁻¹X)⁻¹X'W⁻¹y, with covariance σ²(X'W⁻¹X)⁻¹. As R's nlme::gls.

    cov=None: a known W, as a matrix with a row for each row of the data, or its diagonal (an array or a column's name).
    correlation=None: a structure from mk.correlation, or its name: "ar1", "arma", "car1", "exchangeable",
        "unstructured" or "independence".
    variance=None: a function from mk.variance, or "power" or "exp" for those of the fitted value.
    groups=None: the column that names the independent groups; without it, all rows are one series.
    time=None: the column that orders each group; without it, the order of the rows.
    method="REML": or "ML"; for AR(1) also "twostep" and "prais" (Prais-Winsten).

    >>> import modelkit as mk
    >>> lake = mk.datasets.load("LakeHuron")
    >>> fit = mk.Model("level ~ year", lake, "gls", correlation="ar1", time="year").fit()
    >>> fit.correlation_params.round(3).to_dict()
    {'Phi': 0.825}
    """

    cov: str | ArrayLike | None = None
    correlation: str | Correlation | None = None
    variance: str | Variance | None = None
    groups: str | ArrayLike | None = None
    time: str | ArrayLike | None = None
    method: str = "REML"

    name = "gls"
    abilities = Abilities(
        offsets=True,
        examples=(
            ("y ~ x + z + g", {"correlation": "ar1", "groups": "id", "time": "t", "variance": ByGroup("g")}),
            ("y ~ x + z", {"correlation": "exchangeable", "groups": "id", "variance": Power(), "method": "ML"}),
            ("y ~ x + g", {"cov": "w"}),
        ),
    )
    other_spellings: ClassVar = {
        "weights": "variance= for a function from mk.variance, or cov= for known variances (1 / weights)",
        "sigma": "cov= for a known covariance matrix",
    }

    def check_options(self) -> None:
        self._choose("method", ("REML", "ML", *TEXTBOOK_METHODS))
        if self.correlation is not None:
            self._set("correlation", make_correlation(self.correlation))
        if self.variance is not None:
            self._set("variance", make_variance(self.variance))
        for option in ("correlation", "variance", "groups", "time"):
            if self.cov is not None and getattr(self, option) is not None:
                raise ModelError(f"cov is the whole covariance of the errors, so leave out either it or {option}.")
        if self.method in TEXTBOOK_METHODS and not (isinstance(self.correlation, AR1) and self.variance is None):
            raise ModelError(f"method={self.method!r} is for correlation='ar1' with no variance. Use 'REML' or 'ML'.")
        for option in ("groups", "time"):
            if self.correlation is None and getattr(self, option) is not None:
                raise ModelError(f"{option} has no effect without a correlation. Add one, such as correlation='ar1'.")

    def row_inputs(self, formula: Formula) -> dict[str, RowInput]:
        inputs = super().row_inputs(formula)
        if isinstance(self.variance, Variance) and self.variance.column is not None:
            inputs["variance"] = self.variance.row_input()
        if isinstance(self.cov, np.ndarray) and is_matrix(self.cov):
            inputs["cov"] = RowInput(np.arange(len(self.cov)))  # ties each row to its place in the matrix
        elif self.cov is not None:
            inputs["cov"] = RowInput(self.cov)
        return inputs

    def prepare_design(self, formula: Formula, data: Frame) -> tuple[Self, Design]:
        if not is_matrix(self.cov):
            return super().prepare_design(formula, data)
        checked = replace(self, cov=checked_matrix(self.cov, data.index))
        return checked, Estimator.prepare_design(checked, formula, data)[1]  # the matrix stays here, not in the design

    def fit(self, design: Design) -> GlsResults:
        correlation = self.correlation if isinstance(self.correlation, Correlation) else Independence()
        panel = Panel.of(design, reads_time=correlation.reads_time)
        profile = GlsProfile(design, panel.order, restricted=self.method != "ML")
        found = self._search(design, profile, ErrorModel(panel, correlation))
        if self.cov is None:
            errors = found.structure.errors(found.free)
        else:
            errors = ErrorCovariance(panel.order, *known_parts(self.cov, design))
        estimate, df_resid = profile.aitken(errors), design.n - profile.ordinary.rank
        to_defined_scale = float(np.exp(-2 * found.structure.origin(found.free)))
        fields: dict[str, Any] = {} if self.method in TEXTBOOK_METHODS else {"_llf": estimate.llf}
        coef = np.where(profile.ordinary.aliased, np.nan, estimate.coef)
        cov = estimate.unscaled.transformed(profile.transform).scaled(estimate.deviance / df_resid)
        results = (GlsLikelihoodResults if fields else GlsResults)(
            design=design,
            estimator=self,
            converged=found.converged,
            df_resid=df_resid,
            scale=estimate.deviance / profile.df * to_defined_scale,
            deviance=estimate.deviance * to_defined_scale,
            parameters=Parameters.of(design, coef, cov, df_resid, wald_headers=("numDF", "F-value", "p-value")),
            _method=self.method,
            _variance=self.variance if isinstance(self.variance, Variance) else None,
            _is_known=self.cov is not None,
            _structure=found.structure,
            _free=found.free,
            _errors=errors,
            _sigma=float(np.sqrt(estimate.deviance / profile.df)),
            **fields,
        )
        found.structure.warn_of_doubts(found.free, results.scale)
        return results

    def _search(self, design: Design, profile: GlsProfile, structure: ErrorModel) -> Found:
        panel = structure.panel
        structure.correlation.check(panel)
        variance = self.variance if isinstance(self.variance, Variance) else None
        y = design.y[panel.order]
        if variance is not None:
            covariate = y - profile.residuals() if variance.column is None else design.inputs["variance"][panel.order]
            structure = structure.with_variance(variance, covariate)
        structure.require_rows(design.n - profile.ordinary.rank, self.name)
        if self.method in TEXTBOOK_METHODS:
            return prais_winsten(profile, structure, iterate=self.method == "prais")
        if variance is not None and variance.column is None:
            return maximise_with_fitted_values(profile, structure, variance, y)
        return maximise(profile, structure)
