"""glm: a pass for each iteration, two before them and one after."""

from functools import partial
from typing import NamedTuple

from modelkit.estimators.glm.estimator import GeneralisedLinearModel, Misfit, counted_means, row_figures, with_theta
from modelkit.estimators.glm.results import GlmResults
from modelkit.estimators.glm.separation import fitted_exactly, separation_by
from modelkit.families.family import NegativeBinomial, OutcomeTotals, make_family
from modelkit.families.scoring import Maximum, Problem
from modelkit.families.theta import ThetaLikelihood, best_theta, largest_theta, rough_theta
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.partitioned.design import PartitionedDesign
from modelkit.partitioned.likelihood import PartitionedScoring
from modelkit.partitioned.summaries import Tally
from modelkit.results.generalised import is_binary, log_likelihood, plain_null_deviance
from modelkit.results.storage import remember


class _Figures(NamedTuple):
    misfit: Misfit
    residuals: Tally
    exact: int  # rows that are fitted exactly
    llf: float
    null_deviance: float


def fit_glm(estimator: GeneralisedLinearModel, design: PartitionedDesign) -> GlmResults:
    problem = PartitionedScoring.of(design, make_family(estimator.family, estimator.link))
    if isinstance(problem.family, NegativeBinomial):
        problem, maximum = with_theta(problem, partial(_best_theta, problem))
    else:
        maximum = problem.maximise()
    figures = problem.add_up(partial(_figures, maximum, problem.whole, design.formula.intercept))
    separation = separation_by(problem, maximum, partial(_exact, maximum, problem.whole)) if figures.exact else None
    fit = estimator.conclude(design.of_fit, problem, maximum, figures.misfit, separation)
    remember(fit.response, quartiles=figures.residuals.quartiles())
    remember(fit, llf=figures.llf)
    if not design.formula.intercept or design.skeleton.offset is None:  # otherwise it takes a fit of its own
        remember(fit, null_deviance=figures.null_deviance)
    return fit


def _figures(maximum: Maximum, whole: OutcomeTotals, intercept: bool, part: Problem) -> _Figures:
    family, outcome, coef = part.family, part.outcome, maximum.solution.coef
    residuals, misfit = row_figures(part, coef)
    if is_binary(family, outcome) or not outcome.count():
        llf = -misfit.deviance / 2
    else:
        deviance = maximum.deviance if whole.count > maximum.solution.rank else 0.0
        llf = log_likelihood(family, outcome, counted_means(part, coef), deviance, whole)
    exact = int(fitted_exactly(part, maximum, residuals, whole).sum())
    return _Figures(
        misfit, Tally.of(residuals), exact, llf, plain_null_deviance(part, whole.mean if intercept else None)
    )


def _exact(maximum: Maximum, whole: OutcomeTotals, part: Problem) -> BoolArray:
    return fitted_exactly(part, maximum, row_figures(part, maximum.solution.coef)[0], whole)


def _best_theta(problem: PartitionedScoring, coef: FloatArray, start: float | None) -> tuple[float, float]:
    def survey(part: Problem) -> tuple[float, list[float]]:
        mu = counted_means(part, coef)
        return ThetaLikelihood(part.outcome).excess(mu), [largest_theta(mu)]

    def derivatives(theta: float) -> tuple[float, float]:
        return problem.add_up(lambda part: ThetaLikelihood(part.outcome).derivatives(theta, counted_means(part, coef)))

    excess, largest = problem.add_up(survey)
    start = start or rough_theta(excess / problem.whole.weight)
    return best_theta(derivatives, max(largest), start), max(largest)
