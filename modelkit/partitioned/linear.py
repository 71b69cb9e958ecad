"""lm and aov: a pass for the solution, and a pass for the residuals."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from modelkit.estimators.aov import AnalysisOfVariance
from modelkit.estimators.aov.results import AovResults
from modelkit.estimators.lm import LinearModel, LmResults
from modelkit.formula.design import Design
from modelkit.numerics.least_squares import LeastSquares, Regression, solve
from modelkit.numerics.model_matrix import ModelMatrix
from modelkit.partitioned.design import Part, PartitionedDesign, PartitionedMatrix, PartitionedPasses
from modelkit.partitioned.results import PartitionedResults, Quartiles
from modelkit.partitioned.summaries import Moments, Tally
from modelkit.report.display import Display
from modelkit.results.linear import LinearResults, log_weights, sum_of_squares


class _Figures(NamedTuple):
    rss: float
    squares: float  # of the response
    log_weights: float
    fitted: Moments
    residuals: Tally


def fit_linear(estimator: LinearModel, design: PartitionedDesign) -> LinearResults:
    solution = _least_squares(design.matrix)
    figures = design.matrix.add_up(partial(_figures, solution))
    kind = partial(
        PartitionedAov if isinstance(estimator, AnalysisOfVariance) else PartitionedLm,
        _fitted=figures.fitted,
        _quartiles=Quartiles.of(figures.residuals),
        _sum_of_log_weights=figures.log_weights,
    )
    return estimator._conclude(kind, cast(Design, design), solution, figures.rss, figures.squares)


def _least_squares(matrix: PartitionedMatrix) -> LeastSquares:
    y = matrix.reader.skeleton.y_less_offset
    centre = float(y.mean()) if matrix.intercept else 0.0  # like the origin, any value among the data will do
    passes = PartitionedPasses(
        matrix, lambda part: Regression.of(part.matrix, part.y_less_offset, part.weights, centre)
    )
    return solve(passes, centre)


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


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _PartitionedLinear(PartitionedResults, LinearResults):
    _fitted: Moments  # less the offset and the solution's centre
    _quartiles: Quartiles
    _sum_of_log_weights: float

    @property
    def _log_weights(self) -> float:
        return self._sum_of_log_weights

    @cached_property
    def _explained(self) -> float:
        if not self.df_model:
            return 0.0
        return self._fitted.squares if self.design.formula.intercept else self._fitted.about(0)

    def _solution_for(self, matrix: ModelMatrix) -> LeastSquares:
        return _least_squares(cast(PartitionedMatrix, matrix))

    def _deviance_of(self, matrix: ModelMatrix) -> tuple[float, int]:
        solution = self._solution_for(matrix)
        return cast(PartitionedMatrix, matrix).add_up(partial(_figures, solution)).rss, solution.rank


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionedLm(_PartitionedLinear, LmResults):
    """A linear model of a Dask DataFrame."""

    _in_memory = LmResults

    def _residual_part(self) -> Display:
        weights = self._rows_design.skeleton.weights  # which has the least and the greatest
        return self._quartiles.table("Weighted Residuals:" if weights is not None and np.ptp(weights) else "Residuals:")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionedAov(_PartitionedLinear, AovResults):
    """An analysis of variance of a Dask DataFrame."""

    _in_memory = AovResults
