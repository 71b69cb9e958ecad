"""Likelihoods that have no maximum.

Under separation, some direction of the coefficients improves the fit of some rows for ever and leaves the others as
they are. Scoring follows it until those rows are fitted exactly. So a coefficient has no finite estimate if the rows
that are not fitted exactly leave it undetermined.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from modelkit.errors import counted, listing, warn
from modelkit.families.family import Binomial, OutcomeTotals, Poisson
from modelkit.families.scoring import Maximum, Problem, Scoring
from modelkit.numerics.arrays import BoolArray, FloatArray, IntArray, row_blocks
from modelkit.numerics.least_squares import LeastSquares, Regression, solve


@dataclass(frozen=True)
class Separation:
    columns: BoolArray  # the coefficients that have no finite estimate
    rows: int  # how many are fitted exactly
    is_complete: bool  # whether that is all of them


def find_separation(problem: Problem, maximum: Maximum, residuals: FloatArray) -> Separation | None:
    """Look for separation, given the deviance residuals at the maximum."""
    exact = fitted_exactly(problem, maximum, residuals, problem.whole)
    if not exact.any():
        return None
    if (sample := problem.sample()) is not None:  # nearly always, a few of the other rows determine everything
        matrix, others = problem.matrix.select(~maximum.solution.aliased), (problem.outcome.weights > 0) & ~exact
        if not solve(Regression.spanned(matrix.take(sample), others[sample].astype(float))).aliased.any():
            return None
    return separation_by(problem, maximum, lambda _: exact)


def fitted_exactly(problem: Problem, maximum: Maximum, residuals: FloatArray, whole: OutcomeTotals) -> BoolArray:
    """The rows at an end of the response's range whose mean has come as close as the scoring could take it.

    `residuals` are their deviance residuals, and `whole` is of all rows, of which these may be a part.
    """
    family, y, weights = problem.family, problem.outcome.y, problem.outcome.weights
    exact = np.zeros(len(y), dtype=bool)
    if not isinstance(family, Binomial | Poisson):
        return exact
    rate = whole.mean  # where events are rare, every mean is small
    unit = min(rate, 1 - rate if isinstance(family, Binomial) else 1.0) or 1.0
    for rows in row_blocks(len(y), width=4):
        # Scoring stops when little is left to gain, which for a large total deviance is before the means are tiny.
        left_to_gain = 100 * maximum.last_gain if maximum.converged else 1e-3 * unit * weights[rows]
        limit = np.minimum(np.maximum(1e-6 * unit * weights[rows], left_to_gain), 0.1 * weights[rows])
        exact[rows] = residuals[rows] ** 2 < limit
    exact[exact] = np.isin(y[exact], family.mean_range)
    if family.has_edge:  # under the identity link, say, a finite η reaches 0
        exact &= np.isinf(family.link.link(y))
    return exact


def separation_by(problem: Scoring, maximum: Maximum, exact: Callable[[Problem], BoolArray]) -> Separation | None:
    """The separation, if any, that the rows which are `fitted_exactly` point to."""
    estimated = ~maximum.solution.aliased

    def others(part: Problem) -> BoolArray:
        return (part.outcome.weights > 0) & ~exact(part)

    def factorised(rows: Callable[[Problem], BoolArray]) -> LeastSquares:
        passes = problem.passes(lambda part: Regression.spanned(part.matrix, rows(part).astype(float)))
        return solve(passes.select(estimated))

    free = factorised(others).null_space
    if not free.size:
        return None
    # In units of each coefficient's standard error in a linear model, so that the columns' own units do not matter.
    moves = np.abs(free) / np.sqrt(factorised(lambda part: part.outcome.weights > 0).unscaled.variances())[:, None]
    columns, direction = estimated.copy(), np.zeros(len(estimated))
    columns[estimated] = (moves > 1e-6 * moves.max(axis=0)).any(axis=1)
    direction[estimated] = free @ np.cos(np.arange(free.shape[1]))
    farthest = max(problem.add_up(lambda part: [np.abs(part.matrix @ direction).max()]))

    def count(part: Problem) -> IntArray:
        moved = np.abs(part.matrix @ direction) > 1e-9 * farthest
        return np.array([(exact(part) & moved).sum(), others(part).sum()])

    rows, left = problem.add_up(count).tolist()
    return Separation(columns, rows, not left)


def warn_of_separation(separation: Separation, names: list[str], is_binomial: bool) -> None:
    named = listing(name for name, involved in zip(names, separation.columns, strict=True) if involved)
    cause = "the outcome is predicted exactly" if is_binomial else "a count of 0 is predicted exactly"
    if separation.is_complete:
        warn(
            f"Complete separation: {cause} in every row, so the estimates of {named} grow without limit and do not "
            "converge. Their values, standard errors and tests mean nothing. Use fewer terms or more data.",
            "not-converged",
        )
    else:
        warn(
            f"Partial separation: {cause} in {counted(separation.rows, 'row')}, so there is no finite estimate of "
            f"{named}. What is shown for {'it' if separation.columns.sum() == 1 else 'them'} means nothing. Merge "
            "levels or drop the term, or use conf_int(method='profile') and drop1, which rest on the likelihood.",
            "separation",
        )
