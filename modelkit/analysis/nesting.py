"""Whether one fit's model is a special case of another's: in its family, weights, terms and errors."""

from collections.abc import Iterable

import numpy as np

from modelkit.analysis.comparable import is_nested, same_weights
from modelkit.errors import ModelError, warn
from modelkit.formula.columns import Layout
from modelkit.formula.nodes import Chain, Node, names_in
from modelkit.numerics.least_squares import least_squares
from modelkit.results.abilities import RandomEffects
from modelkit.results.base import likelihood_of
from modelkit.results.hypotheses import column_space
from modelkit.results.parameters import MEAN, ParameterBlock
from modelkit.results.regression import RegressionResults
from modelkit.results.term_tests import columns_of
from modelkit.smooths.bars import correlated_pairs


def in_nested_order(
    first: RegressionResults, second: RegressionResults, number: int
) -> tuple[RegressionResults, RegressionResults]:
    """The special case and the model that contains it, of fits `number` and `number` + 1; or a refusal.

    The smaller is tried first. A penalised fit may lose degrees of freedom when it gains a term.
    """
    small, big = sorted((first, second), key=size)
    cause = _why_not_nested(small, big)
    if cause and (small.design.formula.smooths or big.design.formula.smooths) and not _why_not_nested(big, small):
        small, big, cause = big, small, None
    if cause:
        raise ModelError(
            f"Fits {number} and {number + 1} are not nested: {cause}. Use compare, which ranks them by AIC."
        )
    if unmatched := _kinds(small) - _kinds(big):
        warn(
            f"It cannot be verified that the {' and '.join(sorted(unmatched))} of one fit is a special case of the "
            "other's model. The test holds only if it is.",
            "nesting-unverified",
        )
    return small, big


def size(fit: RegressionResults) -> tuple[float, float]:
    likelihood = likelihood_of(fit)
    return -fit.df_resid, likelihood.n_params if likelihood else 0


def _why_not_nested(small: RegressionResults, big: RegressionResults) -> str | None:
    families = [fit.predictor.family for fit in (small, big)]
    names = {family.name.replace("negbin", "poisson") if family else "gaussian" for family in families}
    if small.predictor.link.name != big.predictor.link.name or len(names) > 1:
        return "they have different families or links"
    if small.assumptions.quantile != big.assumptions.quantile:
        return "they are not of the same quantile"
    if not same_weights(small, big):
        return "they have different weights"
    if not _has_terms_of(big, small):
        return f"{small.formula} is not a special case of {big.formula}"
    if small.assumptions.tests == "likelihood" and _further_parameters(small) > _further_parameters(big):
        return "one has more terms, and the other more parameters for the errors"
    inner, outer = ({part.kind: part for part in fit.assumptions.errors} for fit in (small, big))
    for kind, part in (inner | outer).items():
        if not outer[kind].contains(inner[kind].value) if kind in inner and kind in outer else part.is_known:
            return f"the {kind} of one is not a special case of the other's"
    blocks = _further_blocks(big)
    for name, block in _further_blocks(small).items():
        if name in blocks and not _spans(blocks[name], big, block, small):
            return f"the terms of {name} in one are not among those of the other"
    return None


def _has_terms_of(big: RegressionResults, small: RegressionResults) -> bool:
    """A smooth stands in for any term in its own variables. All other terms must lie in the span of the columns."""

    def used(nodes: Iterable[Node]) -> set[str]:
        return {name for node in nodes for name in names_in(node)} & small.design.used_columns

    inner, outer = small.design.formula, big.design.formula
    smooths = [used([node]) for node in outer.smooths if not isinstance(node, Chain)]

    def is_covered(nodes: Iterable[Node]) -> bool:
        names = used(nodes)
        return any(names <= smooth for smooth in smooths)

    effects, further = (found.terms if (found := fit.find(RandomEffects)) else frozenset() for fit in (small, big))
    curves = [node for node in inner.smooths if not isinstance(node, Chain) and used([node]) not in further]
    terms = zip(inner.labels, inner.terms, strict=True)
    covered = [label for label, term in terms if is_covered(inner.variables[name] for name in term)]
    return (
        effects <= further
        and correlated_pairs(inner) <= correlated_pairs(outer)
        and all(is_covered([node]) for node in curves)
        and is_nested(small, big, columns_of(small.design, covered))
    )


def _further_parameters(fit: RegressionResults) -> float:
    likelihood = likelihood_of(fit)
    return likelihood.n_params - column_space(fit).rank if likelihood else 0


def _further_blocks(fit: RegressionResults) -> dict[str, ParameterBlock]:
    blocks = fit.parameters.blocks
    return {block.name: block for block in blocks if block.name != MEAN and isinstance(block.content, Layout)}


def _kinds(fit: RegressionResults) -> set[str]:
    """The parts of the model, besides its mean, that hold more than one variance."""
    blocks = [name for name, block in _further_blocks(fit).items() if block.terms]
    return {*(part.kind for part in fit.assumptions.errors), *blocks}


def _spans(outer: ParameterBlock, big: RegressionResults, inner: ParameterBlock, small: RegressionResults) -> bool:
    """One combination that involves all of the inner block's columns stands for them all."""
    columns, matrix = inner.matrix(small.design), outer.matrix(big.design)
    root = least_squares(columns, np.zeros(columns.n)).unscaled.full_root()
    probe = columns @ (root @ np.cos(np.arange(root.shape[1])))
    return bool(np.linalg.norm(probe - matrix @ least_squares(matrix, probe).coef) <= 1e-5 * np.linalg.norm(probe))
