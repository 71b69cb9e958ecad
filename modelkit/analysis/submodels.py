"""What a term adds to a model: to its sum of squares or to its deviance.

Each function takes the term, and the other terms that are `absent` from both of the models compared.
"""

from collections.abc import Sequence

from modelkit.analysis.fits import is_robust
from modelkit.formula.terms import Formula
from modelkit.results.hypotheses import columns_test
from modelkit.results.linear import LeastSquaresResults, LinearResults
from modelkit.results.term_tests import Gain, columns_of

FEW_COLUMNS = 200  # up to which a sum of squares comes from the covariance, with no pass over the rows


def containing_terms(formula: Formula) -> dict[str, list[str]]:
    """For each term, the interactions that contain it."""
    terms = dict(zip(formula.labels, map(frozenset, formula.terms), strict=True))
    interactions = {label: term for label, term in terms.items() if len(term) > 1}
    return {label: [name for name, other in interactions.items() if term < other] for label, term in terms.items()}


def squares_gain(fit: LinearResults, label: str, absent: Sequence[str] = ()) -> Gain:
    """The fall in the residual sum of squares."""
    tested, left_out = columns_of(fit.design, [label]), columns_of(fit.design, absent)
    if fit.scale > 0 and not is_robust(fit) and not fit._aliased.any() and (tested | left_out).sum() <= FEW_COLUMNS:
        if tested.sum() == 1 and not absent:
            return Gain(1, float(fit._inference[1][tested][0]) ** 2 * fit.scale)
        df, statistic = columns_test(fit, tested, left_out)
        return Gain(df, statistic * fit.scale)
    (rank, coef), (lower_rank, without) = fit._submodel(~left_out), fit._submodel(~left_out & ~tested)
    return Gain(rank - lower_rank, fit._squares_of(coef - without) if rank > lower_rank else 0)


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
        """Deviances compare only within one family, so the fit itself supplies them, with its θ if it has one."""
        design = self._fit.design
        deviance, rank = self._fit._deviance_of(design.matrix.select(~columns_of(design, absent)))
        return rank, deviance
