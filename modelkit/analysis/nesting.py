"""Whether one fit's model is a special case of another's: in its family, weights, terms and errors."""

from collections.abc import Iterable

import numpy as np

from modelkit.analysis.comparable import is_nested, same_weights
from modelkit.errors import ModelError, warn
from modelkit.formula.columns import Layout
from modelkit.formula.nodes import Chain, names_in
from modelkit.numerics.least_squares import least_squares
from modelkit.results.abilities import RandomEffects, Smooths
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
        remedy = "compare" if likelihood_of(small) and likelihood_of(big) else "cross_validate"
        advice = f" Use {remedy} to rank them." * (small.assumptions.quantile == big.assumptions.quantile)
        raise ModelError(f"Fits {number} and {number + 1} are not nested: {cause}.{advice}")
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
    own, other = (family.name if (family := fit.predictor.family) else "gaussian" for fit in (small, big))
    is_special = own == other or (own, other) == ("poisson", "negbin")
    if small.predictor.link.name != big.predictor.link.name or not is_special:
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
    """A smooth stands in for any curve in its own variables. All other terms must lie in the span of the columns."""
    formula, inner, outer = small.design.formula, small.find(Smooths), big.find(Smooths)
    effects, further = (found.terms if (found := fit.find(RandomEffects)) else frozenset() for fit in (small, big))
    if inner:
        curves = {label: {*names, *inner.multipliers[label]} for label, names in inner.variables.items()}
        has_curves = all(
            _stands_in(outer, names, set(), label in inner.periodic) or _has_cells(big, names)
            for label, names in curves.items()
        )
    else:
        has_curves = all(isinstance(node, Chain) or node in big.design.formula.smooths for node in formula.smooths)
    covered = [
        label
        for label, term in zip(formula.labels, formula.terms, strict=True)
        if _stands_in(outer, _columns(small, term), _columns(small, set(term) & set(small.design.layout.codings)))
    ]
    has_effects = effects <= further and correlated_pairs(formula) <= correlated_pairs(big.design.formula)
    return has_effects and has_curves and is_nested(small, big, columns_of(small.design, covered))


def _columns(fit: RegressionResults, labels: Iterable[str]) -> set[str]:
    """The data's columns that some of the formula's variables are made from."""
    nodes = fit.design.formula.variables
    return {name for label in labels for name in names_in(nodes[label])} & fit.design.used_columns


def _stands_in(smooths: Smooths | None, names: set[str], factors: set[str], may_be_periodic: bool = False) -> bool:
    """Whether a smooth can be a function of these columns, of which some act as factors.

    A centred smooth lacks the main effect of its `by`, and any other is a multiple of its `by`.
    """
    if smooths is None:
        return False
    for label, variables in smooths.variables.items():
        if label in smooths.periodic and not may_be_periodic:
            continue
        by = set(smooths.multipliers[label])
        if factors <= by and names <= by.union(variables) and (names - by if label in smooths.centred else by <= names):
            return True
    return False


def _has_cells(fit: RegressionResults, names: set[str]) -> bool:
    """Whether a term has a level for each value of these columns, and so can be any function of them."""
    codings = fit.design.layout.codings
    return any(
        all(codings.keys() & set(term) & {name, f"factor({name})"} for name in names)
        for term in fit.design.formula.terms
        if codings.keys() >= set(term)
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
