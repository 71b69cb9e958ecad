"""Fit a mixed model, and say what is doubtful about the fit."""

from dataclasses import replace

import numpy as np

from modelkit.correlation.structures import Correlation
from modelkit.errors import ModelError, warn
from modelkit.estimators.mixed.problem import generalised_problem, linear_problem
from modelkit.estimators.mixed.solution import MixedSolution
from modelkit.estimators.mixed.terms import check_identified, learn_terms
from modelkit.families.family import Binomial, Family, NegativeBinomial, Outcome, Poisson
from modelkit.families.outcome import read_outcome
from modelkit.families.scoring import Problem
from modelkit.formula.columns import INTERCEPT
from modelkit.formula.design import Design
from modelkit.latent.grouped.generalised import GeneralisedMixed
from modelkit.latent.grouped.linear import LinearMixed
from modelkit.latent.grouped.search import LARGEST
from modelkit.results.generalised import is_binary
from modelkit.variance import Variance

LARGEST_RATIO = 5e5  # of an effect to its error, beyond which the cross-products of several effects lose the noise
LARGEST_LATENT_VARIANCE = 100  # beyond it, most groups have probabilities of practically 0 or 1


def fit_linear(
    design: Design, restricted: bool, correlation: Correlation | None, variance: Variance | None
) -> MixedSolution:
    problem = linear_problem(design, learn_terms(design), restricted, None)
    assert isinstance(problem.likelihood, LinearMixed)
    rows = problem.likelihood.rows(np.zeros(0))
    check_identified(problem.terms, problem.effects, rows.products, design.nobs, rows.cross[:-1] / np.sqrt(design.nobs))
    solution = MixedSolution.of(problem)
    if solution.maximum.axes.lengths.max() > LARGEST / 10:
        warn(
            "The fit passes through its data, so the residual variance is 0 and the search cannot converge. "
            "The response may be constant within groups; if so, use one row for each group.",
            "not-converged",
        )
        return solution
    if problem.effects.width > 1 and solution.maximum.axes.lengths.max() > LARGEST_RATIO:
        warn(
            "The noise is too slight beside the random effects for its variance and the tests to be reliable.",
            "variance-undetermined",
        )
    if correlation is not None or variance is not None:
        if design.nobs < design.n:
            raise ModelError("A correlation or a variance function needs positive weights. Drop the rows of weight 0.")
        from modelkit.estimators.mixed.within import fit_with_errors

        return fit_with_errors(solution, correlation, variance)
    return solution


def fit_generalised(design: Design, family: Family, points: int) -> MixedSolution:
    from modelkit.estimators.glm.estimator import row_figures, warn_if_on_edge
    from modelkit.estimators.glm.separation import find_separation, warn_of_separation

    outcome, terms = read_outcome(design, family), learn_terms(design)
    if points > 1 and sum(len(term.columns) for term in terms) > 1:
        raise ModelError(
            "Quadrature integrates over one effect at a time, so it needs a single term such as (1 | g). "
            "Leave quadrature= out, for Laplace's approximation."
        )
    simple = Poisson(family.link) if isinstance(family, NegativeBinomial) else family
    without_effects = Problem(simple, design.matrix, outcome, design.offset)
    first = without_effects.maximise()
    separation = find_separation(without_effects, first, row_figures(without_effects, first.solution.coef)[0])
    if separation:
        warn_of_separation(separation, design.names, isinstance(family, Binomial))
    problem = generalised_problem(design, terms, family, outcome, first, points, separation is not None)
    likelihood, effects, counts = problem.likelihood, problem.effects, np.sign(outcome.weights)
    assert isinstance(likelihood, GeneralisedMixed)
    cross = effects.transpose_times(likelihood.columns * counts) / np.sqrt(likelihood.columns**2 @ counts)[:, None]
    has_scale = not family.scale_is_known and not np.ptp(outcome.weights[counts > 0])  # unequal weights identify it
    check_identified(terms, effects, effects.products(counts), outcome.count() if has_scale else None, cross)
    try:
        solution = MixedSolution.of(problem)
    except np.linalg.LinAlgError:
        if not family.has_edge:
            raise
        raise ModelError(
            f"The random effects push the means out of the range that the {family.link.name} link allows. "
            f"Use the {'logit' if isinstance(family, Binomial) else 'log'} link."
        ) from None
    if family.has_edge:
        warn_if_on_edge(replace(without_effects, offset=solution.eta), np.zeros(design.matrix.p))
    if separation and separation.is_complete:
        return MixedSolution(problem, solution.maximum.unconverged())
    if isinstance(family, Binomial):
        _warn_of_separated_groups(solution, family, outcome)
    if isinstance(family, NegativeBinomial) and solution.at.other[-1] > likelihood.ranges[2, -1] - 3:
        warn(
            "The counts vary no more than Poisson counts do, so theta is unbounded. Use family='poisson'.",
            "no-overdispersion",
        )
    return solution


def _warn_of_separated_groups(solution: MixedSolution, family: Family, outcome: Outcome) -> None:
    for term in solution.problem.terms:
        successes, failures = (np.bincount(term.groups.codes, y * outcome.weights) for y in (outcome.y, 1 - outcome.y))
        if INTERCEPT in term.names and not (successes * failures).any():
            cause = (
                "there are as many groups as trials" if max(successes + failures) <= 1 else "no group has both outcomes"
            )
            warn(
                f"In {term.bar.text}, {cause}, so the variance of {term.bar.group_name} has no proper estimate, and "
                "the fit is an artefact of the approximation. Drop the term, and use one row for each group.",
                "not-identified",
            )
            return
    if family.link.tails and is_binary(family, outcome) and solution.mean_variance() > LARGEST_LATENT_VARIANCE:
        warn(
            "Within the groups, the predictors all but separate the outcomes, so the variances are huge and the "
            "approximate likelihood is not reliable. Use fewer terms or more data.",
            "separation",
        )
