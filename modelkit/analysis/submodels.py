"""What a term adds to a model: to its sum of squares, to its deviance, or to a Wald statistic.

Each function takes the term, and the other terms that are `absent` from both of the models compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modelkit.analysis.fits import columns_of, family_of, is_robust, refit, without_terms
from modelkit.analysis.hypotheses import SingularCovariance, columns_test
from modelkit.errors import warn
from modelkit.families.family import NegativeBinomial
from modelkit.families.irls import irls
from modelkit.families.outcome import read_outcome
from modelkit.formula.terms import Formula
from modelkit.numerics.arrays import BoolArray, FloatArray
from modelkit.numerics.least_squares import least_squares
from modelkit.results.linear import LeastSquaresResults, LinearResults, sum_of_squares
from modelkit.results.regression import RegressionResults

FEW_COLUMNS = 200  # up to which a sum of squares comes from the covariance, with no pass over the rows


class Gain(NamedTuple):
    df: int
    amount: float


def containing_terms(formula: Formula) -> dict[str, list[str]]:
    """For each term, the interactions that contain it."""
    terms = dict(zip(formula.labels, map(frozenset, formula.terms), strict=True))
    interactions = {label: term for label, term in terms.items() if len(term) > 1}
    return {label: [name for name, other in interactions.items() if term < other] for label, term in terms.items()}


def wald_gain(fit: RegressionResults, label: str, absent: Sequence[str] = ()) -> Gain:
    """The Wald statistic; NaN, with a warning, if the covariance cannot support it."""
    tested = columns_of(fit.design, [label])
    try:
        return Gain(*columns_test(fit, tested, columns_of(fit.design, absent)))
    except SingularCovariance as error:
        warn(f"{label} is not tested. {error}")
        return Gain(int(tested.sum()), np.nan)


def squares_gain(fit: LinearResults, label: str, absent: Sequence[str] = ()) -> Gain:
    """The fall in the residual sum of squares."""
    tested, left_out = columns_of(fit.design, [label]), columns_of(fit.design, absent)
    if fit.scale > 0 and not is_robust(fit) and not fit._aliased.any() and (tested | left_out).sum() <= FEW_COLUMNS:
        df, statistic = columns_test(fit, tested, left_out)
        return Gain(df, statistic * fit.scale)
    (rank, fitted), (lower_rank, without) = _projection(fit, ~left_out), _projection(fit, ~left_out & ~tested)
    return Gain(rank - lower_rank, sum_of_squares(fitted - without, fit.design.weights) if rank > lower_rank else 0)


def _projection(fit: LinearResults, columns: BoolArray) -> tuple[int, FloatArray]:
    design = fit.design
    matrix = design.matrix.select(columns)
    solution = fit._solution if columns.all() else least_squares(matrix, design.y_less_offset, design.weights)
    return solution.rank, matrix @ solution.coef


class Deviances:
    """The ranks and deviances of a fit's submodels, each of which is fitted once."""

    def __init__(self, fit: LeastSquaresResults) -> None:
        self._fit = fit
        self._known = {frozenset[str](): (fit._rank, fit.deviance)}

    def without(self, absent: Sequence[str]) -> tuple[int, float]:
        if frozenset(absent) not in self._known:
            self._known[frozenset(absent)] = self._fitted(absent)
        return self._known[frozenset(absent)]

    def gain(self, label: str, absent: Sequence[str] = ()) -> Gain:
        (rank, deviance), (lower_rank, higher) = self.without(absent), self.without([*absent, label])
        return Gain(rank - lower_rank, max(higher - deviance, 0) if rank > lower_rank else 0)

    def _fitted(self, absent: Sequence[str]) -> tuple[int, float]:
        design, family = without_terms(self._fit.design, absent), family_of(self._fit)
        if not isinstance(family, NegativeBinomial):
            other = refit(self._fit, design)
            assert isinstance(other, LeastSquaresResults)
            return other._rank, other.deviance
        with np.errstate(all="ignore"):  # deviances compare only at one θ, so the full model's is held
            scoring = irls(
                family,
                read_outcome(design, family),
                lambda z, weights: least_squares(design.matrix, z, weights),
                lambda coef: design.matrix @ coef,
                offset=design.offset,
            )
        return scoring.solution.rank, scoring.working.deviance
