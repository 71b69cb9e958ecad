"""A stepwise search for the terms that a model needs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import numpy as np

from modelkit.analysis.deletions import droppable
from modelkit.analysis.gate import admit, admit_regression
from modelkit.analysis.mixed import is_mixed, marginal_figures
from modelkit.analysis.submodels import squares_gain
from modelkit.analysis.update import without_stale_contrasts
from modelkit.errors import ModelError, check_choice, check_flag, collect_warnings, counted, listing, warn
from modelkit.formula.design import Design
from modelkit.formula.terms import Formula, Variables
from modelkit.report.layouts import anova_table
from modelkit.report.table import Table
from modelkit.results.base import Likelihood, Results, announced, fit_to, refit
from modelkit.results.linear import SumsOfSquares
from modelkit.results.regression import RegressionResults
from modelkit.results.term_tests import term_test
from modelkit.runtime import progress_bar, running

__all__ = ["step"]

Fit = TypeVar("Fit", bound=Results)

TIE = 1e-7  # a smaller change in a criterion is rounding


def step(
    fit: Fit,
    *,
    lower: str | Results | None = None,
    upper: str | Results | None = None,
    direction: str | None = None,
    criterion: str = "AIC",
    trace: bool = False,
    progress: bool | None = None,
) -> Fit:
    """Drop or add one term at a time for as long as that lowers the criterion, and return the last fit.

    A term stays while an interaction contains it, and an interaction enters only after its margins. All fits use the
    same rows. The result's p-values take no account of the search, and so are too small. With a `cov_type`,
    a term's robust Wald statistic takes the place of its likelihood ratio.

    lower: the terms that stay, as a formula such as "~ x" or a fit; by default none.
    upper: the terms that may enter; by default the fit's own. A dot stands for those, as in "~ .^2".
    direction: "backward", "forward" or "both"; by default "both" if `lower` or `upper` is given, else "backward".
    criterion: "AIC" or "BIC".
    trace: whether to print the candidates at each step.
    progress: whether to show a bar; by default only on long work.

    >>> import modelkit as mk
    >>> mk.step(mk.Model("mpg ~ .", mk.datasets.load("mtcars")).fit()).formula
    'mpg ~ wt + qsec + am'
    """
    start = admit_regression(fit, "step")
    criterion, trace = check_choice("criterion", criterion, ("AIC", "BIC")), check_flag("trace", trace)
    if direction is None:
        direction = "backward" if lower is None and upper is None else "both"
    direction = check_choice("direction", direction, ("backward", "forward", "both"))
    if upper is None and direction == "forward":
        raise ModelError("A forward search needs the terms that may enter: upper='~ a + b + c'.")
    if upper is not None and direction == "backward":
        raise ModelError(
            "A backward search adds no terms, so upper has no use. Leave it out, or pass direction='both'."
        )
    formula = start.design.formula
    widest = formula if upper is None else formula.updated(" + ".join([". ~ .", *_scope("upper", upper, formula)]))
    fixed = formula.updated(" + ".join([". ~ 1", *_scope("lower", lower or "~ 1", formula)]))
    present = set(map(frozenset, formula.terms))
    if missing := [":".join(term) for term in fixed.terms if frozenset(term) not in present]:
        raise ModelError(f"lower has terms that the fit lacks: {listing(missing)}. Add them with update first.")

    search = _Search(start, _common_rows(start.design, widest), set(map(frozenset, fixed.terms)), direction, criterion)
    with running(progress):
        return cast(Fit, search.run(trace))


def _scope(option: str, scope: str | Results, formula: Formula) -> list[str]:
    """The terms of a formula or a fit, as text."""
    if isinstance(scope, str):
        wanted = formula.updated(scope if "~" in scope else f"~ {scope}")
    else:
        wanted = admit(scope, "update", f"{option}, if it is no formula,").design.formula
    if extra := [node for node in wanted.smooths if node not in formula.smooths]:
        raise ModelError(f"step chooses among ordinary terms only, and {option} has {extra[0]}. Use compare for it.")
    return [":".join(f"({wanted.variables[label]})" for label in term) for term in wanted.terms]


def _common_rows(design: Design, widest: Formula) -> Design:
    """The design of the largest model, whose rows all models use."""
    common = design if widest is design.formula else design.with_formula(widest)
    if common.n < design.n:
        warn(
            f"The terms in upper are missing in {counted(design.n - common.n, 'row')} of the fit, "
            f"so the search and its result use the other {common.n}.",
            "rows-dropped",
        )
    return common


class _Move(NamedTuple):
    name: str
    terms: list[Variables]
    df: float
    score: float


@dataclass(frozen=True)
class _Search:
    start: RegressionResults
    widest: Design
    fixed: set[frozenset[str]]
    direction: str
    criterion: str

    def run(self, trace: bool) -> Results:
        current = self.start if self.widest.n == self.start.design.n else self.fitted(self.start.design.formula.terms)
        visited = set()  # Wald statistics need not agree with each other, and could lead in a circle
        with progress_bar(len(self.widest.terms), "Stepwise search") as advance:
            while (state := frozenset(map(frozenset, current.design.formula.terms))) not in visited:
                visited.add(state)
                stay = _Move("<none>", [], np.nan, self.score(current))
                drops = list(self.drops(current)) if self.direction != "forward" else []
                adds = list(self.additions(current)) if self.direction != "backward" else []
                moves = sorted([stay, *drops, *adds], key=lambda move: move.score)
                if trace:
                    print(self.table(current, moves), end="\n\n")
                redundant = [move for move in drops if move.df == 0]
                if not redundant and not moves[0].score < stay.score - TIE:
                    break
                current = self.fitted((redundant[-1] if redundant else moves[0]).terms)
                advance(1)
        if current is self.start:
            return current
        estimator = without_stale_contrasts(current.estimator, current.design.formula)
        return announced(fit_to(estimator, current.design.without_unused_columns()))

    def fitted(self, terms: Sequence[Variables]) -> RegressionResults:
        with running(progress=False):
            return refit(self.start, self.widest.with_formula(self.widest.formula.with_terms(terms)))

    def score(self, fit: Results) -> float:
        if is_mixed(fit):
            return marginal_figures(fit)[self.criterion]
        assert isinstance(fit, Likelihood)
        return fit.aic if self.criterion == "AIC" else fit.bic

    def penalty(self, fit: Results) -> float:
        """For each parameter."""
        return 2 if self.criterion == "AIC" else math.log(fit.nobs)

    def robust_gain(self, fit: RegressionResults, label: str) -> tuple[int, float]:
        """A term's df, and how far it lowers the criterion if its Wald statistic stands for its likelihood ratio."""
        test = term_test(fit, label)
        return test.restrictions, test.statistic - self.penalty(fit) * test.restrictions

    def move(self, name: str, terms: list[Variables], current: RegressionResults) -> _Move:
        with collect_warnings():  # only those of the chosen fit matter
            other = self.fitted(terms)
        if not other.converged:
            warn(f"The fit of {other.formula} did not converge, so the search may have misjudged it.", "not-converged")
        score = self.score(other)
        if current.assumptions.robust:
            added = next(label for label in other.design.terms if set(label.split(":")) == set(name[2:].split(":")))
            score = self.score(current) - self.robust_gain(other, added)[1]
        return _Move(
            name,
            terms,
            abs(other.parameters.rank - current.parameters.rank),
            score if math.isfinite(score) else math.inf,
        )

    def drops(self, fit: RegressionResults) -> Iterator[_Move]:
        formula = fit.design.formula
        terms = dict(zip(formula.labels, formula.terms, strict=True))
        for label in droppable(formula):
            if frozenset(terms[label]) in self.fixed:
                continue
            rest = [term for other, term in terms.items() if other != label]
            if fit.assumptions.robust:
                df, gain = self.robust_gain(fit, label)
                yield _Move(f"- {label}", rest, df, self.score(fit) + (math.inf if math.isnan(gain) else gain))
            elif (sums := fit.find(SumsOfSquares)) and formula.intercept and sums.rss > 0:  # it needs no new fit
                df, squares = squares_gain(fit, label)
                change = fit.nobs * math.log1p(squares / sums.rss) - self.penalty(fit) * df
                yield _Move(f"- {label}", rest, df, self.score(fit) + change)
            else:
                yield self.move(f"- {label}", rest, fit)

    def additions(self, fit: RegressionResults) -> Iterator[_Move]:
        terms = fit.design.formula.terms
        present = set(map(frozenset, terms))
        absent = {frozenset(term): term for term in self.widest.formula.terms if frozenset(term) not in present}
        for variables, term in absent.items():
            if not any(other < variables for other in absent):
                yield self.move(f"+ {':'.join(term)}", [*terms, term], fit)

    def table(self, fit: RegressionResults, moves: list[_Move]) -> Table:
        columns = {"Df": [move.df for move in moves], self.criterion: [move.score for move in moves]}
        heading = f"Step:  {self.criterion}={self.score(fit):.2f}\n{fit.formula}"
        return anova_table([move.name for move in moves], columns, heading=heading)
