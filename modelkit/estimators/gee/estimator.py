"""The gee estimator."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from modelkit.correlation.options import make_correlation
from modelkit.correlation.panel import Panel
from modelkit.correlation.serial import ARMA
from modelkit.correlation.structures import Correlation, Independence
from modelkit.errors import ModelError, warn
from modelkit.estimators.gee.equations import Equations, GeeSolution, GeeStep, bias_reduced_scores, cluster_scores
from modelkit.estimators.gee.results import GeeResults
from modelkit.estimators.glm import GeneralisedLinearModel
from modelkit.families.family import make_family
from modelkit.formula.design import Design
from modelkit.numerics.arrays import require_memory
from modelkit.numerics.covariance import Covariance
from modelkit.results.estimator import Abilities, Estimator
from modelkit.results.hypotheses import column_space
from modelkit.results.parameters import Parameters
from modelkit.results.robust import warn_of_few_clusters
from modelkit.results.sandwich import sandwich

_PANEL = {"groups": "id", "time": "t"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class EstimatingEquations(Estimator):
    """The marginal mean g(μ) = Xβ + offset of clustered data, from Σ Dᵢ'Vᵢ⁻¹(yᵢ − μᵢ) = 0. As R's geepack::geeglm.

    Dᵢ = ∂μᵢ/∂β, and Vᵢ joins the family's variances by a working correlation, which need not be the true one.

    groups: the column that names the independent clusters. It is required.
    time=None: the column that orders each cluster; without it, the order of the rows.
    family="gaussian", link=None: as for glm. negbin's θ is held at its estimate under independence.
    correlation="independence": or "exchangeable", "ar1", "car1", "unstructured", or those of mk.correlation.
    weights=None, offset=None: a column's name or an array, as for glm.
    cov_type="robust": the sandwich; "bias_reduced", Mancl and DeRouen's for few clusters; or "naive", which takes the
        working correlation for the truth.

    >>> import modelkit as mk
    >>> ohio = mk.datasets.load("ohio")
    >>> how = {"family": "binomial", "groups": "id", "correlation": "exchangeable"}
    >>> mk.Model("resp ~ age + smoke", ohio, "gee", **how).fit().bse.round(4).tolist()
    [0.1139, 0.0439, 0.1777]
    """

    family: str = "gaussian"
    link: str | None = None
    groups: str | ArrayLike | None = None
    time: str | ArrayLike | None = None
    correlation: str | Correlation = Independence()  # noqa: RUF009
    weights: str | ArrayLike | None = None
    offset: str | ArrayLike | None = None
    cov_type: str = "robust"

    name = "gee"
    abilities = Abilities(
        offsets=True,
        examples=(
            ("event ~ x + z + g", {"family": "binomial", "correlation": "unstructured", **_PANEL}),
            ("y ~ x + z", {"correlation": "ar1", "weights": "w", "cov_type": "bias_reduced", **_PANEL}),
        ),
    )
    other_spellings: ClassVar = {
        "id": "groups=",
        "waves": "time=",
        "corstr": "correlation=",
        "cov_struct": "correlation=",
    }

    def check_options(self) -> None:
        family = make_family(self.family, self.link)
        self._set("family", family.name)
        self._set("link", self.link and family.link.name)
        self._choose("cov_type", ("robust", "naive", "bias_reduced"))
        self._set("correlation", make_correlation(self.correlation))
        if isinstance(self.correlation, ARMA):
            raise ModelError("gee has no ARMA working correlation. Use 'ar1' or 'unstructured', or gls.")
        if self.groups is None:
            raise ModelError("gee needs groups=, the column that names the independent clusters.")

    def fit(self, design: Design) -> GeeResults:
        require_memory(5 * design.n * (design.matrix.p + 1), "gee on this model matrix", "Use fewer terms or levels.")
        start = GeneralisedLinearModel(family=self.family, link=self.link).fit(design)
        correlation = make_correlation(self.correlation)
        panel = Panel.of(design, start.response.counted, correlation.reads_time)
        self._check_clusters(panel)
        correlation.check(panel)
        # In these columns the information under independence is the identity, so units and origins cost no digits.
        transform = column_space(start).unscaled.full_root()
        columns = np.asfortranarray((design.matrix @ transform)[panel.order])
        outcome = start.response.outcome.take(panel.order)
        pearson = float(np.sum(start.response.residuals("pearson") ** 2))
        if start.df_resid < 1 or pearson <= 1e-26 * np.sum(start.response.working.weights * start.response.eta**2):
            raise ModelError(
                f"{design.formula} fits its {panel.n} rows exactly, which leaves no residuals for gee to work with. "
                "Use fewer terms or more rows."
            )
        solved = Equations(start.family, outcome, columns, panel, correlation).solve(start.response.eta[panel.order])
        step, dispersion = solved.step, solved.step.scale * float(outcome.weights.mean())
        robust = sandwich(step.solution.unscaled, cluster_scores(step.white, panel))
        parameters = Parameters.of(
            design,
            start.parameters.estimates + transform @ solved.shift,
            self._covariance(step, panel, robust, dispersion).transformed(transform),
            clusters=None if self.cov_type == "naive" else len(panel.sizes),
            wald_headers=("Df", "X2", "P(>|Chi|)"),
        )
        for doubt in _doubts(solved, correlation, panel):
            warn(doubt, "correlation-doubt")
        return GeeResults(
            design=design,
            estimator=self,
            converged=solved.converged and start.converged,
            df_resid=start.df_resid,
            scale=step.scale,
            family=start.family,
            parameters=parameters,
            _panel=panel,
            _correlation=correlation,
            _free=step.moments.free,
            _dispersion=dispersion,
            _separated=start.assumptions.separated,
            _effective_params=float(robust.variances().sum()) / (pearson / panel.n),
        )

    def _covariance(self, step: GeeStep, panel: Panel, robust: Covariance, dispersion: float) -> Covariance:
        bread = step.solution.unscaled
        if self.cov_type == "bias_reduced" and bread.root.size:
            return sandwich(bread, bias_reduced_scores(step.white, panel, bread))
        if self.cov_type == "naive":
            return bread.scaled(dispersion)
        ratios = np.linalg.svd(np.linalg.lstsq(bread.root, robust.root)[0], compute_uv=False) ** 2 / dispersion
        if np.count_nonzero(ratios > 1e-10) < len(bread.root):
            warn(
                "The sandwich covariance is singular, so its standard errors can be far too small: there are too few "
                "clusters for the coefficients, or one cluster alone determines one. Use fewer terms or levels.",
                "singular-covariance",
            )
        return robust

    def _check_clusters(self, panel: Panel) -> None:
        count = len(panel.sizes)
        if count < 2:
            raise ModelError(f"{panel.group_name} names a single cluster, and gee needs many. For one series, use gls.")
        warn_of_few_clusters(
            count, " cov_type='bias_reduced' corrects much of that." * (self.cov_type != "bias_reduced")
        )


def _doubts(solved: GeeSolution, correlation: Correlation, panel: Panel) -> list[str]:
    moments = solved.step.moments
    if moments.margin >= solved.floor:
        return correlation.doubts(moments.free, panel)
    return [
        "The moment estimate of the working correlation was not positive definite, so it has been shrunk towards "
        "independence. The coefficients and the sandwich covariance stay valid; a simpler structure may suit better."
    ]
