"""The search for the covariance matrices of correlated effects.

It runs in the variances and correlations along some axes, then turns the axes to the principal ones of its estimate,
and starts again. A correlation of ±1 thus becomes a variance of zero, which the engine reaches as it does any other.
"""

from dataclasses import replace

import numpy as np

from modelkit.estimators.gam.structure import Structure
from modelkit.latent.columns import Columns
from modelkit.latent.layout import LatentLayout
from modelkit.latent.model import LatentSums, find_mode
from modelkit.latent.search import CRITERIA, Choice, Point, search
from modelkit.smooths.term import Inputs, correlated_term

MOST_TURNS = 30
SETTLED = 1e-7  # a fall of the criterion from one turn to the next
RESTART = 14.0  # this far below its upper bound, a log λ has effect enough for the search to see its correlations


def search_and_turn(
    structure: Structure, model: LatentSums, method: str, inputs: Inputs
) -> list[tuple[Structure, Choice]]:
    """Each search with its axes. The last has only the answer, on axes along which the effects are independent."""
    rounds, found = [], search(model, method)
    by_scan, before = found.by_scan, np.inf
    for turn in range(MOST_TURNS + 1):
        rounds.append((structure, found))
        structure, point = _turned(structure, found.point, method, inputs)
        if (settled := before - point.value < SETTLED) or turn == MOST_TURNS:
            break
        before, theta = point.value, point.theta.copy()
        upper = structure.layout.search_range(point.mode.gram)[2]
        for _, precision, own in structure.correlated:
            weights = own[: precision.width]
            theta[weights] = np.minimum(theta[weights], upper[weights] - RESTART)
        found = search(point.model, method, replace(point.mode, theta=theta), scan=False)
    return [*rounds, (structure, Choice(point, found.converged and settled, [], by_scan))]


def _turned(structure: Structure, point: Point, method: str, inputs: Inputs) -> tuple[Structure, Point]:
    """The same fit on the principal axes."""
    old, theta, terms = structure.layout, point.theta.copy(), list(structure.terms)
    designs, parts = point.in_memory.columns.designs(), [point.mode.coef[own] for own in old.positions]
    for slopes, precision, own in structure.correlated:
        rotation, lengths, _ = np.linalg.svd(precision.root(theta[own]))
        theta[own] = np.append(-2 * np.log(np.maximum(lengths, 1e-100)), np.zeros(len(own) - len(lengths)))
        j, block = structure.penalty_terms[own[0]], old.owners[own[0]]
        terms[j], (designs[block], *_) = correlated_term(replace(slopes, axes=slopes.axes @ rotation), inputs)
        parts[block] = np.ravel(parts[block].reshape(-1, len(lengths)) @ rotation)
    layout, coef = LatentLayout.choose(old.blocks, designs), np.empty(old.size)
    coef[np.concatenate(layout.positions)] = np.concatenate(parts)
    model = replace(point.in_memory, columns=Columns(layout, designs))
    theta = np.minimum(theta, np.maximum(old.search_range(point.mode.gram)[2], point.theta))
    return replace(structure, terms=tuple(terms), layout=layout), CRITERIA[method](model, find_mode(model, theta, coef))
