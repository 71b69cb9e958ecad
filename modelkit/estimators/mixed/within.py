"""Errors that are correlated within groups, or have unequal variances, as in nlme's lme."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from modelkit.correlation.panel import Panel
from modelkit.correlation.structures import Correlation, Exchangeable, Independence, Unstructured
from modelkit.errors import ModelError, warn
from modelkit.estimators.gls.likelihood import ErrorModel
from modelkit.estimators.mixed.problem import linear_problem
from modelkit.estimators.mixed.solution import MixedSolution
from modelkit.estimators.mixed.terms import RandomTerm
from modelkit.formula.columns import INTERCEPT
from modelkit.formula.design import Design
from modelkit.formula.evaluate import Evaluator
from modelkit.formula.nodes import Name
from modelkit.formula.recipe import RowInput
from modelkit.variance import Variance

MAX_ROUNDS = 200


def fit_with_errors(plain: MixedSolution, correlation: Correlation | None, variance: Variance | None) -> MixedSolution:
    """From the fit with independent errors of one variance."""
    design, terms = plain.problem.design, plain.problem.terms
    panel = _panel(design, terms, correlation or Independence())
    structure = ErrorModel(panel, correlation or Independence())
    structure.correlation.check(panel)
    if variance is not None:
        covariate = plain.eta if variance.column is None else design.inputs["variance"]
        structure = structure.with_variance(variance, covariate[panel.order])
    structure.require_rows(design.nobs - len(plain.at.coef), "mixed")
    problem = linear_problem(design, terms, plain.problem.is_restricted, structure)
    # The effects and the correlation compete to explain the same likeness, so there may be several maxima.
    tries = [MixedSolution.of(problem.with_structure(structure, start)) for start in structure.starts()]
    best = max(tries, key=lambda solution: round(solution.llf, 6))
    if variance is not None and variance.column is None:
        best = _with_fitted_values(best, structure, variance)
    assert best.problem.structure is not None
    best.problem.structure.warn_of_doubts(best.free, best.scale)
    has_intercept = any(t.bar.group_name == panel.group_name and INTERCEPT in t.names for t in terms)
    if has_intercept and variance is None and isinstance(correlation, Exchangeable | Unstructured):
        warn(
            f"The random intercept of {panel.group_name} is an exchangeable correlation already, so the data cannot "
            "tell its variance from the errors' correlation. Leave out one of them; gls fits the correlation alone.",
            "not-identified",
        )
    return best


def _with_fitted_values(solution: MixedSolution, structure: ErrorModel, variance: Variance) -> MixedSolution:
    """For a variance that depends on the mean: maximise with the fitted values held, update them, and repeat."""
    order, fitted, share, last_change = structure.panel.order, np.asarray(structure.covariate), 1.0, np.inf
    for _ in range(MAX_ROUNDS):
        move = solution.eta[order] - fitted
        change = float(np.linalg.norm(move) / np.linalg.norm(solution.problem.design.y[order] - fitted))
        if change < 1e-6 or not solution.maximum.converged:
            return solution
        if change > last_change:  # the rounds swing about the solution
            share = max(share / 2, 0.1)
        fitted, last_change = fitted + share * move, change
        solution = solution.continued(
            solution.problem.with_structure(structure.with_variance(variance, fitted), solution.free)
        )
    return MixedSolution(solution.problem, solution.maximum.unconverged())


def _panel(design: Design, terms: Sequence[RandomTerm], correlation: Correlation) -> Panel:
    """The rows by the innermost groups."""
    inner = max(terms, key=lambda term: len(term.groups.levels))
    for term in terms if correlation != Independence() else ():
        if not inner.lies_in(term.groups):
            raise ModelError(
                f"A correlation lies within the innermost groups, and {inner.bar.group_name} is crossed with "
                f"{term.bar.group_name}. Nest the groups, as in (1 | a/b), or leave out correlation=."
            )
    # Time may be the order of the rows, in which a dropped row leaves a gap, so all rows need their groups.
    bar, data = inner.bar, design.data.fork()
    evaluator, name = Evaluator(data, design.recipe.functions, design.memories), bar.group_name.strip("`")
    given: list[Any] = [evaluator.variable(node, True) for node in bar.groups]
    data.columns[name] = bar.factor(dict(zip(bar.group_inputs, given, strict=True)))
    recipe = replace(design.recipe, inputs={**design.recipe.inputs, "groups": RowInput(Name(name), "label")})
    grouped = replace(design, data=data, recipe=recipe, inputs={**design.inputs, "groups": inner.groups})
    return replace(Panel.of(grouped, reads_time=correlation.reads_time), group_name=bar.group_name)
