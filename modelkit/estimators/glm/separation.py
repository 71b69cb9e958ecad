"""Likelihoods that have no maximum.

Under separation, some direction of the coefficients improves the fit of some rows for ever and leaves the others as
they are. Scoring follows it until those rows are fitted exactly. So a coefficient has no finite estimate if the rows
that are not fitted exactly leave it undetermined.
"""

from dataclasses import dataclass

import numpy as np

from modelkit.errors import counted, listing, warn
from modelkit.families.family import Binomial, Poisson
from modelkit.families.scoring import Maximum, Problem
from modelkit.numerics.arrays import BoolArray, FloatArray, row_blocks
from modelkit.numerics.least_squares import LeastSquares, least_squares
from modelkit.numerics.model_matrix import ModelMatrix


@dataclass(frozen=True)
class Separation:
    columns: BoolArray  # the coefficients that have no finite estimate
    rows: int  # how many are fitted exactly
    is_complete: bool  # whether that is all of them


def find_separation(problem: Problem, maximum: Maximum, residuals: FloatArray) -> Separation | None:
    """Look for separation, given the deviance residuals at the maximum."""
    family, outcome = problem.family, problem.outcome
    if not isinstance(family, Binomial | Poisson):
        return None
    exact = _fitted_exactly(problem, maximum, residuals)
    if family.has_edge:  # under the identity link, say, a finite η reaches 0
        exact &= np.isinf(family.link.link(outcome.y))
    if not exact.any():
        return None
    estimated, counts = ~maximum.solution.aliased, outcome.weights > 0
    matrix, others = problem.matrix.select(estimated), counts & ~exact
    sample = problem.sample()  # nearly always, a few of the other rows already determine everything
    if sample is not None and _factorised(matrix.take(sample), others[sample]).rank == matrix.p:
        return None
    free = _factorised(matrix, others).null_space
    if not free.size:
        return None
    # In units of each coefficient's standard error in a linear model, so that the columns' own units do not matter.
    moves = np.abs(free) / np.sqrt(_factorised(matrix, counts).unscaled.variances())[:, None]
    columns = estimated.copy()
    columns[estimated] = (moves > 1e-6 * moves.max(axis=0)).any(axis=1)
    moved = np.abs(matrix @ (free @ np.cos(np.arange(free.shape[1]))))
    return Separation(columns, int((exact & (moved > 1e-9 * moved.max())).sum()), not others.any())


def _fitted_exactly(problem: Problem, maximum: Maximum, residuals: FloatArray) -> BoolArray:
    """The rows at an end of the response's range whose mean has come as close as the scoring could take it."""
    y, weights = problem.outcome.y, problem.outcome.weights
    rate = float(np.einsum("i,i->", y, weights) / weights.sum())  # where events are rare, every mean is small
    unit = min(rate, 1 - rate if isinstance(problem.family, Binomial) else 1.0) or 1.0
    exact = np.empty(len(y), dtype=bool)
    for rows in row_blocks(len(y), width=4):
        # Scoring stops when little is left to gain, which for a large total deviance is before the means are tiny.
        left_to_gain = 100 * maximum.last_gain if maximum.converged else 1e-3 * unit * weights[rows]
        limit = np.minimum(np.maximum(1e-6 * unit * weights[rows], left_to_gain), 0.1 * weights[rows])
        exact[rows] = residuals[rows] ** 2 < limit
    exact[exact] = np.isin(y[exact], problem.family.mean_range)
    return exact


def _factorised(matrix: ModelMatrix, rows: BoolArray) -> LeastSquares:
    return least_squares(matrix, np.cos(np.arange(matrix.n)), rows.astype(float))


def warn_of_separation(separation: Separation, names: list[str], is_binomial: bool) -> None:
    named = listing(name for name, involved in zip(names, separation.columns, strict=True) if involved)
    cause = "the outcome is predicted exactly" if is_binomial else "a count of 0 is predicted exactly"
    if separation.is_complete:
        warn(
            f"Complete separation: {cause} in every row, so the estimates of {named} grow without limit and do not "
            "converge. Their values, standard errors and tests mean nothing. Use fewer terms or more data."
        )
    else:
        warn(
            f"Partial separation: {cause} in {counted(separation.rows, 'row')}, so there is no finite estimate of "
            f"{named}. What is shown for {'it' if separation.columns.sum() == 1 else 'them'} means nothing. Merge "
            "levels or drop the term, or use conf_int(method='profile') and drop1, which rest on the likelihood."
        )
