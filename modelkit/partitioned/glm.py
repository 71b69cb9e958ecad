"""glm: a pass for each iteration, two before them and one after."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

from modelkit.estimators.glm.estimator import GeneralisedLinearModel, Misfit, counted_means, row_figures, with_theta
from modelkit.estimators.glm.results import GlmResults
from modelkit.estimators.glm.separation import fitted_exactly, separation_by
from modelkit.families.family import NegativeBinomial, Outcome, make_family
from modelkit.families.scoring import Maximum, Problem
from modelkit.families.theta import ThetaLikelihood, best_theta, largest_theta, rough_theta
from modelkit.formula.design import Design
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.partitioned.design import PartitionedDesign
from modelkit.partitioned.likelihood import PartitionedProblem, outcome_of
from modelkit.partitioned.passes import StandIn
from modelkit.partitioned.results import PartitionedResults, Quartiles
from modelkit.partitioned.summaries import Tally
from modelkit.report.display import Display
from modelkit.results.generalised import fitted_null_deviance, is_binary, log_likelihood, plain_null_deviance


class _Figures(NamedTuple):
    misfit: Misfit
    residuals: Tally
    exact: int  # rows that are fitted exactly
    llf: float
    null_deviance: float


def fit_glm(estimator: GeneralisedLinearModel, design: PartitionedDesign) -> GlmResults:
    problem: Problem = PartitionedProblem.of(design, make_family(estimator.family, estimator.link))
    if isinstance(problem.family, NegativeBinomial):
        problem, maximum = with_theta(problem, partial(_best_theta, problem))
    else:
        maximum = problem.maximise()
    figures = problem.add_up(partial(_figures, maximum, problem.outcome, design.formula.intercept))
    separation = separation_by(problem, maximum, partial(_exact, maximum, problem.outcome)) if figures.exact else None
    kind = partial(
        PartitionedGlm,
        _deviance_residuals=cast(FloatArray, StandIn()),
        _quartiles=Quartiles.of(figures.residuals),
        _llf=figures.llf,
        _plain_null_deviance=figures.null_deviance,
    )
    return estimator._conclude(kind, cast(Design, design), problem, maximum, figures.misfit, separation)


def _figures(maximum: Maximum, whole: Outcome, intercept: bool, part: Problem) -> _Figures:
    family, outcome, coef = part.family, part.outcome, maximum.solution.coef
    residuals, misfit = row_figures(part, coef)
    if is_binary(family, outcome) or not outcome.count():
        llf = -misfit.deviance / 2
    else:
        deviance = maximum.deviance if whole.count() > maximum.solution.rank else 0.0
        llf = log_likelihood(family, outcome, counted_means(part, coef), deviance, whole)
    exact = int(fitted_exactly(part, maximum, residuals, whole).sum())
    return _Figures(
        misfit, Tally.of(residuals), exact, llf, plain_null_deviance(part, whole.mean() if intercept else None)
    )


def _exact(maximum: Maximum, whole: Outcome, part: Problem) -> BoolArray:
    return fitted_exactly(part, maximum, row_figures(part, maximum.solution.coef)[0], whole)


def _best_theta(problem: Problem, coef: FloatArray, start: float | None) -> tuple[float, float]:
    def survey(part: Problem) -> tuple[float, list[float]]:
        mu = counted_means(part, coef)
        return ThetaLikelihood(part.outcome).excess(mu), [largest_theta(mu)]

    def derivatives(theta: float) -> tuple[float, float]:
        return problem.add_up(lambda part: ThetaLikelihood(part.outcome).derivatives(theta, counted_means(part, coef)))

    excess, largest = problem.add_up(survey)
    start = start or rough_theta(excess / problem.outcome.total_weight())
    return best_theta(derivatives, max(largest), start), max(largest)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionedGlm(PartitionedResults, GlmResults):
    """A generalised linear model of a Dask DataFrame."""

    _quartiles: Quartiles
    _llf: float
    _plain_null_deviance: float

    _in_memory = GlmResults

    @cached_property
    def llf(self) -> float:
        return self._llf

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only the intercept, if there is one, and the offset. With both, it reads the data."""
        has_both = self.design.formula.intercept and self._rows_design.skeleton.offset is not None
        return fitted_null_deviance(self._problem) if has_both else self._plain_null_deviance

    @property
    def _problem(self) -> Problem:
        return PartitionedProblem(self.family, self._outcome, self.design.matrix)

    @staticmethod
    def _with_rows(fit: Any) -> Any:
        fit = replace(fit, _outcome=outcome_of(fit.design, fit.family))
        return replace(fit, _deviance_residuals=row_figures(fit._problem, fit._solution.coef)[0])

    def _residual_part(self) -> Display:
        return self._quartiles.table("Deviance Residuals: ", gap=2)
