"""The effects of the bar terms, by grouping and under lme4's names."""

import numpy as np
import pandas as pd
from scipy import linalg

from modelkit.estimators.gam.prediction import TermsPredictor
from modelkit.formula.columns import INTERCEPT
from modelkit.formula.design import Design
from modelkit.formula.factor import Factor
from modelkit.smooths.bars import Bar, read_bars
from modelkit.smooths.correlated import CorrelatedEffects
from modelkit.smooths.term import Term


def covariances(predictor: TermsPredictor, design: Design) -> dict[str, pd.DataFrame]:
    frames = {}
    for name, members in _by_grouping(predictor, design).items():
        terms, variances = [term for _, _, term in members], predictor.variances
        blocks = [
            term.basis.columns.covariance(variances)
            if isinstance(term.basis, CorrelatedEffects)
            else np.array([[variances[term.label]]])
            for term in terms
        ]
        names = [name for term in terms for name in _names(term)]
        frames[name] = pd.DataFrame(linalg.block_diag(*blocks), names, names)
    return frames


def predicted_effects(predictor: TermsPredictor, design: Design) -> dict[str, pd.DataFrame]:
    frames = {}
    for name, members in _by_grouping(predictor, design).items():
        groups, columns = members[0][0].factor(design.inputs).without_unused(), {}
        rows = np.unique(groups.codes, return_index=True)[1]
        for _, j, term in members:
            for column, effect in zip(_names(term), term.effects, strict=True):
                values = [
                    v[rows] if isinstance(v, Factor) else np.ones(len(rows)) for v in effect.values(design.inputs)
                ]
                columns[column] = predictor.term_columns(j, effect, values) @ predictor.latent
        frames[name] = pd.DataFrame(columns, list(groups.levels))
    return frames


def _by_grouping(predictor: TermsPredictor, design: Design) -> dict[str, list[tuple[Bar, int, Term]]]:
    found: dict[str, list[tuple[Bar, int, Term]]] = {}
    for bar in read_bars(design.formula):
        own = [(bar, j, term) for j, term in enumerate(predictor.structure.terms) if bar.holds(term.spec)]
        found.setdefault(bar.group_name, []).extend(own)
    return found


def _names(term: Term) -> list[str]:
    if isinstance(term.basis, CorrelatedEffects):
        return list(term.basis.columns.layout.names)
    pairs = zip(term.spec.variables, term.spec.labelled, strict=True)
    return [":".join(str(node) for node, is_group in pairs if not is_group) or INTERCEPT]
