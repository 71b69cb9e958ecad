"""lm and aov: a pass for the solution, and a pass for the residuals."""

from functools import partial
from typing import NamedTuple

import numpy as np

from modelkit.estimators.lm import LinearModel
from modelkit.numerics.least_squares import LeastSquares
from modelkit.partitioned.design import Part, PartitionedDesign
from modelkit.partitioned.summaries import Moments, Tally
from modelkit.results.linear import LinearResults, log_weights, sum_of_squares
from modelkit.results.storage import remember


class _Figures(NamedTuple):
    rss: float
    squares: float  # of the response
    log_weights: float
    fitted: Moments  # less the offset and the solution's centre
    residuals: Tally


def fit_linear(estimator: LinearModel, design: PartitionedDesign) -> LinearResults:
    solution = design.matrix.least_squares()
    figures = design.matrix.add_up(partial(_figures, solution))
    fit = estimator.conclude(design.of_fit, solution, figures.rss, figures.squares)
    explained = figures.fitted.squares if design.formula.intercept else figures.fitted.about(0)
    remember(
        fit.response, explained=explained, log_weights=figures.log_weights, quartiles=figures.residuals.quartiles()
    )
    return fit


def _figures(solution: LeastSquares, part: Part) -> _Figures:
    y, weights, fitted = part.y_less_offset, part.weights, solution.centred_fit(part.matrix)
    residuals = y - solution.centre - fitted
    return _Figures(
        sum_of_squares(residuals, weights),
        sum_of_squares(y, weights),
        log_weights(weights),
        Moments.of(fitted, weights),
        Tally.of(residuals if weights is None else residuals * np.sqrt(weights)),
    )
