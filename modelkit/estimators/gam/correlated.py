"""Find the bars whose effects are correlated, and the axes along which a fit begins."""

import numpy as np

from modelkit.families.family import Family, Outcome
from modelkit.formula.design import Basis, Design
from modelkit.numerics.arrays import FloatArray
from modelkit.smooths.bars import read_bars
from modelkit.smooths.correlated import Slopes


def learn_slopes(design: Design, basis: Basis, family: Family, outcome: Outcome) -> list[Slopes]:
    """Those of each single bar with several columns. What `mixed` refuses as not identified is refused here too."""
    bars = [bar for bar in read_bars(design.formula) if bar.is_correlated and bar.effects.terms]
    if all(len(bar.layout(design).names) == 1 for bar in bars):
        return []
    from modelkit.estimators.mixed.terms import check_identified, learn_terms
    from modelkit.latent.grouped.effects import Effects

    terms, counts = learn_terms(design), np.sign(outcome.weights)
    effects = Effects.of([term.standardised(design)[0] for term in terms])
    columns = np.linalg.qr(basis.Q * counts[:, None])[0].T
    has_scale = not family.scale_is_known and not np.ptp(outcome.weights[counts > 0])  # unequal weights identify it
    rows = outcome.count() if has_scale else None
    check_identified(terms, effects, effects.products(counts), rows, effects.transpose_times(columns))
    return [
        Slopes(
            term.bar,
            term.layout,
            term.labels,
            term.variables,
            _standardising(term.values(design.inputs, design.n)[:, counts > 0], term.layout.intercept),
        )
        for term in terms
        if len(term.columns) > 1
    ]


def _standardising(values: FloatArray, has_intercept: bool) -> FloatArray:
    """The axes whose columns have a mean square of 1, and after an intercept the mean 0."""
    axes = np.eye(len(values))
    if has_intercept:
        axes[0, 1:] = -values[1:].mean(axis=1)
    return np.asarray(axes / np.sqrt(np.mean((axes.T @ values) ** 2, axis=1)))
