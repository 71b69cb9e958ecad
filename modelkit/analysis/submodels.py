"""What a term adds to a model: to its sum of squares or to its deviance.

Each function takes the term, and the other terms that are `absent` from both of the models compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

from modelkit.analysis.gate import ability
from modelkit.formula.terms import Formula
from modelkit.results.abilities import Deviance, Submodels
from modelkit.results.hypotheses import columns_test
from modelkit.results.linear import SumsOfSquares
from modelkit.results.regression import RegressionResults
from modelkit.results.term_tests import columns_of

FEW_COLUMNS = 200  # up to which a sum of squares comes from the covariance, with no pass over the rows


class Gain(NamedTuple):
    df: int
    amount: float


def containing_terms(formula: Formula) -> dict[str, list[str]]:
    """For each term, the interactions that contain it."""
    terms = dict(zip(formula.labels, map(frozenset, formula.terms), strict=True))
    interactions = {label: term for label, term in terms.items() if len(term) > 1}
    return {label: [name for name, other in interactions.items() if term < other] for label, term in terms.items()}


def squares_gain(fit: RegressionResults, label: str, absent: Sequence[str] = ()) -> Gain:
    """The fall in the residual sum of squares."""
    parameters, tested, left_out = fit.parameters, columns_of(fit.design, [label]), columns_of(fit.design, absent)
    is_plain = fit.scale > 0 and not fit.assumptions.robust and not parameters.aliased.any()
    if is_plain and (tested | left_out).sum() <= FEW_COLUMNS:
        if tested.sum() == 1 and not absent:
            return Gain(1, float(parameters.statistics[tested][0]) ** 2 * fit.scale)
        test = columns_test(fit, tested, left_out)
        return Gain(test.restrictions, test.statistic * fit.scale)
    squares = ability(fit, SumsOfSquares)
    (rank, coef), (lower_rank, without) = squares.submodel(~left_out), squares.submodel(~left_out & ~tested)
    return Gain(rank - lower_rank, squares.squares_of(coef - without) if rank > lower_rank else 0)


class Deviances:
    """The ranks and deviances of a fit's submodels, each of which is fitted once.

    Deviances compare only within one family, so the fit itself supplies them, with its θ if it has one.
    """

    def __init__(self, fit: RegressionResults) -> None:
        self._design, self._submodels = fit.design, ability(fit, Submodels)
        self._known = {frozenset[str](): (fit.parameters.rank, ability(fit, Deviance).value)}

    def without(self, absent: Sequence[str]) -> tuple[int, float]:
        if frozenset(absent) not in self._known:
            self._known[frozenset(absent)] = self._submodels.deviance(~columns_of(self._design, absent))
        return self._known[frozenset(absent)]

    def gain(self, label: str, absent: Sequence[str] = ()) -> Gain:
        (rank, deviance), (lower_rank, higher) = self.without(absent), self.without([*absent, label])
        return Gain(rank - lower_rank, max(higher - deviance, 0) if rank > lower_rank else 0)
